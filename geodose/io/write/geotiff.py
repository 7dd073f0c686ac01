"""Writing a cube of prediction sets as a Cloud Optimized GeoTIFF (COG).

Everything is done one window at a time, so the cube may lie on disk.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.windows import Window

from geodose.arrays import Floats
from geodose.atomic import write_and_verify
from geodose.io.coordinates import NO_ROW, pixel_size

SMALLEST_TILE = 128  # that GDAL's COG driver takes
# Their bands follow those of every dose, so that the others keep their numbers in all releases.
LAST_COLUMNS = ("extrapolation", "warning")
LARGEST_TILE = 256
LARGEST_WINDOW = 1024
WINDOW_BYTES = 2**25  # of all bands together
TILE_TRAILER_BYTES = 4  # that GDAL writes after each tile of a COG
GDAL_SETTINGS = {
    "GDAL_CACHEMAX": 2**27,  # bytes
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",  # a user's EMPTY_DIR would hide the .ovr files
}

ReadWindow = Callable[[Window], Floats]  # gives (band, y, x)


class Band(NamedTuple):
    column: str
    description: str
    values: xr.Variable


def write_geotiff(cube: xr.Dataset, path: Path) -> None:
    """A band for each dose and column, north up. Text without a legend cannot be stored."""
    cube = _north_up(cube)
    bands = _bands(cube)
    with rasterio.Env(**GDAL_SETTINGS):
        write_and_verify(
            path,
            write=lambda: _write(bands, _profile(cube, len(bands)), path),
            matches=lambda: _matches(bands, path),
        )


def write_geotiff_from_memory(cube: xr.Dataset, path: Path) -> None:
    """The same file, put together in memory and written by Python, for a cube that is in memory.

    A failed write then names its cause, and libtiff prints no lines of its own to the terminal.
    """
    cube = _north_up(cube)
    bands = _bands(cube)
    with rasterio.Env(**GDAL_SETTINGS), rasterio.MemoryFile() as memory:
        _write(bands, _profile(cube, len(bands)), Path(memory.name))
        write_and_verify(
            path,
            write=lambda: path.write_bytes(memory.getbuffer()),
            matches=lambda: _matches(bands, path),
        )


def _north_up(cube: xr.Dataset) -> xr.Dataset:
    eastward = bool(cube["x"][-1] > cube["x"][0])
    northward = bool(cube["y"][-1] > cube["y"][0])
    return cube.isel(
        x=slice(None, None, 1 if eastward else -1), y=slice(None, None, -1 if northward else 1)
    )


def _bands(cube: xr.Dataset) -> list[Band]:
    names = [str(name) for name in cube.data_vars if cube[name].dtype != object]
    if "dose" not in cube.dims:
        return [Band(name, name, cube[name].variable) for name in names]
    bands = [
        Band(name, f"{name} dose={dose:.15g}", cube[name].isel(dose=layer).variable)
        for layer, dose in enumerate(cube["dose"].to_numpy())
        for name in names
    ]
    return sorted(bands, key=lambda band: band.column in LAST_COLUMNS)


def _profile(cube: xr.Dataset, band_count: int) -> dict[str, Any]:
    x = cube["x"].to_numpy()
    y = cube["y"].to_numpy()
    width = pixel_size(x) or pixel_size(y)
    height = pixel_size(y) or pixel_size(x)
    return {
        "count": band_count,
        "dtype": "float64",
        "nodata": np.nan,
        "crs": cube.attrs.get("crs"),
        "transform": rasterio.Affine(width, 0, x[0] - width / 2, 0, -height, y[0] + height / 2),
    }


def _level_shapes(bands: list[Band]) -> list[tuple[int, int]]:
    """The height and width of the image and then of each overview, until one fits in a tile."""
    height, width = bands[0].values.shape
    shapes = [(height, width)]
    # GDAL tells an overview's scale by its width, so a single column can have none.
    while max(height, width) > LARGEST_TILE and width > 1:
        height = (height + 1) // 2
        width = (width + 1) // 2
        shapes.append((height, width))
    return shapes


def _write(bands: list[Band], profile: dict[str, Any], path: Path) -> None:
    """Write the image and each overview as a plain GeoTIFF, and copy them into one COG.

    GDAL takes NAME.ovr as the overview of NAME, and NAME.ovr.ovr as the next one.
    """
    shapes = _level_shapes(bands)
    levels = [path.with_name("plain" + ".ovr" * level) for level in range(len(shapes))]
    tile = min(LARGEST_TILE, _window_side(len(bands)))
    plain = {"driver": "GTiff", "compress": "deflate", "zlevel": 1}
    plain |= {"tiled": True, "blockxsize": tile, "blockysize": tile, "bigtiff": "if_safer"}
    for level, (height, width) in enumerate(shapes):
        with ExitStack() as stack:
            raster = stack.enter_context(
                rasterio.open(levels[level], "w", height=height, width=width, **profile, **plain)
            )
            read: ReadWindow
            if level == 0:
                _describe(raster, bands)
                read = partial(_from_cube, bands)
            else:
                read = partial(_halved, stack.enter_context(rasterio.open(levels[level - 1])))
            for window in _windows(raster):
                raster.write(read(window), window=window)
    rasterio.shutil.copy(
        levels[0],
        path,
        driver="COG",
        overviews="force_use_existing",
        blocksize=tile,
        compress="deflate",
        level=1,
        bigtiff="if_safer",
    )


def _window_side(band_count: int) -> int:
    """A tile of a COG holds every band, so with many bands windows and tiles are smaller."""
    side = LARGEST_WINDOW
    while side > SMALLEST_TILE and side * side * band_count * 8 > WINDOW_BYTES:
        side //= 2
    return side


def _describe(raster: Any, bands: list[Band]) -> None:
    for number, band in enumerate(bands, 1):
        raster.set_band_description(number, band.description)
        if legend := band.values.attrs.get("legend"):
            raster.update_tags(number, legend=legend)
            raster.update_tags(**{f"{band.column}_legend": legend})


def _matches(bands: list[Band], path: Path) -> bool:
    """Whether the file holds every band's description, and every pixel at every level."""
    with ExitStack() as stack:
        raster = stack.enter_context(rasterio.open(path))
        if list(raster.descriptions) != [band.description for band in bands]:
            return False
        if path.stat().st_size != _full_size(raster):
            return False
        expected: ReadWindow = partial(_from_cube, bands)
        for level, shape in enumerate(_level_shapes(bands)):
            if level:
                raster = stack.enter_context(rasterio.open(path, overview_level=level - 1))
            if raster.shape != shape:
                return False
            for window in _windows(raster):
                if not np.array_equal(raster.read(window=window), expected(window), equal_nan=True):
                    return False
            expected = partial(_halved, raster)
    return True


def _full_size(cog: Any) -> int:
    """The bytes of a whole COG, which ends with the last tile of the full image.

    Reading the pixels is not proof enough: GDAL accepts a tile that is cut off below the image.
    """
    tile_height, tile_width = cog.block_shapes[0]
    last = f"{(cog.width - 1) // tile_width}_{(cog.height - 1) // tile_height}"
    offset = int(cog.get_tag_item(f"BLOCK_OFFSET_{last}", "TIFF", bidx=cog.count))
    size = int(cog.get_tag_item(f"BLOCK_SIZE_{last}", "TIFF", bidx=cog.count))
    return offset + size + TILE_TRAILER_BYTES


def _windows(raster: Any) -> Iterator[Window]:
    side = _window_side(raster.count)
    tops = range(0, raster.height, side)
    lefts = range(0, raster.width, side)
    for top, left in product(tops, lefts):
        yield Window(left, top, side, side).crop(raster.height, raster.width)


def _from_cube(bands: list[Band], window: Window) -> Floats:
    parts = np.empty((len(bands), window.height, window.width))
    for part, band in zip(parts, bands, strict=True):
        part[:] = band.values[window.toslices()].to_numpy()
        if "legend" in band.values.attrs:
            part[part == NO_ROW] = np.nan
    return parts


def _halved(finer: Any, window: Window) -> Floats:
    """A window of the overview of `finer`: every second pixel of every second row.

    Nothing is averaged. A mean of codes is no code, and a mean of bounds is no cell's set.
    """
    doubled = Window(*(2 * number for number in window.flatten())).crop(finer.height, finer.width)
    return finer.read(window=doubled)[:, ::2, ::2]
