"""Raster files of any format as bands that are read a window at a time."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from pathlib import Path
from threading import get_ident
from typing import Any

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from affine import Affine
from pyproj import CRS

from geodose.arrays import Floats, Ints
from geodose.errors import InputError
from geodose.io.crs import Bounds, continuous_axis, reproject, required_crs
from geodose.io.read import cf
from geodose.io.read.archives import is_archive, unpacked
from geodose.io.read.images import IMAGES, band_values, data_bands, open_image
from geodose.spatial.lattice import is_evenly_spaced

CUBE_SUFFIXES = (*cf.NETCDF, ".zarr")
SUFFIXES = (*IMAGES, *CUBE_SUFFIXES)
GDAL_CACHE_BYTES = 128 * 2**20
RETRIES = 5  # for a server that is busy
FIRST_WAIT = 1.0  # seconds; the wait doubles with each retry
# GDAL's messages for a missing file, web address and key of a bucket.
NOT_FOUND = re.compile(
    "No such file or directory|HTTP response code: (404|410)|specified key does not exist"
)
_UNPACKED: ContextVar[ExitStack] = ContextVar("holds the archives that `reading` has unpacked")


class MissingRaster(InputError):
    """No file is at this path or address. A damaged file or a failing server is another matter."""


@dataclass(frozen=True)
class RasterGrid:
    """Where a raster's pixels lie."""

    crs: CRS
    transform: Affine  # (column, row) -> (x, y)
    height: int
    width: int

    @property
    def bounds(self) -> Bounds:
        corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * (self.width, self.height)
        x, y = _apply(self.transform, corners).T
        return x.min(), y.min(), x.max(), y.max()

    @cached_property
    def columns_per_turn(self) -> float | None:
        """The number of columns in 360 degrees. None unless the columns are steps of longitude."""
        if not self.crs.is_geographic or self.transform.b or self.transform.d:
            return None
        turn = 2 * np.pi / self.crs.axis_info[0].unit_conversion_factor
        return round(turn / abs(self.transform.a), 7)

    def position(self, points: Floats, crs: CRS) -> Floats:
        """The fractional (column, row) of each of (..., 2) points in `crs`.

        They are rounded, so that the edges of an aligned grid fall on whole numbers.
        A longitude is taken in the grid's own convention: -180 to 180, 0 to 360 or any other.
        """
        position = _apply(~self.transform, reproject(points, crs, self.crs))
        return self._turned_towards(position, self.width / 2).round(7)

    def outline_position(self, vertices: Floats, owner: Ints, crs: CRS) -> Floats:
        """`position` for the vertices of shapes. `owner` has each vertex's shape, and ascends.

        A shape across the seam of a global grid stays in one piece, and so passes the grid's edge.
        """
        position = self.position(vertices, crs)
        first_vertex = np.searchsorted(owner, owner)
        return self._turned_towards(position, position[first_vertex, 0])

    def wrapped(self, column: Ints) -> Ints:
        """The columns, with those beyond an edge taken round the globe."""
        if self.columns_per_turn is None:
            return column
        beyond = (column < 0) | (column >= self.width)
        return np.where(beyond, ((column + 0.5) % self.columns_per_turn).astype(int), column)

    def _turned_towards(self, position: Floats, column: float | Floats) -> Floats:
        """The positions, moved by whole turns of the globe to be nearest to `column`."""
        turn = self.columns_per_turn
        if turn is not None:
            position[..., 0] -= turn * np.rint((position[..., 0] - column) / turn)
        return position


@dataclass(frozen=True)
class RasterBand:
    """One variable at one time."""

    source: str
    name: str  # empty for a file's only, unnamed band
    grid: RasterGrid
    read: Callable[[slice, slice], Floats]  # rows, columns -> values, NaN for nodata
    time: pd.Timestamp | None = None

    def at(self, column: Ints, row: Ints) -> Floats:
        """The values of these pixels, read in a window around them. NaN beyond the raster."""
        column = self.grid.wrapped(column)
        values = np.full(column.shape, np.nan)
        within = (column >= 0) & (column < self.grid.width) & (row >= 0) & (row < self.grid.height)
        parts = [within]
        turn = self.grid.columns_per_turn
        if turn is not None and within.any() and np.ptp(column[within]) > turn / 2:
            # One window for both sides of the seam would be as wide as the globe.
            parts = [within & (column < turn / 2), within & (column >= turn / 2)]
        for part in parts:
            if part.any():
                values[part] = self._from_window(column[part], row[part])
        values[np.isinf(values)] = np.nan
        return values

    def _from_window(self, column: Ints, row: Ints) -> Floats:
        top = int(row.min())
        left = int(column.min())
        with _explaining_read_errors(self.source):
            window = self.read(slice(top, row.max() + 1), slice(left, column.max() + 1))
        return window[row - top, column - left]


@contextmanager
def reading() -> Iterator[None]:
    """The context for reading bands. It closes files and removes unpacked archives at its end.

    It also limits GDAL's cache, retries busy servers, and reads buckets anonymously.
    """
    with (
        rasterio.Env(
            GDAL_CACHEMAX=GDAL_CACHE_BYTES,
            AWS_NO_SIGN_REQUEST="YES",
            GDAL_HTTP_MAX_RETRY=RETRIES,
            GDAL_HTTP_RETRY_DELAY=FIRST_WAIT,
        ),
        ExitStack() as archives,
    ):
        earlier = _UNPACKED.set(archives)
        try:
            yield
        finally:
            _UNPACKED.reset(earlier)
            _open_image.cache_clear()


def raster_files(path: Path, pattern: str = "*") -> list[Path]:
    """The file itself, or the rasters of a folder or an archive. Call it within `reading()`."""
    folder = path
    if is_archive(path):
        with _explaining_read_errors(path):
            folder = _UNPACKED.get().enter_context(unpacked(path))
        pattern = "**/*"
    if not folder.is_dir() or folder.suffix.lower() == ".zarr":
        return [folder]
    found = [file for file in folder.glob(pattern) if file.suffix.lower() in SUFFIXES]
    visible = sorted(file for file in found if not file.name.startswith("."))
    if not visible:
        raise InputError(f"{path} holds no raster. Expected files ending {', '.join(SUFFIXES)}.")
    return visible


def open_bands(source: str | Path, crs: str | None = None) -> list[RasterBand]:
    """Every band of a file. `crs` overrides the one that it states."""
    is_cube = str(source).lower().endswith(CUBE_SUFFIXES)
    find_bands = _cube_bands if is_cube else _image_bands
    with _explaining_read_errors(source):
        bands = list(find_bands(str(source), crs))
    if not bands:
        raise InputError(f"{source} has no variable on x and y, or on longitude and latitude.")
    return bands


@contextmanager
def _explaining_read_errors(source: object) -> Iterator[None]:
    """Turns any failure to read `source` into an InputError that names it."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each format's library has errors of its own for a damaged file
        first_line = str(error.__cause__ or error).partition("\n")[0]
        reason = first_line.partition(". ")[0].rstrip(".")
        is_missing = isinstance(error, FileNotFoundError) or NOT_FOUND.search(str(error))
        error_type = MissingRaster if is_missing else InputError
        raise error_type(
            f"{source} cannot be read as a raster ({reason}). "
            "Give a complete GeoTIFF, NetCDF or Zarr."
        ) from error


@lru_cache(32)  # an open file keeps its decoded blocks for the next tile
def _open_image(source: str, thread: int) -> Any:
    """Each thread has a handle of its own, since GDAL may crash if two read through one."""
    return open_image(source)


def _image_bands(source: str, crs: str | None) -> Iterator[RasterBand]:
    """The bands of a file that GDAL reads, named by their descriptions or else their numbers."""
    image = _open_image(source, get_ident())
    if image.transform.is_identity:
        raise InputError(f"{source} is not georeferenced. Export it with its coordinates.")
    stated = image.crs.to_wkt() if image.crs else None
    grid = RasterGrid(required_crs(crs or stated, source), image.transform, *image.shape)
    for index in data_bands(image):
        name = image.descriptions[index]
        if not name or image.descriptions.count(name) > 1:
            name = str(index + 1) if image.count > 1 else ""
        yield RasterBand(source, name, grid, partial(_read_image, source, index))


def _read_image(source: str, index: int, rows: slice, columns: slice) -> Floats:
    return band_values(_open_image(source, get_ident()), index, rows, columns)


def _cube_bands(source: str, crs: str | None) -> Iterator[RasterBand]:
    """A band for each gridded variable of a NetCDF or Zarr cube, at each of its dates."""
    cube = cf.open_cube(source)
    names = list(cube.data_vars)
    if source.lower().endswith(".zarr"):
        names.sort(key=str)  # Zarr lists its arrays in another order each time
    for name in names:
        array = cube[name]
        axes = cf.grid_axes(array)
        if not axes:
            continue
        stated = required_crs(crs or cf.stated_crs(cube, [name], axes), source)
        y_name, x_name = axes
        top, y_step = _edge_and_step(cube, y_name, stated, source)
        left, x_step = _edge_and_step(cube, x_name, stated, source)
        transform = Affine(x_step, 0, left, 0, y_step, top)
        grid = RasterGrid(stated, transform, height=array.sizes[y_name], width=array.sizes[x_name])
        for time, plane in _planes(array.transpose(..., *axes), source):
            yield RasterBand(source, str(name), grid, partial(_read_plane, plane), time)


def _planes(array: xr.DataArray, source: str) -> Iterator[tuple[Any, xr.Variable]]:
    """Each date, or None, with the lazy (y, x) slice of an array whose last axes are y and x."""
    dated = (coord for coord in array.coords.values() if coord.dtype.kind == "M" and coord.ndim < 2)
    times = next(dated, None)
    time_dims = times.dims if times is not None else ()
    other_dims = [dim for dim in array.dims[:-2] if dim not in time_dims]
    for dim in other_dims:
        if array.sizes[dim] > 1:
            raise InputError(
                f"{source}: the dimension {dim!r} of {array.name!r} holds no dates. "
                "Give it dates, or save each of its slices as a variable."
            )
    variable = array.variable.isel(dict.fromkeys(other_dims, 0))
    if times is None:
        yield None, variable
        return
    for step, time in enumerate(np.atleast_1d(times)):
        plane = variable[step] if time_dims else variable
        yield pd.Timestamp(time), plane


def _read_plane(plane: xr.Variable, rows: slice, columns: slice) -> Floats:
    return np.array(cf.decoded(plane[rows, columns]), float)


def _edge_and_step(cube: xr.Dataset, name: str, crs: CRS, source: str) -> tuple[float, float]:
    """The first pixel's outer edge along an axis, and the signed step between pixels."""
    centres = cf.axis_values(cube, name, crs)
    rounding = cf.axis_rounding(cube, name, centres)
    if crs.is_geographic:
        centres = continuous_axis(centres)
    if name in cube.coords and len(centres) > 1:
        step = (centres[-1] - centres[0]) / (len(centres) - 1)
        if is_evenly_spaced(centres, rounding):
            return centres[0] - step / 2, float(step)
    raise InputError(f"{source}: {name} has no evenly spaced coordinates. Resample it to a grid.")


def _apply(transform: Affine, points: np.ndarray) -> Floats:
    """The affine transform of (..., 2) points."""
    a, b, c, d, e, f = transform[:6]
    x = points[..., 0]
    y = points[..., 1]
    return np.stack([a * x + b * y + c, d * x + e * y + f], axis=-1)
