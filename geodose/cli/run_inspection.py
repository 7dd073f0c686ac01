"""A look at the user's data, as the terminal shows it."""

import math
import shlex
from dataclasses import fields, replace
from pathlib import Path
from typing import cast

import numpy as np
from rich.table import Table as Shown

from geodose.api.inspection import (
    OUTCOMES,
    TREATMENTS,
    Column,
    describe_columns,
    guess_column,
    on_the_doses,
)
from geodose.cli.options import DataOptions
from geodose.clusters.compute import Compute
from geodose.design.config import Data, Experiment
from geodose.design.notes import notes_on
from geodose.design.plugins import METHODS
from geodose.design.substrates import read_units
from geodose.engine.execution.fitted import cross_fitting
from geodose.engine.execution.scan import scan_data
from geodose.engine.execution.session import start_session
from geodose.errors import InputError
from geodose.io import limits
from geodose.io.coordinates import find_strays, is_among, read_coordinates
from geodose.io.crs import parse_crs, project, scale_error
from geodose.io.read.source import read_table, shape_of
from geodose.io.table import Table
from geodose.io.tiled.tiles import first_rows
from geodose.io.units import Units
from geodose.spatial.neighbours import point_spacing
from geodose.terminal import console, say
from geodose.text import printable

TRACKS = 2.5  # times as far between tracks as along them
MOST_SITES_SHOWN = 12


def inspect_in_terminal(source: DataOptions, compute: Compute) -> None:
    data = _checked(source)
    shape = shape_of(data.path)
    is_large = shape is not None and math.prod(shape) > limits.LARGE
    if shape and is_large:
        table = first_rows(data.path, data.read, shape)
        say(f"{table.name}: {math.prod(shape):,} rows. Of the first {len(table.frame):,}:")
    else:
        table = read_table(data.path, data.read)
        say(f"{table.name}: {len(table.frame):,} rows")
    columns = describe_columns(table)
    _print_columns(columns)
    for line in ("", *table.notes, *table.unusable.values()):
        say(line)
    try:
        lies_in_tracks = _print_place(table, data, whole=not is_large)
    except InputError as error:
        if source.coords:
            raise
        say(str(error))
        return
    is_guess, source = not source.outcome, _with_guesses(source, table, columns)
    if source.outcome:
        try:
            units = _large_units(source, compute) if is_large else _small_units(source, table)
            _print_units(units, already=table.notes)
        except InputError as error:
            if not is_guess:
                raise
            say(str(error))
    say("\nA command to start from:")
    console.print(f"  {_command(source, lies_in_tracks)}", soft_wrap=True)
    if lies_in_tracks and (source.layer or source.coords or source.decimal or source.encoding):
        say("To read it there with these options, give them as keys of the layer in a recipe.")
    if not lies_in_tracks and not source.features:
        say("Add --features with the columns that were known before the dose was given.")


def _checked(source: DataOptions) -> Data:
    """Bad options get the same message as in any other command."""
    named = replace(source, outcome=source.outcome or "outcome")
    return cast(Data, _experiment(named).data)


def _print_columns(columns: list[Column]) -> None:
    shown = Shown("column", "kind", box=None, pad_edge=False)
    shown.add_column("missing", justify="right")
    shown.add_column("values", overflow="fold")
    for column in columns:
        shown.add_row(
            printable(column.name), column.kind, f"{column.missing:,}", printable(column.values)
        )
    console.print(shown)


def _print_place(table: Table, data: Data, whole: bool) -> bool:
    """Returns whether the rows lie along a machine's tracks."""
    place = read_coordinates(table, data.coords, (data.outcome, data.treatment))
    crs = parse_crs(place.crs) if place.crs else None
    named = f"{crs.name} (EPSG:{code})" if crs and (code := crs.to_epsg()) else place.crs
    say(f"Coordinates: {' and '.join(place.names)}. CRS: {(named or 'not stated')[:200]}.")
    points = place.values[~np.isnan(place.values).any(axis=1)]
    strays = np.empty((0, 2)) if table.grid else find_strays(points, place.in_degrees)
    points = points[~is_among(points, strays)]
    if len(points) < 2 or not (whole or table.grid):
        return False
    planar = project(points)[0] if place.in_degrees else points
    unit = " m" if place.in_degrees or (crs and crs.axis_info[0].unit_name == "metre") else ""
    if crs and not place.in_degrees and scale_error(crs, points.mean(axis=0)):
        unit = " map units"
    along, between = point_spacing(planar)
    in_tracks = between > TRACKS * along and table.grid is None
    gaps = f"{along:.3g}{unit} along tracks that lie {between:.3g}{unit} apart"
    say(f"Spacing: {gaps if in_tracks else f'{between:.3g}{unit}'}.")
    if whole:
        width, height = (float(f"{side:.4g}") for side in np.ptp(planar, axis=0))
        say(f"Extent: {width:,.12g} by {height:,.12g}{unit}.")
    if not data.read.keep_strays and len(strays):
        say(f"{len(strays):,} place(s) lie far from all the others.")
    return in_tracks


def _with_guesses(source: DataOptions, table: Table, columns: list[Column]) -> DataOptions:
    """A user who names the outcome and no treatment may have none."""
    if source.outcome:
        return source
    taken = [source.treatment, *(source.coords or table.coords or ())]
    outcome = guess_column(columns, OUTCOMES, taken)
    treatment = source.treatment or guess_column(columns, TREATMENTS, [*taken, outcome])
    guessed = [f"{outcome!r} is the outcome"] * bool(outcome)
    guessed += [f"{treatment!r} is the dose"] * (treatment != source.treatment)
    say(
        f"\nBy their names, {' and '.join(guessed)}. --outcome and --treatment name others."
        if guessed
        else "\nName the columns with --outcome and --treatment, to see the rows and the doses."
    )
    return replace(source, outcome=outcome or "", treatment=treatment)


def _small_units(source: DataOptions, table: Table) -> Units:
    return read_units(_checked(source), keep_unobserved=True, table=table)


def _large_units(source: DataOptions, compute: Compute) -> Units:
    with start_session(Path(), compute, say, kept=False) as session:
        return scan_data(_experiment(source), session).units


def _print_units(units: Units, already: tuple[str, ...]) -> None:
    for note in notes_on(units, []):
        if note not in already:
            say(note)
    if not any(note.startswith("Dropped") for note in units.notes):
        say("No row is dropped.")
    land = units.substrate
    sizes = [
        f"{printable(name)} ({count:,})"
        for name, count in zip(land.site_names, np.bincount(land.site), strict=True)
    ]
    if len(sizes) > 1:
        shown = ", ".join(sizes[:MOST_SITES_SHOWN]) + ", ..." * (len(sizes) > MOST_SITES_SHOWN)
        say(f"{len(sizes):,} sites: {shown}.")
    else:
        say("All rows are one site. If they are several fields, name their column with --site.")
    if units.treatment:
        say("")
        for line in on_the_doses(units):
            say(line)


def _command(source: DataOptions, lies_in_tracks: bool) -> str:
    """With every option that the user gave."""
    if lies_in_tracks and not (source.outcome and source.treatment):
        own, other = ("--rates", "--monitor") if source.treatment else ("--monitor", "--rates")
        layer = f"{source.data}:{source.treatment or source.outcome or 'COLUMN'}"
        words = ["geodose", "substrate", own, layer, other, "FILE:COLUMN", "--out", "cells.zarr"]
        words += ["--crs", source.crs] if source.crs else []
        return shlex.join([*words, *(f"--nodata={value}" for value in source.nodata or ())])
    words = ["geodose", "response" if source.treatment else "predict", str(source.data)]
    for field in fields(source)[1:]:
        flag, value = f"--{field.name.replace('_', '-')}", getattr(source, field.name)
        if field.name == "outcome":
            words += [flag, value or "COLUMN"]
        elif isinstance(value, bool):
            words += [flag] * value
        elif isinstance(value, list):
            words += [f"{flag}={item}" for item in value]
        elif value is not None:
            words += [flag, *map(str, value if isinstance(value, tuple) else [value])]
    return shlex.join(
        [*words, *(["--plots", "plots"] if source.treatment else ["--out", "sets.csv"])]
    )


def _experiment(source: DataOptions) -> Experiment:
    return cross_fitting(source.data.stem, source.keys(), METHODS["M8"]())
