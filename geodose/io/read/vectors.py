"""Reading points and polygons, and data frames, which may hold them."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geodose.errors import InputError, require
from geodose.io.limits import check_size
from geodose.io.names import find_layer, matches
from geodose.io.read.geojson import check_features
from geodose.io.table import ReadOptions, Table


def read_vector(path: Path, options: ReadOptions) -> Table:
    require("geopandas", f"Reading {path.name}")
    import pyogrio

    if path.suffix.lower() == ".shp":
        present = {part.suffix.lower() for part in shapefile_parts(path)}
        if absent := sorted({".dbf", ".shx"} - present):
            raise InputError(f"{path.name} lacks its {absent[0]} file. Copy that beside it.")
    layers = [name for name, _ in pyogrio.list_layers(path) if name != "layer_styles"]
    layer = find_layer(path.name, "layer", layers, options.layer)
    about = pyogrio.read_info(path, layer=layer)
    check_size(path.name, about["features"], len(about["fields"]))
    if about["driver"] == "GeoJSON":
        check_features(path.read_text("utf-8-sig", "replace"), path.name)
    with warnings.catch_warnings():
        # A field of numbers and words comes as text, which is parsed later.
        warnings.filterwarnings("ignore", "Could not parse column")
        frame = pyogrio.read_dataframe(path, layer=layer, encoding=options.encoding)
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


def _with_geometry(table: Table, shapes: Any) -> Table:
    with warnings.catch_warnings():
        # A unit is small, so its centroid in degrees is as good as one in metres.
        warnings.filterwarnings("ignore", "Geometry is in a geographic CRS")
        centres = shapes.centroid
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
    return replace(table, frame=frame, crs=crs, coords=coords, geometry=shapes.to_numpy())


def _same(column: pd.Series, values: np.ndarray) -> bool:
    return pd.api.types.is_numeric_dtype(column) and np.allclose(
        column.astype(float), values, rtol=1e-10, atol=1e-9, equal_nan=True
    )
