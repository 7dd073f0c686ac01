"""Runs a plan to its end, or resumes it."""

from pathlib import Path
from uuid import uuid4

import numpy as np

from geodose.engine.execution.dispatch import Dispatcher
from geodose.engine.execution.folder import prepare_folder
from geodose.engine.execution.plan import Plan
from geodose.engine.execution.session import Session, batched
from geodose.engine.execution.tasks import Workspace
from geodose.engine.monitoring.dashboard import DashboardPage
from geodose.engine.monitoring.reporter import Reporter, showing_progress
from geodose.engine.monitoring.status import running_figures
from geodose.engine.store.progress import write_progress
from geodose.engine.store.records import (
    NOT_TRIED,
    TABLES,
    Failure,
    read_failures,
    remove_tables,
    write_failures,
    write_table,
)
from geodose.engine.store.reducer import (
    Blocks,
    Reducer,
    blocks_to_check,
    check_batch,
    in_order,
    listed_blocks,
)
from geodose.engine.stored_run import Run
from geodose.errors import refuse_address
from geodose.metrics.summary import Row
from geodose.spatial.substrate_store import CHUNK_SIZE

# The most that one task reads, when workers check the stored blocks of a large run.
BLOCKS_PER_CHECK = 500
QUERIES_PER_CHECK = 1_000_000


def execute(
    plan: Plan,
    session: Session,
    *,
    chunk_size: int | None = None,
    fit_cache: Path | None = None,
) -> Run:
    """Compute the plan's blocks that the session's folder lacks, and write the run's tables.

    Args:
        plan: What to compute.
        session: The run's folder and its workers. No worker starts if every block is stored.
        chunk_size: Units in each chunk of the stored substrates.
        fit_cache: A folder that keeps outcome models for later runs.

    Returns:
        The run. Failed blocks are recorded in it, not raised.
    """
    if fit_cache:
        refuse_address(fit_cache, "--fit-cache")
    folder = session.folder
    manifest = prepare_folder(folder, plan, chunk_size or CHUNK_SIZE, session.say)
    reducer = Reducer(manifest)
    missing = _recover(session, reducer)
    missing = _failed_ones_last(missing, read_failures(folder))
    write_failures(folder, [])
    if reducer.finished:
        session.say(f"Resuming: {reducer.finished:,} of {reducer.blocks:,} blocks are finished.")
    summary_rows = None
    if missing:
        remove_tables(folder)
        summary_rows = _compute(plan, session, reducer, missing, fit_cache)
    run = Run(folder, reducer, summary=reducer.summary(summary_rows))
    for name, table in zip(TABLES, (run.summary, run.strata, run.refusals), strict=True):
        write_table(table, folder / name)
    write_progress(folder, running_figures(reducer, folder))
    return run


def _compute(
    plan: Plan, session: Session, reducer: Reducer, missing: Blocks, fit_cache: Path | None
) -> list[list[Row]]:
    """Compute the missing blocks on the workers, and show progress. Returns the summary's rows."""
    workspace = Workspace(
        folder=session.folder,
        attempt=uuid4().hex,
        fit_cache=fit_cache.resolve() if fit_cache else None,
        lease=session.lease.path,
    )
    connection = session.connection
    if plan.modules.sources:
        connection.admission.provide(plan.modules)
    with DashboardPage(connection.client, workspace.attempt) as page:
        if page.address:
            session.lease.write(page.address)
            session.say(f"Running figures: {page.address}")
        with (
            showing_progress(session.verbose) as watch,
            Reporter(session.folder, reducer, page, connection, watch) as reporter,
        ):
            dispatcher = Dispatcher(connection, workspace, reducer, reporter.tick, plan.tiled)
            return dispatcher.run(missing)


def _recover(session: Session, reducer: Reducer) -> Blocks:
    """Add the intact stored blocks to the reducer, and return the blocks still to compute."""
    folder = session.folder
    manifest = reducer.manifest
    if not reducer.slow_to_read:
        return reducer.recover(folder)
    stored, missing = listed_blocks(folder, manifest)
    if stored:
        wanted = list(blocks_to_check(manifest, stored))
        size = int(np.clip(QUERIES_PER_CHECK // manifest.block_size, 1, BLOCKS_PER_CHECK))
        batches = [(folder, blocks) for blocks in batched(wanted, size)]
        for checked in session.each("check stored blocks", check_batch, batches):
            reducer.take_checked(checked, missing)
    return in_order(manifest, missing)


def _failed_ones_last(missing: Blocks, failures: list[Failure]) -> Blocks:
    """Reorder the missing blocks so that those that failed last time come last.

    Otherwise the same streak of failures would stop every resume before it reached the others.
    """
    failed = {
        (failure.job, failure.block)
        for failure in failures
        if not failure.error.startswith(NOT_TRIED)
    }
    if not failed:
        return missing
    jobs = sorted(missing, key=lambda job: any((job, block) in failed for block in missing[job]))
    return {job: sorted(missing[job], key=lambda block: (job, block) in failed) for job in jobs}
