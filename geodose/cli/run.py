"""`geodose run`."""

from typing import Annotated

from typer import Argument, Option

from geodose.cli.shared import options as o


def run(
    experiment: Annotated[str, Argument(help="A TOML file, or a name from `geodose list`.")],
    out: o.Out = None,
    replications: o.Replications = None,
    only: Annotated[str | None, Option(help="Configurations to keep, as in 'S4*,S5*'.")] = None,
    learner: o.Learner = None,
    methods: o.Methods = None,
    targets: o.Targets = None,
    seed: o.Seed = None,
    dry_run: o.DryRun = False,
    workers: o.Workers = None,
    cluster: o.Cluster = None,
    scheduler: o.Scheduler = None,
    block_size: o.BlockSize = None,
    chunk_size: o.ChunkSize = None,
    fit_cache: o.FitCache = None,
) -> None:
    """Run an experiment, or resume it."""
    from geodose.cli.shared.run_experiment import run_in_terminal
    from geodose.design.load import load_experiment
    from geodose.engine.clusters.compute import Compute

    settings = load_experiment(
        experiment,
        replications=replications,
        only=o.listed(only),
        learners=o.listed(learner),
        methods=o.listed(methods),
        targets=o.target_count(targets),
        seed=seed,
    )
    compute = Compute(workers, cluster, scheduler)
    run_in_terminal(settings, out, compute, dry_run, block_size, chunk_size, fit_cache)
