"""Intervals that resample whole clusters of queries."""

import numpy as np

from geodose.arrays import Floats

DRAWS = 2000
DRAWS_AT_ONCE = 100


def ratio(numerator: Floats | float, denominator: Floats | float) -> Floats:
    """The quotient, or NaN where the denominator is not positive."""
    return numerator / np.where(np.asarray(denominator) > 0, denominator, np.nan)


def resampled_ratios(numerator: Floats, denominator: Floats, rng: np.random.Generator) -> Floats:
    """Bootstrap draws of sum(numerator) / sum(denominator).

    The last axis is the cluster in the arguments, and the draw in the result. Leading axes share
    their draws, so differences between them are paired.
    """
    clusters, draws = numerator.shape[-1], []
    for _ in range(DRAWS // DRAWS_AT_ONCE):
        chosen = rng.integers(clusters, size=(DRAWS_AT_ONCE, clusters))
        draws.append(ratio(numerator[..., chosen].sum(-1), denominator[..., chosen].sum(-1)))
    return np.concatenate(draws, axis=-1)


def ratio_interval(
    numerator: Floats, denominator: Floats, rng: np.random.Generator
) -> tuple[float, float]:
    """The 95% percentile interval. One cluster gives none."""
    used = denominator > 0
    if used.sum() < 2:
        return np.nan, np.nan
    low, high = np.quantile(
        resampled_ratios(numerator[used], denominator[used], rng), [0.025, 0.975]
    )
    return float(low), float(high)
