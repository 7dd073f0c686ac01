"""A recipe's inputs, opened: where they put the cells, and how they are measured in them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from shapely.geometry.base import BaseGeometry

from geodose.arrays import Floats
from geodose.errors import InputError
from geodose.gridding.cells import ROUNDING, AnchoredLattice, Measurements, SiteCells, close_gaps
from geodose.gridding.footprints import outline_sites, read_footprints
from geodose.gridding.raster.composites import CloudMaskedStack, NoScenes, measure_composites
from geodose.gridding.raster.dea import FractionalCover, skipped_item_notes
from geodose.gridding.raster.layers import measure_covariates, open_covariates
from geodose.gridding.recipe import Dea, Monitor, Recipe, find_name
from geodose.gridding.vector.layers import merge_alike, read_vector_layer
from geodose.gridding.vector.summaries import measure_vector_layers
from geodose.io.crs import (
    Bounds,
    bounds_of,
    is_metric,
    metric_crs,
    reproject_bounds,
    required_crs,
    scale_error,
)
from geodose.io.read.bands import RasterGrid

ROUND_SIZES = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)  # times a power of ten
METRES_PER_DEGREE = 111_000


@dataclass(frozen=True, eq=False)
class Extent:
    """Where a recipe's cells lie: in its sites' outlines, or else within its layers' bounds."""

    lattice: AnchoredLattice
    bounds: Bounds
    outlines: dict[str, BaseGeometry] | None  # by site
    notes: list[str]  # on the lattice's CRS, and on what was done to the footprints

    @property
    def shapes(self) -> list[BaseGeometry]:
        return list(self.outlines.values()) if self.outlines else [shapely.box(*self.bounds)]

    @property
    def cell_count(self) -> float:
        """An estimate: the area over the area of a cell."""
        return float(sum(shape.area for shape in self.shapes) / np.prod(self.lattice.step))

    def notes_given(self, sites_with_cells: Iterable[str]) -> list[str]:
        """The notes, with one more for each site that got no cell."""
        empty = sorted(set(self.outlines or ()) - set(sites_with_cells))
        return self.notes + [f"{site} has no cell and is left out." for site in empty]


class Sources:
    """The rasters, points and polygons of a recipe. Open and measure them within `reading()`.

    Args:
        recipe: From `recipe.resolve`.
        extent: Where the cells lie. A worker is given the driver's. By default it is found from
            the inputs, which also moves the points and polygons to the lattice's CRS.
    """

    def __init__(self, recipe: Recipe, extent: Extent | None = None) -> None:
        self.recipe = recipe
        self.covariates = [one for layer in recipe.layers for one in open_covariates(layer)]
        self.stacks = [CloudMaskedStack(stack) for stack in recipe.stacks]
        self.first_bands = [covariate.bands[0] for covariate in self.covariates]
        self.first_bands += [stack.first_band for stack in self.stacks]
        self.vector_layers = [read_vector_layer(layer, recipe) for layer in recipe.vector_layers]
        # Footprints decide where the cells lie, or else a monitor does, or else the rasters do.
        has_own_area = bool(recipe.footprints or recipe.monitors)
        self.cells_follow_rasters = bool(self.first_bands) and not has_own_area
        self.extent = extent or _with_scale_warning(self._find_extent())

    @property
    def class_prefixes(self) -> tuple[str, ...]:
        """How the names of each categorical raster's columns begin."""
        categorical = [one for one in self.covariates if one.settings.kind == "categorical"]
        return tuple(f"{covariate.name}_is_" for covariate in categorical)

    def all_cells(self) -> SiteCells:
        """The cells of the footprints, or else of the rasters, the points or the polygons."""
        lattice = self.extent.lattice
        min_inside = self.recipe.min_inside
        if self.extent.outlines is not None:
            return SiteCells.within_sites(lattice, self.extent.outlines, min_inside)
        if self.cells_follow_rasters:
            return SiteCells.within_bounds(lattice, self.extent.bounds)

        monitors = [layer for layer in self.vector_layers if isinstance(layer.settings, Monitor)]
        by_layer = []
        for layer in monitors or self.vector_layers:
            if layer.polygons is None or monitors:
                by_layer.append(lattice.index_of(layer.points[layer.placed]))
            else:
                outline = {"site": shapely.union_all(layer.polygons[layer.placed])}
                by_layer.append(SiteCells.within_sites(lattice, outline, min_inside).index)
        index = np.vstack(by_layer)
        if monitors:
            index = close_gaps(index)
        row_by_row = pd.DataFrame(index).drop_duplicates().sort_values([1, 0])
        return SiteCells.whole(lattice, row_by_row.to_numpy())

    def measure_layers(self, cells: SiteCells) -> tuple[SiteCells, Measurements]:
        """Measure the recipe's `[[layers]]`, which is the first step since it may drop cells.

        Where the cells follow the rasters, only those that lie enough within them come back.
        """
        recipe = self.recipe
        measured = Measurements()
        if self.covariates:
            valid_area = measure_covariates(self.covariates, cells, recipe.tile_size, measured)
            measured.add("valid_area", valid_area, quality=True)
            passes = valid_area >= max(recipe.min_valid_area - ROUNDING, ROUNDING)
            measured.passes[f"valid_area >= {recipe.min_valid_area:g}"] = passes
        if self.cells_follow_rasters:
            first_grid = self.first_bands[0].grid
            inside = valid_area if self.covariates else _share_on_grid(cells, first_grid)
            kept = inside >= recipe.min_inside - ROUNDING
            cells = replace(cells, inside=inside)[kept]
            measured.keep(kept)
        measured.add("inside", cells.inside, quality=True)
        return cells, measured

    def measure_the_rest(self, cells: SiteCells, measured: Measurements) -> None:
        """Add the points and polygons, the composites, and then the derived columns."""
        measure_vector_layers(self.vector_layers, cells, measured)
        for stack in self.stacks:
            measure_composites(stack, cells, self.recipe.tile_size, measured)
        if self.recipe.dea:
            self._measure_dea(self.recipe.dea, cells, measured)
        for name, rule in self.recipe.derived.items():
            absent = f"derived.{name} needs a column, but none is called"
            inputs = [find_name(wanted, measured.columns, absent) for wanted in rule.inputs]
            measured.derive(name, rule, inputs)

    def _measure_dea(self, settings: Dea, cells: SiteCells, measured: Measurements) -> None:
        try:
            cover = FractionalCover(settings, cells, measured.skipped_items)
            measure_composites(cover, cells, self.recipe.tile_size, measured)
        except NoScenes as error:  # the skipped items may be why there are none
            notes = skipped_item_notes(measured.skipped_items)
            raise NoScenes(" ".join([str(error), *notes])) from error
        measured.counted.update(cover.counted)

    def _find_extent(self) -> Extent:
        if self.recipe.footprints:
            shapes = read_footprints(self.recipe.footprints)
            vertices = shapes.get_coordinates().to_numpy()
            lattice = self._choose_lattice(shapes.crs, bounds_of(vertices, shapes.crs))
            outlines, notes = outline_sites(shapes, lattice.crs)
            bounds = tuple(shapely.total_bounds(list(outlines.values())))
            return Extent(lattice, bounds, outlines, notes)
        if self.cells_follow_rasters:
            # Only the smallest is projected: a global raster has no bounds in a local projection.
            smallest = min((band.grid for band in self.first_bands), key=_ground_area)
            lattice = self._choose_lattice(smallest.crs, smallest.bounds)
            bounds = reproject_bounds(smallest.bounds, smallest.crs, lattice.crs)
            return Extent(lattice, bounds, outlines=None, notes=[])
        as_read = self.vector_layers[0]
        lattice = self._choose_lattice(as_read.crs, as_read.bounds)
        projected = self.vector_layers[0]
        return Extent(lattice, projected.bounds, outlines=None, notes=[])

    def _choose_lattice(self, data_crs: CRS, data_bounds: Bounds) -> AnchoredLattice:
        """The lattice for data with these bounds. The points and polygons move to its CRS."""
        cell_size = self.recipe.cell_size
        asked = required_crs(self.recipe.crs, "crs") if self.recipe.crs else None
        pixels = None
        if cell_size == "pixel":
            pixels = AnchoredLattice.on_pixels(self.first_bands[0])
            if asked and asked != pixels.crs:
                raise InputError('cell_size = "pixel" keeps the CRS of the raster. Remove `crs`.')
            crs = pixels.crs
        else:
            crs = asked or self._default_crs(data_crs, data_bounds)
        if not is_metric(crs):
            raise InputError(
                f"The lattice needs a projection in metres, and {crs.name} is not one. "
                "Set `crs` to one, such as the local UTM zone, and give cell_size in metres."
            )

        for layer in self.vector_layers:
            layer.move_to(crs)
        self.vector_layers = merge_alike(self.vector_layers)
        if pixels:
            return pixels
        size = self._cell_size_for_points() if isinstance(cell_size, str) else cell_size
        return AnchoredLattice(crs, (size, size))

    def _default_crs(self, data_crs: CRS, data_bounds: Bounds) -> CRS:
        """That of the first layer in metres if its scale is true at the data, else the UTM zone."""
        systems = [band.grid.crs for band in self.first_bands]
        systems += [layer.crs for layer in self.vector_layers]
        preferred = next(filter(is_metric, systems), data_crs)
        return metric_crs(preferred, data_bounds, data_crs)

    def _cell_size_for_points(self) -> float:
        """The least round size that is as wide as the gap between the first layer's passes."""
        if not self.vector_layers:
            raise InputError('cell_size = "auto" needs a layer of points. Give it in metres.')
        layer = self.vector_layers[0]
        has_passes = layer.polygons is None or isinstance(layer.settings, Monitor)
        if not (has_passes and layer.spacing):
            raise InputError("No points show how wide a cell should be. Give --cell-size.")
        power = 10.0 ** np.floor(np.log10(layer.spacing))
        candidates = (factor * power for factor in ROUND_SIZES)
        size = next(size for size in candidates if size >= 0.99 * layer.spacing)
        layer.notes.append(
            f"The points or passes of {layer.name} lie {layer.spacing:.3g} m apart, so the cells "
            f"are {size:g} m wide. --cell-size changes that."
        )
        return float(f"{size:.3g}")


def _with_scale_warning(extent: Extent) -> Extent:
    """Add a warning if the lattice's metres are distorted at a corner or at the centre."""
    left, bottom, right, top = extent.bounds
    corners = np.array([[left, bottom], [right, bottom], [left, top], [right, top]])
    error = scale_error(extent.lattice.crs, np.vstack([corners, corners.mean(axis=0)]))
    if error is None:
        return extent
    warning = (
        f"Warning: {error}, so cell sizes and distances are not true metres. For true ones, "
        "give cell_size in metres, and as `crs` a projection that suits this area."
    )
    return replace(extent, notes=[warning, *extent.notes])


def _ground_area(grid: RasterGrid) -> float:
    """Roughly, in square metres."""
    metres_per_unit = METRES_PER_DEGREE if grid.crs.is_geographic else 1
    return abs(grid.transform.determinant) * grid.width * grid.height * metres_per_unit**2


def _share_on_grid(cells: SiteCells, grid: RasterGrid) -> Floats:
    """The share of each cell that lies on the grid, measured in the grid's columns and rows."""
    turn = grid.columns_per_turn
    # A grid in degrees is repeated one turn of the globe to either side, for cells on its seam.
    starts = np.array([0] if turn is None else [-turn, 0, turn])
    on_grid = shapely.union_all(shapely.box(starts, 0, starts + grid.width, grid.height))
    shares = np.empty(len(cells))
    for batch in cells.batches(tile_size=256, pixels_across=1):
        shapes = cells[batch].shapes()
        vertices, cell = shapely.get_coordinates(shapes, return_index=True)
        position = grid.outline_position(vertices, cell, cells.lattice.crs)
        shapes = shapely.set_coordinates(shapes, position)
        shares[batch] = shapely.area(shapely.intersection(shapes, on_grid)) / shapely.area(shapes)
    return shares
