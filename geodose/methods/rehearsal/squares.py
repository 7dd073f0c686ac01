"""Squares of the land, by which M8 holds out its units when they are patches of a larger land.

Nearly every target then lies far from all patches. A unit that was predicted by trees grown on the
rest of its patch would look easier than such a target, and the sets would come out too narrow. So
a whole square counts as one place: the trees and the regressor that predict a point never saw it.
"""

from dataclasses import dataclass

import numpy as np

from geodose.arrays import Floats, Ints

NEW = -1  # in place of a number, where nothing was fitted
PATCHES_ACROSS = 4  # squares do not line up with patches, so they are wide enough to cut few
LARGEST_SHARE = 0.2  # of the units in one square: holding out more would leave too little to fit


@dataclass(frozen=True, eq=False)
class Squares:
    """The squares that hold observed units."""

    side: float
    keys: Ints  # ascending
    numbers: Ints  # by size, so that `number % k` gives folds of like size

    @classmethod
    def around(cls, position: Floats, patch_side: float) -> "Squares | None":
        """The squares of these units, or None if they fill too few."""
        side = PATCHES_ACROSS * patch_side
        keys, sizes = np.unique(_keys(position, side), return_counts=True)
        if sizes.max() > LARGEST_SHARE * len(position):
            return None
        return cls(side, keys, np.argsort(np.argsort(-sizes, kind="stable")))

    def __call__(self, position: Floats) -> Ints:
        """The number of each point's square, or NEW."""
        keys = _keys(position, self.side)
        at = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[at] == keys, self.numbers[at], NEW)


def _keys(position: Floats, side: float) -> Ints:
    # The offset keeps the cells of a lattice off the squares' edges, where rounding would decide.
    column, row = np.floor((position + 0.25) / side).astype(np.int64).T
    return column * 2**32 + row
