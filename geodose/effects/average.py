"""The average effect of a dose over many cells, and its standard error.

`MeanCurve.effects` has the formulas, and docs/response.md explains them.
"""

from typing import cast

import numpy as np
from scipy.sparse.csgraph import connected_components

from geodose.arrays import Floats, Ints
from geodose.effects.estimates import Effects
from geodose.effects.points import Points
from geodose.effects.regression import ResponseFit, fit_prior_variances, posterior
from geodose.effects.terms import BASELINE, CURVE, INTERCEPT, SLOPE, RankScale, TermGroup
from geodose.models.dose_space import usual_span
from geodose.spatial import splits
from geodose.spatial.graph import from_edges
from geodose.spatial.neighbours import NeighbourIndex

NO_ZONE = -1
NO_PLOT = -1

# An interval must cover curves that the data hardly show, so the CURVE terms are shrunk less than
# in a prediction. Their prior variance is multiplied by this factor, and has a floor.
CURVE_VARIANCE_FACTOR = 4.0
LEAST_CURVE_VARIANCE = 0.01

JACKKNIFE_TILES = 30
FEWEST_IN_TILE = 4
FEWEST_DEGREES_OF_FREEDOM = 3

PLOT_NEIGHBOURS = 8
SAME_DOSE = 0.01  # of the doses' range, since a spreader misses its rate a little
FEWEST_IN_PLOT = 4
MOST_PLOTS = 300
LEAST_SHARE_IN_PLOTS = 0.5  # with fewer of the units in plots, equal doses are taken for chance


class MeanCurve:
    """The regression, fitted again for inference on average effects.

    It keeps the field and the contrasts W of `response.regression`, and fits

        W y = W [X, controls, zone terms, plot indicators] b + e,    e ~ N(0, I)

    The plots' coefficients share a fitted prior variance, so they are a random effect. What a whole
    plot has in common is then no evidence for its dose.

    Args:
        response: The fitted regression.
        zone: (unit,). The zone of each unit of `response.sample`, or NO_ZONE. A zone is a group of
            cells whose effects are reported separately. Each gets a curve of its own.

    Attributes:
        outcome_unit: One unit of the rescaled outcome, in the user's unit.
        plots: How many trial plots were found.
        degrees_of_freedom: Of Student's t, for intervals.
    """

    def __init__(self, response: ResponseFit, zone: Ints | None = None) -> None:
        sample = response.sample
        regression = response.regression
        self._terms = regression.terms
        self.outcome_unit = float(response.scales.outcome.spread)
        self._zones = 0 if zone is None else int(zone.max()) + 1
        self._units_in_zone = {number: int(np.sum(zone == number)) for number in range(self._zones)}
        self._units_in_zone[NO_ZONE] = len(sample)
        plot = find_plots(sample)
        self.plots = int(plot.max()) + 1

        # The design: the regression's own columns, then the zones', then the plots'.
        added = [] if zone is None else self._zone_terms(sample.dose, zone)
        if self.plots > 1:
            added.append(TermGroup(_one_hot(plot, self.plots), BASELINE))
        own_contrasts = regression.contrasts[:, :-1]
        added_contrasts = [regression.contrasts_of(group.columns) for group in added]
        design = np.hstack([own_contrasts, *added_contrasts])
        outcome = regression.contrasts[:, -1]
        priors = regression.priors + [(group.columns.shape[1], group.prior) for group in added]
        self._first_zone_term = own_contrasts.shape[1]

        # The posterior of b.
        gram = design.T @ design
        cross = design.T @ outcome
        variance = fit_prior_variances(gram, cross, priors)
        is_curve = np.concatenate([[prior == CURVE] * size for size, prior in priors])
        loosened = CURVE_VARIANCE_FACTOR * variance[is_curve]
        variance[is_curve] = np.maximum(loosened, LEAST_CURVE_VARIANCE)
        self._coefficients = posterior(gram, cross, variance)

        # Its sampling covariance, by the model and by the jackknife. The posterior covariance of b
        # is root @ root.T. So u, where b = root @ u, has the identity as its own, and both are
        # computed for u.
        design_of_u = design @ self._coefficients.root
        residual = outcome - design @ self._coefficients.mean
        self._sampling_covariance = design_of_u.T @ design_of_u
        tile = spatial_tiles(sample, response.streams("M8", "jackknife"), JACKKNIFE_TILES)
        self._jackknife_root = _jackknife_root(design_of_u, residual, tile)

        self.degrees_of_freedom = len(self._jackknife_root) - 1
        if self.plots > 1:  # a trial has only as many replicates as plots
            # The parameters spent on the dose: one for each level, or two if there are no levels.
            levels = min(len(response.atoms), self.plots // 2) or 2
            smaller = min(self.degrees_of_freedom, self.plots - levels)
            self.degrees_of_freedom = max(smaller, FEWEST_DEGREES_OF_FREEDOM)

    def effects(
        self, moderators: Floats, doses: Floats, reference: float, zone: int = NO_ZONE
    ) -> Effects:
        """The average effects of `doses` against `reference`, in the outcome's own unit.

        Let b have the posterior mean m and covariance S, and let Z be the whitened design. Row a of
        C holds the response terms at dose a, less those at the reference. Then

            estimate    = C m
            V_posterior = C S C'
            V_sampling  = C S Z'Z S C'    (the part of V_posterior due to noise, not to shrinkage)
            V_robust    = V_jackknife + V_posterior - V_sampling
            error       = sqrt(max(diag V_posterior, diag V_robust))

        V_jackknife is the covariance of C m by the jackknife that leaves out one tile at a time.
        Unlike V_sampling, it does not rely on the fitted field. All of these take the whitening,
        the prior variances and the moderators as given: the jackknife drops a tile's contrasts,
        and fits none of those again. The band needs only correlations between doses, and takes
        them from V_posterior + V_robust, since the error at each dose may come from either.

        Args:
            moderators: (moderator,). The mean of `Terms.moderators` over the cells.
            doses: (dose,). Rescaled, as in `Points`.
            reference: Rescaled likewise.
            zone: The zone whose own curve is added, if any.
        """
        contrast = self._dose_contrast(moderators, doses, reference, zone)
        estimate = contrast @ self._coefficients.mean

        contrast_of_u = contrast @ self._coefficients.root
        posterior_covariance = contrast_of_u @ contrast_of_u.T
        sampling_covariance = contrast_of_u @ self._sampling_covariance @ contrast_of_u.T
        jackknife_root = contrast_of_u @ self._jackknife_root.T
        jackknife_covariance = jackknife_root @ jackknife_root.T
        robust_covariance = jackknife_covariance + posterior_covariance - sampling_covariance
        variance = np.maximum(posterior_covariance.diagonal(), robust_covariance.diagonal())

        sampling_variance = sampling_covariance.diagonal()
        squared_t = estimate**2 / np.where(sampling_variance > 0, sampling_variance, np.inf)
        return Effects(
            estimate=estimate,
            error=np.sqrt(variance),
            covariance=posterior_covariance + robust_covariance,
            degrees_of_freedom=self.degrees_of_freedom,
            confounder_strength=_robustness_value(squared_t / self._units_in_zone[zone]),
        )

    def _dose_contrast(
        self, moderators: Floats, doses: Floats, reference: float, zone: int
    ) -> Floats:
        """(dose, coefficient): the matrix C, which turns coefficients into effects."""
        all_doses = np.append(doses, reference)
        count = len(all_doses)
        rows = np.zeros((count, len(self._coefficients.mean)))
        response = self._terms.response(all_doses, np.tile(moderators, (count, 1)))
        rows[:, np.flatnonzero(self._terms.in_response)] = response
        if zone != NO_ZONE:
            groups = self._zone_terms(all_doses, np.full(count, zone))
            columns = np.hstack([group.columns for group in groups])
            start = self._first_zone_term
            rows[:, start : start + columns.shape[1]] = columns
        return self.outcome_unit * (rows[:-1] - rows[-1])

    def _zone_terms(self, dose: Floats, zone: Ints) -> list[TermGroup]:
        """Each zone's own level, slope and curvature.

        The priors are wide, so that a zone's effect is not borrowed from the other zones.
        """
        in_zone = _one_hot(zone, self._zones)
        basis = small_dose_basis(cast(RankScale, self._terms.dose_scale), dose)
        line, *curves = (in_zone * column[:, None] for column in basis.T)
        return [
            TermGroup(in_zone, INTERCEPT),
            TermGroup(line, SLOPE),
            TermGroup(np.hstack(curves), CURVE),
        ]


def find_plots(sample: Points) -> Ints:
    """(unit,): each unit's trial plot or strip, as the doses show it, or NO_PLOT.

    A plot is a connected patch of units with one dose. Plots are numbered from the largest.
    """
    index = NeighbourIndex(sample.position, sample.site)
    neighbours, _ = index.nearest(sample.position, sample.site, PLOT_NEIGHBOURS + 1)
    is_other_unit = (neighbours >= 0) & (neighbours != np.arange(len(sample))[:, None])
    tolerance = SAME_DOSE * usual_span(sample.dose)
    same_dose = np.abs(sample.dose[neighbours] - sample.dose[:, None]) <= tolerance
    unit, column = np.nonzero(same_dose & is_other_unit)
    _, patch = connected_components(from_edges(unit, neighbours[unit, column], len(sample)))

    sizes = np.bincount(patch)
    largest_first = np.argsort(-sizes, kind="stable")
    large = largest_first[sizes[largest_first] >= FEWEST_IN_PLOT]
    plot_of_patch = np.full(len(sizes), NO_PLOT)
    if sizes[large].sum() >= LEAST_SHARE_IN_PLOTS * len(sample):
        plots = large[:MOST_PLOTS]
        plot_of_patch[plots] = np.arange(len(plots))
    return plot_of_patch[patch]


def small_dose_basis(scale: RankScale, dose: Floats) -> Floats:
    """(dose, 4): a line, a parabola and two cosines, enough to fit five dose levels freely."""
    ranked = scale(dose)
    third_and_fourth_cosine = scale.cosines(dose, 4)[:, 2:]
    return np.column_stack([scale.linear(dose), 4 * ranked * (1 - ranked), third_and_fourth_cosine])


def spatial_tiles(sample: Points, rng: np.random.Generator, count: int) -> Ints:
    """(unit,): each unit's tile, of about `count` compact tiles and at least one in each site."""
    total = min(count, len(sample) // FEWEST_IN_TILE)
    in_each_site = max(total // len(np.unique(sample.site)), 1)
    return splits.tiles(sample.position, sample.site, rng, in_each_site)


def _jackknife_root(design: Floats, residual: Floats, tile: Ints) -> Floats:
    """(tile, coefficient): J, such that J'J is the coefficients' jackknife covariance.

    If d_t is the change in the coefficients from leaving out tile t of T, row t of J is
    sqrt((T - 1) / T) (d_t - mean d). `design` is (unit, coefficient), in coordinates where the
    posterior covariance is the identity.
    """
    changes = np.array(
        [_influence(design[tile == number], residual[tile == number]) for number in np.unique(tile)]
    )
    return (changes - changes.mean(axis=0)) * np.sqrt(1 - 1 / len(changes))


def _influence(rows: Floats, residual: Floats) -> Floats:
    """The coefficients less those of a fit without these rows Z, which is (I - Z'Z)^-1 Z' r."""
    units, coefficients = rows.shape
    almost_one = 1 + 1e-9  # keeps the matrix invertible where these rows alone determine a term
    if units < coefficients:  # the same from a smaller system, by Woodbury's identity
        return rows.T @ np.linalg.solve(almost_one * np.eye(units) - rows @ rows.T, residual)
    return np.linalg.solve(almost_one * np.eye(coefficients) - rows.T @ rows, rows.T @ residual)


def _robustness_value(squared_f: Floats) -> Floats:
    """Cinelli and Hazlett's (2020) robustness value, from the squared partial Cohen's f."""
    return (np.sqrt(squared_f**2 + 4 * squared_f) - squared_f) / 2


def _one_hot(number: Ints, count: int) -> Floats:
    """(row, count): indicator columns. A negative number gives a row of zeros."""
    return (number[:, None] == np.arange(count)).astype(float)
