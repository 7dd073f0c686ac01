"""Reading a GeoTIFF or another of GDAL's images, or a folder of aligned ones, as a row a pixel."""

import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.errors import InputError, require
from geodose.io.limits import check_size
from geodose.io.read.numbers import is_nodata
from geodose.io.table import Grid, Part, ReadOptions, Table

GEOTIFF = (".tif", ".tiff")
IMAGES = (*GEOTIFF, ".vrt", ".img", ".asc", ".jp2")


def geotiffs_in(folder: Path) -> list[Path]:
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(path for path in visible if path.suffix.lower() in GEOTIFF)


def open_image(source: str | Path) -> Any:
    """A file or an address. Every reader of images opens them here."""
    rasterio = require("rasterio", f"Reading {Path(source).name}")
    # Looking for side files costs a dozen requests. A local file's may hold its CRS or nodata.
    remote = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"} if "://" in str(source) else {}
    # GDAL goes by content, so a file named .tif could otherwise send it to other files.
    driver = "GTiff" if str(source).lower().endswith(GEOTIFF) else None
    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.Env(**remote),
    ):
        return rasterio.open(source, driver=driver)


def band_values(
    image: Any, band: int, rows: slice, columns: slice, nodata: Iterable[float] = ()
) -> Floats:
    """A window of one band, counted from 0: scaled, and NaN where missing."""
    window = (rows.start, rows.stop), (columns.start, columns.stop)
    stored = image.read(band + 1, window=window, masked=True)
    values = stored.astype(float).filled(np.nan)
    values[is_nodata(stored.data, nodata)] = np.nan
    return values * image.scales[band] + image.offsets[band]


def read_image(path: Path, options: ReadOptions, part: Part | None = None) -> Table:
    files = geotiffs_in(path) if path.is_dir() else [path]
    with ExitStack() as stack:
        rasters = [stack.enter_context(open_image(file)) for file in files]
        first = rasters[0]
        if part is None:
            check_size(path.name, first.width * first.height, sum(r.count for r in rasters))
            part = Part(range(first.height), range(first.width))
        for raster in rasters[1:]:
            _check_aligned(raster, first)
        whole, (down, across) = _grid(first), part.slices
        grid = Grid(whole.x[across], whole.y[down])
        columns = [pd.Series(values, name=name) for name, values in grid.coordinates().items()]
        columns += [
            pd.Series(band_values(raster, band, down, across, options.nodata).ravel(), name=name)
            for raster in rasters
            for band in range(raster.count)
            if part.wants(name := _band_name(raster, band, path.is_dir()))
        ]
        crs = first.crs.to_string() if first.crs else None
    return Table(pd.concat(columns, axis=1), path.name, crs, coords=("x", "y"), grid=grid)


def image_shape(path: Path) -> tuple[int, ...]:
    with open_image(geotiffs_in(path)[0] if path.is_dir() else path) as raster:
        return raster.shape


def _grid(raster: Any) -> Grid:
    place = raster.transform
    if place.b or place.d:
        raise InputError(
            f"{Path(raster.name).name} is a rotated raster. Warp it to north up, as gdalwarp does."
        )
    return Grid(
        x=place.c + place.a * (np.arange(raster.width) + 0.5),
        y=place.f + place.e * (np.arange(raster.height) + 0.5),
    )


def _check_aligned(raster: Any, first: Any) -> None:
    if raster.crs != first.crs:
        difference = "CRS"
    elif raster.shape != first.shape:
        difference = "size"
    elif not np.allclose(raster.bounds, first.bounds, rtol=0, atol=min(first.res) / 100):
        difference = "extent"
    else:
        return
    raise InputError(
        f"{Path(raster.name).name} and {Path(first.name).name} differ in {difference}. "
        "Warp them to one grid, or combine them with `geodose substrate`."
    )


def _band_name(raster: Any, band: int, in_folder: bool) -> str:
    stem, description = Path(raster.name).stem, raster.descriptions[band]
    if raster.count == 1:
        return stem if in_folder else description or stem
    name = description or f"band_{band + 1}"
    return f"{stem}_{name}" if in_folder else name
