"""The fitted regression's answers about many cells, in the user's units.

`EffectModel` gives average effects, mean outcomes and policies. It converts doses and outcomes, and
leaves the estimation to `average` and `policy`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.average import NO_ZONE, MeanCurve
from geodose.effects.estimates import Effects
from geodose.effects.points import KRIGING_NEIGHBOURS, OWN_PLACE, Points
from geodose.effects.policy import Choice, HeldOutCheck, Policy, ResponseSurface, find_policy
from geodose.effects.regression import FULL_REGRESSION, RegressionOptions, ResponseFit
from geodose.models.fit import Fit
from geodose.models.learners import Rescaling
from geodose.spatial.neighbours import NeighbourIndex

CELLS_AT_ONCE = 10_000
DOSE_QUANTILES = 200  # that stand for the distribution of the received doses
OUTLIER_FACTOR = 2.0  # a residual over this many times the observed units' largest is a data error
MOST_POLICY_CELLS = 20_000  # spread evenly, they stand for all cells when a policy is chosen


class EffectModel:
    """Average effects, mean outcomes and policies, for any cells.

    Doses and results are in the user's units. Cells are `Points`, as `cells` makes them.

    Attributes:
        fitted: The regression and its units.
        scales: Converts from the user's units.
    """

    def __init__(self, fitted: ResponseFit) -> None:
        self.fitted = fitted
        self.scales = fitted.scales
        self._regression = fitted.regression
        self._rescale_dose = cast(Rescaling, self.scales.dose)

    @classmethod
    def of(cls, fit: Fit, options: RegressionOptions = FULL_REGRESSION) -> "EffectModel":
        """The model of this fit. It is fitted on first use, and then shared."""
        return fit.shared(("M8 effects", options), lambda fit: cls(ResponseFit.of(fit, options)))

    @cached_property
    def curve(self) -> MeanCurve:
        """The estimator of average effects, without zones."""
        return MeanCurve(self.fitted)

    @cached_property
    def _check(self) -> HeldOutCheck:
        return HeldOutCheck(self.fitted)

    def cells(self, coords: Floats, site: Ints, features: Floats) -> Points:
        """These rows as rescaled cells, with neither dose nor outcome."""
        return self.scales.points(coords, site, features, None)

    def effects(
        self,
        cells: Points,
        doses: Floats,
        reference: float,
        curve: MeanCurve | None = None,
        zone: int = NO_ZONE,
    ) -> Effects:
        """The effects of `doses` against `reference`, on average over these cells.

        The response is linear in a cell's moderators, so the average effect is the effect at their
        mean. `MeanCurve.effects` has the formula. For a zone, give a `curve` fitted with zones.
        """
        terms = self._regression.terms
        sums = [terms.moderators(batch).sum(axis=0) for batch in _in_batches(cells)]
        mean_moderators = np.sum(sums, axis=0) / len(cells)
        rescaled = self._rescale_dose(np.append(doses, reference))
        curve = curve or self.curve
        return curve.effects(mean_moderators, rescaled[:-1], reference=rescaled[-1], zone=zone)

    def level(
        self, cells: Points, dose: float, received: Floats, curve: MeanCurve | None, zone: int
    ) -> float:
        """The cells' mean outcome if all got this dose. `received` are doses that such cells got.

        `_outcomes_at` moves each cell from its received dose to `dose` along the regression's
        response. The effects that are added to this level come from `curve`, so that move is
        replaced with the one along `curve`:

            level = mean of _outcomes_at(dose) + mean over received a of (f(a) - g(a))

        Here f and g are the effects of a against `dose`, by the regression and by `curve`.
        """
        levels = (np.arange(DOSE_QUANTILES) + 0.5) / DOSE_QUANTILES
        typical_doses = np.quantile(received, levels, method="nearest")
        rescaled = self._rescale_dose(np.append(typical_doses, dose))
        some_cells = cells[np.arange(0, len(cells), len(cells) // CELLS_AT_ONCE + 1)]
        response = ResponseSurface.of(self._regression).curves(some_cells, rescaled).mean
        by_regression = self.scales.outcome.spread * (response[:-1] - response[-1])
        by_curve = self.effects(cells, typical_doses, dose, curve, zone).estimate
        return float(self._outcomes_at(cells, dose).mean() + (by_regression - by_curve).mean())

    def policy(self, cells: Points, allowed: Bools, choice: Choice, alpha: float) -> Policy:
        """The policy for these cells. `allowed` is (cell, dose), with a dose or more for each."""
        by_place = np.lexsort((*cells.covariates.T, *cells.position.T))
        some = by_place[:: math.ceil(len(cells) / MOST_POLICY_CELLS)]
        return find_policy(
            self.fitted,
            curve=self.curve,
            check=self._check,
            cells=cells[some],
            allowed=allowed[some],
            choice=choice,
            alpha=alpha,
        )

    def _outcomes_at(self, cells: Points, dose: float) -> Floats:
        """(cell,): each cell's outcome at this dose, as the regression's trend plus a residual.

        The residual is the cell's own if its dose and outcome are known and it is no outlier.
        Otherwise it comes from the observed units.
        """
        pool = self.fitted.pool
        trend = self._regression.trend
        observed = np.concatenate([batch.outcome - trend(batch) for batch in _in_batches(pool)])
        mean = observed.mean()
        outlier_limit = OUTLIER_FACTOR * np.abs(observed - mean).max()
        index = NeighbourIndex(pool.position, pool.site)
        rescaled_dose = self._rescale_dose(np.array([dose]))

        outcomes = []
        for batch in _in_batches(cells):
            neighbours, weights = self._residual_weights(batch, index)
            residual = mean + (weights * (observed[neighbours] - mean)).sum(axis=1)
            known = np.isfinite(batch.outcome + batch.dose)
            if known.any():
                own = batch.outcome[known] - trend(batch[known])
                is_outlier = np.abs(own - mean) > outlier_limit
                residual[known] = np.where(is_outlier, residual[known], own)
            at_dose = replace(batch, dose=rescaled_dose.repeat(len(batch)))
            outcomes.append(trend(at_dose) + residual)
        return self.scales.outcome.undo(np.concatenate(outcomes))

    def _residual_weights(self, cells: Points, index: NeighbourIndex) -> tuple[Ints, Floats]:
        """(cell, neighbour): each cell's nearest observed units, and their weights.

        Any units at the cell's own place share the weight equally. If there is none, it is kriged.
        """
        neighbours, distance = index.nearest(cells.position, cells.site, KRIGING_NEIGHBOURS)
        field = self._regression.field
        weights, _ = field.weights(self.fitted.pool.position, cells.position, neighbours)
        is_observed = distance[:, 0] <= OWN_PLACE
        at_own_place = distance[is_observed] <= OWN_PLACE
        weights[is_observed] = at_own_place / at_own_place.sum(axis=1, keepdims=True)
        return neighbours, weights


def _in_batches(points: Points) -> Iterator[Points]:
    for start in range(0, len(points), CELLS_AT_ONCE):
        stop = min(start + CELLS_AT_ONCE, len(points))
        yield points[np.arange(start, stop)]
