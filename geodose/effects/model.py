"""M8's answers about many cells at once, in the user's units: effects, levels and policies."""

from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.average import NO_ZONE, MeanCurve
from geodose.effects.estimates import Effects
from geodose.effects.parts import OF_THE_REGRESSION, Without
from geodose.effects.points import NEAREST, OWN_PLACE, Points
from geodose.effects.policy import CellCurves, Choice, HeldOutCheck, Policy, find_policy
from geodose.effects.regression import ResponseFit
from geodose.models.fit import Fit
from geodose.models.learners import Rescaling
from geodose.spatial.neighbours import NeighbourIndex

CELLS_AT_ONCE = 10_000
QUANTILES = 200
WILD = 2.0  # a residual over this many times the fitted units' largest is taken for a data error
MOST_DECIDING = 20_000  # cells, spread evenly, that stand for all when a policy is chosen


class EffectModel:
    def __init__(self, fitted: ResponseFit) -> None:
        self.fitted, self.scales = fitted, fitted.scales
        self._terms = fitted.whitening.regression.terms
        self._dose = cast(Rescaling, self.scales.dose)

    @classmethod
    def of(cls, fit: Fit, without: Without = frozenset()) -> "EffectModel":
        without &= OF_THE_REGRESSION
        return fit.shared(("M8 effects", without), lambda fit: cls(ResponseFit.of(fit, without)))

    @cached_property
    def curve(self) -> MeanCurve:
        return MeanCurve(self.fitted)

    @cached_property
    def _check(self) -> HeldOutCheck:
        return HeldOutCheck(self.fitted)

    def cells(self, coords: Floats, site: Ints, features: Floats) -> Points:
        return self.scales.points(coords, site, features, None)

    def effects(
        self,
        cells: Points,
        doses: Floats,
        reference: float,
        curve: MeanCurve | None = None,
        zone: int = NO_ZONE,
    ) -> Effects:
        """On average over these cells. For a zone, give the `curve` that was fitted with zones."""
        total = np.sum([self._terms.moderators(some).sum(0) for some in _in_parts(cells)], axis=0)
        scaled = self._dose(np.append(doses, reference))
        return (curve or self.curve).effects(total / len(cells), scaled[:-1], scaled[-1], zone)

    def level(
        self, cells: Points, dose: float, received: Floats, curve: MeanCurve | None, zone: int
    ) -> float:
        """The cells' mean outcome at this dose. `received` are the doses that such cells got."""
        usual = np.quantile(received, (np.arange(QUANTILES) + 0.5) / QUANTILES, method="nearest")
        # `_outcomes` moves each cell from its received dose to `dose` along the regression's pooled
        # response. That move is replaced here by the one along `curve`.
        scaled = self._dose(np.append(usual, dose))
        pooled = CellCurves.of(
            self.fitted.whitening,
            cells[np.arange(0, len(cells), len(cells) // CELLS_AT_ONCE + 1)],
            scaled,
        ).mean
        taken = self.scales.outcome.spread * (pooled[:-1] - pooled[-1])
        wanted = self.effects(cells, usual, dose, curve, zone).estimate
        return float(self._outcomes(cells, dose).mean() + (taken - wanted).mean())

    def _outcomes(self, cells: Points, dose: float) -> Floats:
        """Each cell's outcome at this dose: the regression's trend plus a residual.

        The residual is the cell's own if its outcome is known and not wild. Otherwise it is that of
        the observed units at its place, or else it is kriged.
        """
        pool, field = self.fitted.pool, self.fitted.whitening.field
        residual = np.concatenate([some.outcome - self._trend(some) for some in _in_parts(pool)])
        usual, index, found = residual.mean(), NeighbourIndex(pool.position, pool.site), []
        for some in _in_parts(cells):
            near, distance = index.nearest(some.position, some.site, NEAREST)
            weights, _ = field.weights(pool.position, some.position, near)
            own = distance <= OWN_PLACE
            weights[own[:, 0]] = own[own[:, 0]] / own[own[:, 0]].sum(axis=1, keepdims=True)
            theirs = usual + (weights * (residual[near] - usual)).sum(axis=1)
            if (known := np.isfinite(some.outcome + some.dose)).any():
                given = some.outcome[known] - self._trend(some[known])
                wild = np.abs(given - usual) > WILD * np.abs(residual - usual).max()
                theirs[known] = np.where(wild, theirs[known], given)
            some.dose[:] = self._dose(np.array([dose]))
            found.append(self._trend(some) + theirs)
        return self.scales.outcome.undo(np.concatenate(found))

    def policy(self, cells: Points, allowed: Bools, choice: Choice, alpha: float) -> Policy:
        """The policy for these cells. `allowed` is (cell, dose), with a dose or more for each."""
        by_place = np.lexsort((*cells.covariates.T, *cells.position.T))
        some = by_place[:: -(-len(cells) // MOST_DECIDING)]
        return find_policy(
            self.fitted, self.curve, self._check, cells[some], allowed[some], choice, alpha
        )

    def _trend(self, points: Points) -> Floats:
        regression, coefficients = (
            self.fitted.whitening.regression,
            self.fitted.whitening.coefficients,
        )
        return regression.level(points) + regression.design(points) @ coefficients.mean


def _in_parts(points: Points) -> Iterator[Points]:
    for start in range(0, len(points), CELLS_AT_ONCE):
        yield points[np.arange(start, min(start + CELLS_AT_ONCE, len(points)))]
