"""Reading NetCDF, Zarr and xarray Datasets, as a grid or as a table, and stored substrates."""

import math
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from geodose.errors import InputError
from geodose.io.crs import LONGITUDE_LATITUDE, continuous_axis, is_geographic, parse_crs, reproject
from geodose.io.limits import check_size
from geodose.io.names import EASTINGS, axis_name, coordinate_pairs
from geodose.io.read import cf
from geodose.io.read.images import (
    IMAGES,
    alpha_bands,
    data_bands,
    ignoring_shadowed_alpha,
    open_image,
    transparent_at,
)
from geodose.io.table import Grid, Part, ReadOptions, Table
from geodose.spatial.substrate_store import StoredSubstrate, is_substrate


def read_cube(path: Path, options: ReadOptions, part: Part | None = None) -> Table:
    """Read a NetCDF file or a Zarr folder, or only a `part` of it."""
    if path.is_dir() and is_substrate(path):
        return _read_substrate(path, part)
    with cf.open_cube(path, decode_times=False) as data:
        return from_dataset(data, path.name, options, part)


def cube_shape(path: Path) -> tuple[int, ...]:
    """The height and width of the file's grid, or the length of its table."""
    if path.is_dir() and is_substrate(path):
        return (StoredSubstrate(path).size,)
    with cf.open_cube(path, decode_times=False) as data:
        return tuple(data.sizes[dim] for dim in dataset_dimensions(data, path.name))


def from_dataset(
    data: xr.Dataset, name: str, options: ReadOptions, part: Part | None = None
) -> Table:
    """The table of a Dataset, or of a `part` of it, with a row for each pixel or point.

    The rows' coordinates come from the grid's axes. If those are absent, rotated or only count
    pixels, they come from the longitude and latitude variables. Without either, the coordinates
    are left to be found among the columns.
    """
    axes = cf.grid_axes(data)
    dims = dataset_dimensions(data, name)
    data, notes = _with_transparency(data, axes, options)
    if part:
        data = data.isel(dict(zip(dims, part.slices, strict=True)))
    data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim not in dims])
    has_axes = bool(axes) and all(dim in data.coords for dim in dims)
    variables, unusable = _split_variables(data, dims, skip=dims if has_axes else ())
    if unusable and not variables:
        raise InputError(f"{name}: {next(iter(unusable.values()))}")
    degrees = cf.longitude_and_latitude(data)
    if not set(degrees) <= variables.keys():
        degrees = ()
    crs = options.crs or cf.stated_crs(data, data.data_vars, axes if has_axes else ())

    if part:
        variables = {key: v for key, v in variables.items() if part.wants(key) or key in degrees}
    sizes = {dim: data.sizes[dim] for dim in dims}
    check_size(name, math.prod(sizes.values()), len(variables))
    if part:
        variables = _loaded(variables)
    columns = {key: _as_column(variable, sizes, options) for key, variable in variables.items()}

    is_rotated = has_axes and cf.is_rotated(data, axes, crs)
    if has_axes:
        only_count_pixels = not crs and all(_counts_pixels(data[dim]) for dim in axes)
        lacks_coordinates = is_rotated or only_count_pixels
    else:
        lacks_coordinates = not coordinate_pairs(list(columns))
    if degrees and lacks_coordinates:
        frame = pd.DataFrame(columns)
        coords = (degrees[0], degrees[1])
        return Table(frame, name, crs=LONGITUDE_LATITUDE, coords=coords, unusable=unusable)
    if not has_axes:
        crs = None if cf.is_about_another_pole(crs) else crs
        return Table(pd.DataFrame(columns), name, crs=crs, unusable=unusable)
    table = replace(_on_grid(columns, data, axes, crs), name=name, unusable=unusable, notes=notes)
    return _unrotated(table) if is_rotated and not options.crs else table


def dataset_dimensions(data: xr.Dataset, name: str = "X") -> tuple[str, ...]:
    """The dimensions that index the units.

    They are those of the grid, or those that the coordinates run along, or else the only one.
    """
    axes = cf.grid_axes(data)
    if axes:
        return axes
    eastings = [key for key in data.variables if axis_name(str(key)) in EASTINGS]
    for key in (*eastings, *cf.longitude_and_latitude(data)):
        along = tuple(str(dim) for dim in data[key].dims if data.sizes[dim] > 1)
        if along:
            return along[-2:]  # a model may store its grid again for each time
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
    """The variables that have one value for each unit, and what is wrong with the others.

    A variable with a `band` dimension, as rioxarray makes, gives a variable for each band.
    """
    usable = {}
    unusable = {}
    for key, variable in data.variables.items():
        extra = [str(dim) for dim in variable.dims if dim not in dims]
        if key in skip or len(extra) == variable.ndim:
            continue
        if not extra:
            usable[str(key)] = variable
        elif extra == ["band"]:
            prefix = f"{key}_" if len(data.data_vars) > 2 else ""
            for position, label in enumerate(data["band"].to_numpy()):
                band = label if isinstance(label, str) else f"band_{label}"
                usable[prefix + band] = variable.isel(band=position)
        else:
            unusable[str(key)] = (
                f"{key!r} has {variable.sizes[extra[0]]} values along {extra[0]!r} for each "
                f"unit, and one is needed. Select one or summarise them, as in "
                f"data.isel({extra[0]}=0) or data.median({extra[0]!r})."
            )
    return usable, unusable


def _loaded(variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """The variables of one part, with any Dask arrays among them computed together.

    This often runs in a task, so it starts no further tasks unless the chunks live on a cluster.
    """
    if not any(variable.chunks for variable in variables.values()):
        return variables
    import dask
    from distributed import futures_of

    lazy = list(variables.values())
    scheduler = None if futures_of(lazy) else "synchronous"
    return dict(zip(variables, dask.compute(*lazy, scheduler=scheduler), strict=True))


@ignoring_shadowed_alpha()
def _as_column(variable: xr.Variable, sizes: dict[str, int], options: ReadOptions) -> np.ndarray:
    """The variable's decoded values, broadcast to the dimensions in `sizes` and flattened."""
    decoded = xr.Variable(variable.dims, cf.decoded(variable, options.nodata))
    flat = decoded.set_dims(sizes).transpose(*sizes).to_numpy().ravel()
    return cf.with_dates(flat, variable.attrs)


def _counts_pixels(axis: xr.DataArray) -> bool:
    """Whether the axis is only an index: consecutive whole numbers without a unit."""
    if "units" in axis.attrs:
        return False
    values = axis.to_numpy()
    return bool((values % 1 == 0).all() and (np.diff(values) == 1).all())


def _on_grid(
    columns: dict[str, np.ndarray], data: xr.Dataset, axes: tuple[str, ...], crs: str | None
) -> Table:
    """The table of these columns, with the pixel centres of the Dataset's grid as x and y."""
    y_dim, x_dim = axes
    y = cf.axis_values(data, y_dim, crs)
    x = cf.axis_values(data, x_dim, crs)
    frame = pd.DataFrame(columns | Grid(x=x, y=y).coordinates())
    grid = Grid(
        x=continuous_axis(x) if crs and is_geographic(crs) else x,
        y=y,
        x_rounding=cf.axis_rounding(data, x_dim, x),
        y_rounding=cf.axis_rounding(data, y_dim, y),
    )
    return Table(frame, crs=crs, coords=("x", "y"), grid=grid, aliases={x_dim: "x", y_dim: "y"})


def _unrotated(table: Table) -> Table:
    """A rotated grid's pixels as points, at their true longitudes and latitudes."""
    if table.crs is None:
        raise InputError(
            f"{table.name} is on a rotated grid, and does not say where its pole is. Add its grid "
            "mapping or its longitudes and latitudes, or give the CRS with --crs."
        )
    rotated = table.frame[["x", "y"]].to_numpy()
    x, y = reproject(rotated, parse_crs(table.crs), parse_crs(LONGITUDE_LATITUDE)).T
    frame = table.frame.assign(x=x, y=y)
    return replace(table, frame=frame, crs=LONGITUDE_LATITUDE, grid=None, aliases={})


@ignoring_shadowed_alpha()
def _with_transparency(
    data: xr.Dataset, axes: tuple[str, ...], options: ReadOptions
) -> tuple[xr.Dataset, tuple[str, ...]]:
    """The data without alpha bands, with NaN in transparent pixels, and a note for each such image.

    rioxarray keeps neither an image's mask nor which band is alpha, but it names the file.
    """
    notes = []
    for file, names in _variables_by_image(data, axes).items():
        grid = Grid(x=data[axes[1]].to_numpy(), y=data[axes[0]].to_numpy())
        with open_image(file) as image:
            hidden = xr.Variable(axes, transparent_at(image, grid))
            only_alpha = [band + 1 for band in alpha_bands(image) if band not in data_bands(image)]
            nodata = [*options.nodata, *(n for n in image.nodatavals[:1] if n is not None)]
        for number in only_alpha:
            data, alpha = _without_band(data, names, number)
            if alpha is not None:  # unlike the file's, it is right for reprojected data too
                hidden = hidden | (alpha == 0)
        if not hidden.any():
            continue
        for name in names:
            if name in data:
                data = data.assign({name: _masked(data[name].variable, hidden, nodata)})
        notes.append(f"Pixels that are transparent in {file.name} are missing.")
    return data, tuple(notes)


def _variables_by_image(data: xr.Dataset, axes: tuple[str, ...]) -> dict[Path, list[Hashable]]:
    """The names of the variables on the grid that were read from each existing image file."""
    names = defaultdict(list)
    for name, array in data.data_vars.items():
        file = Path(str(array.encoding.get("source")))
        is_on_grid = bool(axes) and set(axes) <= set(array.dims) & set(array.coords)
        if is_on_grid and file.suffix.lower() in IMAGES and file.is_file():
            names[file].append(name)
    return names


def _without_band(
    data: xr.Dataset, names: list[Hashable], number: int
) -> tuple[xr.Dataset, xr.Variable | None]:
    """The data without an image's band, counted from 1, and that band if the data had it.

    `names` are the variables that were read from the image.
    """
    for name in names:
        if name not in data:
            continue
        array = data[name]
        if name in (number, f"band_{number}"):
            return data.drop_vars([name]), array.variable
        if "band" in array.dims and number in array["band"]:
            return data.drop_sel(band=number), array.sel(band=number).variable
    return data, None


def _masked(variable: xr.Variable, hidden: xr.Variable, nodata: list[float]) -> xr.Variable:
    """The decoded variable with NaN where `hidden`. Of its attributes, only the CRS stays."""
    masked = xr.Variable(variable.dims, cf.decoded(variable, nodata)).where(~hidden)
    attrs = cf.attributes(variable)
    if "grid_mapping" in attrs:
        masked.attrs["grid_mapping"] = attrs["grid_mapping"]
    return masked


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
