"""Laying out a recipe's cells and measuring everything in them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from shapely.geometry.base import BaseGeometry

from geodose.arrays import Floats
from geodose.errors import InputError
from geodose.gridding.cells import ROUNDING, AnchoredLattice, SiteCells, no_cells, with_gaps_closed
from geodose.gridding.footprints import outline_sites, read_footprints
from geodose.gridding.measurements import Measurements, as_notes, skipped_item_notes
from geodose.gridding.raster.composites import CloudMaskedStack, NoScenes, measure_composites
from geodose.gridding.raster.dea import FractionalCover
from geodose.gridding.raster.layers import measure_layers, no_data, open_covariates
from geodose.gridding.recipe import Monitor, Recipe
from geodose.gridding.vector.layers import LayerRows, merged, read_features
from geodose.gridding.vector.summaries import measure_features
from geodose.io.crs import (
    Bounds,
    bounds_of,
    is_metric,
    metric_crs,
    reproject_bounds,
    required_crs,
    scale_error,
)
from geodose.io.read.bands import RasterGrid, reading

ROUND_SIZES = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)


@dataclass(frozen=True, eq=False)
class Extent:
    """Where a recipe's cells lie: in its sites' outlines, or else within its layers' bounds."""

    lattice: AnchoredLattice
    bounds: Bounds
    outlines: dict[str, BaseGeometry] | None
    notes: list[str]  # on the lattice's CRS, and on what was done to the footprints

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
    """A recipe's rasters, opened, and its points and polygons. Use them within `reading()`."""

    def __init__(self, recipe: Recipe, folder: Path) -> None:
        self.recipe, self.folder = recipe, folder
        self.covariates = [c for layer in recipe.layers for c in open_covariates(layer, folder)]
        self.stacks = [CloudMaskedStack(stack, folder) for stack in recipe.stacks]
        self.rasters = [c.bands[0] for c in self.covariates] + [s.first_band for s in self.stacks]
        self.features = [read_features(layer, recipe, folder) for layer in recipe.vector_layers]
        # Whether the rasters say where the cells lie. Footprints do so first, and then a monitor.
        self.cells_follow_rasters = bool(self.rasters) and not (
            recipe.footprints or recipe.monitors
        )

    def extent(self) -> Extent:
        """This also moves the points and polygons to the lattice's CRS."""
        extent = self._extent()
        corners = np.array(extent.bounds)[[[0, 1], [2, 1], [0, 3], [2, 3]]]
        error = scale_error(extent.lattice.crs, np.vstack([corners, corners.mean(axis=0)]))
        if error is None:
            return extent
        warning = (
            f"Warning: {error}, so cell sizes and distances are not true metres. For true ones, "
            "give cell_size in metres, and as `crs` a projection that suits this area."
        )
        return replace(extent, notes=[warning, *extent.notes])

    def _extent(self) -> Extent:
        recipe = self.recipe
        if recipe.footprints:
            shapes = read_footprints(recipe.footprints, self.folder)
            vertices = shapes.get_coordinates().to_numpy()
            lattice = self._lattice(shapes.crs, bounds_of(vertices, shapes.crs))
            outlines = outline_sites(shapes, lattice.crs)
            bounds = tuple(shapely.total_bounds(list(outlines.by_site.values())))
            return Extent(lattice, bounds, outlines.by_site, outlines.notes)
        if not self.cells_follow_rasters:
            lattice = self._lattice(self.features[0].crs, self.features[0].bounds)
            return Extent(lattice, self.features[0].bounds, None, [])
        # Only the smallest raster is projected: a global one has no bounds in a local projection.
        smallest = min((band.grid for band in self.rasters), key=_ground_area)
        lattice = self._lattice(smallest.crs, smallest.bounds)
        return Extent(
            lattice, reproject_bounds(smallest.bounds, smallest.crs, lattice.crs), None, []
        )

    def cells(self, extent: Extent) -> SiteCells:
        """All at once."""
        lattice, recipe = extent.lattice, self.recipe
        if extent.outlines is not None:
            return SiteCells.within_sites(lattice, extent.outlines, recipe.min_inside)
        if self.cells_follow_rasters:
            return SiteCells.within_bounds(lattice, extent.bounds)
        found = []
        monitors = [layer for layer in self.features if isinstance(layer.settings, Monitor)]
        for layer in monitors or self.features:
            if layer.polygons is None or recipe.monitors:
                found.append(lattice.index_of(layer.points[layer.placed]))
            else:
                outline = {"site": shapely.union_all(layer.polygons[layer.placed])}
                found.append(SiteCells.within_sites(lattice, outline, recipe.min_inside).index)
        met = with_gaps_closed(np.vstack(found)) if recipe.monitors else np.vstack(found)
        index = pd.DataFrame(met).drop_duplicates().sort_values([1, 0])
        return SiteCells.whole(lattice, index.to_numpy())

    def measure_layers(self, cells: SiteCells) -> tuple[SiteCells, Measurements]:
        """Where the cells follow the rasters, only those that lie enough within them come back."""
        recipe, measured = self.recipe, Measurements()
        if self.covariates:
            valid_area = measure_layers(self.covariates, cells, recipe.tile_size, measured)
            measured.add("valid_area", valid_area, quality=True)
            passes = valid_area >= max(recipe.min_valid_area - ROUNDING, ROUNDING)
            measured.passes[f"valid_area >= {recipe.min_valid_area:g}"] = passes
        if self.cells_follow_rasters:
            inside = valid_area if self.covariates else _share_on_grid(cells, self.rasters[0].grid)
            kept = inside >= recipe.min_inside - ROUNDING
            cells = replace(cells, inside=inside)[kept]
            measured.keep(kept)
        measured.add("inside", cells.inside, quality=True)
        return cells, measured

    def measure_the_rest(self, cells: SiteCells, measured: Measurements) -> None:
        """The points and polygons, the composites, and then the derived columns."""
        measure_features(self.features, cells, measured)
        for stack in self.stacks:
            measure_composites(stack, cells, self.recipe.tile_size, measured)
        if self.recipe.dea:
            cover = FractionalCover(self.recipe.dea, self.folder, cells, measured.skipped_items)
            try:
                measure_composites(cover, cells, self.recipe.tile_size, measured)
            except NoScenes as error:  # the skipped items may be why a year has none
                notes = skipped_item_notes(measured.skipped_items)
                raise NoScenes(" ".join([str(error), *notes])) from error
            measured.counted.update(cover.counted)
        for name, rule in self.recipe.derived.items():
            measured.derive(name, rule)

    def _lattice(self, crs: CRS, bounds: Bounds) -> AnchoredLattice:
        """The lattice for data that have these bounds in this CRS.

        By default it is in the CRS of the first layer in metres, if those are true at the bounds.
        """
        recipe = self.recipe
        asked = required_crs(recipe.crs, "crs") if recipe.crs else None
        pixels = AnchoredLattice.on_pixels(self.rasters[0]) if recipe.cell_size == "pixel" else None
        if pixels and asked and asked != pixels.crs:
            raise InputError('cell_size = "pixel" keeps the CRS of the raster. Remove `crs`.')
        layers: list[RasterGrid | LayerRows] = [
            *(band.grid for band in self.rasters),
            *self.features,
        ]
        preferred = next((one.crs for one in layers if is_metric(one.crs)), crs)
        crs = pixels.crs if pixels else asked or metric_crs(preferred, bounds, crs)
        if not is_metric(crs):
            raise InputError(
                f"The lattice needs a projection in metres, and {crs.name} is not one. "
                "Set `crs` to one, such as the local UTM zone, and give cell_size in metres."
            )
        for layer in self.features:
            layer.move_to(crs)
        self.features = merged(self.features)
        if pixels:
            return pixels
        size = self._size_for_points() if isinstance(recipe.cell_size, str) else recipe.cell_size
        return AnchoredLattice(crs, (size, size))

    def _size_for_points(self) -> float:
        """The least round size at which each cell holds a pass of the first layer."""
        if not self.features:
            raise InputError('cell_size = "auto" needs a layer of points. Give it in metres.')
        layer = self.features[0]
        is_logged = layer.polygons is None or isinstance(layer.settings, Monitor)
        if not (is_logged and layer.spacing):
            raise InputError("No points show how wide a cell should be. Give --cell-size.")
        power = 10.0 ** np.floor(np.log10(layer.spacing))
        size = next(s * power for s in ROUND_SIZES if s * power >= 0.99 * layer.spacing)
        layer.notes.append(
            f"The points or passes of {layer.name} lie {layer.spacing:.3g} m apart, so the cells "
            f"are {size:g} m wide. --cell-size changes that."
        )
        return float(f"{size:.3g}")


class MeasuredCells(NamedTuple):
    cells: SiteCells
    measured: Measurements
    features: list[LayerRows]
    notes: list[str]


@reading()
def measure_cells(recipe: Recipe, folder: Path) -> MeasuredCells:
    """All the cells at once, with their columns and screens."""
    sources = Sources(recipe, folder)
    extent = sources.extent()
    if len(cells := sources.cells(extent)):
        cells, measured = sources.measure_layers(cells)
        for source in measured.without_data.values():
            raise no_data(source)
    if not len(cells):
        raise no_cells(cells.lattice, recipe.min_inside)
    sources.measure_the_rest(cells, measured)
    notes = [note for layer in sources.features for note in layer.notes]
    notes += extent.notes_given(cells.site) + as_notes(measured.counted, measured.skipped_items)
    return MeasuredCells(cells, measured, sources.features, notes)


def _ground_area(grid: RasterGrid) -> float:
    metres_per_unit = 111_000 if grid.crs.is_geographic else 1
    return abs(grid.transform.determinant) * grid.width * grid.height * metres_per_unit**2


def _share_on_grid(cells: SiteCells, grid: RasterGrid) -> Floats:
    """The share of each cell within the grid's extent."""
    turn = grid.columns_per_turn
    starts = np.array([0] if turn is None else [-turn, 0, turn])
    extent = shapely.union_all(shapely.box(starts, 0, starts + grid.width, grid.height))
    shares = np.empty(len(cells))
    for members in cells.tiles(256, 1):
        supports = cells[members].supports()
        vertices, cell = shapely.get_coordinates(supports, return_index=True)
        position = grid.outline_position(vertices, cell, cells.lattice.crs)
        boxes = shapely.set_coordinates(supports, position)
        shares[members] = shapely.area(shapely.intersection(boxes, extent)) / shapely.area(boxes)
    return shares
