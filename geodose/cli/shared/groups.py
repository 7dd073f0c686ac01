"""Options that travel together, as typed objects."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, is_dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any

from geodose.cli.shared import options as o

if TYPE_CHECKING:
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
    encoding: o.Encoding = None
    decimal: o.Decimal = None
    layer: o.Layer = None
    crs: o.Crs = None
    nodata: o.Nodata = None

    def keys(self) -> dict[str, Any]:
        """As the `[data]` table of an experiment."""
        keys = o.given(**asdict(self) | {"features": o.listed(self.features)})
        reading = [key for key in ("encoding", "decimal", "layer", "crs", "nodata") if key in keys]
        read = {key: keys.pop(key) for key in reading}
        return {"path": keys.pop("data"), **keys, "read": read}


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
