"""The estimator's inputs: DataFrames, arrays and Datasets, read as the fitted data were."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import InputError
from geodose.io.columns import as_labels, as_numbers
from geodose.io.coordinates import Coordinates, read_coordinates
from geodose.io.crs import middle_of, parse_crs, project
from geodose.io.names import find_column
from geodose.io.read.source import read_table
from geodose.io.table import Table
from geodose.io.units import Units


def as_table(data: Any) -> Table:
    """An array's columns are named x0, x1 and so on, as in scikit-learn."""
    if isinstance(data, pd.DataFrame | xr.Dataset):
        return replace(read_table(data), name="X")
    array = np.asarray(data)
    if array.ndim != 2:
        raise InputError(
            f"X must be a DataFrame, an xarray Dataset or a 2-D array, not {type(data).__name__} "
            f"of shape {array.shape}."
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
    rows = len(table.frame)
    if np.shape(values) not in ((rows,), (rows, 1)):
        hint = " For several doses at every row, use doses=." if what == "dose" else ""
        raise InputError(f"X has {rows:,} rows, and {what} has shape {np.shape(values)}.{hint}")
    return as_numbers(Table(pd.DataFrame({what: np.ravel(values)}).infer_objects(), what), what)


@dataclass(frozen=True, eq=False)
class Rows:
    """The usable rows of a table, as cells."""

    place: Coordinates  # of every row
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
        return Rows(self.place, dropped, *cells)


@dataclass(frozen=True, eq=False)
class Encoding:
    """How the fitted rows became cells, so that new rows become cells in the same way."""

    units: Units
    place: Coordinates
    covariates: tuple[str, ...]
    site: str | None

    def rows(self, table: Table) -> Rows:
        place = read_coordinates(table, self.place.names)
        planar = self._on_the_plane(place)
        faults = {f"missing {n}": np.isnan(place.values[:, i]) for i, n in enumerate(place.names)}
        site = np.zeros(len(planar), int)
        if self.site:
            site = _level_of(table, self.site, list(self.units.substrate.site_names), faults)
        columns = dict(zip(self.place.feature_names, planar.T, strict=True))
        for name in self.covariates:
            if name in self.place.names:
                continue
            if name in self.units.features:
                columns[name] = as_numbers(table, find_column(table, name))
                faults[f"missing {name}"] = np.isnan(columns[name])
            else:
                encoded = [one for one in self.units.features if one.startswith(f"{name}=")]
                level = _level_of(table, name, [one[len(name) + 1 :] for one in encoded], faults)
                columns |= {one: (level == number) * 1.0 for number, one in enumerate(encoded)}
        reason = pd.Series(np.select(list(faults.values()), list(faults), ""))
        row = np.flatnonzero(reason == "")
        features = np.column_stack([columns[name][row] for name in self.units.features])
        return Rows(place, reason[reason != ""], row, planar[row], site[row], features)

    def _on_the_plane(self, place: Coordinates) -> Floats:
        systems = [parse_crs(crs) or crs for crs in (place.crs, self.place.crs) if crs]
        if len(systems) == 2 and systems[0] != systems[1]:
            raise InputError("X is in another CRS than the fitted data. Reproject it to theirs.")
        if not self.place.in_degrees:
            return place.values
        middle = middle_of(self.place.values[self.units.substrate.row])
        return project(np.nan_to_num(place.values), middle)[0]


def _level_of(table: Table, name: str, levels: list[str], faults: dict[str, Any]) -> Ints:
    """Each row's index among the fitted levels. Rows that have none are added to `faults`."""
    labels = as_labels(table, find_column(table, name))
    level = pd.Index(levels).get_indexer(labels.astype(object))
    faults[f"missing {name}"] = pd.isna(labels)
    faults[f"its {name} does not occur in the fitted data"] = level < 0
    return level
