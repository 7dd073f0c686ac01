"""Writing vector files: a GeoPackage, and a zipped shapefile for field equipment.

Each is read back and checked after it is written.
"""

import os
import sqlite3
import warnings
import zipfile
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats
from geodose.atomic import write_and_verify
from geodose.io.coordinates import Coordinates
from geodose.io.table import Table
from geodose.spatial.lattice import find_lattice
from geodose.spatial.neighbours import spacing

ARCHIVE_COMMENT = b"geodose"  # marks our archives, so that no other archive is ever replaced
# A shapefile allows ten letters in a name.
SHORT_NAMES = {"local_positivity": "positivity", "extrapolation": "extrapol"}
DBF_END = b"\x1a"
# A Voronoi cell is clipped to a circle about its point. The radius is at most this multiple of
# the median distance from a point to its cell's farthest corner,
RADIUS_IN_CORNER_DISTANCES = 1.5
# and at most this multiple of the points' spacing, since points along a line all have long cells.
RADIUS_IN_SPACINGS = 40


def write_geopackage(frame: Any, path: Path, layer: str) -> None:
    """Write a GeoDataFrame as the only layer of a GeoPackage."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")  # the source had none either
        write_and_verify(
            path,
            write=lambda: frame.to_file(path, driver="GPKG", layer=layer, index=False),
            matches=lambda: _geopackage_matches(frame, path, layer),
        )


def _geopackage_matches(frame: Any, path: Path, layer: str) -> bool:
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
    """Whether the file is anything but a GeoPackage with this one layer."""
    import pyogrio

    try:
        return [name for name, _ in pyogrio.list_layers(path)] != [layer]
    except pyogrio.errors.DataSourceError:
        return True


def write_shapefile(sets: pd.DataFrame, table: Table, place: Coordinates, path: Path) -> None:
    """Write the sets as zipped polygons, in WGS 84 if their CRS is known.

    The format has no infinity, so an unbounded end of a set is left empty.
    """
    import geopandas

    shapes, crs = _polygons(table, place)
    columns = sets.drop(columns="intervals", errors="ignore").rename(columns=SHORT_NAMES)
    columns = columns.replace([-np.inf, np.inf], np.nan)
    layer = geopandas.GeoDataFrame(columns, geometry=shapes[sets["row"].to_numpy()], crs=crs)
    with TemporaryDirectory(dir=path.parent) as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")  # the source had none either
        name = path.stem.removesuffix(".shp")
        on_earth = layer.crs and (layer.crs.is_geographic or layer.crs.is_projected)
        if on_earth:
            layer = layer.to_crs(4326)
        shp = Path(folder, f"{name}.shp")
        write_and_verify(
            shp.parent,
            write=lambda: layer.to_file(shp),
            matches=lambda: _shapefile_matches(layer, shp),
        )
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.comment = ARCHIVE_COMMENT
            for part in sorted(Path(folder).iterdir()):
                archive.write(part, part.name)


def _shapefile_matches(layer: Any, shp: Path) -> bool:
    """Whether every shape and value reads back. The format rounds numbers and cuts long text."""
    import pyogrio
    import shapely

    written = pyogrio.read_dataframe(shp)
    if written.shape != layer.shape or (written.crs is None) != (layer.crs is None):
        return False
    corners = shapely.get_num_coordinates(written.geometry.array)
    if not np.array_equal(corners, shapely.get_num_coordinates(layer.geometry.array)):
        return False
    if not np.array_equal(_is_blank(written), _is_blank(layer)):
        return False
    with shp.with_suffix(".dbf").open("rb") as table:
        table.seek(-1, os.SEEK_END)
        is_ended = table.read() == DBF_END
    has_encoding = shp.with_suffix(".cpg").read_text() == "UTF-8"
    return is_ended and has_encoding


def _is_blank(layer: Any) -> Bools:
    """Which values are missing or only spaces. A shapefile cannot tell the two apart."""
    values = pd.DataFrame(layer.drop(columns="geometry"))
    return values.replace(r"^ *$", np.nan, regex=True).isna().to_numpy()


def is_our_archive(path: Path) -> bool:
    """Whether `write_shapefile` wrote the file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.comment == ARCHIVE_COMMENT
    except (OSError, zipfile.BadZipFile):
        return False


def _polygons(table: Table, place: Coordinates) -> tuple[Any, str | None]:
    """A polygon for each row, and their CRS.

    They are the rows' own polygons, or the cells of their lattice, or else their Voronoi cells.
    """
    import shapely

    if table.geometry is not None:
        present = ~shapely.is_missing(table.geometry)
        if (shapely.get_dimensions(table.geometry[present]) == 2).all():
            return table.geometry, place.crs_of_geometry(table)
    shapes = np.full(len(place.values), None)
    placed = ~np.isnan(place.values).any(axis=1)
    points = place.values[placed]
    lattice = find_lattice(points)
    if lattice:
        centres = lattice.origin + lattice.cells * lattice.step
        west, south = (centres - lattice.step / 2).T
        east, north = (centres + lattice.step / 2).T
        shapes[placed] = shapely.box(west, south, east, north)
    else:
        x_stretch = np.cos(np.radians(points[:, 1].mean())) if place.in_degrees else 1.0
        shapes[placed] = _voronoi_cells(points, stretch=np.array([x_stretch, 1.0]))
    return shapes, place.crs


def _voronoi_cells(points: Floats, stretch: Floats) -> Any:
    """Each point's Voronoi cell, clipped where it extends much farther than most do.

    `points` is (row, 2). `stretch` scales the two axes to the same unit of length.
    """
    import shapely

    places, place_of_point = np.unique(points, axis=0, return_inverse=True)
    middle = places.mean(axis=0)
    size = np.ptp(places * stretch, axis=0).max()
    scaled = (places - middle) * stretch / size  # the diagram is most exact for numbers near 1
    centres = shapely.points(scaled)
    frame = shapely.box(-2, -2, 2, 2)
    diagram = shapely.voronoi_polygons(shapely.multipoints(scaled), extend_to=frame, ordered=True)
    cells = shapely.make_valid(shapely.get_parts(diagram))
    radius = min(
        RADIUS_IN_CORNER_DISTANCES * np.median(shapely.hausdorff_distance(centres, cells)),
        RADIUS_IN_SPACINGS * spacing(scaled, np.zeros(len(scaled), int)),
    )
    clipped = shapely.intersection(cells, shapely.buffer(centres, radius, quad_segs=3))
    return shapely.transform(clipped, lambda xy: xy * size / stretch + middle)[place_of_point]
