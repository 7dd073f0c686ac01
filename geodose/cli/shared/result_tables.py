"""A run's results as terminal tables."""

import numpy as np
import pandas as pd
from rich import box
from rich.table import Table

from geodose.cli.shared.terminal import console, say
from geodose.engine.figures import number, refusal_lines
from geodose.engine.stored_run import Run


def print_results(run: Run) -> None:
    summary = run.summary[run.summary["n_queries"] > 0]
    for (configuration, learner), rows in summary.groupby(["configuration", "learner"], sort=False):
        say(f"\n{configuration}, {learner}: {rows['n_queries'].iloc[0]:,} queries")
        console.print(_summary_table(rows))
        if run.experiment.data:
            strata = run.strata
            strata = strata[
                (strata["configuration"] == configuration) & (strata["learner"] == learner)
            ]
            for by, heading in (("dose", "dose"), ("distance", "spacings from calibration")):
                _print_strata(strata[strata["by"] == by], heading)
    if len(run.refusals):
        say("\nRefusals")
    for line in refusal_lines(run.refusals, run.experiment.methods):
        say(f"  {line}")
    labels = ", ".join(run.summary["data"].unique())
    say(f"\nData: {labels}. Coverage is of returned sets; the aim is {1 - run.experiment.alpha:g}.")


def _summary_table(rows: pd.DataFrame) -> Table:
    table = _table(
        "method", "returned", "coverage", "95% interval", "local q05", "width", "vacuous", "score"
    )
    for row in rows.to_dict("records"):
        low, high = row["coverage_low"], row["coverage_high"]
        table.add_row(
            row["method"],
            number(row["return_rate"], ".1%"),
            number(row["coverage"]),
            "-" if np.isnan(low) else f"{low:.3f}-{high:.3f}",
            number(row["local_q05"]),
            number(row["mean_width"], "#.4g"),
            number(row["vacuous_rate"], ".1%"),
            number(row["interval_score"], "#.4g"),
        )
    return table


def _print_strata(strata: pd.DataFrame, heading: str) -> None:
    if strata["coverage"].isna().all():
        return
    say(f"Coverage (width) by {heading}")
    table = _table("method", *strata["stratum"].unique())
    for method, rows in strata.groupby("method", sort=False):
        pairs = list(zip(rows["coverage"], rows["mean_width"], strict=True))
        if rows["coverage"].notna().any():
            table.add_row(
                str(method), *(f"{number(c, '.2f')} ({number(w, '.3g')})" for c, w in pairs)
            )
    console.print(table)


def _table(first: str, *others: str) -> Table:
    table = Table(
        first,
        box=box.SIMPLE_HEAD if console.is_terminal else None,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )
    for heading in others:
        table.add_column(heading, justify="right", overflow="fold")
    return table
