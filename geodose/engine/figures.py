"""A run's figures so far, worded once for the dashboard, the log and `geodose status`."""

import math
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from geodose.engine.reducer import Reducer
from geodose.metrics.summary import refusal_rows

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
    """Plain text and numbers, which any scheduler can hold. The table's first row is its head."""
    experiment = reducer.manifest.experiment
    table = [["method", *(heading for heading, _ in COLUMNS.values())]]
    for method, row in reducer.running().to_dict("index").items():
        table.append([str(method), *(_number(row[key], COLUMNS[key][1]) for key in COLUMNS)])
    pooled = " All configurations and learners are pooled." * (len(reducer.totals) > 1)
    return {
        "name": experiment.name,
        "folder": str(folder),
        "finished": reducer.finished,
        "blocks": reducer.blocks,
        "progress": progress_line(reducer),
        "error": reducer.failures[0].error if reducer.failures else None,
        "table": table,
        "note": f"Coverage is of returned sets; the aim is {1 - experiment.alpha:g}.{pooled}",
        "refusals": _refusal_lines(reducer),
    }


def _refusal_lines(reducer: Reducer) -> list[str]:
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for totals in reducer.totals.values():
        for row in refusal_rows(totals, reducer.methods):
            counts[row["reason"]][row["method"]] += row["count"]
    return [
        f"{reason} ({', '.join(f'{m}: {counted[m]:,}' for m in reducer.methods if m in counted)})"
        for reason, counted in counts.items()
    ]


def _number(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style).rstrip(".")
