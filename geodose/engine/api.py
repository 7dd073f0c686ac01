"""Running an experiment from Python."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from distributed import Client

from geodose.design.load import load_experiment
from geodose.engine.clusters.compute import Compute
from geodose.engine.driver import execute
from geodose.engine.plan import plan_in
from geodose.engine.session import open_session
from geodose.engine.stored_run import Run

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
    """Run or resume a TOML file, a bundled experiment or a dict, as `geodose run` does.

    `settings` replace the experiment's own, as in `replications=2` or `only="S4*"`. Blocks that
    fail are logged and listed in `Run.failures`; the rest of the run is kept.
    """
    compute = Compute(workers, Path(cluster) if cluster else None, scheduler, client)
    loaded, cache = load_experiment(experiment, **settings), Path(fit_cache) if fit_cache else None
    with open_session(Path(out), compute, logger.info) as session:
        plan = plan_in(session, loaded, block_size)
        run = execute(plan, session, chunk_size=chunk_size, fit_cache=cache)
    if run.failures:
        logger.warning("%d blocks failed. The first: %s", len(run.failures), run.failures[0].error)
    return run
