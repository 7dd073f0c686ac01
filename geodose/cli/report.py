"""`geodose report`, and the studies that `geodose run` ends with."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option, echo

from geodose.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from geodose.engine.stored_run import Run

MOST_ROWS = 60


def report(
    folder: Annotated[Path, Argument(help="A run: finished, live or stopped.")],
    out: Annotated[Path | None, Option(help="The folder to write to (the run's own).")] = None,
    trust: Annotated[
        bool, Option("--trust", help="Also run the module:name studies that the run names.")
    ] = False,
) -> None:
    """Write one HTML page, and tables and figures for a paper."""
    from geodose.cli.terminal import say
    from geodose.engine.stored_run import open_run
    from geodose.report.findings import cautions
    from geodose.report.output import FILES, PAGE
    from geodose.report.page import write_report

    run = open_run(folder)
    destination = (out or run.folder).expanduser()
    studies = write_report(run, destination, trust)
    for line in [*cautions(run), *(f"{s.name}: {s.problem}" for s in studies if s.problem)]:
        say(line)
    say(f"Wrote {destination / PAGE}. CSV, LaTeX, PNG and PDF files are in {destination / FILES}.")
    if any(study.failed for study in studies):
        raise Exit(1)


def show_studies(run: "Run") -> bool:
    """Print and store the studies of a run that the user has just made. False if one failed."""
    if not run.experiment.studies:
        return True
    from geodose.cli.terminal import say
    from geodose.report.output import FILES
    from geodose.report.page import write_studies
    from geodose.studies.catalogue import conduct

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


def _print(table: "pd.DataFrame") -> None:
    """Columns that do not fit the terminal continue below, beside their rows' names."""
    from geodose.cli.terminal import console, say
    from geodose.report.text import cell, printable

    shown = table.head(MOST_ROWS).map(lambda value: printable(cell(value)))
    names = [name for name in ("configuration", "learner", "method") if name in shown]
    if 0 < len(names) < shown.shape[1]:
        say(shown.set_index(names).to_string(line_width=console.width - 1))
    else:
        say(shown.to_string(index=False, line_width=console.width - 1))
    if len(table) > MOST_ROWS:
        say(f"... and {len(table) - MOST_ROWS:,} more rows.")
