"""How the public functions word and deliver their notes and errors.

Messages are written once, with the flags of the command line. In Python, each flag is replaced
by the argument that does the same.
"""

import logging
import re
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from geodose.errors import InputError

logger = logging.getLogger("geodose")
on_command_line: ContextVar[bool] = ContextVar("on_command_line", default=False)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

SAME_NAME = (
    "alpha assignment-unit block-size by chunk-size cluster coords cost domain dose features "
    "fit-cache headland method out outcome plots price reference run-dir scheduler site spillover "
    "treatment workers"
)
ARGUMENT_OF_FLAG = {
    **{f"--{name}": f"`{name.replace('-', '_')}`" for name in SAME_NAME.split()},
    **{f"--{key}": f'`read={{"{key}": ...}}`' for key in ("crs", "decimal", "encoding", "layer")},
    "--nodata": '`read={"nodata": [...]}`',
    "--no-header": '`read={"header": False}`',
    "--keep-gaps": "`keep_gaps=True`",
    "--keep-strays": "`keep_strays=True`",
    "--randomised": "`randomised=True`",
    "--dry-run": "`dry_run=True`",
    "--outcome-kind": "`outcome_kind`",
    "--plant": "`plant=True`",
    **{f"--{name}": f"`{name}`" for name in ("design", "response", "split")},
    "--trust": "`trust=True`",
}
FLAG = re.compile(r"(?<![\w'\"-])--[a-z][a-z-]*[a-z]")
NODATA_WITH_VALUE = re.compile(r"--nodata=(\S*\d)")


def for_the_caller(message: str) -> str:
    """The message as it is on the command line, and with arguments for flags in Python."""
    if on_command_line.get():
        return message
    message = NODATA_WITH_VALUE.sub(r'`read={"nodata": [\1]}`', message)
    message = message.replace("--domain 0 inf", '`domain=(0, float("inf"))`')
    message = message.replace("`geodose report --out`", "`out`")
    return FLAG.sub(lambda flag: ARGUMENT_OF_FLAG.get(flag[0], flag[0]), message)


def names_arguments(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorates a public function, so that its errors are worded for the caller."""

    @wraps(function)
    def worded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except InputError as error:
            error.args = (for_the_caller(str(error)),)
            raise

    return worded


@dataclass(frozen=True)
class Notes:
    """Delivers notes: to the terminal if `verbose`, and otherwise to the "geodose" logger."""

    verbose: bool = False

    def say(self, note: str) -> None:
        is_serious = note.startswith(("Dropped", "Warning"))
        self._deliver(note, logging.WARNING if is_serious else logging.INFO)

    def warn(self, note: str) -> None:
        self._deliver(note, logging.WARNING)

    def _deliver(self, note: str, level: int) -> None:
        note = for_the_caller(note)
        if self.verbose:
            from geodose.terminal import say  # loads rich

            say(note)
        else:
            logger.log(level, note)


def explain_curve(attrs: dict[Hashable, Any], verbose: bool = False) -> None:
    """Word a response table's notes and explanations for the caller, and deliver them."""
    for key in ("notes", "explanations"):
        attrs[key] = [for_the_caller(text) for text in attrs[key]]
    if on_command_line.get():  # a command prints them with the table
        return
    for note in attrs["notes"]:
        Notes(verbose).say(note)
    for explanation in attrs["explanations"]:
        Notes(verbose).warn(f"Warning: {explanation}")
