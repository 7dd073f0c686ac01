"""Reading NetCDF, Zarr and xarray Datasets, as a grid or as a table, and stored substrates."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geodose.errors import InputError, require
from geodose.io.limits import check_size
from geodose.io.names import EASTINGS, LATITUDES, LONGITUDES, NORTHINGS, axis_name
from geodose.io.read.numbers import is_nodata
from geodose.io.table import Grid, Part, ReadOptions, Table
from geodose.spatial.substrate_store import StoredSubstrate, is_substrate


def read_cube(path: Path, options: ReadOptions, part: Part | None = None) -> Table:
    """A NetCDF file or a Zarr folder."""
    if path.is_dir() and is_substrate(path):
        return _read_substrate(path, part)
    with _opened(path) as data:
        return from_dataset(data, path.name, options, part)


def cube_shape(path: Path) -> tuple[int, ...]:
    if path.is_dir() and is_substrate(path):
        return (StoredSubstrate(path).size,)
    with _opened(path) as data:
        return tuple(
            data.sizes[dim] for dim in _grid_axes(data) or _table_dimension(data, path.name)
        )


def _opened(path: Path) -> xr.Dataset:
    raw: dict[str, Any] = {"mask_and_scale": False, "decode_times": False}
    if path.is_dir():
        return xr.open_zarr(path, chunks=None, consolidated=False, **raw)
    require("netCDF4", f"Reading {path.name}")
    return xr.open_dataset(path, engine="netcdf4", **raw)


def from_dataset(
    data: xr.Dataset, name: str, options: ReadOptions, part: Part | None = None
) -> Table:
    axes = _grid_axes(data)
    dims = axes or _table_dimension(data, name)
    if part:
        data = data.isel(dict(zip(dims, part.slices, strict=True)))
    data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim not in dims])
    has_grid = bool(axes) and all(dim in data.coords for dim in dims)
    variables, unusable = _split_variables(data, dims, skip=dims if has_grid else ())
    if unusable and not variables:
        raise InputError(f"{name}: {next(iter(unusable.values()))}")
    sizes = {dim: data.sizes[dim] for dim in dims}
    variables = {key: v for key, v in variables.items() if part is None or part.wants(key)}
    check_size(name, math.prod(sizes.values()), len(variables))
    columns = {key: _values(values, sizes, options) for key, values in variables.items()}
    crs = _crs(data)
    if not has_grid:
        return Table(pd.DataFrame(columns), name, crs, unusable=unusable)
    north, east = (_values(data[dim].variable, {dim: sizes[dim]}, ReadOptions()) for dim in dims)
    grid = Grid(x=east.astype(float), y=north.astype(float))
    in_degrees = axis_name(dims[1]) in LONGITUDES or "degree" in str(
        data[dims[1]].attrs.get("units")
    )
    return Table(
        pd.DataFrame(columns | grid.coordinates()),
        name,
        crs or ("EPSG:4326" if in_degrees else None),
        coords=("x", "y"),
        grid=grid,
        unusable=unusable,
        aliases={dims[1]: "x", dims[0]: "y"},
    )


def _grid_axes(data: xr.Dataset) -> tuple[str, ...]:
    """The north and east dimensions, if it has both."""
    found = [
        [
            str(dim)
            for dim in data.dims
            if axis_name(str(dim)) in names or data[dim].attrs.get("axis") == axis
        ]
        for axis, names in (("Y", NORTHINGS + LATITUDES), ("X", EASTINGS + LONGITUDES))
    ]
    return (found[0][0], found[1][0]) if all(found) else ()


def _table_dimension(data: xr.Dataset, name: str) -> tuple[str, ...]:
    """The dimensions that the coordinates run along, or else the only one."""
    for key, variable in data.variables.items():
        if axis_name(str(key)) in EASTINGS + LONGITUDES and variable.ndim:
            return tuple(map(str, variable.dims))
    long = [str(dim) for dim, size in data.sizes.items() if size > 1]
    if len(long) != 1:
        raise InputError(
            f"{name} is neither a grid nor a table: its dimensions are {dict(data.sizes)}. "
            "Name the spatial dimensions x and y, or lon and lat."
        )
    return (long[0],)


def _split_variables(
    data: xr.Dataset, dims: tuple[str, ...], skip: tuple[str, ...]
) -> tuple[dict[str, xr.Variable], dict[str, str]]:
    """The variables that have one value a unit, and what is wrong with the others."""
    usable, unusable = {}, {}
    for key, variable in data.variables.items():
        extra = [str(dim) for dim in variable.dims if dim not in dims]
        if key in skip or len(extra) == variable.ndim:
            continue
        if not extra:
            usable[str(key)] = variable
        elif extra == ["band"]:
            for position, label in enumerate(data["band"].to_numpy()):
                band = label if isinstance(label, str) else f"band_{label}"
                prefix = f"{key}_" if len(data.data_vars) > 2 else ""
                usable[prefix + band] = variable.isel(band=position)
        else:
            unusable[str(key)] = (
                f"{key!r} has {variable.sizes[extra[0]]} values along {extra[0]!r} for each "
                f"unit, and one is needed. Select one or summarise them, as in "
                f"data.isel({extra[0]}=0) or data.median({extra[0]!r})."
            )
    return usable, unusable


def _values(variable: xr.Variable, sizes: dict[str, int], options: ReadOptions) -> np.ndarray:
    """Flat, unpacked, and NaN where missing."""
    stored = variable.compute()
    if stored.dtype.kind == "S":
        stored = stored.copy(data=np.char.decode(stored.to_numpy(), "utf-8", "replace"))
    values = xr.decode_cf(xr.Dataset({"v": stored}), decode_times=False)["v"].variable
    if stored.dtype.kind in "iuf":
        declared = [variable.attrs.get(key, ()) for key in ("nodata", "nodatavals")]
        nodata = [float(n) for value in declared for n in np.ravel(value) if n is not None]
        if (missing := is_nodata(stored.to_numpy(), [*nodata, *options.nodata])).any():
            values = values.copy(data=np.where(missing, np.nan, values.to_numpy()))
    return values.set_dims(sizes).transpose(*sizes).to_numpy().ravel()


def _crs(data: xr.Dataset) -> str | None:
    holders = [data.attrs, *(variable.attrs for variable in data.variables.values())]
    found = (held.get(key) for key in ("crs_wkt", "spatial_ref", "crs") for held in holders)
    return next((str(crs) for crs in found if crs), None)


def _read_substrate(path: Path, part: Part | None) -> Table:
    stored = StoredSubstrate(path)
    if part is None:
        check_size(path.name, stored.size, len(stored.attrs["column_names"]))
    substrate = stored.load(None if part is None else np.array(part.rows))
    frame = substrate.columns.assign(
        x=substrate.coords[:, 0],
        y=substrate.coords[:, 1],
        site=pd.Categorical.from_codes(substrate.site, substrate.site_names),
    )
    return Table(
        frame,
        path.name,
        substrate.crs,
        coords=("x", "y"),
        substrate=substrate if part is None else None,
        eligible=substrate.eligible,
        about=substrate.attrs,
    )
