"""Whether a table's rows are the pixels of a grid.

Where a table's rows lie, and in which CRS.

Stray GPS fixes: a few places that lie far from all the land.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import NAMED_ROWS, InputError
from geodose.io.columns import as_numbers
from geodose.io.crs import LONGITUDE_LATITUDE, is_geographic, unwrap
from geodose.io.limits import MAX_UNITS
from geodose.io.names import LATITUDES, LONGITUDES, axis_name, find_coordinates
from geodose.io.table import Grid, Table
from geodose.spatial.lattice import find_lattice, is_evenly_spaced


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


FAR = 20  # diagonals of the box that holds the middle 80% of the places
FEWEST_PLACES = 20  # from which to tell where the land is
FEWEST_IN_A_FIELD = 10  # far places that lie together are another field


@dataclass(frozen=True, eq=False)
class Fence:
    """A wide circle around most of the places."""

    middle: Floats
    radius: float
    in_degrees: bool
    # However wide the land, 0 N 0 E is at sea, unless a global lattice passes through it.
    excludes_origin: bool

    @classmethod
    def around(cls, points: Floats, in_degrees: bool) -> "Fence":
        places = distinct_places(points)
        excludes_origin = in_degrees and bool(((places[:, 0] == 0) == (places[:, 1] == 0)).all())
        if len(places) < FEWEST_PLACES:
            return cls(np.zeros(2), np.inf, in_degrees, excludes_origin)
        east = unwrap(places[:, 0]) if in_degrees else places[:, 0]
        low, high = np.quantile(np.column_stack([east, places[:, 1]]), [0.1, 0.9], axis=0)
        radius = FAR * float(np.linalg.norm(high - low))
        return cls((low + high) / 2, radius, in_degrees, excludes_origin)

    def excludes(self, points: Floats) -> Bools:
        east, north = (points - self.middle).T
        east = (east + 180) % 360 - 180 if self.in_degrees else east
        at_origin = self.excludes_origin & (points == 0).all(axis=1)
        return at_origin | (np.hypot(east, north) > self.radius)

    def strays(self, far: Floats, of_a_far_site: Bools) -> Floats:
        """Those of these excluded points that are no land, each once."""
        places = distinct_places(far)
        if not len(places):
            return places
        alone = KDTree(places).query(places, [FEWEST_IN_A_FIELD])[0][:, 0] > self.radius
        # A receiver without a fix reports zeros, and may do so many times.
        alone |= self.in_degrees & ((places[:, 0] == 0) | (places[:, 1] == 0))
        at_zero = np.abs(places).max(axis=1) < 0.01
        return places[at_zero | (alone & ~is_among(places, far[of_a_far_site]))]


def distinct_places(points: Floats) -> Floats:
    return pd.DataFrame(points).dropna().drop_duplicates().to_numpy(float)


def is_among(points: Floats, places: Floats) -> Bools:
    return np.isin(points[:, 0] + 1j * points[:, 1], places[:, 0] + 1j * places[:, 1])


def find_strays(points: Floats, in_degrees: bool, site: pd.Categorical | None = None) -> Floats:
    """The stray places among these points."""
    fence = Fence.around(points, in_degrees)
    far = fence.excludes(points)
    codes = np.zeros(len(points), int) if site is None else site.codes
    return fence.strays(points[far], ~np.isin(codes[far], codes[~far]))


def without_places(table: Table, coords: tuple[str, str], rows: Bools) -> Table:
    """These rows stay, for the output has a row for each, but nothing is drawn or laid there."""
    if not rows.any():
        return table
    frame = table.frame.assign(**{name: table.frame[name].mask(rows) for name in coords})
    geometry = table.geometry
    if geometry is not None:
        geometry = geometry.copy()
        geometry[rows] = None
    return replace(table, frame=frame, geometry=geometry, strays=rows)


def stray_notes(points: Floats, rows: np.ndarray | None = None) -> list[str]:
    """`rows` are those of the `points`, where they are known."""
    if not len(points):
        return []
    named = [f"({x:.10g}, {y:.10g})" for x, y in points[:NAMED_ROWS]]
    if rows is not None:
        named = [f"data row {row + 1} at {place}" for row, place in zip(rows, named, strict=False)]
    rest = f", and {len(points) - len(named):,} more" * (len(points) > len(named))
    return [
        f"Warning: left out stray fixes, which lie far from the land: {', '.join(named)}{rest}. "
        "If they are real places, give --keep-strays."
    ]


NO_ROW = -1
MAX_PIXELS = 4 * MAX_UNITS  # a lattice's bounding box is larger than the lattice


def find_pixels(table: Table, place: Coordinates) -> tuple[Grid, Ints] | str:
    """A grid and each row's pixel in it, or the reason that there is none."""
    if table.grid and place.names == table.coords:
        return table.grid, np.arange(len(table.frame))
    placed = ~np.isnan(place.values).any(axis=1)
    points = place.values[placed]
    if place.in_degrees and len(points):
        points[:, 0] = unwrap(points[:, 0])
    if not len(points) or (lattice := find_lattice(points)) is None:
        return "its units are not the cells of one lattice"
    width, height = lattice.cells.max(axis=0) + 1
    if width * height > MAX_PIXELS:
        return f"its cells lie so far apart that the grid would have {width * height:,} pixels"
    pixels = np.full(len(table.frame), NO_ROW)
    pixels[placed] = (height - 1 - lattice.cells[:, 1]) * width + lattice.cells[:, 0]
    if not pd.Index(pixels[placed]).is_unique:
        return "several rows share a cell"
    (west, south), (across, up) = lattice.origin, lattice.step
    return Grid(west + across * np.arange(width), south + up * np.arange(height)[::-1]), pixels


def is_even(grid: Grid) -> bool:
    """Whether a GeoTIFF, which has one pixel size, can hold the grid."""
    return (
        grid.x.size * grid.y.size > 1
        and is_evenly_spaced(grid.x, grid.x_rounding)
        and is_evenly_spaced(grid.y, grid.y_rounding)
    )


def pixel_size(axis: Floats) -> float:
    return float(np.ptp(axis)) / max(len(axis) - 1, 1)
