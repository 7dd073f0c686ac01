"""Where a table's rows lie, and in which CRS."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.errors import InputError
from geodose.io.columns import as_numbers
from geodose.io.crs import LONGITUDE_LATITUDE, is_geographic
from geodose.io.names import LATITUDES, LONGITUDES, axis_name, find_coordinates
from geodose.io.table import Table


@dataclass(frozen=True, eq=False)
class Coordinates:
    names: tuple[str, str]
    values: Floats  # (row, 2), east first, as in the source; NaN where missing
    crs: str | None
    in_degrees: bool

    def crs_of_geometry(self, table: Table) -> str | None:
        """--crs speaks of these coordinates, which need not be the geometry's."""
        return table.crs if self.names == table.coords else table.stated_crs or table.crs

    @property
    def feature_names(self) -> list[str]:
        """What the planar coordinates are called among the features."""
        return [f"{name} (m)" if self.in_degrees else name for name in self.names]


def read_coordinates(
    table: Table,
    coords: Sequence[str] | None,
    taken: Collection[str | None] = (),
    most_impossible: float = 0.0,
) -> Coordinates:
    """`most_impossible` is the share of degrees beyond the globe that the caller will deal with."""
    names = find_coordinates(table, coords, taken)
    values = np.column_stack([as_numbers(table, name) for name in names])
    # The CRS of a geometry or grid says nothing of the file's other columns.
    crs = table.crs if table.coords in (None, names) else table.given_crs
    outside = (np.abs(values[:, 0]) > 360) | (np.abs(values[:, 1]) > 90)
    named = axis_name(names[0]) in LONGITUDES and axis_name(names[1]) in LATITUDES
    if named and (np.abs(values) > 360).any(axis=1).sum() <= len(values) / 2:
        # Beside a projected CRS, such columns are a second pair of coordinates.
        crs = crs if crs and is_geographic(crs) else LONGITUDE_LATITUDE
    in_degrees = crs is not None and is_geographic(crs)
    if in_degrees and len(outside) and outside.mean() > most_impossible:
        row = int(outside.argmax())
        east, north = values[row]
        swapped = abs(east) <= 90 and abs(north) <= 360
        fix = "Are the two swapped?" if swapped else "Correct it, or name the true CRS with --crs."
        raise InputError(
            f"{table.name}, data row {row + 1}: {names[0]} = {east:.10g}, {names[1]} = "
            f"{north:.10g} is not a longitude and a latitude. {fix}"
        )
    return Coordinates(names, values, crs, in_degrees)


def with_coordinates(sets: pd.DataFrame, place: Coordinates) -> pd.DataFrame:
    """The sets with the two coordinates inserted after `row`, under the source's own names."""
    located = sets.copy(deep=False)
    for axis, name in enumerate(place.names):
        label = f"{name} (coordinate)" if name in sets else name
        located.insert(1 + axis, label, place.values[sets["row"], axis])
    located.attrs = sets.attrs | {"crs": place.crs}
    return located
