"""Laying out a recipe's cells and measuring everything in them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS

from geodose.arrays import Floats
from geodose.earth.cells import ROUNDING, AnchoredLattice, SiteCells, no_cells
from geodose.earth.composites import Product, measure_composites
from geodose.earth.dea import FractionalCover
from geodose.earth.footprints import outline_sites, read_footprints
from geodose.earth.layers import measure_layers, open_covariates
from geodose.earth.measurements import Measurements
from geodose.earth.projections import Bounds, is_metric, metric_crs, parse_crs, project_bounds
from geodose.earth.rasters import Band, RasterGrid, reading
from geodose.earth.recipe import Recipe
from geodose.earth.stacks import CloudMaskedStack
from geodose.errors import InputError


@reading()
def survey(recipe: Recipe, folder: Path) -> tuple[SiteCells, Measurements, list[str]]:
    """The cells, their columns and screens, and notes on what was done to the footprints."""
    covariates = [found for layer in recipe.layers for found in open_covariates(layer, folder)]
    stacks = [CloudMaskedStack(stack, folder) for stack in recipe.stacks]
    rasters = [c.bands[0] for c in covariates] + [stack.first_band for stack in stacks]
    cells, notes = _lay_cells(recipe, folder, rasters)

    measured = Measurements()
    if covariates:
        valid_area = measure_layers(covariates, cells, recipe.tile_size, measured)
        measured.add("valid_area", valid_area, quality=True)
        passes = valid_area >= max(recipe.min_valid_area - ROUNDING, ROUNDING)
        measured.passes[f"valid_area >= {recipe.min_valid_area:g}"] = passes
    if not recipe.footprints:
        inside = valid_area if covariates else _share_on_grid(cells, rasters[0].grid)
        if not (kept := inside >= recipe.min_inside - ROUNDING).any():
            raise no_cells(cells.lattice, recipe.min_inside)
        cells = replace(cells, inside=inside)[kept]
        measured.keep(kept)
    measured.add("inside", cells.inside, quality=True)

    products: list[Product] = [*stacks]
    if recipe.dea:
        products.append(FractionalCover(recipe.dea, folder, cells))
    for product in products:
        measure_composites(product, cells, recipe.tile_size, measured)
    for name, rule in recipe.derived.items():
        measured.derive(name, rule)
    return cells, measured, notes


def _lay_cells(recipe: Recipe, folder: Path, rasters: list[Band]) -> tuple[SiteCells, list[str]]:
    if recipe.footprints:
        shapes = read_footprints(recipe.footprints, folder)
        lattice = _lattice(recipe, rasters, shapes.crs, shapes.total_bounds)
        outlines = outline_sites(shapes, lattice.crs)
        cells = SiteCells.within_sites(lattice, outlines.by_site, recipe.min_inside)
        empty = sorted(set(outlines.by_site) - set(cells.site))
        return cells, outlines.notes + [f"{site} has no cell and is left out." for site in empty]
    first = rasters[0].grid
    lattice = _lattice(recipe, rasters, first.crs, first.bounds)
    # Only the smallest raster is projected: a global one has no bounds in a local projection.
    smallest = min((band.grid for band in rasters), key=_ground_area)
    bounds = project_bounds(smallest.bounds, smallest.crs, lattice.crs)
    return SiteCells.within_bounds(lattice, bounds), []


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
