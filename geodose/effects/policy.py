"""The most profitable dose for each cell. Doses vary only as far as held-out units confirm.

A cell's heterogeneous effect h(cell, a) is its fitted response at dose a, less the mean response of
all cells there. Its predicted net gain from dose a over the reference dose r is

    price (mean response(a) - mean response(r)) - cost (a - r) + shrinkage price (h(a) - h(r))

`find_policy` sets the shrinkage, between 0 and 1, from the cross-validation in `HeldOutCheck`. With
a shrinkage of 0, all cells get one flat dose.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import stats

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.average import MeanCurve, small_dose_basis, spatial_tiles
from geodose.effects.estimates import Estimate
from geodose.effects.points import Points
from geodose.effects.regression import (
    HUBER_THRESHOLD,
    WHITENING_NEIGHBOURS,
    ResponseFit,
    WhitenedRegression,
)
from geodose.effects.terms import RankScale, Terms
from geodose.models.covariance import as_matrix
from geodose.models.learners import Rescaling
from geodose.spatial import splits
from geodose.spatial.neighbours import NeighbourIndex

SIGNIFICANCE_LEVEL = 0.05  # of the one-sided test that the calibration slope is above zero
LEAST_WORTH_VARYING = 0.005  # the mean gain per cell, in the outcome's interquartile ranges

FOLDS = 4
TILES = 48  # that are dealt to the folds
RIDGE = 0.01  # of the check's regression; it matters only where a column is nearly zero
LARGEST_RESIDUAL = 2 * HUBER_THRESHOLD  # held-out contrasts are clipped here
CENTRING_LEVELS = np.linspace(0.05, 0.95, 10)  # quantiles of the dose, over which h is centred


@dataclass(frozen=True)
class Choice:
    """The doses to choose from, the price of a unit of outcome and the cost of a unit of dose."""

    doses: tuple[float, ...]
    reference: float
    price: float = 1.0
    cost: float = 0.0


@dataclass(frozen=True, eq=False)
class Rule:
    """Predicts each cell's net gain over the reference dose, by the module's formula.

    Attributes:
        curves: At the doses to choose from, and last at the reference.
        mean_gain: (dose + 1,). The cells' mean net gain at those doses.
        price: Of one unit of the rescaled outcome.
        shrinkage: The factor on heterogeneous effects.
    """

    curves: CellCurves
    mean_gain: Floats
    price: float
    shrinkage: float

    def gains(self, cells: Points) -> Floats:
        """(cell, dose): the net gain of each dose. The reference has no column."""
        heterogeneous = self.curves.heterogeneous_effects(cells)
        over_reference = heterogeneous[:, :-1] - heterogeneous[:, -1:]
        return self.mean_gain[:-1] + self.shrinkage * self.price * over_reference


@dataclass(frozen=True, eq=False)
class Policy:
    """A rule for choosing doses, and what it is expected to gain.

    Attributes:
        rule: Gives any cell's gains, of which `best` picks the largest.
        flat_dose: The best single dose for all cells, or NaN if some cells may not get it.
        gain: The mean gain per cell over the reference, estimated on held-out units.
        gain_over_flat: The fitted mean gain per cell over the flat dose; 0 if doses do not vary.
    """

    rule: Rule
    flat_dose: float
    gain: Estimate
    gain_over_flat: float


def best(gains: Floats, allowed: Bools) -> Ints:
    """(cell,): the index of each cell's allowed dose with the largest gain."""
    return np.where(allowed, gains, -np.inf).argmax(axis=1)


def find_policy(
    response: ResponseFit,
    *,
    curve: MeanCurve,
    check: HeldOutCheck,
    cells: Points,
    allowed: Bools,
    choice: Choice,
    alpha: float,
) -> Policy:
    """The policy for these cells.

    Args:
        response: The regression on all units, which gives the rule.
        curve: Its average effects, whose standard error is a floor for that of the gain.
        check: Its cross-validation, which gives the shrinkage and the gain.
        cells: The cells to prescribe for.
        allowed: (cell, dose). Which of `choice.doses` each cell may get.
        choice: The doses and prices, in the user's units.
        alpha: One minus the confidence level of the gain's interval.
    """
    doses = np.array([*choice.doses, choice.reference])
    rescaled_doses = cast(Rescaling, response.scales.dose)(doses)
    price = choice.price * curve.outcome_unit
    costs = choice.cost * (doses - choice.reference)

    def rule_of(surface: ResponseSurface, shrinkage: float) -> Rule:
        curves = surface.curves(cells, rescaled_doses)
        mean_gain = price * (curves.mean - curves.mean[-1]) - costs
        return Rule(curves, mean_gain, price, shrinkage)

    # Vary the dose only if held-out units confirm heterogeneous effects, and varying gains enough.
    rule = rule_of(ResponseSurface.of(response.regression), _shrinkage(check))
    gains = rule.gains(cells)
    varied = best(gains, allowed)
    flat = best(rule.mean_gain[:-1], allowed)
    each_cell = np.arange(len(cells))
    gain_over_flat = float(np.mean(gains[each_cell, varied] - gains[each_cell, flat]))
    if gain_over_flat < LEAST_WORTH_VARYING * price:
        rule = replace(rule, shrinkage=0.0)
        gain_over_flat = 0.0
    if rule.shrinkage == 0 and (doses[flat] == choice.reference).all():
        no_gain = Estimate(0.0, 0.0, 0.0)
        return Policy(rule, flat_dose=choice.reference, gain=no_gain, gain_over_flat=0.0)

    fold_rules = [rule_of(surface, rule.shrinkage) for surface in check.surfaces]
    gain, held_out_error = _held_out_gain(fold_rules, check, cells, allowed, rescaled_doses)
    # Only the mean curve's error allows for trial plots, so the larger of the two is taken.
    effects = curve.effects(rule.curves.mean_moderators, rescaled_doses, rescaled_doses[-1])
    error = max(held_out_error, choice.price * effects.error[flat].mean())
    half_width = float(stats.t.ppf(1 - alpha / 2, curve.degrees_of_freedom) * error)
    return Policy(
        rule,
        flat_dose=float(doses[flat[0]]) if np.ptp(flat) == 0 else np.nan,
        gain=Estimate(gain, gain - half_width, gain + half_width),
        gain_over_flat=gain_over_flat,
    )


def _shrinkage(check: HeldOutCheck) -> float:
    """The calibration slope, up to 1, if it is significantly above zero. Otherwise 0."""
    slope, error = check.calibration_slope()
    critical_value = stats.t.ppf(1 - SIGNIFICANCE_LEVEL, check.degrees_of_freedom)
    if slope > critical_value * error:
        return min(slope, 1.0)
    return 0.0


def _held_out_gain(
    rules: list[Rule], check: HeldOutCheck, cells: Points, allowed: Bools, doses: Floats
) -> tuple[float, float]:
    """The mean gain per cell, and its standard error.

    The cells of fold k get their doses from `rules[k]`, which was fitted without that fold. The
    gain is the mean of what those fits predict, unshrunk, plus the held-out units' correction.
    """
    fold = check.fold_of(cells)
    price = rules[0].price
    predicted = []
    changes = []
    for number, rule in enumerate(rules):
        rows = np.flatnonzero(fold == number)
        if len(rows) == 0:  # with few cells a fold may have none, and all cells stand in
            rows = np.arange(len(cells))
        chosen = best(rule.gains(cells[rows]), allowed[rows])
        heterogeneous = rule.curves.heterogeneous_effects(cells[rows])
        change = check.regressor_change(doses, heterogeneous, chosen)
        mean_heterogeneous_effect = change[-1]
        predicted.append(rule.mean_gain[chosen].mean() + price * mean_heterogeneous_effect)
        changes.append(change)
    correction, error = check.correction(np.array(changes))
    return float(np.mean(predicted) + price * correction), price * error


class HeldOutCheck:
    """Spatial cross-validation of the fitted response.

    The regression is fitted without each fold in turn, and gives that fold's residuals r and
    heterogeneous effects h. One small regression on the contrasts of all folds then fits

        r = small_dose_basis(dose) c + d h + controls e + noise

    So c corrects the mean curve, and 1 + d is the calibration slope of the heterogeneous effects: 1
    if held-out units confirm them in full, and 0 if they are noise.

    Attributes:
        fold: (unit,). The fold of each unit of the sample.
        surfaces: For each fold, the response fitted without it.
        degrees_of_freedom: The number of tiles, less 1.
    """

    def __init__(self, response: ResponseFit) -> None:
        sample = response.sample
        self._sample = sample
        self._dose_scale = cast(RankScale, response.regression.terms.dose_scale)
        rng = response.streams("M8", "held out")
        self._tile = spatial_tiles(sample, rng, TILES)
        self.fold = splits.folds(self._tile, np.zeros(len(sample), int), FOLDS, rng)
        self.degrees_of_freedom = int(self._tile.max())

        controls = response.regression.controls
        self._basis_size = small_dose_basis(self._dose_scale, sample.dose[:1]).shape[1]
        regressors = self._basis_size + 1 + controls.shape[1]
        self._contrasts = np.empty((len(sample), regressors + 1))
        self.surfaces: list[ResponseSurface] = []
        for fold in range(FOLDS):
            held_out = self.fold == fold
            others = WhitenedRegression(sample[~held_out], response.atoms, response.options, rng)
            self.surfaces.append(ResponseSurface.of(others))
            self._contrasts[held_out] = self._held_out_contrasts(others, held_out, controls, rng)

        design = self._contrasts[:, :-1]
        residual = self._contrasts[:, -1]
        self._inverse_gram = np.linalg.inv(design.T @ design + RIDGE * np.eye(regressors))
        self._coefficients = self._inverse_gram @ design.T @ residual

    def calibration_slope(self) -> tuple[float, float]:
        """The slope 1 + d, and its standard error."""
        only_d = np.zeros((FOLDS, self._basis_size + 1))
        only_d[:, -1] = 1.0
        d, error = self.correction(only_d)
        # If the response does not vary, each pair of folds enters twice, with fit and check
        # swapped. That doubles the variance.
        return 1 + d, float(np.sqrt(2) * error)

    def regressor_change(self, doses: Floats, heterogeneous: Floats, chosen: Ints) -> Floats:
        """The mean change in the dose basis, and last in h, if cells get their chosen doses.

        Args:
            doses: (dose,). Rescaled. The last is the reference, from which changes are measured.
            heterogeneous: (cell, dose). The cells' h.
            chosen: (cell,). Indices into `doses`.
        """
        basis = small_dose_basis(self._dose_scale, doses)
        basis_change = basis[chosen] - basis[-1]
        effect_change = heterogeneous[np.arange(len(chosen)), chosen] - heterogeneous[:, -1]
        return np.append(basis_change.mean(axis=0), effect_change.mean())

    def correction(self, changes: Floats) -> tuple[float, float]:
        """The held-out units' correction to a predicted effect, and its standard error.

        `changes` is (fold, regressor), with rows from `regressor_change`. With the check's design
        Z, the correction is sum_i w_i r_i, where w_i = z_i' (Z'Z)^-1 changes[fold of i]. So each
        fold's row is corrected by that fold's units alone. If all rows are equal, the correction is
        that row times the coefficients (c, d).

        The variance is the larger of one clustered by tile and one for independent noise.
        """
        design = self._contrasts[:, :-1]
        residual = self._contrasts[:, -1]
        coefficient_weights = design @ self._inverse_gram[:, : changes.shape[1]]
        weights = (coefficient_weights * changes[self.fold]).sum(axis=1)
        noise = residual - design @ self._coefficients
        by_tile = np.bincount(self._tile, weights * noise)
        clustered_variance = by_tile @ by_tile * (1 + 1 / self.degrees_of_freedom)
        independent_variance = (weights @ weights) * np.mean(noise**2)
        variance = max(clustered_variance, independent_variance)
        return float(weights @ residual), float(np.sqrt(variance))

    def fold_of(self, cells: Points) -> Ints:
        """(cell,): each cell's fold, which is that of the nearest fitted unit."""
        index = NeighbourIndex(self._sample.position, self._sample.site)
        nearest, _ = index.nearest(cells.position, cells.site, 1)
        return self.fold[nearest[:, 0]]

    def _held_out_contrasts(
        self,
        others: WhitenedRegression,
        held_out: Bools,
        controls: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """(held-out unit, regressor + 1): contrasts of the check's regressors, and last of r.

        The held-out units come last in the order, so their contrasts are independent of those that
        `others` was fitted on.
        """
        sample = self._sample
        centred_outcome = sample.outcome - others.design.site_level(sample)
        residual = centred_outcome - others.design(sample) @ others.coefficients.mean
        basis = small_dose_basis(self._dose_scale, sample.dose)
        heterogeneous = ResponseSurface.of(others).heterogeneous_effect_as_received(sample)
        columns = np.column_stack([basis - basis.mean(axis=0), heterogeneous, controls, residual])

        rank = rng.permutation(len(sample))
        rank[held_out] += len(sample)
        index = NeighbourIndex(sample.position, sample.site, rank)
        points = sample[held_out]
        earlier, _ = index.nearest(
            points.position, points.site, WHITENING_NEIGHBOURS, before=rank[held_out]
        )
        weights, variance = others.field.weights(sample.position, points.position, earlier)
        contrasts = columns[held_out] - as_matrix(weights, earlier, len(sample)) @ columns
        contrasts /= np.sqrt(variance)[:, None]
        contrasts[:, -1] = np.clip(contrasts[:, -1], -LARGEST_RESIDUAL, LARGEST_RESIDUAL)
        return contrasts


@dataclass(frozen=True, eq=False)
class ResponseSurface:
    """The response part of a fitted regression. Doses and outcomes are rescaled, as in `Points`."""

    terms: Terms
    coefficients: Floats  # (response term,)

    @classmethod
    def of(cls, regression: WhitenedRegression) -> ResponseSurface:
        terms = regression.terms
        return cls(terms, regression.coefficients.mean[terms.in_response])

    def curves(self, cells: Points, doses: Floats) -> CellCurves:
        """The response at these doses, as the cells' mean curve and any cell's difference."""
        mean_moderators = self.terms.moderators(cells).mean(axis=0)
        # The response is linear in the moderators, so a unit step along each gives its slope.
        count = len(mean_moderators)
        steps = np.vstack([np.zeros(count), np.eye(count)])
        moderators = mean_moderators + steps
        responses = np.empty((len(steps), len(doses)))
        for column, dose in enumerate(doses):
            columns = self.terms.response(np.full(len(steps), dose), moderators)
            responses[:, column] = columns @ self.coefficients
        mean = responses[0]
        return CellCurves(self.terms, mean_moderators, mean, slopes=responses[1:] - mean)

    def heterogeneous_effect_as_received(self, sample: Points) -> Floats:
        """(unit,): each unit's h at the dose that it received.

        Its mean h over all doses is subtracted, since a constant shift belongs to the baseline.
        """
        curves = self.curves(sample, np.quantile(sample.dose, CENTRING_LEVELS))
        mean_moderators = np.tile(curves.mean_moderators, (len(sample), 1))
        own_terms = self.terms.response(sample.dose, self.terms.moderators(sample))
        mean_terms = self.terms.response(sample.dose, mean_moderators)
        as_received = (own_terms - mean_terms) @ self.coefficients
        return as_received - curves.heterogeneous_effects(sample).mean(axis=1)


@dataclass(frozen=True, eq=False)
class CellCurves:
    """Any cell's response at a few doses, in a form that is small and quick to evaluate.

        response(cell, dose) = mean[dose] + (moderators(cell) - mean_moderators) @ slopes[:, dose]

    Attributes:
        terms: Gives the moderators.
        mean_moderators: (moderator,). Of the cells that the curves were made for.
        mean: (dose,). Those cells' mean response.
        slopes: (moderator, dose).
    """

    terms: Terms
    mean_moderators: Floats
    mean: Floats
    slopes: Floats

    def heterogeneous_effects(self, cells: Points) -> Floats:
        """(cell, dose): each cell's response less the mean curve."""
        return (self.terms.moderators(cells) - self.mean_moderators) @ self.slopes
