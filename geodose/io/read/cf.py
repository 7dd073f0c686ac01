"""What the CF conventions say of a NetCDF or Zarr variable: its missing values, axes and CRS.

Every reader of such files goes through here, so that a file means the same to every command.
"""

import json
import re
from collections.abc import Hashable, Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geodose.arrays import Bools, Floats
from geodose.errors import InputError, require
from geodose.io.crs import LONGITUDE_LATITUDE, parse_crs
from geodose.io.names import EASTINGS, LATITUDES, LONGITUDES, NORTHINGS, axis_name
from geodose.io.read.numbers import is_nodata
from geodose.spatial.lattice import float32_rounding

NETCDF = (".nc", ".nc4", ".cdf")
# What netCDF stores where nothing was written. Bytes have none: all their values are needed.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
# What identifies the north (Y) and east (X) axes. Names and units are folded by `axis_name`.
AXIS_NAMES = {
    "Y": (*NORTHINGS, *LATITUDES, "rlat"),
    "X": (*EASTINGS, *LONGITUDES, "rlon"),
}
STANDARD_NAMES = {
    "Y": ("latitude", "grid_latitude", "projection_y_coordinate"),
    "X": ("longitude", "grid_longitude", "projection_x_coordinate"),
}
DEGREES = {
    "Y": ("degreesnorth", "degreenorth", "degreesn", "degreen"),
    "X": ("degreeseast", "degreeeast", "degreese", "degreee"),
}
METRES_IN = {
    **dict.fromkeys(("km", "kilometer", "kilometre"), 1000.0),
    **dict.fromkeys(("ft", "foot", "feet", "internationalfoot"), 0.3048),
    **dict.fromkeys(("usft", "ussurveyfoot", "ussurveyfeet"), 1200 / 3937),
}


def open_cube(path: str | Path, **options: Any) -> xr.Dataset:
    """Open a NetCDF file or Zarr store lazily. Its values stay as stored, for `decoded`."""
    options |= {"mask_and_scale": False, "decode_timedelta": False, "cache": False}
    if Path(path).is_dir() or str(path).lower().endswith(".zarr"):
        return xr.open_dataset(path, engine="zarr", consolidated=False, **options)
    require("netCDF4", f"Reading {Path(path).name}")
    return xr.open_dataset(path, engine="netcdf4", **options)


def decoded(variable: xr.Variable, nodata: Iterable[float] = ()) -> np.ndarray:
    """The variable's values after its scale and offset, and NaN where they are missing.

    xarray may have done a part of that already. `nodata` are further values that mean missing.
    """
    stored = variable.compute()
    if stored.dtype.kind == "S":
        return np.char.decode(stored.to_numpy(), "utf-8", "replace")
    if stored.dtype.kind not in "iuf":
        return stored.to_numpy()
    values = xr.decode_cf(xr.Dataset({"v": stored}), decode_times=False)["v"].to_numpy()
    packed = _packed(stored, values)
    missing = is_nodata(packed, [*nodata, *_undecoded_fills(stored)])
    missing = missing | _is_outside_valid_range(stored, packed, values)
    return np.where(missing, np.nan, values) if missing.any() else values


def with_dates(values: np.ndarray, attrs: Mapping[Any, Any]) -> np.ndarray:
    """The values as dates, if their units are like 'days since 2000-01-01' (standard calendar)."""
    if " since " not in str(attrs.get("units")) or values.dtype.kind not in "iuf":
        return values
    time_attrs = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
    try:
        coder = xr.coders.CFDatetimeCoder(use_cftime=False)
        return coder.decode(xr.Variable("time", values, time_attrs)).to_numpy()
    except (ValueError, OverflowError):  # the numbers still measure time
        return values


def attributes(variable: xr.Variable) -> dict[Any, Any]:
    """The variable's attributes, with those that xarray moves to `encoding` as it decodes."""
    return variable.encoding | variable.attrs


def _stored_type(variable: xr.Variable) -> np.dtype[Any]:
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _undecoded_fills(variable: xr.Variable) -> list[float]:
    """The values that mean missing, but that xarray does not mask."""
    attrs = attributes(variable)
    fills: list[float] = []
    for key in ("nodata", "nodatavals"):  # as the Open Data Cube and rioxarray name them
        fills += [float(fill) for fill in np.ravel(attrs.get(key, ())) if fill is not None]
    kind = _stored_type(variable).str[1:]
    if attrs.get("_FillValue") is None and kind in DEFAULT_FILLS:
        fills.append(float(np.array(DEFAULT_FILLS[kind], kind)))
    return fills


def _packed(variable: xr.Variable, values: np.ndarray) -> np.ndarray:
    """The numbers in the file, before any scale and offset. Fills and valid ranges are in these."""
    encoding = variable.encoding
    is_unpacked_already = "scale_factor" in encoding or "add_offset" in encoding
    if not is_unpacked_already:
        return _unsigned(variable.to_numpy(), variable)
    packed = (values - encoding.get("add_offset", 0.0)) / encoding.get("scale_factor", 1.0)
    return packed.round() if _stored_type(variable).kind in "iu" else packed


def _unsigned(numbers: np.ndarray, variable: xr.Variable) -> np.ndarray:
    """The numbers as unsigned if the variable is marked so. Classic netCDF has no such types."""
    marked = str(attributes(variable).get("_Unsigned")).lower() == "true"
    if marked and numbers.dtype.kind == "i":
        return numbers.astype(f"u{_stored_type(variable).itemsize}")
    return numbers


def _is_outside_valid_range(variable: xr.Variable, packed: np.ndarray, values: np.ndarray) -> Bools:
    """Which values lie outside `valid_range`, or else outside `valid_min` and `valid_max`."""
    attrs = variable.attrs
    ends = list(np.ravel(attrs.get("valid_range", ())))
    if len(ends) != 2:
        ends = [attrs.get("valid_min"), attrs.get("valid_max")]
    invalid = np.zeros(values.shape, bool)
    for end, is_beyond in zip(ends, (np.less, np.greater), strict=True):
        limit = np.asarray(end)
        if limit.dtype.kind not in "iuf":
            continue
        if _is_in_unpacked_units(variable, ends):
            invalid |= is_beyond(values, limit) & ~np.isclose(values, limit, rtol=1e-6, atol=0)
        else:
            packed_limit = limit.astype(packed.dtype) if packed.dtype.kind == "f" else limit
            invalid |= is_beyond(packed, _unsigned(packed_limit, variable))
    return invalid


def _is_in_unpacked_units(variable: xr.Variable, ends: Iterable[Any]) -> bool:
    """Whether the valid range of packed integers is in real values, against CF's rule.

    Many products do that. It is assumed if the ends are floats that would pack into the type.
    """
    stored_type = _stored_type(variable)
    limits = np.array([end for end in ends if end is not None])
    if stored_type.kind not in "iu" or limits.dtype.kind != "f":
        return False
    attrs = attributes(variable)
    packed = (limits - attrs.get("add_offset", 0.0)) / attrs.get("scale_factor", 1.0)
    integers = np.iinfo(stored_type)
    return bool(((packed >= integers.min - 1) & (packed <= integers.max + 1)).all())


def grid_axes(data: xr.Dataset | xr.DataArray) -> tuple[str, ...]:
    """The north and east dimensions, or () unless it has both."""
    north = [str(dim) for dim in data.dims if _is_axis(data[dim], "Y")]
    east = [str(dim) for dim in data.dims if _is_axis(data[dim], "X")]
    return (north[0], east[0]) if north and east else ()


def _is_axis(coordinate: xr.DataArray, axis: str) -> bool:
    return (
        axis_name(str(coordinate.name)) in AXIS_NAMES[axis]
        or coordinate.attrs.get("axis") == axis
        or coordinate.attrs.get("standard_name") in STANDARD_NAMES[axis]
        or _is_in_degrees(coordinate, axis)
    )


def _is_in_degrees(variable: xr.DataArray, axis: str) -> bool:
    """Whether it holds true latitudes (Y) or longitudes (X), and not rotated ones."""
    attrs = variable.attrs
    if str(attrs.get("standard_name")).startswith("grid_") or variable.name in ("rlat", "rlon"):
        return False
    return (
        axis_name(str(variable.name)) in (LATITUDES if axis == "Y" else LONGITUDES)
        or axis_name(str(attrs.get("units"))) in DEGREES[axis]
        or attrs.get("standard_name") == ("latitude" if axis == "Y" else "longitude")
    )


def longitude_and_latitude(data: xr.Dataset) -> tuple[str, ...]:
    """The names of the longitude and latitude variables, or () unless it has both."""
    names = [str(name) for name in data.variables if "bnds" not in str(name).lower()]
    names = [name for name in names if data[name].ndim]
    longitudes = [name for name in names if _is_in_degrees(data[name], "X")]
    latitudes = [name for name in names if _is_in_degrees(data[name], "Y")]
    return (longitudes[0], latitudes[0]) if longitudes and latitudes else ()


def axis_values(data: xr.Dataset, dim: str, crs: Any) -> Floats:
    """The coordinates along a dimension, converted to the units of the CRS if there is one."""
    values = decoded(data[dim].variable).astype(float)
    units = _units_of(data[dim])
    if not crs or units not in (*METRES_IN, "rad", "radian"):
        return values
    parsed = parse_crs(crs, "The file's CRS")
    if parsed is None or not parsed.is_projected:
        return values
    # A geostationary satellite's axes are angles, and PROJ wants them times its height.
    metres = METRES_IN.get(units) or parsed.to_cf().get("perspective_point_height", 1.0)
    factor = metres / parsed.axis_info[0].unit_conversion_factor
    if np.isclose(factor, 1, rtol=1e-5):  # "feet" may mean international or US survey feet
        return values
    return factor * values


def axis_rounding(data: xr.Dataset, dim: str, values: Floats) -> float:
    """The precision of an axis that is or was float32, in the units of its `axis_values`."""
    stored = decoded(data[dim].variable)
    if stored.dtype.kind != "f" or not stored.any():
        return 0.0
    largest = np.abs(stored).max()
    is_float32 = stored.dtype == np.float32
    rounding = float(np.spacing(largest)) if is_float32 else float32_rounding(stored)
    return rounding * float(np.abs(values).max() / largest)


def _units_of(axis: xr.DataArray) -> str:
    return axis_name(str(axis.attrs.get("units"))).removesuffix("s")


def stated_crs(data: xr.Dataset, names: Iterable[Hashable], axes: tuple[str, ...]) -> str | None:
    """The CRS of the named variables, whose north and east dimensions are `axes` if they have any.

    It is their grid mapping, or else a CRS in an attribute, or else degrees if the axes say so.
    """
    variables = [data.variables[name] for name in names]
    crs = _crs_of_grid_mapping(data, variables, axes) or _crs_in_attributes(data, variables)
    if crs:
        return crs
    if not axes or is_rotated(data, axes, None):
        return None
    east = data[axes[1]]
    in_degrees = _is_in_degrees(east, "X") or "degree" in str(east.attrs.get("units"))
    return LONGITUDE_LATITUDE if in_degrees else None


def _crs_of_grid_mapping(
    data: xr.Dataset, variables: list[xr.Variable], axes: tuple[str, ...]
) -> str | None:
    """The CRS of the grid mapping that the variables name, or else of any other in the data."""
    named = [_mapping_named(variable, axes) for variable in variables]
    others = [name for name, v in data.variables.items() if "grid_mapping_name" in v.attrs]
    for name in (*named, "spatial_ref", "crs", *others):
        mapping = data.variables[name].attrs if name in data.variables else {}
        wkt = mapping.get("crs_wkt") or mapping.get("spatial_ref")
        if wkt:
            return str(wkt)
        if "grid_mapping_name" in mapping:
            parameters = {key: np.asarray(value).tolist() for key, value in mapping.items()}
            if axes:  # the false origin is in the axes' units, and pyproj takes it in metres
                for key in parameters.keys() & {"false_easting", "false_northing"}:
                    parameters[key] *= METRES_IN.get(_units_of(data[axes[1]]), 1)
            return _crs_from_parameters(json.dumps(parameters))
    return None


def _mapping_named(variable: xr.Variable, axes: tuple[str, ...]) -> str:
    """The name in the variable's `grid_mapping` attribute.

    The long form lists several, as in "wgs84: lat lon lambert: x y". Then it is that of `axes`.
    """
    text = str(attributes(variable).get("grid_mapping"))
    listed = re.findall(r"(\S+):((?:\s+[^\s:]+(?=\s|$))*)", text)
    for name, coordinates in listed:
        if set(axes) <= set(coordinates.split()):
            return name
    return listed[0][0] if listed else text


@lru_cache(8)  # the look-up of a datum takes a third of a second, and every tile would ask
def _crs_from_parameters(as_json: str) -> str:
    """The CRS that a grid mapping's attributes define. They come as JSON, which can be cached."""
    pyproj = require("pyproj", "Reading a CF grid mapping")
    attrs = json.loads(as_json)
    if attrs == {"grid_mapping_name": "latitude_longitude"}:
        return LONGITUDE_LATITUDE
    try:
        return pyproj.CRS.from_cf(attrs).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The grid mapping {attrs['grid_mapping_name']!r} cannot be read ({error}). "
            "Correct it, or give the CRS with --crs, or as `crs` in a recipe."
        ) from error


def _crs_in_attributes(data: xr.Dataset, variables: list[xr.Variable]) -> str | None:
    """A CRS in an attribute of the variables, or else of the Dataset, or else of any variable."""
    every_attrs = [
        *(variable.attrs for variable in variables),
        data.attrs,
        *(variable.attrs for variable in data.variables.values()),
    ]
    for key in ("crs_wkt", "spatial_ref", "crs"):
        for attrs in every_attrs:
            if attrs.get(key):
                return str(attrs[key])
    return None


def is_rotated(data: xr.Dataset, axes: tuple[str, ...], crs: str | None) -> bool:
    """Whether the grid has a rotated pole, so that its axes are not true degrees."""
    east = data[axes[1]]
    named = east.name == "rlon" or east.attrs.get("standard_name") == "grid_longitude"
    return named or is_about_another_pole(crs)


def is_about_another_pole(crs: str | None) -> bool:
    return any(word in str(crs).lower() for word in ("ob_tran", "pole rotation"))
