"""Kriging weights under the sum of a rough field, a smooth field and a nugget."""

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.inference.kriging import LANES, NOWHERE
from geodose.inference.vector import inner, relative_exp
from geodose.jit import kernel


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
