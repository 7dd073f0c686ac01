"""The options that commands share, and the groups in which a command receives them."""

import inspect
from collections.abc import Callable
from copy import copy
from dataclasses import asdict, dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, CallbackParam, Exit, Option, echo
from typer.core import TyperCommand, TyperOption

from geodose.api.messages import on_command_line
from geodose.errors import BlocksFailed, InputError, refuse_address

# The headings of the groups of options in --help.
WHERE = "Where to run"
DATA = "Columns"
DESIGN = "The trial's design"
READING = "Reading the file"
TUNING = "Tuning"
COMMA_SEPARATED = ("--features", "--methods")


class StrictCommand(TyperCommand):
    """A command that refuses two values for an option that takes one. Typer would keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # A first pass, in which every option may repeat, collects all the values that were given.
        lenient = copy(self)
        lenient.params = [copy(parameter) for parameter in self.params]
        single = [option for option in lenient.params if _takes_one_value(option)]
        for option in single:
            option.multiple = True
        values, _, _ = lenient.make_parser(ctx).parse_args(list(args))
        for option in single:
            given = values.get(option.name or "")
            if isinstance(given, list) and len(set(given)) > 1:
                raise InputError(_repeated(option.opts[0], list(dict.fromkeys(given))))
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        token = on_command_line.set(True)
        try:
            return super().invoke(ctx)
        except BlocksFailed as error:
            echo(f"error: {error}", err=True)
            raise Exit(1) from None
        finally:
            on_command_line.reset(token)


def _takes_one_value(parameter: object) -> bool:
    return isinstance(parameter, TyperOption) and not (parameter.multiple or parameter.is_flag)


def _repeated(flag: str, values: list[Any]) -> str:
    texts = [value if isinstance(value, str) else " ".join(value) for value in values]
    fix = "Keep one."
    if flag in COMMA_SEPARATED:
        fix = f"For several, write {flag} {','.join(texts)}"
    return f"{flag} takes one value, and was given {' and '.join(map(repr, texts))}. {fix}"


def written(help: str, **settings: Any) -> Any:
    """The option of a path that a command writes to."""

    def check(parameter: CallbackParam, path: Path | None) -> Path | None:
        if path:
            refuse_address(path, parameter.opts[0])
        return path

    return Option(help=help, callback=check, **settings)


Out = Annotated[Path | None, written("The run's folder. The same command resumes it.")]
Replications = Annotated[int | None, Option(help="How many; raising it adds only the new ones.")]
Learner = Annotated[
    str | None, Option(help="rf, xgb, hist-forest, oracle or module:name; a,b for two.")
]
Methods = Annotated[str | None, Option(help="From `geodose list`, as in split,rehearsal or M1,M8.")]
Targets = Annotated[str | None, Option(help="Targets for each site and replication, or 'all'.")]
Alpha = Annotated[float | None, Option(help="The share of outcomes that sets may miss (0.1).")]
Seed = Annotated[int | None, Option(help="Every random choice follows from it.")]
DryRun = Annotated[bool, Option("--dry-run", help="Check everything, show the size, and stop.")]

Workers = Annotated[int | None, Option(help="Local processes (one a core).", rich_help_panel=WHERE)]
Cluster = Annotated[Path | None, Option(help="A SLURM or PBS profile.", rich_help_panel=WHERE)]
Scheduler = Annotated[str | None, Option(help="A running Dask scheduler.", rich_help_panel=WHERE)]

BlockSize = Annotated[int | None, Option(help="Queries a task (1024).", rich_help_panel=TUNING)]
ChunkSize = Annotated[
    int | None, Option(help="Units a stored chunk (4096).", rich_help_panel=TUNING)
]
FitCache = Annotated[
    Path | None,
    Option(
        help="A private folder that keeps outcome models for later runs.", rich_help_panel=TUNING
    ),
]

DataFile = Annotated[Path, Argument(help="A table, vector file, raster or substrate.")]
Outcome = Annotated[str, Option(help="The outcome's column.", rich_help_panel=DATA)]
Treatment = Annotated[str | None, Option(help="The dose's column.", rich_help_panel=DATA)]
Coords = Annotated[
    tuple[str, str] | None, Option(help="The x and y columns.", rich_help_panel=DATA)
]
Features = Annotated[
    str | None, Option(help="Columns known before treatment, as in a,b.", rich_help_panel=DATA)
]
Site = Annotated[str | None, Option(help="The column that names each site.", rich_help_panel=DATA)]
Domain = Annotated[
    tuple[float, float] | None,
    Option(help="The lowest and highest possible outcome, as in 0 inf.", rich_help_panel=DATA),
]

KeepGaps = Annotated[
    bool, Option("--keep-gaps", help="Keep rows that lack a feature.", rich_help_panel=DATA)
]

Encoding = Annotated[str | None, Option(help="As in cp1252.", rich_help_panel=READING)]
Decimal = Annotated[str | None, Option(help="The decimal mark: . or ,", rich_help_panel=READING)]
Layer = Annotated[
    str | None, Option(help="A sheet, a layer, or a file in an archive.", rich_help_panel=READING)
]
Crs = Annotated[str | None, Option(help="As in EPSG:32612.", rich_help_panel=READING)]
Nodata = Annotated[
    list[float] | None, Option(help="A value that means missing.", rich_help_panel=READING)
]
NoHeader = Annotated[
    bool, Option("--no-header", help="Name the columns 1, 2, 3 and so on.", rich_help_panel=READING)
]
KeepStrays = Annotated[
    bool,
    Option("--keep-strays", help="Keep rows that lie far from the rest.", rich_help_panel=READING),
]


def listed(text: str | None) -> list[str] | None:
    return None if text is None else [part.strip() for part in text.split(",") if part.strip()]


def target_count(text: str | None) -> int | str | None:
    if text is None or text == "all":
        return text
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"--targets takes a positive whole number or 'all', not {text!r}.")
    return int(text)


def given(**settings: Any) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if value is not None}


@dataclass(frozen=True)
class DataOptions:
    """The user's file, its columns, and how to read it."""

    data: DataFile
    outcome: Outcome
    treatment: Treatment = None
    coords: Coords = None
    features: Features = None
    site: Site = None
    domain: Domain = None
    keep_gaps: KeepGaps = False
    encoding: Encoding = None
    decimal: Decimal = None
    layer: Layer = None
    crs: Crs = None
    nodata: Nodata = None
    no_header: NoHeader = False
    keep_strays: KeepStrays = False

    def keys(self) -> dict[str, Any]:
        """As the `[data]` table of an experiment."""
        keys = given(**asdict(self) | {"features": listed(self.features)})
        reading = ("encoding", "decimal", "layer", "crs", "nodata", "keep_strays")
        read = {key: keys.pop(key) for key in reading if key in keys}
        read["header"] = not keys.pop("no_header")
        return {"path": keys.pop("data"), **keys, "read": read}

    def require_treatment(self, wanted: str) -> None:
        if not self.treatment:
            raise InputError(
                f"{wanted} needs --treatment, the column that holds the observed doses."
            )


@dataclass(frozen=True)
class WhereOptions:
    """Where the tasks run."""

    workers: Workers = None
    cluster: Cluster = None
    scheduler: Scheduler = None


@dataclass(frozen=True)
class RunOptions:
    """The run's folder, and sizes that change no result."""

    out: Out = None
    dry_run: DryRun = False
    block_size: BlockSize = None
    chunk_size: ChunkSize = None
    fit_cache: FitCache = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Typer sees each field of a dataclass argument as an option. The command gets the object."""
    groups: dict[str, Any] = {}
    flat: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flat += inspect.signature(groups[name]).parameters.values()
        else:
            flat.append(parameter)

    @wraps(command)
    def flattened(**values: Any) -> None:
        objects = {
            name: group(**{field.name: values.pop(field.name) for field in fields(group)})
            for name, group in groups.items()
        }
        command(**objects, **values)

    by_name = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]
    flattened.__signature__ = inspect.Signature(by_name)  # type: ignore[attr-defined]
    flattened.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return flattened
