"""A bounded, seeded sample of large data, in patches, so that near neighbours stay together.

A patch is a small square of the land. Each has a lot: a random number in [0, 1), as in a lottery,
hashed from its position and the seed. The sample is the observed cells of the patches with the
lowest lots, so tiles can be counted separately and in any order.

Random numbers that follow from a row's values, wherever and whenever it is read.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats
from geodose.errors import InputError
from geodose.io.columns import FillValues, as_labels
from geodose.io.coordinates import read_coordinates
from geodose.io.limits import MAX_SITES
from geodose.io.table import Table
from geodose.io.tiled.tiles import Tile, Tiles
from geodose.io.units import complete_rows


def shares_of(keys: np.ndarray, seed: int) -> Floats:
    """A number in [0, 1) for each row of `keys`, equal for equal rows."""
    mixed = np.full(len(keys), seed % 2**63 + 1, np.uint64)
    for column in (keys.astype(float) + 0.0).T:  # adding 0 turns -0 into 0
        mixed = pd.util.hash_array(pd.util.hash_array(mixed) ^ column.copy().view(np.uint64))
    return (mixed >> np.uint64(11)) / 2.0**53


SAMPLED = 100_000  # observed cells
SCATTERED = 50_000  # cells that stand for all, where an average over the land is wanted
# So that a small site or a rare category is in the sample too, each label gets patches of its own:
# at most 8, and fewer (down to one) where all labels together would get over 400.
MOST_A_LABEL, FOR_ALL_LABELS = 8, 400


@dataclass(eq=False)
class TileCounts:
    """What a pass over some tiles found: counts of rows, hashes, and candidates for the sample."""

    rows: dict[int, int] = field(default_factory=dict)  # by tile
    usable: dict[int, int] = field(default_factory=dict)  # rows that can be asked about
    digests: dict[int, bytes] = field(default_factory=dict)
    observed: int = 0
    dropped: Counter[str] = field(default_factory=Counter)  # rows, by reason
    sites: set[str] = field(default_factory=set)
    fill_values: dict[str, FillValues] = field(default_factory=dict)  # by column
    # The patches with the lowest lots, with columns lot, tile and cells. `by_label` has the lowest
    # lots for each label of each grouping column.
    patches: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_label: pd.DataFrame = field(default_factory=pd.DataFrame)

    def add(self, other: "TileCounts", most: int) -> None:
        """Merge in the census of other tiles, keeping just enough patches for `most` cells."""
        self.rows |= other.rows
        self.usable |= other.usable
        self.digests |= other.digests
        self.observed += other.observed
        self.dropped += other.dropped
        self.sites |= other.sites
        for name, found in other.fill_values.items():
            self.fill_values[name] = self.fill_values.get(name, FillValues()) + found
        if len(other.patches):
            patches = pd.concat([self.patches, other.patches]).sort_values("lot")
            before = patches["cells"].cumsum() - patches["cells"]
            self.patches = patches[
                patches["lot"] <= patches["lot"][(before < most).to_numpy()].max()
            ]
        if len(other.by_label):
            lots = pd.concat([self.by_label, other.by_label], ignore_index=True)
            self.by_label = lots[_rank_within_label(lots) <= MOST_A_LABEL]
            for name, count in self.by_label.groupby("column")["label"].nunique().items():
                if count > MAX_SITES:
                    raise InputError(
                        f"{name!r} has over {MAX_SITES:,} different labels, which is the limit. "
                        "Leave it out, or group its values."
                    )

    def chosen(self) -> dict[int, Floats]:
        """The lots of the sample's patches, by tile."""
        lots = self.patches
        if len(self.by_label):
            labels = len(self.by_label.drop_duplicates(["column", "label"]))
            each = np.clip(FOR_ALL_LABELS // labels, 1, MOST_A_LABEL)
            lots = pd.concat([lots, self.by_label[_rank_within_label(self.by_label) <= each]])
        return {int(str(tile)): some["lot"].to_numpy() for tile, some in lots.groupby("tile")}

    @property
    def fingerprint(self) -> str:
        """A hash of the values that are used, and of nothing else in the file."""
        return hashlib.sha256(b"".join(d for _, d in sorted(self.digests.items()))).hexdigest()


def count_tiles(tiles: Tiles, numbers: Iterable[int], seed: int, most: int) -> TileCounts:
    """Read the tiles with these numbers and count them. `most` is the sample's size in cells."""
    census, names = TileCounts(), tiles.source.names
    for number in numbers:
        tile = tiles.read(number)
        read_coordinates(tile.table, names.coords)  # refuses impossible degrees
        usable, observed, dropped = _kinds_of_rows(tiles, tile)
        lot = shares_of(tile.patch[observed], seed)
        lots, cells = np.unique(lot, return_counts=True)
        labels = {name: as_labels(tile.table, name) for name in tiles.source.grouping}
        by_label = [
            pd.DataFrame({"lot": lot, "label": values[observed]})
            .dropna()
            .drop_duplicates()
            .astype({"label": str})
            .assign(tile=number, column=name)
            for name, values in labels.items()
        ]
        numbered = tile.table.frame.set_axis(pd.Index(tile.table.source_rows))
        content = pd.util.hash_pandas_object(numbered).to_numpy()
        one = TileCounts(
            rows={number: len(usable)},
            usable={number: int(usable.sum())},
            digests={
                number: hashlib.sha256(
                    content.tobytes() + usable.tobytes() + str(tile.table.crs).encode()
                ).digest()
            },
            observed=len(lot),
            dropped=Counter(dropped.value_counts().to_dict()),
            sites=set(labels[names.site].categories) if names.site else set(),
            fill_values={
                name: FillValues.of(tile.table.frame[name].to_numpy()[usable])
                for name in (*names.responses, *names.features)
                if name not in tiles.source.labelled
            },
            patches=pd.DataFrame({"lot": lots, "tile": number, "cells": cells}),
            by_label=pd.concat(by_label) if by_label else pd.DataFrame(),
        )
        census.add(one, most)
    return census


def sampled_rows(
    tiles: Tiles, lots: dict[int, Floats], seed: int, scattered_share: float
) -> tuple[list[pd.DataFrame], list[pd.DataFrame]]:
    """These tiles' rows of the sample, and a uniform random share of their usable rows.

    `lots` holds the chosen lots by tile. Both results have a frame for each tile, indexed by row
    number in the source. The second is empty if `scattered_share` is 0.
    """
    sampled, scattered = [], []
    for number, wanted in lots.items():
        tile = tiles.read(number)
        usable, observed, _ = _kinds_of_rows(tiles, tile)
        frame = tile.table.frame.set_axis(pd.Index(tile.table.source_rows))
        sampled.append(frame[observed & np.isin(shares_of(tile.patch, seed), wanted)])
        if scattered_share:
            places = frame[list(tiles.source.names.coords)].to_numpy()
            scattered.append(frame[usable & (shares_of(places, seed + 1) < scattered_share)])
    return sampled, scattered


def as_table(tiles: Tiles, frames: list[pd.DataFrame]) -> Table:
    frame = pd.concat(frames).sort_index().astype(dict.fromkeys(tiles.source.labelled, "category"))
    rows = frame.index.to_numpy()
    return replace(tiles.source.empty, frame=frame.reset_index(drop=True), source_rows=rows)


def _kinds_of_rows(tiles: Tiles, tile: Tile) -> tuple[Bools, Bools, pd.Series]:
    """Which can be asked about, which of those are observed, and why each other row cannot."""
    names, frame = tiles.source.names, tile.table.frame
    rows, dropped = complete_rows(
        tile.table, {name: frame[name].to_numpy() for name in names.needed}
    )
    usable = np.zeros(len(frame), bool)
    usable[rows] = True
    return usable, usable & frame[names.responses].notna().all(axis=1).to_numpy(), dropped


def _rank_within_label(lots: pd.DataFrame) -> pd.Series:
    return lots.groupby(["column", "label"])["lot"].rank(method="dense")
