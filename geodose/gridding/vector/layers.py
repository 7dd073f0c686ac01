"""Reading a file of points or polygons as the values to grid and their locations."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from pydantic import ValidationError
from pyproj import CRS

from geodose.arrays import Bools, Floats
from geodose.errors import InputError, explain
from geodose.gridding.cells import check_class_count
from geodose.gridding.recipe import Monitor, Rates, Recipe, VectorLayer
from geodose.io.columns import as_feature, as_numbers, nodata_warnings
from geodose.io.coordinates import find_strays, is_among, read_coordinates
from geodose.io.crs import LONGITUDE_LATITUDE, Bounds, bounds_of, reproject, required_crs, unwrap
from geodose.io.names import coordinate_pairs, find_column
from geodose.io.read.source import read_table
from geodose.io.table import ReadOptions, Table
from geodose.spatial.neighbours import point_spacing

KEPT = "kept"
READ_OPTIONS = {"layer", "crs", "nodata", "decimal", "encoding"}  # a layer's keys for the reader
# The keys that say where a layer's values come from. The others say how they are gridded.
SOURCE_KEYS = {"path", "columns", "prefix", "coords", *READ_OPTIONS}
# The share of rows that may have impossible coordinates. With more, the CRS is taken to be wrong.
MOST_IMPOSSIBLE = 0.02


@dataclass(eq=False)
class LayerRows:
    """A layer's rows. The steps of a build record here what becomes of each, and of the cells."""

    name: str
    settings: VectorLayer
    crs: CRS
    points: Floats  # (row, 2); of polygons, their centroids; NaN where the location is unusable
    polygons: np.ndarray | None
    numbers: dict[str, Floats]  # by the name that the substrate's column gets
    classes: dict[str, Floats]  # 1 or 0 for each label of a text column, and NaN for no label
    fate: np.ndarray  # KEPT, or why the row was left out
    notes: list[str]
    cell_counts: dict[str, int] = field(default_factory=dict)  # by how a cell got its value

    @property
    def columns(self) -> dict[str, Floats]:
        return self.numbers | self.classes

    @property
    def main(self) -> str:
        """The name of the first column: a monitor's outcome, or the rate."""
        return next(iter(self.columns))

    @property
    def kept(self) -> Bools:
        return self.fate == KEPT

    @property
    def placed(self) -> Bools:
        """The rows that have a usable location."""
        return ~np.isnan(self.points[:, 0])

    @property
    def bounds(self) -> Bounds:
        if self.polygons is not None:
            return bounds_of(shapely.get_coordinates(self.polygons[self.placed]), self.crs)
        return bounds_of(self.points[self.placed], self.crs)

    @cached_property
    def spacing(self) -> float:
        """The distance between two passes, in metres. Use it only after `move_to`."""
        _, between_passes = point_spacing(self.points[self.placed])
        return between_passes

    def move_to(self, crs: CRS) -> None:
        """Reproject the rows in place, and repair invalid polygons."""
        placed = self.placed
        self.points[placed] = reproject(self.points[placed], self.crs, crs)
        if self.polygons is not None:
            moved = shapely.transform(
                self.polygons[placed], lambda xy: reproject(xy, self.crs, crs)
            )
            self.polygons[placed] = shapely.make_valid(moved, method="structure")
        self.crs = crs

    def leave_out(self, rows: Bools, reason: str) -> None:
        """Mark these rows as left out. A row keeps the first reason that it gets."""
        self.fate[rows & self.kept] = reason

    def fates(self) -> dict[str, int]:
        """The number of rows kept, and left out for each reason, from the most common down."""
        return dict(Counter(self.fate.tolist()).most_common())

    def counts(self) -> dict[str, object]:
        """The layer's entry in the substrate's `attrs`."""
        kind = "points" if self.polygons is None else "polygons"
        return {"name": self.name, "kind": kind, "rows": self.fates(), "cells": self.cell_counts}


def read_vector_layer(settings: VectorLayer, recipe: Recipe) -> LayerRows:
    """Read one of the recipe's `vector_layers`, and leave out rows without a usable location."""
    try:
        return _read(settings, recipe)
    except InputError as error:
        # The readers' messages name the flags of the commands that read one table.
        flag = re.search(r"--(layer|coords|crs|decimal|encoding)\b", str(error))
        if flag:
            raise InputError(
                f"{error} Here that is `{flag[1]}`, a key of the layer in a recipe."
            ) from error
        raise


def merge_alike(layers: list[LayerRows]) -> list[LayerRows]:
    """Join files with the same columns and rules, as of two harvesters. They must share a CRS."""
    alike = defaultdict(list)
    for layer in layers:
        rules = layer.settings.model_dump_json(exclude=SOURCE_KEYS)
        has_polygons = layer.polygons is not None
        key = (type(layer.settings), rules, has_polygons, *layer.numbers, *layer.classes)
        alike[key].append(layer)
    return [_concatenate(parts) for parts in alike.values()]


def _concatenate(parts: list[LayerRows]) -> LayerRows:
    def joined(column: str) -> Floats:
        return np.concatenate([part.columns[column] for part in parts])

    first = parts[0]
    polygons = [part.polygons for part in parts if part.polygons is not None]
    return replace(
        first,
        name=" + ".join(part.name for part in parts),
        points=np.vstack([part.points for part in parts]),
        polygons=np.concatenate(polygons) if polygons else None,
        numbers={column: joined(column) for column in first.numbers},
        classes={column: joined(column) for column in first.classes},
        fate=np.concatenate([part.fate for part in parts]),
        notes=[note for part in parts for note in part.notes],
    )


def _read(settings: VectorLayer, recipe: Recipe) -> LayerRows:
    path = Path(settings.path)
    try:
        options = ReadOptions(**settings.model_dump(include=READ_OPTIONS))
    except ValidationError as error:
        raise explain(error, path.name) from error
    table = read_table(path, options)
    if table.grid or table.substrate:
        raise InputError(f"{path.name} is a raster. Give it with --raster, or under [[layers]].")
    coordinates = read_coordinates(table, settings.coords, most_impossible=MOST_IMPOSSIBLE)
    notes = list(table.notes)

    # A monitor and rates may be either: some loggers write each second's swath as a polygon.
    polygons = None if settings.coords else _polygons(table)
    is_zone_map = settings in recipe.polygons
    if polygons is not None and settings in recipe.points:
        raise InputError(
            f"{path.name} holds polygons. Give it with --polygons, or under [[polygons]]."
        )
    if polygons is None and is_zone_map:
        raise InputError(f"{path.name} holds points. Give it with --points, or under [[points]].")

    assumed_crs = LONGITUDE_LATITUDE if _look_like_degrees(coordinates.values) else recipe.crs
    if coordinates.crs is None and assumed_crs:
        notes.append(f"{path.name} states no CRS, so it was taken to be in {assumed_crs}.")
    crs = required_crs(coordinates.crs or assumed_crs, path)
    numbers, classes = _read_columns(table, settings, coordinates.names)
    for name, values in numbers.items():
        notes += nodata_warnings(name, values)

    points = coordinates.values.copy()
    layer = LayerRows(
        name=path.name,
        settings=settings,
        crs=crs,
        points=points,
        polygons=polygons,
        numbers=numbers,
        classes=classes,
        fate=np.full(len(table.frame), KEPT, object),
        notes=notes,
    )
    layer.leave_out(np.isnan(points[:, 0] + points[:, 1]), "no place")
    if settings.drop_strays and not is_zone_map:  # a distant zone is not a GPS error
        layer.leave_out(is_among(points, find_strays(points, crs.is_geographic)), "stray fix")
    layer.points[~layer.kept] = np.nan
    if not layer.kept.any():
        raise InputError(f"{path.name} has no row with a place. Check its geometry or `coords`.")
    return layer


def _look_like_degrees(points: Floats) -> bool:
    """Whether the points could be degrees, and as metres would span a field under a metre wide."""
    placed = ~np.isnan(points).any(axis=1)
    if not placed.any():
        return False
    x, y = points[placed].T
    low, high = np.quantile([unwrap(x), y], [0.1, 0.9], axis=1)
    return bool((np.abs(high) <= (360, 90)).all() and (high - low < 1).all())


def _polygons(table: Table) -> np.ndarray | None:
    """The table's polygons, or None if it has points or no geometry."""
    if table.geometry is None:
        return None
    dimensions = shapely.get_dimensions(table.geometry)
    if (dimensions == 1).any():
        raise InputError(
            f"{table.name} holds lines. Save them as points, or buffer them to swaths."
        )
    if not (dimensions == 2).any():
        return None
    if (dimensions == 0).any():
        raise InputError(f"{table.name} mixes polygons with points. Save them apart.")
    return table.geometry.copy()


def _read_columns(
    table: Table, settings: VectorLayer, coords: tuple[str, str]
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """The `numbers` and the `classes` of a LayerRows."""
    has_main_column = isinstance(settings, Monitor | Rates)
    if settings.columns:
        names = [find_column(table, name) for name in settings.columns]
    else:
        names = _default_columns(table, coords, only_one=has_main_column)

    numbers = {}
    classes = {}
    for position, name in enumerate(names):
        must_be_numeric = has_main_column and position == 0
        values = as_numbers(table, name) if must_be_numeric else as_feature(table, name)
        if pd.isna(values).all():
            raise InputError(f"{table.name}: {name!r} has no value in any row. Check the name.")
        if isinstance(values, pd.Categorical):
            check_class_count(name, len(values.categories))
            for code, label in enumerate(values.categories):
                indicator = np.where(values.codes < 0, np.nan, values.codes == code)
                classes[f"{settings.prefix}{name}_is_{label}"] = indicator
        else:
            numbers[settings.prefix + name] = values

    reserved = {"x", "y", "site"} & numbers.keys()
    if reserved:
        raise InputError(
            f"{table.name}: a substrate has a column {min(reserved)!r} of its own. "
            "Leave it out, or give the layer a `prefix`."
        )
    return numbers, classes


def _default_columns(table: Table, coords: tuple[str, str], only_one: bool) -> list[str]:
    """The numeric columns other than coordinates, for a layer that names no `columns`."""
    coordinate_names = set(coords)
    for pair in coordinate_pairs(list(table.frame)):
        coordinate_names.update(pair)
    numeric = table.frame.select_dtypes("number").dropna(axis=1, how="all")
    names = [str(name) for name in numeric if name not in coordinate_names]
    if not names or (only_one and len(names) > 1):
        choices = names or [str(name) for name in table.frame if name not in coordinate_names]
        raise InputError(
            f"Say which column of {table.name} to use, as in {table.name}:COLUMN, or with "
            f"`columns` in a recipe. It has: {', '.join(choices) or 'none'}."
        )
    return names
