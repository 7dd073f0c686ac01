"""The outline of the land that some points cover, and each point's distance from it."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree, QhullError

from geodose.arrays import Floats, Ints
from geodose.spatial.graph import from_edges, groups

# A triangle is a gap in the points if its longest side is this many times that of a usual one.
GAP_FACTOR = 3.0
POINTS_ON_A_SIDE = 8  # that stand for each side of the outline


def distance_to_edge(coords: Floats, site: Ints) -> Floats:
    """(point,): each point's distance from the outline of its site's points.

    The outline passes through the outermost points, whose distance is zero. It follows bays, and
    ignores holes. Points that all lie on one line are all on the edge.
    """
    distance = np.zeros(len(site))
    for points in groups(site).values():
        centred = coords[points] - coords[points].mean(axis=0)
        try:
            outline = _points_on_outline(np.unique(centred, axis=0))
        except QhullError:
            continue
        distance[points], _ = KDTree(outline).query(centred)
    return distance


def _points_on_outline(points: Floats) -> Floats:
    """Points along the concave hull: the triangulation, less the gaps that reach the outside."""
    triangles = Delaunay(points)
    corners = points[triangles.simplices]  # (triangle, corner, 2)
    sides = corners - np.roll(corners, 1, axis=1)
    longest_side = np.linalg.norm(sides, axis=2).max(axis=1)
    is_gap = longest_side > GAP_FACTOR * np.median(longest_side)

    # The outside counts as one more gap, which is the neighbour of the hull's triangles.
    outside = len(is_gap)
    is_gap = np.append(is_gap, True)
    neighbours = np.where(triangles.neighbors < 0, outside, triangles.neighbors)
    triangle, opposite = np.nonzero(is_gap[:-1, None] & is_gap[neighbours])
    joined_gaps = from_edges(triangle, neighbours[triangle, opposite], outside + 1)
    _, component = connected_components(joined_gaps)
    is_outside = component == component[outside]

    # The side of a triangle that faces its k-th neighbour joins its other two corners.
    triangle, opposite = np.nonzero(~is_outside[:-1, None] & is_outside[neighbours])
    start = corners[triangle, (opposite + 1) % 3]
    end = corners[triangle, (opposite + 2) % 3]
    shares = np.linspace(0, 1, POINTS_ON_A_SIDE + 1)[:, None, None]
    return (start + shares * (end - start)).reshape(-1, 2)
