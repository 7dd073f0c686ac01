"""The tasks that write large output. Each writes its own files, so none waits for another."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.abc.store import Store

from geodose.api.counts import Written
from geodose.api.tile_sets import Stretch, TileSets
from geodose.errors import InputError
from geodose.io.table import Grid
from geodose.io.tiled.tiles import LargeSource
from geodose.io.write.cubes import (
    FORMAT_KEY,
    LONG_NAMES,
    MAPPING,
    NO_ROW,
    as_codes,
    described,
    legend_of,
)
from geodose.io.write.sets import check_output, write_parquet, write_sets
from geodose.spatial.graph import groups
from geodose.zarr_drafts import zarr_draft

Legends = dict[str, list[str]]  # of each column of text, with the empty label first


class Region(NamedTuple):
    """One chunk of a cube, and the rows that fill it."""

    where: tuple[slice, ...]
    stretches: list[Stretch]


def write_parquet_parts(sets: TileSets, stretches: list[Stretch], folder: Path) -> list[Written]:
    written = []
    for stretch in stretches:
        table = sets.of(stretch)
        write_parquet(table.sets, folder / f"tile-{stretch.tile:07}.parquet")
        written.append(table.written)
    return written


def start_cube(
    sets: TileSets, first: Stretch, legends: Legends, grid: Grid | None, chunk: int, path: Path
) -> list[str]:
    """Create a Zarr store with the arrays that `to_cube` would make, still empty.

    Without a grid they run along `row`. The stretch `first` is read only to learn the columns.
    Returns the variables' names in order, which a Zarr store does not keep.
    """
    source = sets.land.tiles.source
    names = list(_columns(sets, sets.of(first).sets))
    sizes = {"y": len(grid.y), "x": len(grid.x)} if grid else {"row": source.cells}
    chunks = [chunk] * len(sizes)
    coords: dict[str, Any] = {"y": grid.y, "x": grid.x} if grid else {}
    if not grid:
        names.remove("row")
        coords = {
            axis: ("row", dask.array.full(source.cells, np.nan, chunks=chunk)) for axis in "xy"
        }
    if sets.doses and not sets.finish:
        sizes, chunks = {"dose": len(sets.doses), **sizes}, [1, *chunks]
        coords["dose"] = np.sort(sets.doses)

    def variable(name: str) -> xr.Variable:
        empty = np.int32(NO_ROW) if name in legends else np.nan
        values = dask.array.full(list(sizes.values()), empty, chunks=chunks)
        return xr.Variable(
            list(sizes), values, legend_of(name, legends[name]) if name in legends else {}
        )

    cube = xr.Dataset({name: variable(name) for name in names}, coords, {FORMAT_KEY: 1})
    cube = described(cube, sets.land.encoding.place)
    with zarr_draft(path) as store:
        cube.to_zarr(store, zarr_format=3, consolidated=False, compute=False)
        if not grid:  # made with zarr, since xarray would hold the whole index in memory
            zarr.open_group(store, mode="r+", use_consolidated=False).create_array(
                "row",
                shape=source.cells,
                chunks=(chunk,),
                dtype="int64",
                dimension_names=["row"],
                attributes={"long_name": LONG_NAMES["row"]},
            )
    return [str(name) for name in cube.variables]


def write_regions(
    sets: TileSets, regions: list[Region], legends: Legends, path: Path
) -> list[Written]:
    written = []
    with zarr_draft(path) as store:
        arrays = _arrays_in(store)
        for region in regions:
            written += _write_region(sets, region, legends, arrays)
    return written


def _write_region(
    sets: TileSets, region: Region, legends: Legends, arrays: dict[str, Any]
) -> list[Written]:
    where = region.where
    by_dose = np.argsort(sets.doses) if sets.doses and not sets.finish else None
    tables = [sets.of(stretch) for stretch in region.stretches]
    table = pd.concat(part.sets for part in tables)
    shape = [run.stop - run.start for run in where]
    columns = _columns(sets, table)
    if len(where) == 1:
        x, y = _coordinates(table)
        columns |= {"x": table[x], "y": table[y]}
    for name, column in columns.items():
        values = _numbers(column, legends.get(name)).reshape(*shape, sets.rows_a_cell)
        if by_dose is not None and arrays[name].ndim > len(where):
            arrays[name][:, *where] = np.moveaxis(values[..., by_dose], -1, 0)
        else:
            arrays[name][where] = values[..., 0]
    return [part.written for part in tables]


def _arrays_in(store: Store) -> dict[str, Any]:
    return dict(zarr.open_group(store, mode="r+", use_consolidated=False).arrays())


def convert_cube(cube_path: Path, names: list[str], path: Path) -> None:
    """Copy the Zarr store to NetCDF or GeoTIFF, a window at a time. One process must do it."""
    if path.suffix.lower() == ".nc":
        from geodose.io.write.netcdf import write_netcdf as write  # each needs the geo extra
    else:
        from geodose.io.write.geotiff import write_geotiff as write

    with zarr_draft(cube_path) as store:
        arrays = _arrays_in(store)
        if arrays["x"].metadata.dimension_names == ("row",):
            _sort_by_row(arrays, cube_path.parent)
    # Without an index, so that `row` is never in memory whole.
    with xr.open_zarr(
        cube_path, chunks=None, consolidated=False, create_default_indexes=False
    ) as cube:
        write(cube[names], path)


def _sort_by_row(arrays: dict[str, Any], scratch: Path) -> None:
    """Put a table's arrays in the source's order, since CF wants the coordinate `row` to ascend.

    This is a bucket sort on disk, with one chunk in memory at a time. `row` holds each number from
    0 once, so a row's number says which chunk it belongs in.
    """
    along_row = {name: array for name, array in arrays.items() if name not in ("dose", MAPPING)}
    record = np.dtype([(name, array.dtype, array.shape[:-1]) for name, array in along_row.items()])
    (size,) = arrays["row"].chunks
    chunks = [slice(start, start + size) for start in range(0, arrays["row"].shape[0], size)]
    with TemporaryDirectory(dir=scratch) as buckets:
        for chunk in chunks:
            rows = arrays["row"][chunk]
            records = np.empty(len(rows), record)
            for name, array in along_row.items():
                records[name] = array[..., chunk].T
            for number, members in groups(rows // size).items():
                with Path(buckets, str(number)).open("ab") as bucket:
                    bucket.write(records[members].tobytes())
        for number, chunk in enumerate(chunks):
            records = np.fromfile(Path(buckets, str(number)), record)
            records = records[np.argsort(records["row"])]
            for name, array in along_row.items():
                array[..., chunk] = records[name].T


def check_whole(source: LargeSource, path: Path) -> None:
    check_output(path, source.places(), source.names.coords)


def write_whole(sets: TileSets, stretches: list[Stretch], path: Path) -> list[Written]:
    """Write all the sets as for small data: in the source's order, and with its geometry."""
    tables = [sets.of(stretch) for stretch in stretches]
    whole = pd.concat(table.sets for table in tables).sort_values("row", kind="stable")
    write_sets(
        whole.drop(columns=_coordinates(whole)),
        sets.land.tiles.source.places(),
        path,
        sets.land.encoding.names.coords,
    )
    return [table.written for table in tables]


def _coordinates(table: pd.DataFrame) -> pd.Index:
    """The names of the two columns that follow `row`."""
    return table.columns[1:3]


def _columns(sets: TileSets, table: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns that become variables of a cube."""
    plain = table.drop(columns=_coordinates(table))
    return {str(name): column for name, column in plain.items() if name != "dose" or sets.finish}


def _numbers(column: pd.Series, labels: list[str] | None) -> np.ndarray:
    if labels is None:
        return column.to_numpy(float, na_value=np.nan)
    if ((codes := as_codes(column, labels)) == NO_ROW).any():
        raise InputError(
            "Large sets of several intervals cannot be written as arrays. Write .parquet."
        )
    return codes
