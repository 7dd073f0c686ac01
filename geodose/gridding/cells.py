"""The lattice, and which of its cells belong to which site."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from math import ceil, floor

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from shapely.geometry.base import BaseGeometry

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import InputError
from geodose.io.crs import Bounds
from geodose.io.read.bands import Band, RasterGrid
from geodose.spatial.graph import groups

MAX_CELLS = 20_000_000  # in memory
MAX_PIXELS_ACROSS = 2048  # one cell's pixels are always held at once
SEARCH_BLOCK = 128
NOWHERE = -1
ROUNDING = 1e-9  # so that a share of exactly 0.7 meets a threshold of 0.7


@dataclass(frozen=True)
class AnchoredLattice:
    """Cell (i, j) has its lower left corner at origin + (i, j) * step."""

    crs: CRS
    step: tuple[float, float]
    origin: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def on_pixels(cls, band: Band) -> "AnchoredLattice":
        width, shear_x, _, shear_y, height, _ = band.grid.transform[:6]
        if shear_x or shear_y or not np.isclose(abs(width), abs(height), rtol=0.01):
            raise InputError(
                f"The pixels of {band.source} are not upright squares. Give cell_size in metres."
            )
        return cls(band.grid.crs, (abs(width), abs(height)), band.grid.bounds[:2])

    @property
    def cell_size(self) -> float:
        """Nominally square pixels can differ from it, and from each other, in the fourth digit."""
        return self.step[0] if self.step[0] == self.step[1] else float(f"{np.mean(self.step):.3g}")

    def point(self, index: np.ndarray) -> Floats:
        return np.add(self.origin, index * np.array(self.step))

    def index_of(self, points: Floats) -> Ints:
        """A point on an edge belongs to the cell above it, or to its right."""
        return np.floor((points - self.origin) / self.step).astype(np.int64)

    def boxes(self, index: Ints, side: int = 1) -> np.ndarray:
        return shapely.box(*self.point(index).T, *self.point(index + side).T)

    def covering(self, bounds: Bounds, side: int = 1) -> Ints:
        """The first cell of each block of side x side cells that the bounds need."""
        low, high = (np.reshape(bounds, (2, 2)) - self.origin) / self.step
        check_count(np.prod((high - low) / side + 1))
        axes = [np.arange(floor(a), ceil(b), side) for a, b in zip(low, high, strict=True)]
        return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class SiteCells:
    lattice: AnchoredLattice
    index: Ints  # (cell, 2)
    site: np.ndarray  # names
    inside: Floats  # share of the cell that lies in its site
    clipped: np.ndarray  # that part as a shape; None where it is the whole cell

    @classmethod
    def within_bounds(cls, lattice: AnchoredLattice, bounds: Bounds) -> "SiteCells":
        return cls.whole(lattice, lattice.covering(bounds))

    @classmethod
    def whole(cls, lattice: AnchoredLattice, index: Ints) -> "SiteCells":
        size = len(index)
        return cls(lattice, index, np.full(size, "site"), np.ones(size), np.full(size, None))

    @classmethod
    def within_sites(
        cls, lattice: AnchoredLattice, outlines: Mapping[str, BaseGeometry], min_inside: float
    ) -> "SiteCells":
        """A cell that reaches `min_inside` in two sites goes to the one with more of it."""
        check_count(sum(outline.area for outline in outlines.values()) / np.prod(lattice.step))
        found = [
            block[block["inside"] >= min_inside - ROUNDING].assign(site=site)
            for site, outline in outlines.items()
            for block in _overlay(lattice, outline)
        ]
        if not any(map(len, found)):
            return cls(lattice, np.empty((0, 2), int), *np.empty((3, 0)))
        table = pd.concat(found).sort_values("inside", ascending=False, kind="stable")
        table = table.drop_duplicates(["i", "j"]).sort_values(["j", "i"])
        columns = (table[name].to_numpy() for name in ("site", "inside", "clipped"))
        return cls(lattice, table[["i", "j"]].to_numpy(), *columns)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: Ints | Bools) -> "SiteCells":
        return SiteCells(
            self.lattice,
            self.index[which],
            self.site[which],
            self.inside[which],
            self.clipped[which],
        )

    @property
    def centres(self) -> Floats:
        return self.lattice.point(self.index + 0.5)

    @property
    def bounds(self) -> Bounds:
        corners = np.array([self.index.min(axis=0), self.index.max(axis=0) + 1])
        left, bottom, right, top = self.lattice.point(corners).ravel().tolist()
        return left, bottom, right, top

    def holding(self, points: Floats) -> Ints:
        """Each point's cell, or NOWHERE. A cell holds only what lies in its site."""
        cell, placed = np.full(len(points), NOWHERE), ~np.isnan(points[:, 0])
        own, asked = (
            pd.MultiIndex.from_arrays(i.T)
            for i in (self.index, self.lattice.index_of(points[placed]))
        )
        cell[placed] = own.get_indexer(asked)
        cut = np.flatnonzero((cell != NOWHERE) & ~shapely.is_missing(self.clipped)[cell])
        cell[cut[~shapely.intersects_xy(self.clipped[cell[cut]], points[cut])]] = NOWHERE
        return cell

    def supports(self) -> np.ndarray:
        """The part of each cell that lies in its site."""
        is_whole = shapely.is_missing(self.clipped)
        return np.where(is_whole, self.lattice.boxes(self.index), self.clipped)

    def pixels_across(self, grid: RasterGrid) -> float:
        """How many of the grid's pixels span one cell."""
        corners = self.lattice.point(
            self.index[len(self) // 2] + np.array([[0, 0], [1, 0], [0, 1]])
        )
        position = grid.outline_position(corners, np.zeros(3, int), self.lattice.crs)
        return float(np.linalg.norm(position[1:] - position[0], axis=1).max())

    def tiles(self, tile_size: int, pixels_across: float) -> Iterator[Ints]:
        """The members of each square of about tile_size pixels a side, row by row."""
        if pixels_across > MAX_PIXELS_ACROSS:
            raise InputError(
                f"A cell spans {pixels_across:,.0f} pixels, over the limit of {MAX_PIXELS_ACROSS}. "
                "Choose a smaller cell_size, or resample the raster."
            )
        side = max(1, int(tile_size / max(pixels_across, 1)))
        i, j = ((self.index - self.index.min(axis=0)) // side).T
        yield from groups(j * (i.max() + 1) + i).values()


def with_gaps_closed(index: Ints) -> Ints:
    """These cells, and those in gaps of up to two between them, as where a pass was not logged."""
    around = np.array(list(product((-1, 0, 1), repeat=2)))

    def how_often_beside(cells: Ints) -> pd.Series:
        return pd.DataFrame((cells[:, None] + around).reshape(-1, 2)).value_counts()

    widened = how_often_beside(pd.DataFrame(index).drop_duplicates().to_numpy())
    counts = how_often_beside(widened.index.to_frame().to_numpy())
    return counts[counts == len(around)].index.to_frame().to_numpy()


def no_cells(lattice: AnchoredLattice, min_inside: float) -> InputError:
    return InputError(
        f"No cell of {lattice.step[0]:g} m lies {min_inside:.0%} inside the footprints or rasters. "
        "Check that they overlap, or lower cell_size or min_inside."
    )


def _overlay(lattice: AnchoredLattice, outline: BaseGeometry) -> Iterator[pd.DataFrame]:
    """Each cell that the outline meets, a block at a time."""
    if outline.is_empty:
        return
    shapely.prepare(outline)
    offsets = np.array(list(product(range(SEARCH_BLOCK), repeat=2)))
    starts = lattice.covering(outline.bounds, SEARCH_BLOCK)
    for start in starts[shapely.intersects(outline, lattice.boxes(starts, SEARCH_BLOCK))]:
        near = outline.intersection(lattice.boxes(start - 1, SEARCH_BLOCK + 2))
        boxes = lattice.boxes(start + offsets)
        met = shapely.intersects(outline, boxes)
        boxes, (i, j) = boxes[met], (start + offsets[met]).T
        cut = ~shapely.covers(outline, boxes)
        clipped, inside = np.full(len(boxes), None), np.ones(len(boxes))
        clipped[cut] = shapely.intersection(near, boxes[cut])
        inside[cut] = shapely.area(clipped[cut]) / np.prod(lattice.step)
        yield pd.DataFrame({"i": i, "j": j, "inside": inside, "clipped": clipped})


def check_count(count: float, most: int = MAX_CELLS) -> None:
    if not count <= most:
        raise InputError(
            f"The lattice would have {count:,.0f} cells or more, and the limit is {most:,}. "
            "Raise cell_size (it is in metres), or give smaller footprints."
            + " `geodose substrate` builds larger ones, in tiles."
            * (most == MAX_CELLS)
        )
