"""The regression on which response curves, prescriptions and M8's sets all build.

The outcome is y = X b + e. `terms` defines X and the priors of b, and e is a Gaussian spatial field
with a nugget. The units are put in a random order, and the contrast of any column z is

    (W z)_i = (z_i - sum_j k_ij z_j) / sd_i

where k_ij are unit i's kriging weights on its nearest earlier units, and sd_i is its kriging
standard deviation. This is Vecchia's approximation. It makes W e nearly independent with variance
1, so least squares on contrasts is generalised least squares:

    b | y ~ N(S (W X)' W y, S),    S = ((W X)' W X + diag(1 / prior variances))^-1

Whatever is smooth in space nearly cancels in the contrasts, and so does a smooth confounder.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.points import Points, Scales
from geodose.effects.terms import BASELINE, CURVE, SLOPE, CurveFreedom, Prior, TermGroup, Terms
from geodose.effects.trial import TrialData
from geodose.errors import TooFewUnits
from geodose.models.covariance import TwoScaleModel, as_matrix, fit_two_scale
from geodose.models.fit import Fit
from geodose.models.learners import Rescaling
from geodose.spatial.graph import groups
from geodose.spatial.neighbours import NeighbourIndex

MOST_FITTED = 10_000  # units; more are sampled
PATCH_UNITS = 50
FEWEST_OF_A_SITE = 10  # about this many units of every site are sampled, to estimate its level

# The largest assignment units get a random effect. With more, the jackknife allows for them.
MOST_RANDOM_EFFECTS = 300

WHITENING_NEIGHBOURS = 16
DOSE_NEIGHBOURS = (5, 13, 37)  # the controls are the mean doses of this many nearest units
HUBER_THRESHOLD = 2.0  # standard deviations beyond which a contrast gets less weight
MEAN_CURVE_LEVELS = np.linspace(0, 1, 65)  # the quantiles of the dose that the curve is kept at

FIELD_UNITS = 2000  # whose conditional densities make up the field's likelihood
FIELD_NEIGHBOURS = 10
FIELD_STEPS = 4

MARGINAL_LIKELIHOOD_STEPS = 12
STARTING_VARIANCE = 0.03
SMALLEST_VARIANCE = 1e-9
LARGEST_VARIANCE = 10.0


@dataclass(frozen=True)
class RegressionOptions:
    """The parts of the regression that can be switched off, to measure what each one gives."""

    whitening: bool = True  # fit to contrasts, and not to the units themselves
    dose_controls: bool = True  # control for the mean dose around a unit
    heterogeneous_effects: bool = True  # let the response differ between cells
    robust_weights: bool = True  # give large contrasts Huber's weights
    smooth_baseline: bool = True  # let the baseline have smooth functions of place


FULL_REGRESSION = RegressionOptions()


@dataclass(frozen=True, eq=False)
class DesignTerms:
    """Terms that follow from a trial's design. Like the controls, they serve the fit alone.

    Attributes:
        assignment_unit: (unit,). The plot, strip or region of each observed unit, or -1. Each gets
            a random effect, so that what its cells have in common is no evidence for its dose.
        spillover: (unit, term). The mean of `spillover_basis` around each unit. No columns unless
            spillover is to be estimated.
    """

    assignment_unit: Ints
    spillover: Floats

    def __getitem__(self, chosen: Ints | Bools) -> "DesignTerms":
        return DesignTerms(self.assignment_unit[chosen], self.spillover[chosen])

    def groups(self) -> list[TermGroup]:
        """The spillover's line and parabola, and then the assignment units' indicators."""
        pairs = zip(self.spillover.T, (SLOPE, CURVE), strict=False)
        found = [TermGroup(column[:, None], prior) for column, prior in pairs]
        numbers, sizes = np.unique(self.assignment_unit, return_counts=True)
        largest_first = np.argsort(-sizes, kind="stable")
        numbers = numbers[largest_first][sizes[largest_first] > 1]
        numbers = numbers[numbers >= 0][:MOST_RANDOM_EFFECTS]
        if len(numbers) > 1:
            indicators = self.assignment_unit[:, None] == numbers
            found.append(TermGroup(indicators.astype(float), BASELINE))
        return found

    def curve_freedom(self, dose: Floats, atoms: Floats) -> CurveFreedom | None:
        """The freedom that the assignment units support, or None if there are none."""
        in_unit = self.assignment_unit >= 0
        if not in_unit.any():
            return None
        _, first = np.unique(self.assignment_unit[in_unit], return_index=True)
        return CurveFreedom.of_units(np.append(dose[in_unit][first], dose[~in_unit]), atoms)


class ResponseFit:
    """The observed units of a `Fit`, rescaled, and the regression on a bounded sample of them.

    Args:
        fit: Has the units, and the random streams.
        options: The regression's.
        trial: For average effects, the units to use in place of the fit's, with their design.

    Attributes:
        scales: Converts from the user's units.
        pool: All observed units.
        fitted: The indices in `pool` of the sample, which has about MOST_FITTED units at most.
        scored: The indices in `pool` of the sampled units that M8 may cross-validate on.
        sample: `pool[fitted]`.
        atoms: The rescaled doses that many units share, such as a trial's levels.
        design_terms: Those of the sample, if there is a `trial`.
        regression: The regression, fitted on `sample`.
    """

    def __init__(
        self, fit: Fit, options: RegressionOptions = FULL_REGRESSION, trial: TrialData | None = None
    ) -> None:
        observed = trial.observed if trial else fit.observed
        if len(np.unique(observed.site)) == len(observed):
            raise TooFewUnits("Too few units: M8 needs sites of several rows. Leave the site out.")
        self.options = options
        self.streams = fit.streams

        site_columns = [fit.feature_names.index(name) for name in fit.sample.site_features]
        self.scales = Scales(observed, site_columns, fit.sample.patch_side)
        if trial:
            self.scales.outcome = _wide_enough(self.scales.outcome, observed.outcome)
        self.pool = self.scales.observed(observed)
        self.fitted, self.scored = _bounded_sample(self.pool.site, self.streams("M8", "sample"))
        if not self.scales.squares:
            position = self.pool.position[self.fitted]
            self.pool.place[self.fitted] = _numbered_places(position, self.streams("M8", "places"))
        is_whole_pool = len(self.fitted) == len(self.pool)
        self.sample = self.pool if is_whole_pool else self.pool[self.fitted]

        self.atoms: Floats = np.empty(0)
        space = trial.support.space if trial else fit.sample.dose_space
        if space and self.scales.dose:
            self.atoms = self.scales.dose(np.array(space.atoms))
        self.design_terms = None
        if trial:
            unit = trial.assignment_unit[self.fitted]
            self.design_terms = DesignTerms(unit, trial.spillover_terms(self.fitted))
        rng = self.streams("M8", "order")
        self.regression = WhitenedRegression(
            self.sample, self.atoms, options, rng, self.design_terms
        )


def _wide_enough(rescaling: Rescaling, outcome: Floats) -> Rescaling:
    """The rescaling, with a spread of at least the standard deviation.

    The quartiles of a skewed outcome can lie so close together that the priors, which are set in
    that unit, would shrink its effects.
    """
    return replace(rescaling, spread=np.maximum(rescaling.spread, outcome.std()))


def _bounded_sample(site: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """The units to fit on, and those of them to score.

    Above MOST_FITTED units, half of the sample is scattered, and half lies in patches, which show
    the correlation at short range. Only the scattered units are scored, since a forest predicts
    better inside its own patches than it will at targets.
    """
    size = len(site)
    if size <= MOST_FITTED:
        return np.arange(size), np.arange(size)
    # The units are in spatial order, so a run of consecutive ones is a patch.
    patches = rng.choice(size // PATCH_UNITS, MOST_FITTED // 2 // PATCH_UNITS, replace=False)
    in_patches = (patches[:, None] * PATCH_UNITS + np.arange(PATCH_UNITS)).ravel()
    scattered = np.sort(rng.choice(size, MOST_FITTED // 2, replace=False))
    of_each_site = [
        units[:: math.ceil(len(units) / FEWEST_OF_A_SITE)] for units in groups(site).values()
    ]
    fitted = np.unique(np.concatenate([in_patches, scattered, *of_each_site]))
    return fitted, scattered


def _numbered_places(position: Floats, rng: np.random.Generator) -> Ints:
    """A number for each point's place. The order is random, so `number % k` gives random folds."""
    _, place = np.unique(position, axis=0, return_inverse=True)
    return rng.permutation(place.max() + 1)[place]


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The Gaussian posterior of a regression's coefficients.

    Attributes:
        mean: (term,).
        root: (term, kept term). The covariance is `root @ root.T`. A term that its prior rules out
            has a row of zeros, and the other rows form an upper triangle.
        prior_variance: (term,).
    """

    mean: Floats
    root: Floats
    prior_variance: Floats

    def __getstate__(self) -> dict[str, Any]:
        # Most of the root is zeros, so only its other entries and their mask are pickled.
        is_nonzero = self.root != 0
        packed = (self.root.shape, np.packbits(is_nonzero), self.root[is_nonzero])
        return vars(self) | {"root": packed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        shape, mask, values = state["root"]
        root = np.zeros(shape)
        is_nonzero = np.unpackbits(mask, count=root.size).reshape(shape).astype(bool)
        root[is_nonzero] = values
        vars(self).update(state, root=root)


class WhitenedRegression:
    """Generalised least squares by contrasts, with the field and the coefficients fitted in turn.

    1. A regression that ignores the field gives first residuals, and the field is fitted to them.
    2. The contrasts under that field give one response curve for all cells.
    3. The field is fitted again, to the residuals of step 2.
    4. The terms for heterogeneous effects are added. The contrasts under the new field, with
       Huber's weights, give the final coefficients.

    Attributes:
        design: Gives the design matrix of any points.
        terms: The terms of that matrix.
        field: The covariance model of the residuals.
        coefficients: The posterior for `terms`. It leaves out the design's terms and the controls.
        priors: The size and prior of each group of terms, and then of those added columns.
    """

    # These take nearly all of the object's memory, and follow exactly from the rest. They are left
    # out of a pickle, and computed again if they are needed.
    _NOT_PICKLED = ("controls", "contrasts", "_products", "_earlier", "_kriging")

    def __init__(
        self,
        sample: Points,
        atoms: Floats,
        options: RegressionOptions,
        rng: np.random.Generator,
        design_terms: DesignTerms | None = None,
    ) -> None:
        self._sample = sample
        self._design_terms = design_terms
        self._options = options
        self._rank = rng.permutation(len(sample))
        field_units = self._units_for_field(rng)
        curve = design_terms.curve_freedom(sample.dose, atoms) if design_terms else None
        self.terms = Terms(sample, atoms, smooth_baseline=options.smooth_baseline, curve=curve)
        self.design = CentredDesign(sample, self.terms)
        matrix = self.design(sample)
        outcome = sample.outcome - self.design.site_level(sample)

        residual = _residual_ignoring_field(matrix, outcome, self.terms.priors)
        self.field = self._fit_field(residual, field_units, start=None, steps=FIELD_STEPS + 1)
        self._fit_coefficients(matrix, outcome, robust_to=None)

        residual = outcome - matrix @ self.coefficients.mean
        self.field = self._fit_field(residual, field_units, start=self.field, steps=FIELD_STEPS)

        if options.heterogeneous_effects:
            doses = np.unique(np.quantile(sample.dose, MEAN_CURVE_LEVELS))
            self.terms.add_heterogeneous_terms(sample, doses, self._mean_curve(doses))
            self.design = CentredDesign(sample, self.terms)
        robust_to = residual if options.robust_weights else None
        self._fit_coefficients(self.design(sample), outcome, robust_to=robust_to)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._NOT_PICKLED}

    def trend(self, points: Points) -> Floats:
        """(point,): the site's level plus X b. It leaves out the field."""
        return self.design.site_level(points) + self.design(points) @ self.coefficients.mean

    def contrasts_of(self, columns: Floats) -> Floats:
        """W Z, for any (unit, column) matrix Z over the sample."""
        return (columns - self._kriging @ columns) / self._sd[:, None]

    @cached_property
    def contrasts(self) -> Floats:
        """(unit, column): the contrasts of each term, then of the added columns, and last of y."""
        outcome = self._sample.outcome - self.design.site_level(self._sample)
        return self._all_contrasts(self.design(self._sample), outcome)

    @cached_property
    def controls(self) -> Floats:
        """(unit, control): the mean dose around each unit at three scales, centred within sites.

        They are proxies for any smooth confounder that drove the doses. Whitening leaves a little
        of one where the outcome is noisy, and these absorb it. The unit itself counts in each mean,
        since its own dose would otherwise act as one more proxy.

        They serve the fit alone: in a prediction, kriging picks up what they explain.
        """
        sample = self._sample
        if self.terms.dose_scale is None or not self._options.dose_controls:
            return np.empty((len(sample), 0))
        dose = self.terms.dose_scale.standardised(sample.dose)
        index = NeighbourIndex(sample.position, sample.site)
        neighbours, _ = index.nearest(sample.position, sample.site, max(DOSE_NEIGHBOURS))
        their_doses = np.where(neighbours >= 0, dose[neighbours], 0.0)
        means = np.column_stack([their_doses[:, :count].mean(axis=1) for count in DOSE_NEIGHBOURS])
        return means - _site_means(means, sample.site)[sample.site]

    def coefficients_without(self, held_out: Bools) -> Coefficients:
        """The coefficients, refitted without the contrasts of these units of the sample.

        The field and the prior variances stay as they are.
        """
        rows = self.contrasts[held_out]
        products = self._products - rows.T @ rows
        fitted = posterior(products[:-1, :-1], products[:-1, -1], self._prior_variance)
        terms = slice(len(self.terms.in_response))  # the added columns come after them
        return Coefficients(fitted.mean[terms], fitted.root[terms], fitted.prior_variance[terms])

    @cached_property
    def _earlier(self) -> Ints:
        """(unit, neighbour): each unit's nearest earlier units, padded with -1."""
        sample = self._sample
        index = NeighbourIndex(sample.position, sample.site, self._rank)
        earlier, _ = index.nearest(
            sample.position, sample.site, WHITENING_NEIGHBOURS, before=self._rank
        )
        return earlier

    @cached_property
    def _kriging(self) -> sparse.csr_array:
        """(unit, unit): the weights k_ij."""
        weights, _ = self._krige_from_earlier()
        return weights

    @cached_property
    def _products(self) -> Floats:
        """(column, column): the sums of products of `contrasts`."""
        return self.contrasts.T @ self.contrasts

    def _all_contrasts(self, matrix: Floats, outcome: Floats) -> Floats:
        added = [group.columns for group in self._added_groups()]
        return self.contrasts_of(np.column_stack([matrix, *added, outcome]))

    def _added_groups(self) -> list[TermGroup]:
        """The columns that serve the fit alone: the design's terms, and then the controls."""
        groups = self._design_terms.groups() if self._design_terms else []
        return groups + [TermGroup(column[:, None], BASELINE) for column in self.controls.T]

    def _krige_from_earlier(self) -> tuple[sparse.csr_array, Floats]:
        """The weights k_ij, and each unit's kriging standard deviation, under the current field."""
        sample = self._sample
        weights, variance = self.field.weights(sample.position, sample.position, self._earlier)
        if not self._options.whitening:
            weights = 0 * weights
            outcome = sample.outcome - self.design.site_level(sample)
            variance = np.full(len(sample), outcome.var())
        return as_matrix(weights, self._earlier, len(sample)), np.sqrt(variance)

    def _fit_coefficients(
        self, matrix: Floats, outcome: Floats, *, robust_to: Floats | None
    ) -> None:
        """Form the contrasts under the current field, and fit the priors and the coefficients.

        `robust_to` are the residuals of an earlier fit. A unit whose contrast r of them is large
        gets Huber's weight, min(1, HUBER_THRESHOLD / |r|), by way of a larger sd_i.
        """
        self._kriging, self._sd = self._krige_from_earlier()
        if robust_to is not None:
            size = np.abs(robust_to - self._kriging @ robust_to) / self._sd
            self._sd *= np.sqrt(np.maximum(size / HUBER_THRESHOLD, 1))
        self.contrasts = self._all_contrasts(matrix, outcome)
        self._products = self.contrasts.T @ self.contrasts

        added = [(group.columns.shape[1], group.prior) for group in self._added_groups()]
        self.priors = self.terms.priors + added
        gram = self._products[:-1, :-1]
        cross = self._products[:-1, -1]
        self._prior_variance = fit_prior_variances(gram, cross, self.priors)
        self.coefficients = self.coefficients_without(np.zeros(len(outcome), bool))

    def _units_for_field(self, rng: np.random.Generator) -> Ints:
        """A sample of units to fit the field on.

        It favours those whose earlier neighbours are far off, since only they inform long ranges.
        """
        position = self._sample.position
        nearest = self._earlier[:, 0]
        distance = np.where(nearest >= 0, np.hypot(*(position - position[nearest]).T), 0.0)
        sampling_key = rng.random(len(distance)) / (distance + 1.0)
        return np.sort(np.argsort(sampling_key)[:FIELD_UNITS])

    def _fit_field(
        self, residual: Floats, units: Ints, *, start: TwoScaleModel | None, steps: int
    ) -> TwoScaleModel:
        earlier = np.ascontiguousarray(self._earlier[units, :FIELD_NEIGHBOURS])
        return fit_two_scale(self._sample.position, residual, units, earlier, start, steps)

    def _mean_curve(self, doses: Floats) -> Floats:
        """(dose,): the fitted response, at the stage when all cells share one."""
        first_unit_repeated = self._sample[np.zeros(len(doses), int)]
        first_unit_repeated.dose[:] = doses
        return self.terms(first_unit_repeated) @ (self.coefficients.mean * self.terms.in_response)


def _residual_ignoring_field(
    matrix: Floats, outcome: Floats, priors: list[tuple[int, Prior]]
) -> Floats:
    """(unit,): the residuals of a fit that takes the errors for independent, of variance var(y)."""
    noise_variance = outcome.var() or 1.0
    gram = matrix.T @ matrix / noise_variance
    cross = matrix.T @ outcome / noise_variance
    coefficients = posterior(gram, cross, fit_prior_variances(gram, cross, priors))
    return outcome - matrix @ coefficients.mean


class CentredDesign:
    """The terms, centred within sites so that each site has its own level.

    Calling it gives the (point, term) matrix X. A site that the sample lacks is centred on the
    means of all units.
    """

    def __init__(self, sample: Points, terms: Terms) -> None:
        self.terms = terms
        self._term_means = _site_means(terms(sample), sample.site)
        # The intercept is kept: with correlated units, the plain mean is a poor estimate.
        self._term_means[:, 0] = 0.0
        self._outcome_means = _site_means(sample.outcome[:, None], sample.site)[:, 0]

    def __call__(self, points: Points) -> Floats:
        return self.terms(points) - self._term_means.take(points.site, axis=0, mode="clip")

    def centred(self, columns: Floats, term_numbers: Ints, site: Ints) -> Floats:
        """`columns`, which hold only the terms with these numbers, less their site's means."""
        if len(self._term_means) == 2:  # one site; the spare row for unknown sites is the same
            return columns - self._term_means[0, term_numbers]
        return columns - self._term_means[:, term_numbers].take(site, axis=0, mode="clip")

    def site_level(self, points: Points) -> Floats:
        """(point,): the mean outcome of each point's site."""
        return self._outcome_means.take(points.site, mode="clip")


def _site_means(values: Floats, site: Ints) -> Floats:
    """(site + 1, column): the means of the (unit, column) `values` within each site.

    A site without units, and one last row for unknown sites, get the means of all units.
    """
    units = np.arange(len(site))
    shape = (site.max() + 2, len(site))
    membership = sparse.csr_array((np.ones(len(site)), (site, units)), shape=shape)
    sizes = membership.sum(axis=1)[:, None]
    return np.where(sizes > 0, membership @ values / np.maximum(sizes, 1), values.mean(axis=0))


def posterior(gram: Floats, cross: Floats, prior_variance: Floats) -> Coefficients:
    """The posterior of b in y = X b + e, where e ~ N(0, I) and b ~ N(0, diag(prior_variance)).

    Its covariance is S = (X'X + diag(1 / prior_variance))^-1, and its mean is S X'y. Terms with a
    negligible prior variance are left at zero, which saves their cost.

    Args:
        gram: (term, term). X'X.
        cross: (term,). X'y.
        prior_variance: (term,).
    """
    kept = np.flatnonzero(prior_variance > SMALLEST_VARIANCE)
    prior_sd = np.sqrt(prior_variance[kept])
    # The precision of b / prior_sd, which is well conditioned. The 1e-12 guards against rounding.
    precision = prior_sd[:, None] * gram[np.ix_(kept, kept)] * prior_sd
    precision[np.diag_indices(len(kept))] += 1 + 1e-12 * precision.diagonal()
    inverse_factor, _ = linalg.lapack.dtrtri(linalg.cholesky(precision))
    root = np.zeros((len(prior_variance), len(kept)))
    root[kept] = prior_sd[:, None] * inverse_factor
    mean = root @ (root.T @ cross)
    return Coefficients(mean, root, prior_variance)


def fit_prior_variances(gram: Floats, cross: Floats, priors: list[tuple[int, Prior]]) -> Floats:
    """(term,): prior variances, by MacKay's fixed point for the marginal likelihood.

    With the posterior mean m and covariance S, each step sets the variance v of a group to

        v = sum_j m_j^2 / (sum_j (1 - S_jj / v) + penalty)

    over its terms j. The sum in the denominator is the group's effective degrees of freedom.

    Args:
        gram: (term, term). X'X, for noise of variance 1.
        cross: (term,). X'y.
        priors: The size and the prior of each group of consecutive terms.
    """
    group = np.repeat(np.arange(len(priors)), [size for size, _ in priors])
    given = np.array([prior.variance or np.nan for _, prior in priors])
    is_free = np.isnan(given)
    penalty = np.array([prior.penalty for _, prior in priors])
    variance = np.where(is_free, STARTING_VARIANCE, given)
    for _ in range(MARGINAL_LIKELIHOOD_STEPS):
        fitted = posterior(gram, cross, variance[group])
        posterior_variance = (fitted.root**2).sum(axis=1)
        determined_share = 1 - posterior_variance / variance[group]
        degrees_of_freedom = np.bincount(group, np.maximum(determined_share, 1e-9))
        updated = np.bincount(group, fitted.mean**2) / (degrees_of_freedom + penalty)
        variance = np.where(is_free, np.clip(updated, SMALLEST_VARIANCE, LARGEST_VARIANCE), given)
    return variance[group]
