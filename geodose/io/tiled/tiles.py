"""A large source in tiles: compact pieces of the land, which are read one at a time.

A tile can be read with its halo, a margin of the cells around it, so that the cells at its edge
have their neighbours too.

A large source, and the few of its columns that are used.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol, cast

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from geodose.arrays import Bools, Floats, Ints
from geodose.io.columns import as_feature, as_labels, as_numbers
from geodose.io.coordinates import is_among, read_coordinates, without_places
from geodose.io.names import Names, find_column
from geodose.io.read.source import read_part
from geodose.io.table import Grid, Part, ReadOptions, Table

FIRST_ROWS, FIRST_PIXELS = 10_000, 100


@dataclass(frozen=True, eq=False)
class LargeSource:
    """Describes a large file, and reads the used columns of any part of it."""

    path: Path
    options: ReadOptions
    shape: tuple[int, ...]  # a grid's height and width, or a table's length
    names: Names
    columns: tuple[str, ...]  # those of `names`, and any others that are used
    labelled: frozenset[str]  # those of them that hold labels, and not numbers
    grouping: tuple[str, ...]  # those of which every label must be in the sample
    on_grid: bool  # whether the coordinates are those of a grid's pixels
    empty: Table  # a table with no rows, which carries the source's name, CRS and other metadata
    strays: Floats = field(default_factory=lambda: np.empty((0, 2)))  # places to be left out

    @classmethod
    def of(
        cls,
        first: Table,
        options: ReadOptions,
        shape: tuple[int, ...],
        names: Names,
        numbers: Sequence[str],
        zones: Sequence[str],
    ) -> "LargeSource":
        """Describe the source whose `first_rows` are `first`.

        Those rows decide for the whole source whether a column holds labels. `numbers` and `zones`
        name columns to read besides those of `names`, and `zones` are grouping columns.
        """
        path = Path(str(first.path))
        grouping = [*filter(None, [names.site]), *(find_column(first, name) for name in zones)]
        used = [
            *names.needed,
            *names.features,
            *names.responses,
            *grouping,
            *(find_column(first, n) for n in numbers),
        ]
        stored = first_rows(path, options, shape, as_stored=True).frame

        def holds_labels(name: str) -> bool:
            if name in (*names.coords, *names.responses) or is_numeric_dtype(stored[name]):
                return False
            if first.frame[name].isna().all():
                return True
            if name in grouping:
                return name == names.site or not is_numeric_dtype(first.frame[name])
            return isinstance(as_feature(first, name), pd.Categorical)

        labelled = frozenset(filter(holds_labels, used))
        frame = first.frame[list(dict.fromkeys(used))][:0]
        empty = replace(first, frame=frame, geometry=None, grid=None, eligible=None)
        # A file that states no CRS gets one from its coordinates, and that must hold in all tiles.
        empty = replace(empty, crs=read_coordinates(first, names.coords).crs, coords=names.coords)
        on_grid = first.grid is not None and names.coords == first.coords
        grouping += sorted(labelled.difference(grouping))
        return cls(
            path, options, shape, names, tuple(frame), labelled, tuple(grouping), on_grid, empty
        )

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    def grid(self) -> Grid | None:
        """The grid's axes, read from its first row and column. None unless `on_grid`."""
        if not self.on_grid:
            return None
        height, width = map(range, self.shape)
        across, down = (
            cast(Grid, read_part(self.path, self.options, Part(*edge, frozenset())).grid)
            for edge in ((range(1), width), (height, range(1)))
        )
        return Grid(across.x, down.y, across.x_rounding, down.y_rounding)

    def places(self) -> Table:
        """Every row, with its coordinates and its geometry alone."""
        rows, *across = map(range, self.shape)
        part = Part(rows, across[0] if across else None, frozenset(self.names.coords))
        return self.without_strays(read_part(self.path, self.options, part))

    def without_strays(self, table: Table) -> Table:
        if not len(self.strays):
            return table
        points = np.column_stack([as_numbers(table, name) for name in self.names.coords])
        return without_places(table, self.names.coords, is_among(points, self.strays))

    def read(self, rows: range, across: range | None = None) -> Table:
        """The used columns, each as floats or as categories."""
        table = read_part(
            self.path, self.options, Part(rows, across, frozenset(self.columns), self.labelled)
        )
        source_rows = np.arange(rows.start, rows.stop)
        if across is not None:
            source_rows = (source_rows[:, None] * self.shape[1] + np.array(across)).ravel()
        elif rows.start:  # so that an error's row can be found
            table = replace(table, name=f"{table.name}, counting after row {rows.start:,}")
        columns = {
            name: (as_labels if name in self.labelled else as_numbers)(table, name)
            for name in self.columns
        }
        frame = pd.DataFrame(columns, copy=False)
        return replace(self.empty, frame=frame, eligible=table.eligible, source_rows=source_rows)


def first_rows(
    path: Path, options: ReadOptions, shape: tuple[int, ...], as_stored: bool = False
) -> Table:
    most = FIRST_ROWS if len(shape) == 1 else FIRST_PIXELS
    rows, *across = (range(min(size, most)) for size in shape)
    return read_part(
        path,
        options,
        Part(rows, across[0] if across else None, labels=None if as_stored else frozenset()),
    )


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
