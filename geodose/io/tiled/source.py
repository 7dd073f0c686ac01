"""A large source, and the few of its columns that are used."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from geodose.arrays import Floats
from geodose.io.columns import as_feature, as_labels, as_numbers
from geodose.io.coordinates import read_coordinates
from geodose.io.names import find_column
from geodose.io.read.source import read_part
from geodose.io.roles import Names
from geodose.io.strays import is_among, without_places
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
