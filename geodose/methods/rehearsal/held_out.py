"""The response, fitted without each quarter of the units in turn and checked on that quarter."""

from typing import cast

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.methods.rehearsal.cell_curves import CellCurves
from geodose.methods.rehearsal.mean_curve import plain_curve, tiles_of
from geodose.methods.rehearsal.points import Points
from geodose.methods.rehearsal.regression import HUBER, WHITENING_NEIGHBOURS, Whitening
from geodose.methods.rehearsal.response_fit import ResponseFit
from geodose.methods.rehearsal.terms import HalfRanked
from geodose.models.field import as_matrix
from geodose.spatial import splits
from geodose.spatial.neighbours import NeighbourIndex

FOLDS, TILES = 4, 48
CURVE_POINTS = np.linspace(0.05, 0.95, 10)  # quantiles of the dose


class HeldOutCheck:
    """A second, small regression: of held-out residuals, on the dose and the predicted departure.

    Its coefficients correct the mean curve, and say how much of the predicted departure from it
    came true. `fits[k]` never saw the units of fold k.
    """

    def __init__(self, response: ResponseFit) -> None:
        self._sample = sample = response.sample
        self._scale = cast(HalfRanked, response.whitening.regression.terms.dose)
        rng = response.streams("M8", "held out")
        self._tile = tiles_of(sample, rng, TILES)
        self.fold = splits.folds(self._tile, np.zeros(len(sample), int), FOLDS, rng)
        self.fits: list[Whitening] = []
        controls = response.whitening.controls
        self._bends = plain_curve(self._scale, sample.dose[:1]).shape[1]
        rows = np.empty((len(sample), self._bends + 1 + controls.shape[1] + 1))
        for fold in range(FOLDS):
            held = self.fold == fold
            self.fits.append(Whitening(sample[~held], response.atoms, response.without, rng))
            rows[held] = self._contrasts(self.fits[-1], held, controls, rng)
        self._design, self._residual = rows[:, :-1], rows[:, -1]
        # The ridge matters only where a column is all but zero.
        self._inverse = np.linalg.inv(
            self._design.T @ self._design + 0.01 * np.eye(len(rows.T) - 1)
        )
        self._correction = self._inverse @ self._design.T @ self._residual
        self.freedom = int(self._tile.max())

    def share_come_true(self) -> tuple[float, float]:
        """The share of the predicted departures that held-out units confirm, and its error."""
        wanted = np.zeros((FOLDS, self._bends + 1))
        wanted[:, -1] = 1.0
        correction, error = self.corrected(wanted)
        # If the response does not vary, each pair of folds enters twice, with fit and check
        # swapped. That doubles the variance.
        return 1 + correction, float(np.sqrt(2) * error)

    def change(self, doses: Floats, departures: Floats, chosen: Ints) -> Floats:
        """The mean change in the check's regressors if cells get their `chosen` dose.

        It is measured against the last of `doses`, which is the reference.
        """
        curve, cells = plain_curve(self._scale, doses), np.arange(len(chosen))
        departure = departures[cells, chosen] - departures[:, -1]
        return np.append((curve[chosen] - curve[-1]).mean(axis=0), departure.mean())

    def corrected(self, changes: Floats) -> tuple[float, float]:
        """The held-out units' correction to a predicted effect, and its standard error.

        `changes` is (fold, regressor), with rows from `change`. Each fold's row is corrected by
        that fold's units alone.
        """
        weights = (self._design @ self._inverse[:, : changes.shape[1]] * changes[self.fold]).sum(1)
        noise = self._residual - self._design @ self._correction
        by_tile = np.bincount(self._tile, weights * noise)
        variance = max(
            by_tile @ by_tile * (1 + 1 / self.freedom), (weights @ weights) * np.mean(noise**2)
        )
        return float(weights @ self._residual), float(np.sqrt(variance))

    def fold_of(self, cells: Points) -> Ints:
        """Each cell's fold, which is that of the nearest fitted unit."""
        index = NeighbourIndex(self._sample.position, self._sample.site)
        return self.fold[index.nearest(cells.position, cells.site, 1)[0][:, 0]]

    def _contrasts(
        self, fit: Whitening, held: Bools, controls: Floats, rng: np.random.Generator
    ) -> Floats:
        """The held-out units' contrasts of the check's regressors, and last of the residual.

        These units come last in the order, so their contrasts are independent of those that `fit`
        used.
        """
        sample, regression = self._sample, fit.regression
        residual = (
            sample.outcome
            - regression.level(sample)
            - regression.design(sample) @ fit.coefficients.mean
        )
        curve = plain_curve(self._scale, sample.dose)
        departure = _departure_at_own_dose(fit, sample)
        columns = np.column_stack([curve - curve.mean(axis=0), departure, controls, residual])
        rank = rng.permutation(len(sample)) + len(sample) * held
        index, points = NeighbourIndex(sample.position, sample.site, rank), sample[held]
        earlier, _ = index.nearest(
            points.position, points.site, WHITENING_NEIGHBOURS, before=rank[held]
        )
        weights, variance = fit.field.weights(sample.position, points.position, earlier)
        contrasts = columns[held] - as_matrix(weights, earlier, len(sample)) @ columns
        contrasts /= np.sqrt(variance)[:, None]
        contrasts[:, -1] = np.clip(contrasts[:, -1], -2 * HUBER, 2 * HUBER)
        return contrasts


def _departure_at_own_dose(fit: Whitening, sample: Points) -> Floats:
    """Each unit's predicted departure from the mean curve, at the dose that it received.

    Its mean departure over all doses is subtracted, since a constant shift belongs to the land.
    """
    terms = fit.regression.terms
    curves = CellCurves.of(fit, sample, np.quantile(sample.dose, CURVE_POINTS))
    own = terms.response(sample.dose, terms.moderators(sample))
    usual = terms.response(sample.dose, np.tile(curves.usual, (len(sample), 1)))
    departure = (own - usual) @ fit.coefficients.mean[terms.in_response]
    return departure - curves.departures(sample).mean(axis=1)
