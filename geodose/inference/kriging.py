"""Compiled simple kriging of many points, each from a few neighbours.

Both kriging kernels take the Cholesky factor of the correlations among a point's neighbours and
the point itself, which is the last row. They solve LANES points side by side, so the innermost
loops all run over lanes. `krige` applies the factor to values under a Matern correlation, and
`kriging_weights` returns the weights themselves under the two-scale model.
"""

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.inference.simd import inner, relative_exp
from geodose.jit import kernel

LANES = 32  # points solved side by side, one in each vector lane
NOWHERE = 1e100  # where a missing neighbour is put, so that it is correlated with nothing
LONGEST_LAG = 60.0  # in ranges; correlations beyond it are below rounding error


@inner
def _matern(lag: float, smoothness: float) -> float:
    """The Matern correlation at a distance of `lag` ranges.

    With h = sqrt(2 * smoothness) * lag, it is exp(-h) times 1, 1 + h or 1 + h + h^2 / 3, for
    smoothness 1/2, 3/2 or 5/2.
    """
    lag *= np.sqrt(2 * smoothness)
    lag = lag if lag < LONGEST_LAG else LONGEST_LAG
    linear = 1.0 if smoothness > 1 else 0.0
    square = 1 / 3 if smoothness > 2 else 0.0
    return (1.0 + lag * (linear + lag * square)) * relative_exp(-lag)


@kernel()
def correlations(
    coords: Floats, correlation_range: float, nugget: float, smoothness: float
) -> Floats:
    """(group, member, 2) coordinates to (group, member, member) correlations."""
    groups, size, _ = coords.shape
    result = np.ones((groups, size, size))
    for group in range(groups):
        for a in range(size):
            for b in range(a):
                across = coords[group, a, 0] - coords[group, b, 0]
                along = coords[group, a, 1] - coords[group, b, 1]
                lag = np.hypot(across, along) / correlation_range
                correlation = (1 - nugget) * _matern(lag, smoothness)
                result[group, a, b] = correlation
                result[group, b, a] = correlation
    return result


@kernel(error_model="numpy", fastmath={"contract"})
def krige(
    coords: Floats,
    values: Floats,
    points: Floats,
    neighbours: Ints,
    correlation_range: float,
    nugget: float,
    smoothness: float,
) -> tuple[Floats, Floats, Floats]:
    """Each point's conditional mean and variance, for a field of mean 0 and variance 1.

    With correlations R among the neighbours, r to the point, and the neighbours' values z,

        mean = r' R^-1 z,    variance = 1 - r' R^-1 r.

    The third result is the neighbours' roughness: the sum of their absolute innovations. A
    neighbour's innovation is its standardised error when it is kriged from those listed before it.

    `coords` is (unit, 2), `values` is (unit,) and `points` is (point, 2). `neighbours` is
    (point, k), indexes the units, and is padded with -1. The results are (point,).
    """
    last = neighbours.shape[1]
    mean = np.zeros(len(points))
    variance = np.zeros(len(points))
    roughness = np.zeros(len(points))
    factor = np.empty((last + 1, last + 1, LANES))  # Cholesky's, with inverses on its diagonal
    x = np.empty((last + 1, LANES))
    y = np.empty((last + 1, LANES))
    innovation = np.empty((last + 1, LANES))
    entry = np.empty(LANES)
    explained = np.empty(LANES)
    unexplained = np.empty(LANES)
    for start in range(0, len(points), LANES):
        # Gather the neighbours' offsets from each point. Spare lanes repeat the last point.
        for lane in range(LANES):
            point = min(start + lane, len(points) - 1)
            x[last, lane] = 0.0
            y[last, lane] = 0.0
            innovation[last, lane] = 0.0
            for row in range(last):
                unit = neighbours[point, row]
                if unit < 0:
                    x[row, lane] = (row + 1) * NOWHERE
                    y[row, lane] = 0.0
                    innovation[row, lane] = 0.0
                else:
                    x[row, lane] = (coords[unit, 0] - points[point, 0]) / correlation_range
                    y[row, lane] = (coords[unit, 1] - points[point, 1]) / correlation_range
                    innovation[row, lane] = values[unit]

        # Factorise, one row at a time.
        for row in range(last + 1):
            explained[:] = 0.0
            unexplained[:] = 1.0
            for column in range(row):
                for lane in range(LANES):
                    across = x[row, lane] - x[column, lane]
                    along = y[row, lane] - y[column, lane]
                    lag = np.sqrt(across * across + along * along)
                    entry[lane] = (1 - nugget) * _matern(lag, smoothness)
                for earlier in range(column):
                    for lane in range(LANES):
                        entry[lane] -= factor[row, earlier, lane] * factor[column, earlier, lane]
                for lane in range(LANES):
                    entry[lane] *= factor[column, column, lane]
                    explained[lane] += entry[lane] * innovation[column, lane]
                    unexplained[lane] -= entry[lane] * entry[lane]
                for lane in range(LANES):
                    factor[row, column, lane] = entry[lane]
            for lane in range(LANES):
                factor[row, row, lane] = 1 / np.sqrt(unexplained[lane])
            for lane in range(LANES):
                error = innovation[row, lane] - explained[lane]
                innovation[row, lane] = error * factor[row, row, lane]

        for lane in range(min(LANES, len(points) - start)):
            mean[start + lane] = explained[lane]
            variance[start + lane] = unexplained[lane]
            for row in range(last):
                roughness[start + lane] += abs(innovation[row, lane])
    return mean, variance, roughness


@inner
def _anisotropic_lag(across: float, along: float, xx: float, xy: float, yy: float) -> float:
    """sqrt(d' M d), for the offset d = (across, along) and M = [[xx, xy], [xy, yy]]."""
    lag = np.sqrt(xx * across * across + 2 * xy * across * along + yy * along * along)
    return lag if lag < LONGEST_LAG else LONGEST_LAG


@kernel(error_model="numpy", fastmath={"contract"})
def kriging_weights(
    coords: Floats,
    points: Floats,
    neighbours: Ints,
    shares: Floats,
    metrics: Floats,
    unit_loadings: Floats,
    point_loadings: Floats,
    slope_range: float,
) -> tuple[Floats, Floats]:
    """Each point's weights R^-1 r, (point, k), and its variance 1 - r' R^-1 r, (point,).

    R has the correlations among the neighbours, and r those with the point. They are sums of a
    rough field, with correlation exp(-h), and a smooth one, with (1 + h) exp(-h). `shares` (2,) has
    their shares of the variance, and the rest is the nugget. Each row of `metrics` (2, 3) has the
    xx, xy and yy of one field's squared h.

    `coords` is (unit, 2) and `points` is (point, 2). `neighbours` is (point, k), indexes the units,
    and is padded with -1, whose weight is zero.

    A random slope is a third field, with correlation (1 + h) exp(-h) at h = distance /
    `slope_range`. It is multiplied by `unit_loadings` (unit,) and `point_loadings` (point,), so
    each variance of 1 becomes 1 + loading^2. Without a random slope, both are empty.
    """
    has_slope = len(point_loadings) > 0
    slope_metric = 1 / slope_range**2
    last = neighbours.shape[1]
    loading = np.zeros((last + 1, LANES))
    weights = np.empty((len(points), last))
    variance = np.empty(len(points))
    factor = np.empty((last + 1, last + 1, LANES))  # Cholesky's, with inverses on its diagonal
    x = np.zeros((last + 1, LANES))
    y = np.zeros((last + 1, LANES))
    entry = np.empty(LANES)
    unexplained = np.empty(LANES)
    rough_share = shares[0]
    smooth_share = shares[1]
    rough_xx = metrics[0, 0]
    rough_xy = metrics[0, 1]
    rough_yy = metrics[0, 2]
    smooth_xx = metrics[1, 0]
    smooth_xy = metrics[1, 1]
    smooth_yy = metrics[1, 2]
    for start in range(0, len(points), LANES):
        # Gather the neighbours' offsets from each point. Spare lanes repeat the last point.
        for lane in range(LANES):
            point = min(start + lane, len(points) - 1)
            for row in range(last):
                unit = neighbours[point, row]
                if unit < 0:
                    x[row, lane] = (row + 1) * NOWHERE
                    y[row, lane] = 0.0
                else:
                    x[row, lane] = coords[unit, 0] - points[point, 0]
                    y[row, lane] = coords[unit, 1] - points[point, 1]
            if has_slope:
                loading[last, lane] = point_loadings[point]
                for row in range(last):
                    unit = neighbours[point, row]
                    loading[row, lane] = unit_loadings[unit] if unit >= 0 else 0.0

        # Factorise, one row at a time.
        for row in range(last + 1):
            for lane in range(LANES):
                unexplained[lane] = 1.0 + loading[row, lane] * loading[row, lane]
            for column in range(row):
                for lane in range(LANES):
                    across = x[row, lane] - x[column, lane]
                    along = y[row, lane] - y[column, lane]
                    rough = _anisotropic_lag(across, along, rough_xx, rough_xy, rough_yy)
                    smooth = _anisotropic_lag(across, along, smooth_xx, smooth_xy, smooth_yy)
                    rough_part = rough_share * relative_exp(-rough)
                    smooth_part = smooth_share * (1 + smooth) * relative_exp(-smooth)
                    entry[lane] = rough_part + smooth_part
                if has_slope:
                    for lane in range(LANES):
                        across = x[row, lane] - x[column, lane]
                        along = y[row, lane] - y[column, lane]
                        lag = _anisotropic_lag(across, along, slope_metric, 0.0, slope_metric)
                        loadings = loading[row, lane] * loading[column, lane]
                        entry[lane] += loadings * (1 + lag) * relative_exp(-lag)
                for earlier in range(column):
                    for lane in range(LANES):
                        entry[lane] -= factor[row, earlier, lane] * factor[column, earlier, lane]
                for lane in range(LANES):
                    entry[lane] *= factor[column, column, lane]
                    unexplained[lane] -= entry[lane] * entry[lane]
                for lane in range(LANES):
                    factor[row, column, lane] = entry[lane]
            for lane in range(LANES):
                factor[row, row, lane] = 1 / np.sqrt(unexplained[lane])

        # Back substitution turns the last row into the weights.
        for column in range(last - 1, -1, -1):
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
            variance[start + lane] = unexplained[lane]
            for column in range(last):
                present = neighbours[start + lane, column] >= 0
                weights[start + lane, column] = factor[last, column, lane] if present else 0.0
    return weights, variance
