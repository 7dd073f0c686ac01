"""The most profitable dose for each cell. Doses vary only as far as held-out units confirm.

A cell's heterogeneous effect h(cell, a) is its fitted response at dose a, less the mean response of
all cells there. Its predicted net gain from dose a over the reference dose r is

    price (average effect of a against r) - cost (a - r) + shrinkage price (h(a) - h(r))

The average effect is that of `response`. `find_policy` sets the shrinkage, between 0 and 1, from
the cross-validation in `HeldOutCheck`. With a shrinkage of 0, all cells get one flat dose.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import stats

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.average import MeanCurve, small_dose_basis, spatial_tiles, with_whole_units
from geodose.effects.estimates import Estimate
from geodose.effects.points import Points
from geodose.effects.regression import (
    WHITENING_NEIGHBOURS,
    DesignTerms,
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

CONTENDING_ERRORS = (
    2.0  # a dose within this many standard errors of the best could have been chosen
)

FOLDS = 4
TILES = 48  # that are dealt to the folds
RIDGE = 0.01  # of the check's regression; it matters only where a column is nearly zero
LARGEST_UNIT_SHARE = 0.2  # of the sample; larger assignment units are not held out whole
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
        gain: The mean gain per cell over the reference.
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
        response: The regression on all units, which gives the heterogeneous effects.
        curve: Its average effects.
        check: Its cross-validation, which gives the shrinkage and what varying the dose gains.
        cells: The cells to prescribe for.
        allowed: (cell, dose). Which of `choice.doses` each cell may get.
        choice: The doses and prices, in the user's units.
        alpha: One minus the confidence level of the gain's interval.
    """
    doses = np.array([*choice.doses, choice.reference])
    rescaled_doses = cast(Rescaling, response.scales.dose)(doses)
    price = choice.price * curve.outcome_unit
    curves = ResponseSurface.of(response.regression).curves(cells, rescaled_doses)
    rows = curve.response_rows(curves.mean_moderators, doses)
    contrasts = choice.price * (rows - rows[-1])  # of each dose's mean revenue over the reference's
    mean_gain = curve.estimate(contrasts).estimate - choice.cost * (doses - choice.reference)

    # Vary the dose only if held-out units confirm heterogeneous effects, and varying gains enough.
    rule = Rule(curves, mean_gain, price, _shrinkage(check))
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

    # The gain is each dose's mean gain times its share of the cells, plus the heterogeneous part.
    shares: Floats = np.bincount(flat, minlength=len(doses)) / len(cells)
    heterogeneous = 0.0
    heterogeneous_error = 0.0
    if rule.shrinkage or np.ptp(flat):
        fold_curves = [surface.curves(cells, rescaled_doses) for surface in check.surfaces]
        fold_rules = [replace(rule, curves=each) for each in fold_curves]
        shares, heterogeneous, heterogeneous_error = _held_out_gain(
            fold_rules, check, cells, allowed
        )
    gain = float(shares @ mean_gain + heterogeneous)
    error = np.hypot(curve.estimate(shares[None] @ contrasts).error[0], heterogeneous_error)
    candidates = np.flatnonzero(allowed.any(axis=0))
    critical_value = _critical_value(curve, contrasts[candidates], mean_gain[candidates], alpha)
    half_width = float(critical_value * error)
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


def _critical_value(curve: MeanCurve, contrasts: Floats, mean_gain: Floats, alpha: float) -> float:
    """The standard errors in the gain's half-width, allowing for the choice of the best dose.

    The best of several doses that are alike looks better than it is. So the interval is that of a
    simultaneous band over the doses that are not clearly worse. A clear winner's is pointwise.
    """
    winner = mean_gain.argmax()
    error_of_lead = curve.estimate(contrasts - contrasts[winner]).error
    contends = mean_gain[winner] - mean_gain <= CONTENDING_ERRORS * error_of_lead
    simultaneous = np.quantile(curve.estimate(contrasts[contends]).largest_t(), 1 - alpha)
    return float(max(simultaneous, stats.t.ppf(1 - alpha / 2, curve.degrees_of_freedom)))


def _held_out_gain(
    rules: list[Rule], check: HeldOutCheck, cells: Points, allowed: Bools
) -> tuple[Floats, float, float]:
    """Each dose's share of the cells, the mean gain from heterogeneous effects, and its error.

    The cells of fold k get their doses from `rules[k]`, whose heterogeneous effects were fitted
    without that fold. The gain is those fits' unshrunk prediction, corrected by held-out units.
    """
    fold = check.fold_of(cells)
    shares = []
    predicted = []
    for number, rule in enumerate(rules):
        rows = np.flatnonzero(fold == number)
        if len(rows) == 0:  # with few cells a fold may have none, and all cells stand in
            rows = np.arange(len(cells))
        chosen = best(rule.gains(cells[rows]), allowed[rows])
        heterogeneous = rule.curves.heterogeneous_effects(cells[rows])
        shares.append(np.bincount(chosen, minlength=len(rule.mean_gain)) / len(rows))
        predicted.append(
            np.mean(heterogeneous[np.arange(len(rows)), chosen] - heterogeneous[:, -1])
        )
    correction, error = check.correction(np.array(predicted))
    price = rules[0].price
    return np.mean(shares, axis=0), price * (float(np.mean(predicted)) + correction), price * error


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
        design_terms = cast(DesignTerms, response.design_terms)
        self._tile = spatial_tiles(sample, rng, TILES)
        # What an assignment unit shares would pass for an effect, if part of it were fitted on.
        unit = design_terms.assignment_unit
        if np.bincount(unit + 1)[1:].max(initial=0) <= LARGEST_UNIT_SHARE * len(sample):
            self._tile = with_whole_units(self._tile, unit)
        self.fold = splits.folds(self._tile, np.zeros(len(sample), int), FOLDS, rng)
        self.degrees_of_freedom = int(self._tile.max())

        controls = np.hstack([response.regression.controls, design_terms.spillover])
        self._basis_size = small_dose_basis(self._dose_scale, sample.dose[:1]).shape[1]
        regressors = self._basis_size + 1 + controls.shape[1]
        self._contrasts = np.empty((len(sample), regressors + 1))
        self.surfaces: list[ResponseSurface] = []
        for fold in range(FOLDS):
            held_out = self.fold == fold
            others = WhitenedRegression(
                sample[~held_out], response.atoms, response.options, rng, design_terms[~held_out]
            )
            self.surfaces.append(ResponseSurface.of(others))
            self._contrasts[held_out] = self._held_out_contrasts(others, held_out, controls, rng)

        design = self._contrasts[:, :-1]
        residual = self._contrasts[:, -1]
        self._inverse_gram = np.linalg.inv(design.T @ design + RIDGE * np.eye(regressors))
        self._coefficients = self._inverse_gram @ design.T @ residual

    def calibration_slope(self) -> tuple[float, float]:
        """The slope 1 + d, and its standard error."""
        d, error = self.correction(np.ones(FOLDS))
        # If the response does not vary, each pair of folds enters twice, with fit and check
        # swapped. That doubles the variance.
        return 1 + d, float(np.sqrt(2) * error)

    def correction(self, predicted: Floats) -> tuple[float, float]:
        """The held-out units' correction to a heterogeneous effect, and its standard error.

        `predicted` is (fold,), with the effect that each fold's fit predicts. With the check's
        design Z, the coefficient d is sum_i w_i r_i, where w is its row of (Z'Z)^-1 Z'. The
        correction is sum_i w_i r_i predicted[fold of i], so each fold's prediction is corrected by
        that fold's units alone. If all are equal, it is d times the prediction.

        The variance is the larger of one clustered by tile and one for independent noise.
        """
        design = self._contrasts[:, :-1]
        residual = self._contrasts[:, -1]
        weights = design @ self._inverse_gram[:, self._basis_size] * predicted[self.fold]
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
        return contrasts / np.sqrt(variance)[:, None]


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
