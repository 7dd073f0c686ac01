"""Reading the user's data: whole if they are small, and else as a sample that workers draw."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.design.config import Data, Experiment
from geodose.design.substrates import read_units
from geodose.effects.regression import MOST_FITTED
from geodose.engine.execution.session import Session, batched
from geodose.errors import InputError
from geodose.io import limits
from geodose.io.coordinates import Fence, read_coordinates, stray_notes
from geodose.io.encoding import Encoding, Rows
from geodose.io.names import Names, find_column, find_coordinates, find_names
from geodose.io.read.source import Origin, read_table, shape_of
from geodose.io.table import ReadOptions, Table
from geodose.io.tiled import sampling, table_tiles, tiles
from geodose.io.tiled.sampling import SampledRows, TileCounts
from geodose.io.tiled.table_tiles import TableTiles
from geodose.io.tiled.tiles import GridTiles, LargeSource, RowTiles, Tiles, first_rows
from geodose.io.units import Units, dropped_notes, load_units, no_complete_row
from geodose.seeds import Streams

TILES_A_TASK = 16
MOST_ROWS_A_PLACE = 50
# M7 and M8 use observed cells within this many cells of a target. It is less than a tile's halo,
# since a cell that is measured in degrees is not the same size everywhere.
NEIGHBOUR_RADIUS = 24


@dataclass(frozen=True, eq=False)
class TiledData:
    """What a worker needs to read any tile of large data as cells. It holds none of the data."""

    tiles: Tiles
    encoding: Encoding
    # Both are distances in the planar coordinates of the fit. Other data than the fitted have none.
    neighbour_radius: float | None = None
    patch_side: float | None = None  # also None if the sample holds every observed cell

    @property
    def is_fitted(self) -> bool:
        """Whether the sample was drawn from these data, whose outcomes may then be neighbours."""
        return self.neighbour_radius is not None

    def cells(self, table: Table) -> Rows:
        """The usable rows of a tile's table."""
        # The fitted data may hold a site or category that has no outcome, and so is not sampled.
        return self.encoding.rows(table, keep_unknown=self.is_fitted)


class EvenSample(NamedTuple):
    """A uniform random sample of the usable cells of large data, for averages."""

    table: Table
    usable_cells: int  # that it stands for


@dataclass(frozen=True, eq=False)
class Scan:
    """What reading the user's data gave."""

    units: Units  # all of the data, or their sample
    # Only of large data:
    tiled: TiledData | None = None
    counts: TileCounts | None = None
    even_sample: EvenSample | None = None

    @property
    def usable_cells(self) -> int:
        return self.counts.usable_cells if self.counts else len(self.units.substrate)


def scan_data(experiment: Experiment, session: Session) -> Scan:
    """Read the experiment's file: whole if it is small, and otherwise by `scan_large`."""
    path = cast(Data, experiment.data).path
    shape = shape_of(path)
    if shape is None or math.prod(shape) <= limits.LARGE or session.resumes_unsampled_run:
        return read_whole(experiment)
    return scan_large(open_large(experiment, path), experiment, session)


def read_whole(experiment: Experiment, table: Table | None = None) -> Scan:
    """Pass `table` if the data have been read already."""
    cross_fitted = any(each.cross_fitted for each in experiment.configurations.values())
    return Scan(read_units(cast(Data, experiment.data), cross_fitted, table))


def open_large(
    experiment: Experiment, origin: Origin, zones: Sequence[str] = (), labels: Sequence[str] = ()
) -> LargeSource:
    """Describe large data and find their columns. Only the first rows are read.

    `zones` names columns that group the cells, each of whose labels must be in the sample.
    `labels` names other columns for the sample to have, as the table spells them.
    """
    data = cast(Data, experiment.data)
    shape = cast(tuple[int, ...], shape_of(origin))
    first = first_rows(origin, data.read, shape)
    names = find_names(
        first, data.outcome, data.treatment, data.coords, data.features, data.site, data.keep_gaps
    )
    numbers = [name for each in experiment.configurations.values() for name in each.screen]
    if data.mask:
        numbers.append(data.mask)
    return LargeSource.of(origin, first, data.read, shape, names, numbers, zones, labels)


def scan_large(
    source: LargeSource, experiment: Experiment, session: Session, with_even_sample: bool = False
) -> Scan:
    """Have the workers count the cells of large data, and draw the sample to fit on."""
    _require_on_workers(source, session)
    cut = _cut_into_tiles(source, session)
    if cut is None:
        return read_whole(experiment, read_table(source.origin, source.options))
    source = cut.source
    session.say(f"{source.empty.name}: reading {source.cells:,} cells in tiles.")
    counts = _count(cut, experiment.seed, session)
    if not counts.observed:
        wanted = " and ".join(map(repr, source.names.responses))
        raise InputError(f"{source.empty.name}: no usable row has {wanted}. Check the names.")
    drawn = _draw(cut, counts, counts.chosen(), with_even_sample, experiment.seed, session)
    units = _sample_units(source, counts, drawn.in_patches)

    encoding = Encoding.of(units)
    cell_side = _cell_side(cut, encoding)
    holds_all = sum(map(len, drawn.in_patches)) == counts.observed
    tiled = TiledData(
        tiles=cut,
        encoding=encoding,
        neighbour_radius=NEIGHBOUR_RADIUS * cell_side,
        patch_side=None if holds_all else cut.patch_side * cell_side,
    )
    even_sample = _even_sample(source, counts, drawn) if with_even_sample else None
    return Scan(units, tiled, counts, even_sample)


def draw_even_sample(cut: Tiles, seed: int, session: Session) -> EvenSample:
    _require_on_workers(cut.source, session)
    counts = _count(cut, seed, session)
    return _even_sample(cut.source, counts, _draw(cut, counts, {}, True, seed, session))


def retiled(
    tiled: TiledData, origin: Origin, columns: Sequence[str], session: Session
) -> TiledData:
    """The fitted data's tiles, ready to be read from `origin` with these numeric columns too.

    A table's tiles last only as long as their session, so it may have to be sorted again.
    """
    cut = tiled.tiles
    added = [name for name in columns if name not in cut.source.columns]
    source = replace(cut.source, origin=origin, columns=(*cut.source.columns, *added))
    if isinstance(cut, GridTiles):
        return replace(tiled, tiles=replace(cut, source=source))
    boxes = cast(TableTiles, cut)
    if added or not boxes.folder.exists():
        boxes = replace(boxes, source=source, folder=_folder_for_tiles(session))
        _sort_rows(boxes, session)
    return replace(tiled, tiles=boxes)


def open_targets(
    origin: Origin, options: ReadOptions, encoding: Encoding, columns: Sequence[str]
) -> LargeSource:
    """Describe large data to answer for. They need the fitted features, and these `columns`."""
    shape = cast(tuple[int, ...], shape_of(origin))
    first = first_rows(origin, options, shape)
    fitted = encoding.names
    names = Names(
        outcome="",
        treatment=None,
        coords=find_coordinates(first, fitted.coords, ()),
        features=tuple(find_column(first, name) for name in fitted.features),
        site=find_column(first, fitted.site) if fitted.site else None,
        keep_gaps=fitted.keep_gaps,
    )
    source = LargeSource.of(origin, first, options, shape, names, numbers=columns)
    return replace(source, grouping=())  # no sample is fitted on them


def tiles_of_targets(source: LargeSource, encoding: Encoding) -> TiledData:
    is_grid = len(source.shape) == 2
    cut = GridTiles(source, tiles.SIDE) if is_grid else RowTiles(source, tiles.SIDE**2)
    return TiledData(cut, encoding)


def _require_on_workers(source: LargeSource, session: Session) -> None:
    if session.compute and isinstance(source.origin, Path):
        session.connection.admission.require(source.origin)


def _count(cut: Tiles, seed: int, session: Session) -> TileCounts:
    counts = TileCounts()
    batches = batched(range(len(cut)), TILES_A_TASK)
    orders = [(cut, numbers, _sampling_seed(seed), sampling.SAMPLED) for numbers in batches]
    for part in session.each("count cells", sampling.count_tiles, orders):
        counts.add(part, sampling.SAMPLED)
    if not counts.usable_cells:
        raise no_complete_row(cut.source.empty.name, _dropped_by_reason(counts))
    return counts


def _draw(
    cut: Tiles,
    counts: TileCounts,
    keys: dict[int, Floats],
    with_even_sample: bool,
    seed: int,
    session: Session,
) -> SampledRows:
    """Read the patches whose `keys` are given by tile, and perhaps an even sample of all tiles."""
    numbers = set(keys)
    even_share = 0.0
    if with_even_sample:
        numbers |= {number for number, usable in counts.usable.items() if usable}
        even_share = sampling.EVENLY_SAMPLED / counts.usable_cells
    orders = []
    for batch in batched(sorted(numbers), TILES_A_TASK):
        wanted = {number: keys.get(number, np.empty(0)) for number in batch}
        orders.append((cut, wanted, _sampling_seed(seed), even_share))
    drawn = SampledRows([], [])
    for part in session.each("draw the sample", sampling.sampled_rows, orders):
        drawn.in_patches.extend(part.in_patches)
        drawn.even.extend(part.even)
    return drawn


def _sampling_seed(seed: int) -> int:
    return Streams(seed).integer("sample")


def _even_sample(source: LargeSource, counts: TileCounts, drawn: SampledRows) -> EvenSample:
    return EvenSample(sampling.as_table(source, drawn.even), counts.usable_cells)


def _dropped_by_reason(counts: TileCounts) -> pd.Series:
    return pd.Series(dict(sorted(counts.dropped.items())), dtype=int)


def _sample_units(source: LargeSource, counts: TileCounts, frames: list[pd.DataFrame]) -> Units:
    """The sample as units, with notes on the whole of the data."""
    units = load_units(
        sampling.as_table(source, frames),
        **vars(source.names),
        # Strays were looked for among all the rows. In the sample, a lone patch may look like one.
        options=ReadOptions(keep_strays=True),
        fill_values=counts.fill_values,
    )
    notes = [
        *stray_notes(source.strays),
        *dropped_notes(_dropped_by_reason(counts), source.cells, source.names.features),
        f"The sample holds {len(units.substrate):,} of the {counts.observed:,} observed cells, in "
        f"patches. M8, effects and prescriptions learn from at most about {MOST_FITTED:,} of them.",
    ]
    return replace(units, notes=(*notes, *units.notes))


def _cut_into_tiles(source: LargeSource, session: Session) -> GridTiles | TableTiles | None:
    """A table's rows are sorted into their tiles on disk, by the workers.

    Returns None for a table that should be read whole: one with so many rows at each place that a
    sample would miss most places.
    """
    if len(source.shape) == 2:
        return GridTiles(source, tiles.SIDE)
    places = _sample_of_places(source, session)
    if places.mean() > MOST_ROWS_A_PLACE and source.cells <= limits.MAX_UNITS:
        return None
    is_substrate = bool(source.empty.about)  # which has no GPS errors
    if not source.options.keep_strays and not is_substrate:
        source = replace(source, strays=_strays_of(source, places, session))
    boxes = TableTiles.around(source, places, tiles.SIDE, _folder_for_tiles(session))
    _sort_rows(boxes, session)
    return boxes


def _folder_for_tiles(session: Session) -> Path:
    return session.new_scratch_path("tiles")


def _sort_rows(boxes: TableTiles, session: Session) -> None:
    orders = [(part,) for part in table_tiles.parts_of(boxes.source)]
    session.do("sort rows into tiles", boxes.sort, orders)


def _sample_of_places(source: LargeSource, session: Session) -> pd.Series:
    """The number of rows at each of a random sample of the table's distinct places."""
    most = table_tiles.places_to_sample(source, tiles.SIDE)
    orders = [(source, part, most) for part in table_tiles.parts_of(source)]
    so_far: list[pd.Series] = []
    for places in session.each("find places", table_tiles.some_places, orders):
        so_far = [table_tiles.lowest_keys([*so_far, places], most)]
    return so_far[0]


def _strays_of(source: LargeSource, sampled: pd.Series, session: Session) -> Floats:
    """The coordinates of the table's strays: rows far from all others, such as GPS errors."""
    fence = Fence.around(sampled.index.to_frame().to_numpy(float), source.place().in_degrees)
    orders = [(source, part, fence) for part in table_tiles.parts_of(source)]
    parts = list(session.each("find stray fixes", table_tiles.beyond_the_fence, orders))
    far = pd.concat(places for places, _ in parts).sort_values(["x", "y"])
    near_sites = {site for _, sites in parts for site in sites}
    return fence.strays(far[["x", "y"]].to_numpy(), ~far["site"].isin(near_sites).to_numpy())


def _cell_side(cut: GridTiles | TableTiles, encoding: Encoding) -> float:
    """The distance between neighbouring cells in the middle of the data, on the fit's plane."""
    coords = encoding.names.coords
    frame = pd.DataFrame(cut.middle_and_neighbours(), columns=list(coords))
    place = read_coordinates(replace(cut.source.empty, frame=frame), coords)
    middle, *beside = encoding.on_the_plane(place)
    return float(np.linalg.norm(beside - middle, axis=1).min())
