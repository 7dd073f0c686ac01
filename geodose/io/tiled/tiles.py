"""Large data in tiles: compact pieces of the study area, which are read one at a time.

A tile can be read with its halo, a margin of the cells around it, so that the cells at its edge
have their neighbours too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, cast

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from geodose.arrays import Bools, Floats, Ints
from geodose.io.columns import as_feature, as_labels, as_numbers
from geodose.io.coordinates import Coordinates, is_among, read_coordinates, without_places
from geodose.io.names import Names, find_column
from geodose.io.read.source import Origin, read_part
from geodose.io.table import Grid, Part, ReadOptions, Table

SIDE = 256  # of a tile, in cells
HALO = 32  # the halo's width, in cells
PATCH_SIDE = 16  # of the squares that the sample is made of, in cells
FIRST_ROWS = 10_000  # of a table, which decide whether a column holds labels
FIRST_PIXELS = 100  # along each side of a grid, likewise


def first_rows(
    origin: Origin, options: ReadOptions, shape: tuple[int, ...], as_stored: bool = False
) -> Table:
    """The start of a table, or the first corner of a grid. `as_stored` leaves text as text."""
    most = FIRST_ROWS if len(shape) == 1 else FIRST_PIXELS
    rows = range(min(shape[0], most))
    across = range(min(shape[1], most)) if len(shape) == 2 else None
    labels = None if as_stored else frozenset[str]()
    return read_part(origin, options, Part(rows, across, labels=labels))


@dataclass(frozen=True, eq=False)
class LargeSource:
    """Describes a large file or Dataset, and reads the used columns of any part of it."""

    origin: Origin
    options: ReadOptions
    shape: tuple[int, ...]  # a grid's height and width, or a table's length
    names: Names
    columns: tuple[str, ...]  # those of `names`, and any others that are used
    labelled: frozenset[str]  # those of them that hold labels, and not numbers
    grouping: tuple[str, ...]  # those of which every label must be in the sample
    on_grid: bool  # whether the coordinates are those of a grid's pixels
    empty: Table  # a table with no rows, which carries the source's name, CRS and other metadata
    strays: Floats = field(default_factory=lambda: np.empty((0, 2)))  # places to be left out
    # Those of `columns` that are only passed on to the sample. No set depends on them.
    carried: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        origin: Origin,
        first: Table,
        options: ReadOptions,
        shape: tuple[int, ...],
        names: Names,
        numbers: Sequence[str] = (),
        zones: Sequence[str] = (),
        labels: Sequence[str] = (),
    ) -> "LargeSource":
        """Describe the source whose `first_rows` are `first`.

        `numbers`, `zones` and `labels` name columns to read besides those of `names`. Every label
        of the `zones` must be in the sample. The `labels` do not affect which cells are sampled.
        """
        grouping = [names.site] if names.site else []
        grouping += [find_column(first, name) for name in zones]
        others = [find_column(first, name) for name in numbers]
        used = [*names.needed, *names.features, *names.responses, *grouping, *others]
        carried = tuple(name for name in labels if name not in used)
        used += carried
        stored = first_rows(origin, options, shape, as_stored=True).frame

        def holds_labels(name: str) -> bool:
            if name in (*names.coords, *names.responses) or is_numeric_dtype(stored[name]):
                return False
            if name in carried or first.frame[name].isna().all():
                return True
            if name in grouping:
                return name == names.site or not is_numeric_dtype(first.frame[name])
            return isinstance(as_feature(first, name), pd.Categorical)

        labelled = frozenset(filter(holds_labels, used))
        empty = replace(
            first,
            frame=first.frame[list(dict.fromkeys(used))][:0],
            geometry=None,
            grid=None,
            eligible=None,
            # A file that states no CRS gets one from its coordinates, for all tiles alike.
            crs=read_coordinates(first, names.coords).crs,
            coords=names.coords,
        )
        return cls(
            origin=origin,
            options=options,
            shape=shape,
            names=names,
            columns=tuple(empty.frame),
            labelled=labelled,
            grouping=(*grouping, *sorted(labelled.difference(grouping, carried))),
            on_grid=first.grid is not None and names.coords == first.coords,
            empty=empty,
            carried=carried,
        )

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    def grid(self) -> Grid | None:
        """The grid's axes, read from its first row and column. None unless `on_grid`."""
        if not self.on_grid:
            return None
        height, width = self.shape
        across = cast(Grid, self._read_coordinates(range(1), range(width)).grid)
        down = cast(Grid, self._read_coordinates(range(height), range(1)).grid)
        return Grid(across.x, down.y, across.x_rounding, down.y_rounding)

    def place(self) -> Coordinates:
        """The names and the CRS of the coordinates, without their values."""
        return read_coordinates(self.empty, self.names.coords)

    def places(self) -> Table:
        """Every row, with its coordinates and its geometry alone."""
        across = range(self.shape[1]) if len(self.shape) == 2 else None
        return self.without_strays(self._read_coordinates(range(self.shape[0]), across))

    def _read_coordinates(self, rows: range, across: range | None) -> Table:
        part = Part(rows, across, frozenset(self.names.coords))
        return read_part(self.origin, self.options, part)

    def without_strays(self, table: Table) -> Table:
        """The table with the coordinates of its stray rows erased."""
        if not len(self.strays):
            return table
        points = np.column_stack([as_numbers(table, name) for name in self.names.coords])
        return without_places(table, self.names.coords, is_among(points, self.strays))

    def read(self, rows: range, across: range | None = None) -> Table:
        """The used columns of these rows, or of this window, each as floats or as categories."""
        part = Part(rows, across, frozenset(self.columns), self.labelled)
        table = read_part(self.origin, self.options, part)
        source_rows = np.arange(rows.start, rows.stop)
        if across is not None:
            source_rows = (source_rows[:, None] * self.shape[1] + np.array(across)).ravel()
        elif rows.start:  # so that an error's row can be found
            table = replace(table, name=f"{table.name}, counting after row {rows.start:,}")
        columns = {
            name: as_labels(table, name) if name in self.labelled else as_numbers(table, name)
            for name in self.columns
        }
        frame = pd.DataFrame(columns, copy=False)
        return replace(self.empty, frame=frame, eligible=table.eligible, source_rows=source_rows)


@dataclass(frozen=True, eq=False)
class Tile:
    table: Table  # in the order of the source's rows
    inside: Bools  # False in the halo
    patch: Ints  # (row, 2): the column and row of the patch that each lies in


class Tiles(Protocol):
    """A division of a large source into numbered tiles."""

    @property
    def source(self) -> LargeSource: ...

    def __len__(self) -> int: ...

    def read(self, number: int, halo: bool = False) -> Tile: ...


@dataclass(frozen=True, eq=False)
class GridTiles:
    """The tiles of a grid: square windows, which are read straight from the source."""

    source: LargeSource
    side: int

    @property
    def patch_side(self) -> float:
        return PATCH_SIDE

    @property
    def counts(self) -> tuple[int, int]:
        """How many tiles there are down and across."""
        height, width = self.source.shape
        return math.ceil(height / self.side), math.ceil(width / self.side)

    def __len__(self) -> int:
        return math.prod(self.counts)

    def window(self, number: int, margin: int = 0) -> tuple[range, range]:
        """The tile's rows and columns of pixels, with a margin as far as the grid goes."""
        position = divmod(number, self.counts[1])
        down, across = (
            range(max(at * self.side - margin, 0), min((at + 1) * self.side + margin, size))
            for at, size in zip(position, self.source.shape, strict=True)
        )
        return down, across

    def read(self, number: int, halo: bool = False) -> Tile:
        table = self.source.read(*self.window(number, HALO if halo else 0))
        pixel = np.column_stack(np.divmod(np.asarray(table.source_rows), self.source.shape[1]))
        first, stop = np.array([(run.start, run.stop) for run in self.window(number)]).T
        inside = ((first <= pixel) & (pixel < stop)).all(axis=1)
        return Tile(table, inside, pixel // PATCH_SIDE)

    def middle_and_neighbours(self) -> Floats:
        """(3, 2): the coordinates of a cell in the middle, and of the next along each axis."""
        window = (range(max(size // 2 - 1, 0), size // 2 + 1) for size in self.source.shape)
        return self.source.read(*window).frame[list(self.source.names.coords)].to_numpy()[:3]


@dataclass(frozen=True, eq=False)
class RowTiles:
    """Runs of a table's rows as they come. They are not compact, so they have no halo.

    They serve for targets whose outcomes are not used, which need no sorting.
    """

    source: LargeSource
    size: int

    def __len__(self) -> int:
        return math.ceil(self.source.cells / self.size)

    def window(self, number: int) -> tuple[range]:
        return (range(number * self.size, min((number + 1) * self.size, self.source.cells)),)

    def read(self, number: int, halo: bool = False) -> Tile:
        table = self.source.read(*self.window(number))
        rows = len(table.frame)
        return Tile(table, np.ones(rows, bool), np.zeros((rows, 2), int))


def row_counts(tiles: Tiles) -> dict[int, int]:
    """The number of rows in each tile. Only for tiles that are windows of their source."""
    windows = map(cast(GridTiles | RowTiles, tiles).window, range(len(tiles)))
    return {number: math.prod(map(len, window)) for number, window in enumerate(windows)}
