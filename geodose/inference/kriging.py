"""Matern correlation, and each point's Gaussian law given a few neighbours."""

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.inference.jit import kernel


@kernel(inline="always", fastmath={"contract", "reassoc", "arcp"})
def _matern(lag: float, smoothness: float) -> float:
    """For smoothness 1/2, 3/2 or 5/2, at a distance of `lag` ranges."""
    lag *= np.sqrt(2 * smoothness)
    polynomial = 1.0 + (smoothness > 1) * lag + (smoothness > 2) * lag * lag / 3
    return polynomial * np.exp(-lag)


@kernel()
def correlations(coords: Floats, reach: float, nugget: float, smoothness: float) -> Floats:
    """(group, member, 2) coordinates to (group, member, member) correlations."""
    groups, size, _ = coords.shape
    result = np.ones((groups, size, size))
    for group in range(groups):
        for a in range(size):
            for b in range(a):
                across = coords[group, a, 0] - coords[group, b, 0]
                along = coords[group, a, 1] - coords[group, b, 1]
                shared = (1 - nugget) * _matern(np.hypot(across, along) / reach, smoothness)
                result[group, a, b] = result[group, b, a] = shared
    return result


@kernel(fastmath={"contract", "reassoc", "arcp"})
def krige(
    coords: Floats,
    values: Floats,
    points: Floats,
    neighbours: Ints,
    reach: float,
    nugget: float,
    smoothness: float,
) -> tuple[Floats, Floats]:
    """Conditional mean and variance at each point, for a field of mean 0 and variance 1.

    `neighbours` indexes `coords` and `values`, and is padded with -1. The point is the last row
    of a Cholesky factor, whose diagonal is then its conditional deviation.
    """
    most = neighbours.shape[1]
    mean, variance = np.empty(len(points)), np.empty(len(points))
    factor, inverse_diagonal = np.empty((most + 1, most + 1)), np.empty(most + 1)
    x, y, whitened = np.empty(most + 1), np.empty(most + 1), np.empty(most + 1)
    for point in range(len(points)):
        count = 0
        while count < most and neighbours[point, count] >= 0:
            unit = neighbours[point, count]
            x[count], y[count], whitened[count] = coords[unit, 0], coords[unit, 1], values[unit]
            count += 1
        x[count], y[count] = points[point, 0], points[point, 1]
        for row in range(count + 1):
            for column in range(row):
                lag = np.sqrt((x[row] - x[column]) ** 2 + (y[row] - y[column]) ** 2) / reach
                factor[row, column] = (1 - nugget) * _matern(lag, smoothness)
            explained, left = 0.0, 1.0
            for column in range(row):
                entry = factor[row, column]
                for inner in range(column):
                    entry -= factor[row, inner] * factor[column, inner]
                entry *= inverse_diagonal[column]
                factor[row, column] = entry
                explained += entry * whitened[column]
                left -= entry * entry
            if row < count:
                inverse_diagonal[row] = 1 / np.sqrt(left)
                whitened[row] = (whitened[row] - explained) * inverse_diagonal[row]
            else:
                mean[point], variance[point] = explained, left
    return mean, variance
