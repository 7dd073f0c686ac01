"""Has the workers write the sets of large land, so that the output appears whole or not at all."""

from collections.abc import Iterable
from pathlib import Path
from typing import cast

import pandas as pd

from geodose.api import request, tile_writers
from geodose.api.counts import Written, added_up
from geodose.api.sets import EMPTY, dose_levels, left_out, refusal_sentences
from geodose.api.tile_sets import Finish, Stretch, TileSets
from geodose.api.tile_writers import Legends, Region
from geodose.atomic import writing_output
from geodose.design.config import Data
from geodose.engine.execution.scan import Scan, TiledData
from geodose.engine.execution.session import Session, batched
from geodose.engine.stored_run import Run
from geodose.errors import InputError
from geodose.inference.gates import Refusal
from geodose.io import limits
from geodose.io.coordinates import is_even
from geodose.io.read.images import GEOTIFF
from geodose.io.table import Grid
from geodose.io.tiled.sampling import TileCounts
from geodose.io.tiled.tiles import GridTiles, LargeSource
from geodose.io.write.sets import PARTS_MARK, check_path
from geodose.seeds import digest

TILES_A_TASK = 4
CUBES = (".zarr", ".nc", *GEOTIFF)


def check_large_output(path: Path, source: LargeSource, rows_a_cell: int) -> None:
    """Refuse an output path or format that cannot take these sets, before any work is done."""
    check_path(path.expanduser().absolute(), source.path)
    suffix, grid = path.suffix.lower(), source.grid()
    if _is_written_whole(suffix, source, rows_a_cell):
        return
    fitting = [".zarr", ".parquet", ".nc", *(GEOTIFF if grid and is_even(grid) else ())]
    if suffix not in fitting:
        raise InputError(
            f"{source.cells * rows_a_cell:,} sets of {source.empty.name} cannot be written as "
            f"{suffix}. Write {', '.join(fitting[:4])}, which have no limit."
        )


def check_geotiff_possible(
    path: Path, source: LargeSource, rows_a_cell: int, session: Session
) -> None:
    """Refuse GeoTIFF output for a table whose rows are not the pixels of a grid.

    That takes all of the table's coordinates, so a worker checks it.
    """
    if path.suffix.lower() in GEOTIFF and _is_written_whole(".tif", source, rows_a_cell):
        order = source, path.expanduser().absolute()
        session.do("check the output", tile_writers.check_whole, [order])


def write_tiles(
    run: Run, scan: Scan, session: Session, path: Path, finish: Finish | None, plots: bool
) -> Written:
    """Have the workers write a finished run's sets to `path`.

    With `plots`, the result includes a sample of the sets to draw.
    """
    land, census = cast(TiledData, scan.land), cast(TileCounts, scan.census)
    data, suffix = cast(Data, run.experiment.data), path.suffix.lower()
    sets = TileSets(run.folder, land, data.doses, dose_levels(scan.units), finish, plots)
    path = path.expanduser().absolute()
    stretches = _stretches(run, census)
    if _is_written_whole(suffix, land.tiles.source, sets.rows_a_cell):
        return _gathered(session.each("write", tile_writers.write_whole, [(sets, stretches, path)]))
    # With a name that follows from the run, a resume clears the draft that a killed writer left.
    scratch_name = digest(path.resolve(), session.folder)
    with writing_output(path, scratch_name) as draft:
        if suffix == ".parquet":
            draft.mkdir()
            (draft / PARTS_MARK).touch()
            orders = [(sets, some, draft) for some in batched(stretches, TILES_A_TASK)]
            return _gathered(session.each("write", tile_writers.write_parquet_parts, orders))
        cube, legends = (
            draft if suffix == ".zarr" else draft.with_name("cube"),
            _legends(run, census, sets.levels),
        )
        grid = land.tiles.source.grid()
        chunk, regions = _regions(land, grid, census, stretches)
        (names,) = session.each(
            "lay out the output",
            tile_writers.start_cube,
            [(sets, stretches[0], legends, grid, chunk, cube)],
        )
        filling = [(sets, some, legends, cube) for some in batched(regions, TILES_A_TASK)]
        written = _gathered(session.each("write", tile_writers.write_regions, filling))
        if cube != draft:
            session.do("convert the output", tile_writers.convert_cube, [(cube, names, draft)])
        return written


def _is_written_whole(suffix: str, source: LargeSource, rows_a_cell: int) -> bool:
    """Whether one worker writes the whole output, as for small data.

    One file in the source's order is handier, so it does if the sets fit in memory. But a grid that
    is written as arrays always goes by chunks.
    """
    fits = source.cells <= limits.MAX_UNITS and source.cells * rows_a_cell <= request.MAX_SETS
    return fits and not (suffix in CUBES and source.on_grid)


def _stretches(run: Run, census: TileCounts) -> list[Stretch]:
    stretches = {tile: Stretch(tile, []) for tile, rows in sorted(census.rows.items()) if rows}
    (layout,) = run._manifest.layouts.values()
    for block, (tile, *_) in enumerate(layout.tiles or ()):
        stretches[tile].blocks.append(block)
    return list(stretches.values())


def _regions(
    land: TiledData, grid: Grid | None, census: TileCounts, stretches: list[Stretch]
) -> tuple[int, list[Region]]:
    """The side of a chunk, and each chunk: a tile of a grid, or else a run of the tiles' rows."""
    if grid:
        tiles = cast(GridTiles, land.tiles)
        windows = (tuple(slice(r.start, r.stop) for r in tiles.window(s.tile)) for s in stretches)
        return tiles.side, [Region(w, [s]) for w, s in zip(windows, stretches, strict=True)]
    size, cells = 4 * max(census.rows.values()), land.tiles.source.cells
    regions = [Region((slice(at, min(at + size, cells)),), []) for at in range(0, cells, size)]
    start = 0
    for stretch in stretches:
        stop = start + census.rows[stretch.tile]
        for (rows,), filling in regions[start // size : (stop - 1) // size + 1]:
            filling.append(
                stretch._replace(rows=slice(max(rows.start - start, 0), rows.stop - start))
            )
        start = stop
    return size, regions


def _legends(run: Run, census: TileCounts, levels: tuple[float, ...]) -> Legends:
    """Every label that each text column can hold, so that all workers use the same codes."""
    in_full = {Refusal(code).sentence: text for code, text in refusal_sentences(levels).items()}
    reasons = {*run.refusals["reason"].map(in_full), *map(left_out, census.dropped), EMPTY}
    if run.summary["n_not_applicable"].any():  # which a run does not count as a refusal
        reasons.add(Refusal.NOT_APPLICABLE.sentence)
    sites = {"site": sorted({"", *census.sites})} if census.sites else {}
    return {"refusal": sorted({"", *reasons}), "intervals": [""], **sites}


def _gathered(results: Iterable[list[Written]]) -> Written:
    """Add up the tasks' counts, and join their overviews."""
    counts: list[pd.DataFrame] = []
    overviews = []
    for parts in results:
        counts = [added_up([*counts, *(part.counts for part in parts)])]
        overviews += [part.overview for part in parts if len(part.overview)]
    overview = (
        pd.concat(overviews).sort_values("row", kind="stable") if overviews else pd.DataFrame()
    )
    return Written(counts[0], overview)
