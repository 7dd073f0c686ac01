"""The error that bad input raises, its kinds, and helpers that write their messages."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError

NAMED_ROWS = 5  # a message about many rows names this many
_LISTED_CHOICES = 30  # the most that `suggest` lists
_UNKNOWN_KEY_ERRORS = ("extra_forbidden", "unexpected_keyword_argument")  # pydantic's types
# Pydantic's locations also hold list positions, and the member of a union that it tried.
_UNION_MEMBER = re.compile(r"\d+|constrained-.*|.*\[.*\]|int|float|str|bool")


class InputError(ValueError):
    """Raised for anything that the user can put right. The message names the cause and the fix.

    Examples:
        >>> try:
        ...     geodose.ConformalDoseRegressor().fit(geodose.example_trial(), "yeild")
        ... except geodose.InputError as error:
        ...     print(error)
        X has no column 'yeild'. Did you mean 'yield'?
    """


class WriteFailed(InputError, OSError):
    """An output could not be written. Programs that catch either base class see it."""


class TooFewUnits(InputError):
    """The rows or places are too few for any set."""


class BlocksFailed(RuntimeError):
    """Some blocks of a run raised errors. A command reports it and exits with code 1."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    by_folded_name = {str(option).casefold(): str(option) for option in known}
    nearest = get_close_matches(name.casefold(), by_folded_name, n=1)
    if nearest:
        return f"Did you mean {by_folded_name[nearest[0]]!r}?"
    choices = list(by_folded_name.values())
    if len(choices) > _LISTED_CHOICES:
        choices = [*choices[:_LISTED_CHOICES], "..."]
    return f"Choose from: {', '.join(choices)}."


def explain(error: "ValidationError", where: str, known: Iterable[str] = ()) -> InputError:
    """The first of pydantic's complaints about some settings, as one plain message.

    `where` names the settings, as a file's path does. `known` holds the keys to suggest in place of
    an unknown one.
    """
    problems = error.errors()
    unknown = [problem for problem in problems if problem["type"] in _UNKNOWN_KEY_ERRORS]
    # A misspelt key also shows as a missing one, and the misspelling is the cause.
    first = (unknown or problems)[0]
    location = [str(part) for part in first["loc"]]
    key = ".".join(part for part in location if not _UNION_MEMBER.fullmatch(part))
    if unknown:
        hint = suggest(location[-1], known) if known else "Remove it."
        return InputError(f"{where}: unknown key {key!r}. {hint}")
    if first["type"] == "missing":
        return InputError(f"{where}: the key {key!r} is missing. Add it.")
    reason = first["msg"].removeprefix("Value error, ")
    if not key:
        return InputError(f"{where}: {reason}")
    return InputError(f"{where}: {key} = {first['input']!r} is not valid. {reason.rstrip('.')}.")


def refuse_address(path: str | Path, option: str) -> None:
    """Raise if an output path is a URL, or a GDAL virtual path such as /vsis3/bucket.

    As a path, s3://bucket/run would quietly become a local folder named `s3:`.
    """
    if re.match(r"[A-Za-z][\w+.-]+:/|/vsi\w+/", Path(path).as_posix()):
        raise InputError(
            f"{option} {path} is an address, and geodose writes only to a file system. "
            "Give a local path, and copy the result there afterwards."
        )


def require(module: str, purpose: str, extra: str = "geo") -> ModuleType:
    """Import a package of an optional extra, or say that `purpose` needs it and how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(
            f"{purpose} needs {package}, which is part of the {extra} extra. "
            f'Install it from a geodose checkout with: pip install ".[{extra}]"'
        ) from error
