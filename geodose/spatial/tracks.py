"""How far apart points lie, where a machine may have logged them along its tracks."""

import numpy as np
from scipy.spatial import Delaunay, QhullError

from geodose.arrays import Floats

MOST_POINTS = 20_000


def point_spacing(points: Floats) -> tuple[float, float]:
    """The usual gap along a track, and between two tracks. They are alike where there are none.

    Most triangles between tracks have one short side, along a track, and two that cross over.
    """
    places = np.unique(points, axis=0)
    offsets = places - np.median(places, axis=0)
    patch = offsets[np.argsort(np.abs(offsets).max(axis=1), kind="stable")[:MOST_POINTS]]
    try:
        corners = patch[Delaunay(patch).simplices]
    except (QhullError, ValueError):  # they lie on one line
        step = float(np.linalg.norm(np.ptp(places, axis=0))) / max(len(places) - 1, 1)
        return step, step
    short, middle, _ = np.sort(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)).T
    # Triangles count by area, since a shaky track has many thin ones of its own. The widest are
    # left out, since they span ground without points.
    area = short * middle * (middle <= 2 * np.quantile(middle, 0.85))
    between = np.quantile(middle, 0.4, weights=area, method="inverted_cdf")
    return float(np.median(short)), float(between)
