"""The members' weights, which change with the distance from the data.

Rehearsals: observed units are held out as targets would be, and predicted.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.parts import Without
from geodose.effects.points import Points
from geodose.effects.regression import Whitening
from geodose.methods.rehearsal.base_learners import Forecast, Members, Neighbourhood, UsersRegressor
from geodose.spatial import splits

SINGLE, PATCH, BAND = range(3)  # what was held out
DIRECTIONS = 3
FEWEST_TILES, UNITS_IN_SMALLEST_TILE = 40, 60
BAND_SHARE = 0.2  # at each end of a site
TREES = 32
FEWEST_LEFT = 12


@dataclass(frozen=True, eq=False)
class Rehearsed:
    """A row for each time that a unit was held out."""

    forecast: Forecast
    outcome: Floats
    kind: Ints
    unit: Ints  # its rank among the rehearsed units, which are in spatial order
    units: int


@dataclass(frozen=True, eq=False)
class Stage:
    """What every rehearsal shares with the final members."""

    pool: Points  # all observed units
    sample: Ints  # those of the pool that are fitted on
    scored: Ints  # those of the sample that are held out and scored
    whitening: Whitening
    users: UsersRegressor | None
    without: Without


def rehearse(stage: Stage, members: Members, rng: np.random.Generator) -> Rehearsed:
    """Hold out the scored units singly, in patches and in bands, and forecast them each time.

    Single units need no new fit, because the members can predict their own units out of sample.
    """
    pool, scored, without, field = stage.pool, stage.scored, stage.without, stage.whitening.field
    # A unit alone in its site is all that is known of the site's level, so it cannot be held out.
    accompanied = np.flatnonzero(np.bincount(pool.site)[pool.site[scored]] > 1)
    forecasts = [
        members.forecast(pool[scored[accompanied]], Neighbourhood(pool), field, fitted=True)
    ]
    kinds, units = [SINGLE], [accompanied]
    for kind, held_out in () if "far-rehearsals" in without else _held_out(pool, rng):
        left, asked = stage.sample[~held_out[stage.sample]], np.flatnonzero(held_out[scored])
        asked = asked[np.isin(pool.site[scored[asked]], pool.site[left])]
        if len(left) < FEWEST_LEFT or not len(asked):
            continue
        coefficients = stage.whitening.coefficients_without(held_out[stage.sample])
        others = Members(
            members.regression,
            coefficients,
            pool[left],
            stage.users,
            without,
            rng,
            trees=TREES,
            folds=1,
        )
        around = Neighbourhood(pool[~held_out])
        forecasts.append(others.forecast(pool[scored[asked]], around, field))
        kinds.append(kind)
        units.append(asked)
    unit = np.concatenate(units)
    kind_of_row = np.repeat(kinds, [len(some) for some in units])
    return Rehearsed(
        Forecast.joined(forecasts), pool.outcome[scored[unit]], kind_of_row, unit, len(scored)
    )


def _held_out(pool: Points, rng: np.random.Generator) -> Iterator[tuple[int, Bools]]:
    """The kind and the mask of each rehearsal that holds out many units at once.

    Two hold out a third of the tiles, and the others both ends of each site along one direction.
    """
    sites = len(np.unique(pool.site))
    most = max(len(pool) // sites // UNITS_IN_SMALLEST_TILE, FEWEST_TILES)
    for count in (FEWEST_TILES, most):
        tile = splits.tiles(pool.position, pool.site, rng, count)
        yield PATCH, splits.folds(tile, pool.site, 3, rng) == 0
    for turn in np.arange(DIRECTIONS) / DIRECTIONS / 2:
        rank = splits.axis_rank(pool.position, pool.site, turn)
        yield BAND, np.abs(rank - 0.5) > 0.5 - BAND_SHARE


KNOTS = np.log([1.0, 3.0, 10.0])  # in spacings
ROWS_A_TRIAL = (1, 6, 40)  # at each knot, the number of rows that count as one independent error
LEAST_SHRINKAGE, PRIOR_TRIALS = 0.05, 15


def knot_weights(values: Floats, knots: Floats) -> Floats:
    """(value, knot): the weights of linear interpolation."""
    return np.column_stack([np.interp(values, knots, one) for one in np.eye(len(knots))])


class Stacking:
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
