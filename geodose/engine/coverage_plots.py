"""Each configuration's coverage so far, for the dashboard, at a cost that does not grow."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from geodose.arrays import Floats
from geodose.engine.figures import number
from geodose.engine.reducer import Reducer
from geodose.methods.names import with_name
from geodose.metrics.bootstrap import ratio
from geodose.metrics.summary import local_q05, rates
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
