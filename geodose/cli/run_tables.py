"""What `geodose run` and `geodose evaluate` print at the end: the results and the studies."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.table import Table
from typer import Exit, echo

from geodose.engine.monitoring.status import interval, number, refusal_lines
from geodose.engine.stored_run import Run, failure_message
from geodose.errors import BlocksFailed
from geodose.methods.names import with_name
from geodose.terminal import console, report_hint, say
from geodose.text import cell, printable

MOST_ROWS = 60  # of a study's table


def print_run(run: Run, out: Path) -> None:
    """Print a run's results and studies, and exit with code 1 if a block or a study failed.

    `out` is the run's folder, as the user wrote it.
    """
    summary = run.summary[run.summary["n_queries"] > 0]
    for (configuration, learner), rows in summary.groupby(["configuration", "learner"], sort=False):
        _print_configuration(run, str(configuration), str(learner), rows)
    if len(run.refusals):
        say("\nRefusals")
    for line in refusal_lines(run.refusals, run.experiment.methods):
        say(f"  {line}")
    _print_how_to_read(run)
    _print_studies(run)
    say(report_hint(out))
    if run.failures:
        raise BlocksFailed(failure_message(run))
    if run._studies_write_error or any(study.failed for study in run.studies.values()):
        raise Exit(1)


def _print_configuration(run: Run, configuration: str, learner: str, rows: pd.DataFrame) -> None:
    """Print these rows of the summary, and coverage by stratum if data are real or planted."""
    say(f"\n{configuration}, {learner}: {rows['n_queries'].iloc[0]:,} queries")
    if run.experiment.configurations[configuration].planted_design:
        _print_planted(rows)
        headings = {"dose": "asked dose"}
    else:
        console.print(_summary_table(rows))
        if not run.experiment.data:
            return
        headings = {"dose": "dose", "distance": "spacings from calibration"}
    strata = run.strata
    strata = strata[(strata["configuration"] == configuration) & (strata["learner"] == learner)]
    for by, heading in headings.items():
        _print_strata(strata[strata["by"] == by], heading)


def _print_how_to_read(run: Run) -> None:
    experiment = run.experiment
    labels = ", ".join(run.summary["data"].unique())
    say(f"\nData: {labels}. Coverage is of returned sets; the aim is {1 - experiment.alpha:g}.")
    if any(configuration.planted_design for configuration in experiment.configurations.values()):
        say(
            "Responses were planted, on doses from 0 to 1. Bias is of the average effect, from the "
            "lowest asked dose to the highest. Curve error is of each cell's response curve. "
            "Regret is the loss at each cell's best predicted dose. All three are in standard "
            "deviations (SD) of the baseline outcome."
        )
    elif experiment.data:
        say(
            "This checked only the doses that cells received. To check the other doses, run "
            "`geodose evaluate` with --plant."
        )


def _print_planted(rows: pd.DataFrame) -> None:
    effect = rows["true_effect"].dropna()
    if effect.size:
        say(f"The true average effect is {effect.iloc[0]:.3f} SD.")
    table = _table(
        "method", "returned", "coverage", "width", "score", "bias", "curve error", "regret"
    )
    for row in rows.to_dict("records"):
        table.add_row(
            with_name(row["method"]),
            number(row["return_rate"], ".1%"),
            number(row["coverage"]),
            number(row["mean_width"], "#.4g"),
            number(row["interval_score"], "#.4g"),
            number(row["effect_bias"], "+z.3f"),
            number(row["curve_error"]),
            number(row["regret"]),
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
        table.add_row(
            with_name(row["method"]),
            number(row["return_rate"], ".1%"),
            number(row["coverage"]),
            interval(row["coverage_low"], row["coverage_high"]),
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
    """An empty table with these headings: the first for names, and the others for numbers."""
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


def _print_studies(run: Run) -> None:
    """Print each study's first table and its findings."""
    for study in run.studies.values():
        say(f"\n{study.title}")
        if study.tables:
            _print_study_table(next(iter(study.tables.values())))
        for finding in study.findings:
            say(finding)
        if study.problem:
            say(study.problem)
    if run._studies_write_error:
        echo(f"error: {run._studies_write_error}", err=True)
    elif any(study.tables for study in run.studies.values()):
        from geodose.report.output import FILES

        say(f"\nThe studies' tables are in {run.folder / FILES}.")


def _print_study_table(table: pd.DataFrame) -> None:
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
