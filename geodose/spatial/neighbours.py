"""How far apart points lie, where a machine may have logged them along its tracks.

Nearest units of the same site, with ties by index, optionally beyond a least distance.

SciPy's tree can skip the units within that distance only by fetching them all, which is quadratic.

A search among a fit's own units, widened by the observed cells around one tile.
"""

import numpy as np
from scipy.spatial import Delaunay, QhullError

from geodose.arrays import Floats, Ints
from geodose.jit import kernel
from geodose.spatial.quantiser import Quantiser

LEAF = 16
SPACING_SAMPLE = 2000
# A distance and an index share one sort key, so distances within 2e-9 of each other tie.
INDEX_MASK = 2**24 - 1  # above the limit on units


class NeighbourIndex:
    """Nested bounding boxes over runs of units. It is fast when units come in spatial order."""

    def __init__(self, coords: Floats, site: Ints, rank: Ints | None = None) -> None:
        rank = np.zeros(len(site), int) if rank is None else rank
        self.quantiser = Quantiser.of(coords, site)
        marks = self.quantiser.marks(coords, site)
        self.points = np.column_stack([marks, site, rank, np.arange(len(site))]).astype(float)
        leaves = 1 << int(np.ceil(np.log2(max(len(site) / LEAF, 1))))
        padded = np.full((leaves * LEAF, 5), np.nan)
        padded[: len(site)] = self.points
        self.low, self.high = (_heap(padded, extreme) for extreme in (np.fmin, np.fmax))

    def nearest(
        self,
        coords: Floats,
        site: Ints,
        count: int,
        beyond: Floats | float = -1.0,
        before: Ints | float = np.inf,
        within: Floats | float = np.inf,
    ) -> tuple[Ints, Floats]:
        """Indices and distances, nearest first, padded with -1 and infinity.

        Only units farther than `beyond`, nearer than `within`, and with a rank below `before`, are
        found.
        """
        queries = np.empty((len(site), 6))
        queries[:, :2], queries[:, 2], queries[:, 3] = (
            self.quantiser.marks(coords, site),
            site,
            before,
        )
        queries[:, 4] = beyond * np.abs(beyond) / self.quantiser.mark**2
        queries[:, 5] = (within / self.quantiser.mark) ** 2
        found, squared = _search(self.points, self.low, self.high, queries, count)
        return found, np.sqrt(squared) * self.quantiser.mark


def spacing(coords: Floats, site: Ints) -> float:
    """The median distance from a unit to the nearest one that lies elsewhere."""
    some = slice(None, None, len(site) // SPACING_SAMPLE + 1)
    gaps = NeighbourIndex(coords, site).nearest(coords[some], site[some], 1, beyond=0.0)[1]
    return float(np.median(gaps[np.isfinite(gaps)])) if np.isfinite(gaps).any() else 1.0


def _heap(padded: Floats, extreme: np.ufunc) -> Floats:
    """The minima or maxima of each node's units, as a binary heap. An empty node is NaN.

    Node n covers nodes 2n and 2n + 1, and the root is node 1.
    """
    levels = [extreme.reduce(padded.reshape(-1, LEAF, 5), axis=1)]
    while len(levels[0]) > 1:
        levels.insert(0, extreme(levels[0][::2], levels[0][1::2]))
    return np.concatenate([levels[0], *levels])


@kernel(inline="always")
def _key(squared: float) -> np.int64:
    """The bits of a float, which sort as it does, rounded so as to leave room for an index."""
    return (np.float64(squared).view(np.int64) + INDEX_MASK // 2) & ~INDEX_MASK


@kernel(inline="always")
def _lowest_key(low: Floats, high: Floats, node: int, x: float, y: float) -> np.int64:
    """A lower bound on the keys in a node. It holds the lowest index, so ties can be skipped."""
    across = max(low[node, 0] - x, x - high[node, 0], 0.0)
    along = max(low[node, 1] - y, y - high[node, 1], 0.0)
    return _key(across * across + along * along) | int(low[node, 4] if low[node, 4] > 0 else 0.0)


@kernel(fastmath={"contract"})
def _search(
    points: Floats, low: Floats, high: Floats, queries: Floats, count: int
) -> tuple[Ints, Floats]:
    found = np.full((len(queries), count), -1, np.int64)
    squared = np.full((len(queries), count), np.inf)
    leaves = len(low) // 2
    stack, gaps, best = np.empty(128, np.int64), np.empty(128, np.int64), np.empty(count, np.int64)
    for query in range(len(queries)):
        x, y, site = queries[query, 0], queries[query, 1], queries[query, 2]
        before, beyond = queries[query, 3], queries[query, 4]
        nothing = _key(queries[query, 5])
        best[:], worst = nothing, nothing
        stack[0], gaps[0], depth = 1, 0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if gaps[depth] > worst:
                continue
            across = max(x - low[node, 0], high[node, 0] - x)
            along = max(y - low[node, 1], high[node, 1] - y)
            holds_some = (low[node, 2] <= site) & (site <= high[node, 2]) & (low[node, 3] < before)
            if not holds_some & (across * across + along * along > beyond):
                continue
            if node < leaves:
                left = _lowest_key(low, high, 2 * node, x, y)
                right = _lowest_key(low, high, 2 * node + 1, x, y)
                nearer = 2 * node + (right < left)
                stack[depth], gaps[depth] = nearer ^ 1, max(left, right)
                stack[depth + 1], gaps[depth + 1] = nearer, min(left, right)
                depth += 2
                continue
            start = (node - leaves) * LEAF
            for unit in range(start, min(start + LEAF, len(points))):
                gap = (points[unit, 0] - x) ** 2 + (points[unit, 1] - y) ** 2
                key = _key(gap) | unit
                allowed = (gap > beyond) & (points[unit, 2] == site) & (points[unit, 3] < before)
                if allowed & (key < worst):
                    # An insertion without branches, which a processor could not predict.
                    for place in range(count):
                        best[place], key = min(best[place], key), max(best[place], key)
                    worst = best[count - 1]
        for place in range(count):
            if best[place] < nothing:
                unit = found[query, place] = best[place] & INDEX_MASK
                squared[query, place] = (points[unit, 0] - x) ** 2 + (points[unit, 1] - y) ** 2
    return found, squared


DIGITS = 6  # distance / reach is compared to this many decimals, as the indexes round differently


class HaloIndex:
    """Searches a fit's own units and a tile's added ones together.

    The added units are numbered after the own ones. They count only within the distance `reach`, so
    a point's neighbours are the same whichever tile it is answered in.
    """

    def __init__(self, own: NeighbourIndex, coords: Floats, site: Ints, reach: float) -> None:
        self.own, self.added, self.reach = own, NeighbourIndex(coords, site), reach

    def nearest(
        self, coords: Floats, site: Ints, count: int, beyond: float = -1.0
    ) -> tuple[Ints, Floats]:
        """Indices and distances, as from `NeighbourIndex.nearest`."""
        found, distance = self.added.nearest(coords, site, count, beyond, within=self.reach)
        found[found >= 0] += len(self.own.points)
        farthest = distance[:, -1] + self.reach / 10**DIGITS
        own = self.own.nearest(coords, site, count, beyond, within=farthest)
        rows = np.flatnonzero(own[0][:, 0] >= 0)  # most points lie far from the fit's own units
        units, distances = (
            np.hstack([own[0][rows], found[rows]]),
            np.hstack([own[1][rows], distance[rows]]),
        )
        order = np.argsort(np.round(distances / self.reach, DIGITS), kind="stable")[:, :count]
        found[rows] = np.take_along_axis(units, order, axis=1)
        distance[rows] = np.take_along_axis(distances, order, axis=1)
        return found, distance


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
