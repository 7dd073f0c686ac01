"""Footprint polygons as one valid outline for each site, with no ground shared."""

import io
import warnings
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from shapely.geometry.base import BaseGeometry

from geodose.errors import InputError
from geodose.gridding.recipe import Footprints, find_name
from geodose.io.crs import reproject, required_crs
from geodose.io.read.source import data_in
from geodose.io.read.vectors import check_features, ignoring_measures
from geodose.settings import read_text

LEAST_NOTED_LOSS = 0.0005  # of a site's area; less would be printed as 0.0%


def read_footprints(settings: Footprints) -> geopandas.GeoSeries:
    """The shapes as the file has them, indexed by site."""
    path = Path(settings.path)
    with data_in(path, settings.layer) as (file, layer):
        frame = _read_features(file, layer)
    crs = required_crs(settings.crs or frame.crs, path)
    shapes = frame.geometry.set_crs(crs, allow_override=True)
    shapes.index = _site_names(frame, settings.site_column, path)
    if settings.sites:
        known = shapes.index.unique()
        wanted = [find_name(site, known, f"{path} has no site") for site in settings.sites]
        shapes = shapes[shapes.index.isin(wanted)]
    if not (shapely.get_dimensions(shapes.array) == 2).any():
        raise _no_polygons(path)
    if crs.is_geographic and (np.abs(shapes.total_bounds) > [360, 90, 360, 90]).any():
        raise InputError(
            f"{path} is read as longitude, latitude, but its coordinates are beyond those. "
            "Set `crs` under [footprints], or swap x and y in the file."
        )
    return shapes


def outline_sites(
    shapes: geopandas.GeoSeries, crs: CRS
) -> tuple[dict[str, BaseGeometry], list[str]]:
    """Each site's outline in `crs`, and notes on what was repaired, skipped or reassigned.

    The shapes are repaired and merged within each site. Ground that sites share goes to the
    smaller, which keeps a site that lies within another and does not depend on the file's order.
    """
    as_read = np.asarray(shapes.array)
    projected = shapely.transform(as_read, lambda xy: reproject(xy, shapes.crs, crs))
    repaired = shapely.make_valid(projected, method="structure", keep_collapsed=False)
    has_area = shapely.area(repaired) > 0
    merged = {
        site: shapely.union_all(repaired[has_area & (shapes.index == site)])
        for site in shapes.index[has_area].unique()
    }

    notes = []
    was_invalid = has_area & ~shapely.is_valid(as_read)
    if was_invalid.any():
        notes.append(f"Invalid polygons repaired: {was_invalid.sum()}.")
    if not has_area.all():
        sites = ", ".join(site or "no site" for site in shapes.index[~has_area].unique())
        notes.append(f"Features without a readable area skipped: {np.sum(~has_area)}, of {sites}.")

    outlines: dict[str, BaseGeometry] = {}
    smallest_first = sorted(merged, key=lambda site: (merged[site].area, site))
    for site in smallest_first:
        whole = merged[site]
        taken = [other for other in outlines.values() if other.intersects(whole)]
        outlines[site] = whole.difference(shapely.union_all(taken)) if taken else whole
        lost = 1 - outlines[site].area / whole.area
        if lost >= LEAST_NOTED_LOSS:
            notes.append(f"{site} cedes {lost:.1%} of its area to smaller sites that overlap it.")
    return dict(sorted(outlines.items())), notes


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
            raise _no_polygons(path)
        chosen = find_name(layer, layers, f"{path} has no layer") if layer else layers[0]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # GDAL's remarks
            return geopandas.read_file(source, layer=None if is_json else chosen, on_invalid="fix")
    except (RuntimeError, UnicodeDecodeError) as error:
        raise InputError(
            f"{path} cannot be read as polygons. Give a complete GeoJSON, GeoPackage or shapefile."
        ) from error


def _site_names(frame: geopandas.GeoDataFrame, column: str | None, path: Path) -> pd.Index:
    """Each feature's site. Spellings that differ only in letter case or spacing are one site."""
    if column is None:
        return pd.Index(["site"] * len(frame))
    column = find_name(column, frame.columns.drop(frame.geometry.name), f"{path} has no column")
    names = frame[column].convert_dtypes().astype("string").fillna("")
    names = names.str.normalize("NFC").str.split().str.join(" ")
    unnamed = (names == "") & frame.geometry.notna()
    if unnamed.any():
        raise InputError(
            f"{path}: feature {unnamed.argmax() + 1} has no {column!r}. Name its site or remove it."
        )
    return pd.Index(names.groupby(names.str.casefold()).transform("first"))


def _no_polygons(path: Path) -> InputError:
    return InputError(f"{path} holds no polygons. Give the outlines of the sites.")
