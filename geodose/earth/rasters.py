"""Raster files of any format as bands that are read a window at a time."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from affine import Affine
from pyproj import CRS
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from geodose.arrays import Floats, Ints
from geodose.earth.projections import Bounds, parse_crs, project
from geodose.errors import InputError
from geodose.io.read.geotiff import GEOTIFF

CUBE_SUFFIXES = (".nc", ".nc4", ".zarr")
SUFFIXES = (*GEOTIFF, ".vrt", ".img", ".asc", ".jp2", *CUBE_SUFFIXES)
X_NAMES = ("x", "lon", "longitude", "easting")
Y_NAMES = ("y", "lat", "latitude", "northing")
GDAL_CACHE_BYTES = 128 * 2**20
RETRIES, FIRST_WAIT = 5, 1.0  # for a server that is busy; the wait in seconds doubles each time


@dataclass(frozen=True)
class RasterGrid:
    crs: CRS
    transform: Affine  # (column, row) -> (x, y)
    height: int
    width: int

    @property
    def bounds(self) -> Bounds:
        corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * (self.width, self.height)
        x, y = _apply(self.transform, corners).T
        return x.min(), y.min(), x.max(), y.max()

    def position(self, points: Floats, crs: CRS) -> Floats:
        """Fractional column and row, rounded so that aligned grids meet on whole numbers."""
        return _apply(~self.transform, project(points, crs, self.crs)).round(7)


@dataclass(frozen=True)
class Band:
    """One variable at one time."""

    source: str
    name: str  # empty for a file's only, unnamed band
    grid: RasterGrid
    read: Callable[[slice, slice], Floats]  # rows, columns -> values, NaN for nodata
    time: pd.Timestamp | None = None

    def at(self, column: Ints, row: Ints) -> Floats:
        """These pixels, from the one window that holds them. NaN beyond the raster."""
        values = np.full(column.shape, np.nan)
        within = (column >= 0) & (column < self.grid.width) & (row >= 0) & (row < self.grid.height)
        if within.any():
            column, row = column[within], row[within]
            top, left = int(row.min()), int(column.min())
            with _readable(self.source):
                window = self.read(slice(top, row.max() + 1), slice(left, column.max() + 1))
            values[within] = window[row - top, column - left]
        values[np.isinf(values)] = np.nan
        return values


@contextmanager
def reading() -> Iterator[None]:
    """Bounds GDAL's cache and lets go of open files afterwards. Buckets are read anonymously."""
    with rasterio.Env(
        GDAL_CACHEMAX=GDAL_CACHE_BYTES,
        AWS_NO_SIGN_REQUEST="YES",
        GDAL_HTTP_MAX_RETRY=RETRIES,
        GDAL_HTTP_RETRY_DELAY=FIRST_WAIT,
    ):
        try:
            yield
        finally:
            _open_image.cache_clear()


def raster_files(path: Path, pattern: str = "*") -> list[Path]:
    """The file itself, or the rasters of a folder."""
    if not path.is_dir() or path.suffix.lower() == ".zarr":
        return [path]
    found = [file for file in path.glob(pattern) if file.suffix.lower() in SUFFIXES]
    if not (visible := sorted(file for file in found if not file.name.startswith("."))):
        raise InputError(f"{path} holds no raster. Expected files ending {', '.join(SUFFIXES)}.")
    return visible


def open_bands(source: str | Path, crs: str | None = None) -> list[Band]:
    """Every band of a file. `crs` overrides the one that it states."""
    is_cube = str(source).lower().endswith(CUBE_SUFFIXES)
    with _readable(source):
        bands = list((_cube_bands if is_cube else _image_bands)(str(source), crs))
    if not bands:
        raise InputError(f"{source} has no variable on x and y, or on longitude and latitude.")
    return bands


@contextmanager
def _readable(source: object) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        reason = str(error.__cause__ or error).partition("\n")[0].partition(". ")[0].rstrip(".")
        raise InputError(
            f"{source} cannot be read as a raster ({reason}). "
            "Give a complete GeoTIFF, NetCDF or Zarr."
        ) from error


@lru_cache(32)  # an open file keeps its decoded blocks for the next tile
def _open_image(source: str) -> Any:
    # Looking for side files costs a dozen requests. A local file's may hold its CRS or nodata.
    remote = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"} if "://" in source else {}
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        rasterio.Env(**remote),
    ):
        return rasterio.open(source)


def _image_bands(source: str, crs: str | None) -> Iterator[Band]:
    image = _open_image(source)
    if image.transform.is_identity:
        raise InputError(f"{source} is not georeferenced. Export it with its coordinates.")
    stated = image.crs.to_wkt() if image.crs else None
    grid = RasterGrid(parse_crs(crs or stated, source), image.transform, *image.shape)
    for index, name in enumerate(image.descriptions):
        if not name or image.descriptions.count(name) > 1:
            name = str(index + 1) if image.count > 1 else ""
        yield Band(source, name, grid, partial(_read_image, source, index))


def _read_image(source: str, index: int, rows: slice, columns: slice) -> Floats:
    image = _open_image(source)
    stored = image.read(index + 1, window=Window.from_slices(rows, columns), masked=True)
    return stored.astype(float).filled(np.nan) * image.scales[index] + image.offsets[index]


def _cube_bands(source: str, crs: str | None) -> Iterator[Band]:
    options: dict[str, Any] = {"engine": "netcdf4"}
    if source.lower().endswith(".zarr"):
        options = {"engine": "zarr", "consolidated": False}
    cube = xr.open_dataset(source, cache=False, decode_timedelta=False, **options)
    for name, array in cube.data_vars.items():
        x = next((str(dim) for dim in array.dims if str(dim).lower() in X_NAMES), None)
        y = next((str(dim) for dim in array.dims if str(dim).lower() in Y_NAMES), None)
        if x is None or y is None:
            continue
        (left, width), (top, height) = _axis(array, x, source), _axis(array, y, source)
        grid = RasterGrid(
            parse_crs(crs or _stated_crs(cube, array, x), source),
            Affine(width, 0, left, 0, height, top),
            array.sizes[y],
            array.sizes[x],
        )
        for time, plane in _planes(array.transpose(..., y, x), source):
            yield Band(source, str(name), grid, partial(_read_plane, plane), time)


def _planes(array: xr.DataArray, source: str) -> Iterator[tuple[Any, xr.Variable]]:
    clock = next((c for c in array.coords.values() if c.dtype.kind == "M" and c.ndim < 2), None)
    steps = clock.dims if clock is not None else ()
    others = [dim for dim in array.dims[:-2] if dim not in steps]
    if crowded := [dim for dim in others if array.sizes[dim] > 1]:
        raise InputError(
            f"{source}: the dimension {crowded[0]!r} of {array.name!r} holds no dates. "
            "Give it dates, or save each of its slices as a variable."
        )
    variable = array.variable.isel(dict.fromkeys(others, 0))
    if clock is None:
        yield None, variable
    else:
        for step, time in enumerate(np.atleast_1d(clock)):
            yield pd.Timestamp(time), variable[step] if steps else variable


def _read_plane(plane: xr.Variable, rows: slice, columns: slice) -> Floats:
    values = np.array(plane[rows, columns], float)
    # The Open Data Cube writes `nodata`, which xarray does not decode.
    values[values == plane.attrs.get("nodata", np.nan)] = np.nan
    return values


def _axis(array: xr.DataArray, name: str, source: str) -> tuple[float, float]:
    """The first pixel's outer edge, and the step."""
    centres = np.asarray(array[name], float)
    if name in array.coords and len(centres) > 1:
        even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
        if np.abs(centres - even).max() < 0.05 * abs(step):  # coordinates are often float32
            return centres[0] - step / 2, float(step)
    raise InputError(f"{source}: {name} has no evenly spaced coordinates. Resample it to a grid.")


def _stated_crs(cube: xr.Dataset, array: xr.DataArray, x: str) -> Any:
    for name in (array.attrs.get("grid_mapping"), "spatial_ref", "crs"):
        mapping = cube[name].attrs if name in cube.variables else {}
        if text := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
            return text
        if "grid_mapping_name" in mapping:
            return CRS.from_cf(mapping)
    implied = "EPSG:4326" if x.lower().startswith("lon") else None
    return array.attrs.get("crs") or cube.attrs.get("crs") or implied


def _apply(transform: Affine, points: np.ndarray) -> Floats:
    a, b, c, d, e, f = transform[:6]
    x, y = points[..., 0], points[..., 1]
    return np.stack([a * x + b * y + c, d * x + e * y + f], axis=-1)
