"""`geodose evaluate`."""

from typing import Annotated

from typer import Option

from geodose.cli.shared import options as o
from geodose.cli.shared.groups import DataOptions, RunOptions, WhereOptions, with_groups
from geodose.errors import InputError, suggest

SPLITS = ("band", "blocks", "random", "site")


@with_groups
def evaluate(
    source: DataOptions,
    running: RunOptions,
    where: WhereOptions,
    split: Annotated[str, Option(help="band, blocks, random or site; a,b for two.")] = "blocks",
    replications: o.Replications = 4,
    learner: o.Learner = "xgb",
    methods: o.Methods = None,
    targets: o.Targets = "all",
    alpha: o.Alpha = None,
    seed: o.Seed = None,
) -> None:
    """Score the methods on your own data: held-out cells, at the doses they received."""
    from geodose.cli.shared.run_experiment import run_in_terminal
    from geodose.design.load import load_experiment

    splits = o.listed(split) or [split]
    for name in splits:
        if name not in SPLITS:
            raise InputError(f"Unknown --split {name!r}. {suggest(name, SPLITS)}")
    usual = ["M1", "M2", "M3", "M4", "M5", "M6", "M7", *([] if source.treatment else ["GS"])]
    settings = load_experiment(
        {"name": source.data.stem, "configurations": {name: {"split": name} for name in splits}},
        data=source.keys(),
        replications=replications,
        learners=o.listed(learner),
        methods=o.listed(methods) or usual,
        targets=o.target_count(targets),
        alpha=alpha,
        seed=seed,
    )
    run_in_terminal(settings, running, where.compute())
