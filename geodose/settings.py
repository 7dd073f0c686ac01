"""Reading settings: TOML files as people save them, and the variables in their paths."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from geodose.errors import InputError

_PACKAGE = Path(__file__).parent
# A wheel carries the bundled files inside the package; a checkout keeps them beside it.
_IN_WHEEL = _PACKAGE / "_bundled"
BUNDLED = _IN_WHEEL if _IN_WHEEL.is_dir() else _PACKAGE.parent / "experiments"
RECIPES = BUNDLED / "recipes"


def toml_files(folder: Path) -> dict[str, Path]:
    """The folder's TOML files, by their names without the suffix."""
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.") from error


def read_text(path: Path) -> str:
    """A file's text, read as UTF-8, or as UTF-16 if a byte-order mark declares that."""
    try:
        raw = path.read_bytes()
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def expand(text: str) -> str:
    """The text with the values of its $VARIABLES and ${VARIABLES}."""
    expanded = os.path.expandvars(text)
    unset = re.search(r"\$\{?([A-Z_][A-Z0-9_]*)", expanded)
    if unset:
        raise InputError(f"{text} uses the variable {unset[1]}, which is not set. Export it.")
    return expanded
