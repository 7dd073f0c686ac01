"""Finding and reading a recipe, and the paths that it names."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from geodose.earth.recipe import KEYS, Recipe
from geodose.errors import InputError, explain, suggest

PACKAGE = Path(__file__).parents[1]


def bundled_recipes() -> dict[str, Path]:
    in_wheel = PACKAGE / "_bundled" / "recipes"
    folder = in_wheel if in_wheel.is_dir() else PACKAGE.parent / "experiments" / "recipes"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_recipe(source: str | Path) -> tuple[dict[str, Any], Path]:
    """The settings of a file or bundled name, and the folder its relative paths start from."""
    path, bundled = Path(source), bundled_recipes()
    if path.is_file():
        folder = path.parent
    elif str(source) in bundled:
        path, folder = bundled[str(source)], Path()
    else:
        raise InputError(
            f"{source} is neither a file nor a bundled recipe. {suggest(path.stem, bundled)}"
        )
    try:
        return {"label": path.stem} | tomllib.loads(read_text(path)), folder
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.") from error


def read_text(path: Path) -> str:
    """UTF-8, or the UTF-16 that a byte-order mark declares."""
    try:
        with path.open("rb") as file:
            is_utf16 = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        return path.read_text("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def validate(settings: Mapping[str, Any], where: str) -> Recipe:
    try:
        return Recipe.model_validate(settings)
    except ValidationError as error:
        raise explain(error, where, KEYS) from error


def expand(text: str) -> str:
    """Put in the values of $VARIABLES and ${VARIABLES}."""
    expanded = os.path.expandvars(text)
    if unset := re.search(r"\$\{?([A-Z_][A-Z0-9_]*)", expanded):
        raise InputError(f"{text} uses the variable {unset[1]}, which is not set. Export it.")
    return expanded


def locate(text: str, folder: Path) -> Path:
    """The existing file or folder that a recipe means."""
    if (folder / text).exists():
        return folder / text
    path = folder / Path(expand(text)).expanduser()
    if not path.exists():
        beside = [other.name for other in path.parent.glob("*")]
        hint = suggest(path.name, beside) if beside else "Check the path."
        raise InputError(f"{path} does not exist. {hint}")
    return path
