"""Reading a GeoTIFF or another of GDAL's images, or a folder of aligned ones, with a row a pixel.

Bands are counted from 0 here, and from 1 in rasterio's `read`.
"""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import InputError, require
from geodose.io.limits import check_size
from geodose.io.read.numbers import is_nodata
from geodose.io.table import Grid, Part, ReadOptions, Table

GEOTIFF = (".tif", ".tiff")
IMAGES = (*GEOTIFF, ".vrt", ".img", ".asc", ".jp2")
ALPHA_NAME = re.compile(r"(?i)alpha|mask|transp|opac|^a$|^band[ _]?4$")
ALPHA_SAMPLE_SIDE = 64  # in pixels


def read_image(path: Path, options: ReadOptions, part: Part | None = None) -> Table:
    """Read an image or a folder of GeoTIFFs, or only a `part` of the pixels and bands."""
    in_folder = path.is_dir()
    files = geotiffs_in(path) if in_folder else [path]
    with ExitStack() as stack:
        images = [stack.enter_context(open_image(file)) for file in files]
        first = images[0]
        if part is None:
            check_size(path.name, first.width * first.height, sum(image.count for image in images))
            part = Part(range(first.height), range(first.width))
        for image in images[1:]:
            _check_aligned(image, first)
        whole = _grid(first)
        down, across = part.slices
        grid = Grid(whole.x[across], whole.y[down])
        columns = [pd.Series(values, name=name) for name, values in grid.coordinates().items()]
        aliases = {}
        notes = []
        for image in images:
            bands = data_bands(image)
            is_only_band = len(bands) == 1
            for band in bands:
                name = _band_name(image, band, in_folder, is_only_band)
                if is_only_band and image.count > 1:  # its name among all the bands works too
                    aliases[_band_name(image, band, in_folder, is_only_band=False)] = name
                if part.wants(name):
                    values = band_values(image, band, down, across, options.nodata)
                    columns.append(pd.Series(values.ravel(), name=name))
            notes += _alpha_notes(image, bands)
        crs = first.crs.to_string() if first.crs else None
    frame = pd.concat(columns, axis=1)
    return Table(
        frame, path.name, crs, coords=("x", "y"), grid=grid, aliases=aliases, notes=tuple(notes)
    )


def image_shape(path: Path) -> tuple[int, ...]:
    """The height and width of an image, or of the first in a folder."""
    with open_image(geotiffs_in(path)[0] if path.is_dir() else path) as image:
        return image.shape


def geotiffs_in(folder: Path) -> list[Path]:
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(path for path in visible if path.suffix.lower() in GEOTIFF)


def mask_files(images: list[Path]) -> list[Path]:
    """The side files, such as field.tif.msk, in which GDAL keeps the masks of a folder's images."""
    names = {f"{image.name}.msk".lower() for image in images}  # GDAL ignores their letter case
    candidates = images[0].parent.glob("*.[mM][sS][kK]")
    return sorted(file for file in candidates if file.name.lower() in names)


def open_image(source: str | Path) -> Any:
    """Open a file or an address with rasterio. Every reader of images opens them here."""
    rasterio = require("rasterio", f"Reading {Path(source).name}")
    # Looking for side files costs a dozen requests. A local file's may hold its CRS or nodata.
    remote = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"} if "://" in str(source) else {}
    # GDAL picks a driver by content, so a file named .tif could otherwise send it to other files.
    driver = "GTiff" if str(source).lower().endswith(GEOTIFF) else None
    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.Env(**remote),
    ):
        return rasterio.open(source, driver=driver)


def _grid(image: Any) -> Grid:
    """The centres of the image's pixels."""
    transform = image.transform  # x = a column + b row + c, and y = d column + e row + f
    if transform.b or transform.d:
        raise InputError(
            f"{Path(image.name).name} is a rotated raster. Warp it to north up, as gdalwarp does."
        )
    return Grid(
        x=transform.c + transform.a * (np.arange(image.width) + 0.5),
        y=transform.f + transform.e * (np.arange(image.height) + 0.5),
    )


def _check_aligned(image: Any, first: Any) -> None:
    if image.crs != first.crs:
        difference = "CRS"
    elif image.shape != first.shape:
        difference = "size"
    elif not np.allclose(image.bounds, first.bounds, rtol=0, atol=min(first.res) / 100):
        difference = "extent"
    else:
        return
    raise InputError(
        f"{Path(image.name).name} and {Path(first.name).name} differ in {difference}. "
        "Warp them to one grid, or combine them with `geodose substrate`."
    )


def _band_name(image: Any, band: int, in_folder: bool, is_only_band: bool) -> str:
    """The name of a band's column. In a folder it starts with the name of the file."""
    stem = Path(image.name).stem
    description = image.descriptions[band]
    if is_only_band:
        return stem if in_folder else description or stem
    name = description or f"band_{band + 1}"
    return f"{stem}_{name}" if in_folder else name


def band_values(
    image: Any, band: int, rows: slice, columns: slice, nodata: Iterable[float] = ()
) -> Floats:
    """A window (row, column) of one band, counted from 0: scaled, and NaN where missing.

    GDAL's mask uses only one of a stored mask, the nodata value and an alpha band, and the alpha
    band only in an image of two or four bands. Here all three count.
    """
    window = _window(rows, columns)
    stored = image.read(band + 1, window=window)
    declared = [] if image.nodatavals[band] is None else [image.nodatavals[band]]
    missing = is_nodata(stored, [*nodata, *declared]) | transparent_pixels(image, rows, columns)
    if not _mask_flags(image, band) & {"all_valid", "alpha"}:
        with ignoring_shadowed_alpha():
            missing |= image.read_masks(band + 1, window=window) == 0
    values = np.where(missing, np.nan, stored.astype(float))
    return values * image.scales[band] + image.offsets[band]


def _window(rows: slice, columns: slice) -> tuple[tuple[int, int], tuple[int, int]]:
    return (rows.start, rows.stop), (columns.start, columns.stop)


def data_bands(image: Any) -> list[int]:
    """The bands, counted from 0, that hold values and not only transparency."""
    alpha = alpha_bands(image)
    if alpha and _has_default_alpha(image) and _looks_like_data(image, alpha[0]):
        alpha = []
    return [band for band in range(image.count) if band not in alpha]


def alpha_bands(image: Any) -> list[int]:
    """The bands, counted from 0, in which a zero marks a transparent pixel."""
    if image.count == 1:
        return []
    if _has_default_alpha(image):
        name = image.descriptions[3]
        if name and not ALPHA_NAME.search(name):
            return []
    return [band for band, role in enumerate(image.colorinterp) if role.name == "alpha"]


def _has_default_alpha(image: Any) -> bool:
    """Whether the last of four 8-bit bands is alpha, as GDAL labels even near infrared there."""
    return image.dtypes == ("uint8",) * 4 and image.colorinterp[3].name == "alpha"


def _looks_like_data(image: Any, band: int) -> bool:
    """Whether most visible pixels in the middle of the image would be partly transparent."""
    starts = [max((size - ALPHA_SAMPLE_SIDE) // 2, 0) for size in image.shape]
    window = tuple((start, start + ALPHA_SAMPLE_SIDE) for start in starts)
    values = image.read(band + 1, window=window)
    partly_transparent = (values > 0) & (values < values.max())
    return bool(partly_transparent.sum() > (values > 0).sum() / 2)


def _alpha_notes(image: Any, kept: list[int]) -> list[str]:
    notes = []
    for band in alpha_bands(image):
        which = f"Band {band + 1} of {Path(image.name).name}"
        if band in kept:
            notes.append(
                f"{which} is labelled as alpha but looks like data, so it is a column. Pixels "
                "where it is 0 are missing. Give it a description to keep those pixels."
            )
        else:
            notes.append(f"{which} is an alpha band and no column. Transparent pixels are missing.")
    return notes


def transparent_pixels(image: Any, rows: slice, columns: slice) -> Bools:
    """The pixels of a window that an alpha band or the image's own mask hides in every band."""
    window = _window(rows, columns)
    hidden = np.zeros((rows.stop - rows.start, columns.stop - columns.start), bool)
    if _mask_flags(image, 0) == {"per_dataset"}:
        hidden |= image.read_masks(1, window=window) == 0
    for band in alpha_bands(image):
        hidden |= ~(image.read(band + 1, window=window) > 0)
    return hidden


def transparent_at(image: Any, grid: Grid) -> Bools:
    """Which of a grid's pixels (y, x) are transparent in the image.

    None of them is, unless all are pixels of the image: a resampled grid cannot be matched to it.
    """
    transform = image.transform
    nothing = np.zeros((len(grid.y), len(grid.x)), bool)
    if transform.b or transform.d or not nothing.size:
        return nothing
    rows = _pixel_indexes((grid.y - transform.f) / transform.e - 0.5, image.height)
    columns = _pixel_indexes((grid.x - transform.c) / transform.a - 0.5, image.width)
    if rows is None or columns is None:
        return nothing
    hidden = transparent_pixels(
        image, slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
    )
    return hidden[np.ix_(rows - rows.min(), columns - columns.min())]


def _pixel_indexes(positions: Floats, size: int) -> Ints | None:
    """The positions as indexes along an axis of this size, or None if any is not an index."""
    indexes = np.rint(positions).astype(int)
    if np.abs(positions - indexes).max() > 0.01 or indexes.min() < 0 or indexes.max() >= size:
        return None
    return indexes


@contextmanager
def ignoring_shadowed_alpha() -> Iterator[None]:
    """Silence rasterio's warning that nodata overrides an alpha band. Here both count."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The dataset's nodata attribute is shadowing")
        yield


def _mask_flags(image: Any, band: int) -> set[str]:
    """What GDAL's mask of the band is made from."""
    return {flag.name for flag in image.mask_flag_enums[band]}
