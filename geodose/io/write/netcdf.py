"""Writing a cube of prediction sets as NetCDF that follows the CF conventions.

It is copied a chunk at a time, so the cube may lie on disk. netCDF4 is called directly, because
after a failed write xarray closes the file a second time and prints a traceback.
"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from geodose import __version__
from geodose.atomic import write_and_verify

GLOBAL_ATTRIBUTES = {
    "Conventions": "CF-1.11",
    "title": "Conformal prediction sets",
    "history": f"Written by geodose {__version__}",
}
# CF demands a length unit of a planar axis, and GDAL does not place a grid without such axes.
UNKNOWN_UNIT = {"units": "m", "comment": "The source states no CRS, so metres are assumed."}
CHUNK_CACHE_BYTES = 2**20  # for each variable; whole chunks are copied, so it saves no work


def write_netcdf(cube: xr.Dataset, path: Path) -> None:
    """Write the cube, then read it back and compare."""
    write_and_verify(path, write=lambda: _write(cube, path), matches=lambda: _matches(cube, path))


def _write(cube: xr.Dataset, path: Path) -> None:
    auxiliary = sorted(str(name) for name in cube.coords if name not in cube.dims)
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(GLOBAL_ATTRIBUTES | cube.attrs)
        for dimension, size in cube.sizes.items():
            file.createDimension(str(dimension), size)
        # A Zarr store lists its coordinates in no fixed order. Sorted, they give the same bytes.
        for name in [*cube.data_vars, *sorted(cube.coords, key=str)]:
            variable = cube.variables[name]
            is_data = name in cube.data_vars
            kind: Any = str if variable.dtype == object else variable.dtype.type
            stored = file.createVariable(
                str(name),
                kind,
                [str(dimension) for dimension in variable.dims],
                fill_value=np.nan if is_data and variable.dtype.kind == "f" else None,
                chunksizes=_chunk_sizes(variable),
                chunk_cache=CHUNK_CACHE_BYTES,
            )
            stored.setncatts(variable.attrs)
            if "flag_values" in variable.attrs:  # Zarr's attributes are JSON, and lose the type
                stored.flag_values = np.asarray(variable.attrs["flag_values"], variable.dtype)
            if "axis" in variable.attrs and "units" not in variable.attrs:
                stored.setncatts(UNKNOWN_UNIT)
            if is_data and auxiliary:
                stored.setncattr("coordinates", " ".join(auxiliary))
            for chunk in _chunks_of(variable):
                stored[chunk] = variable[chunk].to_numpy()


def _matches(cube: xr.Dataset, path: Path) -> bool:
    """Whether the file has every variable of the cube, with its attributes and values."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        for name, variable in cube.variables.items():
            stored = file[str(name)]
            stored.set_var_chunk_cache(CHUNK_CACHE_BYTES)
            if not variable.attrs.keys() <= set(stored.ncattrs()):
                return False
            has_nan = variable.dtype.kind == "f"
            for chunk in _chunks_of(variable):
                if not np.array_equal(stored[chunk], variable[chunk], equal_nan=has_nan):
                    return False
    return True


def _chunk_sizes(variable: xr.Variable) -> list[int] | None:
    """The variable's Zarr chunks, cut to its shape: NetCDF allows none larger than the array."""
    sizes = variable.encoding.get("chunks")
    return np.minimum(sizes, variable.shape).tolist() if sizes else None


def _chunks_of(variable: xr.Variable) -> Iterator[Any]:
    """The index of each chunk of a variable in a Zarr store, or of all of one in memory."""
    sizes = _chunk_sizes(variable)
    if sizes is None:
        return iter([...])
    slices_by_axis = [
        [slice(start, min(start + size, length)) for start in range(0, length, size)]
        for length, size in zip(variable.shape, sizes, strict=True)
    ]
    return product(*slices_by_axis)
