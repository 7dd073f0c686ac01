"""Checks of what the analysis of variance assumes. `benchmarks/small_trials.py` measures them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import KDTree

from geodose.arrays import Floats, Ints
from geodose.effects.anova import ALIASED, FTest, LeastSquares, independent_columns
from geodose.effects.estimates import Caution

# The levels of the tests. A check fires in about this share of the trials that it should pass.
CLEAR = 0.01
LIKELY = 0.05
TYPING_ERROR = 0.001
# A typing error's residual is also this many times as large as any other, and this many SDs.
TIMES_THE_NEXT = 3
TYPING_ERROR_SDS = 8
FEWEST_EVENTS = 5  # at each dose: outcomes other than the commonest one
SKEWED_VARIATION = 0.5  # the SD over the mean, of an outcome that cannot be negative
# Cochran's rule: the mean of n values is nearly normal if n is over this x skewness^2.
COCHRAN = 25
FEWEST_FOR_OWN_VARIANCE = 10  # plots at each dose
MORE_DEGREES = 3  # of the polynomial that lack of fit is tested against
LIKE_DOSES = 0.05  # of the range
MOST_WITHIN_UNITS = 0.1  # of the dose's variance
MOST_SHOWN_EFFECTS = 12


def equal_variances(model: LeastSquares, group: Ints) -> float:
    """The p-value of Bartlett's test on the groups' residuals, each with its share of freedom."""
    degrees = np.bincount(group, model.residual_share)
    tested = degrees > 0.5
    if tested.sum() < 2 or not model.sum_of_squares:
        return 1.0
    degrees = degrees[tested]
    variances = np.bincount(group, model.residuals**2)[tested] / degrees
    # Rounded outcomes may agree exactly by chance, which does not show that they cannot vary.
    rounding = np.diff(np.unique(model.outcome)).min() ** 2 / 12
    variances = np.maximum(variances, max(rounding, ALIASED * model.variance))
    pooled = np.average(variances, weights=degrees)
    correction = 1 + (np.sum(1 / degrees) - 1 / degrees.sum()) / (3 * (len(degrees) - 1))
    statistic = degrees @ np.log(pooled / variances) / correction
    return float(stats.chi2.sf(statistic, len(degrees) - 1))


def typing_error(design: Floats, outcome: Floats) -> int | None:
    """The position of the one value that lies far beyond all others, if there is one.

    It must be far out on a log scale too, since the largest value of a skewed outcome is not an
    error. `design` is (row, term).
    """
    for position in (int(outcome.argmax()), int(outcome.argmin())):
        found = _deleted_residual(design, outcome, position)
        if not found or found.p_value >= TYPING_ERROR:
            continue
        if found.studentised < TYPING_ERROR_SDS or found.times_the_next < TIMES_THE_NEXT:
            continue
        if outcome.min() >= 0 and outcome[position] == outcome.max():
            offset = 0 if outcome.all() else outcome[outcome > 0].min()
            logged = _deleted_residual(design, np.log(outcome + offset), position)
            if not logged or logged.p_value >= CLEAR:
                continue
        return position
    return None


class DeletedResidual(NamedTuple):
    """How far a row lies from the fit to the other rows."""

    studentised: float  # in absolute value
    times_the_next: float  # over the largest residual of the others
    p_value: float  # with Bonferroni's correction for the number of rows


def _deleted_residual(design: Floats, outcome: Floats, position: int) -> DeletedResidual | None:
    """None if the other rows cannot predict this one, or show no noise."""
    others = np.delete(design, position, axis=0)
    if len(others) <= others.shape[1] or not independent_columns(others).all():
        return None
    model = LeastSquares(others, np.delete(outcome, position))
    if not model.sum_of_squares:
        return None
    distance = abs(outcome[position] - design[position] @ model.coefficients)
    variance = model.variance + model.pooled_covariance(design[[position]])[0, 0]
    studentised = distance / np.sqrt(variance)
    p_value = 2 * len(outcome) * stats.t.sf(studentised, model.degrees_of_freedom)
    return DeletedResidual(studentised, distance / np.abs(model.residuals).max(), p_value)


def left_out(row: int, value: float, with_it: pd.DataFrame) -> Caution:
    """The warning of a typing error. `with_it` is the curve from all rows."""
    effects = [
        f"{each.effect:+.4g} ({each.effect_lower:.4g} to {each.effect_upper:.4g}) at {each.dose:g}"
        for each in with_it.head(MOST_SHOWN_EFFECTS).itertuples()
    ]
    explanation = (
        f"The outcome in data row {row + 1}, {value:.10g}, lies far beyond all the others, so it "
        "was left out. Check it against your records."
    )
    if effects:
        explanation += f" If it is real, the effects with it are {', '.join(effects)}."
    return Caution(f"Data row {row + 1} was left out as a likely typing error.", explanation)


def distribution(model: LeastSquares, group: Ints) -> Caution | None:
    """The first reason, if any, why Student's t may not describe the estimates."""
    outcome = model.outcome
    fewest = int(np.bincount(group).min())
    if not model.sum_of_squares:
        return Caution(
            "The model fits every plot exactly, so the intervals have no width.",
            "The residuals are all zero, so they do not measure the noise. Check that the outcome "
            "was measured on each plot, and that no feature was computed from it.",
        )
    values, counts = np.unique(outcome, return_counts=True)
    is_event = outcome != values[counts.argmax()]
    events = np.bincount(group, is_event)
    if len(values) == 2:
        events = np.minimum(events, np.bincount(group, ~is_event))
    if counts.max() >= len(outcome) / 2 and events.min() < FEWEST_EVENTS:
        return Caution(
            "Too few outcomes differ at some dose, so the intervals are rough.",
            f"{counts.max():,} of the {len(outcome):,} plots have the outcome "
            f"{values[counts.argmax()]:g}, and at some dose fewer than {FEWEST_EVENTS} differ from "
            "the rest. Such means are far from normal, and the intervals may be too narrow. "
            "Confirm the result with an exact test or a generalised linear model.",
        )
    if _is_skewed(model, fewest):
        return Caution(
            "The outcome is skewed or has outliers, so the intervals may be too narrow.",
            f"A few extreme values decide the mean of such an outcome, and {fewest:,} plots at a "
            "dose are too few to show how often they occur. The estimates are unbiased, but their "
            "intervals miss more often than stated. Check the extreme values. If a ratio would "
            "answer your question, analyse the logarithm of the outcome.",
        )
    return None


def unequal_variances(group: Ints, differ: bool, has_robust_errors: bool) -> Caution | None:
    """A warning if the variances `differ`, unless robust errors have enough plots for that."""
    fewest = int(np.bincount(group).min())
    if not differ or (has_robust_errors and fewest >= FEWEST_FOR_OWN_VARIANCE):
        return None
    if has_robust_errors:
        why = f"Robust errors allow for that, but only roughly with {fewest} plot(s) at a dose."
    else:
        why = "The evidence is not clear, so the intervals still use one pooled variance."
    return Caution(
        "The variance seems to differ between doses, so some intervals may be too narrow.",
        f"The plots vary more at some doses than at others. {why} Intervals may be too narrow at "
        "the doses that vary most, and too wide at the others.",
    )


def _is_skewed(model: LeastSquares, fewest: int) -> bool:
    """Whether the residuals are too far from normal for the mean of `fewest` plots to be so."""
    has_residual = model.residual_share > ALIASED
    share = model.residual_share[has_residual]
    standardised = model.residuals[has_residual] / np.sqrt(share * model.variance)
    # With normal noise, a squared standardised residual over the freedom has a beta distribution.
    degrees = model.degrees_of_freedom
    largest = np.max(standardised**2) / degrees
    has_outlier = len(share) * stats.beta.sf(largest, 0.5, (degrees - 1) / 2) < CLEAR
    skewness = abs(np.mean(standardised**3)) if has_outlier else 0.0
    if model.outcome.min() >= 0 and len(np.unique(model.outcome)) > 2:
        # Few plots understate skewness. But an outcome that cannot be negative and varies widely
        # must be skewed: a gamma distribution's skewness is twice its SD over its mean.
        variation = np.sqrt(model.variance) / model.outcome.mean()
        if variation > SKEWED_VARIATION:
            skewness = max(skewness, 2 * variation)
    return bool(fewest < COCHRAN * skewness**2)


def lack_of_fit(model: LeastSquares, wider_terms: Floats, degree: int) -> Caution | None:
    """Whether a polynomial of a higher degree, with these (unit, term) terms, fits better."""
    design = np.hstack([model.design, wider_terms])
    design = design[:, independent_columns(design)][:, : len(design) - 2]
    if design.shape[1] <= model.design.shape[1] or not model.sum_of_squares:
        return None
    test = LeastSquares(design, model.outcome).f_test(model)
    if test.p_value >= LIKELY:
        return None
    return Caution(
        "The polynomial does not follow the response, so the effects may be biased.",
        f"The curve is a polynomial of degree {degree}, and one of a higher degree fits better: "
        f"{test}. The response may have a step or a plateau. To assume no shape, round the doses "
        "to a few levels that several plots share.",
    )


def doses_within_units(dose: Floats, unit_dose: Floats) -> Caution | None:
    """Whether rows' doses differ much from the mean dose of their unit. Both are (row,)."""
    share = np.var(dose - unit_dose) / np.var(dose)
    if share <= MOST_WITHIN_UNITS:
        return None
    return Caution(
        "The dose varies within the assignment units.",
        f"{share:.0%} of the dose's variance lies within the units, and each was analysed at its "
        "mean dose. That is right if the variation is error in the record. If the same labels are "
        "used again in each block, give the blocks as --site.",
    )


def sub_samples(
    model: LeastSquares, dose: Floats, factors: list[Ints], places: Floats | None
) -> Caution | None:
    """The first sign, if any, that rows which were taken as plots are not independent."""
    if places is not None and _doses_lie_in_patches(dose, places):
        sign = "Most rows have the same dose as the row that lies nearest."
    elif not model.sum_of_squares:
        return None
    elif factors and _cells_differ(model, dose, factors):
        sign = (
            "Rows with the same block and dose are more alike than the model allows. Either the "
            "effect differs between blocks, or those rows come from one plot."
        )
    elif _consecutive_rows_are_alike(model, dose):
        sign = (
            "Consecutive rows with like doses have like residuals. That is harmless only if the "
            "table was sorted by the outcome."
        )
    else:
        return None
    return of_sub_samples(sign)


def of_sub_samples(sign: str) -> Caution:
    """The warning of sub-samples. `sign` is a sentence on what points to them."""
    return Caution(
        "Rows may be sub-samples of plots, so the intervals may be too narrow.",
        f"{sign} Sub-samples of one plot are not replicates, and counting them so makes the "
        "intervals too narrow. Name the plots' column with --assignment-unit.",
    )


def _doses_lie_in_patches(dose: Floats, places: Floats) -> bool:
    placed = np.isfinite(places).all(axis=1)
    dose = dose[placed]
    if len(dose) < 2:
        return False
    _, found = KDTree(places[placed]).query(places[placed], 2)
    is_own = found[:, 0] == np.arange(len(dose))  # at a shared place, another row may come first
    nearest = np.where(is_own, found[:, 1], found[:, 0])
    share = np.mean(dose[nearest] == dose)
    counts = np.unique(dose, return_counts=True)[1]
    by_chance = counts @ (counts - 1) / (len(dose) * (len(dose) - 1))
    pairs = len(dose) // 2  # two rows are often each other's nearest
    p_value = stats.binom.sf(np.floor(share * pairs) - 1, pairs, by_chance)
    return bool(share > 0.5 and p_value < CLEAR)


def _cells_differ(model: LeastSquares, dose: Floats, factors: list[Ints]) -> bool:
    """The F test of a mean for each combination of block and dose, if most have several rows."""
    cell = np.unique(np.column_stack([dose, *factors]), axis=0, return_inverse=True)[1]
    cells = int(cell.max()) + 1
    if len(dose) < 1.5 * cells:
        return False
    columns = pd.DataFrame(np.column_stack([model.design, model.outcome]))
    within = (columns - columns.groupby(cell).transform("mean")).to_numpy()
    covariates = within[:, :-1][:, independent_columns(within[:, :-1])]
    residuals = within[:, -1] - covariates @ np.linalg.lstsq(covariates, within[:, -1])[0]
    left = float(residuals @ residuals)
    denominator = len(dose) - cells - covariates.shape[1]
    numerator = model.degrees_of_freedom - denominator
    if min(numerator, denominator) < 1:
        return False
    return FTest.of(model.sum_of_squares - left, numerator, left, denominator).p_value < LIKELY


def _consecutive_rows_are_alike(model: LeastSquares, dose: Floats) -> bool:
    """A one-sided test of the correlation of residuals, in consecutive rows with like doses."""
    is_pair = np.abs(np.diff(dose)) <= LIKE_DOSES * np.ptp(dose)
    if not is_pair.any():
        return False
    products = (model.residuals[:-1] * model.residuals[1:])[is_pair]
    correlation = products.mean() / np.mean(model.residuals**2)
    return bool(stats.norm.sf(correlation * np.sqrt(len(products))) < CLEAR)
