"""The mean response of many cells, with its uncertainty. docs/response.md derives it.

The plots or strips of a trial, as the doses themselves show them.
"""

from typing import cast

import numpy as np
from scipy.sparse.csgraph import connected_components

from geodose.arrays import Floats, Ints
from geodose.effects.estimates import Effects
from geodose.effects.points import Points
from geodose.effects.regression import ResponseFit, posterior, prior_variances
from geodose.effects.terms import CURVE, INTERCEPT, LAND, SLOPE, HalfRanked, Prior
from geodose.models.dose_space import usual_span
from geodose.spatial import splits
from geodose.spatial.graph import from_edges
from geodose.spatial.neighbours import NeighbourIndex

NEIGHBOURS = 8
SAME_DOSE = 0.01  # of the doses' range, since a spreader misses its rate a little
FEWEST_UNITS, MOST_PLOTS = 4, 300
LEAST_SHARE = 0.5  # with a smaller share of the units in plots, equal doses are taken for chance
NO_PLOT = -1


def find_plots(sample: Points) -> Ints:
    """Each unit's plot, or NO_PLOT.

    A plot is a connected patch of units with one dose. Plots are numbered from the largest.
    """
    index = NeighbourIndex(sample.position, sample.site)
    found, _ = index.nearest(sample.position, sample.site, NEIGHBOURS + 1)
    tolerance = SAME_DOSE * usual_span(sample.dose)
    alike = np.abs(sample.dose[found] - sample.dose[:, None]) <= tolerance
    unit, column = np.nonzero(alike & (found >= 0) & (found != np.arange(len(found))[:, None]))
    patch = connected_components(from_edges(unit, found[unit, column], len(found)))[1]
    sizes = np.bincount(patch)
    large = np.argsort(-sizes, kind="stable")[: (sizes >= FEWEST_UNITS).sum()]
    number = np.full(len(sizes), NO_PLOT)
    if sizes[large].sum() >= LEAST_SHARE * len(sample):
        number[large[:MOST_PLOTS]] = np.arange(len(large))[:MOST_PLOTS]
    return number[patch]


NO_ZONE = -1
TILES, FEWEST_IN_TILE = 30, 4
# An interval must hold for curves that the data hardly show, so bends are shrunk less than in
# a prediction: their prior variance is multiplied by the first number, and is at least the second.
LOOSENING, LEAST_CURVE_VARIANCE = 4.0, 0.01
FEWEST_DEGREES = 3


class MeanCurve:
    """M8's regression refitted, with a level for each trial plot and a curve for each zone.

    A zone is a group of cells whose effects are reported apart. `zone` numbers the zone of each
    unit of the response's sample.
    """

    def __init__(self, response: ResponseFit, zone: Ints | None = None) -> None:
        sample, whitening = response.sample, response.whitening
        self.terms, self.unit = whitening.regression.terms, float(response.scales.outcome.spread)
        self.zones = 0 if zone is None else int(zone.max()) + 1
        self._units = {number: int(np.sum(zone == number)) for number in range(self.zones)}
        self._units[NO_ZONE] = len(sample)
        plot = find_plots(sample)
        self.plots = int(plot.max()) + 1

        added = [] if zone is None else self._zone_terms(sample.dose, zone)
        added += [(_one_hot(plot, self.plots), LAND)] if self.plots > 1 else []
        priors = [*whitening.priors, *((columns.shape[1], prior) for columns, prior in added)]
        earlier, outcome = whitening.contrasts[:, :-1], whitening.contrasts[:, -1]
        self._first_added = earlier.shape[1]
        design = np.hstack([earlier, *(whitening.contrasts_of(columns) for columns, _ in added)])
        gram, cross = design.T @ design, design.T @ outcome
        prior = prior_variances(gram, cross, priors)
        bends = np.concatenate([[one == CURVE] * size for size, one in priors])
        prior[bends] = np.maximum(LOOSENING * prior[bends], LEAST_CURVE_VARIANCE)
        self._fit = posterior(gram, cross, prior)

        # From here on, in coordinates where the posterior covariance is the identity.
        scaled, residual = design @ self._fit.root, outcome - design @ self._fit.mean
        # the part of that covariance due to noise, not shrinkage
        self._sampling = scaled.T @ scaled
        tile = tiles_of(sample, response.streams("M8", "jackknife"), TILES)
        moves = np.array([_pull(scaled[tile == t], residual[tile == t]) for t in np.unique(tile)])
        self._jackknife = (moves - moves.mean(axis=0)) * np.sqrt(1 - 1 / len(moves))
        self.degrees_of_freedom = len(moves) - 1
        if self.plots > 1:  # a trial has only as many replicates as plots
            levels = min(len(response.atoms), self.plots // 2) or 2
            self.degrees_of_freedom = max(
                min(self.degrees_of_freedom, self.plots - levels), FEWEST_DEGREES
            )

    def effects(
        self, moderators: Floats, doses: Floats, reference: float, zone: int = NO_ZONE
    ) -> Effects:
        """The effects of `doses` against `reference`, for cells with these mean moderators.

        Doses are rescaled, as in Points. The standard error is the larger of the model's and that
        of a jackknife over tiles.
        """
        contrast = self._contrast(moderators, doses, reference, zone)
        scaled = contrast @ self._fit.root
        by_model, moves = scaled @ scaled.T, scaled @ self._jackknife.T
        noise = scaled @ self._sampling @ scaled.T
        by_tiles = moves @ moves.T + by_model - noise
        error = np.sqrt(np.maximum(by_model.diagonal(), by_tiles.diagonal()))
        estimate = contrast @ self._fit.mean
        squared_t = estimate**2 / np.where(noise.diagonal() > 0, noise.diagonal(), np.inf)
        strength = _robustness_value(squared_t / self._units[zone])
        return Effects(estimate, error, by_model + by_tiles, self.degrees_of_freedom, strength)

    def _contrast(self, moderators: Floats, doses: Floats, reference: float, zone: int) -> Floats:
        """(dose, coefficient): what turns the coefficients into effects."""
        asked = np.append(doses, reference)
        rows = np.zeros((len(asked), len(self._fit.mean)))
        response = self.terms.response(asked, np.tile(moderators, (len(asked), 1)))
        rows[:, np.flatnonzero(self.terms.in_response)] = response
        if zone != NO_ZONE:
            own = np.hstack([c for c, _ in self._zone_terms(asked, np.full(len(asked), zone))])
            rows[:, self._first_added : self._first_added + own.shape[1]] = own
        return self.unit * (rows[:-1] - rows[-1])

    def _zone_terms(self, dose: Floats, zone: Ints) -> list[tuple[Floats, Prior]]:
        """The columns and priors of each zone's own level, slope and bends.

        The priors are wide, so that a zone's effect is not borrowed from the other zones.
        """
        marks = _one_hot(zone, self.zones)
        line, *bends = plain_curve(cast(HalfRanked, self.terms.dose), dose).T[:, :, None]
        bent = np.hstack([marks * bend for bend in bends])
        return [(marks, INTERCEPT), (marks * line, SLOPE), (bent, CURVE)]


def plain_curve(scale: HalfRanked, dose: Floats) -> Floats:
    """Four columns of the dose, a line and three bends: enough to fit five dose levels freely."""
    ranked = scale(dose)
    waves = scale.waves(dose, 4)[:, 2:]
    return np.column_stack([scale.linear(dose), 4 * ranked * (1 - ranked), waves])


def tiles_of(sample: Points, rng: np.random.Generator, count: int) -> Ints:
    """Each unit's tile, of about `count` compact tiles in all and at least one in each site."""
    each = min(count, len(sample) // FEWEST_IN_TILE) // len(np.unique(sample.site))
    return splits.tiles(sample.position, sample.site, rng, max(each, 1))


def _robustness_value(squared_f: Floats) -> Floats:
    """Cinelli and Hazlett's (2020) robustness value, from the squared partial Cohen's f."""
    return (np.sqrt(squared_f**2 + 4 * squared_f) - squared_f) / 2


def _one_hot(number: Ints, count: int) -> Floats:
    """One-hot columns. A negative number gives a row of zeros."""
    return (number[:, None] == np.arange(count)) * 1.0


def _pull(rows: Floats, residual: Floats) -> Floats:
    """How far these rows move the coefficients, against a fit without them."""
    if len(rows) < rows.shape[1]:  # the same, by Woodbury's identity
        return rows.T @ np.linalg.solve((1 + 1e-9) * np.eye(len(rows)) - rows @ rows.T, residual)
    return np.linalg.solve((1 + 1e-9) * np.eye(rows.shape[1]) - rows.T @ rows, rows.T @ residual)
