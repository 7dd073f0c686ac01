"""The response curve of a trial that is small or has no coordinates, by analysis of variance.

The model for the mean outcome of an assignment unit, such as a plot, is

    outcome = block + covariates' b + response(dose) + noise

with independent noise. `anova` has the algebra, and `small_trial_checks` tests the assumptions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from geodose.arrays import Bools, Floats, Ints
from geodose.effects import small_trial_checks as checks
from geodose.effects.anova import (
    DoseTerms,
    LeastSquares,
    as_target_rates,
    independent_columns,
    mean_doses,
)
from geodose.effects.curve_table import BAND_STEPS, COLUMNS
from geodose.effects.doses import MOST_STEPS, finite_number, multiples_around, round_step
from geodose.effects.estimates import Caution, Effects
from geodose.errors import InputError
from geodose.inference.gates import Refusal
from geodose.models.support import NEAR_A_LEVEL

FEWEST_DEGREES = 2  # of freedom, for the residuals
MOST_VALUES = 50_000_000  # rows x terms
# With this many units, and this many in each group of doses, robust errors cost almost nothing.
MANY_UNITS = 100
MANY_IN_GROUP = 20
GAP = 0.1  # under a polynomial, a dose this share of the range from any given one is interpolated
MOST_LISTED = 6


@dataclass(frozen=True, eq=False)
class Trial:
    """The complete rows of a trial. Each array has a value for each.

    Attributes:
        row: Its number in the source, from 0.
        unit: Its assignment unit. None if those are not known, and each row is taken as one.
        factors: Blocks and other features with labels, by name, as codes.
        covariates: The numeric features, by name.
        places: (row, 2), if there are coordinates. They serve only the checks.
    """

    row: Ints
    dose: Floats
    outcome: Floats
    unit: Ints | None
    factors: dict[str, Ints]
    covariates: dict[str, Floats]
    places: Floats | None = None

    def __getitem__(self, kept: Bools) -> "Trial":
        return Trial(
            row=self.row[kept],
            dose=self.dose[kept],
            outcome=self.outcome[kept],
            unit=None if self.unit is None else self.unit[kept],
            factors={name: codes[kept] for name, codes in self.factors.items()},
            covariates={name: values[kept] for name, values in self.covariates.items()},
            places=None if self.places is None else self.places[kept],
        )


class TrialFit:
    """The model, fitted to the means of a trial's assignment units.

    Attributes:
        unit: (row,): the assignment unit, numbered from 0.
        recorded_dose: (unit,): the mean of its rows' doses.
        dose: (unit,): that, or the target rate that it lies near.
        group: (unit,): from `DoseTerms.groups`.
        adjusted: The names of the features that are in the model.
        has_robust_errors: Whether errors are HC2, and not from the pooled variance.
    """

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        labels = np.arange(len(trial.row)) if trial.unit is None else trial.unit
        self.unit = np.unique(labels, return_inverse=True)[1]
        self.recorded_dose = mean_doses(trial.dose, self.unit)
        if not np.ptp(self.recorded_dose):
            raise InputError(
                "Every plot has the same mean dose, so no doses can be compared. Check "
                "--treatment and --assignment-unit."
            )
        self.dose = as_target_rates(self.recorded_dose)
        self.terms = DoseTerms.of(self.dose)

        adjustment, feature_of_column = self._adjustment()
        self.adjusted = [name for name in dict.fromkeys(feature_of_column) if name]
        design = np.hstack([adjustment, self.terms(self.dose)])
        self._check_estimable(design, feature_of_column)
        outcome = self._unit_means(trial.outcome)
        self.model = LeastSquares(design, outcome)
        self.without_dose = LeastSquares(adjustment, outcome)

        self.group = self.terms.groups(self.dose)
        self.variance_p_value = checks.equal_variances(self.model, self.group)
        self.variances_differ = self.variance_p_value < checks.CLEAR
        is_large = len(outcome) >= MANY_UNITS and np.bincount(self.group).min() >= MANY_IN_GROUP
        self.has_robust_errors = bool(self.variances_differ or is_large)

    def _unit_means(self, values: Floats) -> Floats:
        return np.bincount(self.unit, values) / np.bincount(self.unit)

    def _adjustment(self) -> tuple[Floats, list[str]]:
        """(unit, term): the constant, blocks and covariates, and the feature of each column.

        Columns are centred, so that zero stands for equal shares of a factor's labels and for a
        covariate's mean. The fit there is the least-squares mean.
        """
        trial = self.trial
        labels = {name: np.unique(codes) for name, codes in trial.factors.items()}
        count = sum(map(len, labels.values())) + len(trial.covariates)
        if len(trial.row) * count > MOST_VALUES:
            raise InputError(
                f"{len(trial.row):,} rows with {count:,} blocks and features are too many for an "
                "analysis of variance. Name fewer features, or give the coordinates with --coords."
            )
        columns: list[Floats] = [np.ones(len(self.dose))]
        features = [""]
        # The finest factor comes first, so that one which only groups its labels drops out whole.
        for name in sorted(labels, key=lambda name: -len(labels[name])):
            for label in labels[name][1:]:
                share = self._unit_means((trial.factors[name] == label).astype(float))
                columns.append(share - 1 / len(labels[name]))
                features.append(name)
        for name, values in trial.covariates.items():
            if np.ptp(values):
                means = self._unit_means(values)
                columns.append((means - means.mean()) / values.std())
                features.append(name)
        adjustment = np.column_stack(columns)
        kept = independent_columns(adjustment)
        return adjustment[:, kept], [features[number] for number in np.flatnonzero(kept)]

    def _check_estimable(self, design: Floats, feature_of_column: list[str]) -> None:
        units, count = design.shape
        if units - count < FEWEST_DEGREES:
            used = [f"{count - len(feature_of_column)} for the dose"]
            used += [f"{feature_of_column.count(name)} for {name!r}" for name in self.adjusted]
            fix = "Name fewer --features, or add plots." if self.adjusted else "Add plots."
            raise InputError(
                f"Too few plots: {units} leave no measure of the noise, after one degree of "
                f"freedom for the mean, {_listed(used)}. {FEWEST_DEGREES} must be left. {fix}"
            )
        if independent_columns(design).all():
            return
        if not self.adjusted:
            raise InputError("The doses lie too close together to fit a curve. Check --treatment.")
        feature_of = np.array(feature_of_column)
        dose_terms = design[:, len(feature_of) :]
        culprits = []
        for name in self.adjusted:
            own = design[:, : len(feature_of)][:, np.isin(feature_of, ["", name])]
            if not independent_columns(np.hstack([own, dose_terms])).all():
                culprits.append(name)
        named = _listed([repr(name) for name in culprits or self.adjusted])
        raise InputError(
            f"The effect of the dose cannot be told from that of {named}, since doses are compared "
            "within blocks and at equal features. Leave it out of --features or --site. If it "
            "names the plots, give it as --assignment-unit."
        )

    def reaches(self, doses: Floats) -> Bools:
        return (self.terms.low <= doses) & (doses <= self.terms.high)

    def is_interpolated(self, doses: Floats) -> Bools:
        distance = np.array([np.abs(self.dose - dose).min() for dose in doses])
        is_factor = self.terms.levels is not None
        return distance > (0 if is_factor else GAP * np.ptp(self.dose))

    def snapped(self, doses: Floats) -> Floats:
        """The doses, with each that is very near a level replaced by that level."""
        levels = self.terms.levels
        if levels is None:
            return doses
        gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
        # The second bound keeps apart the low levels of a series such as 0.1, 1, 10 and 100.
        tolerance = np.minimum(NEAR_A_LEVEL * np.ptp(levels), np.minimum(gaps[:-1], gaps[1:]) / 10)
        nearest = np.abs(doses[:, None] - levels).argmin(axis=1)
        is_near = np.abs(doses - levels[nearest]) <= tolerance[nearest]
        return np.where(is_near, levels[nearest], doses)

    def usual_doses(self, steps: int = MOST_STEPS) -> Floats:
        """The levels, or else round numbers across the range."""
        if self.terms.levels is not None:
            return self.terms.levels
        return _round_doses(self.terms.low, self.terms.high, steps)

    def curve(self, doses: Floats, reference: float, alpha: float) -> pd.DataFrame:
        """The figures for each dose. They are NaN beyond the doses that were given."""
        # The band is for the whole curve, whichever of its doses are asked about.
        across = np.union1d(doses[self.reaches(doses)], self.usual_doses(BAND_STEPS))
        terms = self.terms(across)
        changes = terms - self.terms(np.array([reference]))
        adjustment_count = self.without_dose.design.shape[1]
        contrasts = np.hstack([np.zeros((len(terms), adjustment_count)), changes])
        coefficients = self.model.coefficients
        if self.has_robust_errors:
            covariance, degrees = self.model.robust_covariance(contrasts, self.group)
        else:
            covariance = self.model.pooled_covariance(contrasts)
            degrees = np.full(len(terms), self.model.degrees_of_freedom)
        effect = contrasts @ coefficients + 0.0  # adding 0 turns -0 into 0
        error = np.sqrt(np.maximum(covariance.diagonal(), 0))
        interval = stats.t.ppf(1 - alpha / 2, degrees) * error
        band = Effects(effect, error, covariance, degrees.min()).band_half_width(alpha)
        numbers = {
            "mean": coefficients[0] + terms @ coefficients[adjustment_count:],
            "effect": effect,
            "effect_lower": effect - interval,
            "effect_upper": effect + interval,
            "band_lower": effect - band,
            "band_upper": effect + band,
            "confounder_strength": self._confounder_strength(effect, error),
        }
        return pd.DataFrame(numbers, index=across).reindex(doses).reset_index(drop=True)

    def _confounder_strength(self, effect: Floats, error: Floats) -> Floats:
        """Cinelli and Hazlett's (2020) robustness value, 2 / (1 + sqrt(1 + 4 df / t^2))."""
        size = np.abs(effect)
        total = size + np.sqrt(size**2 + 4 * self.model.degrees_of_freedom * error**2)
        return np.divide(2 * size, total, out=np.zeros(len(size)), where=total > 0)


def _round_doses(low: float, high: float, steps: int) -> Floats:
    """Up to about `steps` evenly spaced round numbers from `low` to `high`."""
    doses = multiples_around(round_step((high - low) / steps), low, high)
    return doses[(low <= doses) & (doses <= high)]


def small_trial_table(
    trial: Trial,
    doses: Sequence[float] | None,
    reference: float | None,
    alpha: float,
    cautions: Sequence[Caution] = (),
) -> pd.DataFrame:
    """A row for each dose, with the least-squares mean and the dose's effect.

    The columns are those of `response_table`. `attrs` hold `reference`, `alpha`, `notes` and
    `explanations`.

    Args:
        trial: The data.
        doses: By default the levels, or round numbers across the range.
        reference: The dose that effects are measured from; by default the lowest of `doses`.
        alpha: The chance that an interval misses.
        cautions: Warnings that arose in reading the data.
    """
    with_all_rows = TrialFit(trial)
    typo, fit = _without_typing_error(with_all_rows)
    asked = fit.usual_doses() if doses is None else np.array(doses, float)
    taken = fit.snapped(asked)
    reference = _checked_reference(reference, taken, fit)

    table = fit.curve(taken, reference, alpha)
    by_warning = {caution.warning: caution for caution in (*_cautions(fit), *cautions)}
    cautions = list(by_warning.values())
    if typo is not None:
        with_it = with_all_rows.curve(with_all_rows.snapped(taken), reference, alpha)
        with_it = with_it.assign(dose=asked)[taken != reference].dropna()
        cautions.insert(0, checks.left_out(trial.row[typo], trial.outcome[typo], with_it))
    table["dose"] = asked
    table["refusal"] = np.where(fit.reaches(taken), "", Refusal.BEYOND_DATA.sentence)
    table["interpolated"] = fit.reaches(taken) & fit.is_interpolated(taken)
    table["cells"] = len(fit.trial.row)
    table["extrapolated"] = 0
    table["warning"] = " ".join(caution.warning for caution in cautions)
    table = table.reindex(columns=COLUMNS)

    notes = _notes(fit)
    moved = [f"{a:.10g} as {b:.10g}" for a, b in zip(asked, taken, strict=True) if a != b]
    if moved:
        notes.append(f"Took {_listed(moved)}: a dose so near a level means that level.")
    interpolates = table["interpolated"].any() or fit.is_interpolated(np.array([reference]))[0]
    if interpolates and fit.terms.levels is not None:
        shape = "a cubic spline through their means" if fit.terms.is_spline else "a straight line"
        notes.append(f"Between levels, the curve is assumed to follow {shape}.")
    table.attrs = {
        "reference": reference,
        "alpha": alpha,
        "notes": notes,
        "explanations": [caution.explanation for caution in cautions],
    }
    return table


def _without_typing_error(fit: TrialFit) -> tuple[int | None, TrialFit]:
    """The position of a row that holds a likely typing error, if any, and the fit without it."""
    trial = fit.trial
    typo = checks.typing_error(fit.model.design[fit.unit], trial.outcome)
    if typo is None:
        return None, fit
    try:
        return typo, TrialFit(trial[np.arange(len(trial.row)) != typo])
    except InputError:  # too few plots would be left, and the check for outliers warns instead
        return None, fit


def _checked_reference(reference: float | None, doses: Floats, fit: TrialFit) -> float:
    if reference is None:
        given = doses[fit.reaches(doses) & ~fit.is_interpolated(doses)]
        return float((given if len(given) else fit.usual_doses()).min())
    number = fit.snapped(np.array([finite_number(reference, "The reference")]))
    if not fit.reaches(number)[0]:
        raise InputError(
            f"The reference dose {number[0]:g} lies beyond the doses that were given, so nothing "
            f"can be compared with it. Choose one from {fit.terms.low:g} to {fit.terms.high:g}."
        )
    return float(number[0])


def _cautions(fit: TrialFit) -> list[Caution]:
    trial = fit.trial
    # A polynomial has its test of fit instead, so that few clean trials get any warning.
    level = checks.CLEAR if fit.terms.levels is None else checks.LIKELY
    found = [
        checks.distribution(fit.model, fit.group)
        or checks.unequal_variances(fit.group, fit.variance_p_value < level, fit.has_robust_errors)
    ]
    if fit.terms.levels is None:
        wider = replace(fit.terms, degree=fit.terms.degree + checks.MORE_DEGREES)
        found.append(checks.lack_of_fit(fit.model, wider(fit.dose), fit.terms.degree))
    if trial.unit is None:
        factors = list(trial.factors.values())
        found.append(checks.sub_samples(fit.model, fit.dose, factors, trial.places))
    else:
        found.append(checks.doses_within_units(trial.dose, fit.recorded_dose[fit.unit]))
    return [caution for caution in found if caution]


def _notes(fit: TrialFit) -> list[str]:
    trial = fit.trial
    if trial.unit is None:
        notes = [
            f"Took each of the {len(fit.dose):,} rows as a plot that got its dose separately. If "
            "rows are sub-samples of plots, name the plots' column with --assignment-unit."
        ]
    else:
        notes = [f"Analysed the means of {len(fit.dose):,} plots, from {len(trial.row):,} rows."]
    if fit.terms.levels is None:
        notes.append(
            f"The doses are not a few replicated levels, so the curve is assumed to be a "
            f"polynomial of degree {fit.terms.degree}."
        )
    else:
        sizes = np.bincount(fit.group)
        replicates = " to ".join(f"{size:,}" for size in sorted({sizes.min(), sizes.max()}))
        notes.append(
            f"The dose is a factor with {len(fit.terms.levels)} levels, of {replicates} plots each."
        )
    if (fit.dose != fit.recorded_dose).any():
        notes.append("Took doses that scatter closely around a rate as one level, their mean.")

    adjusted = [
        f"{name!r} ({len(np.unique(trial.factors[name])):,} labels)"
        if name in trial.factors
        else f"{name!r} (a covariate)"
        for name in fit.adjusted
    ]
    if adjusted:
        notes.append(f"Adjusted for {_listed(adjusted)}. Means are least-squares means.")
    features = [*trial.factors, *trial.covariates]
    unused = [repr(name) for name in features if name not in fit.adjusted]
    if unused:
        notes.append(f"Did not need {_listed(unused)}: the other terms leave it no variation.")

    test = fit.model.f_test(fit.without_dose)
    if fit.has_robust_errors:
        why = "The variances clearly differ" if fit.variances_differ else "There are many plots"
        notes.append(
            f"{why}, so intervals use robust (HC2) errors and Satterthwaite's degrees of freedom."
        )
        notes.append(f"The F test of the dose, which assumes equal variances: {test}.")
    else:
        notes.append(
            f"Intervals use the pooled residual SD, {np.sqrt(fit.model.variance):.4g}, with "
            f"{fit.model.degrees_of_freedom:,} degrees of freedom."
        )
        notes.append(f"The F test of the dose: {test}.")
    return notes


def _listed(items: list[str]) -> str:
    if len(items) > MOST_LISTED:
        items = [*items[:MOST_LISTED], f"{len(items) - MOST_LISTED:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
