"""`geodose inspect`."""

import shlex
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Annotated

from typer import Option

from geodose.cli.options import DATA, DataOptions, WhereOptions, with_groups

if TYPE_CHECKING:
    from geodose.api.inspection import Inspection


@dataclass(frozen=True)
class InspectedOptions(DataOptions):
    """The options of `predict` for the data, but the outcome may be left to a guess."""

    outcome: Annotated[
        str, Option(help="The outcome's column.", show_default="a guess", rich_help_panel=DATA)
    ] = ""


@with_groups
def inspect(source: InspectedOptions, where: WhereOptions) -> None:
    """Show what is read from a file, without a fit, and a command to start from."""
    from geodose.api.inspection import WITHOUT_COORDINATES, inspect_data
    from geodose.api.sessions import open_session

    arguments = source.keys()
    path = arguments.pop("path")
    arguments.pop("domain", None)  # it only goes into the command to start from
    with open_session(
        workers=where.workers, cluster=where.cluster, scheduler=where.scheduler, verbose=True
    ) as session:
        found = inspect_data(path, client=session, **arguments)
    _print_inspection(found)
    # Without coordinates, only `response` can run, and it needs a treatment.
    if found.coords or (found.treatment and WITHOUT_COORDINATES in found.notes[-1]):
        source = replace(source, outcome=found.outcome or "", treatment=found.treatment)
        _print_next_step(source, found.lies_in_tracks)


def _print_inspection(found: "Inspection") -> None:
    from rich.table import Table

    from geodose.terminal import console, say
    from geodose.text import printable

    say(found.heading)
    table = Table("column", "kind", box=None, pad_edge=False)
    table.add_column("missing", justify="right")
    table.add_column("values", overflow="fold")
    for name, kind, missing, values in found.columns.itertuples():
        table.add_row(printable(name), kind, f"{missing:,}", printable(values))
    console.print(table)
    for paragraph in found.paragraphs:
        say("")
        for note in paragraph:
            say(note)


def _print_next_step(source: DataOptions, lies_in_tracks: bool) -> None:
    from geodose.terminal import console, say

    needs_other_layer = lies_in_tracks and not (source.outcome and source.treatment)
    words = _gridding_command(source) if needs_other_layer else _fitting_command(source)
    say("\nA command to start from:")
    console.print(f"  {shlex.join(words)}", soft_wrap=True)
    if lies_in_tracks and (source.layer or source.coords or source.decimal or source.encoding):
        say("To read it there with these options, give them as keys of the layer in a recipe.")
    if not lies_in_tracks and not source.features:
        say("Add --features with the columns that were known before the dose was given.")


def _gridding_command(source: DataOptions) -> list[str]:
    """The command that grids a machine's file of doses or yields together with the other file."""
    if source.treatment:
        layers = ["--rates", f"{source.data}:{source.treatment}", "--monitor", "FILE:COLUMN"]
    else:
        column = source.outcome or "COLUMN"
        layers = ["--monitor", f"{source.data}:{column}", "--rates", "FILE:COLUMN"]
    words = ["geodose", "substrate", *layers, "--out", "cells.zarr"]
    if source.crs:
        words += ["--crs", source.crs]
    return words + [f"--nodata={value}" for value in source.nodata or ()]


def _fitting_command(source: DataOptions) -> list[str]:
    """`response` if there is a treatment and else `predict`, with every option that was given."""
    words = ["geodose", "response" if source.treatment else "predict", str(source.data)]
    source = replace(source, outcome=source.outcome or "COLUMN")
    for field in fields(source):
        flag = f"--{field.name.replace('_', '-')}"
        value = getattr(source, field.name)
        if field.name == "data" or value is None or value is False:
            continue
        if value is True:
            words.append(flag)
        elif isinstance(value, list):
            words += [f"{flag}={item}" for item in value]
        elif isinstance(value, tuple):
            words += [flag, *map(str, value)]
        else:
            words += [flag, str(value)]
    return words + (["--plots", "plots"] if source.treatment else ["--out", "sets.csv"])
