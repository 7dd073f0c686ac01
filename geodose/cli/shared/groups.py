"""Options that travel together, as typed objects."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

from geodose.cli.shared import options as o
from geodose.cli.shared.defaults import methods_of
from geodose.errors import InputError

if TYPE_CHECKING:
    from geodose.design.config import Experiment
    from geodose.engine.clusters.compute import Compute


@dataclass(frozen=True)
class DataOptions:
    """The user's file, its columns, and how to read it."""

    data: o.DataFile
    outcome: o.Outcome
    treatment: o.Treatment = None
    coords: o.Coords = None
    features: o.Features = None
    site: o.Site = None
    domain: o.Domain = None
    keep_gaps: o.KeepGaps = False
    encoding: o.Encoding = None
    decimal: o.Decimal = None
    layer: o.Layer = None
    crs: o.Crs = None
    nodata: o.Nodata = None
    no_header: o.NoHeader = False
    keep_strays: o.KeepStrays = False

    def keys(self) -> dict[str, Any]:
        """As the `[data]` table of an experiment."""
        keys = o.given(**asdict(self) | {"features": o.listed(self.features)})
        reading = ("encoding", "decimal", "layer", "crs", "nodata", "keep_strays")
        read = {key: keys.pop(key) for key in reading if key in keys}
        read["header"] = not keys.pop("no_header")
        return {"path": keys.pop("data"), **keys, "read": read}

    def require_treatment(self, wanted: str) -> None:
        if not self.treatment:
            raise InputError(
                f"{wanted} needs --treatment, the column that holds the observed doses."
            )


@dataclass(frozen=True)
class WhereOptions:
    """Where the tasks run."""

    workers: o.Workers = None
    cluster: o.Cluster = None
    scheduler: o.Scheduler = None

    def compute(self) -> "Compute":
        from geodose.engine.clusters.compute import Compute

        return Compute(self.workers, self.cluster, self.scheduler)


@dataclass(frozen=True)
class OutputOptions:
    """What is written, and where the run is kept."""

    out: o.SetsFile
    plots: o.Plots = None
    run_dir: o.RunDir = None


@dataclass(frozen=True)
class ModelOptions:
    """What makes the sets."""

    method: o.OneMethod = None
    learner: o.OneLearner = "xgb"
    alpha: o.Alpha = None
    seed: o.Seed = None

    def experiment(
        self, source: DataOptions, doses: list[float], run_dir: Path | None
    ) -> "Experiment":
        from geodose.design.plugins import make_method
        from geodose.predict.request import cross_fitting, distinct_doses

        method = self.method or methods_of(run_dir, ["M8"])[0]
        return cross_fitting(
            source.data.stem,
            source.keys() | {"doses": distinct_doses(doses)},
            make_method(method, {}, Path.cwd()),
            learners=[self.learner],
            methods=[method],
            alpha=self.alpha,
            seed=self.seed,
        )


@dataclass(frozen=True)
class RunOptions:
    """The run's folder, and sizes that change no result."""

    out: o.Out = None
    dry_run: o.DryRun = False
    block_size: o.BlockSize = None
    chunk_size: o.ChunkSize = None
    fit_cache: o.FitCache = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Typer sees each field of a dataclass argument as an option. The command gets the object."""
    groups: dict[str, Any] = {}
    flat: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flat += inspect.signature(groups[name]).parameters.values()
        else:
            flat.append(parameter)

    @wraps(command)
    def flattened(**values: Any) -> None:
        objects = {
            name: group(**{field.name: values.pop(field.name) for field in fields(group)})
            for name, group in groups.items()
        }
        command(**objects, **values)

    by_name = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]
    flattened.__signature__ = inspect.Signature(by_name)  # type: ignore[attr-defined]
    flattened.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return flattened
