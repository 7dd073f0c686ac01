"""The design matrix of the regression, and the priors of its coefficients.

The columns come in groups, and the coefficients of a group are independent N(0, v) with one v. The
baseline terms come first, and no dose changes them. The response terms follow.

    Group                                                   Prior
    baseline
      the intercept                                         INTERCEPT
      smooth functions of place, for each of two bases      SMOOTH_BASELINE
      the two coordinates; all covariates                   BASELINE
      cosines of a covariate, for each covariate            BASELINE
    mean response
      the dose                                              SLOPE
      a parabola in the dose; cosines of the dose           CURVE
      an indicator of each atom of the dose                 JUMP
    heterogeneous response
      (mean curve, dose) x a covariate, for each            INTERACTION
      cosines of the dose x a covariate,
        and mean curve x its square, for each               SHAPE_INTERACTION
      mean curve x a basis; dose x a basis, for each        INTERACTION
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from geodose.arrays import Floats
from geodose.effects.points import Points

MOST_NONLINEAR = 30  # covariates that get cosines and interactions
COVARIATE_COSINES = 4
DOSE_COSINES = 8
UNITS_PER_COSINE = 6  # assignment units
INTERACTING_COSINES = 3
LEAST_SLOPE = 0.05  # added to the mean curve before it is used in interactions
ATOM_TOLERANCE = 1e-4
QUANTILE_LEVELS = np.linspace(0, 1, 33)  # at which a variable's rank is interpolated
# How far a linear term continues beyond the data, in multiples of their range.
COORDINATE_EXTRAPOLATION = 1.0
COVARIATE_EXTRAPOLATION = 0.3

CENTRE_COUNTS = (16, 80)  # of the coarse and the fine smooth basis
UNITS_PER_CENTRE = 20  # at least
K_MEANS_STEPS = 4
KERNEL_WIDTH = 8.0  # squared, over the mean squared distance to the nearest centre
WEAKEST_EIGENVALUE = 1e-3  # as a share of the largest; weaker directions are dropped


@dataclass(frozen=True)
class Prior:
    """The prior of a group of terms, whose coefficients share a variance.

    Attributes:
        kind: The part of the model that the terms belong to.
        variance: None if it is to be chosen by marginal likelihood.
        penalty: In degrees of freedom. It shrinks the variance of a weak group to zero.
    """

    kind: Literal["baseline", "smooth baseline", "response"]
    variance: float | None = None
    penalty: float = 0.0


INTERCEPT = Prior("baseline", variance=10.0)
BASELINE = Prior("baseline")
SMOOTH_BASELINE = Prior("smooth baseline")
SLOPE = Prior("response", variance=1.0)  # wide, since shrinking would bias the effect
CURVE = Prior("response")
JUMP = Prior("response", penalty=0.5)
INTERACTION = Prior("response", penalty=0.5)
SHAPE_INTERACTION = Prior("response", penalty=1.0)


class TermGroup(NamedTuple):
    """Some (point, term) columns, and the prior that they share."""

    columns: Floats
    prior: Prior


class CurveFreedom(NamedTuple):
    """The terms that the mean curve has, beside a line and a parabola."""

    cosines: int
    jump_doses: Floats  # rescaled doses that get an indicator each

    @classmethod
    def of_cells(cls, dose: Floats, atoms: Floats) -> "CurveFreedom":
        """The full freedom, as where each cell was given a dose of its own."""
        # A few controls at the lowest dose are no atom, but the response may jump there too.
        repeated_ends = [end for end in (dose.min(), dose.max()) if (dose == end).sum() > 2]
        return cls(DOSE_COSINES, np.union1d(atoms, repeated_ends))

    @classmethod
    def of_units(cls, unit_dose: Floats, atoms: Floats) -> "CurveFreedom":
        """The freedom that these assignment units support, given the dose of each.

        More would let the curve's bends take up the units' own levels. For the same reason, a dose
        that one unit alone received gets no indicator.
        """
        candidates = cls.of_cells(unit_dose, atoms).jump_doses
        replicates = (np.abs(unit_dose[:, None] - candidates) < ATOM_TOLERANCE).sum(axis=0)
        cosines = min(len(unit_dose) // UNITS_PER_COSINE, DOSE_COSINES)
        return cls(cosines, candidates[replicates >= 2])


class Terms:
    """The regression's terms. Calling it gives the (point, term) design matrix.

    It starts with one response curve for all cells. `add_heterogeneous_terms` adds the rest.

    Args:
        sample: The units that the regression is fitted on.
        atoms: The rescaled doses that many units share, such as a trial's levels.
        smooth_baseline: Whether the baseline has smooth functions of place.
        curve: The mean curve's freedom, if it is to be less than `atoms` and the sample suggest.

    Attributes:
        dose_scale: The dose's transform, or None if the dose does not vary.
        priors: The size and the prior of each group, in the order of the columns.
        in_response: (term,). Marks the response terms.
        in_smooth_baseline: (term,). Marks the baseline's smooth functions of place.
    """

    def __init__(
        self,
        sample: Points,
        atoms: Floats,
        *,
        smooth_baseline: bool,
        curve: CurveFreedom | None = None,
    ) -> None:
        self._covariate_scales = [RankScale(values) for values in sample.covariates.T]
        self._coordinate_scales = [RankScale(values) for values in sample.position.T]
        self.dose_scale = RankScale(sample.dose) if np.ptp(sample.dose) > 0 else None

        # The covariates that are most correlated with the outcome get cosines and interactions.
        relevance = [
            abs(scale.standardised(values) @ sample.outcome)
            for scale, values in zip(self._covariate_scales, sample.covariates.T, strict=True)
        ]
        most_relevant_first = np.argsort(relevance, kind="stable")[::-1]
        self._nonlinear = np.sort(most_relevant_first[:MOST_NONLINEAR])

        self._curve = curve or CurveFreedom.of_cells(sample.dose, atoms)

        most_centres = max(len(sample) // UNITS_PER_CENTRE, 2)
        counts = {min(count, most_centres) for count in CENTRE_COUNTS}
        self._bases = [SmoothBasis(sample.position, count) for count in sorted(counts)]
        self._has_smooth_baseline = smooth_baseline
        self._mean_curve: tuple[Floats, Floats] | None = None  # doses, and its value at each
        self._list_priors(sample)

    def add_heterogeneous_terms(self, sample: Points, doses: Floats, mean_curve: Floats) -> None:
        """Add the interactions, by which a cell has its own multiple of the mean curve and slope.

        `mean_curve` is the response at each of `doses`, from a fit without these terms.
        """
        if self.dose_scale is None:
            return
        # A nearly flat curve has a shape that is only noise. With a line added, the line dominates.
        line = self.dose_scale.standardised(doses)
        slope = np.copysign(LEAST_SLOPE, np.cov(mean_curve, line)[0, 1])
        curve = mean_curve + slope * line
        at_sample = np.interp(sample.dose, doses, curve)
        standardised = (curve - at_sample.mean()) / at_sample.std()
        self._mean_curve = (doses, standardised)
        self._list_priors(sample)

    def __call__(self, points: Points) -> Floats:
        baseline, moderators = self.baseline_and_moderators(points)
        return np.hstack([baseline, self.response(points.dose, moderators)])

    def baseline_and_moderators(self, points: Points) -> tuple[Floats, Floats]:
        """The (point, baseline term) columns and `moderators`, which share their costly part."""
        smooth = self._smooth_functions(points)
        baseline = np.hstack([group.columns for group in self._baseline_groups(points, smooth)])
        return baseline, self._moderators(points, smooth)

    def moderators(self, points: Points) -> Floats:
        """(point, moderator): covariates, their squares, and smooth functions of place.

        A cell's response depends on the cell through these alone. The response terms are linear in
        them, so the mean response of any cells is the response at their mean moderators.
        """
        return self._moderators(points, self._smooth_functions(points))

    def response(self, dose: Floats, moderators: Floats) -> Floats:
        """(point, response term): the columns that `in_response` marks. None without a dose."""
        no_columns = np.empty((len(dose), 0))
        groups = self._response_groups(dose, moderators)
        return np.hstack([no_columns, *(group.columns for group in groups)])

    def unexplained_smooth_variance(self, moderators: Floats, prior_variances: Floats) -> Floats:
        """(point,): the prior variance of the smooth baseline that its basis functions miss.

        A basis f with prior variance v stands for a field of variance v, and represents v |f(s)|^2
        of that at s. The rest, v (1 - |f(s)|^2), is near zero among the data and near v far from
        them. It is summed over the bases. `prior_variances` is (term,).
        """
        unexplained = np.zeros(len(moderators))
        if not self._has_smooth_baseline:
            return unexplained
        variances = prior_variances[self.in_smooth_baseline]
        _, _, *smooth = self._split(moderators)
        first_term = 0
        for functions in smooth:
            explained_share = (functions**2).sum(axis=1)
            unexplained += variances[first_term] * np.maximum(1 - explained_share, 0)
            first_term += functions.shape[1]
        return unexplained

    def _baseline_groups(self, points: Points, smooth: list[Floats]) -> Iterator[TermGroup]:
        yield TermGroup(np.ones((len(points), 1)), INTERCEPT)
        if self._has_smooth_baseline:
            for functions in smooth:
                yield TermGroup(functions, SMOOTH_BASELINE)
        lines = _linear_terms(self._coordinate_scales, points.position, COORDINATE_EXTRAPOLATION)
        yield TermGroup(lines, BASELINE)
        if self._covariate_scales:
            lines = _linear_terms(
                self._covariate_scales, points.covariates, COVARIATE_EXTRAPOLATION
            )
            yield TermGroup(lines, BASELINE)
        for number in self._nonlinear:
            scale = self._covariate_scales[number]
            if len(scale.knots) > 3:  # a covariate with fewer values, such as a flag, has no curve
                cosines = scale.cosines(points.covariates[:, number], COVARIATE_COSINES)
                yield TermGroup(cosines, BASELINE)

    def _response_groups(self, dose: Floats, moderators: Floats) -> Iterator[TermGroup]:
        scale = self.dose_scale
        if scale is None:
            return
        ranked = scale(dose)[:, None]
        yield TermGroup(scale.linear(dose)[:, None], SLOPE)
        yield TermGroup(4 * ranked * (1 - ranked), CURVE)
        if self._curve.cosines:
            yield TermGroup(scale.cosines(dose, self._curve.cosines), CURVE)
        if len(self._curve.jump_doses):
            at_atom = np.abs(dose[:, None] - self._curve.jump_doses) < ATOM_TOLERANCE
            yield TermGroup(at_atom.astype(float), JUMP)
        if self._mean_curve is None:
            return

        mean_curve = np.interp(dose, *self._mean_curve)
        curve_and_line = np.column_stack([mean_curve, scale.standardised(dose)])
        cosines = np.cos(np.pi * ranked * np.arange(1, INTERACTING_COSINES + 1))
        covariates, squares, *smooth = self._split(moderators)
        for covariate, square in zip(covariates.T, squares.T, strict=True):
            yield TermGroup(curve_and_line * covariate[:, None], INTERACTION)
            # So that a peak can move with the covariate, and an effect be largest in its middle.
            reshaping = np.column_stack([cosines * covariate[:, None], mean_curve * square])
            yield TermGroup(reshaping, SHAPE_INTERACTION)
        for functions in smooth:
            for shape in curve_and_line.T:
                yield TermGroup(functions * shape[:, None], INTERACTION)

    def _smooth_functions(self, points: Points) -> list[Floats]:
        return [basis(points.position) for basis in self._bases]

    def _moderators(self, points: Points, smooth: list[Floats]) -> Floats:
        covariates = np.empty((len(points), len(self._nonlinear)))
        for column, number in enumerate(self._nonlinear):
            scale = self._covariate_scales[number]
            covariates[:, column] = scale.standardised(points.covariates[:, number])
        squares = 0.3 * (covariates**2 - 1)
        return np.hstack([covariates, squares, *smooth])

    def _split(self, moderators: Floats) -> list[Floats]:
        """The moderators, split into covariates, their squares, and each basis's functions."""
        sizes = [len(self._nonlinear), len(self._nonlinear), *map(len, self._bases)]
        return np.hsplit(moderators, np.cumsum(sizes)[:-1])

    def _list_priors(self, sample: Points) -> None:
        """Set `priors` and the masks of terms, from the groups' sizes at one point."""
        point = sample[np.arange(1)]
        smooth = self._smooth_functions(point)
        groups = [
            *self._baseline_groups(point, smooth),
            *self._response_groups(point.dose, self._moderators(point, smooth)),
        ]
        self.priors = [(group.columns.shape[1], group.prior) for group in groups]
        kind = np.concatenate([[prior.kind] * size for size, prior in self.priors])
        self.in_smooth_baseline = kind == "smooth baseline"
        self.in_response = kind == "response"


class RankScale:
    """Maps a variable to u in [0, 1], by averaging its rank and its min-max scaled value.

    The rank gives resolution where the data are dense, and the scaled value keeps gaps wide. The
    map is linear between `knots`, which are quantiles of the data, and flat beyond them.
    """

    def __init__(self, values: Floats) -> None:
        quantiles = np.quantile(values, QUANTILE_LEVELS)
        self.knots, first = np.unique(quantiles, return_index=True)
        last = np.append(first[1:], len(QUANTILE_LEVELS)) - 1
        mid_rank = (QUANTILE_LEVELS[first] + QUANTILE_LEVELS[last]) / 2
        heights = mid_rank + self.knots / (np.ptp(self.knots) or 1.0)
        self._heights = (heights - heights[0]) / (np.ptp(heights) or 1.0)
        self._raw_mean = values.mean()
        self._raw_sd = values.std() or 1.0
        mapped = self(values)
        self._mean = mapped.mean()
        self._sd = mapped.std() or 1.0

    def __call__(self, values: Floats) -> Floats:
        return np.interp(values, self.knots, self._heights)

    def standardised(self, values: Floats) -> Floats:
        """u, less its mean in the data and over its standard deviation there."""
        return (self(values) - self._mean) / self._sd

    def linear(self, values: Floats, extrapolation: float = 0.0) -> Floats:
        """The raw values, standardised, and flat from `extrapolation` ranges beyond the data."""
        margin = extrapolation * np.ptp(self.knots)
        values = np.clip(values, self.knots[0] - margin, self.knots[-1] + margin)
        return (values - self._raw_mean) / self._raw_sd

    def cosines(self, values: Floats, count: int) -> Floats:
        """(value, count): cos(pi k u) / k^1.5 for k from 1, so that the prior favours low k."""
        frequency = np.arange(1, count + 1)
        return np.cos(np.pi * self(values)[:, None] * frequency) / frequency**1.5


def _linear_terms(scales: list[RankScale], variables: Floats, extrapolation: float) -> Floats:
    """(point, variable): `RankScale.linear` of each column of `variables`."""
    pairs = zip(scales, variables.T, strict=True)
    return np.column_stack([scale.linear(values, extrapolation) for scale, values in pairs])


class SmoothBasis:
    """Nystrom features of a Gaussian kernel k, from about `count` centres C among the units.

    With k(C, C) = U diag(d) U', the features are f(s) = k(s, C) U diag(d)^-1/2. So f(s) f(t)'
    approximates k(s, t), and their sum with independent coefficients is a smooth Gaussian field.

    Kriging from a few neighbours cannot tell a faint, broad trend from noise. As terms of a
    regression, these functions learn it from every unit.
    """

    def __init__(self, position: Floats, count: int) -> None:
        # k-means, from runs of consecutive units. Those are compact, as the order is spatial.
        cluster = np.arange(len(position)) * count // len(position)
        for _ in range(K_MEANS_STEPS):
            _, cluster = np.unique(cluster, return_inverse=True)  # drops empty clusters
            sizes = np.bincount(cluster)
            means = [np.bincount(cluster, axis) / sizes for axis in position.T]
            self._centres = np.column_stack(means)
            squared_distance = cdist(position, self._centres, "sqeuclidean")
            cluster = squared_distance.argmin(axis=1)
        self._squared_width = KERNEL_WIDTH * squared_distance.min(axis=1).mean() or 1.0
        eigenvalues, eigenvectors = np.linalg.eigh(self._kernel(self._centres))
        kept = eigenvalues > WEAKEST_EIGENVALUE * eigenvalues.max()
        self._projection = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])

    def __len__(self) -> int:
        return self._projection.shape[1]

    def __call__(self, position: Floats) -> Floats:
        """(point, function). A row's squares add up to 1 among the data, and to 0 far away."""
        return self._kernel(position) @ self._projection

    def _kernel(self, position: Floats) -> Floats:
        exponent = cdist(position, self._centres, "sqeuclidean") / (2 * self._squared_width)
        return np.exp(-np.minimum(exponent, 30))
