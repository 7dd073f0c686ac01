"""The whitened regression: the dose response, from contrasts between neighbours.

Each unit's outcome and terms are taken less their kriged values from earlier neighbours. Whatever
is smooth in space cancels in those contrasts, and a smooth confounder with it.
"""

import numpy as np
from scipy import sparse

from geodose.arrays import Bools, Floats, Ints
from geodose.methods.rehearsal.parts import Without
from geodose.methods.rehearsal.points import Points
from geodose.methods.rehearsal.posterior import Coefficients, posterior, prior_variances
from geodose.methods.rehearsal.terms import LAND, Terms
from geodose.models.covariance import predecessors
from geodose.models.field import TwoScaleLaw, as_matrix, fit_field
from geodose.spatial.neighbours import NeighbourIndex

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

    def _field_of(self, residual: Floats, start: TwoScaleLaw | None, steps: int) -> TwoScaleLaw:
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
