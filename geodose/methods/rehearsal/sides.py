"""How far a set reaches on each side of its prediction, learnt from the rehearsed errors."""

import numpy as np
from scipy.special import ndtri

from geodose.arrays import Bools, Floats
from geodose.methods.rehearsal.members import Forecast
from geodose.methods.rehearsal.parts import Without
from geodose.methods.rehearsal.rehearse import SINGLE, Rehearsed
from geodose.methods.rehearsal.stack import knot_weights

WEIGHT_OF_KIND = np.array([1.0, 0.3, 0.15])  # the errors of one patch or band are alike
PRIOR_ROWS = 200  # each slope is shrunk as if this many more rows showed none
PRIOR_SYMMETRIC_UNITS = 150
SPREAD_FLOOR = 0.4  # of a spread's mean, so that a spread of zero is no extreme
RUNS, FOLDS = 40, 4  # runs of units are dealt to folds, so that no error sizes itself
KNOTS = np.log([1.0, 2.5, 8.0])
PATCHES = 8
OTHER_KIND = 0.2  # the weight of a patch's edge beside the data, and of a lone unit far from it
POOLED_ROWS = 30  # of any distance, for a knot that has few of its own
MARGINS = (2, 3, 5)  # at each knot: land far from the data differs by more than rehearsals show
MOST_MARGIN = 0.8  # of alpha


def weighted_quantile(values: Floats, weights: Floats, level: float) -> float:
    order = np.argsort(values, kind="stable")
    reached = np.cumsum(weights[order])
    return float(values[order[min(np.searchsorted(reached, level * reached[-1]), len(order) - 1)]])


def score_of(error: Floats, reach: Floats) -> Floats:
    """The error in units of the reach on its side."""
    return np.maximum(-error / reach[:, 0], error / reach[:, 1])


class Clues:
    """What the size of an error may depend on, standardised and never beyond what was rehearsed."""

    def __init__(self, forecast: Forecast, prediction: Floats) -> None:
        self.usual = forecast.spreads.mean(axis=0) + 1e-9
        self.predictions = np.quantile(prediction, np.linspace(0, 1, 21))
        raw = self._raw(forecast, prediction)
        self.limits = np.quantile(raw, [0.005, 0.995], axis=0)
        self.mean, self.deviation = raw.mean(axis=0), raw.std(axis=0) + 1e-6

    def __call__(self, forecast: Forecast, prediction: Floats) -> Floats:
        standard = (
            np.clip(self._raw(forecast, prediction), *self.limits) - self.mean
        ) / self.deviation
        return np.column_stack([np.ones(len(standard)), standard])

    def _raw(self, forecast: Forecast, prediction: Floats) -> Floats:
        spreads = np.log(forecast.spreads / self.usual + SPREAD_FLOOR)
        rank = np.interp(prediction, self.predictions, np.linspace(-1, 1, len(self.predictions)))
        dose, nearness = np.clip(forecast.dose, -2, 2), 1 / (1 + forecast.distance) - 0.6
        return np.column_stack(
            [
                spreads,
                spreads[:, :2] * nearness[:, None],  # far neighbours say less of a cell
                forecast.trend_offsets,
                forecast.distance,
                np.log(forecast.variance),
                *(prediction, rank, rank**2, dose, dose**2, dose**3),
            ]
        )


class Sides:
    """`scores` holds the rehearsed errors' own scores, which the conformal step ranks."""

    def __init__(
        self, rehearsed: Rehearsed, prediction: Floats, alpha: float, without: Without
    ) -> None:
        forecast, error = rehearsed.forecast, rehearsed.outcome - prediction
        self.alpha, self.without, self.units = alpha, without, rehearsed.units
        self.clues = Clues(forecast, prediction)
        clues, weight = self.clues(forecast, prediction), WEIGHT_OF_KIND[rehearsed.kind]
        standard = error / np.sqrt(forecast.variance)

        def fitted_on(rows: Bools) -> Floats:
            return self._slopes(clues[rows], standard[rows], weight[rows])

        self.slopes = fitted_on(np.ones(len(error), bool))
        fold, log_reach = (
            rehearsed.unit * RUNS // rehearsed.units % FOLDS,
            np.empty((len(error), 2)),
        )
        for number in range(FOLDS):
            log_reach[fold == number] = clues[fold == number] @ fitted_on(fold != number)
        scores = score_of(error, self._reach(forecast, log_reach))

        # The scores' quantile at each distance, and the higher one that so few patches call for.
        near = knot_weights(forecast.distance, KNOTS)
        plain, self.quantiles = np.array(
            [self._quantiles(scores, rehearsed, near, knot) for knot in range(len(KNOTS))]
        ).T
        self.scores = scores / (near @ plain)

    def __call__(self, forecast: Forecast, prediction: Floats) -> Floats:
        """(point, side): the reach below and above, at which a score is 1."""
        reach = self._reach(forecast, self.clues(forecast, prediction) @ self.slopes)
        return reach * (knot_weights(forecast.distance, KNOTS) @ self.quantiles)[:, None]

    def _reach(self, forecast: Forecast, log_reach: Floats) -> Floats:
        """The response is as uncertain on rough land as on even land, so that is added."""
        land = forecast.variance[:, None] * np.exp(2 * log_reach)
        return np.sqrt(land + ndtri(1 - self.alpha / 2) ** 2 * forecast.uncertainty[:, None])

    def _slopes(self, clues: Floats, error: Floats, weight: Floats) -> Floats:
        """(clue, side). A gamma regression gives the size, and each side's quantile its reach."""
        slopes, size = np.zeros(clues.shape[1]), np.abs(error)
        slopes[0] = np.log(np.average(size, weights=weight) + 1e-9)
        penalty = np.diag([1e-6] + [float(PRIOR_ROWS)] * (len(slopes) - 1))
        inverse = np.linalg.inv((clues * weight[:, None]).T @ clues + penalty)
        for _ in range(0 if "clues" in self.without else 8):  # Fisher scoring
            excess = np.minimum(size * np.exp(-clues @ slopes), 8) - 1
            slopes += np.clip(inverse @ (clues.T @ (weight * excess) - penalty @ slopes), -0.5, 0.5)
        error = error * np.exp(-clues @ slopes)
        ends = [weighted_quantile(side * error, weight, 1 - self.alpha / 2) for side in (-1, 1)]
        reach = np.log(np.maximum(ends, 0.2))
        trust = self.units / (self.units + PRIOR_SYMMETRIC_UNITS) * ("sides" not in self.without)
        both = np.column_stack([slopes, slopes])
        both[0] += reach.mean() + trust * (reach - reach.mean())
        return both

    def _quantiles(
        self, scores: Floats, rehearsed: Rehearsed, near: Floats, knot: int
    ) -> tuple[float, float]:
        """Errors miss together in patches, so a quantile is less sure than its rows suggest.

        The share of misses varies between parts of the land. As in conformal prediction with that
        many units, the level is raised in proportion to one over their effective number.
        """
        own_kind = (rehearsed.kind == SINGLE) == (knot == 0)
        weight = near[:, knot] * np.where(own_kind, 1.0, OTHER_KIND) + POOLED_ROWS / len(scores)
        weight /= weight.sum()
        plain = max(weighted_quantile(scores, weight, 1 - self.alpha), 1e-6)
        misses = scores > plain
        part = rehearsed.unit * PATCHES // rehearsed.units
        excess = np.bincount(part, weight * (misses - weight @ misses))
        one_patch = excess @ excess * PATCHES / (PATCHES - 1) / (self.alpha * (1 - self.alpha))
        margin: float = MARGINS[knot] * max(float(one_patch) - 1 / rehearsed.units, 0.0)
        margin = min(margin, MOST_MARGIN * self.alpha) * ("patch-margin" not in self.without)
        return plain, max(
            weighted_quantile(scores, weight, 1 - self.alpha + margin * (1 - self.alpha)), plain
        )
