"""The console for all printing. It never reads users' text as markup or emoji codes."""

import shlex
import sys
from pathlib import Path

from rich.console import Console

# A job's log has no width, and a wrapped table cannot be read there.
console = Console(
    markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200
)


def say(line: str) -> None:
    """Print a line. On a terminal it is wrapped between words, unless it may get copied."""
    has_path_or_address = "/" in line or "@" in line
    console.print(line, soft_wrap=has_path_or_address or not console.is_terminal)


def report_hint(folder: Path) -> str:
    """The line that tells a user where a finished run's results are."""
    quoted = shlex.quote(str(folder))
    return f"Tables are in {quoted}. For figures: geodose report {quoted}"
