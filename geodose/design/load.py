"""From TOML to a validated Experiment, resolving `extends`, `defaults`, `sweep` and `only`."""

import itertools
from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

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
    *("extends", "defaults", "sweep", "only"),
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
        where, table = "the experiment", _resolve({"name": "experiment", **source}, Path.cwd(), ())
    else:
        path = _locate(str(source), Path.cwd())
        where, table = str(source), _read(path, ())
    given = {key: value for key, value in overrides.items() if value is not None}
    only = given.pop("only", "*")
    table = _merge(table, _with_absolute_paths(given, Path.cwd()))
    try:
        table = _expand(table)
        table["configurations"] = _select(table["configurations"], only)
        if "replications" in given:
            for configuration in table["configurations"].values():
                configuration.pop("replications", None)
        experiment = Experiment.model_validate(table)
    except ValidationError as error:
        raise explain(error, where, KNOWN_KEYS) from None
    check_studies(experiment)
    return experiment


def _locate(name: str, folder: Path) -> Path:
    if (folder / name).is_file():
        return (folder / name).resolve()
    if name in toml_files(BUNDLED):
        return toml_files(BUNDLED)[name]
    raise InputError(
        f"{name!r} is neither a file nor a bundled experiment. {suggest(name, toml_files(BUNDLED))}"
    )


def _read(path: Path, heirs: tuple[Path, ...]) -> Keys:
    """A file's keys, merged with those that it extends. `heirs` are the files that extend it."""
    if path in heirs:
        raise InputError(f"{path} extends itself. Remove one `extends`.")
    if not (table := read_toml(path)):
        raise InputError(
            f"{path} holds no settings. Write an experiment there, or start from a bundled one "
            'with a line such as extends = "quickstart".'
        )
    return _resolve({"name": path.stem, **table}, path.parent, (*heirs, path))


def _resolve(table: Keys, folder: Path, heirs: tuple[Path, ...]) -> Keys:
    # A bundled file lies inside the package, and the user's substrates and modules do not.
    home = Path.cwd() if folder.resolve() == BUNDLED.resolve() else folder
    table = {"folder": str(home), **_with_absolute_paths(table, home)}
    if (parent := table.pop("extends", None)) is None:
        return table
    path = _locate(str(parent), folder)
    if heirs and path == heirs[-1] and parent in toml_files(BUNDLED):
        path = toml_files(BUNDLED)[parent]
    inherited = _read(path, heirs)
    inherited.pop("description", None)
    return _merge(inherited, table)


def _with_absolute_paths(table: Keys, folder: Path) -> Keys:
    """The table with its paths resolved against `folder`.

    Paths in a file are relative to that file, so this must happen before files are merged.
    """

    def fixed(key: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return (
                dict(value)
                if key in ("method", "learner")
                else _with_absolute_paths(dict(value), folder)
            )
        is_path = key == "path" or (key == "substrate" and not is_generated(str(value)))
        if is_path and isinstance(value, str | Path):
            literal = (folder / value).exists()  # a file may have a $ in its name
            path = Path(value if literal else expand(str(value))).expanduser()
            return str((folder / path).resolve())
        return value

    return {key: fixed(key, value) for key, value in table.items()}


def _merge(base: Keys, top: Keys) -> Keys:
    merged = dict(base)
    for key, value in top.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merge(base[key], value) if both_tables else value
    return merged


def _expand(table: Keys) -> Keys:
    rest = {key: value for key, value in table.items() if key not in Shorthand.model_fields}
    shorthand = TypeAdapter(Shorthand).validate_python(
        {key: table[key] for key in table.keys() - rest}
    )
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
