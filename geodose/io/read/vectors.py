"""Checks of GeoJSON for what GDAL would drop or misread without a word.

Reading points and polygons, and data frames, which may hold them.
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
WKT = re.compile(
    r"(?i)\s*(?:srid=(\d+);\s*)?(?:multi)?(?:point|linestring|polygon)\s*z?m?\s*(?:\(|empty)"
)
GEOJSON = re.compile(r'(?s)\s*\{.*"coordinates"')
HEX_WKB = re.compile(r"(?i)0[01][0-9a-f]{40,}$")
MAX_DEGREES_ACROSS_SEAM = 90  # a wider shape may really go the long way round the globe


@contextmanager
def ignoring_measures() -> Iterator[None]:
    """pyogrio warns at every call that it drops measure (M) values. Only x and y are used here."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Measured \(M\) geometry types")
        yield


@ignoring_measures()
def is_vector(path: Path) -> bool:
    try:
        import pyogrio

        return any(shapes for _, shapes in pyogrio.list_layers(path))
    except (ImportError, RuntimeError):
        return False


@ignoring_measures()
def read_vector(path: Path, options: ReadOptions) -> Table:
    require("geopandas", f"Reading {path.name}")
    import pyogrio

    if path.suffix.lower() == ".shp":
        present = {part.suffix.lower() for part in shapefile_parts(path)}
        if absent := sorted({".dbf", ".shx"} - present):
            raise InputError(f"{path.name} lacks its {absent[0]} file. Copy that beside it.")
    layers = [name for name, _ in pyogrio.list_layers(path) if name != "layer_styles"]
    if len(layers) > 1 and not options.layer:  # formats such as GPX list layers that are empty
        layers = [
            n for n in layers if pyogrio.read_info(path, n, force_feature_count=True)["features"]
        ]
    layer = find_layer(path.name, "layer", layers, options.layer)
    about = pyogrio.read_info(path, layer=layer)
    check_size(path.name, about["features"], len(about["fields"]))
    if about["driver"] == "GeoJSON":
        check_features(path.read_text("utf-8-sig", "replace"), path.name)
    with warnings.catch_warnings():
        # A field of numbers and words comes as text, which is parsed later.
        warnings.filterwarnings("ignore", "Could not parse column")
        frame = pyogrio.read_dataframe(
            path, layer=layer, encoding=options.encoding, on_invalid="fix"
        )
    return from_frame(frame, path.name)


def shapefile_parts(path: Path) -> list[Path]:
    suffixes = (".shp", ".shx", ".dbf", ".prj", ".cpg")
    return [
        p for p in path.parent.iterdir() if p.stem == path.stem and p.suffix.lower() in suffixes
    ]


def from_frame(source: Any, name: str) -> Table:
    """From a DataFrame or a GeoDataFrame. A named index becomes columns."""
    levels = [n for n in source.index.names if n is not None and n not in source.columns]
    frame = (source.reset_index(levels) if levels else source).reset_index(drop=True)
    shapes = getattr(source, "active_geometry_name", None)
    plain = pd.DataFrame(frame.drop(columns=shapes) if shapes else frame).rename(columns=str)
    crs = source.attrs.get("crs")
    table = Table(plain, name, crs=str(crs) if crs else None)
    return _with_geometry(table, frame.geometry) if shapes else table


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
    if table.coords or (name := text_geometry_column(table.frame)) is None:
        return table
    geopandas = require("geopandas", f"Reading the shapes in {name!r}")
    import shapely

    text = table.frame[name].astype("string").str.strip().fillna("")
    first, cells = text[text != ""].iloc[0], text.to_numpy(object)
    if wkt := WKT.match(first):
        plain = text.str.replace(r"(?i)^srid=\d+;", "", regex=True).to_numpy(object)
        shapes, code = shapely.from_wkt(plain, on_invalid="ignore"), int(wkt[1] or 0)
    elif GEOJSON.match(first):
        shapes = shapely.from_geojson(cells, on_invalid="ignore")
        code = 4326 * bool((np.abs(shapely.total_bounds(shapes)) <= [360, 90, 360, 90]).all())
    else:
        shapes = shapely.from_wkb(cells, on_invalid="ignore")
        code = int(shapely.get_srid(shapes).max())
    notes = [f"Took the places from the shapes in {name!r}."]
    if len(broken := np.flatnonzero(shapely.is_missing(shapes) & (cells != ""))):
        notes.append(
            f"Warning: {len(broken):,} cell(s) of {name!r} hold no whole shape, the first in data "
            f"row {broken[0] + 1}."
        )
    plain_table = replace(table, frame=table.frame.drop(columns=name), notes=(*table.notes, *notes))
    crs = table.crs or (f"EPSG:{code}" if code > 0 else None)
    return _with_geometry(plain_table, geopandas.GeoSeries(shapes, crs=crs))


def _with_geometry(table: Table, shapes: Any) -> Table:
    with warnings.catch_warnings():
        # A unit is small, so its centroid in degrees is as good as one in metres.
        warnings.filterwarnings("ignore", "Geometry is in a geographic CRS")
        centres = _in_one_piece(shapes).centroid
    centres[centres.is_empty] = None
    made = {"x": centres.x.to_numpy(), "y": centres.y.to_numpy()}
    own = {axis: found[0] for axis in made if (found := matches(axis, table.frame.columns))}
    if len(own) == 2 and all(_same(table.frame[own[axis]], made[axis]) for axis in made):
        frame, coords = table.frame, (own["x"], own["y"])
    else:
        # The file's own x and y keep their names and their meaning.
        coords = ("geometry_x", "geometry_y") if own else ("x", "y")
        frame = table.frame.assign(**dict(zip(coords, made.values(), strict=True)))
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
    """Text and GeoParquet can hold measure (M) values, which pyogrio cannot write again."""
    import shapely

    if shapely.geos_version < (3, 12, 0) or not shapely.has_m(shapes).any():
        return shapes
    with_heights = shapely.from_wkb(shapely.to_wkb(shapes, output_dimension=3))
    return np.where(shapely.has_z(shapes), with_heights, shapely.force_2d(shapes))


def _same(column: pd.Series, values: np.ndarray) -> bool:
    return pd.api.types.is_numeric_dtype(column) and np.allclose(
        column.astype(float), values, rtol=1e-10, atol=1e-9, equal_nan=True
    )


SEQUENCES = (".geojsonl", ".geojsons")  # a feature on each line, or after each record separator
GEOJSON_SUFFIXES = (".geojson", ".json", *SEQUENCES)
DATE_WITHOUT_FULL_YEAR = re.compile(r'"\s*\d\d?[-/]\d\d?[-/]\d')
TEXT_COORDINATE = "text coordinate"  # a key that `_structure` adds


def check_features(text: str, name: str) -> None:
    try:
        document = json.loads(text, object_hook=_structure, strict=False)
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON: {error}. Correct that line.") from error
    if isinstance(document, dict) and (cell := document.get(TEXT_COORDINATE)) is not None:
        raise _text_coordinate(name, cell)
    features = document.get("features") if isinstance(document, dict) else None
    for number, feature in enumerate(features if isinstance(features, list) else (), 1):
        if not isinstance(feature, dict) or feature.get("type") != "Feature":
            raise InputError(f'{name}: feature {number} lacks "type": "Feature". Correct it.')
        if TEXT_COORDINATE in feature:
            raise _text_coordinate(f"{name}: feature {number}", feature[TEXT_COORDINATE])


def check_sequence(path: Path) -> None:
    for number, record in enumerate(_records(path), 1):
        check_features(record, f"{path.name}: feature {number}")


def with_dates_as_written(table: Table, path: Path) -> Table:
    """GDAL takes 15/03/24 for a day in 2015. This gives such columns their text back."""
    names = list(table.frame.select_dtypes(["datetime", "datetimetz"]))
    records = _records(path) if names else []
    if not any(map(DATE_WITHOUT_FULL_YEAR.search, records)):
        return table

    def dates_only(member: dict[str, Any]) -> dict[str, Any]:
        return {key: member[key] for key in ("features", "properties", *names) if key in member}

    properties = []
    for record in records:
        document = json.loads(record, object_hook=dates_only, strict=False)
        for feature in document.get("features", [document]):
            properties.append(feature.get("properties") or {})
    written = {
        name: pd.array([one.get(name) for one in properties], "str")
        for name in names
        if any(name in one for one in properties)
    }
    return replace(table, frame=table.frame.assign(**written))


def _records(path: Path) -> list[str]:
    """The file's JSON documents."""
    text = path.read_text("utf-8-sig", "replace")
    if path.suffix.lower() not in SEQUENCES:
        return [text]
    return list(filter(str.strip, text.split("\x1e" if text.startswith("\x1e") else "\n")))


def _text_coordinate(where: str, cell: str) -> InputError:
    return InputError(
        f"{where} has a coordinate written as text, {json.dumps(cell[:40])}. "
        "Write coordinates as numbers, without quotation marks."
    )


def _structure(member: dict[str, Any]) -> dict[str, Any]:
    """Without coordinates and properties, which would fill the memory."""
    kept: dict[str, Any] = {key: member[key] for key in ("type", "features") if key in member}
    inside = [member.get(key) for key in ("coordinates", "geometry", "geometries")]
    if (cell := _first_text(inside)) is not None:
        kept[TEXT_COORDINATE] = cell
    return kept


def _first_text(items: list[Any]) -> str | None:
    """Among nested lists of coordinates, and geometries that have been through `_structure`."""
    for item in items:
        if isinstance(item, list):
            item = _first_text(item)
        elif isinstance(item, dict):
            item = item.get(TEXT_COORDINATE)
        if isinstance(item, str) and item:
            return item
    return None
