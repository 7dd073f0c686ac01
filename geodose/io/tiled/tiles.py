"""A large source in tiles: compact pieces of the land, which are read one at a time.

A tile can be read with its halo, a margin of the cells around it, so that the cells at its edge
have their neighbours too.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.io.table import Table
from geodose.io.tiled.source import LargeSource

SIDE = 256  # of a tile, in cells
HALO = 32  # the halo's width, in cells
PATCH_SIDE = 16


@dataclass(frozen=True, eq=False)
class Tile:
    table: Table  # in the order of the source's rows
    inside: Bools  # False in the halo
    patch: Ints  # (row, 2): the square of the land, PATCH_SIDE cells wide, that each lies in


class Tiles(Protocol):
    @property
    def source(self) -> LargeSource: ...

    @property
    def patch_side(self) -> float:
        """In cells."""

    def __len__(self) -> int: ...

    def read(self, number: int, halo: bool = False) -> Tile: ...

    def middle_and_neighbours(self) -> Floats:
        """The coordinates of a cell in the middle of the land, and of the next along each axis."""


@dataclass(frozen=True, eq=False)
class GridTiles:
    """The tiles of a grid: square windows, which are read straight from the source."""

    source: LargeSource
    side: int

    @property
    def patch_side(self) -> float:
        return PATCH_SIDE

    def __len__(self) -> int:
        down, across = (-(-size // self.side) for size in self.source.shape)
        return down * across

    def window(self, number: int, margin: int = 0) -> tuple[range, range]:
        corner = divmod(number, -(-self.source.shape[1] // self.side))
        down, across = (
            range(max(at * self.side - margin, 0), min((at + 1) * self.side + margin, size))
            for at, size in zip(corner, self.source.shape, strict=True)
        )
        return down, across

    def read(self, number: int, halo: bool = False) -> Tile:
        table = self.source.read(*self.window(number, HALO * halo))
        pixel = np.column_stack(np.divmod(np.asarray(table.source_rows), self.source.shape[1]))
        first, stop = np.array([(run.start, run.stop) for run in self.window(number)]).T
        return Tile(table, ((first <= pixel) & (pixel < stop)).all(axis=1), pixel // PATCH_SIDE)

    def middle_and_neighbours(self) -> Floats:
        window = (range(max(size // 2 - 1, 0), size // 2 + 1) for size in self.source.shape)
        return self.source.read(*window).frame[list(self.source.names.coords)].to_numpy()[:3]
