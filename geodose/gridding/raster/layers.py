"""Area-weighted means of rasters over cells.

The exact area that polygons share with the pixels of a grid.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS

from geodose.arrays import Floats, Ints
from geodose.errors import InputError
from geodose.gridding.cells import SiteCells
from geodose.gridding.measurements import Measurements, match, plain
from geodose.gridding.recipe import Layer, locate
from geodose.io.read.bands import Band, RasterGrid, open_bands, raster_files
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


MAX_CLASSES = 64


@dataclass(frozen=True, eq=False)
class Covariate:
    name: str
    bands: list[Band]  # several only where they are summed or averaged over time
    settings: Layer

    @property
    def year(self) -> int | None:
        """The latest of its dates, else the recipe's `year`, else the latest year in its name."""
        dated = [band.time.year for band in self.bands if band.time is not None]
        named = map(int, re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", self.name))
        return max(dated, default=self.settings.year or max(named, default=None))

    def read(self, pixels: Overlap) -> Floats:
        total = np.zeros(len(pixels.share))
        for band in self.bands:
            values = band.at(pixels.column, pixels.row)
            if (nodata := self.settings.nodata) is not None:
                values[np.isclose(values, nodata, rtol=1e-7, atol=0)] = np.nan  # float32 files
            total += values
        steps = len(self.bands) if self.settings.over_time == "mean" else 1
        return total * self.settings.scale / steps


def open_covariates(layer: Layer, folder: Path) -> list[Covariate]:
    files = raster_files(locate(layer.path, folder))
    covariates = [covariate for file in files for covariate in _covariates_of(file, layer)]
    if layer.name and len(covariates) > 1:
        raise InputError(
            f"{layer.path} holds {len(covariates)} layers, which cannot all be called "
            f"{layer.name!r}. Choose one with `variable` or its own path, or remove `name`."
        )
    return covariates


def _covariates_of(file: Path, layer: Layer) -> Iterator[Covariate]:
    variables = defaultdict(list)
    for band in open_bands(file, layer.crs):
        variables[band.name or "1"].append(band)
    chosen = list(variables)
    if layer.variable:
        chosen = [match(layer.variable, variables, f"{file} has no variable or band")]
    for variable in chosen:
        bands = variables[variable]
        if layer.year:
            bands = [band for band in bands if band.time is None or band.time.year == layer.year]
        if not bands:
            raise InputError(f"{file} has no {variable!r} in {layer.year}. Correct `year`.")
        if len(bands) > 1 and layer.over_time is None:
            raise InputError(
                f"{file}: {variable!r} has {len(bands)} dates. In a recipe, composite it under "
                "[[stacks]], set `over_time`, or choose another `variable`."
            )
        if len(variables) == 1:
            name = file.stem
        else:
            name = f"{file.stem}_{variable}" if variable.isdigit() else variable
        yield Covariate(layer.name or plain(name), bands, layer)


def measure_layers(
    covariates: list[Covariate], cells: SiteCells, tile_size: int, into: Measurements
) -> Floats:
    """Add each covariate's columns. Returns the least share of each cell that one has data for."""
    by_grid: dict[RasterGrid, list[Covariate]] = defaultdict(list)
    for covariate in covariates:
        by_grid[covariate.bands[0].grid].append(covariate)
    valid = {covariate: np.zeros(len(cells)) for covariate in covariates}
    sums: dict[Covariate, dict[str, Floats]] = {
        covariate: defaultdict(lambda: np.zeros(len(cells))) for covariate in covariates
    }
    for grid, sharing in by_grid.items():
        for members in cells.tiles(tile_size, cells.pixels_across(grid)):
            pixels = overlap(cells[members].supports(), cells.lattice.crs, grid)
            for covariate in sharing:
                values = covariate.read(pixels)
                known = ~np.isnan(values)
                cell, share = pixels.polygon[known], pixels.share[known]
                valid[covariate][members] = np.bincount(cell, share, len(members))
                for name, term in _terms(covariate, values[known]):
                    sums[covariate][name][members] = np.bincount(cell, share * term, len(members))
                    check_class_count(covariate.name, len(sums[covariate]))
    for covariate, area in valid.items():
        if not area.any():
            into.without_data[covariate.name] = covariate.bands[0].source
        for name in sorted(sums[covariate], key=lambda name: (len(name), name)):
            into.add(name, sums[covariate][name] / np.where(area, area, np.nan), covariate.year)
    return np.minimum.reduce(list(valid.values())).round(12)


def no_data(source: str) -> InputError:
    return InputError(
        f"{source} has no data in any cell. "
        "Check that it covers the same ground as the other inputs, and check its `crs`."
    )


def _terms(covariate: Covariate, values: Floats) -> Iterator[tuple[str, np.ndarray]]:
    """What to average. Angles and classes become terms whose means hold at any cell size."""
    if covariate.settings.kind == "circular":
        yield f"{covariate.name}_sin", np.sin(np.radians(values))
        yield f"{covariate.name}_cos", np.cos(np.radians(values))
    elif covariate.settings.kind == "categorical":
        for code in np.unique(values):
            yield f"{covariate.name}_is_{code:.15g}", values == code
    else:
        yield covariate.name, values


def check_class_count(name: str, count: int) -> None:
    if count > MAX_CLASSES:
        raise InputError(
            f"{name!r} has more than {MAX_CLASSES} classes. "
            'Merge some, or remove kind = "categorical".'
        )
