"""`geodose evaluate`."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Annotated

from typer import Option

from geodose.cli import options as o
from geodose.cli.options import DataOptions, RunOptions, WhereOptions, methods_of, with_groups
from geodose.errors import InputError, suggest

SPLITS = ("band", "blocks", "random", "site")
DESIGNS = ("plots", "strips", "confounded", "own")
RESPONSES = ("none", "plateau", "patchy", "hump")
# What no method can see through, and so not among the defaults.
LIMIT_DESIGN, LIMIT_RESPONSE = "fine-scale", "spill-over"
PLANTING = "Other doses"


@dataclass(frozen=True)
class PlantOptions:
    """Whether to plant known responses, and which."""

    plant: Annotated[
        bool,
        Option(
            "--plant",
            help="Keep your land, assign doses afresh, and plant a known response.",
            rich_help_panel=PLANTING,
        ),
    ] = False
    design: Annotated[
        str | None,
        Option(
            help=f"{', '.join(DESIGNS)} or {LIMIT_DESIGN}; a,b for two.", rich_help_panel=PLANTING
        ),
    ] = None
    response: Annotated[
        str | None,
        Option(
            help=f"{', '.join(RESPONSES)} or {LIMIT_RESPONSE}; a,b for two.",
            rich_help_panel=PLANTING,
        ),
    ] = None


@with_groups
def evaluate(
    source: DataOptions,
    planting: PlantOptions,
    running: RunOptions,
    where: WhereOptions,
    split: Annotated[
        str | None,
        Option(help="band, blocks (the default), random (that of --plant) or site; a,b for two."),
    ] = None,
    replications: o.Replications = 4,
    learner: o.Learner = "xgb",
    methods: o.Methods = None,
    targets: o.Targets = "all",
    alpha: o.Alpha = None,
    seed: o.Seed = None,
) -> None:
    """Score the methods on your own data: at the doses received, or with --plant at others."""
    from geodose.cli.run_experiment import run_in_terminal
    from geodose.design.load import load_experiment

    if planting.plant:
        splits = _chosen("--split", split, SPLITS, ["random"])
        configurations, usual = (
            _planted(planting, splits, bool(source.treatment)),
            ["M1", "M2", "M7", "M8"],
        )
    elif planting.design is not None or planting.response is not None:
        raise InputError("--design and --response say what to plant. Add --plant.")
    else:
        splits = _chosen("--split", split, SPLITS, ["blocks"])
        configurations = {name: {"split": name} for name in splits}
        usual = [
            "M1",
            "M2",
            "M3",
            "M4",
            "M5",
            "M6",
            "M7",
            "M8",
            *([] if source.treatment else ["GS"]),
        ]
    settings = load_experiment(
        {"name": source.data.stem, "configurations": configurations},
        data=source.keys(),
        studies=["effects"] if planting.plant else None,
        replications=replications,
        learners=o.listed(learner),
        methods=o.listed(methods) or methods_of(running.out, usual),
        targets=o.target_count(targets),
        alpha=alpha,
        seed=seed,
    )
    run_in_terminal(settings, running, where.compute())


def _planted(
    options: PlantOptions, splits: list[str], has_doses: bool
) -> dict[str, dict[str, str]]:
    """The responses of one design share its doses and its split."""
    usual = [design for design in DESIGNS if has_doses or design != "own"]
    designs = _chosen("--design", options.design, (*DESIGNS, LIMIT_DESIGN), usual)
    responses = _chosen("--response", options.response, (*RESPONSES, LIMIT_RESPONSE), RESPONSES)
    return {
        f"{design} {response}{f' {split}' * (len(splits) > 1)}": {
            "family": design,
            "split": split,
            "planted_design": design,
            "planted_response": response,
        }
        for design, response, split in product(designs, responses, splits)
    }


def _chosen(flag: str, text: str | None, known: Sequence[str], usual: Sequence[str]) -> list[str]:
    if text is None:
        return list(usual)
    names = list(dict.fromkeys(o.listed(text) or [text]))
    for name in names:
        if name not in known:
            raise InputError(f"Unknown {flag} {name!r}. {suggest(name, known)}")
    return names
