"""The orbit law under any residual density, in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, permutations

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from geodose.arrays import Floats, Ints
from geodose.errors import InputError
from geodose.inference.orbit.kernels import LEVEL_MARGIN
from geodose.inference.orbit.weights import LOG_ZERO, SCORE_TIE

FIRST_SAMPLES = 33  # in each segment, evenly and again geometrically
REFINEMENTS = 12
MOST_SAMPLES = 4096
STATES_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False)
class CustomOrbit:
    """One block. Candidates are handled as z, their standardised residual in the target's slot."""

    location: Floats
    scale: Floats
    dose_density: Floats
    outcomes: Floats
    log_density: Callable[[Floats], Floats]

    def pvalues(self, y: Floats, tie_break: Floats) -> Floats:
        z = self._standardise(y)
        weights = self._weights(z)
        gap = self._scores - np.abs(z)[:, None]
        counted = np.where(np.abs(gap) <= SCORE_TIE * self._scores, tie_break[:, None], gap > 0)
        return np.minimum((weights[:, :-1] * counted).sum(axis=1) + tie_break * weights[:, -1], 1)

    def intervals(self, alpha: float, low: float, high: float) -> list[tuple[float, float]]:
        """The components that sampling finds. One narrower than the samples' spacing may hide."""
        first, last = self._standardise(np.array([low, high]))
        reach = self._scores * (1 + SCORE_TIE / 2)
        cuts = np.sort([-np.inf, *-reach, *reach, np.inf])
        found: list[list[float]] = []
        for before, after in pairwise(cuts):
            start, stop = max(before, first), min(after, last)
            if start > stop:
                continue
            in_tail = np.append(reach >= max(abs(before), abs(after)), True)
            for piece in self._accepted(alpha, in_tail, start, stop):
                if found and found[-1][1] >= piece[0]:
                    found[-1][1] = piece[1]
                else:
                    found.append(list(piece))
        z = np.reshape(found, (-1, 2))
        y = np.clip(self.location[-1, -1] + self.scale[-1, -1] * z, low, high)
        y[z == first], y[z == last] = low, high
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
            bracket, tolerance = z[left : left + 2], 1e-12 * (z[left + 1] - z[left])
            edges.append(brentq(lambda x: excess(np.array([x]))[0], *bracket, xtol=tolerance))
        if inside[-1]:
            edges.append(stop)
        return list(zip(edges[::2], edges[1::2], strict=True))

    def _standardise(self, y: Floats) -> Floats:
        return (y - self.location[-1, -1]) / self.scale[-1, -1]

    @cached_property
    def _scores(self) -> Floats:
        return np.abs((self.outcomes - self.location[-1, :-1]) / self.scale[-1, :-1])

    @cached_property
    def _states(self) -> Ints:
        """The payload in each slot, sorted by the payload in the target's."""
        return np.array(list(permutations(range(len(self.scale)))))[:, ::-1]

    def _weights(self, z: Floats) -> Floats:
        """The probability of each payload being in the target's slot, [candidate, payload]."""
        size = len(self.scale)
        place = (np.arange(size), self._states)
        scale = self.scale[place]
        fixed = (np.append(self.outcomes, self.location[-1, -1]) - self.location)[place] / scale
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
        left, middle, right = values[doubtful], function(middles), values[doubtful + 1]
        bent = 4 * np.abs(middle - (left + right) / 2) > np.abs([left, middle, right]).min(axis=0)
        z, values = np.insert(z, doubtful + 1, middles), np.insert(values, doubtful + 1, middle)
        halved = (doubtful + np.arange(len(doubtful)))[bent]
        doubtful = np.sort(np.concatenate([halved, halved + 1]))
    return z, values
