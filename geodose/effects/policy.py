"""The most profitable dose for each cell. Doses vary only as far as held-out units confirm.

Each cell's response curve at a few doses, in a form that is small and quick to evaluate.

The response, fitted without each quarter of the units in turn and checked on that quarter.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import stats

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.average import MeanCurve, plain_curve, tiles_of
from geodose.effects.estimates import Estimate
from geodose.effects.points import Points
from geodose.effects.regression import HUBER, WHITENING_NEIGHBOURS, ResponseFit, Whitening
from geodose.effects.terms import HalfRanked, Terms
from geodose.models.covariance import as_matrix
from geodose.models.learners import Rescaling
from geodose.spatial import splits
from geodose.spatial.neighbours import NeighbourIndex


@dataclass(frozen=True, eq=False)
class CellCurves:
    """The mean response curve of some cells, and how any cell's curve departs from it.

    Doses and outcomes are rescaled, as in Points.
    """

    terms: Terms
    usual: Floats  # those cells' mean moderators; see `Terms.moderators`
    mean: Floats  # by dose
    slopes: Floats  # (moderator, dose)

    @classmethod
    def of(cls, whitening: Whitening, cells: Points, doses: Floats) -> "CellCurves":
        terms = whitening.regression.terms
        coefficients = whitening.coefficients.mean[terms.in_response]
        usual = terms.moderators(cells).mean(axis=0)
        # The response is linear in the moderators, so a step along each gives its slope.
        steps = usual + np.eye(len(usual) + 1, len(usual), -1)
        curves = np.column_stack(
            [terms.response(np.full(len(steps), dose), steps) @ coefficients for dose in doses]
        )
        return cls(terms, usual, curves[0], curves[1:] - curves[0])

    def departures(self, cells: Points) -> Floats:
        """(cell, dose): each cell's response less the mean curve."""
        return (self.terms.moderators(cells) - self.usual) @ self.slopes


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
        self.degrees_of_freedom = int(self._tile.max())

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
            by_tile @ by_tile * (1 + 1 / self.degrees_of_freedom),
            (weights @ weights) * np.mean(noise**2),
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


CHANCE_OF_FALSE_VARIATION = 0.05
LEAST_WORTH_VARYING = 0.005  # the mean gain per cell, in the outcome's interquartile ranges


@dataclass(frozen=True)
class Choice:
    """The doses to choose from, the price of a unit of outcome and the cost of a unit of dose."""

    doses: tuple[float, ...]
    reference: float
    price: float = 1.0
    cost: float = 0.0


@dataclass(frozen=True, eq=False)
class Rule:
    """Predicts each cell's net gain over the reference dose, which comes last in its arrays."""

    curves: CellCurves
    mean_gain: Floats
    value: float  # the price of one unit of the rescaled outcome
    trust: float  # the share of a cell's predicted departure that counts

    def gains(self, cells: Points) -> Floats:
        """(cell, dose): the net gain of each dose. The reference has no column."""
        departures = self.curves.departures(cells)
        own = self.trust * self.value * (departures[:, :-1] - departures[:, -1:])
        return self.mean_gain[:-1] + own


@dataclass(frozen=True, eq=False)
class Policy:
    rule: Rule
    flat_dose: float  # the best single dose for all cells; NaN if some cells may not get it
    gain: Estimate  # the mean gain per cell over the reference, checked on held-out units
    gain_over_flat: float  # the fit's mean gain per cell over the flat dose; 0 if doses do not vary


def best(gains: Floats, allowed: Bools) -> Ints:
    return np.where(allowed, gains, -np.inf).argmax(axis=1)


def find_policy(
    response: ResponseFit,
    curve: MeanCurve,
    check: HeldOutCheck,
    cells: Points,
    allowed: Bools,
    choice: Choice,
    alpha: float,
) -> Policy:
    """The policy for these cells. `allowed` is (cell, dose): which doses each may get."""
    given = np.array([*choice.doses, choice.reference])
    doses, value = cast(Rescaling, response.scales.dose)(given), choice.price * curve.unit
    costs = choice.cost * (given - choice.reference)

    def rule_of(whitening: Whitening, trust: float) -> Rule:
        curves = CellCurves.of(whitening, cells, doses)
        return Rule(curves, value * (curves.mean - curves.mean[-1]) - costs, value, trust)

    share, error = check.share_come_true()
    borne_out = share > stats.t.ppf(1 - CHANCE_OF_FALSE_VARIATION, check.degrees_of_freedom) * error
    rule = rule_of(response.whitening, min(share, 1.0) * borne_out)
    gains, flat = rule.gains(cells), best(rule.mean_gain[:-1], allowed)
    each = np.arange(len(cells))
    over_flat = float(np.mean(gains[each, best(gains, allowed)] - gains[each, flat]))
    if over_flat < LEAST_WORTH_VARYING * value:
        rule, over_flat = replace(rule, trust=0.0), 0.0
    if not rule.trust and (given[flat] == choice.reference).all():
        return Policy(rule, choice.reference, Estimate(0.0, 0.0, 0.0), 0.0)

    blind = [rule_of(whitening, rule.trust) for whitening in check.fits]
    gain, error = _held_out_gain(blind, check, cells, allowed, doses)
    # Only the mean curve's error allows for trial plots, so the larger of the two is taken.
    of_curve = curve.effects(rule.curves.usual, doses, doses[-1]).error[flat].mean()
    error = max(error, choice.price * of_curve)
    flat_dose = float(given[flat[0]]) if np.ptp(flat) == 0 else np.nan
    reach = float(stats.t.ppf(1 - alpha / 2, curve.degrees_of_freedom) * error)
    return Policy(rule, flat_dose, Estimate(gain, gain - reach, gain + reach), over_flat)


def _held_out_gain(
    rules: list[Rule], check: HeldOutCheck, cells: Points, allowed: Bools, doses: Floats
) -> tuple[float, float]:
    """The mean gain per cell, and its standard error.

    Each fold's cells get their doses from a rule that was fitted without that fold.
    """
    fold, value = check.fold_of(cells), rules[0].value
    predicted, changes = [], []
    for number, rule in enumerate(rules):
        # With few cells a fold may have none, and then all cells are used for it.
        rows = np.flatnonzero((fold == number) | ~np.any(fold == number))
        chosen = best(rule.gains(cells[rows]), allowed[rows])
        changes.append(check.change(doses, rule.curves.departures(cells[rows]), chosen))
        predicted.append(rule.mean_gain[chosen].mean() + value * changes[-1][-1])
    correction, error = check.corrected(np.array(changes))
    return float(np.mean(predicted) + value * correction), value * error
