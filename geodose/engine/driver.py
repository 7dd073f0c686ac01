"""Runs a plan to its end, or resumes it."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from geodose.clusters.connect import Compute, connect
from geodose.data.substrate_store import CHUNK_SIZE
from geodose.engine.dispatch import Dispatcher
from geodose.engine.folder import adopt, locked
from geodose.engine.plan import Plan
from geodose.engine.reducer import Reducer, write_failures, write_table
from geodose.engine.stored_run import Run
from geodose.engine.tasks import Workspace
from geodose.errors import InputError

TABLES = ("summary.csv", "strata.csv", "refusals.csv")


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
    folder = out.expanduser().resolve()
    with locked(folder):
        reducer = Reducer(adopt(folder, plan, chunk_size or CHUNK_SIZE))
        missing = reducer.recover(folder)
        write_failures(folder, [])
        if reducer.finished:
            say(f"Resuming: {reducer.finished:,} of {reducer.blocks:,} blocks are finished.")
        reduced = None
        if missing:
            for name in TABLES:  # a table in the folder always describes a run that ended
                (folder / name).unlink(missing_ok=True)
            workspace = Workspace(folder, uuid4().hex, fit_cache and fit_cache.resolve())
            recorded = 0

            def tick() -> None:
                nonlocal recorded
                if len(reducer.failures) > recorded:
                    recorded = len(reducer.failures)
                    with suppress(OSError):  # the disk that failed a block may fail this too
                        write_failures(folder, reducer.failures)
                watch(reducer)

            with connect(compute, folder, say) as connection:
                reduced = Dispatcher(connection, workspace, reducer, tick).run(missing)
        run = Run(folder, reducer, reducer.summary(reduced))
        for name, table in zip(TABLES, (run.summary, run.strata, run.refusals), strict=True):
            write_table(table, folder / name)
    return run
