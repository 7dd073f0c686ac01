"""`geodose status`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

if TYPE_CHECKING:
    from geodose.engine.stored_run import Run

MOST_ERRORS = 5


def status(folder: Annotated[Path, Argument(help="A run's folder.")]) -> None:
    """Show the progress, failures and figures of a live, stopped or finished run."""
    from rich.table import Column, Table

    from geodose.cli.shared.terminal import console, say
    from geodose.engine.failures import FAILURES
    from geodose.engine.figures import running_figures
    from geodose.engine.lock import read_driver
    from geodose.engine.stored_run import open_run

    run = open_run(folder)
    figures = running_figures(run._reducer, run.folder)
    say(f"{figures['name']}: {run.status}; {figures['progress']}")
    if run.status == "running" and (driver := read_driver(run.folder)):
        say(f"Process {driver.pid} on {driver.host}")
        if driver.dashboard:
            say(f"Dashboard: {driver.dashboard}")
    if run.finished_blocks:
        (first, *others), *rows = figures["table"]
        columns = [Column(first, overflow="fold"), *(Column(h, justify="right") for h in others)]
        table = Table(*columns, box=None, pad_edge=False)
        for row in rows:
            table.add_row(*row)
        console.print("", table, sep="\n")
        say(figures["note"])
    if figures["refusals"]:
        say("\n  ".join(["\nRefusals", *figures["refusals"]]))
    if run.failures:
        say(f"\nFailed blocks, with details in {run.folder / FAILURES}")
        errors = Counter(failure.error.partition("\n")[0] for failure in run.failures)
        for error, count in errors.most_common(MOST_ERRORS):
            say(f"  {count:,} x {error}")
    if advice := _advice(run):
        say(f"\n{advice}")


def _advice(run: "Run") -> str:
    from geodose.cli.shared.terminal import report_hint
    from geodose.engine.tables import TABLES

    if run.status == "finished":
        if all((run.folder / name).exists() for name in TABLES):
            return report_hint(run.folder)
        return "The tables are not written yet. If the run has ended, the same command writes them."
    return {
        "stopped": "The command that started the run resumes it.",
        "failed": "The command that started the run tries the failed blocks again.",
    }.get(run.status, "")
