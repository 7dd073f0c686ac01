"""Reading points and polygons: vector files, GeoDataFrames, and shapes written as text in a column.

GeoJSON gets further checks, for what GDAL would silently drop or misread.
"""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geodose.errors import InputError, require
from geodose.io.crs import unwrap
from geodose.io.limits import check_size
from geodose.io.names import coordinate_pairs, find_layer, matches
from geodose.io.table import ReadOptions, Table

# Any other suffix is offered to GDAL too.
VECTORS = (
    *(".gpkg", ".geojson", ".json", ".shp", ".fgb", ".kml", ".gml", ".gpx", ".mif", ".sqlite"),
    *(".geojsonl", ".geojsons"),
)
SEQUENCES = (".geojsonl", ".geojsons")  # a feature on each line, or after each record separator
GEOJSON_SUFFIXES = (".geojson", ".json", *SEQUENCES)
SHAPEFILE_SUFFIXES = (".shp", ".shx", ".dbf", ".prj", ".cpg")
# How a cell starts if it is a shape in each text format.
WKT = re.compile(
    r"(?i)\s*(?:srid=(\d+);\s*)?(?:multi)?(?:point|linestring|polygon)\s*z?m?\s*(?:\(|empty)"
)
GEOJSON = re.compile(r'(?s)\s*\{.*"coordinates"')
HEX_WKB = re.compile(r"(?i)0[01][0-9a-f]{40,}$")
MAX_DEGREES_ACROSS_SEAM = 90  # a wider shape may really go the long way round the globe
DATE_WITHOUT_FULL_YEAR = re.compile(r'"\s*\d\d?[-/]\d\d?[-/]\d')
TEXT_COORDINATE = "text coordinate"  # a key that `_structure` adds


@contextmanager
def ignoring_measures() -> Iterator[None]:
    """Silence pyogrio's warning that it drops measure (M) values. Only x and y are used here."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Measured \(M\) geometry types")
        yield


@ignoring_measures()
def is_vector(path: Path) -> bool:
    """Whether GDAL finds a layer with a geometry in the file."""
    try:
        import pyogrio

        return any(shapes for _, shapes in pyogrio.list_layers(path))
    except (ImportError, RuntimeError):
        return False


@ignoring_measures()
def read_vector(path: Path, options: ReadOptions) -> Table:
    """Read one layer of any vector format that GDAL knows."""
    require("geopandas", f"Reading {path.name}")
    import pyogrio

    if path.suffix.lower() == ".shp":
        present = {part.suffix.lower() for part in shapefile_parts(path)}
        absent = sorted({".dbf", ".shx"} - present)
        if absent:
            raise InputError(f"{path.name} lacks its {absent[0]} file. Copy that beside it.")
    layers = [name for name, _ in pyogrio.list_layers(path) if name != "layer_styles"]
    if len(layers) > 1 and not options.layer:  # formats such as GPX list layers that are empty
        layers = [
            n for n in layers if pyogrio.read_info(path, n, force_feature_count=True)["features"]
        ]
    layer = find_layer(path.name, "layer", layers, options.layer)
    info = pyogrio.read_info(path, layer=layer)
    check_size(path.name, info["features"], len(info["fields"]))
    if info["driver"] == "GeoJSON":
        check_features(path.read_text("utf-8-sig", "replace"), path.name)
    with warnings.catch_warnings():
        # A field of numbers and words comes as text, which is parsed later.
        warnings.filterwarnings("ignore", "Could not parse column")
        frame = pyogrio.read_dataframe(
            path, layer=layer, encoding=options.encoding, on_invalid="fix"
        )
    return from_frame(frame, path.name)


def shapefile_parts(path: Path) -> list[Path]:
    """The files that make up the shapefile, itself included."""
    namesakes = (file for file in path.parent.iterdir() if file.stem == path.stem)
    return [file for file in namesakes if file.suffix.lower() in SHAPEFILE_SUFFIXES]


def from_frame(source: Any, name: str) -> Table:
    """The table of a DataFrame or a GeoDataFrame. A named index becomes columns."""
    levels = [n for n in source.index.names if n is not None and n not in source.columns]
    frame = source.reset_index(levels) if levels else source
    frame = frame.reset_index(drop=True)
    geometry_name = getattr(source, "active_geometry_name", None)
    plain = frame.drop(columns=geometry_name) if geometry_name else frame
    crs = source.attrs.get("crs")
    table = Table(pd.DataFrame(plain).rename(columns=str), name, crs=str(crs) if crs else None)
    return _with_geometry(table, frame.geometry) if geometry_name else table


def text_geometry_column(frame: pd.DataFrame) -> str | None:
    """The column of WKT, GeoJSON or hexadecimal WKB, in a table without other coordinates."""
    if coordinate_pairs(list(frame.columns)):
        return None
    for name, column in frame.select_dtypes(["object", "string"]).items():
        first = next((cell for cell in column[:1000] if isinstance(cell, str) and cell.strip()), "")
        if any(form.match(first) for form in (WKT, GEOJSON, HEX_WKB)):
            return str(name)
    return None


def with_text_geometry(table: Table) -> Table:
    """The table with its `text_geometry_column` as its geometry, if it has one."""
    name = None if table.coords else text_geometry_column(table.frame)
    if name is None:
        return table
    geopandas = require("geopandas", f"Reading the shapes in {name!r}")
    import shapely

    text = table.frame[name].astype("string").str.strip().fillna("")
    shapes, epsg_code = _parse_shapes(text)
    notes = [f"Took the places from the shapes in {name!r}."]
    unread = np.flatnonzero(shapely.is_missing(shapes) & (text.to_numpy(object) != ""))
    if len(unread):
        notes.append(
            f"Warning: {len(unread):,} cell(s) of {name!r} hold no whole shape, the first in data "
            f"row {unread[0] + 1}."
        )
    plain_table = replace(table, frame=table.frame.drop(columns=name), notes=(*table.notes, *notes))
    stated_crs = f"EPSG:{epsg_code}" if epsg_code > 0 else None
    return _with_geometry(plain_table, geopandas.GeoSeries(shapes, crs=table.crs or stated_crs))


def _parse_shapes(text: pd.Series) -> tuple[np.ndarray, int]:
    """Each cell's shape or None, in the first cell's format, and their EPSG code or else 0."""
    import shapely

    first = text[text != ""].iloc[0]
    wkt = WKT.match(first)
    if wkt:
        without_srid = text.str.replace(r"(?i)^srid=\d+;", "", regex=True)
        shapes = shapely.from_wkt(without_srid.to_numpy(object), on_invalid="ignore")
        return shapes, int(wkt[1] or 0)
    if GEOJSON.match(first):
        shapes = shapely.from_geojson(text.to_numpy(object), on_invalid="ignore")
        could_be_degrees = (np.abs(shapely.total_bounds(shapes)) <= [360, 90, 360, 90]).all()
        return shapes, 4326 if could_be_degrees else 0
    shapes = shapely.from_wkb(text.to_numpy(object), on_invalid="ignore")
    return shapes, int(shapely.get_srid(shapes).max())


def _with_geometry(table: Table, shapes: Any) -> Table:
    """The table with this GeoSeries as its geometry, and the centroids as its coordinates."""
    with warnings.catch_warnings():
        # A unit is small, so its centroid in degrees is as good as one in metres.
        warnings.filterwarnings("ignore", "Geometry is in a geographic CRS")
        centres = _in_one_piece(shapes).centroid
    centres[centres.is_empty] = None
    x = centres.x.to_numpy()
    y = centres.y.to_numpy()
    frame = table.frame
    own_x = matches("x", frame.columns)
    own_y = matches("y", frame.columns)
    if own_x and own_y and _same(frame[own_x[0]], x) and _same(frame[own_y[0]], y):
        coords = (own_x[0], own_y[0])
    else:
        # The file's own x and y keep their names and their meaning.
        coords = ("geometry_x", "geometry_y") if own_x or own_y else ("x", "y")
        frame = frame.assign(**{coords[0]: x, coords[1]: y})
    crs = shapes.crs.to_string() if shapes.crs else None
    geometry = _without_measures(shapes.to_numpy())
    return replace(table, frame=frame, crs=crs, coords=coords, geometry=geometry)


def _in_one_piece(shapes: Any) -> Any:
    """The shapes, with no jump in the longitudes of one that lies across 180 degrees or 360."""
    import shapely

    if not (shapes.crs and shapes.crs.is_geographic):
        return shapes
    west, _, east, _ = shapely.bounds(shapes.to_numpy()).T
    shapes = shapes.copy()
    for row in np.flatnonzero(east - west > 360 - MAX_DEGREES_ACROSS_SEAM):
        vertices = shapely.get_coordinates(shapes.iloc[row])
        vertices[:, 0] = unwrap(vertices[:, 0])
        if 0 < np.ptp(vertices[:, 0]) < MAX_DEGREES_ACROSS_SEAM:
            shapes.iloc[row] = shapely.set_coordinates(shapes.iloc[row], vertices)
    return shapes


def _without_measures(shapes: np.ndarray) -> np.ndarray:
    """The shapes without measure (M) values. Text and GeoParquet allow them, and pyogrio not."""
    import shapely

    if shapely.geos_version < (3, 12, 0) or not shapely.has_m(shapes).any():
        return shapes
    with_heights = shapely.from_wkb(shapely.to_wkb(shapes, output_dimension=3))
    return np.where(shapely.has_z(shapes), with_heights, shapely.force_2d(shapes))


def _same(column: pd.Series, values: np.ndarray) -> bool:
    return pd.api.types.is_numeric_dtype(column) and np.allclose(
        column.astype(float), values, rtol=1e-10, atol=1e-9, equal_nan=True
    )


def read_geojson(path: Path, options: ReadOptions) -> Table:
    """Read a GeoJSON file, or a sequence of GeoJSON features."""
    if path.suffix.lower() in SEQUENCES:
        for number, record in enumerate(_json_records(path), 1):
            check_features(record, f"{path.name}: feature {number}")
    return _with_dates_as_written(read_vector(path, options), path)


def check_features(text: str, name: str) -> None:
    """Raise if the GeoJSON is invalid, or has a feature that GDAL would drop or misplace."""
    try:
        document = json.loads(text, object_hook=_structure, strict=False)
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON: {error}. Correct that line.") from error
    if not isinstance(document, dict):
        return
    if TEXT_COORDINATE in document:
        raise _text_coordinate(name, document[TEXT_COORDINATE])
    features = document.get("features")
    if not isinstance(features, list):
        return
    for number, feature in enumerate(features, 1):
        if not isinstance(feature, dict) or feature.get("type") != "Feature":
            raise InputError(f'{name}: feature {number} lacks "type": "Feature". Correct it.')
        if TEXT_COORDINATE in feature:
            raise _text_coordinate(f"{name}: feature {number}", feature[TEXT_COORDINATE])


def _structure(member: dict[str, Any]) -> dict[str, Any]:
    """A JSON object without its coordinates and properties, which would fill the memory.

    If a coordinate in it is written as text, the first such is kept under TEXT_COORDINATE.
    """
    kept: dict[str, Any] = {key: member[key] for key in ("type", "features") if key in member}
    cell = _first_text([member.get(key) for key in ("coordinates", "geometry", "geometries")])
    if cell is not None:
        kept[TEXT_COORDINATE] = cell
    return kept


def _first_text(items: list[Any]) -> str | None:
    """The first text in nested lists of coordinates, or in geometries from `_structure`."""
    for item in items:
        if isinstance(item, list):
            item = _first_text(item)
        elif isinstance(item, dict):
            item = item.get(TEXT_COORDINATE)
        if isinstance(item, str) and item:
            return item
    return None


def _text_coordinate(where: str, cell: str) -> InputError:
    return InputError(
        f"{where} has a coordinate written as text, {json.dumps(cell[:40])}. "
        "Write coordinates as numbers, without quotation marks."
    )


def _with_dates_as_written(table: Table, path: Path) -> Table:
    """The table with its dates as the file's own text, if some do not start with a full year.

    GDAL would take 15/03/24 for a day in 2015.
    """
    names = list(table.frame.select_dtypes(["datetime", "datetimetz"]))
    records = _json_records(path) if names else []
    if not any(map(DATE_WITHOUT_FULL_YEAR.search, records)):
        return table

    def dates_only(member: dict[str, Any]) -> dict[str, Any]:
        return {key: member[key] for key in ("features", "properties", *names) if key in member}

    rows = []
    for record in records:
        document = json.loads(record, object_hook=dates_only, strict=False)
        for feature in document.get("features", [document]):
            rows.append(feature.get("properties") or {})
    written = {
        name: pd.array([row.get(name) for row in rows], "str")
        for name in names
        if any(name in row for row in rows)
    }
    return replace(table, frame=table.frame.assign(**written))


def _json_records(path: Path) -> list[str]:
    """The text of each JSON document in the file."""
    text = path.read_text("utf-8-sig", "replace")
    if path.suffix.lower() not in SEQUENCES:
        return [text]
    separator = "\x1e" if text.startswith("\x1e") else "\n"
    return [record for record in text.split(separator) if record.strip()]
