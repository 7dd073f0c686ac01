"""Reports a live run's progress: in the terminal or log, on the dashboard, and in its folder."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path

from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from geodose.clusters.connection import Connection
from geodose.engine.monitoring.dashboard import DashboardPage
from geodose.engine.monitoring.status import CoveragePlots, progress_line, running_figures
from geodose.engine.store.progress import write_progress
from geodose.engine.store.records import Failure, write_failures
from geodose.engine.store.reducer import Reducer
from geodose.terminal import console, say

SHORTEST_PAUSE = 1.0  # seconds between reports
LONGEST_PAUSE = 5.0
PAUSE_SHARE = 0.02  # of the time so far, since the figures of a long run change slowly
REPORTS_REMEMBERED = 300  # so that the time left follows workers that come and go
LONGEST_SILENCE = 60  # seconds between the lines of a log


class Reporter:
    """Passes on the reducer's state while a run computes. Use it in `with`.

    At every `tick` it calls `watch`, which comes from `showing_progress`. Every few seconds it
    also updates the dashboard's page, progress.json and failures.json.
    """

    def __init__(
        self,
        folder: Path,
        reducer: Reducer,
        page: DashboardPage,
        connection: Connection,
        watch: Callable[[Reducer], None],
    ) -> None:
        self._folder = folder
        self._reducer = reducer
        self._page = page
        self._connection = connection
        self._watch = watch
        self._plots = CoveragePlots(reducer)
        self._time_left = TimeLeft(reducer.finished)
        self._started = time.monotonic()
        self._next_report = -math.inf
        self._shown_state: object = None
        self._written_failures: list[Failure] = []

    def __enter__(self) -> "Reporter":
        self.tick()
        return self

    def __exit__(self, *error: object) -> None:
        self._write_failures()

    def tick(self) -> None:
        if time.monotonic() >= self._next_report:
            self._write_failures()
            self._show_figures()
            now = time.monotonic()
            pause = PAUSE_SHARE * (now - self._started)
            self._next_report = now + min(max(pause, SHORTEST_PAUSE), LONGEST_PAUSE)
        self._watch(self._reducer)

    def _show_figures(self) -> None:
        """Update progress.json and the dashboard's page, unless nothing has changed."""
        reducer = self._reducer
        done = reducer.finished + len(reducer.failures)
        seconds_left = self._time_left.seconds(done, reducer.blocks, time.monotonic())
        outlook = [in_words(seconds_left), self._connection.jobs()]
        state = (reducer.finished, done, outlook)
        if state == self._shown_state:
            return
        self._shown_state = state
        figures = running_figures(reducer, self._folder) | {"outlook": outlook}
        write_progress(self._folder, figures)
        if self._page.address:
            self._page.show(figures | self._plots.current())

    def _write_failures(self) -> None:
        failures = self._reducer.failures
        if failures != self._written_failures:
            with suppress(OSError):  # the disk that failed a block may fail this too
                write_failures(self._folder, failures)
                self._written_failures = list(failures)


class TimeLeft:
    """Estimates the time left from the recent pace.

    The time before the first block finished is left out, since start-up and queueing do not recur.
    """

    def __init__(self, done: int) -> None:
        self._done = done
        self._steps: deque[tuple[float, int]] = deque(maxlen=REPORTS_REMEMBERED)

    def seconds(self, done: int, total: int, now: float) -> float | None:
        """The time left when `done` of `total` blocks are done. None until the pace is known."""
        if done > self._done:
            self._done = done
            self._steps.append((now, done))
        if len(self._steps) < 2:
            return None
        since, done_before = self._steps[0]
        return (total - done) * (now - since) / (self._done - done_before)


def in_words(seconds: float | None) -> str:
    """The time left, as a line for people."""
    if seconds is None:
        return "Time left: not known yet"
    if seconds < 60:
        return "Time left: under a minute"
    hours, minutes = divmod(round(seconds / 60), 60)
    if hours:
        return f"Time left: about {hours} h {minutes} min"
    return f"Time left: about {minutes} min"


@contextmanager
def showing_progress(verbose: bool) -> Iterator[Callable[[Reducer], None]]:
    """Yield the function to call as blocks finish.

    If `verbose`, it draws a bar on a terminal, and prints a plain line now and then in a log.
    """
    if not verbose:
        yield lambda reducer: None
        return
    if not console.is_terminal:
        yield LogLines()
        return
    columns = [*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()]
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
    """Prints a line at each tenth of the run, and at least one a minute."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._last_printed = self._started
        self._tenth = 0

    def __call__(self, reducer: Reducer) -> None:
        now = time.monotonic()
        tenth = 10 * (reducer.finished + len(reducer.failures)) // reducer.blocks
        if tenth > self._tenth or now - self._last_printed > LONGEST_SILENCE:
            self._tenth = tenth
            self._last_printed = now
            elapsed = timedelta(seconds=round(now - self._started))
            say(f"[{elapsed}] {progress_line(reducer)}")
