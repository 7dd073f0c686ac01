"""How far a set extends on each side of its prediction, learnt from the rehearsed errors.

That distance is the side's reach. The conformal quantile, which is near 1, multiplies it.
"""

import numpy as np
from scipy.special import ndtri

from geodose.arrays import Bools, Floats
from geodose.effects.parts import Without
from geodose.methods.rehearsal.base_learners import Forecast
from geodose.methods.rehearsal.cross_validation import SINGLE, Rehearsed, knot_weights

# By SINGLE, PATCH and BAND. Errors within a patch or band are correlated, so they count for less.
WEIGHT_OF_KIND = np.array([1.0, 0.3, 0.15])
PRIOR_ROWS = 200  # each slope is shrunk as if this many more rows showed none
PRIOR_SYMMETRIC_UNITS = 150
SPREAD_FLOOR = 0.4  # of a spread's mean, so that a spread of zero is no extreme
# Runs of units are dealt to folds, so that each error is scaled by a fit that did not see it.
RUNS, FOLDS = 40, 4
KNOTS = np.log([1.0, 2.5, 8.0])
PATCHES = 8
# the weight of patch and band rows at the first knot, and of single rows at the others
OTHER_KIND = 0.2
POOLED_ROWS = 30  # each knot gets this many rows' weight from all distances, in case it has few
# The margin's multiplier at each knot: far from the data, errors vary more than rehearsals show.
MARGINS = (2, 3, 5)
MOST_MARGIN = 0.8  # of alpha


def weighted_quantile(values: Floats, weights: Floats, level: float) -> float:
    order = np.argsort(values, kind="stable")
    reached = np.cumsum(weights[order])
    return float(values[order[min(np.searchsorted(reached, level * reached[-1]), len(order) - 1)]])


def score_of(error: Floats, reach: Floats) -> Floats:
    """The error in units of the reach on its side."""
    return np.maximum(-error / reach[:, 0], error / reach[:, 1])


class Clues:
    """The clues: the regressors from which the size of an error is predicted.

    They are standardised, and clipped to the range that the rehearsals covered.
    """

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
    """The model of each side's reach. Calling it gives the reaches of new points.

    `scores` holds the rehearsed errors over their reaches, which the conformal step ranks.
    """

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

        # At each knot of distance: the scores' quantile, and that quantile with the patch margin.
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
        """The reach before the quantiles by distance are applied.

        The uncertainty of the fit is added and not scaled, since it does not grow with local noise.
        """
        land = forecast.variance[:, None] * np.exp(2 * log_reach)
        return np.sqrt(land + ndtri(1 - self.alpha / 2) ** 2 * forecast.uncertainty[:, None])

    def _slopes(self, clues: Floats, error: Floats, weight: Floats) -> Floats:
        """(clue, side): the coefficients of the log reach.

        A gamma regression of the absolute errors gives the slopes, which both sides share. Each
        side's quantile of the scaled errors sets its intercept.
        """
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
        """The scores' 1 - alpha quantile at one knot of distance, without and with the margin.

        Misses come in patches, so a quantile is less sure than the number of rows suggests. How
        much the share of misses varies between parts of the data gives an effective number of
        units. As in conformal prediction with that many, the level is raised in proportion to one
        over that number.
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
