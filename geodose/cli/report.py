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
    from geodose.api.reports import write_report
    from geodose.terminal import say

    result = write_report(folder, out, trust=trust, verbose=True)
    say(f"Wrote {result.page}. CSV, LaTeX, PNG and PDF files are in {result.files}.")
    if result.failed_studies:
        raise Exit(1)
