"""Finding and reading a recipe, and the paths that it names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from geodose.earth.recipe import KEYS, Recipe
from geodose.errors import InputError, explain, suggest
from geodose.settings import RECIPES, expand, read_toml, share_variables, toml_files


def read_recipe(source: str | Path) -> tuple[dict[str, Any], Path]:
    """The settings of a file or bundled name, and the folder its relative paths start from."""
    path, bundled = Path(source), toml_files(RECIPES)
    if path.is_file():
        folder = path.parent
    elif str(source) in bundled:
        path, folder = bundled[str(source)], Path()
    else:
        raise InputError(
            f"{source} is neither a file nor a bundled recipe. {suggest(path.stem, bundled)}"
        )
    return {"label": path.stem} | read_toml(path), folder


def validate(settings: Mapping[str, Any], where: str) -> Recipe:
    try:
        recipe = Recipe.model_validate(settings)
    except ValidationError as error:
        raise explain(error, where, KEYS) from error
    # The recipe is stored as written, since a value may be secret. So workers expand its paths.
    share_variables(recipe.model_dump_json())
    return recipe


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
