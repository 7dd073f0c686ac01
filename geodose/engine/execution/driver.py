"""Runs a plan to its end, or resumes it."""

from pathlib import Path
from uuid import uuid4

import numpy as np

from geodose.engine.execution.dispatch import Dispatcher
from geodose.engine.execution.folder import prepare_folder
from geodose.engine.execution.plan import Plan
from geodose.engine.execution.session import Session, batched
from geodose.engine.execution.tasks import Workspace
from geodose.engine.monitoring.dashboard import Page
from geodose.engine.monitoring.progress_bar import showing_progress
from geodose.engine.monitoring.reporter import Reporter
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
    check_batch,
    checks,
    in_order,
    listed_blocks,
)
from geodose.engine.stored_run import Run
from geodose.errors import refuse_address
from geodose.spatial.substrate_store import CHUNK_SIZE

BLOCKS_A_CHECK, ANSWERS_A_CHECK = 500, 1_000_000


def execute(
    plan: Plan,
    session: Session,
    *,
    chunk_size: int | None = None,
    fit_cache: Path | None = None,
) -> Run:
    """Compute the plan's blocks that the session's folder lacks, and write the run's tables.

    Failed blocks are recorded in the run, not raised.
    """
    if fit_cache:
        refuse_address(fit_cache, "--fit-cache")
    folder, say, attempt = session.folder, session.say, uuid4().hex
    reducer = Reducer(prepare_folder(folder, plan, chunk_size or CHUNK_SIZE, say))
    missing = _failed_ones_last(_recover(session, reducer), read_failures(folder))
    write_failures(folder, [])
    if reducer.finished:
        say(f"Resuming: {reducer.finished:,} of {reducer.blocks:,} blocks are finished.")
    reduced = None
    if missing:
        remove_tables(folder)
        workspace = Workspace(
            folder, attempt, fit_cache and fit_cache.resolve(), session.lease.path
        )
        if plan.modules.sources:
            session.link.admission.provide(plan.modules)
        with Page(session.link.client, attempt) as page:
            if page.address:
                session.lease.write(page.address)
                say(f"Running figures: {page.address}")
            with (
                showing_progress(session.verbose) as watch,
                Reporter(folder, reducer, page, session.link, watch) as report,
            ):
                dispatcher = Dispatcher(session.link, workspace, reducer, report, plan.land)
                reduced = dispatcher.run(missing)
    run = Run(folder, reducer, reducer.summary(reduced))
    for name, table in zip(TABLES, (run.summary, run.strata, run.refusals), strict=True):
        write_table(table, folder / name)
    write_progress(folder, running_figures(reducer, folder))
    return run


def _recover(session: Session, reducer: Reducer) -> Blocks:
    """Add the sound stored blocks to the reducer, and return the blocks still to compute."""
    folder, manifest = session.folder, reducer.manifest
    if not reducer.slow_to_read:
        return reducer.recover(folder)
    stored, missing = listed_blocks(folder, manifest)
    if stored:
        wanted = list(checks(manifest, stored))
        size = int(np.clip(ANSWERS_A_CHECK // manifest.block_size, 1, BLOCKS_A_CHECK))
        batches = [(folder, some) for some in batched(wanted, size)]
        for checked in session.each("check stored blocks", check_batch, batches):
            reducer.take_checked(checked, missing)
    return in_order(manifest, missing)


def _failed_ones_last(missing: Blocks, failures: list[Failure]) -> Blocks:
    """Reorder the missing blocks so that those that failed last time come last.

    Otherwise the same streak of failures would stop every resume before it reached the others.
    """
    failed = {(f.job, f.block) for f in failures if not f.error.startswith(NOT_TRIED)}
    if not failed:
        return missing
    jobs = sorted(missing, key=lambda job: any((job, block) in failed for block in missing[job]))
    return {job: sorted(missing[job], key=lambda block: (job, block) in failed) for job in jobs}
