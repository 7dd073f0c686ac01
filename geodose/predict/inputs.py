"""The estimator's inputs: DataFrames, arrays and Datasets, read as the fitted data were."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import InputError
from geodose.io.columns import as_labels, as_numbers
from geodose.io.coordinates import Coordinates, read_coordinates
from geodose.io.crs import parse_crs, project
from geodose.io.names import find_column
from geodose.io.read.source import read_table
from geodose.io.table import Table
from geodose.io.units import Units


def as_table(data: Any) -> Table:
    """An array's columns are named x0, x1 and so on, as in scikit-learn."""
    if isinstance(data, pd.DataFrame | xr.Dataset):
        return replace(read_table(data), name="X")
    if sparse.issparse(data):
        raise InputError("X is sparse, and sparse input is not supported. Give X.toarray().")
    array = np.asarray(data)
    if np.iscomplexobj(array):
        raise InputError("Complex data not supported. Give X as real numbers.")
    if array.ndim == 2 and not array.shape[1]:
        raise InputError(
            f"X has 0 feature(s) (shape={array.shape}) while a minimum of 2 is required. "
            "Add the coordinates."
        )
    if array.ndim != 2:
        raise InputError(
            f"X must be a DataFrame, an xarray Dataset or a 2-D array, not {type(data).__name__} "
            f"of shape {array.shape}. Reshape your data to a row for each cell."
        )
    return as_table(pd.DataFrame(array).add_prefix("x").infer_objects())


def column_name(table: Table, key: str | int) -> str:
    """A whole number is a position, unless a column has it for its name."""
    if isinstance(key, str) or str(key) in table.frame:
        return find_column(table, str(key))
    if not -table.frame.shape[1] <= key < table.frame.shape[1]:
        raise InputError(f"X has {table.frame.shape[1]} columns, so there is no column {key}.")
    return table.frame.columns[key]


def per_row(values: Any, data: Any, table: Table, what: str) -> Floats:
    """A number for each row of the table, from a column's name or from values in its order."""
    if isinstance(values, str):
        return as_numbers(table, find_column(table, values))
    if isinstance(data, xr.Dataset) and isinstance(values, xr.DataArray):
        return per_row(what, None, read_table(data.assign({what: values})), what)
    rows, values = len(table.frame), np.asarray(values)
    if np.shape(values) not in ((rows,), (rows, 1)):
        hint = " For several doses at every row, use doses=." if what == "dose" else ""
        raise InputError(f"X has {rows:,} rows, and {what} has shape {np.shape(values)}.{hint}")
    return as_numbers(Table(pd.DataFrame({what: np.ravel(values)}).infer_objects(), what), what)


@dataclass(frozen=True, eq=False)
class Rows:
    """The usable rows of a table, as cells."""

    place: Coordinates  # of every row
    site_labels: pd.Categorical | None  # of every row
    dropped: pd.Series  # the reason for each row that is not usable
    row: Ints
    coords: Floats
    site: Ints
    features: Floats

    def without(self, faulty: Bools, reason: str) -> "Rows":
        """`faulty` marks rows of the whole table."""
        kept = ~faulty[self.row]
        dropped = pd.concat([self.dropped, pd.Series(reason, self.row[~kept], dtype=str)])
        cells = self.row[kept], self.coords[kept], self.site[kept], self.features[kept]
        return Rows(self.place, self.site_labels, dropped, *cells)


@dataclass(frozen=True, eq=False)
class Encoding:
    """How the fitted rows became cells, so that new rows become cells in the same way."""

    units: Units
    covariates: tuple[str, ...]

    def rows(self, table: Table, keep_unknown: bool = False) -> Rows:
        """With `keep_unknown`, a site or category that the fit never saw is no fault."""
        units = self.units
        place = read_coordinates(table, units.place.names)
        planar = self._on_the_plane(place)
        faults = {f"missing {n}": np.isnan(place.values[:, i]) for i, n in enumerate(place.names)}
        columns = dict(zip(units.place.feature_names, planar.T, strict=True))

        def levels_of(name: str, levels: Sequence[str]) -> tuple[pd.Categorical, Ints]:
            """Each row's label, and its index among the fitted levels, or one past them."""
            labels = as_labels(table, find_column(table, name))
            level = pd.Index(levels).get_indexer(labels.astype(object))
            faults[f"missing {name}"] = pd.isna(labels)
            if not keep_unknown:
                faults[f"its {name} does not occur in the fitted data"] = level < 0
            marks = {f"{name}={label}": number for number, label in enumerate(levels)}
            columns.update({one: (level == marks[one]) * 1.0 for one in marks.keys() & wanted})
            return labels, np.where(level < 0, len(levels), level)

        wanted, site_labels, site = set(units.features), None, np.zeros(len(planar), int)
        if units.site:
            site_labels, site = levels_of(units.site, units.substrate.site_names)
        for name in self.covariates:
            if name in place.names:
                continue
            if name in wanted:
                columns[name] = as_numbers(table, find_column(table, name))
                faults[f"missing {name}"] = np.isnan(columns[name])
            else:
                encoded = [one for one in units.features if one.startswith(f"{name}=")]
                levels_of(name, [one.removeprefix(f"{name}=") for one in encoded])
        reason = pd.Series(np.select(list(faults.values()), list(faults), ""))
        row = np.flatnonzero(reason == "")
        features = np.column_stack([columns[name][row] for name in units.features])
        return Rows(place, site_labels, reason[reason != ""], row, planar[row], site[row], features)

    def _on_the_plane(self, place: Coordinates) -> Floats:
        systems = [parse_crs(crs) or crs for crs in (place.crs, self.units.place.crs) if crs]
        if len(systems) == 2 and systems[0] != systems[1]:
            raise InputError("X is in another CRS than the fitted data. Reproject it to theirs.")
        if self.units.middle is None:
            return place.values
        return project(np.nan_to_num(place.values), self.units.middle)[0]


def fitted_rows(units: Units) -> Rows:
    """The usable rows of the fitted table itself."""
    land = units.substrate
    labels = as_labels(units.table, units.site) if units.site else None
    features = land.features(np.arange(len(land)), units.features)
    return Rows(units.place, labels, units.dropped, land.row, land.coords, land.site, features)


def zone_labels(table: Table, key: str | int) -> pd.Series:
    """Numbers stay numbers, so that zone 10 comes after zone 9."""
    name = column_name(table, key)
    if pd.api.types.is_numeric_dtype(table.frame[name]):
        return table.frame[name]
    return pd.Series(as_labels(table, name), name=name).astype(object)
