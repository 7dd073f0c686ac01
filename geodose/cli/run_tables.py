"""The studies that `geodose run` ends with.

A run's results as terminal tables.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from rich import box
from rich.table import Table
from typer import echo

from geodose.engine.monitoring.status import number, refusal_lines
from geodose.engine.stored_run import Run
from geodose.errors import InputError
from geodose.methods.names import with_name
from geodose.terminal import console, say
from geodose.text import cell, printable


def print_results(run: Run) -> None:
    summary = run.summary[run.summary["n_queries"] > 0]
    for (configuration, learner), rows in summary.groupby(["configuration", "learner"], sort=False):
        say(f"\n{configuration}, {learner}: {rows['n_queries'].iloc[0]:,} queries")
        planted = run.experiment.configurations[str(configuration)].planted_design
        if planted:
            _print_planted(rows)
        else:
            console.print(_summary_table(rows))
        if run.experiment.data or planted:
            strata = run.strata
            strata = strata[
                (strata["configuration"] == configuration) & (strata["learner"] == learner)
            ]
            kinds = {"dose": "dose", "distance": "spacings from calibration"}
            for by, heading in ({"dose": "asked dose"} if planted else kinds).items():
                _print_strata(strata[strata["by"] == by], heading)
    if len(run.refusals):
        say("\nRefusals")
    for line in refusal_lines(run.refusals, run.experiment.methods):
        say(f"  {line}")
    labels = ", ".join(run.summary["data"].unique())
    say(f"\nData: {labels}. Coverage is of returned sets; the aim is {1 - run.experiment.alpha:g}.")
    if any(c.planted_design for c in run.experiment.configurations.values()):
        say(
            "Responses were planted, on doses from 0 to 1. Bias is of the average effect, from the "
            "lowest asked dose to the highest. Curve error is of each cell's response curve. "
            "Regret is the loss at each cell's best predicted dose. All three are in deviations of "
            "the land."
        )
    elif run.experiment.data:
        say(
            "This checked only the doses that cells received. To check the other doses, run "
            "`geodose evaluate` with --plant."
        )


def _print_planted(rows: pd.DataFrame) -> None:
    if (effect := rows["true_effect"].dropna()).size:
        say(f"The true average effect is {effect.iloc[0]:.3f} deviations.")
    table = _table(
        "method", "returned", "coverage", "width", "score", "bias", "curve error", "regret"
    )
    for row in rows.to_dict("records"):
        table.add_row(
            with_name(row["method"]),
            number(row["return_rate"], ".1%"),
            number(row["coverage"]),
            *(number(row[name], "#.4g") for name in ("mean_width", "interval_score")),
            number(row["effect_bias"], "+z.3f"),
            *(number(row[name]) for name in ("curve_error", "regret")),
        )
    console.print(table)


def _summary_table(rows: pd.DataFrame) -> Table:
    table = _table(
        "method",
        "returned",
        "coverage",
        "95% interval",
        "local q05",
        "width",
        "vacuous",
        "score",
        "RMSE",
    )
    for row in rows.to_dict("records"):
        low, high = row["coverage_low"], row["coverage_high"]
        table.add_row(
            with_name(row["method"]),
            number(row["return_rate"], ".1%"),
            number(row["coverage"]),
            "-" if np.isnan(low) else f"{low:.3f}-{high:.3f}",
            number(row["local_q05"]),
            number(row["mean_width"], "#.4g"),
            number(row["vacuous_rate"], ".1%"),
            number(row["interval_score"], "#.4g"),
            number(row["rmse"], "#.4g"),
        )
    return table


def _print_strata(strata: pd.DataFrame, heading: str) -> None:
    if strata["coverage"].isna().all():
        return
    say(f"Coverage (width, and the share returned if not all) by {heading}")
    table = _table("method", *strata["stratum"].unique())
    for method, rows in strata.groupby("method", sort=False):
        if rows["coverage"].notna().any():
            table.add_row(with_name(method), *map(_stratum_cell, rows.to_dict("records")))
    console.print(table)


def _stratum_cell(row: Mapping[Any, Any]) -> str:
    returned = "" if row["return_rate"] == 1 else f", {number(row['return_rate'], '.0%')}"
    return f"{number(row['coverage'], '.2f')} ({number(row['mean_width'], '.3g')}{returned})"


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


MOST_ROWS = 60


def show_studies(run: Run) -> bool:
    """Print and store the studies of a run that the user has just made. False if one failed."""
    if not run.experiment.studies:
        return True
    from geodose.report.output import FILES
    from geodose.report.page import write_studies  # loads matplotlib
    from geodose.report.studies.catalogue import conduct

    studies = conduct(run, run.experiment.studies, trust=True)
    for study in studies:
        say(f"\n{study.title}")
        if study.tables:
            _print(next(iter(study.tables.values())))
        for line in filter(None, [*study.findings, study.problem]):
            say(line)
    if any(study.tables for study in studies):
        try:
            write_studies(run, studies)
        except InputError as error:  # the run itself is sound
            echo(f"error: {error}", err=True)
            return False
        say(f"\nThe studies' tables are in {run.folder / FILES}.")
    return not any(study.failed for study in studies)


def _print(table: pd.DataFrame) -> None:
    """Columns that do not fit the terminal continue below, beside their rows' names."""

    shown = table.head(MOST_ROWS).map(lambda value: printable(cell(value)))
    if "method" in shown:
        shown["method"] = shown["method"].map(with_name)
    names = [name for name in ("configuration", "learner", "method") if name in shown]
    if 0 < len(names) < shown.shape[1]:
        say(shown.set_index(names).to_string(line_width=console.width - 1))
    else:
        say(shown.to_string(index=False, line_width=console.width - 1))
    if len(table) > MOST_ROWS:
        say(f"... and {len(table) - MOST_ROWS:,} more rows.")
