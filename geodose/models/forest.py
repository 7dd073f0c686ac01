"""A forest of randomised trees that can predict its own rows from the trees that never saw them."""

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.inference import trees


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
        self.trees = trees.grow(
            columns, outcome.astype(np.float32), self.bags[group], tries, smallest_leaf, seed
        )

    def predict(self, features: Floats, group: Ints | None = None) -> tuple[Floats, Floats]:
        """The trees' mean and deviation. `group` is -1 for a row that is new to the forest."""
        group = np.full(len(features), -1) if group is None else group.astype(np.int64)
        points = np.array(features, np.float32, order="C")
        return trees.descend(*self.trees, points, self.bags, group)
