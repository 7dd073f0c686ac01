"""Two estimates that M7 and M8 both make from their held-out errors.

`gamma_regression` predicts how large an error will be. `patch_share` measures how far misses
cluster in space, and so how much less a quantile of the errors is worth than their number suggests.
"""

import numpy as np

from geodose.arrays import Bools, Floats, Ints

SCORING_STEPS = 8
LARGEST_STEP = 0.5  # in any one coefficient, so that a poor start cannot overshoot


def gamma_regression(
    design: Floats,
    size: Floats,
    *,
    ridge: Floats,
    start: Floats,
    weights: Floats | None = None,
    largest_ratio: float = np.inf,
) -> Floats:
    """The coefficients b of E[size] = exp(X b), by penalised Fisher scoring.

    It minimises sum_i w_i (size_i exp(-x_i b) + x_i b) + b' R b / 2, with R = diag(ridge). Under a
    log link the information does not depend on b, so each step is

        b += (X' W X + R)^-1 (X' W (size exp(-X b) - 1) - R b)

    Args:
        design: (row, term). The matrix X, with its intercept.
        size: (row,). Absolute errors.
        ridge: (term,). The penalty on each coefficient.
        start: (term,). The coefficients to start from.
        weights: (row,). By default all are 1.
        largest_ratio: A cap on a size over its fitted mean, which limits an outlier's influence.

    Returns:
        (term,). The coefficients.
    """
    penalty = np.diag(ridge)
    weighted_design = design if weights is None else design * weights[:, None]
    inverse_information = np.linalg.inv(weighted_design.T @ design + penalty)
    coefficients = start.copy()
    for _ in range(SCORING_STEPS):
        ratio = size * np.exp(-design @ coefficients)
        residual = np.minimum(ratio, largest_ratio) - 1
        if weights is not None:
            residual = weights * residual
        gradient = design.T @ residual - penalty @ coefficients
        coefficients += np.clip(inverse_information @ gradient, -LARGEST_STEP, LARGEST_STEP)
    return coefficients


def patch_share(
    misses: Bools, weights: Floats, run: Ints, *, runs: int, alpha: float, total: float = 1.0
) -> float:
    """One over the effective number of independent scores: the share that one patch stands for.

    The miss rate of n independent scores has the variance alpha (1 - alpha) / n. Here that variance
    is estimated with runs of neighbouring scores as clusters, and solved for 1 / n:

        e_k   = sum over the scores i of run k of w_i (miss_i - miss rate) / total
        1 / n = runs / (runs - 1) sum_k e_k^2 / (alpha (1 - alpha))

    Args:
        misses: (score,). Whether each score exceeds the 1 - alpha quantile.
        weights: (score,). They add up to `total`.
        run: (score,). The number of each score's run, below `runs`.
    """
    miss_rate = weights @ misses / total
    excess = np.bincount(run, weights * (misses - miss_rate)) / total
    variance = excess @ excess * runs / (runs - 1)
    return float(variance / (alpha * (1 - alpha)))
