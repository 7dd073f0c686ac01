"""Where a run stands, gathered without reading its blocks if that can be avoided.

`geodose status` must start quickly, so this module imports no numerical library at the top.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from geodose.engine.store.lock import Driver, is_live, read_driver
from geodose.engine.store.progress import TABLES, count_blocks, read_progress, status_word


@dataclass(frozen=True)
class RunStatus:
    """A run's state and its figures so far, which pool all configurations and learners."""

    name: str
    state: str  # finished, running, failed or stopped
    progress: str  # how many blocks are finished, in words
    is_live: bool  # even a finished run may still be in use by its command
    has_tables: bool = False  # whether summary.csv and the other tables are written
    driver: Driver | None = None  # while it is running
    outlook: list[str] = field(default_factory=list)  # the time left, and any batch jobs
    table: list[list[str]] = field(default_factory=list)  # headings, then a row for each method
    note: str = ""  # on how to read the table
    refusals: list[str] = field(default_factory=list)  # a line for each reason
    errors: list[tuple[str, int]] = field(default_factory=list)  # each with its number of blocks


def read_status(folder: Path) -> RunStatus:
    """The status of a live, stopped or finished run. Nothing is written.

    The figures are those that the run saved. If the store has changed since, its blocks are read;
    those of a large run are only counted.
    """
    live = is_live(folder)  # first, or a run that ends while it is read would look stopped
    if live and not (folder / "run.json").exists():
        progress = "it is reading its data, or waiting for workers to do so."
        return RunStatus(folder.name, "running", progress, is_live=True)
    figures = read_progress(folder) or _figures_from_blocks(folder)
    finished = figures["finished"]
    progress = figures["progress"]
    if figures["slow_to_read"] and not live:
        finished = count_blocks(folder)
        if finished != figures["finished"]:
            progress = (
                f"{finished:,} of {figures['blocks']:,} blocks are stored. The figures are from "
                f"when {figures['finished']:,} were finished."
            )
    state = status_word(finished, figures["failed"], figures["blocks"], live)
    return RunStatus(
        name=figures["name"],
        state=state,
        progress=progress,
        is_live=live,
        has_tables=all((folder / name).exists() for name in TABLES),
        driver=read_driver(folder) if state == "running" else None,
        outlook=figures.get("outlook", []),
        table=figures["table"] if figures["finished"] else [],
        note=figures["note"],
        refusals=figures["refusals"],
        errors=figures["errors"],
    )


def _figures_from_blocks(folder: Path) -> dict[str, Any]:
    from geodose.engine.monitoring.status import running_figures
    from geodose.engine.stored_run import open_run

    figures = running_figures(open_run(folder)._reducer, folder)
    return figures | {"slow_to_read": False}  # they are current, so no count is needed
