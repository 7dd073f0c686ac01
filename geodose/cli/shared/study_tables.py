"""The studies that `geodose run` ends with."""

import pandas as pd
from typer import echo

from geodose.cli.shared.terminal import console, say
from geodose.engine.stored_run import Run
from geodose.errors import InputError
from geodose.methods.names import with_name
from geodose.report.text import cell, printable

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
