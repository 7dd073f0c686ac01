"""Reading settings: TOML files as people save them, and the variables in their paths."""

import codecs
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from geodose.errors import InputError

_PACKAGE = Path(__file__).parent
# A wheel carries the bundled files inside the package; a checkout keeps them beside it.
BUNDLED = (
    _PACKAGE / "_bundled" if (_PACKAGE / "_bundled").is_dir() else _PACKAGE.parent / "experiments"
)
RECIPES = BUNDLED / "recipes"

_VARIABLE = re.compile(r"\$(\w+|\{\w+\})", re.ASCII)
_shared_names: set[str] = set()
# Set while a task runs. Unlike os.environ, it is not seen by other runs' tasks on the same worker.
_driver_variables: ContextVar[Mapping[str, str] | None] = ContextVar("variables", default=None)


def toml_files(folder: Path) -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.") from error


def read_text(path: Path) -> str:
    """UTF-8, or the UTF-16 that a byte-order mark declares."""
    try:
        raw = path.read_bytes()
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def expand(text: str) -> str:
    """Put in the values of $VARIABLES and ${VARIABLES}. A task uses the driver's values."""
    if variables := _driver_variables.get():
        expanded = _VARIABLE.sub(
            lambda found: variables.get(found[1].strip("{}"), os.path.expandvars(found[0])), text
        )
    else:
        expanded = os.path.expandvars(text)
    if unset := re.search(r"\$\{?([A-Z_][A-Z0-9_]*)", expanded):
        raise InputError(f"{text} uses the variable {unset[1]}, which is not set. Export it.")
    return expanded


def share_variables(text: str) -> None:
    """Add the variables that this text names to those that are sent along with tasks.

    Workers may lack the driver's environment: PBS passes none of it to a job.
    """
    _shared_names.update(name.strip("{}") for name in _VARIABLE.findall(text))


def shared_variables() -> dict[str, str]:
    """This process's values of the variables that `share_variables` has been given."""
    return {name: os.environ[name] for name in _shared_names if name in os.environ}


def call_with_variables(
    variables: Mapping[str, str], function: Callable[..., Any], *arguments: Any
) -> Any:
    """Call the function, and have `expand` use these values meanwhile."""
    token = _driver_variables.set(variables)
    try:
        return function(*arguments)
    finally:
        _driver_variables.reset(token)
