"""From TOML to a validated Experiment, resolving `extends`, `defaults`, `sweep` and `only`."""

import itertools
from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from geodose.design.config import Configuration, Data, Experiment, Settings
from geodose.design.plugins import check_studies
from geodose.design.substrates import is_generated
from geodose.errors import InputError, explain, suggest
from geodose.settings import BUNDLED, expand, read_toml, toml_files

Keys = dict[str, Any]
KNOWN_KEYS = [
    *Experiment.model_fields,
    *Data.model_fields,
    *Configuration.model_fields,
    "extends",
    "defaults",
    "sweep",
    "only",
]


class Shorthand(Settings):
    """Keys that only serve to write the configurations down."""

    configurations: dict[str, Keys] = {}
    defaults: Keys = {}
    sweep: dict[str, list[Any]] = {}
    only: list[str] | str = "*"


def load_experiment(source: str | Path | Mapping[str, Any], **overrides: Any) -> Experiment:
    """The experiment from a TOML file, a bundled name or a dict. Overrides of None are ignored."""
    if isinstance(source, Mapping):
        where = "the experiment"
        table = _resolve({"name": "experiment", **source}, Path.cwd(), chain=())
    else:
        where = str(source)
        table = _read(_locate(str(source), Path.cwd()), chain=())
    given = {key: value for key, value in overrides.items() if value is not None}
    only = given.pop("only", "*")
    table = _merge(table, _with_absolute_paths(given, Path.cwd()))
    try:
        table = _expand_shorthand(table)
        table["configurations"] = _select(table["configurations"], only)
        if "replications" in given:  # the override applies to every configuration
            for configuration in table["configurations"].values():
                configuration.pop("replications", None)
        experiment = Experiment.model_validate(table)
    except ValidationError as error:
        raise explain(error, where, KNOWN_KEYS) from None
    check_studies(experiment)
    return experiment


def _locate(name: str, folder: Path) -> Path:
    """The file of this name in `folder`, or else the bundled experiment."""
    if (folder / name).is_file():
        return (folder / name).resolve()
    bundled = toml_files(BUNDLED)
    if name in bundled:
        return bundled[name]
    raise InputError(
        f"{name!r} is neither a file nor a bundled experiment. {suggest(name, bundled)}"
    )


def _read(path: Path, chain: tuple[Path, ...]) -> Keys:
    """A file's keys, merged with those that it extends. `chain` has the files that extend it."""
    if path in chain:
        raise InputError(f"{path} extends itself. Remove one `extends`.")
    table = read_toml(path)
    if not table:
        raise InputError(
            f"{path} holds no settings. Write an experiment there, or start from a bundled one "
            'with a line such as extends = "quickstart".'
        )
    return _resolve({"name": path.stem, **table}, path.parent, (*chain, path))


def _resolve(table: Keys, folder: Path, chain: tuple[Path, ...]) -> Keys:
    """The table with absolute paths, on top of the one that it extends.

    `chain` has the files read so far, and ends with the table's own if it came from a file.
    """
    # A bundled file lies inside the package, and the user's substrates and modules do not.
    home = Path.cwd() if folder.resolve() == BUNDLED.resolve() else folder
    table = {"folder": str(home), **_with_absolute_paths(table, home)}
    parent = table.pop("extends", None)
    if parent is None:
        return table
    path = _locate(str(parent), folder)
    # A file may extend the bundled experiment whose name it shares.
    if chain and path == chain[-1] and parent in toml_files(BUNDLED):
        path = toml_files(BUNDLED)[parent]
    inherited = _read(path, chain)
    inherited.pop("description", None)
    return _merge(inherited, table)


def _with_absolute_paths(table: Mapping[str, Any], folder: Path) -> Keys:
    """The table with its paths resolved against `folder`.

    Paths in a file are relative to that file, so this must happen before files are merged.
    """
    resolved = dict(table)
    for key, value in table.items():
        is_path = key == "path" or (key == "substrate" and not is_generated(str(value)))
        if isinstance(value, Mapping) and key in ("method", "learner"):
            resolved[key] = dict(value)  # their options are passed on as they are
        elif isinstance(value, Mapping):
            resolved[key] = _with_absolute_paths(value, folder)
        elif is_path and isinstance(value, str | Path):
            resolved[key] = _absolute(value, folder)
    return resolved


def _absolute(path: str | Path, folder: Path) -> str:
    if not (folder / path).exists():  # an existing file may have a $ in its name
        path = expand(str(path))
    return str((folder / Path(path).expanduser()).resolve())


def _merge(base: Keys, top: Keys) -> Keys:
    """The keys of both, merged at every depth. Where they clash, `top` wins."""
    merged = dict(base)
    for key, value in top.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merge(base[key], value) if both_tables else value
    return merged


def _expand_shorthand(table: Keys) -> Keys:
    """The table with every configuration written out, and no `defaults`, `sweep` or `only`."""
    rest = {key: value for key, value in table.items() if key not in Shorthand.model_fields}
    given = {key: value for key, value in table.items() if key in Shorthand.model_fields}
    shorthand = Shorthand.model_validate(given)
    written = _select(shorthand.configurations or {"default": {}}, shorthand.only)
    configurations = {}
    for name, keys in written.items():
        for values in itertools.product(*shorthand.sweep.values()):
            swept = dict(zip(shorthand.sweep, values, strict=True))
            label = " ".join([name, *(f"{key}={value}" for key, value in swept.items())])
            family = {"family": name} if swept else {}
            configurations[label] = family | _merge(shorthand.defaults, keys) | swept
    return rest | {"configurations": configurations}


def _select(configurations: Keys, only: list[str] | str) -> Keys:
    """The configurations whose names match one of the shell patterns in `only`."""
    patterns = [only] if isinstance(only, str) else only
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in configurations):
            raise InputError(
                f"No configuration matches {pattern!r}. {suggest(pattern, configurations)}"
            )
    return {
        name: keys
        for name, keys in configurations.items()
        if any(fnmatchcase(name, pattern) for pattern in patterns)
    }
