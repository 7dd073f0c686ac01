"""Average effects of doses against a reference dose, with their intervals and their band."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from geodose.arrays import Floats

DRAWS = 20_000


class Estimate(NamedTuple):
    """A number and its confidence interval."""

    value: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Effects:
    """An estimate for each dose, in the outcome's unit. It is exactly zero at the reference."""

    estimate: Floats
    error: Floats  # the estimate's standard error
    covariance: Floats  # only its correlations are used
    degrees_of_freedom: float  # the degrees of freedom of Student's t
    # The share of the residual variance of both dose and outcome that a hidden confounder would
    # have to explain to erase the effect.
    confounder_strength: Floats | None = None

    def half_width(self, alpha: float) -> Floats:
        """The half-width of each dose's own (pointwise) confidence interval."""
        return stats.t.ppf(1 - alpha / 2, self.degrees_of_freedom) * self.error

    def band_half_width(self, alpha: float) -> Floats:
        """The half-widths of a band that holds at all doses at once, by the largest absolute t."""
        varied = self.covariance.diagonal() > 0
        deviation = np.sqrt(self.covariance.diagonal()[varied])
        correlation = self.covariance[np.ix_(varied, varied)] / np.outer(deviation, deviation)
        values, vectors = np.linalg.eigh(correlation)
        # The symmetric root, since the signs of eigenvectors are arbitrary.
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        rng = np.random.default_rng(0)  # a fixed seed, since the draws only approximate an integral
        largest = np.abs(rng.standard_normal((DRAWS, len(root))) @ root).max(axis=1, initial=0)
        largest /= np.sqrt(rng.chisquare(self.degrees_of_freedom, DRAWS) / self.degrees_of_freedom)
        return np.maximum(np.quantile(largest, 1 - alpha) * self.error, self.half_width(alpha))
