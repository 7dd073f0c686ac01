"""A live bar on a terminal, and a plain line now and then in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from geodose.engine.monitoring.status import progress_line
from geodose.engine.store.reducer import Reducer
from geodose.terminal import console, say

LONGEST_SILENCE = 60  # seconds


@contextmanager
def showing_progress(verbose: bool) -> Iterator[Callable[[Reducer], None]]:
    """Yields the function to call as blocks finish."""
    if not verbose:
        yield lambda reducer: None
        return
    if not console.is_terminal:
        yield LogLines()
        return
    columns = *Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("blocks", total=None)

        def watch(reducer: Reducer) -> None:
            if bar.tasks[0].total is None:  # resumed blocks must not count towards the speed
                bar.reset(task, total=reducer.blocks, completed=reducer.finished)
            failed = len(reducer.failures)
            label = f"blocks ({failed} failed)" if failed else "blocks"
            bar.update(task, completed=reducer.finished + failed, description=label)

        yield watch


class LogLines:
    """A line at each tenth of the run, and at least one a minute."""

    def __init__(self) -> None:
        self.started = self.spoke = time.monotonic()
        self.tenth = 0

    def __call__(self, reducer: Reducer) -> None:
        now, failed = time.monotonic(), len(reducer.failures)
        tenth = 10 * (reducer.finished + failed) // reducer.blocks
        if tenth > self.tenth or now - self.spoke > LONGEST_SILENCE:
            self.tenth, self.spoke = tenth, now
            say(f"[{timedelta(seconds=round(now - self.started))}] {progress_line(reducer)}")
