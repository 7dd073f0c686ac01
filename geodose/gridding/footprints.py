"""Footprint polygons as one valid outline for each site, with no ground shared."""

import io
import warnings
from dataclasses import dataclass
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from shapely.geometry.base import BaseGeometry

from geodose.errors import InputError
from geodose.gridding.measurements import match
from geodose.gridding.recipe import Footprints, locate
from geodose.io.crs import reproject, required_crs
from geodose.io.read.source import data_in
from geodose.io.read.vectors import check_features, ignoring_measures
from geodose.settings import read_text


@dataclass(frozen=True)
class Outlines:
    by_site: dict[str, BaseGeometry]
    notes: list[str]  # what was repaired, skipped or reassigned


def read_footprints(settings: Footprints, folder: Path) -> geopandas.GeoSeries:
    """The shapes as the file has them, indexed by site."""
    path = locate(settings.path, folder)
    with data_in(path, settings.layer) as (file, layer):
        frame = _read_features(file, layer)
    crs = required_crs(settings.crs or frame.crs, path)
    shapes = frame.geometry.set_crs(crs, allow_override=True)
    shapes.index = _site_names(frame, settings.site_column, path)
    if settings.sites:
        known = shapes.index.unique()
        wanted = [match(site, known, f"{path} has no site") for site in settings.sites]
        shapes = shapes[shapes.index.isin(wanted)]
    if not (shapely.get_dimensions(shapes.array) == 2).any():
        raise InputError(f"{path} holds no polygons. Give the outlines of the sites.")
    if crs.is_geographic and (np.abs(shapes.total_bounds) > [360, 90, 360, 90]).any():
        raise InputError(
            f"{path} is read as longitude, latitude, but its coordinates are beyond those. "
            "Set `crs` under [footprints], or swap x and y in the file."
        )
    return shapes


def outline_sites(shapes: geopandas.GeoSeries, crs: CRS) -> Outlines:
    """Repair, merge within each site, and give shared ground to the smaller site.

    That rule keeps a lease that lies within another, and does not depend on the file's order.
    """
    projected = shapely.transform(
        np.asarray(shapes.array), lambda xy: reproject(xy, shapes.crs, crs)
    )
    repaired = shapely.make_valid(projected, method="structure", keep_collapsed=False)
    has_area = shapely.area(repaired) > 0
    merged = {
        site: shapely.union_all(repaired[has_area & (shapes.index == site)])
        for site in shapes.index[has_area].unique()
    }
    notes = []
    if invalid := np.sum(has_area & ~shapely.is_valid(np.asarray(shapes.array))):
        notes.append(f"Invalid polygons repaired: {invalid}.")
    if skipped := np.sum(~has_area):
        owners = ", ".join(site or "no site" for site in shapes.index[~has_area].unique())
        notes.append(f"Features without a readable area skipped: {skipped}, of {owners}.")
    by_site: dict[str, BaseGeometry] = {}
    for site in sorted(merged, key=lambda site: (merged[site].area, site)):
        taken = [other for other in by_site.values() if other.intersects(merged[site])]
        by_site[site] = merged[site].difference(shapely.union_all(taken)) if taken else merged[site]
        if (ceded := 1 - by_site[site].area / merged[site].area) >= 0.0005:
            notes.append(f"{site} cedes {ceded:.1%} of its area to smaller sites that overlap it.")
    return Outlines(dict(sorted(by_site.items())), notes)


@ignoring_measures()
def _read_features(path: Path, layer: str | None) -> geopandas.GeoDataFrame:
    is_json = path.suffix.lower() in (".geojson", ".json")
    source: Path | io.BytesIO = path
    if is_json:
        text = read_text(path)
        check_features(text, str(path))
        source = io.BytesIO(text.encode())  # GDAL reads only UTF-8
    try:
        layers = list(geopandas.list_layers(source).dropna()["name"])
        if layer is None and len(layers) > 1:
            raise InputError(
                f"{path} has several layers: {', '.join(layers)}. Set `layer` under [footprints]."
            )
        if not layers:
            raise InputError(f"{path} holds no polygons. Give the outlines of the sites.")
        chosen = match(layer, layers, f"{path} has no layer") if layer else layers[0]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # GDAL's remarks
            return geopandas.read_file(source, layer=None if is_json else chosen, on_invalid="fix")
    except (RuntimeError, UnicodeDecodeError) as error:
        raise InputError(
            f"{path} cannot be read as polygons. Give a complete GeoJSON, GeoPackage or shapefile."
        ) from error


def _site_names(frame: geopandas.GeoDataFrame, column: str | None, path: Path) -> pd.Index:
    if column is None:
        return pd.Index(["site"] * len(frame))
    column = match(column, frame.columns.drop(frame.geometry.name), f"{path} has no column")
    names = frame[column].convert_dtypes().astype("string").fillna("")
    names = names.str.normalize("NFC").str.split().str.join(" ")
    if (unnamed := (names == "") & frame.geometry.notna()).any():
        raise InputError(
            f"{path}: feature {unnamed.argmax() + 1} has no {column!r}. Name its site or remove it."
        )
    # Spellings that differ only in letter case are one site.
    return pd.Index(names.groupby(names.str.casefold()).transform("first"))
