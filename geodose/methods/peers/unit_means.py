"""The usual analysis of a trial: least squares on the means of its plots, with robust errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.estimates import Effects, Estimate
from geodose.inference.quantiles import WeightedScores
from geodose.methods.protocol import Advice, Block, Method, Sets
from geodose.models.dose_space import FEW_LEVELS
from geodose.models.fit import Fit
from geodose.models.sample import Sample
from geodose.spatial.neighbours import mean_within

TOLERANCE = 1e-8  # relative; a smaller singular value, or 1 - leverage, is rounding error


@dataclass
class UnitMeans(Method):
    """unit-means: least squares on the means of the assignment units, with HC3 errors."""

    straight_line: bool = False

    needs_dose = True
    uses_location = False

    def calibrate(self, fit: Fit) -> None:
        self.regression = fit.shared(
            ("unit-means", self.straight_line), lambda fit: regress(fit, self.straight_line)
        )

    def predict(self, block: Block) -> Sets:
        regression = self.regression
        dose = np.asarray(block.dose)
        terms = regression.terms(block.features, block.site, dose, dose_around=dose)
        prediction = terms @ regression.coefficients
        half_width = regression.scores.quantile(block.alpha, np.ones(len(block)))
        return Sets.between(prediction - half_width, prediction + half_width, prediction=prediction)

    def advise(self, fit: Fit, units: Ints, doses: Floats, allowed: Bools) -> Advice | None:
        """Effects that all cells share, and the best flat dose. None if they are not estimable.

        The gain's interval comes from the simultaneous band, which allows for choosing the best.
        """
        regression = self.regression
        one_cell = units[:1].repeat(len(doses))
        site = fit.sample.substrate.site[one_cell]
        terms = regression.terms(fit.cells(one_cell).features, site, doses, dose_around=doses)
        contrast = terms - terms[0]
        is_estimable = np.allclose(contrast @ regression.row_space, contrast, atol=1e-6)
        if not is_estimable or regression.degrees_of_freedom < 1:
            return None
        estimate = contrast @ regression.coefficients
        covariance = contrast @ regression.covariance @ contrast.T
        error = np.sqrt(np.maximum(covariance.diagonal(), 0))
        effects = Effects(estimate, error, covariance, regression.degrees_of_freedom)

        chosen = np.where(allowed, estimate, -np.inf).argmax(axis=1)
        gain = estimate[chosen].mean()
        half_width = effects.band_half_width(fit.alpha)[chosen].mean()
        return Advice(effects, chosen, Estimate(gain, gain - half_width, gain + half_width))

    @property
    def claim(self) -> str:
        return "Its scores leave out one plot at a time, so its coverage is measured, not proved."


@dataclass(frozen=True, eq=False)
class Terms:
    """The regression's columns for single cells. A unit's row is the mean of its cells' rows."""

    sites: Ints
    dose_levels: Floats | None  # if the dose is a factor
    degree: int  # of the polynomials in the dose, if it is no factor, and in the dose around
    dose_range: tuple[float, float]
    has_spillover: bool
    feature_columns: Ints
    feature_mean: Floats
    feature_sd: Floats

    def __call__(self, features: Floats, site: Ints, dose: Floats, dose_around: Floats) -> Floats:
        """(cell, term). A site that was not fitted gets the mean of the sites' levels."""
        in_site = (site[:, None] == self.sites).astype(float)
        in_site[~in_site.any(axis=1)] = 1 / len(self.sites)
        standardised = (features[:, self.feature_columns] - self.feature_mean) / self.feature_sd
        columns = [in_site, standardised]
        if self.dose_levels is None:
            columns.append(self._polynomial(dose))
        else:
            # An indicator of each level but the first. Other doses are interpolated.
            for indicator in np.eye(len(self.dose_levels))[1:]:
                columns.append(np.interp(dose, self.dose_levels, indicator))
        if self.has_spillover:
            columns.append(self._polynomial(dose_around))
        return np.column_stack(columns)

    def _polynomial(self, dose: Floats) -> Floats:
        low, high = self.dose_range
        scaled = (dose - low) / ((high - low) or 1.0)
        return scaled[:, None] ** np.arange(1, self.degree + 1)


@dataclass(frozen=True, eq=False)
class Regression:
    """The fit to the units' means."""

    terms: Terms
    coefficients: Floats  # (term,)
    covariance: Floats  # (term, term): HC3
    row_space: Floats  # (term, term): the projection that leaves estimable contrasts unchanged
    degrees_of_freedom: int
    scores: WeightedScores  # each cell's absolute error, from the fit without its unit


def regress(fit: Fit, straight_line: bool) -> Regression:
    """Ordinary least squares on the means of the assignment units, or of cells if there are none.

    With X the units' rows, e their residuals, h their leverages and P = pinv(X), leaving out unit i
    changes the coefficients by -d_i, where d_i = P[:, i] e_i / (1 - h_i). The HC3 covariance is the
    sum of d_i d_i'.
    """
    sample = fit.sample
    cells, outcome = _cells_with_outcomes(fit)
    assignment_unit = cells
    if sample.design.assignment_unit is not None:
        assignment_unit = sample.design.assignment_unit[cells]
    _, unit_of_cell = np.unique(assignment_unit, return_inverse=True)
    features = sample.cells(cells).features
    site = sample.substrate.site[cells]
    dose = np.asarray(sample.doses(cells))

    terms = _choose_terms(sample, features, site, dose, unit_of_cell, straight_line)
    cell_terms = terms(features, site, dose, _dose_around(sample)[cells])
    unit_terms = pd.DataFrame(cell_terms).groupby(unit_of_cell).mean().to_numpy()
    unit_outcome = np.bincount(unit_of_cell, outcome) / np.bincount(unit_of_cell)

    inverse = np.linalg.pinv(unit_terms, TOLERANCE)
    coefficients = inverse @ unit_outcome
    residual = unit_outcome - unit_terms @ coefficients
    leverage = np.einsum("ut,tu->u", unit_terms, inverse)
    # A unit that has a term to itself, such as the only plot of a site, has no residual to scale.
    left_out_residual = residual / np.where(leverage < 1 - TOLERANCE, 1 - leverage, np.inf)
    change = inverse.T * left_out_residual[:, None]  # (unit, term)
    left_out_prediction = (cell_terms * (coefficients - change[unit_of_cell])).sum(axis=1)
    return Regression(
        terms,
        coefficients,
        covariance=change.T @ change,
        row_space=inverse @ unit_terms,
        degrees_of_freedom=len(unit_outcome) - round(leverage.sum()),
        scores=WeightedScores(np.abs(outcome - left_out_prediction)),
    )


def _cells_with_outcomes(fit: Fit) -> tuple[Ints, Floats]:
    """The observed cells of the trial and their outcomes. Outliers count, as they do in a mean."""
    sample = fit.sample
    outcome = np.full(len(sample.outcome), np.nan)
    if sample.outliers is not None:
        outcome = sample.outliers.copy()
    outcome[fit.observed.unit] = fit.observed.outcome
    in_trial = np.isfinite(outcome)
    if sample.design.assignment_unit is not None:
        in_trial &= sample.design.assignment_unit >= 0  # a headland belongs to no unit
    return np.flatnonzero(in_trial), outcome[in_trial]


def _choose_terms(
    sample: Sample,
    features: Floats,
    site: Ints,
    dose: Floats,
    unit_of_cell: Ints,
    straight_line: bool,
) -> Terms:
    """The dose is a factor if it has few levels, each in two units or more, and else a parabola.

    The features are left out if they would take over half of the degrees of freedom.
    """
    units_of_level = pd.Series(unit_of_cell).groupby(dose).nunique()
    is_factor = len(units_of_level) <= FEW_LEVELS and units_of_level.min() >= 2
    dose_levels = units_of_level.index.to_numpy() if is_factor and not straight_line else None

    sites = np.unique(site)
    is_site_feature = np.isin(sample.feature_names, sample.site_features)
    columns = np.flatnonzero(~is_site_feature & (np.ptp(features, axis=0) > 0))
    unit_count = unit_of_cell.max() + 1
    if len(columns) > (unit_count - len(sites)) / 2:
        columns = columns[:0]
    return Terms(
        sites,
        dose_levels,
        degree=1 if straight_line else 2,
        dose_range=(dose.min(), dose.max()),
        has_spillover=sample.design.spillover > 0,
        feature_columns=columns,
        feature_mean=features[:, columns].mean(axis=0),
        feature_sd=features[:, columns].std(axis=0),
    )


def _dose_around(sample: Sample) -> Floats:
    """(unit,): the mean dose within the design's radius of spillover. Targets' doses count too."""
    dose = np.array(sample.dose)
    if sample.design.spillover:
        known = np.isfinite(dose)
        coords = sample.substrate.coords[known]
        site = sample.substrate.site[known]
        dose[known] = mean_within(coords, site, dose[known], sample.design.spillover)
    return dose
