"""What the CF conventions say of a NetCDF or Zarr variable: its gaps, its axes and its CRS.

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
AXES = {
    "Y": (
        (*NORTHINGS, *LATITUDES, "rlat"),
        ("latitude", "grid_latitude", "projection_y_coordinate"),
    ),
    "X": (
        (*EASTINGS, *LONGITUDES, "rlon"),
        ("longitude", "grid_longitude", "projection_x_coordinate"),
    ),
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
    """Lazily, with its values as they are stored, for `decoded`."""
    options |= {"mask_and_scale": False, "decode_timedelta": False, "cache": False}
    if Path(path).is_dir() or str(path).lower().endswith(".zarr"):
        return xr.open_dataset(path, engine="zarr", consolidated=False, **options)
    require("netCDF4", f"Reading {Path(path).name}")
    return xr.open_dataset(path, engine="netcdf4", **options)


def decoded(variable: xr.Variable, nodata: Iterable[float] = ()) -> np.ndarray:
    """Unpacked, and NaN where missing. xarray may have done a part of that already."""
    stored = variable.compute()
    if stored.dtype.kind == "S":
        return np.char.decode(stored.to_numpy(), "utf-8", "replace")
    if stored.dtype.kind not in "iuf":
        return stored.to_numpy()
    values = xr.decode_cf(xr.Dataset({"v": stored}), decode_times=False)["v"].to_numpy()
    about = stored.encoding | stored.attrs
    packed = _as_stored(stored, values)
    # The Open Data Cube and rioxarray have words of their own, which xarray does not decode.
    declared = [np.ravel(about.get(key, ())) for key in ("nodata", "nodatavals")]
    flags = [*nodata, *(float(n) for some in declared for n in some if n is not None)]
    if about.get("_FillValue") is None and (kind := _stored_type(stored).str[1:]) in DEFAULT_FILLS:
        flags.append(float(np.array(DEFAULT_FILLS[kind], kind)))
    missing = is_nodata(packed, flags) | _is_invalid(stored, packed, values)
    return np.where(missing, np.nan, values) if missing.any() else values


def with_dates(values: np.ndarray, attrs: Mapping[Any, Any]) -> np.ndarray:
    """As dates, if the units are such as 'days since 2000-01-01' on the usual calendar."""
    if " since " not in str(attrs.get("units")) or values.dtype.kind not in "iuf":
        return values
    clock = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
    try:
        coder = xr.coders.CFDatetimeCoder(use_cftime=False)
        return coder.decode(xr.Variable("time", values, clock)).to_numpy()
    except (ValueError, OverflowError):  # the numbers still count the time
        return values


def _stored_type(variable: xr.Variable) -> np.dtype[Any]:
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _as_stored(variable: xr.Variable, values: np.ndarray) -> np.ndarray:
    """Flags and valid ranges are in the file's own numbers, before any scale and offset."""
    encoding, raw = variable.encoding, variable.to_numpy()
    if "scale_factor" in encoding or "add_offset" in encoding:
        raw = (values - encoding.get("add_offset", 0.0)) / encoding.get("scale_factor", 1.0)
        return raw.round() if _stored_type(variable).kind in "iu" else raw
    return _unsigned(raw, variable)


def _unsigned(numbers: np.ndarray, variable: xr.Variable) -> np.ndarray:
    """Classic netCDF has no unsigned types, and marks signed ones that stand for them."""
    marked = str((variable.encoding | variable.attrs).get("_Unsigned")).lower() == "true"
    if marked and numbers.dtype.kind == "i":
        return numbers.astype(f"u{_stored_type(variable).itemsize}")
    return numbers


def _is_invalid(variable: xr.Variable, packed: np.ndarray, values: np.ndarray) -> Bools:
    attrs = variable.attrs
    ends = list(np.ravel(attrs.get("valid_range", ())))
    ends = ends if len(ends) == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    invalid = np.zeros(values.shape, bool)
    for end, is_beyond in zip(ends, (np.less, np.greater), strict=True):
        if (limit := np.asarray(end)).dtype.kind not in "iuf":
            continue
        if _is_in_unpacked_units(variable, ends):
            invalid |= is_beyond(values, limit) & ~np.isclose(values, limit, rtol=1e-6, atol=0)
        else:
            own = limit.astype(packed.dtype) if packed.dtype.kind == "f" else limit
            invalid |= is_beyond(packed, _unsigned(own, variable))
    return invalid


def _is_in_unpacked_units(variable: xr.Variable, ends: Iterable[Any]) -> bool:
    """Many products break the rule, and give packed whole numbers a range of real values."""
    about, kind = variable.encoding | variable.attrs, _stored_type(variable)
    limits = np.array([end for end in ends if end is not None])
    if kind.kind not in "iu" or limits.dtype.kind != "f":
        return False
    scale, offset = about.get("scale_factor", 1.0), about.get("add_offset", 0.0)
    as_packed, room = (limits - offset) / scale, np.iinfo(kind)
    return bool(((as_packed >= room.min - 1) & (as_packed <= room.max + 1)).all())


def grid_axes(data: xr.Dataset | xr.DataArray) -> tuple[str, ...]:
    """The north and east dimensions, if it has both."""
    found = [[str(dim) for dim in data.dims if _is_axis(data[dim], axis)] for axis in AXES]
    return (found[0][0], found[1][0]) if all(found) else ()


def _is_axis(coordinate: xr.DataArray, axis: str) -> bool:
    (names, standard_names), attrs = AXES[axis], coordinate.attrs
    return (
        axis_name(str(coordinate.name)) in names
        or attrs.get("axis") == axis
        or attrs.get("standard_name") in standard_names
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
        or attrs.get("standard_name") == AXES[axis][1][0]
    )


def longitude_and_latitude(data: xr.Dataset) -> tuple[str, ...]:
    """The variables that give each value a place of its own, if it has both."""
    names = [str(name) for name in data.variables if "bnds" not in str(name).lower()]
    found = [[n for n in names if data[n].ndim and _is_in_degrees(data[n], axis)] for axis in "XY"]
    return (found[0][0], found[1][0]) if all(found) else ()


def axis_values(data: xr.Dataset, dim: str, crs: Any) -> Floats:
    """In the units of the CRS, if there is one."""
    values, units = decoded(data[dim].variable).astype(float), _units_of(data[dim])
    if not crs or units not in (*METRES_IN, "rad", "radian"):
        return values
    if (parsed := parse_crs(crs, "The file's CRS")) is None or not parsed.is_projected:
        return values
    # A geostationary satellite's axes are angles, and PROJ wants them times its height.
    metres = METRES_IN.get(units) or parsed.to_cf().get("perspective_point_height", 1.0)
    factor = metres / parsed.axis_info[0].unit_conversion_factor
    return values if np.isclose(factor, 1, rtol=1e-5) else factor * values  # "feet" may be either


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


def _mapping_named(variable: xr.Variable, axes: tuple[str, ...]) -> str:
    """The attribute's long form names several, as in "wgs84: lat lon lambert: x y"."""
    text = str((variable.encoding | variable.attrs).get("grid_mapping"))
    listed = re.findall(r"(\S+):((?:\s+[^\s:]+(?=\s|$))*)", text) or [(text, "")]
    return next((name for name, of in listed if set(axes) <= set(of.split())), listed[0][0])


def stated_crs(data: xr.Dataset, names: Iterable[Hashable], axes: tuple[str, ...]) -> str | None:
    """Of these variables: their grid mapping, or else a CRS in an attribute, or else degrees."""
    variables = [data.variables[name] for name in names]
    named = [_mapping_named(variable, axes) for variable in variables]
    unnamed = [n for n, v in data.variables.items() if "grid_mapping_name" in v.attrs]
    for name in (*named, "spatial_ref", "crs", *unnamed):
        mapping = data.variables[name].attrs if name in data.variables else {}
        if text := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
            return str(text)
        if "grid_mapping_name" in mapping:
            plain = {key: np.asarray(value).tolist() for key, value in mapping.items()}
            for key in plain.keys() & {"false_easting", "false_northing"} if axes else ():
                plain[key] *= METRES_IN.get(_units_of(data[axes[1]]), 1)  # they share its units
            return _from_mapping(json.dumps(plain))
    holders = [
        *(v.attrs for v in variables),
        data.attrs,
        *(v.attrs for v in data.variables.values()),
    ]
    for key in ("crs_wkt", "spatial_ref", "crs"):
        if text := next((held[key] for held in holders if held.get(key)), None):
            return str(text)
    if not axes or is_rotated(data, axes, None):
        return None
    east = data[axes[1]]
    in_degrees = _is_in_degrees(east, "X") or "degree" in str(east.attrs.get("units"))
    return LONGITUDE_LATITUDE if in_degrees else None


def is_rotated(data: xr.Dataset, axes: tuple[str, ...], crs: str | None) -> bool:
    """Whether the grid's degrees are about a pole of its own, and so no true place."""
    east = data[axes[1]]
    named = east.name == "rlon" or east.attrs.get("standard_name") == "grid_longitude"
    return named or is_about_another_pole(crs)


def is_about_another_pole(crs: str | None) -> bool:
    return any(word in str(crs).lower() for word in ("ob_tran", "pole rotation"))


@lru_cache(8)  # the look-up of a datum takes a third of a second, and every tile would ask
def _from_mapping(mapping: str) -> str:
    pyproj, attrs = require("pyproj", "Reading a CF grid mapping"), json.loads(mapping)
    if attrs.keys() == {"grid_mapping_name"} and "latitude_longitude" in attrs.values():
        return LONGITUDE_LATITUDE
    try:
        return pyproj.CRS.from_cf(attrs).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The grid mapping {attrs['grid_mapping_name']!r} cannot be read ({error}). "
            "Correct it, or give the CRS with --crs, or as `crs` in a recipe."
        ) from error
