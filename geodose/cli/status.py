"""`geodose status`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from geodose.engine.store.progress import (
    FAILURES,
    STORE,
    TABLES,
    chunk_names,
    read_progress,
    status_word,
)


def status(folder: Annotated[Path, Argument(help="A run's folder.")]) -> None:
    """Show the progress, failures and figures of a live, stopped or finished run."""
    from rich.table import Column, Table

    from geodose.engine.store.lock import is_live, read_driver
    from geodose.terminal import console, say

    folder = folder.expanduser()
    live = is_live(folder)  # first, or a run that ends while it is read would look stopped
    if live and not (folder / "run.json").exists():
        say(f"{folder.name}: running; it is reading its data, or waiting for workers to do so.")
        return
    figures = read_progress(folder) or _from_the_blocks(folder)
    finished, progress = figures["finished"], figures["progress"]
    if figures["slow_to_read"] and not live:
        finished = sum(1 for _ in chunk_names(folder / STORE / "answers"))
        if finished != figures["finished"]:
            progress = (
                f"{finished:,} of {figures['blocks']:,} blocks are stored. The figures are from "
                f"when {figures['finished']:,} were finished."
            )
    state = status_word(finished, figures["failed"], figures["blocks"], live)
    say(f"{figures['name']}: {state}; {progress}")
    if state == "running" and (driver := read_driver(folder)):
        say(f"Process {driver.pid} on {driver.host}")
        for line in figures.get("outlook", []):
            say(line)
        if driver.dashboard:
            say(f"Dashboard: {driver.dashboard}")
    if figures["finished"]:
        (first, *others), *rows = figures["table"]
        columns = [Column(first, overflow="fold"), *(Column(h, justify="right") for h in others)]
        table = Table(*columns, box=None, pad_edge=False)
        for row in rows:
            table.add_row(*row)
        console.print("", table, sep="\n")
        say(figures["note"])
    if figures["refusals"]:
        say("\n  ".join(["\nRefusals", *figures["refusals"]]))
    if figures["errors"]:
        say(f"\nFailed blocks, with details in {folder / FAILURES}")
        for error, count in figures["errors"]:
            say(f"  {count:,} x {error}")
    if live and state == "finished":
        say("\nThe command is still running: it is checking the blocks, or writing its output.")
    elif advice := _advice(state, folder):
        say(f"\n{advice}")


def _from_the_blocks(folder: Path) -> dict[str, Any]:
    from geodose.engine.monitoring.status import running_figures
    from geodose.engine.stored_run import open_run

    return running_figures(open_run(folder)._reducer, folder) | {"slow_to_read": False}


def _advice(state: str, folder: Path) -> str:
    from geodose.terminal import report_hint

    if state == "finished":
        if all((folder / name).exists() for name in TABLES):
            return report_hint(folder)
        return "The tables are not written yet. If the run has ended, the same command writes them."
    return {
        "stopped": "The command that started the run resumes it.",
        "failed": "The command that started the run tries the failed blocks again.",
    }.get(state, "")
