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
    files = _files(path)
    metadata = files.schema.metadata or {}
    geopandas = (
        require("geopandas", f"Reading the geometry in {path.name}") if b"geo" in metadata else None
    )
    if part is None:
        check_size(path.name, files.count_rows(), len(files.schema))
        return from_frame((geopandas or pd).read_parquet(path), path.name)

    import pyarrow

    about = json.loads(metadata.get(b"geo", "{}"))
    shapes = about.get("primary_column")
    # A geometry's coordinates take their names from those that the file's own x and y leave.
    names = [
        n for n in files.schema.names if part.wants(n) or n == shapes or n.lower() in ("x", "y")
    ]
    batches = list(_batches(files, part.rows, names))
    frame = pyarrow.Table.from_batches(batches).to_pandas(ignore_metadata=True)
    frame.attrs = json.loads(metadata.get(b"PANDAS_ATTRS", "{}"))
    if geopandas:
        crs = about["columns"][shapes].get("crs", "OGC:CRS84")  # the standard's default
        frame[shapes] = geopandas.GeoSeries.from_wkb(frame[shapes], crs=crs)
        frame = geopandas.GeoDataFrame(frame, geometry=shapes)
    return from_frame(frame, path.name)


def parquet_shape(path: Path) -> tuple[int, ...] | None:
    """None for a geometry as text or in an unusual encoding, which only a whole read decodes."""
    files = _files(path)
    shapes = json.loads((files.schema.metadata or {}).get(b"geo", "{}")).get("columns", {})
    usual = all(column.get("encoding") == "WKB" for column in shapes.values())
    as_text = not shapes and text_geometry_column(files.head(100).to_pandas())
    return (files.count_rows(),) if usual and not as_text else None


def _files(path: Path) -> Any:
    from pyarrow import dataset

    # Folders such as year=2020 give categories, as they do in pandas.
    folders = dataset.HivePartitioning.discover(infer_dictionary=True)
    files = dataset.dataset(path, format="parquet", partitioning=folders)
    check_columns(path.name, len(files.schema))
    return files


def _batches(files: Any, rows: range, names: list[str]) -> Iterator[Any]:
    """Row groups outside the range are passed over unread."""
    start = 0
    for file in files.get_fragments():
        for group in file.row_groups:
            if start + group.num_rows <= rows.start:
                start += group.num_rows
                continue
            one = file.subset(row_group_ids=[group.id])
            for batch in one.to_batches(files.schema, columns=names, use_threads=False):
                first, last = max(rows.start - start, 0), min(rows.stop - start, len(batch))
                if first < last:
                    yield batch.slice(first, last - first)
                if (start := start + len(batch)) >= rows.stop:
                    return
