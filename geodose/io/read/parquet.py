"""Reading Parquet and GeoParquet, whole or some rows at a time."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from geodose.errors import require
from geodose.io.limits import check_columns, check_size
from geodose.io.read.vectors import from_frame, text_geometry_column
from geodose.io.table import Part, ReadOptions, Table


def read_parquet(path: Path, options: ReadOptions, part: Part | None = None) -> Table:
    """Read a Parquet file or a folder of them, or only a `part` of the rows and columns."""
    files = _open_dataset(path)
    metadata = files.schema.metadata or {}
    geopandas = None
    if b"geo" in metadata:
        geopandas = require("geopandas", f"Reading the geometry in {path.name}")
    if part is None:
        check_size(path.name, files.count_rows(), len(files.schema))
        library = geopandas or pd
        return from_frame(library.read_parquet(path), path.name)

    import pyarrow

    geo = _geo_metadata(files)
    geometry_name = geo.get("primary_column")
    # The file's own x and y are always read, because they decide what the centroids are called.
    names = [
        name
        for name in files.schema.names
        if part.wants(name) or name == geometry_name or name.lower() in ("x", "y")
    ]
    batches = list(_batches(files, part.rows, names))
    frame = pyarrow.Table.from_batches(batches).to_pandas(ignore_metadata=True)
    frame.attrs = json.loads(metadata.get(b"PANDAS_ATTRS", "{}"))
    if geopandas:
        crs = geo["columns"][geometry_name].get("crs", "OGC:CRS84")  # the standard's default
        frame[geometry_name] = geopandas.GeoSeries.from_wkb(frame[geometry_name], crs=crs)
        frame = geopandas.GeoDataFrame(frame, geometry=geometry_name)
    return from_frame(frame, path.name)


def parquet_shape(path: Path) -> tuple[int, ...] | None:
    """The number of rows, or None if the file must be read whole.

    That is so if its geometry is text, or has another encoding than WKB.
    """
    files = _open_dataset(path)
    geometries = _geo_metadata(files).get("columns", {})
    if any(column.get("encoding") != "WKB" for column in geometries.values()):
        return None
    if not geometries and text_geometry_column(files.head(100).to_pandas()):
        return None
    return (files.count_rows(),)


def _open_dataset(path: Path) -> Any:
    """The file or folder as a pyarrow Dataset, of which no value has been read."""
    from pyarrow import dataset

    # Folders such as year=2020 give categories, as they do in pandas.
    folders = dataset.HivePartitioning.discover(infer_dictionary=True)
    files = dataset.dataset(path, format="parquet", partitioning=folders)
    check_columns(path.name, len(files.schema))
    return files


def _geo_metadata(files: Any) -> dict[str, Any]:
    """GeoParquet's description of the geometry columns. It is empty for plain Parquet."""
    metadata = files.schema.metadata or {}
    return json.loads(metadata.get(b"geo", "{}"))


def _batches(files: Any, rows: range, names: list[str]) -> Iterator[Any]:
    """The record batches of these rows and columns. Row groups outside the range are not read."""
    start = 0  # the row at which the next group or batch starts
    for file in files.get_fragments():
        for group in file.row_groups:
            if start + group.num_rows <= rows.start:
                start += group.num_rows
                continue
            fragment = file.subset(row_group_ids=[group.id])
            for batch in fragment.to_batches(files.schema, columns=names, use_threads=False):
                first = max(rows.start - start, 0)
                stop = min(rows.stop - start, len(batch))
                if first < stop:
                    yield batch.slice(first, stop - first)
                start += len(batch)
                if start >= rows.stop:
                    return
