"""Runs a plan to its end, or resumes it."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from geodose.engine.clusters.compute import Compute
from geodose.engine.clusters.connect import connect
from geodose.engine.dashboard import Page
from geodose.engine.dispatch import Dispatcher
from geodose.engine.failures import Failure, write_failures
from geodose.engine.figures import running_figures
from geodose.engine.folder import adopt, refuse_foreign
from geodose.engine.lock import locked, write_lease
from geodose.engine.plan import Plan
from geodose.engine.reducer import Reducer
from geodose.engine.stored_run import Run
from geodose.engine.tables import TABLES, remove_tables, write_table
from geodose.engine.tasks import Workspace
from geodose.errors import InputError
from geodose.spatial.substrate_store import CHUNK_SIZE

REPORT_SECONDS = 1.0


def execute(
    plan: Plan,
    out: Path,
    compute: Compute,
    *,
    say: Callable[[str], None],
    watch: Callable[[Reducer], None] = lambda reducer: None,
    chunk_size: int | None = None,
    fit_cache: Path | None = None,
) -> Run:
    """`watch` is called as blocks finish. Failed blocks are recorded in the run, not raised."""
    if chunk_size is not None and chunk_size < 1:
        raise InputError(f"The chunk size must be at least 1, not {chunk_size}.")
    compute.validate()
    folder, attempt = out.expanduser().resolve(), uuid4().hex
    with _owning(folder):
        reducer = Reducer(adopt(folder, plan, chunk_size or CHUNK_SIZE, say))
        lease = write_lease(folder, attempt)
        missing = reducer.recover(folder)
        write_failures(folder, [])
        if reducer.finished:
            say(f"Resuming: {reducer.finished:,} of {reducer.blocks:,} blocks are finished.")
        reduced = None
        if missing:
            remove_tables(folder)
            workspace = Workspace(folder, attempt, fit_cache and fit_cache.resolve(), lease)
            with connect(compute, folder, say) as link, Page(link.client, attempt) as page:
                if page.address:
                    write_lease(folder, attempt, page.address)
                    say(f"Running figures: {page.address}")
                with Reporter(folder, reducer, page, watch) as report:
                    reduced = Dispatcher(link, workspace, reducer, report).run(missing)
        run = Run(folder, reducer, reducer.summary(reduced))
        for name, table in zip(TABLES, (run.summary, run.strata, run.refusals), strict=True):
            write_table(table, folder / name)
    return run


@contextmanager
def _owning(folder: Path) -> Iterator[None]:
    """Holds the lock, and turns a full disk or a missing permission into one message."""
    try:
        refuse_foreign(folder)
        with locked(folder):
            yield
    except OSError as error:
        raise InputError(
            f"Cannot work in {folder}: {error.strerror or error}"
            f"{f' ({error.filename})' if error.filename else ''}. "
            "Put that right and the same command resumes, or choose another --out."
        ) from error


class Reporter:
    """Tells the caller of each step, and the dashboard and failures.json about once a second."""

    def __init__(
        self, folder: Path, reducer: Reducer, page: Page, watch: Callable[[Reducer], None]
    ) -> None:
        self.folder, self.reducer, self.page, self.watch = folder, reducer, page, watch
        self.due = -math.inf
        self.written: list[Failure] = []

    def __enter__(self) -> "Reporter":
        self()
        return self

    def __call__(self) -> None:
        if time.monotonic() >= self.due:
            self._write_failures()
            if self.page.address:
                self.page.show(running_figures(self.reducer, self.folder))
            self.due = time.monotonic() + REPORT_SECONDS
        self.watch(self.reducer)

    def __exit__(self, *error: object) -> None:
        self._write_failures()

    def _write_failures(self) -> None:
        if self.reducer.failures != self.written:
            with suppress(OSError):  # the disk that failed a block may fail this too
                write_failures(self.folder, self.reducer.failures)
                self.written = list(self.reducer.failures)
