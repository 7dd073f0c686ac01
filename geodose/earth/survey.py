"""Laying out a recipe's cells and measuring everything in them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS
from shapely.geometry.base import BaseGeometry

from geodose.arrays import Floats
from geodose.earth.cells import ROUNDING, AnchoredLattice, SiteCells, no_cells
from geodose.earth.composites import measure_composites
from geodose.earth.dea import FractionalCover
from geodose.earth.footprints import outline_sites, read_footprints
from geodose.earth.layers import measure_layers, no_data, open_covariates
from geodose.earth.measurements import Measurements, as_notes
from geodose.earth.projections import Bounds, is_metric, metric_crs, parse_crs, project_bounds
from geodose.earth.rasters import Band, RasterGrid, reading
from geodose.earth.recipe import Recipe
from geodose.earth.stacks import CloudMaskedStack
from geodose.errors import InputError


@dataclass(frozen=True, eq=False)
class Extent:
    """Where a recipe's cells lie: in its sites' outlines, or else within its rasters' bounds."""

    lattice: AnchoredLattice
    bounds: Bounds
    outlines: dict[str, BaseGeometry] | None
    notes: list[str]  # on what was done to the footprints

    @property
    def cell_count(self) -> float:
        """Roughly."""
        shapes = self.outlines.values() if self.outlines else [shapely.box(*self.bounds)]
        return float(sum(shape.area for shape in shapes) / np.prod(self.lattice.step))

    def notes_given(self, sites: Iterable[str]) -> list[str]:
        """`sites` are those that got a cell."""
        empty = sorted(set(self.outlines or ()) - set(sites))
        return self.notes + [f"{site} has no cell and is left out." for site in empty]


class Sources:
    """A recipe's rasters, opened. Use them within `reading()`."""

    def __init__(self, recipe: Recipe, folder: Path) -> None:
        self.recipe, self.folder = recipe, folder
        self.covariates = [c for layer in recipe.layers for c in open_covariates(layer, folder)]
        self.stacks = [CloudMaskedStack(stack, folder) for stack in recipe.stacks]
        self.rasters = [c.bands[0] for c in self.covariates] + [s.first_band for s in self.stacks]

    def extent(self) -> Extent:
        recipe, rasters = self.recipe, self.rasters
        if recipe.footprints:
            shapes = read_footprints(recipe.footprints, self.folder)
            lattice = _lattice(recipe, rasters, shapes.crs, shapes.total_bounds)
            outlines = outline_sites(shapes, lattice.crs)
            bounds = tuple(shapely.total_bounds(list(outlines.by_site.values())))
            return Extent(lattice, bounds, outlines.by_site, outlines.notes)
        first = rasters[0].grid
        lattice = _lattice(recipe, rasters, first.crs, first.bounds)
        # Only the smallest raster is projected: a global one has no bounds in a local projection.
        smallest = min((band.grid for band in rasters), key=_ground_area)
        return Extent(lattice, project_bounds(smallest.bounds, smallest.crs, lattice.crs), None, [])

    def measure_layers(self, cells: SiteCells) -> tuple[SiteCells, Measurements]:
        """Without footprints, only the cells that lie enough within the rasters come back."""
        recipe, measured = self.recipe, Measurements()
        if self.covariates:
            valid_area = measure_layers(self.covariates, cells, recipe.tile_size, measured)
            measured.add("valid_area", valid_area, quality=True)
            passes = valid_area >= max(recipe.min_valid_area - ROUNDING, ROUNDING)
            measured.passes[f"valid_area >= {recipe.min_valid_area:g}"] = passes
        if not recipe.footprints:
            inside = valid_area if self.covariates else _share_on_grid(cells, self.rasters[0].grid)
            kept = inside >= recipe.min_inside - ROUNDING
            cells = replace(cells, inside=inside)[kept]
            measured.keep(kept)
        measured.add("inside", cells.inside, quality=True)
        return cells, measured

    def measure_the_rest(self, cells: SiteCells, measured: Measurements) -> None:
        """The composites, and then the derived columns."""
        for stack in self.stacks:
            measure_composites(stack, cells, self.recipe.tile_size, measured)
        if self.recipe.dea:
            cover = FractionalCover(self.recipe.dea, self.folder, cells)
            measure_composites(cover, cells, self.recipe.tile_size, measured)
            measured.counted.update(cover.counted)
        for name, rule in self.recipe.derived.items():
            measured.derive(name, rule)


@reading()
def survey(recipe: Recipe, folder: Path) -> tuple[SiteCells, Measurements, list[str]]:
    """All the cells at once, their columns and screens, and notes on the footprints."""
    sources = Sources(recipe, folder)
    extent = sources.extent()
    if extent.outlines is None:
        cells = SiteCells.within_bounds(extent.lattice, extent.bounds)
    else:
        cells = SiteCells.within_sites(extent.lattice, extent.outlines, recipe.min_inside)
    if len(cells):
        cells, measured = sources.measure_layers(cells)
        for source in measured.without_data:
            raise no_data(source)
    if not len(cells):
        raise no_cells(cells.lattice, recipe.min_inside)
    sources.measure_the_rest(cells, measured)
    return cells, measured, extent.notes_given(cells.site) + as_notes(measured.counted)


def _lattice(recipe: Recipe, rasters: list[Band], crs: CRS, bounds: Bounds) -> AnchoredLattice:
    """By default in the CRS of the first projected raster, else in one that suits these bounds."""
    asked = parse_crs(recipe.crs, "crs") if recipe.crs else None
    if recipe.cell_size == "pixel":
        lattice = AnchoredLattice.on_pixels(rasters[0])
        if asked and asked != lattice.crs:
            raise InputError('cell_size = "pixel" keeps the CRS of the raster. Remove `crs`.')
    else:
        grids = (band.grid for band in rasters if is_metric(band.grid.crs))
        native = next(((grid.crs, grid.bounds) for grid in grids), (crs, bounds))
        lattice = AnchoredLattice(
            asked or metric_crs(*native), (recipe.cell_size, recipe.cell_size)
        )
    if not is_metric(lattice.crs):
        raise InputError(
            f"The lattice needs a projection in metres, and {lattice.crs.name} is not one. "
            "Set `crs` to one, such as the local UTM zone, and give cell_size in metres."
        )
    return lattice


def _ground_area(grid: RasterGrid) -> float:
    metres_per_unit = 111_000 if grid.crs.is_geographic else 1
    return abs(grid.transform.determinant) * grid.width * grid.height * metres_per_unit**2


def _share_on_grid(cells: SiteCells, grid: RasterGrid) -> Floats:
    """The share of each cell within the grid's extent."""
    extent = shapely.box(0, 0, grid.width, grid.height)
    shares = np.empty(len(cells))
    for members in cells.tiles(256, 1):
        boxes = shapely.transform(
            cells[members].supports(), lambda xy: grid.position(xy, cells.lattice.crs)
        )
        shares[members] = shapely.area(shapely.intersection(boxes, extent)) / shapely.area(boxes)
    return shares
