"""Estimated effects and gains, with their confidence intervals and simultaneous band."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from geodose.arrays import Floats

BAND_DRAWS = 20_000


class Estimate(NamedTuple):
    """A number and its confidence interval."""

    value: float
    lower: float
    upper: float


class Caution(NamedTuple):
    """A short sentence for the column `warning`, and a paragraph that explains it."""

    warning: str
    explanation: str


@dataclass(frozen=True, eq=False)
class Effects:
    """The average effects of some doses against a reference dose, in the outcome's unit.

    Attributes:
        estimate: (dose,). It is exactly zero at the reference.
        error: (dose,). The estimate's standard error.
        covariance: (dose, dose). Only its correlations are used.
        degrees_of_freedom: Of Student's t.
        confounder_strength: (dose,). The share of the residual variance of both dose and outcome
            that a hidden confounder would have to explain to erase the effect.
    """

    estimate: Floats
    error: Floats
    covariance: Floats
    degrees_of_freedom: float
    confounder_strength: Floats | None = None

    def half_width(self, alpha: float) -> Floats:
        """(dose,): the half-width of each pointwise interval, t(1 - alpha / 2) x standard error."""
        return stats.t.ppf(1 - alpha / 2, self.degrees_of_freedom) * self.error

    def band_half_width(self, alpha: float) -> Floats:
        """(dose,): the half-widths of a band that covers the effects of all doses at once.

        Each is q x standard error, where q is the 1 - alpha quantile of `largest_t`. None is below
        the pointwise half-width.
        """
        critical_value = np.quantile(self.largest_t(), 1 - alpha)
        return np.maximum(critical_value * self.error, self.half_width(alpha))

    def largest_t(self) -> Floats:
        """(draw,): draws of max |T|, where T is multivariate t with the estimates' correlations."""
        varies = self.covariance.diagonal() > 0
        sd = np.sqrt(self.covariance.diagonal()[varies])
        correlation = self.covariance[np.ix_(varies, varies)] / np.outer(sd, sd)
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
        # The symmetric root, since the signs of eigenvectors are arbitrary.
        root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)) @ eigenvectors.T

        rng = np.random.default_rng(0)  # a fixed seed, since the draws only approximate an integral
        normal = rng.standard_normal((BAND_DRAWS, len(root))) @ root
        chi_squared = rng.chisquare(self.degrees_of_freedom, BAND_DRAWS)
        largest_t = np.abs(normal).max(axis=1, initial=0)
        return largest_t / np.sqrt(chi_squared / self.degrees_of_freedom)
