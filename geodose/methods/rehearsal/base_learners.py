"""The members: the up to three predictors of the land whose weighted mean M8 uses.

Each is a trend, plus the kriging of its residuals.

The forest's and the regressor's trends of the land. Both can predict out of sample.
"""

from copy import copy
from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np
from sklearn.base import clone

from geodose.arrays import Floats, Ints
from geodose.effects.parts import Without
from geodose.effects.points import NEAREST, NEW, OWN_PLACE, Points
from geodose.effects.regression import Coefficients, Regression
from geodose.models.covariance import TwoScaleModel, as_matrix
from geodose.models.forest import BaggedForest
from geodose.models.learners import Rescaling
from geodose.spatial.neighbours import HaloIndex, NeighbourIndex

DIRECTIONS = 6
MOST_REGRESSED = 4000


class ForestTrend:
    """A forest on the covariates, the additive trend, and the coordinates in several directions."""

    def __init__(
        self,
        sample: Points,
        additive: Floats,
        land: Floats,
        trees: int,
        rng: np.random.Generator,
    ) -> None:
        self.fitted = np.isin(np.arange(sample.place.max() + 2), sample.place)
        inputs = self._inputs(sample, additive)
        tries = int(np.clip(0.6 * inputs.shape[1], 3, 16))
        self.forest = BaggedForest(
            inputs, land, sample.place, rng, size=trees, tries=tries, smallest_leaf=2
        )

    def __call__(self, points: Points, additive: Floats) -> tuple[Floats, Floats]:
        """The trees' mean and deviation."""
        fitted = self.fitted.take(points.place, mode="clip") & (points.place != NEW)
        return self.forest.predict(
            self._inputs(points, additive), np.where(fitted, points.place, NEW)
        )

    def _inputs(self, points: Points, additive: Floats) -> Floats:
        angle = np.linspace(0, np.pi, DIRECTIONS, endpoint=False)
        x, y = points.position.T[:, :, None]
        return np.column_stack([points.covariates, additive, x * np.cos(angle) + y * np.sin(angle)])


@dataclass(frozen=True, eq=False)
class UsersRegressor:
    """The experiment's learner, which gets its usual columns and outcomes in their own unit."""

    unfitted: Any
    outcome: Rescaling
    lowest: float  # of the observed outcomes
    highest: float
    dose: float | None  # its last column: the same for all, since it is to learn the land alone

    def design(self, points: Points) -> Floats:
        if self.dose is None:
            return points.design
        return np.column_stack([points.design, np.full(len(points), self.dose)])


class RegressorTrend:
    """The user's regressor, fitted once or without each of several folds of places in turn."""

    def __init__(self, users: UsersRegressor, sample: Points, land: Floats, folds: int) -> None:
        self.users = users
        # A regressor may need outcomes that are positive, as the user's are.
        land = np.clip(users.outcome.undo(land), users.lowest, users.highest)
        self.models = []
        for fold in range(folds):
            rows = np.flatnonzero((sample.place % folds != fold) | (folds == 1))
            rows = rows[:: -(-len(rows) // MOST_REGRESSED)]
            model = clone(users.unfitted, safe=False)
            model.fit(users.design(sample[rows]), land[rows])
            self.models.append(model)

    def __call__(self, points: Points) -> Floats:
        design, total = self.users.design(points), np.zeros(len(points))
        new, folds = points.place == NEW, len(self.models)
        for fold, model in enumerate(self.models):
            if (rows := new | (points.place % folds == fold)).any():
                total[rows] += np.ravel(model.predict(design[rows]))
        return self.users.outcome(total / np.where(new, folds, 1))


FARTHEST = 1000.0
MOST_LEVERAGE = 0.7


class Neighbourhood:
    """The observed units that kriging draws on."""

    def __init__(self, pool: Points) -> None:
        self.pool = pool
        self.index: NeighbourIndex | HaloIndex = NeighbourIndex(pool.position, pool.site)

    def widened(self, added: Points, reach: float) -> "Neighbourhood":
        wider, own = copy(self), cast(NeighbourIndex, self.index)
        wider.pool = self.pool.joined(added)
        wider.index = HaloIndex(own, added.position, added.site, reach)
        return wider

    def around(self, points: Points) -> tuple[Points, Ints, Floats]:
        """The neighbours of all the points, each point's indices into them, and the distances.

        The indices are padded with -1. Units at a point's own place are not its neighbours.
        """
        found, distances = self.index.nearest(points.position, points.site, NEAREST, OWN_PLACE)
        used, local = np.unique(np.maximum(found, 0), return_inverse=True)
        return self.pool[used], np.where(found >= 0, local, -1), distances


@dataclass(frozen=True, eq=False)
class Forecast:
    """The members' predictions at some points, and the quantities that predict their errors."""

    members: Floats  # (point, member): outcomes at the point's dose
    distance: Floats  # log of the distance to the nearest observed unit, in spacings; at least 0
    variance: Floats  # of kriging
    uncertainty: Floats  # the variance that uncertain coefficients and site levels add
    dose: Floats
    spreads: Floats  # (point, clue): the scatter of neighbours, members and trees; see `Clues`
    trend_offsets: Floats  # (point, clue): how far trends lie above the members' mean

    @classmethod
    def joined(cls, parts: list["Forecast"]) -> "Forecast":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


@dataclass(frozen=True, eq=False)
class CellTrends:
    """The part of the members' predictions for some cells that does not depend on the dose."""

    trends: Floats  # (cell, member), without the site's level
    tree_spreads: Floats  # (cell, 1), or no column without a forest
    columns: Floats  # the regression's land columns, less those that the prior ruled out
    moderators: Floats

    def __getitem__(self, chosen: Ints) -> "CellTrends":
        return CellTrends(*(getattr(self, field.name)[chosen] for field in fields(self)))


class Members:
    """The regression's additive trend, a forest and the user's regressor.

    All learn the land: the outcome less its site's level and less the fitted response. None sees
    the dose, so none can use it as a proxy for place.
    """

    def __init__(
        self,
        regression: Regression,
        coefficients: Coefficients,
        sample: Points,
        users: UsersRegressor | None,
        without: Without,
        rng: np.random.Generator,
        *,
        trees: int,
        folds: int,
    ) -> None:
        self.regression, self.coefficients = regression, coefficients
        design = regression.design(sample)
        residual = sample.outcome - regression.level(sample) - design @ coefficients.mean
        # Sites' levels are estimated anew from this sample, to keep held-out outcomes out of them.
        self.site_sizes = np.bincount(sample.site, minlength=sample.site.max() + 2)
        sums = np.bincount(sample.site, residual - residual.mean(), len(self.site_sizes))
        self.site_shifts = sums / np.maximum(self.site_sizes, 1)
        within = residual - residual.mean() - self.site_shifts[sample.site]
        sites = np.count_nonzero(self.site_sizes)
        # Zero for one site: its level is the intercept, whose variance the regression has.
        self.within_variance = within @ within / max(len(within) - sites, 1) * (sites > 1)
        terms, mean, level = regression.terms, coefficients.mean, self._level(sample)
        land = sample.outcome - level - design @ (mean * terms.in_response)
        in_use = coefficients.root.any(axis=1)  # the prior has ruled out most terms
        self._of_land = np.flatnonzero(in_use & ~terms.in_response)
        self._of_response = np.flatnonzero(in_use & terms.in_response)
        self.forest = None
        if "forest" not in without:
            self.forest = ForestTrend(
                sample, (design * (mean * ~terms.in_response)).sum(axis=1), land, trees, rng
            )
        # The smooth terms are taken out of the regressor's target and added back to its trend,
        # since the field that kriges its residuals does not model them.
        rough_land = land + level - design @ (mean * terms.in_smooth_land)
        self.regressor = users and RegressorTrend(users, sample, rough_land, folds)

    def forecast(
        self,
        points: Points,
        neighbourhood: Neighbourhood,
        field: TwoScaleModel,
        fitted: bool = False,
    ) -> Forecast:
        """Each member's prediction at the points, with what is known of its likely error.

        Set `fitted` if the points were fitted on. Leave-one-out formulas then remove each one's
        influence on the coefficients and on its site's level.
        """
        # A cell may be asked about several doses, and be a neighbour too. Its land is found once.
        first, cell = points.distinct_cells()
        cells = points[first]
        near, local, distances = neighbourhood.around(cells)
        both = cells.joined(near)
        distinct, kind = both.distinct_cells()
        lands = self._lands(both[distinct])
        own, theirs = lands[kind[: len(cells)]], lands[kind[len(cells) :]]
        weights, variance = field.weights(near.position, cells.position, local)
        kriging = as_matrix(weights, local, len(near))

        base, columns = self._base(points, own.moderators[cell])
        near_base, near_columns = self._base(near, theirs.moderators)
        near_land = near.outcome - near_base
        residuals = near_land[:, None] - theirs.trends
        kriged = own.trends + kriging @ residuals
        trends, members = own.trends[cell] + base[:, None], kriged[cell] + base[:, None]

        # How each independent error of the coefficients would move the additive member. The root
        # is triangular, so the response's terms meet only the last of those errors.
        root, last = self.coefficients.root, slice(len(self._of_land), None)
        by_response = (columns - (kriging @ near_columns)[cell]) @ root[self._of_response, last]
        by_both = ((own.columns - kriging @ theirs.columns) @ root[self._of_land])[cell]
        by_both[:, last] += by_response
        response_uncertainty, uncertainty = (
            np.einsum("ij,ij->i", by, by) for by in (by_response, by_both)
        )
        variance, local, distances = variance[cell], local[cell], distances[cell]
        # Kriging cancels an error in a site's level to the extent that its weights add up to 1.
        unmended = 1 - weights.sum(axis=1)[cell]
        others = np.maximum(self.site_sizes.take(points.site, mode="clip") - fitted, 1)
        level_uncertainty = unmended**2 * self.within_variance / others
        terms, prior = self.regression.terms, self.coefficients.prior
        # Smooth land that the terms miss at the neighbours too is in their residuals, so kriging
        # recovers it. Only the excess over the neighbours' adds variance.
        left_out = terms.smooth_land_beyond(lands.moderators, prior)[kind]
        beyond = np.maximum(left_out[: len(cells)] - kriging @ left_out[len(cells) :], 0)
        land_uncertainty = level_uncertainty + beyond[cell]
        if fitted and self.within_variance:
            members -= (unmended * (points.outcome - trends[:, 0]) / others)[:, None]
        if fitted:  # the other members take only the response from the regression
            leverage = np.minimum(uncertainty / variance, MOST_LEVERAGE)
            pull = (points.outcome - members[:, 0]) * leverage / (1 - leverage)
            members[:, 0] -= pull
            members[:, 1:] -= (pull * np.minimum(response_uncertainty / (uncertainty + 1e-12), 1))[
                :, None
            ]

        mean = members.mean(axis=1)
        closeness = 1 / (distances + 0.5)
        closeness /= np.maximum(closeness.sum(axis=1, keepdims=True), 1e-12)
        land_gaps = near_land[local] - (mean - base)[:, None]
        around = residuals[local, 0]
        around = around - (closeness * around).sum(axis=1, keepdims=True)
        spreads = [
            (closeness * np.abs(around)).sum(axis=1),
            (closeness * np.abs(residuals[local, 1 if self.forest else 0])).sum(axis=1),
            np.sqrt((closeness * np.maximum(land_gaps, 0) ** 2).sum(axis=1)),
            np.sqrt((closeness * np.minimum(land_gaps, 0) ** 2).sum(axis=1)),
            members.std(axis=1),
            own.tree_spreads[cell],
        ]
        return Forecast(
            members=members,
            distance=np.log(np.clip(distances[:, 0], 1.0, FARTHEST)),
            variance=variance,
            # The response's part counts twice: its prior variances are estimates, taken as known.
            uncertainty=uncertainty + response_uncertainty + land_uncertainty,
            dose=points.dose,
            spreads=np.column_stack(spreads),
            trend_offsets=trends[:, :2] - mean[:, None],
        )

    def _level(self, points: Points) -> Floats:
        return self.regression.level(points) + self.site_shifts.take(points.site, mode="clip")

    def _base(self, points: Points, moderators: Floats) -> tuple[Floats, Floats]:
        """The site's level plus the response, and the response's columns that are in use."""
        terms, used = self.regression.terms, self._of_response
        columns = terms.response(points.dose, moderators).take(used - np.sum(~terms.in_response), 1)
        columns = self.regression.centred(columns, used, points.site)
        return self._level(points) + columns @ self.coefficients.mean[used], columns

    def _lands(self, cells: Points) -> CellTrends:
        terms, mean = self.regression.terms, self.coefficients.mean[self._of_land]
        columns, moderators = terms.land(cells)
        columns = self.regression.centred(columns.take(self._of_land, 1), self._of_land, cells.site)
        additive, smooth = columns @ mean, columns @ (mean * terms.in_smooth_land[self._of_land])
        trends: list[Floats] = [additive]
        spreads: Floats = np.empty((len(cells), 0))
        if self.forest:
            trend, spread = self.forest(cells, additive)
            trends, spreads = [additive, trend], spread[:, None]
        if self.regressor:
            trends.append(self.regressor(cells) - self._level(cells) + smooth)
        return CellTrends(np.column_stack(trends), spreads, columns, moderators)
