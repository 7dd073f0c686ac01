"""The sets of some targets: as one table in memory, or for large data, one tile at a time."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from geodose.api.sets_table import (
    EMPTY,
    MISSING_DOSE,
    Doses,
    Tabulator,
    added_up,
    count_sets,
    left_out,
)
from geodose.arrays import Bools, Ints
from geodose.effects.prescription import Prescriber
from geodose.engine.execution.scan import TiledData
from geodose.io import limits
from geodose.io.coordinates import read_coordinates, with_coordinates
from geodose.io.encoding import Rows
from geodose.io.table import Table
from geodose.io.tiled.sampling import sampling_keys

if TYPE_CHECKING:
    from geodose.engine.execution.tile_model import TileModel

OVERVIEW_SETS = 250_000  # that plots of large data are drawn from
Legends = dict[str, list[str]]  # the labels of each column of text, with the empty one first


@dataclass(frozen=True, eq=False)
class TableSets:
    """The table of sets for targets that are in memory."""

    sets: pd.DataFrame
    table: Table  # the targets
    rows: Rows


class Digest(NamedTuple):
    """What is left in memory after sets are written: counts to print, and rows to plot."""

    counts: pd.DataFrame  # from `count_sets`
    overview: pd.DataFrame  # the sets with their coordinates; of large data, an even sample

    @classmethod
    def joined(cls, parts: Iterable["Digest"]) -> "Digest":
        counts: list[pd.DataFrame] = []
        overviews = []
        for part in parts:
            counts = [added_up([*counts, part.counts])]
            if len(part.overview):
                overviews.append(part.overview)
        if not overviews:
            return cls(counts[0], pd.DataFrame())
        return cls(counts[0], pd.concat(overviews).sort_values("row", kind="stable"))


@dataclass(frozen=True, eq=False)
class ComputedAnswers:
    """Answers a tile with the fitted model. Each answer has the `row` of its cell in the source."""

    model: "TileModel"
    tiled: TiledData
    doses: Doses

    def __call__(self, number: int) -> pd.DataFrame:
        tile = self.tiled.tiles.read(number, halo=self.model.uses_halo(self.tiled))
        asked = self.doses.matrix(tile.table, self.model.facts.support)
        cells = self.doses.usable(self.tiled.cells(tile.table), asked)
        queries, answers = self.model.answer(self.tiled, tile, cells, asked)
        return answers.as_frame().assign(row=tile.table.in_source(cells.row[queries.unit]))


@dataclass(frozen=True, eq=False)
class TileSets:
    """Makes the table of sets for any tile of large data. It is sent to the workers."""

    tiled: TiledData
    rows_by_tile: dict[int, int]
    doses: Doses
    answers: Callable[[int], pd.DataFrame]  # of a tile: computed, or read from a stored run
    tabulator: Tabulator
    legends: Legends  # known beforehand, so that all tiles give a label the same code
    prescriber: Prescriber | None = None  # turns the sets at all doses into one row a cell

    @property
    def rows_a_cell(self) -> int:
        return 1 if self.prescriber else self.doses.per_row

    @property
    def tile_numbers(self) -> list[int]:
        return [number for number, rows in sorted(self.rows_by_tile.items()) if rows]

    @property
    def columns(self) -> list[str]:
        """Those of a tile's table, apart from the two coordinates."""
        columns = self.tabulator.columns
        if self.prescriber:
            columns.insert(columns.index("dose") + 1, "gain")
            columns.append("warning")
        return columns

    def of(self, number: int, part: slice = slice(None)) -> pd.DataFrame:
        """The sets of a `part` of one tile's rows.

        `row` counts the source's rows, and the two coordinates follow it.
        """
        table = self.tiled.tiles.read(number).table
        source_rows = table.in_source(np.arange(len(table.frame)))
        asked = self.doses.matrix(table)
        cells = self.doses.usable(self.tiled.cells(table), asked)
        answers = self.answers(number)
        row = np.searchsorted(source_rows, answers["row"].to_numpy(int))
        answers["position"] = row * asked.shape[1] + np.arange(len(answers)) % asked.shape[1]
        sets = self.tabulator(answers, asked, cells, self._observed(table, cells))
        if self.prescriber:
            sets = self.prescriber(sets, cells)
        first, stop, _ = part.indices(len(source_rows))
        sets = sets.iloc[first * self.rows_a_cell : stop * self.rows_a_cell]
        return with_coordinates(sets, cells.place).assign(row=source_rows[sets["row"]])

    def digest(self, located: pd.DataFrame, with_overview: bool) -> Digest:
        """Of a table from `of`."""
        kept = np.zeros(len(located), bool)
        if with_overview:
            kept = self._in_overview(located["row"].to_numpy())
        return Digest(count_sets(located), located[kept])

    @property
    def needs_lazy_cube(self) -> bool:
        """Whether the targets are a grid with too many sets for one table."""
        source = self.tiled.tiles.source
        return source.on_grid and not fit_in_memory(source.cells, self.rows_a_cell)

    def gathered(self, tables: Iterable[pd.DataFrame]) -> TableSets:
        """The tables of all the tiles as one, in the source's order."""
        whole = pd.concat(tables).sort_values("row", kind="stable").reset_index(drop=True)
        source = self.tiled.tiles.source
        places = source.places()
        place = read_coordinates(places, source.names.coords)
        return TableSets(whole.drop(columns=coordinate_columns(whole)), places, Rows.none(place))

    def _observed(self, table: Table, cells: Rows) -> Bools | None:
        if not self.tiled.is_fitted:
            return None
        responses = table.frame[self.tiled.tiles.source.names.responses]
        return responses.notna().all(axis=1).to_numpy()[cells.row]

    def _in_overview(self, source_rows: Ints) -> Bools:
        """Which rows are kept for the plots: every nth pixel of a grid, or random table rows."""
        source = self.tiled.tiles.source
        share = OVERVIEW_SETS / (source.cells * self.rows_a_cell)
        if len(source.shape) == 1:
            return sampling_keys(source_rows[:, None], 0) < share
        step = int(np.ceil(share**-0.5))
        down, across = np.divmod(source_rows, source.shape[1])
        return (down % step == 0) & (across % step == 0)


def fit_in_memory(cells: int, rows_a_cell: int) -> bool:
    """Whether one process can hold the whole table of sets."""
    return cells <= limits.MAX_UNITS and cells * rows_a_cell <= limits.MAX_SETS


def coordinate_columns(located: pd.DataFrame) -> pd.Index:
    """The names of the two columns that follow `row`."""
    return located.columns[1:3]


def legends_of(tabulator: Tabulator, refusals: Iterable[str], sites: Collection[str]) -> Legends:
    """The labels of each column of text, where these refusals and sites can occur."""
    legends = {"refusal": sorted({"", EMPTY, *refusals}), "intervals": [""]}
    if "site" in tabulator.columns:
        legends["site"] = sorted({"", *sites})
    return legends | {"extrapolation": sorted(tabulator.fitted_range.labels)}


def possible_legends(
    tabulator: Tabulator, tiled: TiledData, sites: Collection[str] | None
) -> Legends:
    """The legends where the sets are not known yet. By default the sites are the fitted ones."""
    encoding = tabulator.encoding
    reasons = [*encoding.possible_faults(tiled.tiles.source.names.coords), MISSING_DOSE]
    refusals = [*tabulator.refusal_sentences().values(), *map(left_out, reasons)]
    return legends_of(tabulator, refusals, encoding.site_names if sites is None else sites)
