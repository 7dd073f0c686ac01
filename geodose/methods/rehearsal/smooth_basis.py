"""A few functions of place, whose sum with independent coefficients is a smooth field."""

import numpy as np
from scipy.spatial.distance import cdist

from geodose.arrays import Floats

LLOYD_STEPS = 4
WIDTH = 8.0  # the kernel's squared width, over the mean squared distance to the nearest centre
WEAKEST = 1e-3  # of the strongest eigenvalue; weaker directions are dropped


class SmoothBasis:
    """Nystrom's features of a Gaussian kernel, from `count` centres spread over the units.

    Kriging from a few neighbours cannot tell a faint, broad trend from noise. As terms of a
    regression, these functions learn it from every unit.
    """

    def __init__(self, position: Floats, count: int) -> None:
        run = np.arange(len(position)) * count // len(position)  # compact, as the order is spatial
        for _ in range(LLOYD_STEPS):  # of k-means
            run = np.unique(run, return_inverse=True)[1]
            sizes = np.bincount(run)
            self.centres = np.column_stack([np.bincount(run, axis) / sizes for axis in position.T])
            squared = cdist(position, self.centres, "sqeuclidean")
            run = squared.argmin(axis=1)
        self.squared_width = WIDTH * squared.min(axis=1).mean() or 1.0
        values, vectors = np.linalg.eigh(self._kernel(self.centres))
        kept = values > WEAKEST * values.max()
        self.root = vectors[:, kept] / np.sqrt(values[kept])

    def __len__(self) -> int:
        return self.root.shape[1]

    def __call__(self, position: Floats) -> Floats:
        """(point, function). A row's squares add up to 1 among the data, and to 0 far away."""
        return self._kernel(position) @ self.root

    def _kernel(self, position: Floats) -> Floats:
        exponent = cdist(position, self.centres, "sqeuclidean") / (2 * self.squared_width)
        return np.exp(-np.minimum(exponent, 30))
