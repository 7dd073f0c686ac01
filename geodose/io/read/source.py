"""Any source as a Table, and a fingerprint of its content."""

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
from geodose.io.read.images import IMAGES, geotiffs_in, image_shape, read_image
from geodose.io.read.numbers import is_nodata, parse_numbers, percent_notes
from geodose.io.read.parquet import parquet_shape, read_parquet
from geodose.io.read.vectors import (
    GEOJSON_SUFFIXES,
    SEQUENCES,
    VECTORS,
    check_sequence,
    from_frame,
    is_vector,
    read_vector,
    shapefile_parts,
    with_dates_as_written,
    with_text_geometry,
)
from geodose.io.read.workbooks import read_excel
from geodose.io.table import DEFAULT_OPTIONS, Part, ReadOptions, Table

if TYPE_CHECKING:
    import xarray as xr

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | xr.Dataset | Table"
Origin: TypeAlias = "Path | xr.Dataset"  # what can be read a part at a time
Reader = Callable[..., Table]  # of a path and options, and for those in SHAPES of a Part too


# xarray and Zarr are slow to import, so they wait for a file that needs them.
def read_cube(path: Path, options: ReadOptions, part: Part | None = None) -> Table:
    from geodose.io.read import datasets

    return datasets.read_cube(path, options, part)


def cube_shape(path: Path) -> tuple[int, ...]:
    from geodose.io.read import datasets

    return datasets.cube_shape(path)


def read_geojson(path: Path, options: ReadOptions) -> Table:
    if path.suffix.lower() in SEQUENCES:
        check_sequence(path)
    return with_dates_as_written(read_vector(path, options), path)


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
SHAPES: dict[Reader, Callable[[Path], tuple[int, ...] | None]] = {
    read_parquet: parquet_shape,
    read_image: image_shape,
    read_cube: cube_shape,
}
OTHER_FORMATS = {
    **dict.fromkeys((".xls", ".xlsb", ".ods", ".numbers"), "Save it as .xlsx or .csv."),
    **dict.fromkeys((".7z", ".rar"), "Unpack it first."),
    **dict.fromkeys((".dbf", ".shx", ".prj"), "Give the .shp file beside it."),
}


def is_dataset(source: object) -> bool:
    """Whether it is an xarray Dataset. This does not import xarray, which is slow."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(source, xarray.Dataset)


def read_table(source: Source, options: ReadOptions = DEFAULT_OPTIONS) -> Table:
    """Read a path, DataFrame, GeoDataFrame or xarray Dataset. A Table has been read already."""
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        check_size("The DataFrame", *source.shape)
        return with_text_geometry(_tidy(from_frame(source, "The DataFrame"), options))
    if not isinstance(source, str | os.PathLike):
        import xarray as xr

        from geodose.io.read.datasets import from_dataset

        if isinstance(source, xr.Dataset):
            return _tidy(from_dataset(source, "The Dataset", options), options)
        raise InputError(
            f"Give a path, a DataFrame or an xarray Dataset, not a {type(source).__name__}."
        )
    path = _existing(source)
    with data_in(path, options.layer) as (data, layer):
        reader = _reader_for(data)
        table = reader(data, options.model_copy(update={"layer": layer}))
    chosen = [f"Read {data.name} from {path.name}."] * (data.name not in (path.name, path.stem))
    table = replace(table, name=path.name, path=path, notes=(*chosen, *table.notes))
    return with_text_geometry(_tidy(table, options, parsed=reader is read_delimited))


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
    """Of a source that has a shape."""
    if isinstance(source, Path):
        path = _existing(source)
        with _reading(path):
            table = replace(_reader_for(path)(path, options, part), path=path)
    else:
        from geodose.io.read.datasets import from_dataset

        table = from_dataset(source, "X", options, part)
    frame = table.frame
    if part.labels is not None:
        # Text such as "none" is a label or a gap by its whole column, which a part cannot see.
        labels = frame.filter(part.labels)
        frame = parse_numbers(frame.drop(columns=labels.columns), options.decimal, usual=".").join(
            labels
        )
    return _tidy(replace(table, frame=frame), options, parsed=True)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except OSError as error:
        raise _unreadable(path, error.strerror or error) from error
    except Exception as error:  # each format's library has errors of its own for a damaged file
        raise _unreadable(path, error) from error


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
    """The files that reading `path` depends on, by labels that survive a move."""
    if path.is_file():
        parts = shapefile_parts(path) if path.suffix.lower() == ".shp" else [path]
        return {part.suffix.lower(): part for part in parts}
    files = geotiffs_in(path) or (file for file in path.rglob("*") if file.is_file())
    return {f.relative_to(path).as_posix(): f for f in files if f.name != ".DS_Store"}


def _existing(source: str | os.PathLike[str]) -> Path:
    path = Path(source).expanduser()
    if not path.exists():
        beside = [file.name for file in path.parent.glob("*")]
        hint = suggest(path.name, beside) if beside else ""
        raise InputError(
            f"{source} does not exist. {hint if hint.endswith('?') else 'Check the path.'}"
        )
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"{source} is a pipe or a device. Save its content to a file first.")
    # Absolute, so that GDAL never takes the name for an address.
    return path.absolute()


def _unreadable(path: Path, cause: Any) -> InputError:
    reason = str(cause).partition("\n")[0].rstrip(".")
    return InputError(
        f"{path.name} cannot be read: {reason}. "
        "Check that it is whole, and that its suffix names its format."
    )


def _reader_for(path: Path) -> Reader:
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
    unknown = suffix not in READERS and suffix not in OTHER_FORMATS
    if _is_mapinfo(path) or (unknown and is_vector(path)):
        return read_vector
    if suffix not in READERS:
        fix = OTHER_FORMATS.get(
            suffix, f"It reads {', '.join(filter(None, READERS))}, Zarr and archives."
        )
        raise InputError(f"{path.name}: geodose does not read {suffix} files. {fix}")
    return READERS[suffix]


def _is_mapinfo(path: Path) -> bool:
    """It shares its suffix with tab-separated text."""
    if path.suffix.lower() != ".tab":
        return False
    with path.open("rb") as file:
        return file.read(6).lower() == b"!table"


def _tidy(table: Table, options: ReadOptions, parsed: bool = False) -> Table:
    """What is the same for every format: numbers in text, extra nodata values and the CRS."""
    if table.frame.empty:
        raise InputError(f"{table.name} has no rows. Check that it is the data you meant.")
    notes = table.notes if parsed else (*table.notes, *percent_notes(table.frame))
    frame = table.frame if parsed else parse_numbers(table.frame, options.decimal, usual=".")
    for position, name in enumerate(frame.columns if options.nodata else ()):
        column = frame.iloc[:, position]
        if pd.api.types.is_numeric_dtype(column) and name not in (table.coords or ()):
            stored = column.to_numpy() if column.dtype == np.float32 else column.astype(float)
            frame.isetitem(position, column.mask(is_nodata(np.asarray(stored), options.nodata)))
    if options.crs:
        parse_crs(options.crs)
    return replace(
        table,
        frame=frame,
        notes=notes,
        crs=options.crs or table.crs,
        given_crs=options.crs,
        stated_crs=table.crs,
    )
