"""Running an experiment from Python."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from distributed import Client

from geodose.clusters.compute import Compute
from geodose.design.load import load_experiment
from geodose.engine.execution.driver import execute
from geodose.engine.execution.plan import plan_in
from geodose.engine.execution.session import start_session
from geodose.engine.stored_run import Run
from geodose.spatial.substrate_store import check_chunk_size

logger = logging.getLogger("geodose")


def run_experiment(
    experiment: str | Path | Mapping[str, Any],
    out: str | Path,
    *,
    workers: int | None = None,
    cluster: str | Path | None = None,
    scheduler: str | None = None,
    client: Client | None = None,
    block_size: int | None = None,
    chunk_size: int | None = None,
    fit_cache: str | Path | None = None,
    **settings: Any,
) -> Run:
    """Run or resume an experiment, as `geodose run` does.

    Blocks that fail are logged and listed in `Run.failures`, and the rest of the run is kept.
    Give at most one of `workers`, `cluster`, `scheduler` and `client`.

    Args:
        experiment: A TOML file, a name from `geodose list`, or a dictionary with the same keys.
        out: The run's folder. If it holds a stopped run of this experiment, that is resumed.
        workers: The number of local processes; by default one for each core.
        cluster: A SLURM or PBS profile, to run the workers in batch jobs.
        scheduler: The address of a running Dask scheduler.
        client: An open Dask client.
        block_size: Queries in each stored block. It changes no result.
        chunk_size: Units in each stored chunk. It changes no result.
        fit_cache: A private folder that keeps outcome models for later runs.
        **settings: Keys that replace the experiment's own, such as `replications=2` or
            `only="S4*"`.

    Returns:
        The run, whose `summary` has a row for each configuration, learner and method.

    Examples:
        >>> run = geodose.run_experiment(
        ...     "quickstart", "runs/first", workers=1, replications=1, methods=["split"]
        ... )
        >>> run.status, set(run.summary["method"])
        ('finished', {'M1'})
    """
    check_chunk_size(chunk_size)
    compute = Compute(workers, Path(cluster) if cluster else None, scheduler, client)
    loaded, cache = load_experiment(experiment, **settings), Path(fit_cache) if fit_cache else None
    with start_session(Path(out), compute, logger.info) as session:
        plan = plan_in(session, loaded, block_size)
        run = execute(plan, session, chunk_size=chunk_size, fit_cache=cache)
    if run.failures:
        logger.warning("%d blocks failed. The first: %s", len(run.failures), run.failures[0].error)
    return run
