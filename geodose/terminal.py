"""The one console, which prints users' text as text."""

import shlex
import sys
from pathlib import Path

from rich.console import Console

# A job's log has no width, and a wrapped table cannot be read there.
console = Console(
    markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200
)


def say(line: str) -> None:
    """Wraps between words on a terminal, but never a path or an address, which get copied."""
    console.print(line, soft_wrap=not console.is_terminal or "/" in line or "@" in line)


def report_hint(folder: Path) -> str:
    quoted = shlex.quote(str(folder))
    return f"Tables are in {quoted}. For figures: geodose report {quoted}"
