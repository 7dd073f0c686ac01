"""Writing a substrate as a table, with a row for each cell."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet

from geodose.atomic import check_writable, writing_output
from geodose.errors import InputError
from geodose.io import limits
from geodose.io.read.source import READERS
from geodose.io.write import sets
from geodose.io.write.tables import write_csv
from geodose.io.write.vectors import write_geopackage
from geodose.spatial import substrate_store
from geodose.spatial.substrate import Substrate

TABLES = (".csv", ".parquet", ".gpkg")
# A Zarr store of such a name would pass for a file of that format.
OTHER_FORMATS = {*sets.SUFFIXES, *READERS} - {*TABLES, ".zarr", ".dat", ""}
LAYER = "cells"
CELLS_PER_PART = 262_144


def is_table(path: Path) -> bool:
    return path.suffix.lower() in TABLES


def check_cells_output(path: Path) -> None:
    """Raise unless the table or the Zarr store that `path` names may be written there."""
    suffix = path.suffix.lower()
    if suffix in OTHER_FORMATS:
        raise InputError(
            f"A substrate cannot be written as {suffix}. End --out in .zarr, or for a table in "
            f"{', '.join(TABLES)}."
        )
    if not is_table(path):
        substrate_store.check_destination(path)
        check_writable(path.resolve().parent, "path")
        return
    # Earlier releases wrote a Zarr store under any name. The table may replace such a store.
    is_earlier_store = path.is_dir() and substrate_store.is_substrate(path)
    if not is_earlier_store:
        sets.check_replaceable(path.absolute(), LAYER)


def check_spares_inputs(path: Path, inputs: Iterable[Path]) -> None:
    """Raise if `path` names a table whose writing would change one of the build's inputs."""
    if is_table(path):
        for source in inputs:
            sets.check_spares_input(path, source)


def check_cell_count(path: Path, count: float) -> None:
    """Refuse a table that would be too long to read again. Call it before the build."""
    if is_table(path) and path.suffix.lower() != ".parquet" and count > limits.MAX_UNITS:
        raise InputError(
            f"About {count:,.0f} cells cannot be written as {path.suffix}, whose limit is "
            f"{limits.MAX_UNITS:,}. End --out in .zarr or .parquet, which have no limit."
        )


def parts_of(stored: substrate_store.StoredSubstrate) -> Iterator[Substrate]:
    """The stored cells in consecutive parts, each small enough for memory."""
    for start in range(0, stored.size, CELLS_PER_PART):
        yield stored.load(np.arange(start, min(start + CELLS_PER_PART, stored.size)))


def write_cells(parts: Iterable[Substrate], path: Path) -> None:
    """Write consecutive parts of one substrate. For Parquet, one is in memory at a time."""
    frames = map(_as_frame, parts)
    suffix = path.suffix.lower()
    with writing_output(path) as draft:
        if suffix == ".parquet":
            _write_parquet(frames, draft)
        elif suffix == ".csv":
            write_csv(pd.concat(frames), draft)
        else:
            _write_points(pd.concat(frames, ignore_index=True), draft)


def _as_frame(cells: Substrate) -> pd.DataFrame:
    """The cells as rows, in which an ineligible cell keeps only its quality columns.

    Nothing that reads a table knows of the quality screens, so it would fit on the other values.
    """
    quality = cells.attrs.get("quality_columns", [])
    measured = [name for name in cells.columns if name not in quality]
    values = cells.columns.copy()
    values.loc[~cells.eligible, measured] = np.nan
    identifiers = {
        "x": cells.coords[:, 0],
        "y": cells.coords[:, 1],
        "site": np.array(cells.site_names)[cells.site],
        "eligible": cells.eligible,
    }
    values = values.rename(columns={name: f"{name} (layer)" for name in identifiers})
    frame = pd.concat([pd.DataFrame(identifiers), values], axis=1)
    frame.attrs = {"crs": cells.crs}
    return frame


def _write_parquet(frames: Iterator[pd.DataFrame], path: Path) -> None:
    first = next(frames)
    table = pyarrow.Table.from_pandas(first, preserve_index=False)
    # Where pandas keeps a table's `attrs`, and so where the reader finds the CRS.
    metadata = table.schema.metadata | {b"PANDAS_ATTRS": json.dumps(first.attrs)}
    with pyarrow.parquet.ParquetWriter(path, table.schema.with_metadata(metadata)) as writer:
        writer.write_table(table)
        for frame in frames:
            writer.write_table(pyarrow.Table.from_pandas(frame, preserve_index=False))


def _write_points(frame: pd.DataFrame, path: Path) -> None:
    import geopandas

    centres = geopandas.points_from_xy(frame["x"], frame["y"], crs=frame.attrs["crs"])
    points = geopandas.GeoDataFrame(frame.drop(columns=["x", "y"]), geometry=centres)
    write_geopackage(points, path, LAYER)
