"""Writing sets to a file, whole or not at all. Workers write those of large data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from geodose.api.sets_table import count_sets
from geodose.api.tile_sets import Digest, TableSets, TileSets, fit_in_memory
from geodose.arrays import Floats
from geodose.atomic import check_writable, writing_output
from geodose.engine.execution.session import Session, batched
from geodose.errors import InputError, refuse_address
from geodose.io.coordinates import is_even, with_coordinates
from geodose.io.read.images import GEOTIFF
from geodose.io.tiled.tiles import LargeSource
from geodose.io.write.sets import (
    PARTS_MARK,
    check_output,
    check_path,
    check_spares_input,
    check_table_output,
    write_parquet,
    write_sets,
)
from geodose.io.write.tables import write_table
from geodose.seeds import digest

TILES_A_TASK = 4
CUBES = (".zarr", ".nc", *GEOTIFF)


@dataclass(frozen=True)
class Destination:
    """The file for the sets, and the folder for their plots."""

    path: Path
    plots: Path | None

    @classmethod
    def of(cls, path: str | Path, plots: str | Path | None) -> "Destination":
        refuse_address(path, "--out")
        return cls(Path(path).expanduser().absolute(), _local_path(plots, "--plots"))

    def check(self, session: Session, fitted_file: Path | None) -> None:
        """Raise if the output would replace the fitted data, the plots or the run."""
        if fitted_file:
            check_spares_input(self.path, fitted_file)
        for flag, folder in (("--plots", self.plots), ("--run-dir", session.run_dir)):
            if folder and folder.expanduser().resolve().is_relative_to(self.path.resolve()):
                raise InputError(f"{flag} {folder} would lie in the output. Choose another path.")
        if self.plots:
            check_writable(self.plots.resolve(), "--plots")

    def plot_sets(self, overview: pd.DataFrame, observed_doses: Floats) -> None:
        if self.plots:
            from geodose.plots.sets import save_plots  # loads matplotlib

            save_plots(overview, observed_doses, self.plots)

    def plot_prescription(self, overview: pd.DataFrame) -> None:
        if self.plots:
            from geodose.plots.sets import plot_prescription  # loads matplotlib
            from geodose.plots.style import save_figures

            maps = {name: plot_prescription(overview, name) for name in ("dose", "gain")}
            save_figures(maps, self.plots)


@dataclass(frozen=True)
class CurveDestination:
    """The file for a response table and the folder for its plot, if they are wanted."""

    path: Path | None
    plots: Path | None

    @classmethod
    def of(cls, path: str | Path | None, plots: str | Path | None) -> "CurveDestination":
        return cls(_local_path(path, "--out"), _local_path(plots, "--plots"))

    def check(self, inputs: Sequence[Path | None]) -> None:
        if self.path:
            for source in inputs:
                check_table_output(self.path, source)
        if self.plots:
            check_writable(self.plots.resolve(), "--plots")

    def write(self, curve: pd.DataFrame, observed_doses: Floats) -> None:
        if self.path:
            write_table(curve, self.path)
        if self.plots:
            from geodose.plots.curve import plot_curve, plot_scales  # loads matplotlib
            from geodose.plots.style import save_figures

            figures = {"curve": plot_curve(curve, observed_doses)}
            if "by_scale" in curve.attrs:
                figures["scales"] = plot_scales(curve)
            save_figures(figures, self.plots)


def _local_path(path: str | Path | None, flag: str) -> Path | None:
    if path is None:
        return None
    refuse_address(path, flag)
    return Path(path).expanduser()


def check_large_output(path: Path, source: LargeSource, rows_a_cell: int, session: Session) -> None:
    """Refuse an output path or format that cannot take these sets, before any work is done."""
    check_path(path, source.empty.path)
    suffix = path.suffix.lower()
    if _is_written_whole(suffix, source, rows_a_cell):
        if suffix in GEOTIFF:  # whether the rows are pixels depends on all of their coordinates
            session.do("check the output", _check_whole, [(source, path)])
        return
    grid = source.grid()
    fitting = [".zarr", ".parquet", ".nc", *(GEOTIFF if grid and is_even(grid) else ())]
    if suffix not in fitting:
        raise InputError(
            f"{source.cells * rows_a_cell:,} sets of {source.empty.name} cannot be written as "
            f"{suffix}. Write {', '.join(fitting[:4])}, which have no limit."
        )


def _check_whole(source: LargeSource, path: Path) -> None:
    check_output(path, source.places(), source.names.coords)


def _is_written_whole(suffix: str, source: LargeSource, rows_a_cell: int) -> bool:
    """Whether one worker writes the whole output, as for small data.

    One file in the source's order is handier, so it does if the sets fit in memory. But a grid that
    is written as arrays always goes by chunks.
    """
    return fit_in_memory(source.cells, rows_a_cell) and not (suffix in CUBES and source.on_grid)


def write(sets: TableSets | TileSets, path: Path, session: Session, with_overview: bool) -> Digest:
    """Write the sets in the format that the suffix names. `path` is absolute."""
    if isinstance(sets, TableSets):
        return _write_table(sets, path)
    sets = replace(sets, answers=session.share(sets.answers))
    suffix = path.suffix.lower()
    if _is_written_whole(suffix, sets.tiled.tiles.source, sets.rows_a_cell):
        return Digest.joined(session.each("write", _write_whole, [(sets, path, with_overview)]))
    # With a name that follows from the run, a resume clears the draft that a killed writer left.
    with writing_output(path, digest(path.resolve(), session.folder)) as draft:
        if suffix != ".parquet":
            return _write_cube(sets, draft, session, with_overview)
        draft.mkdir()
        (draft / PARTS_MARK).touch()
        batches = batched(sets.tile_numbers, TILES_A_TASK)
        orders = [(sets, numbers, draft, with_overview) for numbers in batches]
        return Digest.joined(session.each("write", _write_parquet_parts, orders))


def _write_table(result: TableSets, path: Path) -> Digest:
    place = result.rows.place
    write_sets(result.sets, result.table, path, place.names)
    return Digest(count_sets(result.sets), with_coordinates(result.sets, place))


def _write_whole(sets: TileSets, path: Path, with_overview: bool) -> Digest:
    """Write all the sets as for small data: in the source's order, and with its geometry."""
    tables = [sets.of(number) for number in sets.tile_numbers]
    whole = sets.gathered(tables)
    write_sets(whole.sets, whole.table, path, whole.rows.place.names)
    return Digest.joined(sets.digest(table, with_overview) for table in tables)


def _write_parquet_parts(
    sets: TileSets, numbers: Sequence[int], folder: Path, with_overview: bool
) -> Digest:
    digests = []
    for number in numbers:
        table = sets.of(number)
        write_parquet(table, folder / f"tile-{number:07}.parquet")
        digests.append(sets.digest(table, with_overview))
    return Digest.joined(digests)


def _write_cube(sets: TileSets, draft: Path, session: Session, with_overview: bool) -> Digest:
    """Workers fill a Zarr store. For NetCDF or GeoTIFF, one of them then copies it."""
    from geodose.api import tile_cubes  # loads xarray, Dask and Zarr
    from geodose.io.write.zarr_cubes import convert_cube

    store = draft if draft.suffix.lower() == ".zarr" else draft.with_name("cube")
    layout = tile_cubes.CubeLayout.of(sets, dose_as_variable=sets.prescriber is not None)
    session.do("lay out the output", tile_cubes.start_store, [(sets, layout, store)])
    batches = batched(layout.chunks(sets), TILES_A_TASK)
    orders = [(sets, layout, chunks, store, with_overview) for chunks in batches]
    written = Digest.joined(session.each("write", tile_cubes.fill_store, orders))
    if store != draft:
        session.do("convert the output", convert_cube, [(store, layout.names, draft)])
    return written
