"""The base learners: up to three predictors of the baseline, whose weighted mean M8 uses.

Each has its own trend t: the regression's additive terms, a forest, or the user's regressor. Its
prediction for a cell at dose a adds the kriged residuals of the cell's neighbours j:

    offset(cell, a) + t(cell) + sum_j k_j (y_j - offset(j, dose_j) - t(j))

The offset is the site's level plus the regression's response. The weights k_j depend on the doses
if the residuals have a random slope. All values are rescaled.
"""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np
from sklearn.base import clone

from geodose.arrays import Floats, Ints
from geodose.effects.points import KRIGING_NEIGHBOURS, NEW, OWN_PLACE, Points
from geodose.effects.regression import CentredDesign, Coefficients
from geodose.methods.rehearsal.residual_field import ResidualField
from geodose.models.covariance import as_matrix
from geodose.models.forest import BaggedForest
from geodose.models.learners import Rescaling
from geodose.spatial.neighbours import HaloIndex, NeighbourIndex

ADDITIVE = 0  # the first base learner, which is always there
FOREST = 1  # the second, if there is a forest
FARTHEST = 1000.0  # in spacings; greater distances from the data count as this one
MOST_LEVERAGE = 0.7
FOREST_DIRECTIONS = 6  # along which the forest may cut space
MOST_REGRESSOR_ROWS = 4000


@dataclass(frozen=True, eq=False)
class Forecast:
    """The base learners' predictions at some points, and the quantities that predict their errors.

    Attributes:
        predictions: (point, learner). Outcomes at the point's dose.
        log_distance: (point,). To the nearest observed unit, in spacings. It is at least 0.
        kriging_variance: (point,).
        estimation_variance: (point,). What uncertain coefficients and site levels add.
        dose: (point,).
        spreads: (point, spread). The four of `_neighbour_spreads`, then the standard deviation of
            the learners' predictions, and that of the trees' if there is a forest.
        trend_offsets: (point, up to 2). How far the first learners' trends, before kriging, lie
            above the learners' mean prediction.
    """

    predictions: Floats
    log_distance: Floats
    kriging_variance: Floats
    estimation_variance: Floats
    dose: Floats
    spreads: Floats
    trend_offsets: Floats

    @classmethod
    def joined(cls, parts: list[Forecast]) -> Forecast:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


@dataclass(frozen=True, eq=False)
class CellBaselines:
    """What the base learners compute once for a cell, because no dose changes it.

    Attributes:
        trends: (cell, learner). Without the site's level.
        tree_sd: (cell, 1). The standard deviation of the trees. No column without a forest.
        columns: (cell, term). The regression's baseline terms that are in use.
        moderators: (cell, moderator). See `Terms.moderators`.
    """

    trends: Floats
    tree_sd: Floats
    columns: Floats
    moderators: Floats

    def __getitem__(self, chosen: Ints) -> CellBaselines:
        return CellBaselines(*(getattr(self, field.name)[chosen] for field in fields(self)))


class BaseLearners:
    """The regression's additive trend, a forest and the user's regressor.

    All learn the baseline: the outcome less its site's level and less the fitted response. None
    sees the dose, so none can use it as a proxy for place.

    Args:
        design: The regression's design.
        coefficients: Its coefficients, fitted on `sample`.
        sample: The units to fit on.
        rng: For the forest.
        with_forest: Whether there is a forest.
        trees: Its size.
        regressor: The user's regressor, if it is to be used.
        regressor_folds: It is fitted without each of this many folds, or once on all if this is 1.
    """

    def __init__(
        self,
        design: CentredDesign,
        coefficients: Coefficients,
        sample: Points,
        rng: np.random.Generator,
        *,
        with_forest: bool,
        trees: int,
        regressor: UsersRegressor | None,
        regressor_folds: int,
    ) -> None:
        self._design = design
        self._coefficients = coefficients
        terms = design.terms
        in_use = coefficients.root.any(axis=1)  # the prior has ruled out most terms
        self._baseline_terms = np.flatnonzero(in_use & ~terms.in_response)
        self._response_terms = np.flatnonzero(in_use & terms.in_response)

        matrix = design(sample)
        residual = sample.outcome - design.site_level(sample) - matrix @ coefficients.mean
        self._fit_site_levels(sample.site, residual)
        level = self._site_level(sample)
        baseline = sample.outcome - level - matrix @ (coefficients.mean * terms.in_response)

        self.forest = None
        if with_forest:
            additive = (matrix * (coefficients.mean * ~terms.in_response)).sum(axis=1)
            self.forest = ForestTrend(sample, additive, baseline, trees, rng)
        self.regressor = None
        if regressor:
            # The smooth terms are taken out of the regressor's target and added back to its trend,
            # since the field that kriges its residuals does not model them.
            smooth = matrix @ (coefficients.mean * terms.in_smooth_baseline)
            target = baseline + level - smooth
            self.regressor = RegressorTrend(regressor, sample, target, regressor_folds)

    def refitted(
        self, coefficients: Coefficients, sample: Points, rng: np.random.Generator, *, trees: int
    ) -> BaseLearners:
        """The same kinds of learner, fitted on other units. They predict only new points."""
        return BaseLearners(
            self._design,
            coefficients,
            sample,
            rng,
            with_forest=self.forest is not None,
            trees=trees,
            regressor=self.regressor.regressor if self.regressor else None,
            regressor_folds=1,
        )

    def forecast(
        self,
        points: Points,
        neighbourhood: Neighbourhood,
        field: ResidualField,
        *,
        leave_one_out: bool = False,
    ) -> Forecast:
        """Each base learner's prediction at the points, with what is known of its likely error.

        Set `leave_one_out` if the points were fitted on. Each one's influence on the coefficients
        and on its site's level is then removed from its prediction.
        """
        # A cell may be asked about at several doses, and be a neighbour too. Its baseline is
        # computed once. Indexing by `cell` turns an array by cell into one by point.
        first_points, cell = points.distinct_cells()
        cells = points[first_points]
        neighbours, neighbour_index, distances = neighbourhood.around(cells)
        together = cells.joined(neighbours)
        distinct, distinct_number = together.distinct_cells()
        baselines = self._baselines(together[distinct])
        own_rows = distinct_number[: len(cells)]
        their_rows = distinct_number[len(cells) :]

        # Under a random slope the kriging weights depend on the dose, so each point has its own.
        if field.has_random_slope:
            cells = points
            own_rows = own_rows[cell]
            neighbour_index = neighbour_index[cell]
            distances = distances[cell]
            cell = np.arange(len(points))
        own = baselines[own_rows]
        theirs = baselines[their_rows]

        # The predictions, by the module's formula.
        weights, variance = field.weights(neighbours, cells, neighbour_index)
        kriging = as_matrix(weights, neighbour_index, len(neighbours))
        offset, response_columns = self._offset(points, own.moderators[cell])
        their_offset, their_response_columns = self._offset(neighbours, theirs.moderators)
        their_baseline = neighbours.outcome - their_offset
        their_residuals = their_baseline[:, None] - theirs.trends
        kriged_baseline = own.trends + kriging @ their_residuals
        trends = own.trends[cell] + offset[:, None]
        predictions = kriged_baseline[cell] + offset[:, None]
        kriging_variance = variance[cell]

        # The variance due to the coefficients. The additive prediction is (x - sum_j k_j x_j) b
        # plus a constant, and b = mean + root @ u with u ~ N(0, I). The root is triangular, so the
        # response terms depend only on the last elements of u.
        root = self._coefficients.root
        last = slice(len(self._baseline_terms), None)
        response_contrast = response_columns - (kriging @ their_response_columns)[cell]
        response_loading = response_contrast @ root[self._response_terms, last]
        baseline_contrast = own.columns - kriging @ theirs.columns
        loading = (baseline_contrast @ root[self._baseline_terms])[cell]
        loading[:, last] += response_loading
        response_variance = np.einsum("ij,ij->i", response_loading, response_loading)
        coefficient_variance = np.einsum("ij,ij->i", loading, loading)

        # The variance due to the site's level. Kriging cancels an error in that level to the extent
        # that its weights add up to 1.
        level_weight = 1 - weights.sum(axis=1)[cell]
        site_size = self._site_sizes.take(points.site, mode="clip")
        if leave_one_out:
            site_size = site_size - 1
        site_size = np.maximum(site_size, 1)
        level_variance = level_weight**2 * self._within_site_variance / site_size

        # The variance of the smooth baseline that its terms miss. What they miss at the neighbours
        # too is in their residuals, so kriging recovers it. Only the excess over theirs counts.
        unexplained = self._design.terms.unexplained_smooth_variance(
            baselines.moderators, self._coefficients.prior_variance
        )
        smooth_variance = np.maximum(unexplained[own_rows] - kriging @ unexplained[their_rows], 0)
        baseline_variance = level_variance + smooth_variance[cell]

        if leave_one_out:
            if self._within_site_variance:
                own_residual = points.outcome - trends[:, ADDITIVE]
                predictions -= (level_weight * own_residual / site_size)[:, None]
            # With leverage h, a unit's own error e moved its additive prediction by e h / (1 - h).
            leverage = np.minimum(coefficient_variance / kriging_variance, MOST_LEVERAGE)
            influence = (points.outcome - predictions[:, ADDITIVE]) * leverage / (1 - leverage)
            predictions[:, ADDITIVE] -= influence
            # The other learners take only the response from the regression.
            response_share = np.minimum(response_variance / (coefficient_variance + 1e-12), 1)
            predictions[:, ADDITIVE + 1 :] -= (influence * response_share)[:, None]

        mean_prediction = predictions.mean(axis=1)
        neighbour_index = neighbour_index[cell]
        distances = distances[cell]
        neighbour_spreads = _neighbour_spreads(
            distances,
            additive_residuals=their_residuals[neighbour_index, ADDITIVE],
            forest_residuals=their_residuals[neighbour_index, FOREST if self.forest else ADDITIVE],
            gaps=their_baseline[neighbour_index] - (mean_prediction - offset)[:, None],
        )
        spreads = [*neighbour_spreads, predictions.std(axis=1), own.tree_sd[cell]]
        return Forecast(
            predictions=predictions,
            log_distance=np.log(np.clip(distances[:, 0], 1.0, FARTHEST)),
            kriging_variance=kriging_variance,
            # The response's part counts twice: its prior variances are estimates, taken as known.
            estimation_variance=coefficient_variance + response_variance + baseline_variance,
            dose=points.dose,
            spreads=np.column_stack(spreads),
            trend_offsets=trends[:, :2] - mean_prediction[:, None],
        )

    def _fit_site_levels(self, site: Ints, residual: Floats) -> None:
        """Estimate the sites' levels again from this sample, to keep held-out outcomes out."""
        centred = residual - residual.mean()
        self._site_sizes = np.bincount(site, minlength=site.max() + 2)
        sums = np.bincount(site, centred, len(self._site_sizes))
        self._site_shifts = sums / np.maximum(self._site_sizes, 1)
        # A single site's level is the intercept, whose variance the regression has already.
        self._within_site_variance = 0.0
        sites = np.count_nonzero(self._site_sizes)
        if sites > 1:
            within = centred - self._site_shifts[site]
            self._within_site_variance = within @ within / max(len(within) - sites, 1)

    def _site_level(self, points: Points) -> Floats:
        return self._design.site_level(points) + self._site_shifts.take(points.site, mode="clip")

    def _offset(self, points: Points, moderators: Floats) -> tuple[Floats, Floats]:
        """The (point,) site's level plus response, and the (point, term) response terms in use."""
        terms = self._design.terms
        in_use = self._response_terms
        first_response_term = np.sum(~terms.in_response)
        columns = terms.response(points.dose, moderators).take(in_use - first_response_term, axis=1)
        columns = self._design.centred(columns, in_use, points.site)
        return self._site_level(points) + columns @ self._coefficients.mean[in_use], columns

    def _baselines(self, cells: Points) -> CellBaselines:
        terms = self._design.terms
        in_use = self._baseline_terms
        coefficients = self._coefficients.mean[in_use]
        columns, moderators = terms.baseline_and_moderators(cells)
        columns = self._design.centred(columns.take(in_use, axis=1), in_use, cells.site)
        additive = columns @ coefficients

        trends: list[Floats] = [additive]
        tree_sd: Floats = np.empty((len(cells), 0))
        if self.forest:
            forest_trend, sd = self.forest(cells, additive)
            trends.append(forest_trend)
            tree_sd = sd[:, None]
        if self.regressor:
            smooth = columns @ (coefficients * terms.in_smooth_baseline[in_use])
            trends.append(self.regressor(cells) - self._site_level(cells) + smooth)
        return CellBaselines(np.column_stack(trends), tree_sd, columns, moderators)


def _neighbour_spreads(
    distances: Floats, *, additive_residuals: Floats, forest_residuals: Floats, gaps: Floats
) -> list[Floats]:
    """Four (point,) measures of how noisy the outcome is around each point.

    All arguments are (point, neighbour). `gaps` are the neighbours' baselines less the point's
    predicted one. Each measure is a mean with the weights 1 / (distance + 0.5).
    """
    weights = 1 / (distances + 0.5)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-12)
    centred = additive_residuals - (weights * additive_residuals).sum(axis=1, keepdims=True)
    mean_absolute_deviation = (weights * np.abs(centred)).sum(axis=1)
    mean_absolute_error = (weights * np.abs(forest_residuals)).sum(axis=1)
    rms_gap_above = np.sqrt((weights * np.maximum(gaps, 0) ** 2).sum(axis=1))
    rms_gap_below = np.sqrt((weights * np.minimum(gaps, 0) ** 2).sum(axis=1))
    return [mean_absolute_deviation, mean_absolute_error, rms_gap_above, rms_gap_below]


class Neighbourhood:
    """The observed units that kriging draws on."""

    def __init__(self, pool: Points) -> None:
        self._pool = pool
        self._index: NeighbourIndex | HaloIndex = NeighbourIndex(pool.position, pool.site)

    def with_halo(self, halo: Points, radius: float) -> Neighbourhood:
        """A copy that also finds these further units, where they lie within `radius` of a point."""
        own_index = cast(NeighbourIndex, self._index)
        result = copy(self)
        result._pool = self._pool.joined(halo)
        result._index = HaloIndex(own_index, halo.position, halo.site, radius)
        return result

    def around(self, points: Points) -> tuple[Points, Ints, Floats]:
        """The neighbours of all the points, and (point, neighbour) indices into them and distances.

        The indices are padded with -1. Units at a point's own place are not its neighbours.
        """
        found, distances = self._index.nearest(
            points.position, points.site, KRIGING_NEIGHBOURS, beyond=OWN_PLACE
        )
        used, index = np.unique(np.maximum(found, 0), return_inverse=True)
        return self._pool[used], np.where(found >= 0, index, -1), distances


class ForestTrend:
    """A forest on the covariates, the additive trend, and the coordinates in several directions.

    A point at a place that was fitted on is predicted by the trees that were not grown on it.
    """

    def __init__(
        self,
        sample: Points,
        additive: Floats,
        baseline: Floats,
        trees: int,
        rng: np.random.Generator,
    ) -> None:
        # By place. The spare last entry is False, for higher numbers.
        self._is_fitted = np.isin(np.arange(sample.place.max() + 2), sample.place)
        inputs = self._inputs(sample, additive)
        tries = int(np.clip(0.6 * inputs.shape[1], 3, 16))
        self._forest = BaggedForest(
            inputs, baseline, sample.place, rng, size=trees, tries=tries, smallest_leaf=2
        )

    def __call__(self, points: Points, additive: Floats) -> tuple[Floats, Floats]:
        """(point,): the trees' mean and their standard deviation."""
        is_fitted = self._is_fitted.take(points.place, mode="clip") & (points.place != NEW)
        place = np.where(is_fitted, points.place, NEW)
        return self._forest.predict(self._inputs(points, additive), place)

    def _inputs(self, points: Points, additive: Floats) -> Floats:
        angle = np.linspace(0, np.pi, FOREST_DIRECTIONS, endpoint=False)
        x = points.position[:, :1]
        y = points.position[:, 1:]
        return np.column_stack([points.covariates, additive, x * np.cos(angle) + y * np.sin(angle)])


@dataclass(frozen=True, eq=False)
class UsersRegressor:
    """The experiment's learner, which gets its usual columns and outcomes in their own unit.

    Attributes:
        unfitted: A scikit-learn regressor.
        outcome: The outcome's rescaling.
        lowest: The lowest observed outcome.
        highest: The highest.
        dose: Its last column. It is the same in all rows, so that it learns the baseline alone.
    """

    unfitted: Any
    outcome: Rescaling
    lowest: float
    highest: float
    dose: float | None

    def inputs(self, points: Points) -> Floats:
        if self.dose is None:
            return points.design
        return np.column_stack([points.design, np.full(len(points), self.dose)])


class RegressorTrend:
    """The user's regressor, fitted once, or without each of several folds of places in turn.

    A point at a fitted place is predicted by the model without its fold, and a new point by the
    mean of all models.
    """

    def __init__(
        self, regressor: UsersRegressor, sample: Points, target: Floats, folds: int
    ) -> None:
        self.regressor = regressor
        # A regressor may need outcomes that are positive, as the user's are.
        target = np.clip(regressor.outcome.undo(target), regressor.lowest, regressor.highest)
        self._models = []
        for fold in range(folds):
            rows = np.arange(len(sample))
            if folds > 1:
                rows = rows[sample.place % folds != fold]
            rows = rows[:: math.ceil(len(rows) / MOST_REGRESSOR_ROWS)]
            model = clone(regressor.unfitted, safe=False)
            model.fit(regressor.inputs(sample[rows]), target[rows])
            self._models.append(model)

    def __call__(self, points: Points) -> Floats:
        inputs = self.regressor.inputs(points)
        is_new = points.place == NEW
        folds = len(self._models)
        total = np.zeros(len(points))
        for fold, model in enumerate(self._models):
            rows = is_new | (points.place % folds == fold)
            if rows.any():
                total[rows] += np.ravel(model.predict(inputs[rows]))
        return self.regressor.outcome(total / np.where(is_new, folds, 1))
