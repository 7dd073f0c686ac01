"""`geodose run`."""

from typing import Annotated

from typer import Argument, Option

from geodose.cli import options as o
from geodose.cli.options import RunOptions, WhereOptions, with_groups


@with_groups
def run(
    experiment: Annotated[str, Argument(help="A TOML file, or a name from `geodose list`.")],
    running: RunOptions,
    where: WhereOptions,
    replications: o.Replications = None,
    only: Annotated[str | None, Option(help="Configurations to keep, as in 'S4*,S5*'.")] = None,
    learner: o.Learner = None,
    methods: o.Methods = None,
    targets: o.Targets = None,
    seed: o.Seed = None,
) -> None:
    """Run an experiment, or resume it."""
    from geodose.cli.run_experiment import run_in_terminal
    from geodose.design.load import load_experiment

    settings = load_experiment(
        experiment,
        replications=replications,
        only=o.listed(only),
        learners=o.listed(learner),
        methods=o.listed(methods),
        targets=o.target_count(targets),
        seed=seed,
    )
    run_in_terminal(settings, running, where.compute())
