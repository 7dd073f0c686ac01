"""A forest of randomised trees that can predict its own rows from the trees that never saw them.

Compiled loops of a forest of randomised regression trees.

M8 grows six forests for each fit, with bags of its own choosing. A library's trees cost ten
times as much on the few thousand rows of a trial.
"""

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.jit import kernel

LEAF = -1
LANES = 16
FEATURE, LEFT = 0, 1  # the columns of `links`; the right child follows the left


@kernel(inline="always")
def _next(state: Ints, below: int) -> np.int64:
    """A whole number under `below`, by Marsaglia's xorshift."""
    x = state[0]
    x ^= x << np.uint64(13)
    x ^= x >> np.uint64(7)
    x ^= x << np.uint64(17)
    state[0] = x
    return np.int64(((x >> np.uint64(32)) * np.uint64(below)) >> np.uint64(32))


@kernel(fastmath={"reassoc", "contract"})
def grow(
    columns: Floats, outcome: Floats, in_bag: Bools, tries: int, smallest_leaf: int, seed: int
) -> tuple[Ints, Ints, Floats]:
    """Each tree's root, each node's links, and its threshold or, at a leaf, its mean.

    `columns` is (feature, row) and `in_bag` is (row, tree). A node takes the best of `tries` cuts,
    each along a random feature and between the values of two random rows.
    """
    features, trees = len(columns), in_bag.shape[1]
    most = 2 * in_bag.sum() // smallest_leaf + trees
    roots, links = np.empty(trees, np.int32), np.empty((most, 2), np.int32)
    values, state = np.empty(most, np.float32), np.full(1, 2 * seed + 88172645463325252, np.uint64)
    stack, made = np.empty((len(outcome) + 1, 3), np.int64), 0
    spare, held = np.empty(len(outcome), np.uint32), np.empty(len(outcome), np.float32)
    for tree in range(trees):
        rows = np.flatnonzero(in_bag[:, tree]).astype(np.uint32)
        roots[tree], depth = made, 1
        stack[0, 0], stack[0, 1], stack[0, 2] = made, 0, len(rows)
        made += 1
        while depth:
            depth -= 1
            node, start, stop = stack[depth, 0], stack[depth, 1], stack[depth, 2]
            here, size, total = rows[start:stop], stop - start, 0.0
            for place in range(size):
                held[place] = outcome[here[place]]
                total += held[place]
            mean = total / max(size, 1)
            links[node, FEATURE], values[node] = LEAF, mean
            best, valid = 0.0, 0
            for _ in range(4 * tries if size >= 2 * smallest_leaf else 0):
                feature = _next(state, features)
                column = columns[feature]
                cut = column[here[_next(state, size)]] + column[here[_next(state, size)]]
                cut *= np.float32(0.5)
                count, left = 0, np.float32(0.0)
                for place in range(size):
                    goes_left = column[here[place]] <= cut
                    count += goes_left
                    left += held[place] if goes_left else np.float32(0.0)
                if smallest_leaf <= count <= size - smallest_leaf:
                    gain = (left - count * mean) ** 2 / (count * (size - count))
                    if gain > best:
                        best, links[node, FEATURE], values[node] = gain, feature, cut
                    valid += 1
                    if valid == tries:
                        break
            if links[node, FEATURE] == LEAF:
                continue
            column, cut, lefts, rights = columns[links[node, FEATURE]], values[node], 0, 0
            for place in range(size):
                row = here[place]
                here[lefts], spare[rights] = row, row
                goes_left = column[row] <= cut
                lefts += goes_left
                rights += not goes_left
            for place in range(rights):
                here[lefts + place] = spare[place]
            links[node, LEFT] = made
            stack[depth, 0], stack[depth, 1], stack[depth, 2] = made, start, start + lefts
            stack[depth + 1, 0], stack[depth + 1, 1] = made + 1, start + lefts
            stack[depth + 1, 2] = stop
            made, depth = made + 2, depth + 2
    return roots, links[:made].copy(), values[:made].copy()


@kernel()
def descend(
    roots: Ints, links: Ints, values: Floats, points: Floats, bags: Bools, bag: Ints
) -> tuple[Floats, Floats]:
    """The mean and the deviation of the trees' predictions at each (point, feature) row.

    `bags` is (group, tree), and `bag` has each point's group, or -1 for a new point. A point skips
    the trees that were grown on its group.
    """
    total, squares, count = np.zeros((3, len(points)))
    asked, node = np.empty(len(points) + LANES, np.uint32), np.empty(LANES, np.uint32)
    for tree in range(len(roots)):
        size = 0
        for point in range(len(points)):
            asked[size] = point
            size += bag[point] < 0 or not bags[bag[point], tree]
        asked[size : size + LANES] = 0
        for start in range(0, size, LANES):
            # Several points go down side by side, so that their waits for memory overlap.
            node[:], moving = roots[tree], 1
            while moving:
                moving = 0
                for lane in range(LANES):
                    here = node[lane]
                    feature = links[here, FEATURE]
                    inner = feature != LEAF
                    right = points[asked[start + lane], np.uint32(feature * inner)] > values[here]
                    node[lane] = links[here, LEFT] + right if inner else here
                    moving |= inner
            for lane in range(min(LANES, size - start)):
                point, value = asked[start + lane], np.float64(values[node[lane]])
                total[point] += value
                squares[point] += value * value
                count[point] += 1
    for point in range(len(points)):
        total[point] /= count[point]
        squares[point] = np.sqrt(max(squares[point] / count[point] - total[point] ** 2, 0.0))
    return total, squares


class BaggedForest:
    """Each tree is grown on half of the groups, and each group is in half of the trees.

    Rows of one `group`, numbered from 0, go into a tree together or not at all.
    """

    def __init__(
        self,
        features: Floats,
        outcome: Floats,
        group: Ints,
        rng: np.random.Generator,
        *,
        size: int,
        tries: int,
        smallest_leaf: int,
    ) -> None:
        half = rng.random((group.max() + 1, size // 2)) < 0.5
        self.bags = np.hstack([half, ~half])
        columns = np.ascontiguousarray(features.T, np.float32)
        seed = int(rng.integers(2**40))
        self.trees = grow(
            columns, outcome.astype(np.float32), self.bags[group], tries, smallest_leaf, seed
        )

    def predict(self, features: Floats, group: Ints | None = None) -> tuple[Floats, Floats]:
        """The trees' mean and deviation. `group` is -1 for a row that is new to the forest."""
        group = np.full(len(features), -1) if group is None else group.astype(np.int64)
        points = np.array(features, np.float32, order="C")
        return descend(*self.trees, points, self.bags, group)
