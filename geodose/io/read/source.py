"""Reading any source as a Table, by the reader for its format, and a fingerprint of its content."""

import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from geodose.errors import InputError, suggest
from geodose.io.crs import parse_crs
from geodose.io.limits import check_size
from geodose.io.read.archives import chosen_in, is_archive, is_one_data_set, is_zarr, unpacked
from geodose.io.read.delimited import read_delimited
from geodose.io.read.images import IMAGES, geotiffs_in, image_shape, mask_files, read_image
from geodose.io.read.numbers import is_nodata, parse_numbers, percent_notes
from geodose.io.read.parquet import parquet_shape, read_parquet
from geodose.io.read.vectors import (
    GEOJSON_SUFFIXES,
    VECTORS,
    from_frame,
    is_vector,
    read_geojson,
    read_vector,
    shapefile_parts,
    with_text_geometry,
)
from geodose.io.read.workbooks import read_excel
from geodose.io.table import DEFAULT_OPTIONS, Part, ReadOptions, Table

if TYPE_CHECKING:
    import xarray as xr

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | xr.Dataset | Table"
Origin: TypeAlias = "Path | xr.Dataset"  # what can be read a part at a time
Reader = Callable[..., Table]  # takes a path and options, and if it is in SHAPES also a Part


# xarray and Zarr are slow to import, so these two import them only for a file that needs them.
def read_cube(path: Path, options: ReadOptions, part: Part | None = None) -> Table:
    from geodose.io.read import datasets

    return datasets.read_cube(path, options, part)


def cube_shape(path: Path) -> tuple[int, ...]:
    from geodose.io.read import datasets

    return datasets.cube_shape(path)


READERS: dict[str, Reader] = {
    **dict.fromkeys(
        (".csv", ".tsv", ".tab", ".txt", ".dat", ".gslib", ".geoeas", ""), read_delimited
    ),
    **dict.fromkeys((".xlsx", ".xlsm"), read_excel),
    **dict.fromkeys((".parquet", ".geoparquet", ".pq"), read_parquet),
    **dict.fromkeys(VECTORS, read_vector),
    **dict.fromkeys(GEOJSON_SUFFIXES, read_geojson),
    **dict.fromkeys(IMAGES, read_image),
    **dict.fromkeys((".nc", ".nc4", ".cdf"), read_cube),
}
# For each reader that can read a part of a file, the function that gives the file's shape.
SHAPES: dict[Reader, Callable[[Path], tuple[int, ...] | None]] = {
    read_parquet: parquet_shape,
    read_image: image_shape,
    read_cube: cube_shape,
}
# What to do with formats that are not read.
OTHER_FORMATS = {
    **dict.fromkeys((".xls", ".xlsb", ".ods", ".numbers"), "Save it as .xlsx or .csv."),
    **dict.fromkeys((".7z", ".rar"), "Unpack it first."),
    **dict.fromkeys((".dbf", ".shx", ".prj"), "Give the .shp file beside it."),
}


def read_table(source: Source, options: ReadOptions = DEFAULT_OPTIONS) -> Table:
    """Read a path, DataFrame, GeoDataFrame or xarray Dataset whole. A Table is returned as is."""
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        check_size("The DataFrame", *source.shape)
        table = _with_numbers(from_frame(source, "The DataFrame"), options)
        return with_text_geometry(_with_options(table, options))
    if isinstance(source, str | os.PathLike):
        return _read_file(_existing(source), options)
    if is_dataset(source):
        from geodose.io.read.datasets import from_dataset

        table = _with_numbers(from_dataset(source, "The Dataset", options), options)
        return _with_options(table, options)
    raise InputError(
        f"Give a path, a DataFrame or an xarray Dataset, not a {type(source).__name__}."
    )


def is_dataset(source: object) -> bool:
    """Whether it is an xarray Dataset. This does not import xarray, which is slow."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(source, xarray.Dataset)


def _read_file(path: Path, options: ReadOptions) -> Table:
    with data_in(path, options.layer) as (data, layer):
        reader = _reader_for(data)
        table = reader(data, options.model_copy(update={"layer": layer}))
    table = replace(table, name=path.name, path=path)
    if data.name not in (path.name, path.stem):
        table = replace(table, notes=(f"Read {data.name} from {path.name}.", *table.notes))
    if reader is not read_delimited:  # which parses numbers itself, knowing the separator
        table = _with_numbers(table, options)
    return with_text_geometry(_with_options(table, options))


@contextmanager
def data_in(path: Path, layer: str | None) -> Iterator[tuple[Path, str | None]]:
    """The path itself or the data in its archive, and the layer that is still to be chosen there.

    Any error of reading them becomes a message.
    """
    with _reading(path):
        if not is_archive(path):
            yield path, layer
            return
        with unpacked(path) as folder:
            # A .vrt names other files, which need not be the archive's own.
            yield chosen_in(folder, path.name, layer, READERS.keys() - {".vrt"})


def shape_of(source: Origin) -> tuple[int, ...] | None:
    """A grid's height and width, or a table's length. None if the format must be read whole."""
    if not isinstance(source, str | os.PathLike):
        from geodose.io.read.datasets import dataset_dimensions

        return tuple(source.sizes[dimension] for dimension in dataset_dimensions(source))
    path = _existing(source)
    with _reading(path):
        measure = None if is_archive(path) else SHAPES.get(_reader_for(path))
        return measure(path) if measure else None


def read_part(source: Origin, options: ReadOptions, part: Part) -> Table:
    """Read a window of a grid, or some rows of a table. The source must have a `shape_of`."""
    if isinstance(source, Path):
        path = _existing(source)
        with _reading(path):
            reader = _reader_for(path)
            table = replace(reader(path, options, part), path=path)
    else:
        from geodose.io.read.datasets import from_dataset

        table = from_dataset(source, "X", options, part)
    if part.labels is not None:
        # Whether text such as "none" is a label or a missing number depends on its whole column,
        # so the caller says which columns are labels.
        labels = table.frame.filter(part.labels)
        others = table.frame.drop(columns=labels.columns)
        numbers = parse_numbers(others, options.decimal, usual=".")
        table = replace(table, frame=numbers.join(labels))
    return _with_options(table, options)


def _with_numbers(table: Table, options: ReadOptions) -> Table:
    """The table with numbers in place of the text that spells them."""
    frame = parse_numbers(table.frame, options.decimal, usual=".")
    return replace(table, frame=frame, notes=(*table.notes, *percent_notes(table.frame)))


def _with_options(table: Table, options: ReadOptions) -> Table:
    """The last step for every format: refuse an empty table, and apply --nodata and --crs."""
    frame = table.frame
    if frame.empty:
        raise InputError(f"{table.name} has no rows. Check that it is the data you meant.")
    if options.nodata:
        for position, name in enumerate(frame.columns):
            column = frame.iloc[:, position]
            if pd.api.types.is_numeric_dtype(column) and name not in (table.coords or ()):
                stored = column.to_numpy() if column.dtype == np.float32 else column.astype(float)
                frame.isetitem(position, column.mask(is_nodata(np.asarray(stored), options.nodata)))
    if options.crs:
        parse_crs(options.crs)  # raises if it is unknown
    return replace(
        table,
        crs=options.crs or table.crs,
        given_crs=options.crs,
        stated_crs=table.crs,
    )


def _reader_for(path: Path) -> Reader:
    """The reader for a file by its suffix, or for a folder by its content."""
    suffix = path.suffix.lower()
    if path.is_dir():
        if is_zarr(path):
            return read_cube
        if geotiffs_in(path):
            return read_image
        if READERS.get(suffix) is read_parquet:
            return read_parquet
        if is_one_data_set(path):
            return read_vector
        raise InputError(f"{path} is a folder, but not of GeoTIFFs or Zarr. Name a file in it.")
    if _is_mapinfo(path):
        return read_vector
    if suffix in READERS:
        return READERS[suffix]
    if suffix in OTHER_FORMATS:
        fix = OTHER_FORMATS[suffix]
    elif is_vector(path):
        return read_vector
    else:
        fix = f"It reads {', '.join(filter(None, READERS))}, Zarr and archives."
    raise InputError(f"{path.name}: geodose does not read {suffix} files. {fix}")


def _is_mapinfo(path: Path) -> bool:
    """Whether it is a MapInfo table, which shares its suffix with tab-separated text."""
    if path.suffix.lower() != ".tab":
        return False
    with path.open("rb") as file:
        return file.read(6).lower() == b"!table"


def _existing(source: str | os.PathLike[str]) -> Path:
    """The absolute path of a file or folder, or an error that suggests a similar name."""
    path = Path(source).expanduser()
    if not path.exists():
        beside = [file.name for file in path.parent.glob("*")]
        hint = suggest(path.name, beside) if beside else ""
        fix = hint if hint.endswith("?") else "Check the path."
        raise InputError(f"{source} does not exist. {fix}")
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"{source} is a pipe or a device. Save its content to a file first.")
    # Absolute, so that GDAL never takes the name for an address.
    return path.absolute()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn an error of reading the file into an InputError."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except OSError as error:
        raise _unreadable(path, error.strerror or error) from error
    except Exception as error:  # each format's library has errors of its own for a damaged file
        raise _unreadable(path, error) from error


def _unreadable(path: Path, cause: Any) -> InputError:
    reason = str(cause).partition("\n")[0].rstrip(".")
    return InputError(
        f"{path.name} cannot be read: {reason}. "
        "Check that it is whole, and that its suffix names its format."
    )


def fingerprint(path: str | os.PathLike[str]) -> str:
    """A hash of the content of a file or folder, which is the same for a moved copy."""
    path = _existing(path)
    digest = hashlib.sha256()
    for label, file in sorted(source_files(path).items()):
        try:
            with file.open("rb") as stream:
                content = hashlib.file_digest(stream, "sha256").digest()
        except OSError as error:
            raise _unreadable(file, error.strerror) from error
        digest.update(os.fsencode(label) + b"\0" + content)
    return digest.hexdigest()


def source_files(path: Path) -> dict[str, Path]:
    """The files that reading `path` depends on, by labels that stay the same if it is moved."""
    if path.is_file():
        parts = shapefile_parts(path) if path.suffix.lower() == ".shp" else [path]
        if path.suffix.lower() in IMAGES:
            parts += mask_files([path])
        return {part.suffix.lower(): part for part in parts}
    images = geotiffs_in(path)
    if images:
        files = images + mask_files(images)
    else:
        files = [file for file in path.rglob("*") if file.is_file() and file.name != ".DS_Store"]
    return {file.relative_to(path).as_posix(): file for file in files}
