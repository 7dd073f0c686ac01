"""Tells the caller of each step of a run, and the dashboard and the folder every few seconds.

Each configuration's coverage so far, for the dashboard, at a cost that does not grow.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from geodose.arrays import Floats
from geodose.clusters.connection import Connection
from geodose.engine.monitoring.dashboard import Page
from geodose.engine.monitoring.status import number, running_figures
from geodose.engine.store.progress import write_progress
from geodose.engine.store.records import Failure, write_failures
from geodose.engine.store.reducer import Reducer
from geodose.methods.names import with_name
from geodose.metrics.summary import local_q05, rates, ratio
from geodose.metrics.tally import Totals

DRAWS = 400
MOST_PLOTS, MOST_CLUSTERS = 120, 200


class CoveragePlots:
    def __init__(self, reducer: Reducer) -> None:
        self._reducer = reducer
        self._rows: dict[tuple[str, str], tuple[int, list[dict[str, Any]]]] = {}

    def current(self) -> dict[str, Any]:
        """The data of the dashboard's plots, as plain text and numbers. All share one axis."""
        experiment = self._reducer.manifest.experiment
        plots: list[dict[str, Any]] = []
        for key, totals in list(self._reducer.totals.items())[:MOST_PLOTS]:
            if self._rows.get(key, (-1,))[0] != totals.additions:
                self._rows[key] = totals.additions, coverage_rows(totals, experiment.methods)
            title = key[0] if len(experiment.learners) == 1 else f"{key[0]}, {key[1]}"
            plots.append({"title": title, "rows": self._rows[key][1]})
        aim = 1 - experiment.alpha
        marks = [x for plot in plots for row in plot["rows"] for x in row["marks"].values()]
        return {
            "plots": plots,
            "not_plotted": len(self._reducer.totals) - len(plots),
            "aim": aim,
            "axis_start": max(math.floor(10 * min(aim - 0.1, *marks, 1) + 1e-9) / 10, 0),
        }


def coverage_rows(totals: Totals, methods: list[str]) -> list[dict[str, Any]]:
    rate = rates({name: sums.sum(axis=1) for name, sums in totals.named("site").items()})
    lowest, groups, rows = local_q05(totals), totals.by_folded_cluster(), []
    for index, method in enumerate(methods):
        low, high = _interval(groups["covered"][index], groups["scored"][index])
        marks = {
            "coverage": rate["coverage"][index],
            "low": low,
            "high": high,
            "q05": lowest[index],
        }
        rows.append(
            {
                "method": with_name(method),
                "marks": {name: float(x) for name, x in marks.items() if not math.isnan(x)},
                "coverage": number(rate["coverage"][index]),
                "width": number(rate["mean_width"][index], "#.3g"),
                "returned": number(rate["return_rate"][index], ".0%"),
            }
        )
    return rows


def _interval(covered: Floats, scored: Floats) -> tuple[float, float]:
    """The 95% bootstrap interval of coverage, from sums by cluster. NaN with under two."""
    used = scored > 0
    if used.sum() < 2:
        return math.nan, math.nan
    group = np.arange(used.sum()) % MOST_CLUSTERS
    covered, scored = (np.bincount(group, sums[used]).astype(float) for sums in (covered, scored))
    counts = _resamples(len(scored))
    low, high = np.quantile(ratio(counts @ covered, counts @ scored), [0.025, 0.975])
    return float(low), float(high)


@lru_cache(16)
def _resamples(clusters: int) -> Floats:
    """How often each draw takes each cluster. They are fixed, so the interval does not flicker."""
    even = np.full(clusters, 1 / clusters)
    return np.random.default_rng(0).multinomial(clusters, even, DRAWS).astype(float)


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
