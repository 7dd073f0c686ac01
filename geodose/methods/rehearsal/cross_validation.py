"""Spatial cross-validation of the base learners, and the stacking weights that it gives.

Observed units are held out singly, in patches and in bands, so that their errors span the distances
from the data at which targets may lie.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.points import Points
from geodose.effects.regression import ResponseFit
from geodose.methods.rehearsal.base_learners import BaseLearners, Forecast, Neighbourhood
from geodose.methods.rehearsal.residual_field import ResidualField
from geodose.spatial import splits

# The kinds of what is held out.
SINGLE = 0
PATCH = 1
BAND = 2

FEWEST_TILES = 40
UNITS_IN_SMALLEST_TILE = 60
BAND_DIRECTIONS = 3
BAND_SHARE = 0.2  # at each end of a site
FEWEST_TRAINING_UNITS = 12
TREES = 32  # of a forest that is fitted without a patch or band

STACKING_KNOTS = np.log([1.0, 3.0, 10.0])  # distances from the data, in spacings
ROWS_PER_INDEPENDENT_ERROR = (1, 6, 40)  # at each knot
PRIOR_ERRORS = 15  # the shrinkage towards equal weights counts as this many independent errors
LEAST_SHRINKAGE = 0.05  # as a share of the learners' mean squared disagreement


@dataclass(frozen=True, eq=False)
class HeldOutForecasts:
    """A row for each time that a unit was held out.

    Attributes:
        forecast: The base learners' forecast for it.
        outcome: (row,). Its outcome.
        kind: (row,). SINGLE, PATCH or BAND.
        unit: (row,). Its index among the scored units, which are in spatial order.
        units: The number of scored units.
    """

    forecast: Forecast
    outcome: Floats
    kind: Ints
    unit: Ints
    units: int


def cross_validate(
    response: ResponseFit,
    learners: BaseLearners,
    field: ResidualField,
    rng: np.random.Generator,
    *,
    with_blocks: bool,
) -> HeldOutForecasts:
    """Hold out the scored units singly, and `with_blocks` also in patches and bands.

    Single units need no new fit, because `learners` can predict their own units out of sample. For
    patches and bands, the coefficients and the learners are fitted again. The field is not.
    """
    pool = response.pool
    scored = response.scored
    regression = response.regression

    # A unit alone in its site is all that is known of the site's level, so it cannot be held out.
    site_sizes = np.bincount(pool.site)
    asked = np.flatnonzero(site_sizes[pool.site[scored]] > 1)
    forecast = learners.forecast(
        pool[scored[asked]], Neighbourhood(pool), field, leave_one_out=True
    )
    forecasts = [forecast]
    kinds = [np.full(len(asked), SINGLE)]
    units = [asked]

    blocks = _blocks(pool, rng) if with_blocks else ()
    for kind, held_out in blocks:
        training = response.fitted[~held_out[response.fitted]]
        site_is_trained = np.isin(pool.site[scored], pool.site[training])
        asked = np.flatnonzero(held_out[scored] & site_is_trained)
        if len(training) < FEWEST_TRAINING_UNITS or len(asked) == 0:
            continue
        coefficients = regression.coefficients_without(held_out[response.fitted])
        refitted = learners.refitted(coefficients, pool[training], rng, trees=TREES)
        neighbourhood = Neighbourhood(pool[~held_out])
        forecasts.append(refitted.forecast(pool[scored[asked]], neighbourhood, field))
        kinds.append(np.full(len(asked), kind))
        units.append(asked)

    unit = np.concatenate(units)
    return HeldOutForecasts(
        forecast=Forecast.joined(forecasts),
        outcome=pool.outcome[scored[unit]],
        kind=np.concatenate(kinds),
        unit=unit,
        units=len(scored),
    )


def _blocks(pool: Points, rng: np.random.Generator) -> Iterator[tuple[int, Bools]]:
    """The kind and the (unit,) mask of each split that holds out many units at once.

    Two hold out a third of the tiles, and the others both ends of each site along one direction.
    """
    sites = len(np.unique(pool.site))
    most_tiles = max(len(pool) // sites // UNITS_IN_SMALLEST_TILE, FEWEST_TILES)
    for count in (FEWEST_TILES, most_tiles):
        tile = splits.tiles(pool.position, pool.site, rng, count)
        yield PATCH, splits.folds(tile, pool.site, 3, rng) == 0
    for turn in np.arange(BAND_DIRECTIONS) / BAND_DIRECTIONS / 2:
        rank = splits.axis_rank(pool.position, pool.site, turn)
        yield BAND, np.abs(rank - 0.5) > 0.5 - BAND_SHARE


class Stacking:
    """The base learners' weights, which change with the distance from the data.

    At each knot of distance they minimise w' (M + ridge I) w, among w >= 0 that add up to 1. M
    holds the second moments of the learners' held-out errors near that knot, and the ridge shrinks
    towards equal weights. Between knots the weights are interpolated.

    Attributes:
        weights: (knot, learner).
    """

    def __init__(self, held_out: HeldOutForecasts, *, equal_weights: bool) -> None:
        forecast = held_out.forecast
        errors = held_out.outcome[:, None] - forecast.predictions
        learners = errors.shape[1]
        self.weights = np.full((len(STACKING_KNOTS), learners), 1 / learners)
        if equal_weights:
            return

        # Rows with large errors count for less, as under Huber's loss, so that a few do not decide.
        mean_error = errors.mean(axis=1)
        variance = forecast.kriging_variance + forecast.estimation_variance
        size = np.abs(mean_error) / np.sqrt(variance)
        precision = 1 / variance / np.maximum(size, 1.5 * np.median(size) + 1e-9)
        disagreement = ((errors - mean_error[:, None]) ** 2).mean(axis=1)

        for knot, nearness in enumerate(knot_weights(forecast.log_distance, STACKING_KNOTS).T):
            row_weight = precision * nearness
            if row_weight.sum() == 0:
                self.weights[knot] = self.weights[knot - 1]
                continue
            row_weight /= row_weight.sum()
            moments = (errors * row_weight[:, None]).T @ errors
            # The ridge scales with the best learner's error, since learners that differ by far
            # more than that need few errors to be ranked.
            independent_errors = nearness.sum() / ROWS_PER_INDEPENDENT_ERROR[knot]
            prior = moments.diagonal().min() * PRIOR_ERRORS / independent_errors
            ridge = prior + LEAST_SHRINKAGE * (row_weight @ disagreement) + 1e-12
            self.weights[knot] = _minimise_on_simplex(moments + ridge * np.eye(learners))

    def __call__(self, forecast: Forecast) -> tuple[Forecast, Floats]:
        """The forecast with the learners' disagreement added to its variance, and their mean."""
        weights = knot_weights(forecast.log_distance, STACKING_KNOTS) @ self.weights
        prediction = (weights * forecast.predictions).sum(axis=1)
        disagreement = (weights * (forecast.predictions - prediction[:, None]) ** 2).sum(axis=1)
        variance = forecast.estimation_variance + disagreement
        return replace(forecast, estimation_variance=variance), prediction


def _minimise_on_simplex(matrix: Floats) -> Floats:
    """The w >= 0 with sum 1 that minimises w' M w, for a positive definite M.

    With M = L L', it is proportional to the w >= 0 that minimises |L' w - L^-1 1|.
    """
    root = np.linalg.cholesky(matrix / np.trace(matrix))
    weights, _ = nnls(root.T, np.linalg.solve(root, np.ones(len(matrix))))
    return weights / weights.sum()


def knot_weights(values: Floats, knots: Floats) -> Floats:
    """(value, knot): the weights of linear interpolation."""
    return np.column_stack([np.interp(values, knots, one) for one in np.eye(len(knots))])
