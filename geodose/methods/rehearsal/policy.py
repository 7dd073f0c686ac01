"""The dose that pays best in each cell, varied only as far as held-out land bears out."""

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
LEAST_WORTH_VARYING = 0.005  # a cell's mean gain, in the outcome's interquartile ranges


@dataclass(frozen=True)
class Choice:
    """What is to be chosen, in the user's units."""

    doses: tuple[float, ...]
    reference: float
    price: float = 1.0
    cost: float = 0.0


@dataclass(frozen=True, eq=False)
class Rule:
    """Gains over the reference. Its arrays have the reference as one more, last dose."""

    curves: CellCurves
    mean_gain: Floats
    value: float  # of a rescaled outcome
    trust: float  # the share of a cell's predicted departure that counts

    def gains(self, cells: Points) -> Floats:
        """(cell, dose), without the reference."""
        departures = self.curves.departures(cells)
        own = self.trust * self.value * (departures[:, :-1] - departures[:, -1:])
        return self.mean_gain[:-1] + own


@dataclass(frozen=True, eq=False)
class Policy:
    rule: Rule
    flat_dose: float  # the best one for all cells; NaN if some may not get it
    gain: Estimate  # a cell's mean over the reference, on held-out land
    gain_over_flat: float  # a cell's mean, as the fit expects it; zero where the dose is flat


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
    """For these cells, each of which may get the doses that its row of `allowed` marks."""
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
    # The check knows nothing of plots, and the mean curve does.
    of_curve = curve.effects(rule.curves.usual, doses, doses[-1]).error[flat].mean()
    error = max(error, choice.price * of_curve)
    flat_dose = float(given[flat[0]]) if np.ptp(flat) == 0 else np.nan
    reach = float(stats.t.ppf(1 - alpha / 2, curve.freedom) * error)
    return Policy(rule, flat_dose, Estimate(gain, gain - reach, gain + reach), over_flat)


def _held_out_gain(
    rules: list[Rule], check: HeldOutCheck, cells: Points, allowed: Bools, doses: Floats
) -> tuple[float, float]:
    """And its standard error. Each fold's cells get their doses from a rule that never saw them."""
    fold, value = check.fold_of(cells), rules[0].value
    predicted, changes = [], []
    for number, rule in enumerate(rules):
        # Among a few cells a fold may have none, and then all stand in for it.
        rows = np.flatnonzero((fold == number) | ~np.any(fold == number))
        chosen = best(rule.gains(cells[rows]), allowed[rows])
        changes.append(check.change(doses, rule.curves.departures(cells[rows]), chosen))
        predicted.append(rule.mean_gain[chosen].mean() + value * changes[-1][-1])
    correction, error = check.corrected(np.array(changes))
    return float(np.mean(predicted) + value * correction), value * error
