"""Coordinate reference systems (CRS), and longitudes that cross the antimeridian.

pyproj is optional: a table can be read, and degrees projected to metres, without it.
"""

import re
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from geodose.arrays import Floats
from geodose.errors import InputError

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

Bounds = tuple[float, float, float, float]  # west, south, east, north
LONGITUDE_LATITUDE = "EPSG:4326"
WGS84_RADIUS = 6_378_137.0
WGS84_ECCENTRICITY_SQUARED = 6.69437999014e-3
# EPSG codes, for use without pyproj. Most of the 4000s are geographic, and so are newer datums.
GEOGRAPHIC_CODES = {*range(4120, 4330), *range(4600, 4647), 4490, 4674, 4979, 6318, 6668, 7844}
# Scale errors beyond these are large. National and continental projections stay within them:
# Canada's Lambert reaches 4% in the mean, and Europe's equal-area one 4% in one direction.
MAX_MEAN_SCALE_ERROR = 0.05
MAX_DIRECTIONAL_SCALE_ERROR = 0.10
WEB_MERCATOR = 3857
UTM_ZONE_1_NORTH = 32601
UTM_ZONE_1_SOUTH = 32701


def parse_crs(crs: Any, owner: object = "--crs") -> Any:
    """A pyproj CRS, or None where pyproj is not installed. `owner` is what stated it."""
    try:
        import pyproj
    except ImportError:
        return None
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"{owner}: {str(crs)[:60]!r} is not a known CRS. Write it like EPSG:32612."
        ) from error


def required_crs(crs: Any, owner: object) -> "CRS":
    """As `parse_crs`, for a layer of a recipe, which must have a CRS."""
    if crs is None:
        raise InputError(
            f"{owner} does not state its coordinate system. "
            'Give it in a recipe, beside the path, as in crs = "EPSG:32756".'
        )
    return parse_crs(crs, owner)


def is_geographic(crs: str) -> bool:
    """Whether the CRS is in degrees. Without pyproj this is judged from its code or its words."""
    parsed = parse_crs(crs, "The file's CRS")
    if parsed is not None:
        return parsed.is_geographic
    code = re.fullmatch(r"(?i)(?:.*epsg:+)?(\d+)", crs.strip())
    if code:
        return int(code[1]) in GEOGRAPHIC_CODES
    return bool(re.match(r"(?i)\s*geog|.*(proj=longlat|crs84)|wgs ?84$", crs))


def is_metric(crs: "CRS") -> bool:
    return crs.is_projected and crs.axis_info[0].unit_conversion_factor == 1


def metric_crs(preferred: "CRS", bounds: Bounds, crs: "CRS") -> "CRS":
    """`preferred` if its metres are true where the data lie, or else the UTM zone there.

    The data have these `bounds` in `crs`. Web Mercator is for display, so it is never chosen.
    """
    if is_metric(preferred) and preferred.to_epsg() != WEB_MERCATOR:
        centre = reproject(_centre(bounds), crs, preferred)
        if not scale_error(preferred, centre):
            return preferred
    longitude, latitude = centre_in_degrees(bounds, crs)
    first_zone = UTM_ZONE_1_NORTH if latitude >= 0 else UTM_ZONE_1_SOUTH
    return parse_crs(first_zone + int((longitude + 180) // 6) % 60)


def ground_lengths(crs: "CRS", point: Floats) -> Floats:
    """The least and greatest length on the ground, over all directions, of one projected metre.

    They are the singular values of the Jacobian of ground metres by map metres, which is taken
    from geodesics to the points one metre along each axis. They are NaN where the projection
    cannot be inverted at this point.
    """
    import pyproj

    unknown = np.full(2, np.nan)
    metre = 1 / crs.axis_info[0].unit_conversion_factor
    x, y = (point + metre * np.array([[0, 0], [1, 0], [0, 1]])).T
    try:
        lon, lat = pyproj.Proj(crs)(x, y, inverse=True)
    except pyproj.exceptions.ProjError:
        return unknown
    ellipsoid = crs.get_geod()
    if ellipsoid is None or not np.isfinite([lon, lat]).all():
        return unknown
    azimuth, _, distance = ellipsoid.inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])
    azimuth = np.radians(azimuth)
    jacobian = distance * np.array([np.sin(azimuth), np.cos(azimuth)])
    if not np.isfinite(jacobian).all():
        return unknown
    return np.linalg.svd(jacobian, compute_uv=False)[::-1]


def scale_error(crs: "CRS", points: Floats) -> str | None:
    """A clause that states the projection's scale error, if it is large at any of the points."""
    lengths = np.array([ground_lengths(crs, point) for point in np.atleast_2d(points)])
    mean_is_off = np.abs(np.sqrt(lengths.prod(axis=1)) - 1) > MAX_MEAN_SCALE_ERROR
    direction_is_off = np.abs(lengths - 1) > MAX_DIRECTIONAL_SCALE_ERROR
    if not (mean_is_off.any() or direction_is_off.any()):
        return None
    ends = dict.fromkeys(f"{end:.2f}" for end in (np.nanmin(lengths), np.nanmax(lengths)))
    return f"a metre in {crs.name} is {' to '.join(ends)} m on the ground here"


def centre_in_degrees(bounds: Bounds, crs: "CRS") -> tuple[float, float]:
    longitude, latitude = reproject(_centre(bounds), crs, parse_crs(LONGITUDE_LATITUDE))
    return longitude, latitude


def _centre(bounds: Bounds) -> Floats:
    return np.reshape(bounds, (2, 2)).mean(axis=0)


def reproject(points: Floats, source: "CRS", target: "CRS") -> Floats:
    """The points (..., 2) in the target CRS, with x or longitude first in both."""
    if source == target:
        return points
    x, y = _transformer(source, target).transform(points[..., 0], points[..., 1])
    moved = np.stack([x, y], axis=-1)
    if not np.isfinite(moved).all():
        raise InputError(
            f"Coordinates in {source.name} have no place in {target.name}. "
            "Check the `crs` of the recipe and of each file."
        )
    return moved


def reproject_bounds(bounds: Bounds, source: "CRS", target: "CRS") -> Bounds:
    return bounds if source == target else _transformer(source, target).transform_bounds(*bounds)


@lru_cache(32)
def _transformer(source: "CRS", target: "CRS") -> "Transformer":
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"{source.name} cannot be converted to {target.name}. Set that file's `crs`."
        ) from error


def unwrap(longitude: Floats) -> Floats:
    """Longitudes without a jump, for an area that straddles 180 degrees or 0.

    Of the values as given, from 0 to 360, and from -180 to 180, this takes the narrowest.
    """
    conventions = (
        longitude,
        np.where(longitude < 0, longitude + 360, longitude),
        np.where(longitude > 180, longitude - 360, longitude),
    )
    return min(conventions, key=lambda values: round(float(np.ptp(values)), 6))


def continuous_axis(longitudes: Floats) -> Floats:
    """A grid's longitudes without a jump of a whole turn, as from 359 to 0 or from 180 to -179."""
    if not (np.abs(np.diff(longitudes)) > 270).any():
        return longitudes
    continuous = np.unwrap(longitudes, period=360)
    return continuous - 360 if continuous.max() > 360 else continuous


def bounds_of(points: Floats, crs: "CRS") -> Bounds:
    """The points' bounding box. In degrees it goes the short way round the globe."""
    x = unwrap(points[:, 0]) if crs.is_geographic else points[:, 0]
    return x.min(), points[:, 1].min(), x.max(), points[:, 1].max()


def middle_of(degrees: Floats) -> Floats:
    """The centre of the points' bounding box, rounded so that a CRS can name it."""
    axes = np.array([unwrap(degrees[:, 0]), degrees[:, 1]])
    return np.round((axes.min(axis=1) + axes.max(axis=1)) / 2, 2)


def project(degrees: Floats, middle: Floats | None = None) -> tuple[Floats, str]:
    """Longitudes and latitudes (point, 2) as metres east and north of `middle`, and their CRS.

    The projection is azimuthal equidistant. With c the straight chord from the middle to a point
    on the WGS 84 ellipsoid, and R the equatorial radius, the point lies at the distance
    2 R asin(|c| / 2R), in the direction of c within the plane that is tangent at the middle.
    """
    if middle is None:
        middle = middle_of(degrees)
    lon, lat = np.radians(middle)
    towards_east = [-np.sin(lon), np.cos(lon), 0.0]
    towards_north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    chords = _earth_centred(degrees) - _earth_centred(middle[None])
    east = (chords * towards_east).sum(axis=1)
    north = (chords * towards_north).sum(axis=1)
    bearing = np.arctan2(east, north)
    half_angle = np.arcsin(np.minimum(np.linalg.norm(chords, axis=1) / (2 * WGS84_RADIUS), 1))
    arc = 2 * WGS84_RADIUS * half_angle
    central_meridian = (middle[0] + 180) % 360 - 180
    crs = f"+proj=aeqd +lon_0={central_meridian:.2f} +lat_0={middle[1]:.2f} +datum=WGS84"
    return np.column_stack([arc * np.sin(bearing), arc * np.cos(bearing)]), crs


def _earth_centred(degrees: Floats) -> Floats:
    """Earth-centred Cartesian coordinates (point, 3) of points on the WGS 84 ellipsoid, in metres.

    They are N (cos lat cos lon, cos lat sin lon, (1 - e^2) sin lat), where the radius of curvature
    is N = R / sqrt(1 - e^2 sin^2 lat).
    """
    lon, lat = np.radians(degrees).T
    radius = WGS84_RADIUS / np.sqrt(1 - WGS84_ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    up = (1 - WGS84_ECCENTRICITY_SQUARED) * np.sin(lat)
    directions = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), up])
    return radius[:, None] * directions
