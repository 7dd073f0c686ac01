"""Runs a plan to its end, or resumes it."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

import numpy as np

from geodose.engine.dashboard import Page
from geodose.engine.dispatch import Dispatcher
from geodose.engine.failures import Failure, write_failures
from geodose.engine.figures import running_figures
from geodose.engine.folder import adopt
from geodose.engine.lock import write_lease
from geodose.engine.plan import Plan
from geodose.engine.progress import write_progress
from geodose.engine.recovery import Blocks, check_batch, checks, in_order, listed_blocks
from geodose.engine.reducer import Reducer
from geodose.engine.session import Session, batched
from geodose.engine.stored_run import Run
from geodose.engine.tables import TABLES, remove_tables, write_table
from geodose.engine.tasks import Workspace
from geodose.errors import InputError
from geodose.spatial.substrate_store import CHUNK_SIZE

REPORT_SECONDS = 1.0
BLOCKS_A_CHECK, ANSWERS_A_CHECK = 500, 1_000_000


def execute(
    plan: Plan,
    session: Session,
    *,
    watch: Callable[[Reducer], None] = lambda reducer: None,
    chunk_size: int | None = None,
    fit_cache: Path | None = None,
) -> Run:
    """`watch` is called as blocks finish. Failed blocks are recorded in the run, not raised."""
    if chunk_size is not None and chunk_size < 1:
        raise InputError(f"The chunk size must be at least 1, not {chunk_size}.")
    folder, say, attempt = session.folder, session.say, uuid4().hex
    reducer = Reducer(adopt(folder, plan, chunk_size or CHUNK_SIZE, say))
    lease = write_lease(folder, attempt)
    missing = _recover(session, reducer)
    write_failures(folder, [])
    if reducer.finished:
        say(f"Resuming: {reducer.finished:,} of {reducer.blocks:,} blocks are finished.")
    reduced = None
    if missing:
        remove_tables(folder)
        workspace = Workspace(folder, attempt, fit_cache and fit_cache.resolve(), lease)
        with Page(session.link.client, attempt) as page:
            if page.address:
                write_lease(folder, attempt, page.address)
                say(f"Running figures: {page.address}")
            with Reporter(folder, reducer, page, watch) as report:
                dispatcher = Dispatcher(session.link, workspace, reducer, report, plan.land)
                reduced = dispatcher.run(missing)
    run = Run(folder, reducer, reducer.summary(reduced))
    for name, table in zip(TABLES, (run.summary, run.strata, run.refusals), strict=True):
        write_table(table, folder / name)
    write_progress(folder, running_figures(reducer, folder))
    return run


def _recover(session: Session, reducer: Reducer) -> Blocks:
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


class Reporter:
    """Tells the caller of each step, and the dashboard and the folder about once a second."""

    def __init__(
        self, folder: Path, reducer: Reducer, page: Page, watch: Callable[[Reducer], None]
    ) -> None:
        self.folder, self.reducer, self.page, self.watch = folder, reducer, page, watch
        self.due, self.shown = -math.inf, (-1, -1)
        self.written: list[Failure] = []

    def __enter__(self) -> "Reporter":
        self()
        return self

    def __call__(self) -> None:
        if time.monotonic() >= self.due:
            self._write_failures()
            if (state := (self.reducer.finished, len(self.reducer.failures))) != self.shown:
                figures, self.shown = running_figures(self.reducer, self.folder), state
                self.page.show(figures)
                write_progress(self.folder, figures)
            self.due = time.monotonic() + REPORT_SECONDS
        self.watch(self.reducer)

    def __exit__(self, *error: object) -> None:
        self._write_failures()

    def _write_failures(self) -> None:
        if self.reducer.failures != self.written:
            with suppress(OSError):  # the disk that failed a block may fail this too
                write_failures(self.folder, self.reducer.failures)
                self.written = list(self.reducer.failures)
