"""A forest of randomised regression trees, with out-of-bag predictions for groups of rows.

M8 grows six forests for each fit, with bags of its own choosing. A library's trees cost ten
times as much on the few thousand rows of a trial, so the loops are compiled here.
"""

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.jit import kernel

LANES = 16  # points that go down a tree side by side

# The columns of `links`, which has a row for each node.
FEATURE = 0  # the feature that the node splits on, or LEAF
LEFT = 1  # the left child; the right child is the next node
LEAF = -1


class BaggedForest:
    """Each tree is grown on half of the groups, and each group is in half of the trees.

    Args:
        features: (row, feature).
        outcome: (row,).
        group: (row,), numbered from 0. A group's rows go into a tree together or not at all.
        size: The number of trees, which should be even.
        tries: The random cuts that each node chooses among.
        smallest_leaf: The fewest rows in a leaf.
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
        """The mean and the SD, (row,), over the trees that never saw the row's `group`.

        The group is -1, as by default, for a row that is new to the forest.
        """
        group = np.full(len(features), -1) if group is None else group.astype(np.int64)
        points = np.array(features, np.float32, order="C")
        return descend(*self.trees, points, self.bags, group)


@kernel(inline="always")
def _random_below(state: Ints, below: int) -> np.int64:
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
    """Each tree's root (tree,), each node's links (node, 2), and each node's value (node,).

    The value is a node's threshold or, at a leaf, its mean. `columns` is (feature, row), `outcome`
    is (row,) and `in_bag` is (row, tree).

    A node takes the best of `tries` cuts, each along a random feature and midway between the values
    of two random rows. If k of its n rows go left, the sum of squares falls in proportion to

        (sum of the left outcomes - k * mean)^2 / (k (n - k)).
    """
    features = len(columns)
    trees = in_bag.shape[1]
    most_nodes = 2 * in_bag.sum() // smallest_leaf + trees
    roots = np.empty(trees, np.int32)
    links = np.empty((most_nodes, 2), np.int32)
    values = np.empty(most_nodes, np.float32)
    state = np.full(1, 2 * seed + 88172645463325252, np.uint64)
    stack = np.empty((len(outcome) + 1, 3), np.int64)  # nodes to split: node, start, stop
    node_count = 0
    right_rows = np.empty(len(outcome), np.uint32)
    node_outcome = np.empty(len(outcome), np.float32)
    for tree in range(trees):
        rows = np.flatnonzero(in_bag[:, tree]).astype(np.uint32)
        roots[tree] = node_count
        depth = 1
        stack[0, 0] = node_count
        stack[0, 1] = 0
        stack[0, 2] = len(rows)
        node_count += 1
        while depth:
            depth -= 1
            node = stack[depth, 0]
            start = stack[depth, 1]
            stop = stack[depth, 2]
            node_rows = rows[start:stop]
            size = stop - start
            total = 0.0
            for place in range(size):
                node_outcome[place] = outcome[node_rows[place]]
                total += node_outcome[place]
            mean = total / max(size, 1)
            links[node, FEATURE] = LEAF
            values[node] = mean

            # Choose a cut. One that leaves too small a leaf does not count as a try.
            best_gain = 0.0
            valid_cuts = 0
            attempts = 4 * tries if size >= 2 * smallest_leaf else 0
            for _ in range(attempts):
                feature = _random_below(state, features)
                column = columns[feature]
                first_row = node_rows[_random_below(state, size)]
                second_row = node_rows[_random_below(state, size)]
                cut = column[first_row] + column[second_row]
                cut *= np.float32(0.5)
                left_count = 0
                left_total = np.float32(0.0)
                for place in range(size):
                    goes_left = column[node_rows[place]] <= cut
                    left_count += goes_left
                    left_total += node_outcome[place] if goes_left else np.float32(0.0)
                if smallest_leaf <= left_count <= size - smallest_leaf:
                    excess = left_total - left_count * mean
                    gain = excess**2 / (left_count * (size - left_count))
                    if gain > best_gain:
                        best_gain = gain
                        links[node, FEATURE] = feature
                        values[node] = cut
                    valid_cuts += 1
                    if valid_cuts == tries:
                        break
            if links[node, FEATURE] == LEAF:
                continue

            # Partition the rows in place, without branches, and push both children.
            column = columns[links[node, FEATURE]]
            cut = values[node]
            lefts = 0
            rights = 0
            for place in range(size):
                row = node_rows[place]
                node_rows[lefts] = row
                right_rows[rights] = row
                goes_left = column[row] <= cut
                lefts += goes_left
                rights += not goes_left
            for place in range(rights):
                node_rows[lefts + place] = right_rows[place]
            links[node, LEFT] = node_count
            stack[depth, 0] = node_count
            stack[depth, 1] = start
            stack[depth, 2] = start + lefts
            stack[depth + 1, 0] = node_count + 1
            stack[depth + 1, 1] = start + lefts
            stack[depth + 1, 2] = stop
            node_count += 2
            depth += 2
    return roots, links[:node_count].copy(), values[:node_count].copy()


@kernel()
def descend(
    roots: Ints, links: Ints, values: Floats, points: Floats, bags: Bools, bag: Ints
) -> tuple[Floats, Floats]:
    """The mean and the SD of the trees' predictions, (point,), for `points` (point, feature).

    `bags` is (group, tree), and `bag` has each point's group, or -1 for a new point. A point skips
    the trees that were grown on its group.
    """
    total, squares, count = np.zeros((3, len(points)))
    out_of_bag = np.empty(len(points) + LANES, np.uint32)
    node = np.empty(LANES, np.uint32)
    for tree in range(len(roots)):
        size = 0
        for point in range(len(points)):
            out_of_bag[size] = point
            size += bag[point] < 0 or not bags[bag[point], tree]
        out_of_bag[size : size + LANES] = 0
        for start in range(0, size, LANES):
            # Several points go down side by side, so that their waits for memory overlap.
            node[:] = roots[tree]
            moving = 1
            while moving:
                moving = 0
                for lane in range(LANES):
                    here = node[lane]
                    feature = links[here, FEATURE]
                    is_split = feature != LEAF
                    column = np.uint32(feature * is_split)  # 0 at a leaf, without a branch
                    goes_right = points[out_of_bag[start + lane], column] > values[here]
                    node[lane] = links[here, LEFT] + goes_right if is_split else here
                    moving |= is_split
            for lane in range(min(LANES, size - start)):
                point = out_of_bag[start + lane]
                value = np.float64(values[node[lane]])
                total[point] += value
                squares[point] += value * value
                count[point] += 1
    for point in range(len(points)):  # the sums become the mean and the SD, in place
        total[point] /= count[point]
        squares[point] = np.sqrt(max(squares[point] / count[point] - total[point] ** 2, 0.0))
    return total, squares
