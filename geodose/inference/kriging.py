"""Kriging weights under the sum of a rough field, a smooth field and a nugget.

Matern correlation, and each point's Gaussian law given a few neighbours.
"""

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.inference.simd import inner, relative_exp
from geodose.jit import kernel

LANES = 32  # points solved side by side, one in each vector lane
NOWHERE = 1e100  # where a missing neighbour is put, so that it is correlated with nothing


@inner
def _matern(lag: float, smoothness: float) -> float:
    """For smoothness 1/2, 3/2 or 5/2, at a distance of `lag` ranges."""
    lag *= np.sqrt(2 * smoothness)
    lag = lag if lag < 60.0 else 60.0
    linear, square = (1.0 if smoothness > 1 else 0.0), (1 / 3 if smoothness > 2 else 0.0)
    return (1.0 + lag * (linear + lag * square)) * relative_exp(-lag)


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


@kernel(error_model="numpy", fastmath={"contract"})
def krige(
    coords: Floats,
    values: Floats,
    points: Floats,
    neighbours: Ints,
    reach: float,
    nugget: float,
    smoothness: float,
) -> tuple[Floats, Floats, Floats]:
    """Each point's conditional mean and variance, for a field of mean 0 and variance 1.

    The third result is the neighbours' roughness: the sum of their absolute innovations. A
    neighbour's innovation is its standardised error when it is kriged from those listed before it.

    `neighbours` indexes `coords` and `values`, and is padded with -1. The point is the last row of
    a Cholesky factor, whose diagonal is then its conditional deviation.
    """
    last = neighbours.shape[1]
    mean, variance, roughness = np.zeros(len(points)), np.zeros(len(points)), np.zeros(len(points))
    factor = np.empty((last + 1, last + 1, LANES))  # its diagonal holds inverses
    x, y = np.empty((last + 1, LANES)), np.empty((last + 1, LANES))
    whitened, entry = np.empty((last + 1, LANES)), np.empty(LANES)
    explained, left = np.empty(LANES), np.empty(LANES)
    for start in range(0, len(points), LANES):
        for lane in range(LANES):
            point = min(start + lane, len(points) - 1)
            x[last, lane], y[last, lane], whitened[last, lane] = 0.0, 0.0, 0.0
            for row in range(last):
                unit = neighbours[point, row]
                if unit < 0:
                    x[row, lane], y[row, lane], whitened[row, lane] = (row + 1) * NOWHERE, 0.0, 0.0
                else:
                    x[row, lane] = (coords[unit, 0] - points[point, 0]) / reach
                    y[row, lane] = (coords[unit, 1] - points[point, 1]) / reach
                    whitened[row, lane] = values[unit]
        for row in range(last + 1):
            explained[:], left[:] = 0.0, 1.0
            for column in range(row):
                for lane in range(LANES):
                    across, along = x[row, lane] - x[column, lane], y[row, lane] - y[column, lane]
                    lag = np.sqrt(across * across + along * along)
                    entry[lane] = (1 - nugget) * _matern(lag, smoothness)
                for earlier in range(column):
                    for lane in range(LANES):
                        entry[lane] -= factor[row, earlier, lane] * factor[column, earlier, lane]
                for lane in range(LANES):
                    entry[lane] *= factor[column, column, lane]
                    explained[lane] += entry[lane] * whitened[column, lane]
                    left[lane] -= entry[lane] * entry[lane]
                for lane in range(LANES):
                    factor[row, column, lane] = entry[lane]
            for lane in range(LANES):
                factor[row, row, lane] = 1 / np.sqrt(left[lane])
            for lane in range(LANES):
                whitened[row, lane] = (whitened[row, lane] - explained[lane]) * factor[
                    row, row, lane
                ]
        for lane in range(min(LANES, len(points) - start)):
            mean[start + lane], variance[start + lane] = explained[lane], left[lane]
            for row in range(last):
                roughness[start + lane] += abs(whitened[row, lane])
    return mean, variance, roughness


@inner
def _lag(across: float, along: float, xx: float, xy: float, yy: float) -> float:
    lag = np.sqrt(xx * across * across + 2 * xy * across * along + yy * along * along)
    return lag if lag < 60.0 else 60.0


@kernel(error_model="numpy", fastmath={"contract"})
def kriging_weights(
    coords: Floats, points: Floats, neighbours: Ints, shares: Floats, metrics: Floats
) -> tuple[Floats, Floats]:
    """Each point's weights on its neighbours, and the share of the variance that they leave.

    The rough field has correlation exp(-h), and the smooth one (1 + h) exp(-h). `shares` holds
    their shares of the variance, and each row of `metrics` the xx, xy and yy of its squared h.
    `neighbours` indexes `coords`, and is padded with -1, whose weight is zero.
    """
    last = neighbours.shape[1]
    weights, variance = np.empty((len(points), last)), np.empty(len(points))
    factor = np.empty((last + 1, last + 1, LANES))  # Cholesky's, with inverses on its diagonal
    x, y = np.zeros((last + 1, LANES)), np.zeros((last + 1, LANES))  # the point is the last row
    entry, left = np.empty(LANES), np.empty(LANES)
    rough_share, smooth_share = shares[0], shares[1]
    rxx, rxy, ryy = metrics[0, 0], metrics[0, 1], metrics[0, 2]
    sxx, sxy, syy = metrics[1, 0], metrics[1, 1], metrics[1, 2]
    for start in range(0, len(points), LANES):
        for lane in range(LANES):
            point = min(start + lane, len(points) - 1)
            for row in range(last):
                unit = neighbours[point, row]
                if unit < 0:
                    x[row, lane], y[row, lane] = (row + 1) * NOWHERE, 0.0
                else:
                    x[row, lane] = coords[unit, 0] - points[point, 0]
                    y[row, lane] = coords[unit, 1] - points[point, 1]
        for row in range(last + 1):
            left[:] = 1.0
            for column in range(row):
                for lane in range(LANES):
                    across, along = x[row, lane] - x[column, lane], y[row, lane] - y[column, lane]
                    rough = _lag(across, along, rxx, rxy, ryy)
                    smooth = _lag(across, along, sxx, sxy, syy)
                    entry[lane] = rough_share * relative_exp(-rough) + smooth_share * (
                        1 + smooth
                    ) * relative_exp(-smooth)
                for earlier in range(column):
                    for lane in range(LANES):
                        entry[lane] -= factor[row, earlier, lane] * factor[column, earlier, lane]
                for lane in range(LANES):
                    entry[lane] *= factor[column, column, lane]
                    left[lane] -= entry[lane] * entry[lane]
                for lane in range(LANES):
                    factor[row, column, lane] = entry[lane]
            for lane in range(LANES):
                factor[row, row, lane] = 1 / np.sqrt(left[lane])
        for column in range(last - 1, -1, -1):  # back substitution, into the last row
            for lane in range(LANES):
                entry[lane] = factor[last, column, lane]
            for later in range(column + 1, last):
                for lane in range(LANES):
                    entry[lane] -= factor[later, column, lane] * factor[last, later, lane]
            for lane in range(LANES):
                entry[lane] *= factor[column, column, lane]
            for lane in range(LANES):
                factor[last, column, lane] = entry[lane]
        for lane in range(min(LANES, len(points) - start)):
            variance[start + lane] = left[lane]
            for column in range(last):
                present = neighbours[start + lane, column] >= 0
                weights[start + lane, column] = factor[last, column, lane] if present else 0.0
    return weights, variance
