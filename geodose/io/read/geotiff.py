"""Reading a GeoTIFF, or a folder of aligned ones, as a row a pixel."""

import warnings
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


def geotiffs_in(folder: Path) -> list[Path]:
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(path for path in visible if path.suffix.lower() in GEOTIFF)


def read_geotiff(path: Path, options: ReadOptions, part: Part | None = None) -> Table:
    rasterio = require("rasterio", f"Reading {path.name}")
    files = geotiffs_in(path) if path.is_dir() else [path]
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        rasters = [stack.enter_context(rasterio.open(file, driver="GTiff")) for file in files]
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
            pd.Series(_band(raster, band, options, part), name=name)
            for raster in rasters
            for band in range(raster.count)
            if part.wants(name := _band_name(raster, band, path.is_dir()))
        ]
        crs = first.crs.to_string() if first.crs else None
    return Table(pd.concat(columns, axis=1), path.name, crs, coords=("x", "y"), grid=grid)


def geotiff_shape(path: Path) -> tuple[int, ...]:
    rasterio = require("rasterio", f"Reading {path.name}")
    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.open(geotiffs_in(path)[0] if path.is_dir() else path, driver="GTiff") as raster,
    ):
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


def _band(raster: Any, band: int, options: ReadOptions, part: Part) -> Floats:
    window = tuple((run.start, run.stop) for run in part.slices)
    stored = raster.read(band + 1, window=window, masked=True).ravel()
    values = stored.astype(float).filled(np.nan)
    values[is_nodata(stored.data, options.nodata)] = np.nan
    return values * raster.scales[band] + raster.offsets[band]
