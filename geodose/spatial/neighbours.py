"""Nearest-neighbour search within sites, and the usual spacing of points.

Ties break by index, and a search can skip all units within a given distance. SciPy's tree can skip
those only by fetching them all, which takes quadratic time.
"""

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from geodose.arrays import Floats, Ints
from geodose.jit import kernel
from geodose.spatial.graph import groups
from geodose.spatial.quantiser import Quantiser

LEAF_SIZE = 16  # units in a leaf of the tree
SPACING_SAMPLE = 2000  # the most units whose gaps `spacing` measures
MOST_TRIANGULATED = 20_000  # the most points that `point_spacing` triangulates
HALO_DIGITS = 6  # two indexes round differently, so distance / radius is compared to these decimals
# A distance and an index share one sort key, so distances within 2e-9 of each other tie.
INDEX_MASK = 2**24 - 1  # above the limit on units

# The columns of an index's points and bounding boxes.
X = 0
Y = 1
SITE = 2
RANK = 3
INDEX = 4
# A query has the first four too, with the bound on ranks as its RANK, and two squared distances.
BEYOND = 4
WITHIN = 5


class NeighbourIndex:
    """A tree of bounding boxes over runs of units, which is fast if they are in spatial order.

    `coords` is (unit, 2), and `site` and `rank` are (unit,). A search can be limited to the units
    below some rank, as for a Vecchia approximation.
    """

    def __init__(self, coords: Floats, site: Ints, rank: Ints | None = None) -> None:
        rank = np.zeros(len(site), int) if rank is None else rank
        self.quantiser = Quantiser.of(coords, site)
        quantised = self.quantiser.quantise(coords, site)
        self.points = np.column_stack([quantised, site, rank, np.arange(len(site))]).astype(float)
        leaves = 1 << int(np.ceil(np.log2(max(len(site) / LEAF_SIZE, 1))))
        padded = np.full((leaves * LEAF_SIZE, 5), np.nan)
        padded[: len(site)] = self.points
        self.low = _heap(padded, np.fmin)
        self.high = _heap(padded, np.fmax)

    def nearest(
        self,
        coords: Floats,
        site: Ints,
        count: int,
        beyond: Floats | float = -1.0,
        before: Ints | float = np.inf,
        within: Floats | float = np.inf,
    ) -> tuple[Ints, Floats]:
        """Indices and distances, (query, count), nearest first, padded with -1 and infinity.

        Only units of the query's site are found that are farther than `beyond`, nearer than
        `within`, and have a rank below `before`. Each limit is a number, or one for each query.
        """
        queries = np.empty((len(site), 6))
        queries[:, :2] = self.quantiser.quantise(coords, site)
        queries[:, SITE] = site
        queries[:, RANK] = before
        # The square keeps its sign, so that a negative limit excludes nothing.
        queries[:, BEYOND] = beyond * np.abs(beyond) / self.quantiser.mark**2
        queries[:, WITHIN] = (within / self.quantiser.mark) ** 2
        found, squared = _search(self.points, self.low, self.high, queries, count)
        return found, np.sqrt(squared) * self.quantiser.mark


class HaloIndex:
    """Searches a fit's own units and the halo of observed cells around one tile together.

    The halo's units, at `coords`, are numbered after the fit's own. They count only within the
    distance `reach`, so a point's neighbours are the same whichever tile it is answered in.
    """

    def __init__(self, own: NeighbourIndex, coords: Floats, site: Ints, reach: float) -> None:
        self.own = own
        self.halo = NeighbourIndex(coords, site)
        self.radius = reach

    def nearest(
        self, coords: Floats, site: Ints, count: int, beyond: float = -1.0
    ) -> tuple[Ints, Floats]:
        """Indices and distances, as from `NeighbourIndex.nearest`."""
        found, distance = self.halo.nearest(coords, site, count, beyond, within=self.radius)
        found[found >= 0] += len(self.own.points)
        farthest = distance[:, -1] + self.radius / 10**HALO_DIGITS
        own_found, own_distance = self.own.nearest(coords, site, count, beyond, within=farthest)
        rows = np.flatnonzero(own_found[:, 0] >= 0)  # most points lie far from the fit's own units
        units = np.hstack([own_found[rows], found[rows]])
        distances = np.hstack([own_distance[rows], distance[rows]])
        rounded = np.round(distances / self.radius, HALO_DIGITS)
        order = np.argsort(rounded, kind="stable")[:, :count]
        found[rows] = np.take_along_axis(units, order, axis=1)
        distance[rows] = np.take_along_axis(distances, order, axis=1)
        return found, distance


def spacing(coords: Floats, site: Ints) -> float:
    """The median distance from a unit to the nearest one that lies elsewhere, or 1 if none does."""
    sampled = slice(None, None, len(site) // SPACING_SAMPLE + 1)
    _, gaps = NeighbourIndex(coords, site).nearest(coords[sampled], site[sampled], 1, beyond=0.0)
    gaps = gaps[np.isfinite(gaps)]
    return float(np.median(gaps)) if len(gaps) else 1.0


def mean_within(coords: Floats, site: Ints, values: Floats, radius: float) -> Floats:
    """For each unit, the mean value of its site's units within `radius`, itself included."""
    mean = np.empty(len(site))
    for units in groups(site).values():
        own = values[units]
        # A little more than the radius, so that rounding does not decide on units right at it.
        pairs = KDTree(coords[units]).query_pairs(radius * (1 + 1e-6), output_type="ndarray")
        unit = pairs.ravel()
        neighbour = pairs[:, ::-1].ravel()
        total = own + np.bincount(unit, own[neighbour], minlength=len(units))
        mean[units] = total / (1 + np.bincount(unit, minlength=len(units)))
    return mean


def point_spacing(points: Floats) -> tuple[float, float]:
    """For points that a machine logged: the usual gap along a track, and between two tracks.

    The two are alike where there are no tracks. They come from a Delaunay triangulation, in which
    most triangles have one short side, along a track, and two that cross to the next track.
    """
    places = np.unique(points, axis=0)
    offsets = places - np.median(places, axis=0)
    central_first = np.argsort(np.abs(offsets).max(axis=1), kind="stable")
    patch = offsets[central_first[:MOST_TRIANGULATED]]
    try:
        corners = patch[Delaunay(patch).simplices]
    except (QhullError, ValueError):  # they lie on one line
        step = float(np.linalg.norm(np.ptp(places, axis=0))) / max(len(places) - 1, 1)
        return step, step
    sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)  # (triangle, 3)
    short, middle, _ = np.sort(sides).T
    # Triangles count by area, since a shaky track has many thin ones of its own. The widest are
    # left out, since they span ground without points.
    area = np.where(middle <= 2 * np.quantile(middle, 0.85), short * middle, 0.0)
    between = np.quantile(middle, 0.4, weights=area, method="inverted_cdf")
    return float(np.median(short)), float(between)


def _heap(padded: Floats, extreme: np.ufunc) -> Floats:
    """The minima or maxima of each node's units, as a binary heap. An empty node is NaN.

    Node n covers nodes 2n and 2n + 1, and the root is node 1.
    """
    levels = [extreme.reduce(padded.reshape(-1, LEAF_SIZE, 5), axis=1)]
    while len(levels[0]) > 1:
        levels.insert(0, extreme(levels[0][::2], levels[0][1::2]))
    return np.concatenate([levels[0], *levels])


@kernel(inline="always")
def _key(squared: float) -> np.int64:
    """The bits of a float, which sort as it does, rounded so as to leave room for an index."""
    return (np.float64(squared).view(np.int64) + INDEX_MASK // 2) & ~INDEX_MASK


@kernel(inline="always")
def _lowest_key(low: Floats, high: Floats, node: int, x: float, y: float) -> np.int64:
    """A lower bound on the keys in a node. It has the lowest index, so ties can be skipped."""
    across = max(low[node, X] - x, x - high[node, X], 0.0)
    along = max(low[node, Y] - y, y - high[node, Y], 0.0)
    lowest_index = int(low[node, INDEX] if low[node, INDEX] > 0 else 0.0)  # NaN in an empty node
    return _key(across * across + along * along) | lowest_index


@kernel(fastmath={"contract"})
def _search(
    points: Floats, low: Floats, high: Floats, queries: Floats, count: int
) -> tuple[Ints, Floats]:
    """Depth-first branch and bound: indices and squared distances, each (query, count).

    `points` is (unit, 5), `low` and `high` are (node, 5), and `queries` is (query, 6).
    """
    found = np.full((len(queries), count), -1, np.int64)
    squared = np.full((len(queries), count), np.inf)
    leaves = len(low) // 2
    stack = np.empty(128, np.int64)  # the nodes still to visit
    bounds = np.empty(128, np.int64)  # the lowest key that each could hold
    best = np.empty(count, np.int64)  # the lowest keys so far, ascending
    for query in range(len(queries)):
        x = queries[query, X]
        y = queries[query, Y]
        site = queries[query, SITE]
        before = queries[query, RANK]
        beyond = queries[query, BEYOND]
        limit = _key(queries[query, WITHIN])
        best[:] = limit
        worst = limit
        stack[0] = 1
        bounds[0] = 0
        depth = 1
        while depth:
            depth -= 1
            node = stack[depth]
            if bounds[depth] > worst:
                continue
            # The offsets to the farthest corner of the box.
            across = max(x - low[node, X], high[node, X] - x)
            along = max(y - low[node, Y], high[node, Y] - y)
            has_site = (low[node, SITE] <= site) & (site <= high[node, SITE])
            may_match = has_site & (low[node, RANK] < before)
            if not (may_match & (across * across + along * along > beyond)):
                continue
            if node < leaves:
                left = _lowest_key(low, high, 2 * node, x, y)
                right = _lowest_key(low, high, 2 * node + 1, x, y)
                nearer = 2 * node + (right < left)
                # The nearer child goes on top of its sibling, and so is visited first.
                stack[depth] = nearer ^ 1
                bounds[depth] = max(left, right)
                stack[depth + 1] = nearer
                bounds[depth + 1] = min(left, right)
                depth += 2
                continue
            start = (node - leaves) * LEAF_SIZE
            for unit in range(start, min(start + LEAF_SIZE, len(points))):
                squared_distance = (points[unit, X] - x) ** 2 + (points[unit, Y] - y) ** 2
                key = _key(squared_distance) | unit
                in_site = points[unit, SITE] == site
                allowed = (squared_distance > beyond) & in_site & (points[unit, RANK] < before)
                if allowed & (key < worst):
                    # An insertion without branches, which a processor could not predict.
                    for place in range(count):
                        displaced = max(best[place], key)
                        best[place] = min(best[place], key)
                        key = displaced
                    worst = best[count - 1]
        for place in range(count):
            if best[place] < limit:
                unit = best[place] & INDEX_MASK
                found[query, place] = unit
                squared[query, place] = (points[unit, X] - x) ** 2 + (points[unit, Y] - y) ** 2
    return found, squared
