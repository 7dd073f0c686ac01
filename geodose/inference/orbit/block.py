"""The joint orbit distribution of one block: exact p-values and the whole prediction set.

Gaussian residuals and their powers go to the compiled `OrbitBatch`. Any other density goes to
`CustomOrbit`, in NumPy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, permutations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, linear_sum_assignment
from scipy.special import softmax

from geodose.arrays import Floats, Ints
from geodose.errors import InputError
from geodose.inference.orbit.batch import (
    BLOCK_SIZES,
    OrbitBatch,
    as_floats,
    as_number,
    checked_alpha,
    checked_tie_break,
)
from geodose.inference.orbit.kernels import LEVEL_MARGIN
from geodose.inference.orbit.weights import LOG_ZERO, SCORE_TIE

__all__ = ["OrbitBatch", "OrbitBlock", "PredictionSet"]

ASYMMETRY = 1e-6  # forgiven in a precision matrix, relative to its largest entry

# The sampling of `CustomOrbit`.
FIRST_SAMPLES = 33  # in each segment, evenly and again geometrically
REFINEMENTS = 12  # how often an interval between two samples may be halved
MOST_SAMPLES = 4096  # in each segment
STATES_AT_ONCE = 2**17  # bounds the memory of one call of the density


@dataclass(frozen=True)
class PredictionSet:
    """A union of closed intervals, as sorted (low, high) pairs. It may be empty."""

    intervals: list[tuple[float, float]]

    @property
    def width(self) -> float:
        """The total length, gaps left out."""
        return float(sum(high - low for low, high in self.intervals))

    def __contains__(self, y: float) -> bool:
        return any(low <= y <= high for low, high in self.intervals)


class OrbitBlock:
    """A target and its calibration units, whose (dose, outcome) payloads are permuted together.

    This is the core of GeoDose-CP (M6) on its own: the paper's equations 9 to 16.

    For a block of B units, 2 to 8, matrices are B x B and indexed [slot, payload]. The target is
    last on both axes.

    Args:
        location: The outcome model's mean in each slot at each payload's dose.
        scale: Its scale, likewise.
        dose_density: The density of each payload's dose in each slot: the treatment model's,
            and in the last row the intervention's.
        outcomes: The B - 1 calibration outcomes.
        precision: The precision matrix of Z, the Gaussian vector behind the residuals.
        mean: The mean of Z.
        power: The standardised residuals are sign(Z) |Z|^power.
        log_density: In place of the last three, any function from residuals (..., B) to their
            log density (...), up to a constant. Sets are then found by sampling, which is slower
            and can miss a narrow component.

    Examples:
        >>> ones = np.ones((4, 4))
        >>> block = geodose.OrbitBlock(
        ...     location=0 * ones, scale=ones, dose_density=ones,
        ...     outcomes=[0.5, -1.0, 2.0], precision=np.eye(4), mean=np.zeros(4),
        ... )
        >>> block.pvalue(1.5)
        0.5
        >>> round(block.prediction_set(0.25, (-5, 5)).width, 6)
        4.0
    """

    def __init__(
        self,
        *,
        location: ArrayLike,
        scale: ArrayLike,
        dose_density: ArrayLike,
        outcomes: ArrayLike,
        precision: ArrayLike | None = None,
        mean: ArrayLike | None = None,
        power: float = 1.0,
        log_density: Callable[[Floats], Floats] | None = None,
    ) -> None:
        outcomes = _finite("outcomes", outcomes)
        size = outcomes.size + 1
        if outcomes.ndim != 1 or size not in BLOCK_SIZES:
            raise InputError(
                f"outcomes has shape {outcomes.shape}. Give a list of 1 to 7 calibration outcomes."
            )
        location = _finite("location", location, (size, size))
        scale = _finite("scale", scale, (size, size))
        dose_density = _finite("dose_density", dose_density, (size, size))
        if scale.min() <= 0:
            raise InputError(f"scale contains {scale.min()}. Every scale must be positive.")
        if dose_density.min() < 0:
            raise InputError(f"dose_density contains {dose_density.min()}. None may be negative.")
        self._dose_density = dose_density
        self._orbit: OrbitBatch | CustomOrbit
        if log_density is None:
            if precision is None or mean is None:
                raise InputError("The residual distribution is missing. Give precision and mean.")
            precision = _precision(precision, size)
            mean = _finite("mean", mean, (size,))
            self._orbit = OrbitBatch(
                location, scale, dose_density, outcomes[None], precision, mean, power
            )
        elif precision is not None or mean is not None or as_number("power", power) != 1:
            raise InputError(
                "log_density replaces precision, mean and power. Give one distribution only."
            )
        elif not callable(log_density):
            raise InputError("log_density must be a function of the residuals.")
        else:
            self._require_a_state()
            self._orbit = CustomOrbit(location, scale, dose_density, outcomes, log_density)

    def pvalue(self, y: ArrayLike, tie_break: ArrayLike = 1.0) -> Any:
        """The weight of the arrangements whose target score is at least the observed one.

        Args:
            y: One or more candidate outcomes for the target.
            tie_break: The share of tied arrangements that counts. A uniform draw makes the p-value
                exactly uniform.

        Returns:
            A float, or an array shaped like `y`.
        """
        y = _finite("y", y)
        ties = checked_tie_break(tie_break, y.shape)
        if isinstance(self._orbit, CustomOrbit):
            values = self._orbit.pvalues(y.ravel(), ties.ravel()).reshape(y.shape)
        else:
            values = self._orbit.pvalues(y[None], ties[None])[0]
        if np.isnan(values).any():
            self._require_a_state()
            raise InputError(
                f"No arrangement of the block has a usable weight at y = {y[np.isnan(values)][0]}. "
                "Check that the residuals' distribution allows it, and that it is in the "
                "outcomes' units."
            )
        return values if y.ndim else float(values)

    def prediction_set(self, alpha: float, domain: ArrayLike) -> PredictionSet:
        """Every outcome whose p-value exceeds `alpha`.

        Args:
            alpha: The share of outcomes that the set may miss.
            domain: The lowest and the highest outcome to consider. Both must be finite.

        Returns:
            The set. It has `intervals` and a `width`, and answers `y in set`.
        """
        domain = as_floats("domain", domain)
        if domain.shape != (2,) or not -np.inf < domain[0] < domain[1] < np.inf:
            raise InputError(f"domain is {domain.tolist()}. Give finite (low, high), low < high.")
        if isinstance(self._orbit, CustomOrbit):
            return PredictionSet(self._orbit.intervals(checked_alpha(alpha), *domain.tolist()))
        intervals, ok = self._orbit.sets(alpha, domain)
        if not ok[0]:
            self._require_a_state()
            raise InputError(
                "The set could not be resolved in floating point. Narrow the domain, and check "
                "that outcomes, location and scale share their units."
            )
        return PredictionSet([(low, high) for low, high in intervals[0].tolist() if low <= high])

    def _require_a_state(self) -> None:
        """Raise unless some permutation gives every slot a dose of positive density."""
        slots, payloads = linear_sum_assignment(self._dose_density == 0)
        if not self._dose_density[slots, payloads].all():
            raise InputError(
                "dose_density gives every arrangement of the block a weight of zero. "
                "The doses must be possible in some order: check the rows and columns of zeros."
            )


@dataclass(frozen=True, eq=False)
class CustomOrbit:
    """One block under any residual density, with the arrays of `OrbitBlock`.

    A candidate is handled as z, its standardised residual in the target's slot.
    """

    location: Floats
    scale: Floats
    dose_density: Floats
    outcomes: Floats
    log_density: Callable[[Floats], Floats]

    def pvalues(self, y: Floats, tie_break: Floats) -> Floats:
        """The p-value of each candidate in `y`. Both arguments are (candidate,)."""
        z = self._standardise(y)
        weights = self._weights(z)
        gap = self._scores - np.abs(z)[:, None]
        is_tied = np.abs(gap) <= SCORE_TIE * self._scores
        counted = np.where(is_tied, tie_break[:, None], gap > 0)
        tail = (weights[:, :-1] * counted).sum(axis=1) + tie_break * weights[:, -1]
        return np.minimum(tail, 1)

    def intervals(self, alpha: float, low: float, high: float) -> list[tuple[float, float]]:
        """The components that sampling finds. One narrower than the samples' spacing may hide."""
        first, last = self._standardise(np.array([low, high]))
        thresholds = self._scores * (1 + SCORE_TIE / 2)
        cuts = np.sort([-np.inf, *-thresholds, *thresholds, np.inf])
        found: list[list[float]] = []
        for before, after in pairwise(cuts):
            start = max(before, first)
            stop = min(after, last)
            if start > stop:
                continue
            in_tail = np.append(thresholds >= max(abs(before), abs(after)), True)
            for piece in self._accepted(alpha, in_tail, start, stop):
                if found and found[-1][1] >= piece[0]:
                    found[-1][1] = piece[1]
                else:
                    found.append(list(piece))
        z = np.reshape(found, (-1, 2))
        y = np.clip(self.location[-1, -1] + self.scale[-1, -1] * z, low, high)
        y[z == first] = low
        y[z == last] = high
        return [(start, stop) for start, stop in y.tolist()]

    def _accepted(
        self, alpha: float, in_tail: np.ndarray, start: float, stop: float
    ) -> list[tuple[float, float]]:
        """The intervals of z in [start, stop] where the payloads `in_tail` weigh over alpha."""

        def excess(z: Floats) -> Floats:
            # A candidate that no state can explain is rejected.
            return np.nan_to_num(self._weights(z) @ in_tail) - alpha * (1 + LEVEL_MARGIN)

        z, values = _sample(excess, start, stop)
        inside = values > 0
        edges = [start] if inside[0] else []
        for left in np.flatnonzero(inside[:-1] != inside[1:]):
            bracket = z[left : left + 2]
            tolerance = 1e-12 * (z[left + 1] - z[left])
            edges.append(brentq(lambda x: excess(np.array([x]))[0], *bracket, xtol=tolerance))
        if inside[-1]:
            edges.append(stop)
        return list(zip(edges[::2], edges[1::2], strict=True))

    def _standardise(self, y: Floats) -> Floats:
        return (y - self.location[-1, -1]) / self.scale[-1, -1]

    @cached_property
    def _scores(self) -> Floats:
        """(payload,): each calibration payload's absolute residual in the target's slot."""
        return np.abs((self.outcomes - self.location[-1, :-1]) / self.scale[-1, :-1])

    @cached_property
    def _states(self) -> Ints:
        """The payload in each slot, sorted by the payload in the target's."""
        return np.array(list(permutations(range(len(self.scale)))))[:, ::-1]

    def _weights(self, z: Floats) -> Floats:
        """The probability of each payload being in the target's slot, (candidate, payload).

        A state's weight is the density of its residuals, times the product over the slots of
        dose density / scale. Its residuals are fixed + gain * z.
        """
        size = len(self.scale)
        place = (np.arange(size), self._states)
        scale = self.scale[place]
        outcomes_at_zero = np.append(self.outcomes, self.location[-1, -1])
        fixed = (outcomes_at_zero - self.location)[place] / scale
        gain = (self._states == size - 1) * self.scale[-1, -1] / scale
        weights = np.empty((len(z), size))
        step = STATES_AT_ONCE // len(fixed)
        for start in range(0, len(z), step):
            log_density = self._log_density(fixed + gain * z[start : start + step, None, None])
            with np.errstate(divide="ignore", invalid="ignore"):
                factor = (np.log(self.dose_density[place]) - np.log(scale)).sum(axis=1)
                shares = softmax(log_density + factor, axis=1)
            weights[start : start + step] = shares.reshape(len(shares), size, -1).sum(axis=2)
        return weights

    def _log_density(self, residuals: Floats) -> Floats:
        values = np.asarray(self.log_density(residuals), dtype=float)
        if values.shape != residuals.shape[:-1]:
            raise InputError(
                f"log_density turned residuals of shape {residuals.shape} into shape "
                f"{values.shape}. It must reduce the last axis alone."
            )
        if np.isnan(values).any():
            raise InputError("log_density gave NaN. Return -inf where the density is zero.")
        return np.minimum(values, -LOG_ZERO)  # at a pole, the states on it take all the weight


def _sample(
    function: Callable[[Floats], Floats], start: float, stop: float
) -> tuple[Floats, Floats]:
    """Points in [start, stop] and the function's values, denser where it might cross zero.

    An interval is halved again if its bend is large against its distance from zero.
    """
    z = np.linspace(start, stop, FIRST_SAMPLES)
    if start * stop > 0:
        z = np.append(z, np.geomspace(start, stop, FIRST_SAMPLES)[1:-1])
    z = np.unique(z.clip(start, stop))
    values = function(z)
    doubtful = np.arange(len(z) - 1)
    for _ in range(REFINEMENTS):
        if not len(doubtful) or len(z) > MOST_SAMPLES:
            break
        middles = (z[doubtful] + z[doubtful + 1]) / 2
        left = values[doubtful]
        middle = function(middles)
        right = values[doubtful + 1]
        bend = np.abs(middle - (left + right) / 2)
        bent = 4 * bend > np.abs([left, middle, right]).min(axis=0)
        z = np.insert(z, doubtful + 1, middles)
        values = np.insert(values, doubtful + 1, middle)
        halved = (doubtful + np.arange(len(doubtful)))[bent]
        doubtful = np.sort(np.concatenate([halved, halved + 1]))
    return z, values


def _finite(name: str, value: ArrayLike, shape: tuple[int, ...] | None = None) -> Floats:
    array = as_floats(name, value)
    if shape is not None and array.shape != shape:
        raise InputError(
            f"{name} has shape {array.shape}. "
            f"With {shape[0] - 1} outcomes and the target, give it shape {shape}."
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name} contains NaN or infinity. Give finite numbers.")
    return array


def _precision(value: ArrayLike, size: int) -> Floats:
    precision = _finite("precision", value, (size, size))
    if (precision - precision.T).max() > ASYMMETRY * abs(precision.max()):
        raise InputError("precision is not symmetric. Give the inverse of a covariance matrix.")
    try:
        np.linalg.cholesky(precision)
    except np.linalg.LinAlgError as error:
        raise InputError(
            "precision is not positive definite. Give the inverse of a covariance matrix."
        ) from error
    return precision
