"""Reading the user's data: whole if they are small, and else as a sample that workers draw."""

import math
from dataclasses import dataclass, replace
from typing import cast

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
from geodose.io.encoding import Encoding
from geodose.io.names import find_names
from geodose.io.read.source import shape_of
from geodose.io.table import ReadOptions, Table
from geodose.io.tiled import sampling, table_tiles, tiles
from geodose.io.tiled.sampling import TileCounts
from geodose.io.tiled.tiles import LargeSource, first_rows
from geodose.io.units import Units, dropped_notes, load_units, no_complete_row
from geodose.seeds import Streams

TILES_A_TASK = 16
MOST_ROWS_A_PLACE = 50
# M7 and M8 use observed cells within this many cells of a target. It is less than a tile's halo,
# since a cell that is measured in degrees is not the same size everywhere.
REACH = 24


@dataclass(frozen=True, eq=False)
class TiledData:
    """What a worker needs to read any tile of large data as cells. It holds none of the data."""

    tiles: tiles.Tiles
    encoding: Encoding
    reach: float  # `REACH` as a distance in the planar coordinates that the fits use
    patch_side: float | None  # likewise; None if the sample holds every observed cell


@dataclass(frozen=True, eq=False)
class Scan:
    """What reading the user's data gave."""

    units: Units  # all of the data, or their sample
    # Only of large data:
    land: TiledData | None = None
    census: TileCounts | None = None
    scattered: Table | None = None  # a uniform random sample of the usable cells, for averages


def large_shape(data: Data, session: Session) -> tuple[int, ...] | None:
    """The data's shape if they are to be read by tiles, and otherwise None.

    A resumed run that read them whole goes on doing so.
    """
    shape = shape_of(data.path)
    if shape is None or math.prod(shape) <= limits.LARGE:
        return None
    return None if (earlier := session.earlier) and not earlier.sampled else shape


def read_whole(experiment: Experiment) -> Scan:
    cross_fitted = any(c.cross_fitted for c in experiment.configurations.values())
    return Scan(read_units(cast(Data, experiment.data), keep_unobserved=cross_fitted))


def scan_data(
    experiment: Experiment, session: Session, zones: tuple[str, ...] = (), scatter: bool = False
) -> Scan:
    """Read small data whole. For large data, have the workers count cells and draw a sample.

    `zones` names columns that group the cells, each of whose labels must be in the sample. With
    `scatter`, the survey of large data also gets its `scattered` cells.
    """
    data = cast(Data, experiment.data)
    if (shape := large_shape(data, session)) is None:
        return read_whole(experiment)
    source = open_large(experiment, shape, zones)
    session.link.admission.require(data.path)
    if (tiled := _tiles_of(source, session)) is None:
        return read_whole(experiment)
    source = tiled.source
    session.say(f"{source.empty.name}: reading {source.cells:,} cells in tiles.")
    census, seed = TileCounts(), Streams(experiment.seed).integer("sample")
    batches = [
        (tiled, some, seed, sampling.SAMPLED) for some in batched(range(len(tiled)), TILES_A_TASK)
    ]
    for part in session.each("count cells", sampling.count_tiles, batches):
        census.add(part, sampling.SAMPLED)
    usable = sum(census.usable.values())
    reasons = pd.Series(dict(sorted(census.dropped.items())), dtype=int)
    if not usable:
        raise no_complete_row(source.empty.name, reasons)
    if not census.observed:
        wanted = " and ".join(map(repr, source.names.responses))
        raise InputError(f"{source.empty.name}: no usable row has {wanted}. Check the names.")

    lots = census.chosen()
    numbers = sorted(n for n, count in census.usable.items() if n in lots or (scatter and count))
    share = scatter * sampling.SCATTERED / usable
    orders = [
        (tiled, {n: lots.get(n, np.empty(0)) for n in some}, seed, share)
        for some in batched(numbers, TILES_A_TASK)
    ]
    sampled: list[pd.DataFrame] = []
    scattered: list[pd.DataFrame] = []
    for own, strewn in session.each("draw the sample", sampling.sampled_rows, orders):
        sampled += own
        scattered += strewn
    # Strays were looked for among all the rows. In the sample, a lone patch may look like one.
    judged = ReadOptions(keep_strays=True)
    units = load_units(
        sampling.as_table(tiled, sampled),
        **vars(source.names),
        options=judged,
        fill_values=census.fill_values,
    )
    notes = [
        *stray_notes(source.strays),
        *dropped_notes(reasons, source.cells, source.names.features),
        f"The sample holds {len(units.substrate):,} of the {census.observed:,} observed cells, in "
        f"patches. M8, effects and prescriptions learn from at most about {MOST_FITTED:,} of them.",
    ]
    units = replace(units, notes=(*notes, *units.notes))
    encoding = Encoding.of(units)
    cell, is_whole = _cell_side(tiled, encoding), sum(map(len, sampled)) == census.observed
    land = TiledData(tiled, encoding, REACH * cell, None if is_whole else tiled.patch_side * cell)
    return Scan(units, land, census, sampling.as_table(tiled, scattered) if scatter else None)


def open_large(
    experiment: Experiment, shape: tuple[int, ...], zones: tuple[str, ...] = ()
) -> LargeSource:
    """Describe a large source and find its columns. Only its first rows are read."""
    data = cast(Data, experiment.data)
    first = first_rows(data.path, data.read, shape)
    names = find_names(
        first, data.outcome, data.treatment, data.coords, data.features, data.site, data.keep_gaps
    )
    screened = [name for c in experiment.configurations.values() for name in c.screen]
    numbers = [*screened, *filter(None, [data.mask])]
    return LargeSource.of(first, data.read, shape, names, numbers, zones)


def _tiles_of(source: LargeSource, session: Session) -> tiles.Tiles | None:
    """Cut the source into tiles. A table's rows are sorted into them on disk, by the workers.

    Returns None for a table that should be read whole: one with so many rows at each place that a
    sample would miss most places.
    """
    if len(source.shape) == 2:
        return tiles.GridTiles(source, tiles.SIDE)
    parts, most = table_tiles.parts_of(source), table_tiles.places_to_sample(source, tiles.SIDE)
    found: list[pd.Series] = []
    for some in session.each(
        "find places", table_tiles.some_places, [(source, p, most) for p in parts]
    ):
        found = [table_tiles.lowest_keys([*found, some], most)]
    if found[0].mean() > MOST_ROWS_A_PLACE and source.cells <= limits.MAX_UNITS:
        return None
    if not source.options.keep_strays and not source.empty.about:  # a substrate has no GPS errors
        source = replace(source, strays=_strays_of(source, found[0], session))
    tiled = table_tiles.TableTiles.around(source, found[0], tiles.SIDE, session.scratch)
    session.do("sort rows into tiles", tiled.sort, [(part,) for part in parts])
    return tiled


def _strays_of(source: LargeSource, sampled: pd.Series, session: Session) -> Floats:
    """The coordinates of the table's strays: rows far from all others, such as GPS errors."""
    in_degrees = read_coordinates(source.empty, source.names.coords).in_degrees
    fence = Fence.around(sampled.index.to_frame().to_numpy(float), in_degrees)
    orders = [(source, part, fence) for part in table_tiles.parts_of(source)]
    parts = list(session.each("find stray fixes", table_tiles.beyond_the_fence, orders))
    far = pd.concat(places for places, _ in parts).sort_values(["x", "y"])
    near_sites = {site for _, sites in parts for site in sites}
    return fence.strays(far[["x", "y"]].to_numpy(), ~far["site"].isin(near_sites).to_numpy())


def _cell_side(tiled: tiles.Tiles, encoding: Encoding) -> float:
    coords = encoding.names.coords
    steps = replace(
        tiled.source.empty, frame=pd.DataFrame(tiled.middle_and_neighbours(), columns=list(coords))
    )
    middle, *beside = encoding.on_the_plane(read_coordinates(steps, coords))
    return float(np.linalg.norm(beside - middle, axis=1).min())
