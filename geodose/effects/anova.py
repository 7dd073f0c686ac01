"""The linear model of a small trial: its terms for the dose, least squares, and F tests."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats
from scipy.interpolate import CubicSpline

from geodose.arrays import Bools, Floats, Ints

ALIASED = 1e-8  # a column adds nothing if earlier ones leave less than this share of its length
MOST_LEVELS = 30
SCATTER = 0.03  # neighbouring doses within this share of each other may be one target rate
# A polynomial has one degree, and one more for each of these numbers of units that is reached.
UNITS_FOR_A_DEGREE = (8, 20, 40, 100, 1000)
UNEVEN_GAPS = 3  # a spline overshoots where the widest gap is over this many times the narrowest


class FTest(NamedTuple):
    statistic: float
    numerator: int  # degrees of freedom
    denominator: int
    p_value: float

    @classmethod
    def of(cls, explained: float, numerator: int, left: float, denominator: int) -> "FTest":
        """From the sum of squares that some terms explain, and the one that is left with them."""
        statistic = max(explained, 0) / numerator / (left / denominator) if left else np.inf
        p_value = float(stats.f.sf(statistic, numerator, denominator))
        return cls(statistic, numerator, denominator, p_value)

    def __str__(self) -> str:
        p_value = "p < 0.0001" if self.p_value < 1e-4 else f"p = {self.p_value:.3g}"
        return f"F({self.numerator}, {self.denominator}) = {self.statistic:.4g}, {p_value}"


def independent_columns(design: Floats) -> Bools:
    """Which columns of (unit, term) `design` are not linear combinations of earlier ones."""
    basis = np.zeros((min(design.shape), len(design)))
    is_independent = np.zeros(design.shape[1], bool)
    for number, column in enumerate(design.T):
        earlier = basis[: is_independent.sum()]
        rest = column - earlier.T @ (earlier @ column)
        rest -= earlier.T @ (earlier @ rest)  # Gram-Schmidt needs a second pass for accuracy
        length = np.linalg.norm(rest)
        if length > ALIASED * max(float(np.linalg.norm(column)), 1.0):
            basis[len(earlier)] = rest / length
            is_independent[number] = True
    return is_independent


class LeastSquares:
    """The regression of `outcome` (unit,) on `design` (unit, term), whose columns are independent.

    Attributes:
        coefficients: (term,).
        residuals: (unit,).
        residual_share: (unit,). One less the leverage. These sum to `degrees_of_freedom`.
        sum_of_squares: Of the residuals. It is exactly zero for a perfect fit.
    """

    def __init__(self, design: Floats, outcome: Floats) -> None:
        self.design = design
        self.outcome = outcome
        self._basis, self._triangle = np.linalg.qr(design)
        projection = self._basis.T @ outcome
        self.coefficients = linalg.solve_triangular(self._triangle, projection)
        self.residuals = outcome - self._basis @ projection
        if np.abs(self.residuals).max() <= 1e-12 * np.abs(outcome).max():
            self.residuals = np.zeros(len(outcome))
        self.residual_share = np.maximum(1 - np.square(self._basis).sum(axis=1), 0)
        self.degrees_of_freedom = len(outcome) - design.shape[1]
        self.sum_of_squares = float(self.residuals @ self.residuals)

    @property
    def variance(self) -> float:
        return self.sum_of_squares / self.degrees_of_freedom

    def f_test(self, smaller: "LeastSquares") -> FTest:
        """The test of the terms that a `smaller` model of the same outcomes lacks."""
        return FTest.of(
            explained=smaller.sum_of_squares - self.sum_of_squares,
            numerator=smaller.degrees_of_freedom - self.degrees_of_freedom,
            left=self.sum_of_squares,
            denominator=self.degrees_of_freedom,
        )

    def pooled_covariance(self, contrasts: Floats) -> Floats:
        """The covariance s^2 C (X'X)^-1 C' of the (contrast, term) `contrasts` C."""
        rotated = self._rotated(contrasts)
        return self.variance * rotated @ rotated.T

    def robust_covariance(self, contrasts: Floats, group: Ints) -> tuple[Floats, Floats]:
        """The HC2 covariance of the contrasts, and Satterthwaite's degrees of freedom for each.

        A contrast is a weighted sum of outcomes, sum(w y). Its variance is sum(w^2 e^2 / (1 - h)),
        for residuals e and leverages h. With v = w^2 x the variance of the unit's `group`, the
        degrees of freedom are sum(v)^2 / sum(v^2 / (1 - h)). Without blocks or covariates, and with
        the levels as groups, this is Welch's t test.
        """
        rotated = self._rotated(contrasts)
        # A unit that is fitted exactly says nothing of its own variance, so it gets the pooled one.
        has_residual = self.residual_share > ALIASED
        share = np.where(has_residual, self.residual_share, self.degrees_of_freedom)
        variance = np.where(has_residual, self.residuals**2 / share, self.variance)
        covariance = rotated @ (self._basis.T * variance) @ self._basis @ rotated.T

        group_variance = np.bincount(group, variance)[group] / np.bincount(group)[group]
        degrees = np.full(len(contrasts), float(self.degrees_of_freedom))
        for number, contrast in enumerate(rotated):
            parts = (self._basis @ contrast) ** 2 * group_variance
            if parts.any():
                degrees[number] = 1 / np.sum((parts / parts.sum()) ** 2 / share)
        return covariance, np.clip(degrees, 1, self.degrees_of_freedom)

    def _rotated(self, contrasts: Floats) -> Floats:
        """C R^-1, where X = QR. The weights of the outcomes are this times Q'."""
        return linalg.solve_triangular(self._triangle, contrasts.T, trans="T").T


@dataclass(frozen=True, eq=False)
class DoseTerms:
    """The dose as a factor with `levels`, or else as a polynomial of some `degree`."""

    low: float
    high: float
    levels: Floats | None = None
    degree: int = 0

    @classmethod
    def of(cls, dose: Floats) -> "DoseTerms":
        """The terms that units with these doses support."""
        levels = np.unique(dose)
        if has_levels(dose):
            return cls(levels[0], levels[-1], levels=levels)
        degree = 1 + sum(len(dose) >= units for units in UNITS_FOR_A_DEGREE)
        return cls(levels[0], levels[-1], degree=min(degree, len(levels) - 1))

    @property
    def is_spline(self) -> bool:
        """Whether a dose between levels is interpolated by a cubic spline, and not by a line."""
        if self.levels is None or len(self.levels) == 2:
            return False
        gaps = np.diff(self.levels)
        return bool(gaps.max() <= UNEVEN_GAPS * gaps.min())

    def __call__(self, dose: Floats) -> Floats:
        """(dose, term): the terms at doses from `low` to `high`, without a constant."""
        if self.levels is None:
            scaled = 2 * (dose - self.low) / (self.high - self.low) - 1
            return np.polynomial.legendre.legvander(scaled, self.degree)[:, 1:]
        indicators = np.eye(len(self.levels))[1:]
        terms = np.column_stack([np.interp(dose, self.levels, each) for each in indicators])
        between = ~np.isin(dose, self.levels)
        if self.is_spline and between.any():
            terms[between] = CubicSpline(self.levels, indicators.T)(dose[between])
        return terms

    def groups(self, dose: Floats) -> Ints:
        """Groups of like doses, whose variances can be compared: the levels, or else thirds."""
        if self.levels is not None:
            return np.searchsorted(self.levels, dose)
        third = np.searchsorted(np.quantile(dose, [1 / 3, 2 / 3]), dose)
        return np.unique(third, return_inverse=True)[1]


def has_levels(dose: Floats) -> bool:
    """Whether the doses are a few levels, most of which are replicated."""
    counts = np.unique(dose, return_counts=True)[1]
    are_replicated = bool(np.mean(counts > 1) > 0.5)
    return len(counts) == 2 or (len(counts) <= MOST_LEVELS and are_replicated)


def as_target_rates(dose: Floats) -> Floats:
    """The doses, or the means of their clumps if they scatter closely around a few levels."""
    if has_levels(dose):
        return dose
    values, position = np.unique(dose, return_inverse=True)
    tolerance = SCATTER * np.minimum(np.abs(values), np.ptp(values))
    starts_clump = np.diff(values, prepend=-np.inf) > tolerance
    clump = (np.cumsum(starts_clump) - 1)[position]
    rates = mean_doses(dose, clump)[clump]
    is_close = np.abs(dose - rates) <= tolerance[position]
    return rates if has_levels(rates) and is_close.all() else dose


def mean_doses(dose: Floats, group: Ints) -> Floats:
    """(group,): each one's mean dose. That of equal doses is exact, so levels stay levels."""
    first = dose[np.unique(group, return_index=True)[1]]
    return first + np.bincount(group, dose - first[group]) / np.bincount(group)
