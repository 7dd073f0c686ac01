"""Copying a cube of sets from a Zarr store to NetCDF or GeoTIFF, in bounded memory."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr
import zarr

from geodose.io.write.cubes import MAPPING
from geodose.spatial.graph import groups
from geodose.zarr_drafts import zarr_draft


def convert_cube(cube_path: Path, names: list[str], path: Path) -> None:
    """Copy the Zarr store to NetCDF or GeoTIFF, a window at a time. One process must do it."""
    if path.suffix.lower() == ".nc":
        from geodose.io.write.netcdf import write_netcdf as write  # each needs the geo extra
    else:
        from geodose.io.write.geotiff import write_geotiff as write

    with zarr_draft(cube_path) as store:
        arrays: dict[str, Any]
        arrays = dict(zarr.open_group(store, mode="r+", use_consolidated=False).arrays())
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
