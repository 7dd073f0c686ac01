"""Area-weighted means of rasters over cells, from the exact overlap of each cell and pixel."""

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
from geodose.gridding.cells import Measurements, SiteCells, check_class_count, class_order
from geodose.gridding.recipe import Layer, find_name
from geodose.io.read.bands import RasterBand, RasterGrid, open_bands, raster_files
from geodose.jit import kernel

YEAR_IN_NAME = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")
LEAST_SHARE = 1e-12  # a smaller overlap is a rounding error


@dataclass(frozen=True)
class PixelOverlap:
    """One entry for each polygon and pixel that share area, on the grid or beyond its edge."""

    polygon: Ints
    column: Ints
    row: Ints
    share: Floats  # of the polygon's area


@dataclass(frozen=True, eq=False)
class Covariate:
    """One variable of a `[[layers]]` entry."""

    name: str
    bands: list[RasterBand]  # several only where they are summed or averaged over time
    settings: Layer

    @property
    def year(self) -> int | None:
        """The latest of its dates, else the recipe's `year`, else the latest year in its name."""
        dated = [band.time.year for band in self.bands if band.time is not None]
        if dated:
            return max(dated)
        named = [int(year) for year in YEAR_IN_NAME.findall(self.name)]
        return self.settings.year or max(named, default=None)

    def read(self, pixels: PixelOverlap) -> Floats:
        """The scaled value at each entry's pixel. NaN if any date lacks it."""
        nodata = self.settings.nodata
        total = np.zeros(len(pixels.share))
        for band in self.bands:
            values = band.at(pixels.column, pixels.row)
            if nodata is not None:
                # A float32 file cannot store the recipe's number exactly.
                values[np.isclose(values, nodata, rtol=1e-7, atol=0)] = np.nan
            total += values
        divisor = len(self.bands) if self.settings.over_time == "mean" else 1
        return total * self.settings.scale / divisor


def open_covariates(layer: Layer) -> list[Covariate]:
    """Every variable that the layer asks for, of every file at its path."""
    files = raster_files(Path(layer.path))
    covariates = [covariate for file in files for covariate in _covariates_of(file, layer)]
    if layer.name and len(covariates) > 1:
        raise InputError(
            f"{layer.path} holds {len(covariates)} layers, which cannot all be called "
            f"{layer.name!r}. Choose one with `variable` or its own path, or remove `name`."
        )
    return covariates


def measure_covariates(
    covariates: list[Covariate], cells: SiteCells, tile_size: int, into: Measurements
) -> Floats:
    """Add each covariate's area-weighted mean over each cell.

    The mean is sum(w_p * v_p) / sum(w_p) over the pixels p that have a value v_p, where w_p is the
    share of the cell's area (within its site) that p covers.

    Returns:
        The (cell,) valid area: the least sum(w_p) of any covariate.
    """
    by_grid: dict[RasterGrid, list[Covariate]] = defaultdict(list)
    for covariate in covariates:
        by_grid[covariate.bands[0].grid].append(covariate)
    valid_areas = {covariate: np.zeros(len(cells)) for covariate in covariates}
    weighted_sums: dict[Covariate, dict[str, Floats]] = {
        covariate: defaultdict(lambda: np.zeros(len(cells))) for covariate in covariates
    }

    for grid, on_grid in by_grid.items():
        for batch in cells.batches(tile_size, cells.pixels_across(grid)):
            pixels = pixel_overlap(cells[batch].shapes(), cells.lattice.crs, grid)
            for covariate in on_grid:
                values = covariate.read(pixels)
                known = ~np.isnan(values)
                cell = pixels.polygon[known]
                share = pixels.share[known]
                valid_areas[covariate][batch] = np.bincount(cell, share, len(batch))
                sums = weighted_sums[covariate]
                for name, term in _terms_to_average(covariate, values[known]):
                    sums[name][batch] = np.bincount(cell, share * term, len(batch))
                    check_class_count(covariate.name, len(sums))

    for covariate, area in valid_areas.items():
        if not area.any():
            into.without_data.append(covariate.name)
        sums = weighted_sums[covariate]
        for name in sorted(sums, key=class_order):
            into.add(name, sums[name] / np.where(area, area, np.nan), covariate.year)
    return np.minimum.reduce(list(valid_areas.values())).round(12)


def _covariates_of(file: Path, layer: Layer) -> Iterator[Covariate]:
    bands_by_variable = defaultdict(list)
    for band in open_bands(file, layer.crs):
        bands_by_variable[band.name or "1"].append(band)
    chosen = list(bands_by_variable)
    if layer.variable:
        chosen = [find_name(layer.variable, chosen, f"{file} has no variable or band")]
    for variable in chosen:
        bands = bands_by_variable[variable]
        if layer.year:
            bands = [band for band in bands if band.time is None or band.time.year == layer.year]
        if not bands:
            raise InputError(f"{file} has no {variable!r} in {layer.year}. Correct `year`.")
        if len(bands) > 1 and layer.over_time is None:
            raise InputError(
                f"{file}: {variable!r} has {len(bands)} dates. In a recipe, composite it under "
                "[[stacks]], set `over_time`, or choose another `variable`."
            )
        if len(bands_by_variable) == 1:
            name = file.stem
        elif variable.isdigit():
            name = f"{file.stem}_{variable}"
        else:
            name = variable
        yield Covariate(layer.name or _snake_case(name), bands, layer)


def _snake_case(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def _terms_to_average(covariate: Covariate, values: Floats) -> Iterator[tuple[str, np.ndarray]]:
    """Each column's name and pixel values.

    Angles become a sine and a cosine, and classes become indicators, since those can be averaged.
    """
    if covariate.settings.kind == "circular":
        yield f"{covariate.name}_sin", np.sin(np.radians(values))
        yield f"{covariate.name}_cos", np.cos(np.radians(values))
    elif covariate.settings.kind == "categorical":
        for code in np.unique(values):
            yield f"{covariate.name}_is_{code:.15g}", values == code
    else:
        yield covariate.name, values


def pixel_overlap(polygons: np.ndarray, crs: CRS, grid: RasterGrid) -> PixelOverlap:
    """The exact share of each polygon's area in each pixel.

    The vertices are transformed to the grid's columns and rows, so the raster is never resampled.
    """
    # Normal form winds holes against their shells, which makes their area count negatively.
    parts, polygon_of_part = shapely.get_parts(shapely.normalize(polygons), return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    vertices, ring_of_vertex = shapely.get_coordinates(rings, return_index=True)
    polygon_of_vertex = polygon_of_part[part_of_ring[ring_of_vertex]]
    position = grid.outline_position(vertices, polygon_of_vertex, crs)

    # Each polygon's window is the block of pixels around it. One array has all windows' areas.
    first_vertex = np.searchsorted(polygon_of_vertex, np.arange(len(polygons)))
    corner = np.floor(np.minimum.reduceat(position, first_vertex)).astype(int)
    window_shape = np.ceil(np.maximum.reduceat(position, first_vertex)).astype(int) - corner
    window_start = np.concatenate([[0], np.cumsum(window_shape.prod(axis=1))])
    edge_starts = np.flatnonzero(ring_of_vertex[:-1] == ring_of_vertex[1:])
    in_window = position - corner[polygon_of_vertex]
    area = _signed_areas(in_window, edge_starts, polygon_of_vertex, window_shape, window_start)

    polygon = np.repeat(np.arange(len(polygons)), np.diff(window_start))
    share = area / np.bincount(polygon, area)[polygon]
    kept = np.flatnonzero(share > LEAST_SHARE)
    polygon = polygon[kept]
    column, row = np.divmod(kept - window_start[polygon], window_shape[polygon, 1])
    return PixelOverlap(
        polygon=polygon,
        column=column + corner[polygon, 0],
        row=row + corner[polygon, 1],
        share=share[kept],
    )


@kernel()
def _signed_areas(
    vertices: Floats,
    edge_starts: Ints,
    polygon_of_vertex: Ints,
    window_shape: Ints,
    window_start: Ints,
) -> Floats:
    """The area of each polygon in each pixel of its window, signed by the polygon's winding.

    By Green's theorem, the area in pixel (c, r) is the sum over the polygon's edges of the integral
    of clip(y - r, 0, 1) dx along the part of the edge with c <= x <= c + 1.

    Args:
        vertices: (vertex, 2) columns and rows, from the corner of the polygon's window.
        edge_starts: (edge,) the vertices that an edge joins to the next vertex.
        polygon_of_vertex: (vertex,)
        window_shape: (polygon, 2) each window's columns and rows.
        window_start: (polygon + 1,) where each window begins in the result, column by column.
    """
    area = np.zeros(window_start[-1])
    for vertex in edge_starts:
        x0, y0 = vertices[vertex]
        x1, y1 = vertices[vertex + 1]
        if x0 == x1:
            continue
        start = window_start[polygon_of_vertex[vertex]]
        height = window_shape[polygon_of_vertex[vertex], 1]
        slope = (y1 - y0) / (x1 - x0)
        left = min(x0, x1)
        right = max(x0, x1)
        for column in range(int(left), int(np.ceil(right))):
            x_left = max(left, column)
            x_right = min(right, column + 1)
            dx = (x_right - x_left) * np.sign(x1 - x0)
            y_left = y0 + slope * (x_left - x0)
            y_right = y0 + slope * (x_right - x0)
            low = min(y_left, y_right)
            high = max(y_left, y_right)
            for row in range(min(height, int(high) + 1)):
                area[start + column * height + row] += dx * _mean_clipped(low - row, high - row)
    return area


@kernel()
def _mean_clipped(low: float, high: float) -> float:
    """The mean of clip(y, 0, 1) for y uniform between low and high."""
    bottom = min(max(low, 0.0), 1.0)
    top = min(max(high, 0.0), 1.0)
    if bottom == top:
        return top
    return ((top - bottom) * (top + bottom) / 2 + max(high - 1, 0.0)) / (high - low)
