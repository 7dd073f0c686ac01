"""Coordinate reference systems."""

from functools import lru_cache
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from geodose.arrays import Floats
from geodose.errors import InputError

Bounds = tuple[float, float, float, float]
LONGITUDE_LATITUDE = CRS.from_epsg(4326)


def parse_crs(value: Any, owner: object) -> CRS:
    if value is None:
        raise InputError(
            f"{owner} does not state its coordinate system. "
            'Give it in a recipe, beside the path, as in crs = "EPSG:32756".'
        )
    try:
        return CRS.from_user_input(value)
    except ProjError as error:
        raise InputError(
            f"{owner}: {value!r} is not a coordinate system. Write it like EPSG:9473."
        ) from error


def is_metric(crs: CRS) -> bool:
    return crs.is_projected and crs.axis_info[0].unit_conversion_factor == 1


def metric_crs(crs: CRS, bounds: Bounds) -> CRS:
    """This CRS if its metres are true ones, else the UTM zone at the middle of the bounds."""
    if is_metric(crs) and crs.to_epsg() != 3857:
        return crs
    longitude, latitude = centre_in_degrees(bounds, crs)
    return CRS.from_epsg((32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60)


def centre_in_degrees(bounds: Bounds, crs: CRS) -> tuple[float, float]:
    longitude, latitude = project(np.reshape(bounds, (2, 2)).mean(axis=0), crs, LONGITUDE_LATITUDE)
    return longitude, latitude


def project(points: Floats, source: CRS, target: CRS) -> Floats:
    """The last axis holds x and y."""
    if source == target:
        return points
    moved = np.stack(_transformer(source, target).transform(points[..., 0], points[..., 1]), -1)
    if not np.isfinite(moved).all():
        raise InputError(
            f"Coordinates in {source.name} have no place in {target.name}. "
            "Check the `crs` of the recipe and of each file."
        )
    return moved


def project_bounds(bounds: Bounds, source: CRS, target: CRS) -> Bounds:
    return bounds if source == target else _transformer(source, target).transform_bounds(*bounds)


@lru_cache(32)
def _transformer(source: CRS, target: CRS) -> Transformer:
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise InputError(
            f"{source.name} cannot be converted to {target.name}. Set that file's `crs`."
        ) from error
