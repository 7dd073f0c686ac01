"""Writing a GeoDataFrame as the only layer of a GeoPackage."""

import sqlite3
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

from geodose.atomic import write_and_verify


def write_geopackage(frame: Any, path: Path, layer: str) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")  # nor had the source one
        write_and_verify(
            path,
            write=lambda: frame.to_file(path, driver="GPKG", layer=layer, index=False),
            matches=lambda: _matches(frame, path, layer),
        )


def _matches(frame: Any, path: Path, layer: str) -> bool:
    """Whether the database is sound, and holds every row and what GDAL adds as it closes.

    That is the spatial index, the count of features and the triggers that keep both up to date.
    SQLite stores a transaction whole or not at all, so the rows' values need no comparing.
    """
    has_shape = ~(frame.geometry.isna() | frame.geometry.is_empty)
    expected = {
        "PRAGMA quick_check": "ok",
        f"SELECT count(*) FROM {layer}": len(frame),
        f"SELECT count(*) FROM rtree_{layer}_geom": has_shape.sum(),
        "SELECT feature_count FROM gpkg_ogr_contents": len(frame),
        f"SELECT count(*) FROM sqlite_master WHERE name = 'rtree_{layer}_geom_delete'": 1,
        f"SELECT count(*) FROM sqlite_master WHERE name LIKE '%_feature_count_{layer}'": 2,
    }
    with closing(sqlite3.connect(path)) as database:
        return all(database.execute(ask).fetchone() == (value,) for ask, value in expected.items())


def has_other_layers(path: Path, layer: str) -> bool:
    import pyogrio

    try:
        return [name for name, _ in pyogrio.list_layers(path)] != [layer]
    except pyogrio.errors.DataSourceError:
        return True
