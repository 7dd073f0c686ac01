"""Reading a GeoTIFF or another of GDAL's images, or a folder of aligned ones, as a row a pixel."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats
from geodose.errors import InputError, require
from geodose.io.limits import check_size
from geodose.io.read.numbers import is_nodata
from geodose.io.table import Grid, Part, ReadOptions, Table

GEOTIFF = (".tif", ".tiff")
IMAGES = (*GEOTIFF, ".vrt", ".img", ".asc", ".jp2")
ALPHA_NAME = re.compile(r"(?i)alpha|mask|transp|opac|^a$|^band[ _]?4$")
ALPHA_SAMPLE_SIDE = 64  # in pixels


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


def alpha_bands(image: Any) -> list[int]:
    """The bands, counted from 0, in which a zero marks a transparent pixel."""
    if image.count == 1:
        return []
    if _has_default_alpha(image):
        name = image.descriptions[3]
        if name and not ALPHA_NAME.search(name):
            return []
    return [band for band, role in enumerate(image.colorinterp) if role.name == "alpha"]


def data_bands(image: Any) -> list[int]:
    """The bands, counted from 0, that hold values and not only transparency."""
    alpha = alpha_bands(image)
    if alpha and _has_default_alpha(image) and _looks_like_data(image, alpha[0]):
        alpha = []
    return [band for band in range(image.count) if band not in alpha]


def _has_default_alpha(image: Any) -> bool:
    """By default GDAL labels the last of four 8-bit bands as alpha, even if it is near infrared."""
    return image.dtypes == ("uint8",) * 4 and image.colorinterp[3].name == "alpha"


def _looks_like_data(image: Any, band: int) -> bool:
    """Whether most visible pixels in the middle of the image would be partly transparent."""
    starts = [max((size - ALPHA_SAMPLE_SIDE) // 2, 0) for size in image.shape]
    window = tuple((start, start + ALPHA_SAMPLE_SIDE) for start in starts)
    values = image.read(band + 1, window=window)
    partly_transparent = (values > 0) & (values < values.max())
    return bool(partly_transparent.sum() > (values > 0).sum() / 2)


def transparent_pixels(image: Any, rows: slice, columns: slice) -> Bools:
    """The pixels of a window that an alpha band or the image's own mask hides in every band."""
    window = (rows.start, rows.stop), (columns.start, columns.stop)
    hidden = np.zeros((rows.stop - rows.start, columns.stop - columns.start), bool)
    if _mask_flags(image, 0) == {"per_dataset"}:
        hidden |= image.read_masks(1, window=window) == 0
    for band in alpha_bands(image):
        hidden |= ~(image.read(band + 1, window=window) > 0)
    return hidden


def transparent_at(image: Any, grid: Grid) -> Bools:
    """`transparent_pixels` at a grid's centres. None is, unless they are the image's own pixels."""
    place = image.transform
    nothing = np.zeros((len(grid.y), len(grid.x)), bool)
    if place.b or place.d or not nothing.size:
        return nothing
    positions = (grid.y - place.f) / place.e - 0.5, (grid.x - place.c) / place.a - 0.5
    indexes = []
    for position, size in zip(positions, image.shape, strict=True):
        index = np.rint(position).astype(int)
        if np.abs(position - index).max() > 0.01 or index.min() < 0 or index.max() >= size:
            return nothing
        indexes.append(index)
    window = [slice(index.min(), index.max() + 1) for index in indexes]
    return transparent_pixels(image, *window)[np.ix_(*(index - index.min() for index in indexes))]


@contextmanager
def ignoring_shadowed_alpha() -> Iterator[None]:
    """rasterio warns that a nodata value takes the place of an alpha band. Here both count."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The dataset's nodata attribute is shadowing")
        yield


def _mask_flags(image: Any, band: int) -> set[str]:
    """What GDAL's mask of the band is made from."""
    return {flag.name for flag in image.mask_flag_enums[band]}


def band_values(
    image: Any, band: int, rows: slice, columns: slice, nodata: Iterable[float] = ()
) -> Floats:
    """A window of one band, counted from 0: scaled, and NaN where missing.

    GDAL's mask uses only one of a stored mask, the nodata value and an alpha band, and the alpha
    band only in an image of two or four bands. Here all three count.
    """
    window = (rows.start, rows.stop), (columns.start, columns.stop)
    stored = image.read(band + 1, window=window)
    declared = [] if image.nodatavals[band] is None else [image.nodatavals[band]]
    missing = is_nodata(stored, [*nodata, *declared]) | transparent_pixels(image, rows, columns)
    if not _mask_flags(image, band) & {"all_valid", "alpha"}:
        with ignoring_shadowed_alpha():
            missing |= image.read_masks(band + 1, window=window) == 0
    values = np.where(missing, np.nan, stored.astype(float))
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
        aliases, notes = {}, []
        for raster in rasters:
            bands = data_bands(raster)
            for band in bands:
                name = _band_name(raster, band, path.is_dir(), is_only_band=len(bands) == 1)
                if len(bands) == 1 < raster.count:  # its name among all the file's bands works too
                    aliases[_band_name(raster, band, path.is_dir(), is_only_band=False)] = name
                if part.wants(name):
                    values = band_values(raster, band, down, across, options.nodata)
                    columns.append(pd.Series(values.ravel(), name=name))
            notes += _alpha_notes(raster, bands)
        crs = first.crs.to_string() if first.crs else None
    frame = pd.concat(columns, axis=1)
    return Table(
        frame, path.name, crs, coords=("x", "y"), grid=grid, aliases=aliases, notes=tuple(notes)
    )


def _alpha_notes(raster: Any, kept: list[int]) -> list[str]:
    notes = []
    for band in alpha_bands(raster):
        which = f"Band {band + 1} of {Path(raster.name).name}"
        if band in kept:
            notes.append(
                f"{which} is labelled as alpha but looks like data, so it is a column. Pixels "
                "where it is 0 are missing. Give it a description to keep those pixels."
            )
        else:
            notes.append(f"{which} is an alpha band and no column. Transparent pixels are missing.")
    return notes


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


def _band_name(raster: Any, band: int, in_folder: bool, is_only_band: bool) -> str:
    stem, description = Path(raster.name).stem, raster.descriptions[band]
    if is_only_band:
        return stem if in_folder else description or stem
    name = description or f"band_{band + 1}"
    return f"{stem}_{name}" if in_folder else name
