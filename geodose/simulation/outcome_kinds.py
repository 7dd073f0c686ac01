"""Planted outcomes that are not additive: counts, 0/1, skewed, zero-inflated, and crop failures.

Each is a distribution for every unit, which depends on its land and on its gain from the dose. Both
are in standard deviations of the baseline. docs/planted.md has the formulas.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import stats
from scipy.special import expit

from geodose.arrays import Floats

OutcomeKind = Literal["additive", "counts", "binary", "skewed", "zero-inflated", "crop-failure"]

COUNT_SIZE = 0.5  # of the negative binomial, whose variance is mean + mean^2 / size
LOG_SD = 1.0  # of the lognormal
FAILURE_RATE = 0.06  # without any gain from the dose


@dataclass(frozen=True, eq=False)
class OutcomeDistribution:
    """For each unit: zero with the probability `zero`, and otherwise a draw from `rest`."""

    rest: Any  # a frozen SciPy distribution
    zero: Floats | float = 0.0

    def mean(self) -> Floats:
        return (1 - self.zero) * self.rest.mean()

    def sd(self) -> Floats:
        mean_square = (1 - self.zero) * (self.rest.var() + self.rest.mean() ** 2)
        return np.sqrt(mean_square - self.mean() ** 2)

    def quantile(self, uniform: Floats) -> Floats:
        """The inverse CDF. With one `uniform` number a unit, it has an outcome at every dose."""
        within_rest = (uniform - self.zero) / (1 - self.zero)
        return np.where(within_rest <= 0, 0.0, self.rest.ppf(within_rest))


def outcome_distribution(kind: OutcomeKind, land: Floats, gain: Floats) -> OutcomeDistribution:
    """The distribution of each unit's outcome. At a gain of zero the dose does nothing."""
    match kind:
        case "counts":
            mean = np.exp(1 + 0.3 * land + gain)
            return OutcomeDistribution(stats.nbinom(COUNT_SIZE, COUNT_SIZE / (COUNT_SIZE + mean)))
        case "binary":
            return OutcomeDistribution(stats.bernoulli(expit(-3 + 0.3 * land + 1.5 * gain)))
        case "skewed":
            median = np.exp(0.3 * land + 0.7 * gain)
            return OutcomeDistribution(stats.lognorm(LOG_SD, scale=median))
        case "zero-inflated":
            counts = stats.poisson(np.exp(1.5 + 0.3 * land + 0.5 * gain))
            return OutcomeDistribution(counts, zero=expit(1 - gain))
        case "crop-failure":
            healthy = stats.norm(10 + 0.7 * land - 0.25 * gain, 0.5)
            return OutcomeDistribution(healthy, zero=FAILURE_RATE * np.clip(1 - gain, 0, 10))
    raise ValueError(f"An outcome of the kind {kind!r} has no distribution of its own.")


def untreated_sd(kind: OutcomeKind) -> float:
    """The outcome's SD on average land at dose 0: the unit in which its effects are reported."""
    return float(outcome_distribution(kind, land=np.zeros(1), gain=np.zeros(1)).sd()[0])
