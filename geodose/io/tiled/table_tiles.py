"""Tiles of a table, whose rows come in any order and so must first be sorted onto the disk."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import ipc
from scipy.spatial import KDTree

from geodose.arrays import Bools, Floats, Ints
from geodose.atomic import replacing
from geodose.errors import InputError
from geodose.io.coordinates import Fence
from geodose.io.tiled.sampling import sampling_keys
from geodose.io.tiled.tiles import HALO, PATCH_SIDE, LargeSource, Tile

ROWS_A_PART = 2**20  # a part is a run of the source's rows, which one task reads
# The size of the sample of places from which tiles are cut.
PLACES_A_TILE = 16
FEWEST_PLACES = 20_000
MOST_FAR_PLACES = 10_000  # kept from one part. So many are another field, and not strays.
# The median distance to the nearest neighbour, among random points at one per unit of area.
MEDIAN_GAP = 0.47
# Columns that are added to the sorted rows.
ROW = "geodose row"
INSIDE = "geodose inside"
ELIGIBLE = "geodose eligible"


class Cut(NamedTuple):
    """Divides the plane. Each side is another cut, or a tile's number."""

    axis: int
    at: float
    below: "Cut | int"
    above: "Cut | int"


def parts_of(source: LargeSource) -> list[range]:
    starts = range(0, source.cells, ROWS_A_PART)
    return [range(start, min(start + ROWS_A_PART, source.cells)) for start in starts]


def places_to_sample(source: LargeSource, side: int) -> int:
    return max(FEWEST_PLACES, PLACES_A_TILE * source.cells // side**2)


def some_places(source: LargeSource, rows: range, most: int) -> pd.Series:
    """A sample of the places among these rows, with the number of rows at each.

    A place is a distinct pair of coordinates. The `most` with the lowest sampling keys (hashes
    of the coordinates) are taken, so the sample does not depend on the order of the rows.
    """
    places = source.read(rows).frame[list(source.names.coords)].dropna()
    keys = sampling_keys(places.to_numpy(), 0)
    highest_key = np.unique(keys)[:most].max(initial=0)
    return lowest_keys([places[keys <= highest_key].value_counts()], most)


def beyond_the_fence(
    source: LargeSource, rows: range, fence: Fence
) -> tuple[pd.DataFrame, set[str]]:
    """The places of these rows outside the fence, with their sites, and the sites inside it.

    The fence is a wide circle around most of the data, so places outside it may be strays.
    """
    frame = source.read(rows).frame
    site = source.names.site
    places = frame[list(source.names.coords)].set_axis(["x", "y"], axis=1)
    places["site"] = frame[site].astype(str) if site else ""
    far = fence.excludes(places[["x", "y"]].to_numpy())
    return places[far].drop_duplicates()[:MOST_FAR_PLACES], set(places["site"][~far].unique())


def lowest_keys(counts: list[pd.Series], most: int) -> pd.Series:
    """Merge results of `some_places`, and keep the `most` places with the lowest keys."""
    total = pd.concat(counts).groupby(level=[0, 1]).sum()
    return total.iloc[np.argsort(sampling_keys(total.index.to_frame().to_numpy(), 0))[:most]]


@dataclass(frozen=True, eq=False)
class TableTiles:
    """Boxes that hold about as many rows each. `folder` gets a file for each part of the source."""

    source: LargeSource
    folder: Path
    cuts: Cut | int
    count: int
    middle: Floats  # the median of the sampled places
    spacing: float  # the estimated distance between neighbouring places
    rows_a_place: float

    @classmethod
    def around(cls, source: LargeSource, rows: pd.Series, side: int, folder: Path) -> "TableTiles":
        """Cut the plane into tiles of about `side` squared rows each.

        `rows` is the number of rows at each sampled place: the `lowest_keys` of every part's
        `some_places`.
        """
        places = rows.index.to_frame().to_numpy(float)
        share = rows.sum() / source.cells
        if len(places) < 2:
            raise InputError(f"{source.empty.name} has too few distinct places. Check --coords.")
        gap = np.median(KDTree(places).query(places, [2])[0])
        count = 0

        def cut(points: Floats) -> Cut | int:
            nonlocal count
            axis = int(np.ptp(points, axis=0).argmax())
            at = float(np.median(points[:, axis]))
            below = points[:, axis] < at
            if len(points) * rows.mean() <= 1.4 * share * side**2 or not below.any():
                count += 1
                return count - 1
            return Cut(axis, at, cut(points[below]), cut(points[~below]))

        cuts = cut(places)
        spacing = float(gap / MEDIAN_GAP * np.sqrt(share))
        return cls(source, folder, cuts, count, np.median(places, axis=0), spacing, rows.mean())

    @property
    def patch_side(self) -> float:
        """Narrower where a place has several rows, so that a patch has as many rows as a grid's."""
        return PATCH_SIDE / float(np.sqrt(self.rows_a_place))

    def __len__(self) -> int:
        return self.count

    def middle_and_neighbours(self) -> Floats:
        return self.middle + self.spacing * np.array([[0, 0], [1, 0], [0, 1]])

    def sort(self, rows: range) -> None:
        """Write one part of the source as an Arrow file, with a record batch for each tile.

        A batch has the part's rows that lie in the tile or in its halo.
        """
        table = self.source.read(rows)
        frame = table.frame.astype(dict.fromkeys(self.source.labelled, "str"))
        frame[ROW] = table.source_rows
        if table.eligible is not None:
            frame[ELIGIBLE] = table.eligible
        places = frame[list(self.source.names.coords)].to_numpy()
        every = np.arange(len(frame))
        found = list(self._rows_by_tile(self.cuts, places, every, np.ones(len(frame), bool)))
        whole = pyarrow.RecordBatch.from_pandas(frame, preserve_index=False)
        schema = whole.schema.append(pyarrow.field(INSIDE, pyarrow.bool_()))
        schema = schema.with_metadata({"tiles": json.dumps([tile for tile, _, _ in found])})
        options = ipc.IpcWriteOptions(compression="lz4")
        with (
            replacing(self._file(rows)) as draft,
            ipc.new_file(draft, schema, options=options) as file,
        ):
            for _, taken, inside in found:
                file.write_batch(whole.take(taken).append_column(INSIDE, pyarrow.array(inside)))

    def read(self, number: int, halo: bool = False) -> Tile:
        frames = []
        for rows in parts_of(self.source):
            with pyarrow.memory_map(str(self._file(rows))) as mapped:
                file = ipc.open_file(mapped)
                if number in (tiles := json.loads(file.schema.metadata[b"tiles"])):
                    frames.append(file.get_batch(tiles.index(number)).to_pandas())
        frame = pd.concat(frames)
        frame = (frame if halo else frame[frame[INSIDE]]).reset_index(drop=True)
        table = replace(
            self.source.empty,
            frame=frame[list(self.source.columns)].astype(
                dict.fromkeys(self.source.labelled, "category")
            ),
            eligible=frame[ELIGIBLE].to_numpy() if ELIGIBLE in frame else None,
            source_rows=frame[ROW].to_numpy(),
        )
        offsets = np.nan_to_num(frame[list(self.source.names.coords)].to_numpy() - self.middle)
        patch = np.floor(offsets / (self.patch_side * self.spacing)).astype(np.int64)
        return Tile(self.source.without_strays(table), frame[INSIDE].to_numpy(), patch)

    def _file(self, rows: range) -> Path:
        return self.folder / f"{rows.start}.arrow"

    def _rows_by_tile(
        self, cut: Cut | int, places: Floats, rows: Ints, inside: Bools
    ) -> Iterator[tuple[int, Ints, Bools]]:
        """Yield each tile's number, its rows with its halo's, and which of those are inside it.

        A row without coordinates goes below every cut.
        """
        if not len(rows):
            return
        if isinstance(cut, int):
            yield cut, rows, inside
            return
        beyond = places[rows, cut.axis] - cut.at
        near = np.abs(beyond) <= HALO * self.spacing
        for side, own in ((cut.below, ~(beyond >= 0)), (cut.above, beyond >= 0)):
            yield from self._rows_by_tile(
                side, places, rows[own | near], (inside & own)[own | near]
            )
