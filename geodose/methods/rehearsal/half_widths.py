"""How far a set extends on each side of its prediction, learnt from the cross-validated errors.

The half-width on one side is

    m(distance) sqrt(kriging variance exp(2 c' b_side) + z^2 estimation variance)

Here c are the scale covariates, b_side are that side's coefficients, and z is the normal
1 - alpha / 2 quantile. The multiplier m calibrates it at each distance from the data. The conformal
quantile, which is near 1, multiplies it once more.
"""

import numpy as np
from scipy.special import ndtri

from geodose.arrays import Floats
from geodose.inference.error_size import gamma_regression, patch_share
from geodose.methods.rehearsal.base_learners import Forecast
from geodose.methods.rehearsal.cross_validation import SINGLE, HeldOutForecasts, knot_weights

# By SINGLE, PATCH and BAND. Errors within a patch or band are correlated, so they count for less.
WEIGHT_OF_KIND = np.array([1.0, 0.3, 0.15])

SPREAD_FLOOR = 0.4  # of a spread's mean, so that the log of a zero spread is not extreme
PRIOR_ROWS = 200  # each slope is shrunk as if this many more rows showed none
LARGEST_RATIO = 8  # of an error to its fitted size; a larger one counts as this
PRIOR_SYMMETRIC_UNITS = 150  # the sides' difference is shrunk as if this many more showed none
# Runs of consecutive units are dealt to folds, so that no error is scaled by a fit that saw it.
FOLD_RUNS = 40
FOLDS = 4

DISTANCE_KNOTS = np.log([1.0, 2.5, 8.0])  # in spacings
# The weight of patch and band rows at the first knot, and of single rows at the others.
OTHER_KIND_WEIGHT = 0.2
POOLED_ROWS = 30  # each knot gets this many rows' weight from all distances, in case it has few
MARGIN_RUNS = 8  # between which the miss rate is compared
# At each knot. Far from the data, errors vary more than cross-validation shows.
MARGIN_FACTORS = (2, 3, 5)
LARGEST_MARGIN = 0.8  # as a share of alpha


class HalfWidthModel:
    """The model of the half-widths. Calling it gives those of new points.

    Args:
        held_out: The cross-validated forecasts, after stacking.
        prediction: (row,). Their stacked predictions.
        alpha: The share of outcomes that sets may miss.
        with_covariates: If False, all slopes on the scale covariates are zero.
        symmetric: Whether both sides get the same half-width.
        with_margin: Whether to allow for misses that cluster in space.

    Attributes:
        scores: (row,). The held-out errors over their half-widths, without the margin. The
            conformal step ranks these.
    """

    def __init__(
        self,
        held_out: HeldOutForecasts,
        prediction: Floats,
        alpha: float,
        *,
        with_covariates: bool,
        symmetric: bool,
        with_margin: bool,
    ) -> None:
        self._alpha = alpha
        self._with_covariates = with_covariates
        self._with_margin = with_margin
        self._asymmetry = 0.0
        if not symmetric:
            self._asymmetry = held_out.units / (held_out.units + PRIOR_SYMMETRIC_UNITS)

        forecast = held_out.forecast
        error = held_out.outcome - prediction
        standardised = error / np.sqrt(forecast.kriging_variance)
        weight = WEIGHT_OF_KIND[held_out.kind]
        self._covariates = ScaleCovariates(forecast, prediction)
        design = self._covariates(forecast, prediction)
        self._coefficients = self._fit(design, standardised, weight)

        # Each fold is scored by coefficients that were fitted without it.
        fold = held_out.unit * FOLD_RUNS // held_out.units % FOLDS
        log_scale = np.empty((len(error), 2))
        for number in range(FOLDS):
            others = fold != number
            coefficients = self._fit(design[others], standardised[others], weight[others])
            log_scale[~others] = design[~others] @ coefficients
        scores = score_of(error, self._uncalibrated(forecast, log_scale))

        nearness = knot_weights(forecast.log_distance, DISTANCE_KNOTS)
        by_knot = [
            self._quantiles(scores, held_out, nearness[:, knot], knot)
            for knot in range(len(DISTANCE_KNOTS))
        ]
        without_margin, self._multipliers = np.array(by_knot).T
        self.scores = scores / (nearness @ without_margin)

    def __call__(self, forecast: Forecast, prediction: Floats) -> Floats:
        """(point, side): the half-widths below and above, at which a score is 1."""
        log_scale = self._covariates(forecast, prediction) @ self._coefficients
        multiplier = knot_weights(forecast.log_distance, DISTANCE_KNOTS) @ self._multipliers
        return self._uncalibrated(forecast, log_scale) * multiplier[:, None]

    def _uncalibrated(self, forecast: Forecast, log_scale: Floats) -> Floats:
        """(point, side): the half-widths before the multiplier m.

        The estimation variance is added and not scaled, since it does not grow with local noise.
        """
        local = forecast.kriging_variance[:, None] * np.exp(2 * log_scale)
        z = ndtri(1 - self._alpha / 2)
        return np.sqrt(local + z**2 * forecast.estimation_variance[:, None])

    def _fit(self, design: Floats, error: Floats, weight: Floats) -> Floats:
        """(covariate, side): the coefficients b, from errors in kriging standard deviations.

        A gamma regression of the absolute errors gives the slopes, which both sides share. Each
        side's 1 - alpha / 2 quantile of the errors, so scaled, then moves its intercept.
        """
        size = np.abs(error)
        shared: Floats = np.zeros(design.shape[1])
        shared[0] = np.log(np.average(size, weights=weight) + 1e-9)
        if self._with_covariates:
            ridge = np.full(len(shared), float(PRIOR_ROWS))
            ridge[0] = 1e-6
            shared = gamma_regression(
                design, size, ridge=ridge, start=shared, weights=weight, largest_ratio=LARGEST_RATIO
            )

        scaled = error * np.exp(-design @ shared)
        below = weighted_quantile(-scaled, weight, 1 - self._alpha / 2)
        above = weighted_quantile(scaled, weight, 1 - self._alpha / 2)
        shift = np.log(np.maximum([below, above], 0.2))
        coefficients = np.column_stack([shared, shared])
        coefficients[0] += shift.mean() + self._asymmetry * (shift - shift.mean())
        return coefficients

    def _quantiles(
        self, scores: Floats, held_out: HeldOutForecasts, nearness: Floats, knot: int
    ) -> tuple[float, float]:
        """The scores' 1 - alpha quantile at one knot of distance, without and with the margin.

        Misses come in patches, so a quantile is less certain than the number of rows suggests.
        Conformal prediction with n independent scores takes the level (1 - alpha) (1 + 1 / n). Here
        the level is (1 - alpha) (1 + margin), where the margin is a multiple of what the effective
        1 / n exceeds that of independent units by.
        """
        alpha = self._alpha
        is_single = held_out.kind == SINGLE
        suits_knot = is_single if knot == 0 else ~is_single
        weight = nearness * np.where(suits_knot, 1.0, OTHER_KIND_WEIGHT) + POOLED_ROWS / len(scores)
        weight /= weight.sum()
        quantile = max(weighted_quantile(scores, weight, 1 - alpha), 1e-6)
        if not self._with_margin:
            return quantile, quantile

        run = held_out.unit * MARGIN_RUNS // held_out.units
        one_patch = patch_share(scores > quantile, weight, run, runs=MARGIN_RUNS, alpha=alpha)
        margin = MARGIN_FACTORS[knot] * max(one_patch - 1 / held_out.units, 0.0)
        margin = min(margin, LARGEST_MARGIN * alpha)
        raised = weighted_quantile(scores, weight, 1 - alpha + margin * (1 - alpha))
        return quantile, max(raised, quantile)


class ScaleCovariates:
    """The regressors from which the size of an error is predicted.

    Calling it gives a (point, covariate) matrix, with an intercept first. The other columns are
    standardised, and clipped to the range that cross-validation covered.
    """

    def __init__(self, forecast: Forecast, prediction: Floats) -> None:
        self._mean_spreads = forecast.spreads.mean(axis=0) + 1e-9
        self._prediction_quantiles = np.quantile(prediction, np.linspace(0, 1, 21))
        raw = self._raw(forecast, prediction)
        self._lowest, self._highest = np.quantile(raw, [0.005, 0.995], axis=0)
        self._mean = raw.mean(axis=0)
        self._sd = raw.std(axis=0) + 1e-6

    def __call__(self, forecast: Forecast, prediction: Floats) -> Floats:
        clipped = np.clip(self._raw(forecast, prediction), self._lowest, self._highest)
        standardised = (clipped - self._mean) / self._sd
        return np.column_stack([np.ones(len(standardised)), standardised])

    def _raw(self, forecast: Forecast, prediction: Floats) -> Floats:
        log_spreads = np.log(forecast.spreads / self._mean_spreads + SPREAD_FLOOR)
        nearness = 1 / (1 + forecast.log_distance) - 0.6
        ranks = np.linspace(-1, 1, len(self._prediction_quantiles))
        rank = np.interp(prediction, self._prediction_quantiles, ranks)
        dose = np.clip(forecast.dose, -2, 2)
        return np.column_stack(
            [
                log_spreads,
                log_spreads[:, :2] * nearness[:, None],  # far neighbours say less about a cell
                forecast.trend_offsets,
                forecast.log_distance,
                np.log(forecast.kriging_variance),
                prediction,
                rank,
                rank**2,
                dose,
                dose**2,
                dose**3,
            ]
        )


def score_of(error: Floats, half_widths: Floats) -> Floats:
    """(point,): the size of each error over the half-width on its side, of (point, side)."""
    return np.maximum(-error / half_widths[:, 0], error / half_widths[:, 1])


def weighted_quantile(values: Floats, weights: Floats, level: float) -> float:
    """The smallest value at which the cumulative weight reaches `level` of the total."""
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order])
    rank = min(np.searchsorted(cumulative, level * cumulative[-1]), len(order) - 1)
    return float(values[order[rank]])
