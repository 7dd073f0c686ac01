"""Nearest units of the same site, with ties by index, optionally beyond a buffer.

SciPy's tree cannot leave a buffer out except by fetching all of it, which is quadratic.
"""

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.inference.jit import kernel

LEAF = 8


class NeighbourIndex:
    """Nested bounding boxes over runs of units. It is fast when units come in spatial order."""

    def __init__(self, coords: Floats, site: Ints, rank: Ints | None = None) -> None:
        rank = np.zeros(len(site), int) if rank is None else rank
        self.points = np.column_stack([coords, site, rank]).astype(float)
        leaves = 1 << int(np.ceil(np.log2(max(len(site) / LEAF, 1))))
        padded = np.full((leaves * LEAF, 4), np.nan)
        padded[: len(site)] = self.points
        self.low, self.high = (_heap(padded, extreme) for extreme in (np.fmin, np.fmax))

    def nearest(
        self,
        coords: Floats,
        site: Ints,
        count: int,
        beyond: Floats | float = -1.0,
        before: Ints | float = np.inf,
    ) -> tuple[Ints, Floats]:
        """Indices and distances, nearest first, padded with -1 and infinity.

        Only units farther than `beyond`, and with a rank below `before`, are found.
        """
        queries = np.empty((len(site), 5))
        queries[:, :2], queries[:, 2], queries[:, 3] = coords, site, before
        queries[:, 4] = beyond * np.abs(beyond)
        found, squared = _search(self.points, self.low, self.high, queries, count)
        return found, np.sqrt(squared)


def _heap(padded: Floats, extreme: np.ufunc) -> Floats:
    """Node n covers nodes 2n and 2n + 1; the root is node 1. An empty node is NaN."""
    levels = [extreme.reduce(padded.reshape(-1, LEAF, 4), axis=1)]
    while len(levels[0]) > 1:
        levels.insert(0, extreme(levels[0][::2], levels[0][1::2]))
    return np.concatenate([levels[0], *levels])


@kernel(inline="always")
def _squared_gap(low: Floats, high: Floats, node: int, x: float, y: float) -> float:
    across = max(low[node, 0] - x, x - high[node, 0], 0.0)
    along = max(low[node, 1] - y, y - high[node, 1], 0.0)
    return across * across + along * along


@kernel()
def _search(
    points: Floats, low: Floats, high: Floats, queries: Floats, count: int
) -> tuple[Ints, Floats]:
    found = np.full((len(queries), count), -1, np.int64)
    squared = np.full((len(queries), count), np.inf)
    leaves = len(low) // 2
    stack = np.empty(128, np.int64)
    for query in range(len(queries)):
        x, y, site, before, beyond = queries[query]
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if not (low[node, 2] <= site <= high[node, 2] and low[node, 3] < before):
                continue
            across = max(x - low[node, 0], high[node, 0] - x)
            along = max(y - low[node, 1], high[node, 1] - y)
            if across * across + along * along <= beyond:
                continue
            if _squared_gap(low, high, node, x, y) > squared[query, -1]:
                continue
            if node < leaves:
                left, right = 2 * node, 2 * node + 1
                if _squared_gap(low, high, right, x, y) < _squared_gap(low, high, left, x, y):
                    left, right = right, left
                stack[depth], stack[depth + 1] = right, left
                depth += 2
                continue
            start = (node - leaves) * LEAF
            for unit in range(start, min(start + LEAF, len(points))):
                gap = (points[unit, 0] - x) ** 2 + (points[unit, 1] - y) ** 2
                if gap <= beyond or points[unit, 2] != site or points[unit, 3] >= before:
                    continue
                place = count
                while place and (
                    gap < squared[query, place - 1]
                    or (gap == squared[query, place - 1] and unit < found[query, place - 1])
                ):
                    place -= 1
                    if place + 1 < count:
                        squared[query, place + 1] = squared[query, place]
                        found[query, place + 1] = found[query, place]
                if place < count:
                    squared[query, place], found[query, place] = gap, unit
    return found, squared
