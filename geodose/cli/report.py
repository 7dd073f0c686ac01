"""`geodose report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from geodose.cli.options import written


def report(
    folder: Annotated[Path, Argument(help="A run: finished, live or stopped.")],
    out: Annotated[Path | None, written("The folder to write to (the run's own).")] = None,
    trust: Annotated[
        bool, Option("--trust", help="Also run the module:name studies that the run names.")
    ] = False,
) -> None:
    """Write one HTML page, and tables and figures for a paper."""
    from geodose.engine.stored_run import open_run
    from geodose.report.findings import cautions
    from geodose.report.output import FILES, PAGE
    from geodose.report.page import write_report
    from geodose.terminal import say

    run = open_run(folder)
    destination = (out or run.folder).expanduser()
    studies = write_report(run, destination, trust)
    for line in cautions(run, studies):
        say(line)
    say(f"Wrote {destination / PAGE}. CSV, LaTeX, PNG and PDF files are in {destination / FILES}.")
    if any(study.failed for study in studies):
        raise Exit(1)
