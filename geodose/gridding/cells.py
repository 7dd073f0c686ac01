"""The cells of a build: their lattice, their sites, and the columns that are measured in them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from math import ceil, floor

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from shapely.geometry.base import BaseGeometry

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import InputError
from geodose.gridding.recipe import Derived
from geodose.io.crs import Bounds
from geodose.io.read.bands import RasterBand, RasterGrid
from geodose.spatial.graph import groups

MAX_CELLS_IN_MEMORY = 20_000_000
MAX_PIXELS_ACROSS = 2048  # one cell's pixels are always in memory at once
MAX_CLASSES = 64  # of a layer, since each becomes a column
OVERLAY_BLOCK = 128  # cells a side that are tested against an outline at once
NO_CELL = -1
ROUNDING = 1e-9  # so that a share of exactly 0.7 meets a threshold of 0.7


@dataclass(frozen=True)
class AnchoredLattice:
    """Cell (i, j) has its lower left corner at origin + (i, j) * step."""

    crs: CRS
    step: tuple[float, float]
    origin: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def on_pixels(cls, band: RasterBand) -> "AnchoredLattice":
        """The lattice whose cells are the band's pixels."""
        width, shear_x, _, shear_y, height, _ = band.grid.transform[:6]
        if shear_x or shear_y or not np.isclose(abs(width), abs(height), rtol=0.01):
            raise InputError(
                f"The pixels of {band.source} are not upright squares. Give cell_size in metres."
            )
        return cls(band.grid.crs, step=(abs(width), abs(height)), origin=band.grid.bounds[:2])

    @property
    def cell_size(self) -> float:
        """The nominal size. A raster's two steps can differ from it in the fourth digit."""
        width, height = self.step
        return width if width == height else float(f"{np.mean(self.step):.3g}")

    def point(self, index: np.ndarray) -> Floats:
        """The coordinates at a (..., 2) array of indices, which may be fractional."""
        return np.add(self.origin, index * np.array(self.step))

    def index_of(self, points: Floats) -> Ints:
        """Each point's (i, j). A point on an edge belongs to the cell above it, or to its right."""
        return np.floor((points - self.origin) / self.step).astype(np.int64)

    def boxes(self, index: Ints, side: int = 1) -> np.ndarray:
        """The polygon of each block of side x side cells whose lower left cell is in `index`."""
        return shapely.box(*self.point(index).T, *self.point(index + side).T)

    def covering(self, bounds: Bounds, side: int = 1) -> Ints:
        """The lower left cells of blocks of side x side cells that together cover the bounds."""
        low, high = (np.reshape(bounds, (2, 2)) - self.origin) / self.step
        check_count(np.prod((high - low) / side + 1))
        axes = [np.arange(floor(a), ceil(b), side) for a, b in zip(low, high, strict=True)]
        return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class SiteCells:
    """Some cells of a lattice, each with its site and the part of it that lies in that site."""

    lattice: AnchoredLattice
    index: Ints  # (cell, 2)
    site: np.ndarray  # names
    inside: Floats  # the share of the cell that lies in its site
    clipped: np.ndarray  # that part as a shape; None where it is the whole cell

    @classmethod
    def whole(cls, lattice: AnchoredLattice, index: Ints) -> "SiteCells":
        """These cells, unclipped and all in one site."""
        size = len(index)
        site = np.full(size, "site")
        return cls(lattice, index, site, inside=np.ones(size), clipped=np.full(size, None))

    @classmethod
    def within_bounds(cls, lattice: AnchoredLattice, bounds: Bounds) -> "SiteCells":
        return cls.whole(lattice, lattice.covering(bounds))

    @classmethod
    def within_sites(
        cls, lattice: AnchoredLattice, outlines: Mapping[str, BaseGeometry], min_inside: float
    ) -> "SiteCells":
        """The cells with a share of at least `min_inside` in a site, row by row.

        A cell that has that share in two sites goes to the one with more of it.
        """
        check_count(sum(outline.area for outline in outlines.values()) / np.prod(lattice.step))
        blocks = [
            block[block["inside"] >= min_inside - ROUNDING].assign(site=site)
            for site, outline in outlines.items()
            for block in _overlay(lattice, outline)
        ]
        if not any(len(block) for block in blocks):
            return cls.whole(lattice, np.empty((0, 2), int))
        table = pd.concat(blocks).sort_values("inside", ascending=False, kind="stable")
        table = table.drop_duplicates(["i", "j"]).sort_values(["j", "i"])
        return cls(
            lattice,
            index=table[["i", "j"]].to_numpy(),
            site=table["site"].to_numpy(),
            inside=table["inside"].to_numpy(),
            clipped=table["clipped"].to_numpy(),
        )

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: Ints | Bools) -> "SiteCells":
        return SiteCells(
            self.lattice,
            index=self.index[which],
            site=self.site[which],
            inside=self.inside[which],
            clipped=self.clipped[which],
        )

    @property
    def centres(self) -> Floats:
        return self.lattice.point(self.index + 0.5)

    @property
    def bounds(self) -> Bounds:
        corners = np.array([self.index.min(axis=0), self.index.max(axis=0) + 1])
        left, bottom, right, top = self.lattice.point(corners).ravel().tolist()
        return left, bottom, right, top

    def shapes(self) -> np.ndarray:
        """The part of each cell that lies in its site."""
        is_whole = shapely.is_missing(self.clipped)
        return np.where(is_whole, self.lattice.boxes(self.index), self.clipped)

    def cell_of(self, points: Floats) -> Ints:
        """The position of each point's cell. NO_CELL if the point is NaN or in none of `shapes`."""
        placed = ~np.isnan(points[:, 0])
        own = pd.MultiIndex.from_arrays(self.index.T)
        wanted = pd.MultiIndex.from_arrays(self.lattice.index_of(points[placed]).T)
        cell = np.full(len(points), NO_CELL)
        cell[placed] = own.get_indexer(wanted)

        is_clipped = ~shapely.is_missing(self.clipped)
        to_check = np.flatnonzero((cell != NO_CELL) & is_clipped[cell])
        in_site = shapely.intersects_xy(self.clipped[cell[to_check]], points[to_check])
        cell[to_check[~in_site]] = NO_CELL
        return cell

    def pixels_across(self, grid: RasterGrid) -> float:
        """How many of the grid's pixels span the longer side of the middle cell."""
        middle = self.index[len(self) // 2]
        corners = self.lattice.point(middle + np.array([[0, 0], [1, 0], [0, 1]]))
        position = grid.outline_position(corners, np.zeros(3, int), self.lattice.crs)
        return float(np.linalg.norm(position[1:] - position[0], axis=1).max())

    def batches(self, tile_size: int, pixels_across: float) -> Iterator[Ints]:
        """The cells' positions, in square groups of about `tile_size` pixels a side, row by row."""
        if pixels_across > MAX_PIXELS_ACROSS:
            raise InputError(
                f"A cell spans {pixels_across:,.0f} pixels, over the limit of {MAX_PIXELS_ACROSS}. "
                "Choose a smaller cell_size, or resample the raster."
            )
        side = max(1, int(tile_size / max(pixels_across, 1)))
        column, row = ((self.index - self.index.min(axis=0)) // side).T
        yield from groups(row * (column.max() + 1) + column).values()


@dataclass
class Measurements:
    """The columns of some cells as a build adds them, with their screens and what to report."""

    columns: dict[str, Floats] = field(default_factory=dict)
    years: dict[str, int] = field(default_factory=dict)  # the latest year of a column's data
    quality: list[str] = field(default_factory=list)  # the columns that describe data quality
    passes: dict[str, Bools] = field(default_factory=dict)  # by screen
    without_data: list[str] = field(default_factory=list)  # raster layers with data in no cell
    counted: Counter[str] = field(default_factory=Counter)  # by a note with {} for the count
    skipped_items: set[str] = field(default_factory=set)  # of a catalogue, for lack of an asset

    @property
    def failed(self) -> dict[str, int]:
        """The number of cells that fail each screen."""
        return {screen: int(np.sum(~passed)) for screen, passed in self.passes.items()}

    def add(
        self, name: str, values: Floats, year: int | None = None, *, quality: bool = False
    ) -> None:
        if name in self.columns:
            raise InputError(
                f"Two columns would be called {name!r}. "
                "Give a raster another `name`, or any other layer a `prefix`."
            )
        self.columns[name] = values
        if year is not None:
            self.years[name] = year
        if quality:
            self.quality.append(name)

    def keep(self, cells: Bools) -> None:
        """Drop the other cells."""
        self.columns = {name: values[cells] for name, values in self.columns.items()}
        self.passes = {name: passed[cells] for name, passed in self.passes.items()}

    def derive(self, name: str, rule: Derived, inputs: list[str]) -> None:
        """Add the difference, mean or maximum of the columns `inputs`, times the rule's scale.

        It is unknown wherever an input is, and its year is the latest of theirs.
        """
        stacked = np.array([self.columns[column] for column in inputs])
        if rule.difference:
            values = stacked[0] - stacked[1]
        elif rule.mean:
            values = stacked.mean(axis=0)
        else:
            values = stacked.max(axis=0)
        years = [self.years[column] for column in inputs if column in self.years]
        is_quality = set(inputs) <= set(self.quality)
        self.add(name, rule.scale * values, max(years, default=None), quality=is_quality)


def close_gaps(index: Ints) -> Ints:
    """These cells, and those in gaps up to two cells wide, as where a pass was not logged.

    This is a morphological closing with a 3 x 3 window: a dilation, and then an erosion.
    """
    window = np.array(list(product((-1, 0, 1), repeat=2)))

    def count_in_window(cells: Ints) -> pd.Series:
        """For each (i, j) near the cells, how many of them its window contains."""
        return pd.DataFrame((cells[:, None] + window).reshape(-1, 2)).value_counts()

    distinct = pd.DataFrame(index).drop_duplicates().to_numpy()
    dilated = count_in_window(distinct).index.to_frame().to_numpy()
    counts = count_in_window(dilated)
    return counts[counts == len(window)].index.to_frame().to_numpy()


def check_count(count: float, limit: int = MAX_CELLS_IN_MEMORY) -> None:
    """Raise if a lattice would have too many cells, or if their number is NaN."""
    if count <= limit:
        return
    message = (
        f"The lattice would have {count:,.0f} cells or more, and the limit is {limit:,}. "
        "Raise cell_size (it is in metres), or give smaller footprints."
    )
    if limit == MAX_CELLS_IN_MEMORY:
        message += " With --out, workers build a larger one if it has no points or polygons."
    raise InputError(message)


def check_class_count(name: str, count: int) -> None:
    if count > MAX_CLASSES:
        raise InputError(
            f"{name!r} has more than {MAX_CLASSES} classes. "
            'Merge some, or remove kind = "categorical".'
        )


def class_order(column: str) -> tuple[int, str]:
    """The key that sorts one layer's columns, so that `cover_is_2` comes before `cover_is_10`."""
    return len(column), column


def _overlay(lattice: AnchoredLattice, outline: BaseGeometry) -> Iterator[pd.DataFrame]:
    """Tables of the cells that meet the outline, a block at a time: i, j, inside and clipped."""
    if outline.is_empty:
        return
    shapely.prepare(outline)
    offsets = np.array(list(product(range(OVERLAY_BLOCK), repeat=2)))
    starts = lattice.covering(outline.bounds, OVERLAY_BLOCK)
    starts = starts[shapely.intersects(outline, lattice.boxes(starts, OVERLAY_BLOCK))]
    for start in starts:
        index = start + offsets
        boxes = lattice.boxes(index)
        meets = shapely.intersects(outline, boxes)
        index = index[meets]
        boxes = boxes[meets]

        # Cells are clipped with only the nearby part of the outline, which has fewer vertices.
        nearby = outline.intersection(lattice.boxes(start - 1, OVERLAY_BLOCK + 2))
        on_border = ~shapely.covers(outline, boxes)
        clipped = np.full(len(boxes), None)
        clipped[on_border] = shapely.intersection(nearby, boxes[on_border])
        inside = np.ones(len(boxes))
        inside[on_border] = shapely.area(clipped[on_border]) / np.prod(lattice.step)
        i, j = index.T
        yield pd.DataFrame({"i": i, "j": j, "inside": inside, "clipped": clipped})
