"""A bounded, seeded sample of large data, in patches, so that near neighbours stay together.

A patch is a small square of cells. Each has a sampling key: a uniform random number that is hashed
from its position and the seed. The sample is the observed cells of the patches with the lowest
keys (bottom-k sampling), so tiles can be counted separately and in any order.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats
from geodose.errors import InputError
from geodose.io.columns import FillValues, as_labels
from geodose.io.coordinates import read_coordinates
from geodose.io.limits import MAX_SITES
from geodose.io.table import Table
from geodose.io.tiled.tiles import LargeSource, Tile, Tiles
from geodose.io.units import complete_rows

SAMPLED = 100_000  # observed cells in the sample of patches
EVENLY_SAMPLED = 50_000  # cells that stand for all, where an average over the cells is wanted
# So that a small site or a rare category is in the sample too, each label gets patches of its own.
MOST_PATCHES_A_LABEL = 8
PATCHES_FOR_ALL_LABELS = 400  # with many labels each gets fewer, but at least one


def sampling_keys(values: np.ndarray, seed: int) -> Floats:
    """A uniform number in [0, 1) for each row of (row, column) `values`, equal for equal rows."""
    mixed = np.full(len(values), seed % 2**63 + 1, np.uint64)
    for column in (values.astype(float) + 0.0).T:  # adding 0 turns -0 into 0
        mixed = pd.util.hash_array(pd.util.hash_array(mixed) ^ column.copy().view(np.uint64))
    return (mixed >> np.uint64(11)) / 2.0**53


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
    # The patches with the lowest keys, with the columns key, tile and cells.
    patches: pd.DataFrame = field(default_factory=pd.DataFrame)
    # The lowest keys for each label of each grouping column: key, label, tile and column.
    by_label: pd.DataFrame = field(default_factory=pd.DataFrame)

    def add(self, other: "TileCounts", most: int) -> None:
        """Merge in the counts of other tiles, keeping just enough patches for `most` cells."""
        self.rows |= other.rows
        self.usable |= other.usable
        self.digests |= other.digests
        self.observed += other.observed
        self.dropped += other.dropped
        self.sites |= other.sites
        for name, found in other.fill_values.items():
            self.fill_values[name] = self.fill_values.get(name, FillValues()) + found
        if len(other.patches):
            patches = pd.concat([self.patches, other.patches]).sort_values("key")
            cells_before = patches["cells"].cumsum() - patches["cells"]
            highest_key = patches["key"][(cells_before < most).to_numpy()].max()
            self.patches = patches[patches["key"] <= highest_key]
        if len(other.by_label):
            keys = pd.concat([self.by_label, other.by_label], ignore_index=True)
            self.by_label = keys[_rank_within_label(keys) <= MOST_PATCHES_A_LABEL]
            self._check_label_counts()

    def _check_label_counts(self) -> None:
        for name, count in self.by_label.groupby("column")["label"].nunique().items():
            if count > MAX_SITES:
                raise InputError(
                    f"{name!r} has over {MAX_SITES:,} different labels, which is the limit. "
                    "Leave it out, or group its values."
                )

    def chosen(self) -> dict[int, Floats]:
        """The keys of the sample's patches, by tile."""
        keys = self.patches
        if len(self.by_label):
            labels = len(self.by_label.drop_duplicates(["column", "label"]))
            each = np.clip(PATCHES_FOR_ALL_LABELS // labels, 1, MOST_PATCHES_A_LABEL)
            keys = pd.concat([keys, self.by_label[_rank_within_label(self.by_label) <= each]])
        return {int(str(tile)): some["key"].to_numpy() for tile, some in keys.groupby("tile")}

    @property
    def usable_cells(self) -> int:
        return sum(self.usable.values())

    @property
    def fingerprint(self) -> str:
        """A hash of the values that are used, and of nothing else in the file."""
        in_order = (digest for _, digest in sorted(self.digests.items()))
        return hashlib.sha256(b"".join(in_order)).hexdigest()


def _rank_within_label(keys: pd.DataFrame) -> pd.Series:
    return keys.groupby(["column", "label"])["key"].rank(method="dense")


def count_tiles(tiles: Tiles, numbers: Iterable[int], seed: int, most: int) -> TileCounts:
    """Read the tiles with these numbers and count them. `most` is the sample's size in cells."""
    counts = TileCounts()
    for number in numbers:
        counts.add(_count_tile(tiles.source, tiles.read(number), number, seed), most)
    return counts


def _count_tile(source: LargeSource, tile: Tile, number: int, seed: int) -> TileCounts:
    names = source.names
    table = tile.table
    read_coordinates(table, names.coords)  # refuses impossible degrees
    usable, observed, dropped = _kinds_of_rows(source, table)
    key = sampling_keys(tile.patch[observed], seed)
    keys, cells = np.unique(key, return_counts=True)
    labels = {name: as_labels(table, name) for name in source.grouping}
    by_label = [
        pd.DataFrame({"key": key, "label": values[observed]})
        .dropna()
        .drop_duplicates()
        .astype({"label": str})
        .assign(tile=number, column=name)
        for name, values in labels.items()
    ]
    used = _numbered(table).drop(columns=list(source.carried))
    content = pd.util.hash_pandas_object(used).to_numpy()
    digest = hashlib.sha256(content.tobytes() + usable.tobytes() + str(table.crs).encode())
    numeric = [name for name in (*names.responses, *names.features) if name not in source.labelled]
    return TileCounts(
        rows={number: len(usable)},
        usable={number: int(usable.sum())},
        digests={number: digest.digest()},
        observed=len(key),
        dropped=Counter(dropped.value_counts().to_dict()),
        sites=set(labels[names.site].categories) if names.site else set(),
        fill_values={name: FillValues.of(table.frame[name].to_numpy()[usable]) for name in numeric},
        patches=pd.DataFrame({"key": keys, "tile": number, "cells": cells}),
        by_label=pd.concat(by_label) if by_label else pd.DataFrame(),
    )


class SampledRows(NamedTuple):
    """A frame for each tile that was read, indexed by row number in the source."""

    in_patches: list[pd.DataFrame]  # the observed rows of the chosen patches
    even: list[pd.DataFrame]  # a uniform random share of the usable rows


def sampled_rows(
    tiles: Tiles, keys: dict[int, Floats], seed: int, even_share: float
) -> SampledRows:
    """Read both samples from some tiles. `keys` has those tiles' chosen patches, if any."""
    found = SampledRows([], [])
    for number, wanted in keys.items():
        tile = tiles.read(number)
        usable, observed, _ = _kinds_of_rows(tiles.source, tile.table)
        frame = _numbered(tile.table)
        found.in_patches.append(frame[observed & np.isin(sampling_keys(tile.patch, seed), wanted)])
        if even_share:
            places = frame[list(tiles.source.names.coords)].to_numpy()
            found.even.append(frame[usable & (sampling_keys(places, seed + 1) < even_share)])
    return found


def as_table(source: LargeSource, frames: list[pd.DataFrame]) -> Table:
    """The frames of `SampledRows` as one table, in the source's order."""
    frame = pd.concat(frames).sort_index().astype(dict.fromkeys(source.labelled, "category"))
    rows = frame.index.to_numpy()
    return replace(source.empty, frame=frame.reset_index(drop=True), source_rows=rows)


def _numbered(table: Table) -> pd.DataFrame:
    return table.frame.set_axis(pd.Index(table.source_rows))


def _kinds_of_rows(source: LargeSource, table: Table) -> tuple[Bools, Bools, pd.Series]:
    """Which can be asked about, which of those are observed, and why each other row cannot."""
    frame = table.frame
    needed = {name: frame[name].to_numpy() for name in source.names.needed}
    rows, dropped = complete_rows(table, needed)
    usable = np.zeros(len(frame), bool)
    usable[rows] = True
    has_responses = frame[source.names.responses].notna().all(axis=1).to_numpy()
    return usable, usable & has_responses, dropped
