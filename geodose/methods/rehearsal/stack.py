"""The members' weights, which change with the distance from the data."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from geodose.arrays import Floats
from geodose.methods.rehearsal.members import Forecast
from geodose.methods.rehearsal.rehearse import Rehearsed

KNOTS = np.log([1.0, 3.0, 10.0])  # in spacings
ROWS_A_TRIAL = (1, 6, 40)  # at each knot, the number of rows that count as one independent error
LEAST_SHRINKAGE, PRIOR_TRIALS = 0.05, 15


def knot_weights(values: Floats, knots: Floats) -> Floats:
    """(value, knot): the weights of linear interpolation."""
    return np.column_stack([np.interp(values, knots, one) for one in np.eye(len(knots))])


class Stack:
    """The members' weights at each knot: never negative, adding up to 1, shrunk towards equal."""

    def __init__(self, rehearsed: Rehearsed, fitted: bool) -> None:
        forecast = rehearsed.forecast
        errors = rehearsed.outcome[:, None] - forecast.members
        count, mean_error = errors.shape[1], errors.mean(axis=1)
        self.weights = np.full((len(KNOTS), count), 1 / count)
        # Rows with large errors count for less, as under Huber's loss, so that a few do not decide.
        variance = forecast.variance + forecast.uncertainty
        size = np.abs(mean_error) / np.sqrt(variance)
        precision = 1 / variance / np.maximum(size, 1.5 * np.median(size) + 1e-9)
        disagreement = ((errors - mean_error[:, None]) ** 2).mean(axis=1)
        for knot, near in enumerate(knot_weights(forecast.distance, KNOTS).T if fitted else ()):
            if (weight := precision * near).sum() == 0:
                self.weights[knot] = self.weights[knot - 1]
                continue
            weight /= weight.sum()
            moments = (errors * weight[:, None]).T @ errors
            # Members that differ by far more than the best one errs need few trials to be ranked.
            trials = near.sum() / ROWS_A_TRIAL[knot]
            prior = moments.diagonal().min() * PRIOR_TRIALS / trials
            moments += (prior + LEAST_SHRINKAGE * (weight @ disagreement) + 1e-12) * np.eye(count)
            # The least w'Mw on the simplex is the least |L'w - inverse(L) 1|, rescaled.
            root = np.linalg.cholesky(moments / np.trace(moments))
            best = nnls(root.T, np.linalg.solve(root, np.ones(count)))[0]
            self.weights[knot] = best / best.sum()

    def __call__(self, forecast: Forecast) -> tuple[Forecast, Floats]:
        """The forecast, made less certain by the members' disagreement, and the prediction."""
        weights = knot_weights(forecast.distance, KNOTS) @ self.weights
        prediction = (weights * forecast.members).sum(axis=1)
        disagreement = (weights * (forecast.members - prediction[:, None]) ** 2).sum(axis=1)
        return replace(forecast, uncertainty=forecast.uncertainty + disagreement), prediction
