"""The average effect of a dose over many cells, and its standard error.

`MeanCurve.effects` has the formula, and docs/response.md explains it.
"""

from collections.abc import Sequence
from typing import Literal, cast

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.effects.assignment import NO_UNIT
from geodose.effects.estimates import Effects
from geodose.effects.linear_fit import LinearFit
from geodose.effects.points import Points
from geodose.effects.regression import (
    MOST_RANDOM_EFFECTS,
    DesignTerms,
    ResponseFit,
    fit_prior_variances,
)
from geodose.effects.terms import CURVE, INTERCEPT, SLOPE, RankScale, TermGroup
from geodose.effects.trial import TrialData
from geodose.models.learners import Rescaling
from geodose.spatial import splits

NO_ZONE = -1

# An interval must cover curves that the data hardly show, so the CURVE terms are shrunk less than
# in a prediction. Their prior variance is multiplied by this factor, and has a floor.
CURVE_VARIANCE_FACTOR = 4.0
LEAST_CURVE_VARIANCE = 0.01

JACKKNIFE_TILES = 30
FEWEST_IN_TILE = 4
FEWEST_DEGREES_OF_FREEDOM = 3

# With spillover: the effect of a cell's own dose, that of the dose around it, and their sum.
Part = Literal["direct", "indirect", "total"]


class MeanCurve:
    """The regression, fitted again for inference on average effects.

    It keeps the field and the contrasts W of `response.regression`, and fits

        W y = W [X, design terms, controls, zone terms, further terms] b + e,    e ~ N(0, I)

    Args:
        response: The regression, fitted to `trial`.
        trial: Its data.
        zone: (unit,). The zone of each unit of `response.sample`, or NO_ZONE. A zone is a group of
            cells whose effects are reported separately. Each gets a curve of its own.
        further: More terms for those units, whose coefficients come last.
        with_controls: Control for the dose around each unit. The estimate then rests on the finest
            scale, where a smooth confounder does least harm, and its interval is wider.

    Attributes:
        fit: The posterior and its errors.
        outcome_unit: One unit of the rescaled outcome, in the user's unit.
        replicates: The assignment units that are left once the curve and the sites are fitted.
        degrees_of_freedom: Of Student's t, for intervals.
    """

    def __init__(
        self,
        response: ResponseFit,
        trial: TrialData,
        zone: Ints | None = None,
        further: Sequence[TermGroup] = (),
        with_controls: bool = False,
    ) -> None:
        sample = response.sample
        regression = response.regression
        unit = cast(DesignTerms, response.design_terms).assignment_unit
        self._terms = regression.terms
        self._trial = trial
        self._rescale_dose = cast(Rescaling, response.scales.dose)
        self.outcome_unit = float(response.scales.outcome.spread)
        self._zones = 0 if zone is None else int(zone.max()) + 1
        self._units_in_zone = {number: int(np.sum(zone == number)) for number in range(self._zones)}
        self._units_in_zone[NO_ZONE] = len(sample)

        added = [] if zone is None else self._zone_terms(sample.dose, zone)
        added += further
        # The controls are the regression's last columns and its last priors, one for each.
        left_out = 0 if with_controls else regression.controls.shape[1]
        own_contrasts = regression.contrasts[:, : -1 - left_out]
        own_priors = regression.priors[: len(regression.priors) - left_out]
        added_contrasts = [regression.contrasts_of(group.columns) for group in added]
        design = np.hstack([own_contrasts, *added_contrasts])
        outcome = regression.contrasts[:, -1]
        priors = own_priors + [(group.columns.shape[1], group.prior) for group in added]
        self._first_zone_term = own_contrasts.shape[1]

        variance = fit_prior_variances(design.T @ design, design.T @ outcome, priors)
        is_curve = np.concatenate([[prior == CURVE] * size for size, prior in priors])
        loosened = CURVE_VARIANCE_FACTOR * variance[is_curve]
        variance[is_curve] = np.maximum(loosened, LEAST_CURVE_VARIANCE)
        tile = spatial_tiles(sample, response.streams("M8", "jackknife"), JACKKNIFE_TILES)
        if len(np.unique(unit)) > MOST_RANDOM_EFFECTS:
            tile = with_whole_units(tile, unit)
        self.fit = LinearFit(design, outcome, variance, tile)

        self.replicates = _replicates(sample, unit, len(response.atoms))
        smaller = min(self.fit.tiles - 1, self.replicates)
        self.degrees_of_freedom = max(smaller, FEWEST_DEGREES_OF_FREEDOM)

    def effects(
        self,
        moderators: Floats,
        doses: Floats,
        reference: float,
        zone: int = NO_ZONE,
        part: Part = "total",
    ) -> Effects:
        """The average effects of `doses` against `reference`, all in the user's units.

        The effects are C b, and `LinearFit.estimate` gives their errors. Row a of C holds the
        response terms at dose a, less those at the reference. The moderators are taken as given.

        Args:
            moderators: (moderator,). The mean of `Terms.moderators` over the cells.
            doses: (dose,).
            reference: The dose that effects are measured from.
            zone: The zone whose own curve is added, if any.
            part: Without a spillover radius, the direct effect is the total.
        """
        rows = self.response_rows(moderators, np.append(doses, reference), zone, part)
        return self.estimate(rows[:-1] - rows[-1], zone)

    def estimate(self, contrast: Floats, zone: int = NO_ZONE) -> Effects:
        """The estimates of any (row, coefficient) contrasts, such as sums of `response_rows`."""
        return self.fit.estimate(contrast, self.degrees_of_freedom, self._units_in_zone[zone])

    def last_coefficients(self, count: int) -> Floats:
        """(count, coefficient): picks out the last coefficients, in the outcome's unit."""
        size = len(self.fit.coefficients.mean)
        return self.outcome_unit * np.eye(count, size, size - count)

    def response_rows(
        self, moderators: Floats, doses: Floats, zone: int = NO_ZONE, part: Part = "total"
    ) -> Floats:
        """(dose, coefficient): turns the coefficients into the response, in the outcome's unit."""
        count = len(doses)
        rescaled = self._rescale_dose(doses)
        rows = np.zeros((count, len(self.fit.coefficients.mean)))
        if part != "indirect":
            response = self._terms.response(rescaled, np.tile(moderators, (count, 1)))
            rows[:, np.flatnonzero(self._terms.in_response)] = response
            if zone != NO_ZONE:
                groups = self._zone_terms(rescaled, np.full(count, zone))
                columns = np.hstack([group.columns for group in groups])
                start = self._first_zone_term
                rows[:, start : start + columns.shape[1]] = columns
        if part != "direct":
            columns = self._trial.spillover_basis(doses)
            start = len(self._terms.in_response)  # these come first among the design's terms
            rows[:, start : start + columns.shape[1]] = columns
        return self.outcome_unit * rows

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


def _replicates(sample: Points, unit: Ints, levels: int) -> int:
    """The residual degrees of freedom of an analysis of the assignment units' means."""
    units = len(np.unique(unit[unit != NO_UNIT])) + int(np.sum(unit == NO_UNIT))
    # The parameters spent on the dose: one for each level, or two if there are no levels.
    for_dose = levels if 2 <= levels <= units // 2 else min(3, len(np.unique(sample.dose)))
    return units - for_dose - (len(np.unique(sample.site)) - 1)


def with_whole_units(tile: Ints, unit: Ints) -> Ints:
    """(unit,): the tiles, changed so that each assignment unit lies in that of its first cell."""
    _, first, number = np.unique(unit, return_index=True, return_inverse=True)
    whole = np.where(unit == NO_UNIT, tile, tile[first][number])
    return np.unique(whole, return_inverse=True)[1]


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


def _one_hot(number: Ints, count: int) -> Floats:
    """(row, count): indicator columns. A negative number gives a row of zeros."""
    return (number[:, None] == np.arange(count)).astype(float)
