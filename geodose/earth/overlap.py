"""The exact area that polygons share with the pixels of a grid."""

from dataclasses import dataclass

import numpy as np
import shapely
from pyproj import CRS

from geodose.arrays import Floats, Ints
from geodose.io.read.bands import RasterGrid
from geodose.jit import kernel


@dataclass(frozen=True)
class Overlap:
    """One entry for each polygon and pixel that share area, on the grid or beyond its edge."""

    polygon: Ints
    column: Ints
    row: Ints
    share: Floats  # of the polygon's area


def overlap(polygons: np.ndarray, crs: CRS, grid: RasterGrid) -> Overlap:
    """Vertices are carried into the grid, so that the raster itself is never resampled."""
    # Normal form winds holes against their shells, which makes their area count negatively.
    parts, part_owner = shapely.get_parts(shapely.normalize(polygons), return_index=True)
    rings, ring_part = shapely.get_rings(parts, return_index=True)
    vertices, ring = shapely.get_coordinates(rings, return_index=True)
    owner = part_owner[ring_part[ring]]
    position = grid.outline_position(vertices, owner, crs)

    first_vertex = np.searchsorted(owner, np.arange(len(polygons)))
    corner = np.floor(np.minimum.reduceat(position, first_vertex)).astype(int)
    extent = np.ceil(np.maximum.reduceat(position, first_vertex)).astype(int) - corner
    starts = np.concatenate([[0], np.cumsum(extent.prod(axis=1))])
    edge_starts = np.flatnonzero(ring[:-1] == ring[1:])
    area = _signed_areas(position - corner[owner], edge_starts, owner, extent, starts)

    polygon = np.repeat(np.arange(len(polygons)), np.diff(starts))
    share = area / np.bincount(polygon, area)[polygon]
    kept = np.flatnonzero(share > 1e-12)
    polygon = polygon[kept]
    column, row = np.divmod(kept - starts[polygon], extent[polygon, 1])
    return Overlap(polygon, column + corner[polygon, 0], row + corner[polygon, 1], share[kept])


@kernel()
def _signed_areas(
    vertices: Floats, edge_starts: Ints, owner: Ints, extent: Ints, starts: Ints
) -> Floats:
    """Green's theorem: each edge adds the part of each pixel that lies under it, with its sign."""
    area = np.zeros(starts[-1])
    for vertex in edge_starts:
        (x0, y0), (x1, y1) = vertices[vertex], vertices[vertex + 1]
        if x0 == x1:
            continue
        start, height = starts[owner[vertex]], extent[owner[vertex], 1]
        slope, left, right = (y1 - y0) / (x1 - x0), min(x0, x1), max(x0, x1)
        for column in range(int(left), int(np.ceil(right))):
            enters, leaves = max(left, column), min(right, column + 1)
            run = (leaves - enters) * np.sign(x1 - x0)
            ends = y0 + slope * (enters - x0), y0 + slope * (leaves - x0)
            low, high = min(ends), max(ends)
            for row in range(min(height, int(high) + 1)):
                area[start + column * height + row] += run * _mean_depth(low - row, high - row)
    return area


@kernel()
def _mean_depth(low: float, high: float) -> float:
    """The mean of clip(y, 0, 1) as y runs evenly from low to high."""
    bottom, top = min(max(low, 0.0), 1.0), min(max(high, 0.0), 1.0)
    if bottom == top:
        return top
    return ((top - bottom) * (top + bottom) / 2 + max(high - 1, 0.0)) / (high - low)
