"""Which of a yield monitor's readings are faults of the machine, and no yields.

A file of points or polygons, as the values to grid and the places that they lie at.
"""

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
from scipy.spatial import KDTree

from geodose.arrays import Bools, Floats
from geodose.errors import InputError, explain
from geodose.gridding.raster.layers import check_class_count
from geodose.gridding.recipe import Monitor, Rates, Recipe, VectorLayer, locate
from geodose.io.columns import as_feature, as_numbers, nodata_warnings
from geodose.io.coordinates import find_strays, is_among, read_coordinates
from geodose.io.crs import LONGITUDE_LATITUDE, Bounds, bounds_of, reproject, required_crs, unwrap
from geodose.io.names import coordinate_pairs, find_column
from geodose.io.read.source import read_table
from geodose.io.table import ReadOptions, Table
from geodose.spatial.neighbours import point_spacing

KEPT = "kept"
READING = ("layer", "coords", "crs", "nodata", "decimal", "encoding")
MOST_IMPOSSIBLE = 0.02  # of the fixes. More are a wrong CRS, and no strays.


@dataclass(eq=False)
class LayerRows:
    """A layer's rows. The steps of a build record here what becomes of each, and of the cells."""

    name: str
    settings: VectorLayer
    crs: CRS
    points: Floats  # of polygons, their centroids; NaN where a row has no usable place
    polygons: np.ndarray | None
    numbers: dict[str, Floats]  # by the name that the substrate's column gets
    classes: dict[str, Floats]  # 1 or 0 for each label of a text column, and NaN for no label
    fate: np.ndarray  # KEPT, or why the row was left out
    notes: list[str]
    cell_counts: dict[str, int] = field(default_factory=dict)

    @property
    def main(self) -> str:
        """The first column: a monitor's outcome, or the rate."""
        return next(iter(self.numbers | self.classes))

    @property
    def kept(self) -> Bools:
        return self.fate == KEPT

    @property
    def placed(self) -> Bools:
        return ~np.isnan(self.points[:, 0])

    @property
    def bounds(self) -> Bounds:
        if self.polygons is not None:
            return bounds_of(shapely.get_coordinates(self.polygons[self.placed]), self.crs)
        return bounds_of(self.points[self.placed], self.crs)

    @cached_property
    def spacing(self) -> float:
        """Between two passes, in metres. Ask only after `move_to`."""
        return point_spacing(self.points[self.placed])[1]

    def move_to(self, crs: CRS) -> None:
        placed = self.placed
        self.points[placed] = reproject(self.points[placed], self.crs, crs)
        if self.polygons is not None:
            moved = shapely.transform(
                self.polygons[placed], lambda xy: reproject(xy, self.crs, crs)
            )
            self.polygons[placed] = shapely.make_valid(moved, method="structure")
        self.crs = crs

    def leave_out(self, rows: Bools, reason: str) -> None:
        """A row keeps the first reason that it gets."""
        self.fate[rows & self.kept] = reason

    def fates(self) -> dict[str, int]:
        return dict(Counter(self.fate.tolist()).most_common())

    def counts(self) -> dict[str, object]:
        """For the substrate's record."""
        kind = "points" if self.polygons is None else "polygons"
        return {"name": self.name, "kind": kind, "rows": self.fates(), "cells": self.cell_counts}


def read_features(settings: VectorLayer, recipe: Recipe, folder: Path) -> LayerRows:
    try:
        return _read(settings, recipe, locate(settings.path, folder))
    except InputError as error:
        if option := re.search(r"--(layer|coords|crs|decimal|encoding)\b", str(error)):
            raise InputError(
                f"{error} Here that is `{option[1]}`, a key of the layer in a recipe."
            ) from error
        raise


def merged(layers: list[LayerRows]) -> list[LayerRows]:
    """Files with the same columns and rules, as of two harvesters, are one. They share a CRS."""
    alike = defaultdict(list)
    for layer in layers:
        rules = layer.settings.model_dump_json(exclude={"path", "columns", "prefix", *READING})
        alike[
            type(layer.settings), rules, layer.polygons is None, *layer.numbers, *layer.classes
        ].append(layer)
    return [
        replace(
            first,
            name=" + ".join(part.name for part in parts),
            points=np.vstack([part.points for part in parts]),
            polygons=None
            if first.polygons is None
            else np.concatenate([p.polygons for p in parts]),
            numbers={n: np.concatenate([p.numbers[n] for p in parts]) for n in first.numbers},
            classes={n: np.concatenate([p.classes[n] for p in parts]) for n in first.classes},
            fate=np.concatenate([part.fate for part in parts]),
            notes=[note for part in parts for note in part.notes],
        )
        for parts in alike.values()
        for first in parts[:1]
    ]


def _read(settings: VectorLayer, recipe: Recipe, path: Path) -> LayerRows:
    try:
        options = ReadOptions(**settings.model_dump(include=set(READING) - {"coords"}))
    except ValidationError as error:
        raise explain(error, path.name) from error
    table = read_table(path, options)
    if table.grid or table.substrate:
        raise InputError(f"{path.name} is a raster. Give it with --raster, or under [[layers]].")
    place = read_coordinates(table, settings.coords, most_impossible=MOST_IMPOSSIBLE)
    polygons, notes = None if settings.coords else _polygons(table), list(table.notes)
    _check_kind(settings, polygons is not None, recipe, path.name)
    assumed = LONGITUDE_LATITUDE if _look_like_degrees(place.values) else recipe.crs
    if place.crs is None and assumed:
        notes.append(f"{path.name} states no CRS, so it was taken to be in {assumed}.")
    crs = required_crs(place.crs or assumed, path)
    numbers, classes = _values(table, settings, place.names)
    notes += [note for name, values in numbers.items() for note in nodata_warnings(name, values)]
    points, fate = place.values.copy(), np.full(len(table.frame), KEPT, object)
    features = LayerRows(path.name, settings, crs, points, polygons, numbers, classes, fate, notes)
    features.leave_out(np.isnan(points[:, 0] + points[:, 1]), "no place")
    if settings.drop_strays and settings not in recipe.polygons:  # a map's zones are no fixes
        features.leave_out(is_among(points, find_strays(points, crs.is_geographic)), "stray fix")
    points[~features.kept] = np.nan
    if not features.kept.any():
        raise InputError(f"{path.name} has no row with a place. Check its geometry or `coords`.")
    return features


def _look_like_degrees(points: Floats) -> bool:
    """No field is under a metre wide."""
    if np.isnan(points).any(axis=1).all():
        return False
    x, y = points[~np.isnan(points).any(axis=1)].T
    low, high = np.quantile([unwrap(x), y], [0.1, 0.9], axis=1)
    return bool((np.abs(high) <= (360, 90)).all() and (high - low < 1).all())


def _polygons(table: Table) -> np.ndarray | None:
    if table.geometry is None:
        return None
    dimensions = shapely.get_dimensions(table.geometry)
    if (dimensions == 1).any():
        raise InputError(
            f"{table.name} holds lines. Save them as points, or buffer them to swaths."
        )
    if (dimensions == 2).any() and (dimensions == 0).any():
        raise InputError(f"{table.name} mixes polygons with points. Save them apart.")
    return table.geometry.copy() if (dimensions == 2).any() else None


def _check_kind(settings: VectorLayer, has_polygons: bool, recipe: Recipe, name: str) -> None:
    """A monitor and rates may be either: some loggers write each second's swath as a polygon."""
    if has_polygons and settings in recipe.points:
        raise InputError(f"{name} holds polygons. Give it with --polygons, or under [[polygons]].")
    if not has_polygons and settings in recipe.polygons:
        raise InputError(f"{name} holds points. Give it with --points, or under [[points]].")


def _values(
    table: Table, settings: VectorLayer, coords: tuple[str, str]
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    has_a_main_column = isinstance(settings, Monitor | Rates)
    names = [find_column(table, name) for name in settings.columns or ()]
    numbers, classes = {}, {}
    for position, name in enumerate(names or _unnamed_columns(table, coords, has_a_main_column)):
        values = (as_numbers if has_a_main_column and not position else as_feature)(table, name)
        if pd.isna(values).all():
            raise InputError(f"{table.name}: {name!r} has no value in any row. Check the name.")
        if not isinstance(values, pd.Categorical):
            numbers[settings.prefix + name] = values
            continue
        check_class_count(name, len(values.categories))
        for code, label in enumerate(values.categories):
            is_it = np.where(values.codes < 0, np.nan, values.codes == code)
            classes[f"{settings.prefix}{name}_is_{label}"] = is_it
    if taken := {"x", "y", "site"} & numbers.keys():
        raise InputError(
            f"{table.name}: a substrate has a column {taken.pop()!r} of its own. "
            "Leave it out, or give the layer a `prefix`."
        )
    return numbers, classes


def _unnamed_columns(table: Table, coords: tuple[str, str], only_one: bool) -> list[str]:
    places = {*coords, *(name for pair in coordinate_pairs(list(table.frame)) for name in pair)}
    numeric = table.frame.select_dtypes("number").dropna(axis=1, how="all")
    names = [str(name) for name in numeric if name not in places]
    if not names or (only_one and len(names) > 1):
        listed = ", ".join(names or [str(name) for name in table.frame if name not in places])
        raise InputError(
            f"Say which column of {table.name} to use, as in {table.name}:COLUMN, or with "
            f"`columns` in a recipe. It has: {listed or 'none'}."
        )
    return names


DEVIATIONS_IN_90_PER_CENT = 3.29  # of a normal law, as the next is
DEVIATIONS_IN_50_PER_CENT = 1.349
POINTS_AT_ONCE = 100_000


def clean(monitor: LayerRows, rules: Monitor) -> None:
    """Each rule judges only the readings that the rules before it have kept."""
    values = monitor.numbers[monitor.main]
    if rules.drop_zeros:
        monitor.leave_out(values == 0, "zero")
    if rules.global_limit and monitor.kept.any():
        readings = values[monitor.kept]
        limit = rules.global_limit * _deviation(readings) or np.inf
        monitor.leave_out(np.abs(values - np.median(readings)) > limit, "global outlier")
    if rules.local_limit and (kept := monitor.kept).sum() > rules.neighbours:
        odd = np.zeros(len(values), bool)
        odd[kept] = _unlike_their_neighbours(monitor.points[kept], values[kept], rules)
        monitor.leave_out(odd, "local outlier")


def _deviation(values: Floats) -> float:
    """From the 5th and 95th percentiles. A narrower span would call untreated strips outliers."""
    return float(np.ptp(np.quantile(values, [0.05, 0.95]))) / DEVIATIONS_IN_90_PER_CENT


def _unlike_their_neighbours(points: Floats, values: Floats, rules: Monitor) -> Bools:
    """Far from their neighbours' median, by the field's usual noise and by their own spread."""
    order = np.lexsort((values, *points.T))  # so that ties do not follow the file's order
    points, values, tree = points[order], values[order], KDTree(points[order])
    gap, spread = np.empty((2, len(values)))
    for start in range(0, len(values), POINTS_AT_ONCE):
        some = slice(start, start + POINTS_AT_ONCE)
        found = tree.query(points[some], rules.neighbours + 1)[1]
        # Among twins at one place, a point need not be the first that is found.
        is_own = found == np.arange(len(values))[some, None]
        found = np.take_along_axis(found, is_own.argsort(axis=1, kind="stable")[:, :-1], axis=1)
        # At the end of a plot the quartiles span the step, so that is no fault.
        low, usual, high = np.quantile(values[found], [0.25, 0.5, 0.75], axis=1)
        gap[some], spread[some] = values[some] - usual, (high - low) / DEVIATIONS_IN_50_PER_CENT
    scale = np.maximum(_deviation(gap), spread)
    return ((np.abs(gap) > rules.local_limit * scale) & (scale > 0))[np.argsort(order)]
