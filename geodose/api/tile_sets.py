"""The table of sets for one tile of large land, from a run's stored blocks. Workers make it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from geodose.api.counts import Written, count_sets
from geodose.api.sets import tabulate
from geodose.engine.execution.scan import TiledData
from geodose.engine.store.results import ResultStore
from geodose.errors import InputError
from geodose.io.coordinates import with_coordinates
from geodose.io.encoding import Rows
from geodose.io.tiled.sampling import shares_of
from geodose.metrics.fields import ANSWERS, FIELDS
from geodose.metrics.scoring import as_pairs

OVERVIEW_SETS = 250_000
Finish = Callable[[pd.DataFrame, Rows], pd.DataFrame]


class Stretch(NamedTuple):
    """A range of one tile's rows, by default all, and the blocks that hold the tile's answers.

    Output is written stretch by stretch. A tile of a table may straddle two chunks of the output,
    and is then split into two stretches.
    """

    tile: int
    blocks: list[int]
    rows: slice = slice(None)


class TileTable(NamedTuple):
    sets: pd.DataFrame  # `row` counts the source's rows, and the two coordinates follow it
    written: Written


@dataclass(frozen=True, eq=False)
class TileSets:
    """Makes the table of sets for any stretch of a finished run. It is sent to the workers."""

    folder: Path
    land: TiledData
    doses: list[float]
    levels: tuple[float, ...]  # the doses that many observed cells share
    finish: Finish | None  # turns the sets at all doses into one row a cell
    with_overview: bool

    @property
    def rows_a_cell(self) -> int:
        return 1 if self.finish else len(self.doses) or 1

    def of(self, stretch: Stretch) -> TileTable:
        table = self.land.tiles.read(stretch.tile).table
        cells = self.land.encoding.rows(table, keep_unknown=True)
        source_rows = table.in_source(np.arange(len(table.frame)))
        asked = np.tile(self.doses or [np.nan], (len(source_rows), 1))
        answers = self._answers(stretch.blocks)
        row = np.searchsorted(source_rows, answers["row"].to_numpy(int))
        answers["position"] = row * asked.shape[1] + np.arange(len(answers)) % asked.shape[1]
        sets = tabulate(
            answers, asked, cells.dropped, self.land.encoding.names, cells.site_labels, self.levels
        )
        if self.finish:
            sets = self.finish(sets, cells)
        first, stop, _ = stretch.rows.indices(len(source_rows))
        sets = sets.iloc[first * self.rows_a_cell : stop * self.rows_a_cell]
        located = with_coordinates(sets, cells.place).assign(row=source_rows[sets["row"]])
        overview = located[self._in_overview(source_rows)[sets["row"]]]
        return TileTable(located, Written(count_sets(sets), overview))

    def _answers(self, blocks: list[int]) -> pd.DataFrame:
        store, names, frames = ResultStore(self.folder), ["row", *ANSWERS], []
        for where in ((0, 0, 0, block) for block in blocks):
            if (answers := store.read(where)) is None:
                raise InputError(f"A block of {self.folder} is damaged. The same command mends it.")
            frame = pd.DataFrame({name: answers[0, list(FIELDS).index(name)] for name in names})
            if (frame["components"] > 1).any():
                frame["intervals"] = as_pairs(store.intervals(where, answers)[0])
            frames.append(frame)
        return pd.concat(frames) if frames else pd.DataFrame(columns=names, dtype=float)

    def _in_overview(self, source_rows: np.ndarray) -> np.ndarray:
        """Which rows are kept for the plots: every nth pixel of a grid, or random table rows."""
        source = self.land.tiles.source
        share = self.with_overview * OVERVIEW_SETS / (source.cells * self.rows_a_cell)
        if len(source.shape) == 1 or not share:
            return shares_of(source_rows[:, None], 0) < share
        step = int(np.ceil(share**-0.5))
        return (np.array(np.divmod(source_rows, source.shape[1])) % step == 0).all(axis=0)
