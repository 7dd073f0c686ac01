"""A run's numbers so far (not plots), worded once for the dashboard, log and `geodose status`."""

import math
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from geodose.engine.store.reducer import Reducer
from geodose.methods.names import with_name

MOST_ERRORS = 5
COLUMNS = {
    "n_queries": ("queries", ",.0f"),
    "n_refused": ("refused", ",.0f"),
    "return_rate": ("returned", ".1%"),
    "coverage": ("coverage", ".3f"),
    "mean_width": ("width", "#.4g"),
    "vacuous_rate": ("vacuous", ".1%"),
}


def progress_line(reducer: Reducer) -> str:
    line = f"{reducer.finished:,} of {reducer.blocks:,} blocks finished"
    return f"{line}, {len(reducer.failures):,} failed" if reducer.failures else line


def running_figures(reducer: Reducer, folder: Path) -> dict[str, Any]:
    """The progress and each method's results so far, as plain text and numbers.

    Plain values can be stored as JSON, and on a scheduler that lacks geodose. The first row of
    "table" holds the headings.
    """
    experiment = reducer.manifest.experiment
    table = [["method", *(heading for heading, _ in COLUMNS.values())]]
    for method, row in reducer.running().to_dict("index").items():
        table.append([with_name(method), *(number(row[key], COLUMNS[key][1]) for key in COLUMNS)])
    pooled = " All configurations and learners are pooled." * (len(reducer.totals) > 1)
    return {
        "name": experiment.name,
        "folder": str(folder),
        "finished": reducer.finished,
        "blocks": reducer.blocks,
        "progress": progress_line(reducer),
        "error": reducer.failures[0].error if reducer.failures else None,
        "failed": len(reducer.failures),
        "errors": Counter(f.error.partition("\n")[0] for f in reducer.failures).most_common(
            MOST_ERRORS
        ),
        "slow_to_read": reducer.slow_to_read,
        "table": table,
        "note": f"Coverage is of returned sets; the aim is {1 - experiment.alpha:g}.{pooled}",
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
    return "-" if math.isnan(value) else format(value, style).rstrip(".")
