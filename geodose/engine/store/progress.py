"""progress.json: a run's figures so far, so that `geodose status` need not read every block.

It is only a cache: the stored blocks decide what is finished. This module imports nothing heavy.
"""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from geodose.atomic import replacing

PROGRESS = "progress.json"
STORE = "results.zarr"
TABLES = ("summary.csv", "strata.csv", "refusals.csv")
FAILURES = "failures.json"
CHUNK = re.compile(r"c([./]\d+){6}")  # the key of a chunk of the six-dimensional `answers`
# A store beyond either of these takes over a few seconds to read.
MOST_READ_BLOCKS = 2000
MOST_READ_ANSWERS = 5_000_000


def is_slow_to_read(blocks: int, answers: int) -> bool:
    return blocks > MOST_READ_BLOCKS or answers > MOST_READ_ANSWERS


def chunk_names(array: Path) -> Iterator[str]:
    """The keys of the chunks in the folder of the Zarr array `answers`, in run format 1 or 2."""
    yield from filter(CHUNK.fullmatch, _names_in(array))  # format 1 has no folders
    # `os.walk`, and the pattern on every name, would take most of the time of `geodose status`.
    for folder in array.glob("c/*/*/*/*/*"):
        within = f"{folder.relative_to(array).as_posix()}/"
        if CHUNK.fullmatch(f"{within}0"):
            yield from [within + name for name in _names_in(folder) if name.isdecimal()]


def _names_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)  # noqa: PTH208, as a Path for each name is slow
    except OSError:
        return []


def has_blocks(folder: Path) -> bool:
    """Whether the run in this folder has stored any block."""
    return any(chunk_names(folder / STORE / "answers"))


def count_blocks(folder: Path) -> int:
    """How many blocks have a file in this run's folder. Damaged ones count too."""
    return sum(1 for _ in chunk_names(folder / STORE / "answers"))


def write_progress(folder: Path, figures: dict[str, Any]) -> None:
    """Save the figures, if possible: a full disk must not hide the error that it caused."""
    with suppress(OSError), replacing(folder / PROGRESS) as draft:
        draft.write_text(json.dumps(figures), "utf-8")


def read_progress(folder: Path) -> dict[str, Any] | None:
    """The saved figures. None if they are missing, or are stale and the store is quick to read."""
    try:
        figures = json.loads((folder / PROGRESS).read_text("utf-8"))
        if figures["slow_to_read"]:
            return figures
        written = (folder / PROGRESS).stat().st_mtime_ns
        parts = [folder / "run.json", folder / STORE, *(folder / STORE).rglob("*")]
        unchanged = all(path.stat().st_mtime_ns <= written for path in parts)
        return figures if unchanged and count_blocks(folder) == figures["finished"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def status_word(finished: int, failed: int, blocks: int, live: bool) -> str:
    """The status of a run with these counts of blocks: finished, running, failed or stopped."""
    if finished == blocks:
        return "finished"
    if live:
        return "running"
    return "failed" if finished + failed == blocks else "stopped"
