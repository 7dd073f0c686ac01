"""Whether a table's rows are the pixels of a grid."""

import numpy as np
import pandas as pd

from geodose.arrays import Floats, Ints
from geodose.io.coordinates import Coordinates
from geodose.io.crs import unwrap
from geodose.io.limits import MAX_UNITS
from geodose.io.table import Grid, Table
from geodose.spatial.lattice import find_lattice, is_evenly_spaced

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
