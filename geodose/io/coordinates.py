"""Where a table's rows lie: their coordinates, stray GPS fixes among them, and their pixels."""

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

FENCE_DIAGONALS = 20  # the fence's radius, in diagonals of the box of the middle 80% of the places
FEWEST_PLACES = 20  # with fewer, the study area cannot be told from the strays
FEWEST_IN_A_FIELD = 10  # this many far places that lie together are another field
NO_ROW = -1  # the pixel of a row without coordinates
MAX_PIXELS = 4 * MAX_UNITS  # a lattice's bounding box is larger than the lattice


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The coordinates of every row of a table, as the source gives them."""

    names: tuple[str, str]
    values: Floats  # (row, 2), east first; NaN where missing
    crs: str | None
    in_degrees: bool

    def crs_of_geometry(self, table: Table) -> str | None:
        """The CRS of the table's shapes.

        --crs describes the coordinates in use, so it does not apply if those are other columns.
        """
        if self.names == table.coords:
            return table.crs
        return table.stated_crs or table.crs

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
    """Find the coordinate columns, read them, and decide whether they are degrees.

    Args:
        table: The data.
        coords: The two columns, or None to find them by their names.
        taken: Columns that have another role, and so cannot be coordinates.
        most_impossible: The share of rows whose degrees may be out of range without an error.
            The caller deals with those rows.
    """
    names = find_coordinates(table, coords, taken)
    values = np.column_stack([as_numbers(table, name) for name in names])
    # The CRS of a geometry or grid says nothing of the file's other columns.
    crs = table.crs if table.coords in (None, names) else table.given_crs
    named_as_degrees = axis_name(names[0]) in LONGITUDES and axis_name(names[1]) in LATITUDES
    if named_as_degrees and (np.abs(values) > 360).any(axis=1).sum() <= len(values) / 2:
        # Beside a projected CRS, such columns are a second pair of coordinates.
        crs = crs if crs and is_geographic(crs) else LONGITUDE_LATITUDE
    in_degrees = crs is not None and is_geographic(crs)
    impossible = (np.abs(values[:, 0]) > 360) | (np.abs(values[:, 1]) > 90)
    if in_degrees and len(impossible) and impossible.mean() > most_impossible:
        row = int(impossible.argmax())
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


def find_strays(points: Floats, in_degrees: bool, site: pd.Categorical | None = None) -> Floats:
    """The stray GPS fixes among the points: a few places that lie far from the study area.

    `points` is (row, 2), and the result is (place, 2), with each place once. A site that lies
    wholly far away is kept.
    """
    fence = Fence.around(points, in_degrees)
    far = fence.excludes(points)
    codes = np.zeros(len(points), int) if site is None else site.codes
    of_a_far_site = ~np.isin(codes[far], codes[~far])
    return fence.strays(points[far], of_a_far_site)


@dataclass(frozen=True, eq=False)
class Fence:
    """A wide circle around most of the places. Only a place that it excludes can be a stray."""

    middle: Floats
    radius: float
    in_degrees: bool
    # 0 N 0 E is at sea, so it is excluded even inside the circle, unless other places lie on the
    # equator or the prime meridian, as those of a global lattice do.
    excludes_origin: bool

    @classmethod
    def around(cls, points: Floats, in_degrees: bool) -> "Fence":
        """The circle about the box between the 10% and 90% quantiles of the distinct places."""
        places = _distinct_places(points)
        zeros_only_at_origin = bool(((places[:, 0] == 0) == (places[:, 1] == 0)).all())
        excludes_origin = in_degrees and zeros_only_at_origin
        if len(places) < FEWEST_PLACES:
            return cls(np.zeros(2), np.inf, in_degrees, excludes_origin)
        east = unwrap(places[:, 0]) if in_degrees else places[:, 0]
        low, high = np.quantile(np.column_stack([east, places[:, 1]]), [0.1, 0.9], axis=0)
        radius = FENCE_DIAGONALS * float(np.linalg.norm(high - low))
        return cls((low + high) / 2, radius, in_degrees, excludes_origin)

    def excludes(self, points: Floats) -> Bools:
        east, north = (points - self.middle).T
        if self.in_degrees:
            east = (east + 180) % 360 - 180
        at_origin = self.excludes_origin & (points == 0).all(axis=1)
        return at_origin | (np.hypot(east, north) > self.radius)

    def strays(self, far: Floats, of_a_far_site: Bools) -> Floats:
        """The distinct strays among the excluded points `far`. The others are further fields.

        `of_a_far_site` marks the points whose whole site lies outside the fence.
        """
        places = _distinct_places(far)
        if not len(places):
            return places
        distances, _ = KDTree(places).query(places, [FEWEST_IN_A_FIELD])
        alone = distances[:, 0] > self.radius
        # A receiver without a fix reports zeros, and may do so many times.
        alone |= self.in_degrees & ((places[:, 0] == 0) | (places[:, 1] == 0))
        at_zero = np.abs(places).max(axis=1) < 0.01
        return places[at_zero | (alone & ~is_among(places, far[of_a_far_site]))]


def _distinct_places(points: Floats) -> Floats:
    return pd.DataFrame(points).dropna().drop_duplicates().to_numpy(float)


def is_among(points: Floats, places: Floats) -> Bools:
    """Whether each of the points (row, 2) equals one of the places (place, 2)."""
    # As complex numbers, pairs can be compared by np.isin.
    return np.isin(points[:, 0] + 1j * points[:, 1], places[:, 0] + 1j * places[:, 1])


def without_places(table: Table, coords: tuple[str, str], rows: Bools) -> Table:
    """The table with these rows marked as strays, and their coordinates and shapes erased.

    The rows stay, because the output has a row for each row of the input.
    """
    if not rows.any():
        return table
    frame = table.frame.assign(**{name: table.frame[name].mask(rows) for name in coords})
    geometry = table.geometry
    if geometry is not None:
        geometry = geometry.copy()
        geometry[rows] = None
    return replace(table, frame=frame, geometry=geometry, strays=rows)


def stray_notes(points: Floats, rows: np.ndarray | None = None) -> list[str]:
    """A warning that names the stray `points`, and their `rows` if those are known."""
    if not len(points):
        return []
    named = [f"({x:.10g}, {y:.10g})" for x, y in points[:NAMED_ROWS]]
    if rows is not None:
        named = [f"data row {row + 1} at {place}" for row, place in zip(rows, named, strict=False)]
    if len(points) > len(named):
        named.append(f"and {len(points) - len(named):,} more")
    return [
        f"Warning: left out stray fixes, which lie far from the study area: {', '.join(named)}. "
        "If they are real places, give --keep-strays."
    ]


def find_pixels(table: Table, place: Coordinates) -> tuple[Grid, Ints] | str:
    """A grid that has the table's rows as pixels, or else the reason that there is none.

    With the grid comes each row's index among its flattened pixels, or NO_ROW. A grid that is
    found from the coordinates runs from north to south.
    """
    if table.grid and place.names == table.coords:
        return table.grid, np.arange(len(table.frame))
    placed = ~np.isnan(place.values).any(axis=1)
    points = place.values[placed]
    if place.in_degrees and len(points):
        points[:, 0] = unwrap(points[:, 0])
    lattice = find_lattice(points) if len(points) else None
    if lattice is None:
        return "its units are not the cells of one lattice"
    width, height = lattice.cells.max(axis=0) + 1
    if width * height > MAX_PIXELS:
        return f"its cells lie so far apart that the grid would have {width * height:,} pixels"
    pixels = np.full(len(table.frame), NO_ROW)
    pixels[placed] = (height - 1 - lattice.cells[:, 1]) * width + lattice.cells[:, 0]
    if not pd.Index(pixels[placed]).is_unique:
        return "several rows share a cell"
    west, south = lattice.origin
    x_step, y_step = lattice.step
    grid = Grid(x=west + x_step * np.arange(width), y=south + y_step * np.arange(height)[::-1])
    return grid, pixels


def is_even(grid: Grid) -> bool:
    """Whether the grid is evenly spaced, as a GeoTIFF's must be."""
    return (
        grid.x.size * grid.y.size > 1
        and is_evenly_spaced(grid.x, grid.x_rounding)
        and is_evenly_spaced(grid.y, grid.y_rounding)
    )


def pixel_size(axis: Floats) -> float:
    """The mean step between the pixel centres along one axis."""
    return float(np.ptp(axis)) / max(len(axis) - 1, 1)
