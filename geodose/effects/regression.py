"""The first step of M8, on which its sets, its response curves and its prescriptions all build.

Bayesian least squares from sums of products, with a prior variance for each group of terms.

The whitened regression: the dose response, from contrasts between neighbours.

Each unit's outcome and terms are taken less their kriged values from earlier neighbours. Whatever
is smooth in space cancels in those contrasts, and a smooth confounder with it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.parts import OF_THE_REGRESSION, Without
from geodose.effects.points import Points, Scales
from geodose.effects.terms import LAND, Prior, Terms
from geodose.errors import TooFewUnits
from geodose.models.covariance import TwoScaleModel, as_matrix, fit_field, predecessors
from geodose.models.fit import Fit
from geodose.spatial.graph import groups
from geodose.spatial.neighbours import NeighbourIndex

EVIDENCE_STEPS = 12
SMALLEST_VARIANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Coefficients:
    mean: Floats
    root: Floats  # the posterior covariance is root @ root.T
    prior: Floats  # each one's prior variance


def posterior(gram: Floats, cross: Floats, prior: Floats) -> Coefficients:
    """The coefficients' posterior, from X'X, X'y and their prior variances, for unit noise.

    Terms with a negligible prior variance are left at zero, which saves their cost.
    """
    kept = np.flatnonzero(prior > SMALLEST_VARIANCE)
    scale = np.sqrt(prior[kept])
    precision = scale[:, None] * gram[np.ix_(kept, kept)] * scale
    precision[np.diag_indices(len(kept))] += 1 + 1e-12 * precision.diagonal()  # against rounding
    root = np.zeros((len(prior), len(kept)))
    root[kept] = scale[:, None] * linalg.lapack.dtrtri(linalg.cholesky(precision))[0]
    return Coefficients(root @ (root.T @ cross), root, prior)


def prior_variances(gram: Floats, cross: Floats, priors: list[tuple[int, Prior]]) -> Floats:
    """Each term's prior variance, by MacKay's fixed point for the marginal likelihood.

    `priors` has the size and the prior of each group of consecutive terms.
    """
    group = np.repeat(np.arange(len(priors)), [size for size, _ in priors])
    fixed = np.array([prior.variance or np.nan for _, prior in priors])
    scepticism = np.array([prior.scepticism for _, prior in priors])
    variance = np.where(np.isnan(fixed), 0.03, fixed)
    for _ in range(EVIDENCE_STEPS):
        found = posterior(gram, cross, variance[group])
        learnt = 1 - (found.root**2).sum(axis=1) / variance[group]
        degrees_of_freedom = np.bincount(group, np.maximum(learnt, 1e-9))
        updated = np.bincount(group, found.mean**2) / (degrees_of_freedom + scepticism)
        variance = np.where(np.isnan(fixed), np.clip(updated, SMALLEST_VARIANCE, 10.0), fixed)
    return variance[group]


WHITENING_NEIGHBOURS = 16
FIELD_NEIGHBOURS, FIELD_ROWS, FIELD_STEPS = 10, 2000, 4
DOSE_NEIGHBOURS = (5, 13, 37)
HUBER = 2.0  # deviations beyond which a contrast counts for less


class Regression:
    """The terms and the outcome, centred within sites so that each site has its own level."""

    def __init__(self, sample: Points, terms: Terms) -> None:
        self.terms = terms
        self._site_terms = _site_means(terms(sample), sample.site)
        # keep the intercept: with correlated units, the plain mean is a poor estimate
        self._site_terms[:, 0] = 0.0
        self._site_outcomes = _site_means(sample.outcome[:, None], sample.site)[:, 0]

    def design(self, points: Points) -> Floats:
        return self.terms(points) - self._site_terms.take(points.site, axis=0, mode="clip")

    def centred(self, columns: Floats, which: Ints, site: Ints) -> Floats:
        """`columns`, which are the terms numbered `which`, less their site's means."""
        if len(self._site_terms) == 2:  # one site; the spare row for unknown sites is the same
            return columns - self._site_terms[0, which]
        return columns - self._site_terms[:, which].take(site, axis=0, mode="clip")

    def level(self, points: Points) -> Floats:
        return self._site_outcomes.take(points.site, mode="clip")


class Whitening:
    """Fits the regression and its field in turn: first one response curve, then a varying one.

    `contrasts` has a column for each term, then for each control, and last for the outcome.
    `priors` describes all but that last one.
    """

    def __init__(
        self, sample: Points, atoms: Floats, without: Without, rng: np.random.Generator
    ) -> None:
        self._position, self._without = sample.position, without
        self._earlier = predecessors(sample.position, sample.site, WHITENING_NEIGHBOURS, rng)
        self._field_rows = self._rows_of_every_reach(rng)
        terms = Terms(sample, atoms, without)
        self.controls: Floats = np.empty((len(sample), 0))
        if terms.dose and "neighbours-dose" not in without:
            self.controls = _neighbours_doses(sample, terms.dose.standard(sample.dose))

        self.regression = Regression(sample, terms)
        design, outcome = (
            self.regression.design(sample),
            sample.outcome - self.regression.level(sample),
        )
        gram, cross = design.T @ design, design.T @ outcome
        noise = outcome.var() or 1.0
        prior = prior_variances(gram / noise, cross / noise, terms.priors)
        residual = outcome - design @ posterior(gram / noise, cross / noise, prior).mean
        self.field = self._field_of(residual, None, FIELD_STEPS + 1)
        self._solve(design, outcome, None)

        residual = outcome - design @ self.coefficients.mean
        self.field = self._field_of(residual, self.field, FIELD_STEPS)
        if "varying-response" not in without:
            doses = np.unique(np.quantile(sample.dose, np.linspace(0, 1, 65)))
            terms.let_response_vary(sample, doses, self._mean_curve(sample, doses))
            self.regression = Regression(sample, terms)
        robust = "robust-weights" not in without
        self._solve(self.regression.design(sample), outcome, residual if robust else None)

    def contrasts_of(self, columns: Floats) -> Floats:
        """The contrasts of any (unit, column) matrix over the sample."""
        return (columns - self._kriging @ columns) / self._deviation[:, None]

    def coefficients_without(self, held_out: Bools) -> Coefficients:
        """The coefficients, refitted without the contrasts of these units of the sample."""
        rows = self.contrasts[held_out]
        products = self._products - rows.T @ rows
        found = posterior(products[:-1, :-1], products[:-1, -1], self._prior)
        terms = len(found.mean) - self.controls.shape[1]
        return Coefficients(found.mean[:terms], found.root[:terms], found.prior[:terms])

    def _field_of(self, residual: Floats, start: TwoScaleModel | None, steps: int) -> TwoScaleModel:
        earlier = np.ascontiguousarray(self._earlier[self._field_rows, :FIELD_NEIGHBOURS])
        return fit_field(self._position, residual, self._field_rows, earlier, start, steps)

    def _rows_of_every_reach(self, rng: np.random.Generator) -> Ints:
        """A sample of units to fit the field on.

        It favours those whose earlier neighbours are far off, since only they inform long ranges.
        """
        nearest = self._earlier[:, 0]
        reach = np.hypot(*(self._position - self._position[nearest]).T) * (nearest >= 0)
        return np.sort(np.argsort(rng.random(len(reach)) / (reach + 1.0))[:FIELD_ROWS])

    def _solve(self, design: Floats, outcome: Floats, residual: Floats | None) -> None:
        """Form the contrasts under the current field, and fit the priors and the coefficients.

        Given the `residual` of an earlier fit, its large contrasts get Huber's weights.
        """
        weights, variance = self.field.weights(self._position, self._position, self._earlier)
        if "whitening" in self._without:
            weights, variance = 0 * weights, np.full(len(outcome), outcome.var())
        kriging, deviation = as_matrix(weights, self._earlier, len(outcome)), np.sqrt(variance)
        if residual is not None:
            deviation *= np.sqrt(
                np.maximum(np.abs(residual - kriging @ residual) / deviation / HUBER, 1)
            )
        self._kriging, self._deviation = kriging, deviation
        self.contrasts = self.contrasts_of(np.column_stack([design, self.controls, outcome]))
        self._products = products = self.contrasts.T @ self.contrasts
        self.priors = [*self.regression.terms.priors, *[(1, LAND)] * self.controls.shape[1]]
        self._prior = prior_variances(products[:-1, :-1], products[:-1, -1], self.priors)
        self.coefficients = self.coefficients_without(np.zeros(len(outcome), bool))

    def _mean_curve(self, sample: Points, doses: Floats) -> Floats:
        terms, one_cell = self.regression.terms, sample[np.zeros(len(doses), int)]
        one_cell.dose[:] = doses
        return terms(one_cell) @ (self.coefficients.mean * terms.in_response)


def _neighbours_doses(sample: Points, dose: Floats) -> Floats:
    """The controls: the mean dose around each unit at three scales, centred within sites.

    They are proxies for any smooth confounder that drove the doses. Whitening leaves a little of
    one where the outcome is noisy, and these absorb it. The unit itself counts in each mean, since
    its own dose would otherwise act as one more proxy.

    They serve the fit alone: in a prediction, kriging picks up what they explain.
    """
    index = NeighbourIndex(sample.position, sample.site)
    found, _ = index.nearest(sample.position, sample.site, max(DOSE_NEIGHBOURS))
    around = np.where(found >= 0, dose[found], 0.0)
    means = np.column_stack([around[:, :count].mean(axis=1) for count in DOSE_NEIGHBOURS])
    return means - _site_means(means, sample.site)[sample.site]


def _site_means(values: Floats, site: Ints) -> Floats:
    """The column means, with a row for each site.

    A site without units, and one last row for unknown sites, get the means of all units.
    """
    shape = site.max() + 2, len(site)
    members = sparse.csr_array((np.ones(len(site)), (site, np.arange(len(site)))), shape=shape)
    sizes = members.sum(axis=1)[:, None]
    return np.where(sizes > 0, members @ values / np.maximum(sizes, 1), values.mean(axis=0))


MOST_FITTED = 10_000
PATCH_UNITS = 50
FEWEST_OF_A_SITE = 10  # about this many units of every site are sampled, to estimate its level


class ResponseFit:
    """The observed units as `pool`, a bounded `sample` of them, and its whitened regression."""

    def __init__(self, fit: Fit, without: Without) -> None:
        observed, space, streams = fit.observed, fit.sample.dose_space, fit.streams
        if len(np.unique(observed.site)) == len(observed):
            raise TooFewUnits("Too few units: M8 needs sites of several rows. Leave the site out.")
        site_columns = [fit.feature_names.index(name) for name in fit.sample.site_features]
        self.scales = scales = Scales(observed, site_columns, fit.sample.patch_side)
        self.without, self.streams = without, streams
        self.pool = pool = scales.observed(observed)
        self.fitted, self.scored = _bounded_sample(pool.site, streams("M8", "sample"))
        if not scales.squares:
            places = _numbered_places(pool.position[self.fitted], streams("M8", "places"))
            pool.place[self.fitted] = places
        self.sample = pool[self.fitted]
        self.atoms = scales.dose(np.array(space.atoms)) if space and scales.dose else np.empty(0)
        self.whitening = Whitening(self.sample, self.atoms, without, streams("M8", "order"))

    @classmethod
    def of(cls, fit: Fit, without: Without = frozenset()) -> "ResponseFit":
        without &= OF_THE_REGRESSION
        return fit.shared(("M8 response", without), lambda fit: cls(fit, without))


def _bounded_sample(site: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """The units to fit on, and those of them to score.

    Above MOST_FITTED units, half of the sample is scattered, and half lies in patches, which show
    the correlation at short range. Only the scattered units are scored, since a forest predicts
    better inside its own patches than it will at targets.
    """
    if (size := len(site)) <= MOST_FITTED:
        return np.arange(size), np.arange(size)
    patches = rng.choice(size // PATCH_UNITS, MOST_FITTED // 2 // PATCH_UNITS, replace=False)
    in_patches = (patches[:, None] * PATCH_UNITS + np.arange(PATCH_UNITS)).ravel()
    scattered = np.sort(rng.choice(size, MOST_FITTED // 2, replace=False))
    of_each_site = [units[:: -(-len(units) // FEWEST_OF_A_SITE)] for units in groups(site).values()]
    return np.unique(np.concatenate([in_patches, scattered, *of_each_site])), scattered


def _numbered_places(position: Floats, rng: np.random.Generator) -> Ints:
    """A number for each point's place. The order is random, so `number % k` gives random folds."""
    place = np.unique(position, axis=0, return_inverse=True)[1]
    return rng.permutation(place.max() + 1)[place]
