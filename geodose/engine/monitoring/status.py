"""A run's size and its results so far, as plain text and numbers.

The dashboard, the log, `geodose status` and a notebook all take their wording from here.
"""

import math
from collections import Counter
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.engine.store.manifest import Manifest
from geodose.engine.store.reducer import Reducer
from geodose.methods.names import with_name
from geodose.metrics.summary import local_q05, rates, ratio
from geodose.metrics.tally import Totals

MOST_ERRORS = 5
# These limits keep the cost of the dashboard's plots from growing with the run.
MOST_PLOTS = 120
MOST_CLUSTERS = 200
BOOTSTRAP_DRAWS = 400
# The heading and the number format of each column of the running table.
COLUMNS = {
    "n_queries": ("queries", ",.0f"),
    "n_refused": ("refused", ",.0f"),
    "return_rate": ("returned", ".1%"),
    "coverage": ("coverage", ".3f"),
    "mean_width": ("width", "#.4g"),
    "vacuous_rate": ("vacuous", ".1%"),
}


def size_lines(manifest: Manifest) -> list[str]:
    """What a run consists of, and how large it is."""
    experiment = manifest.experiment
    layouts = manifest.layouts.values()
    labels = dict.fromkeys(layout.label for layout in layouts)
    replications = max(len(layout.queries) for layout in layouts)
    fits = sum(1 for _ in manifest.jobs())
    return [
        f"{experiment.name} on {', '.join(labels)}",
        f"configurations: {len(layouts)}; replications: {replications}; "
        f"learners: {', '.join(experiment.learners)}",
        f"methods: {', '.join(map(with_name, experiment.methods))}",
        f"fits: {fits:,}; blocks: {manifest.block_count:,}; "
        f"queries for each method: {manifest.query_count:,}",
    ]


def error_counts(reducer: Reducer) -> list[tuple[str, int]]:
    """The first lines of the commonest errors, each with the number of blocks that it failed."""
    first_lines = (failure.error.partition("\n")[0] for failure in reducer.failures)
    return Counter(first_lines).most_common(MOST_ERRORS)


def progress_line(reducer: Reducer) -> str:
    line = f"{reducer.finished:,} of {reducer.blocks:,} blocks finished"
    return f"{line}, {len(reducer.failures):,} failed" if reducer.failures else line


def running_figures(reducer: Reducer, folder: Path) -> dict[str, Any]:
    """The progress and each method's results so far, as plain text and numbers.

    Plain values can be stored as JSON, and on a scheduler that lacks geodose. The first row of
    "table" has the headings.
    """
    experiment = reducer.manifest.experiment
    table = [["method", *(heading for heading, _ in COLUMNS.values())]]
    for method, row in reducer.running().to_dict("index").items():
        figures = [number(row[column], style) for column, (_, style) in COLUMNS.items()]
        table.append([with_name(method), *figures])
    note = f"Coverage is of returned sets; the aim is {1 - experiment.alpha:g}."
    if len(reducer.totals) > 1:
        note += " All configurations and learners are pooled."
    return {
        "name": experiment.name,
        "folder": str(folder),
        "finished": reducer.finished,
        "blocks": reducer.blocks,
        "progress": progress_line(reducer),
        "error": reducer.failures[0].error if reducer.failures else None,
        "failed": len(reducer.failures),
        "errors": error_counts(reducer),
        "slow_to_read": reducer.slow_to_read,
        "table": table,
        "note": note,
        "refusals": refusal_lines(reducer.refusals(), reducer.methods),
    }


def refusal_lines(refusals: pd.DataFrame, methods: list[str]) -> list[str]:
    """A line for each reason, with each method's count."""
    lines = []
    for reason, rows in refusals.groupby("reason", sort=False):
        counts = rows.groupby("method")["count"].sum()
        each = ", ".join(f"{method}: {counts[method]:,}" for method in methods if method in counts)
        lines.append(f"{reason} ({each})")
    return lines


def number(value: float, style: str = ".3f") -> str:
    """A number in this format, or a dash for NaN."""
    return "-" if math.isnan(value) else format(value, style).rstrip(".")


def interval(low: float, high: float) -> str:
    """An interval of coverage, or a dash if there is none."""
    return "-" if math.isnan(low) else f"{low:.3f}-{high:.3f}"


class CoveragePlots:
    """The data of the dashboard's plots: one for each configuration and learner."""

    def __init__(self, reducer: Reducer) -> None:
        self._reducer = reducer
        # A plot's rows are computed again only when its totals have had further additions.
        self._rows: dict[tuple[str, str], list[dict[str, Any]]] = {}
        self._additions: dict[tuple[str, str], int] = {}

    def current(self) -> dict[str, Any]:
        """The plots as they are now. All share one axis, which starts at a multiple of 0.1."""
        experiment = self._reducer.manifest.experiment
        plots: list[dict[str, Any]] = []
        for key, totals in list(self._reducer.totals.items())[:MOST_PLOTS]:
            if self._additions.get(key) != totals.additions:
                self._additions[key] = totals.additions
                self._rows[key] = coverage_rows(totals, experiment.methods)
            configuration, learner = key
            title = f"{configuration}, {learner}" if len(experiment.learners) > 1 else configuration
            plots.append({"title": title, "rows": self._rows[key]})
        aim = 1 - experiment.alpha
        marks = [mark for plot in plots for row in plot["rows"] for mark in row["marks"].values()]
        lowest = min([aim - 0.1, *marks])
        return {
            "plots": plots,
            "not_plotted": len(self._reducer.totals) - len(plots),
            "aim": aim,
            "axis_start": max(math.floor(10 * lowest + 1e-9) / 10, 0),
        }


def coverage_rows(totals: Totals, methods: list[str]) -> list[dict[str, Any]]:
    """For each method, the marks on its line of a plot, and the figures printed beside it."""
    rate = rates({name: sums.sum(axis=1) for name, sums in totals.named("site").items()})
    lowest = local_q05(totals)
    groups = totals.by_folded_cluster()
    rows = []
    for index, method in enumerate(methods):
        low, high = _coverage_interval(groups["covered"][index], groups["scored"][index])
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


def _coverage_interval(covered: Floats, scored: Floats) -> tuple[float, float]:
    """The 95% cluster-bootstrap interval of coverage, or NaN with under two clusters.

    `covered` and `scored` count the sets of each cluster: (clusters,). A draw's coverage is
    sum(n * covered) / sum(n * scored), where n is how often it took each cluster. Clusters beyond
    `MOST_CLUSTERS` are pooled with earlier ones.
    """
    used = scored > 0
    if used.sum() < 2:
        return math.nan, math.nan
    group = np.arange(used.sum()) % MOST_CLUSTERS
    covered = np.bincount(group, covered[used]).astype(float)
    scored = np.bincount(group, scored[used]).astype(float)
    counts = _resamples(len(scored))
    low, high = np.quantile(ratio(counts @ covered, counts @ scored), [0.025, 0.975])
    return float(low), float(high)


@lru_cache(16)
def _resamples(clusters: int) -> Floats:
    """How often each draw takes each cluster: (draws, clusters).

    The draws are fixed, so that the interval does not flicker.
    """
    even = np.full(clusters, 1 / clusters)
    return np.random.default_rng(0).multinomial(clusters, even, BOOTSTRAP_DRAWS).astype(float)
