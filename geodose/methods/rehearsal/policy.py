"""The most profitable dose for each cell. Doses vary only as far as held-out units confirm."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import stats

from geodose.arrays import Bools, Floats, Ints
from geodose.methods.effects import Estimate
from geodose.methods.rehearsal.cell_curves import CellCurves
from geodose.methods.rehearsal.held_out import HeldOutCheck
from geodose.methods.rehearsal.mean_curve import MeanCurve
from geodose.methods.rehearsal.points import Points
from geodose.methods.rehearsal.regression import Whitening
from geodose.methods.rehearsal.response_fit import ResponseFit
from geodose.models.learners import Rescaling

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
    borne_out = share > stats.t.ppf(1 - CHANCE_OF_FALSE_VARIATION, check.freedom) * error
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
    reach = float(stats.t.ppf(1 - alpha / 2, curve.freedom) * error)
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
