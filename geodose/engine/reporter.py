"""Tells the caller of each step of a run, and the dashboard and the folder every few seconds."""

import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from geodose.engine.clusters.connection import Connection
from geodose.engine.coverage_plots import CoveragePlots
from geodose.engine.dashboard import Page
from geodose.engine.failures import Failure, write_failures
from geodose.engine.figures import running_figures
from geodose.engine.progress import write_progress
from geodose.engine.reducer import Reducer

SHORTEST_PAUSE, LONGEST_PAUSE = 1.0, 5.0  # seconds between reports
PAUSE_SHARE = 0.02  # of the time so far, since the figures of a long run change slowly
REPORTS_REMEMBERED = 300  # so that the time left follows workers that come and go


class TimeLeft:
    """Estimates the time left from the recent pace.

    The time before the first block finished is left out, since start-up and queueing do not recur.
    """

    def __init__(self, done: int) -> None:
        self._done = done
        self._steps: deque[tuple[float, int]] = deque(maxlen=REPORTS_REMEMBERED)

    def seconds(self, done: int, total: int, now: float) -> float | None:
        if done > self._done:
            self._done = done
            self._steps.append((now, done))
        if len(self._steps) < 2:
            return None
        since, before = self._steps[0]
        return (total - done) * (now - since) / (self._done - before)


def in_words(seconds: float | None) -> str:
    if seconds is None:
        return "Time left: not known yet"
    hours, minutes = divmod(round(seconds / 60), 60)
    if seconds < 60:
        return "Time left: under a minute"
    return f"Time left: about {f'{hours} h ' if hours else ''}{minutes} min"


class Reporter:
    def __init__(
        self,
        folder: Path,
        reducer: Reducer,
        page: Page,
        connection: Connection,
        watch: Callable[[Reducer], None],
    ) -> None:
        self.folder, self.reducer, self.page, self.watch = folder, reducer, page, watch
        self.connection, self.plots = connection, CoveragePlots(reducer)
        self.time_left = TimeLeft(reducer.finished)
        self.began, self.due = time.monotonic(), -math.inf
        self.shown: object = None
        self.written: list[Failure] = []

    def __enter__(self) -> "Reporter":
        self()
        return self

    def __call__(self) -> None:
        if time.monotonic() >= self.due:
            self._write_failures()
            self._show()
            now = time.monotonic()
            self.due = now + min(
                max(PAUSE_SHARE * (now - self.began), SHORTEST_PAUSE), LONGEST_PAUSE
            )
        self.watch(self.reducer)

    def __exit__(self, *error: object) -> None:
        self._write_failures()

    def _show(self) -> None:
        reducer, done = self.reducer, self.reducer.finished + len(self.reducer.failures)
        left = self.time_left.seconds(done, reducer.blocks, time.monotonic())
        outlook = [in_words(left), self.connection.jobs()]
        if (state := (reducer.finished, done, outlook)) != self.shown:
            self.shown = state
            figures = running_figures(reducer, self.folder) | {"outlook": outlook}
            write_progress(self.folder, figures)
            if self.page.address:
                self.page.show(figures | self.plots.current())

    def _write_failures(self) -> None:
        if self.reducer.failures != self.written:
            with suppress(OSError):  # the disk that failed a block may fail this too
                write_failures(self.folder, self.reducer.failures)
                self.written = list(self.reducer.failures)
