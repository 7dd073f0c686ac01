"""Average effects of doses against a reference dose, with their intervals and their band."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy import stats

from geodose.arrays import Bools, Floats, Ints
from geodose.models.fit import Fit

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


class Advice(NamedTuple):
    """A method's effects and best doses on a planted response.

    Both are measured against the lowest dose, and a dose costs nothing.
    """

    effects: Effects
    chosen: Ints  # the index of each cell's best dose
    gain: Estimate  # the mean gain per cell from the chosen doses


@runtime_checkable
class Advises(Protocol):
    """A calibrated method that can also estimate average effects and choose doses."""

    def advise(self, fit: Fit, units: Ints, doses: Floats, allowed: Bools) -> Advice | None:
        """The advice for these units, or None if the method has no fit.

        `allowed` is (unit, dose), with at least one dose for each unit.
        """


def advice_fields(method: Advises, fit: Fit) -> dict[str, Floats]:
    """The method's advice on a planted response, as stored fields with a value for each query."""
    sample = fit.sample
    doses = np.array(sample.planted_doses)
    allowed = sample.gates().reshape(-1, len(doses)) == 0
    units, advised = sample.queries.unit[:: len(doses)], allowed.any(axis=1)
    if not advised.any() or not (
        advice := method.advise(fit, units[advised], doses, allowed[advised])
    ):
        return {}
    effects, gain = advice.effects, advice.gain
    reach, band = effects.half_width(fit.alpha), effects.band_half_width(fit.alpha)
    values = {
        "effect_lower": effects.estimate - reach,
        "effect_upper": effects.estimate + reach,
        "band_lower": effects.estimate - band,
        "band_upper": effects.estimate + band,
        "prescribed": advice.chosen[:, None] == np.arange(len(doses)),
        "gain_lower": gain.lower,
        "gain_upper": gain.upper,
    }
    fields = {name: np.full(allowed.shape, np.nan) for name in values}
    for name, value in values.items():
        fields[name][advised] = value
    return {name: field.ravel() for name, field in fields.items()}
