"""The effect at several spatial scales, which agree unless the estimate's assumptions fail.

Let g be the fitted mean curve at each cell's dose, and m_1, m_2, ... the means of g over ever wider
surroundings. The differences g - m_1, m_1 - m_2, ..., and the last mean itself, add up to g. Each
holds the dose's contrasts at one scale, and gets a coefficient of its own. Since g is in the
regression already, it is enough to add the means: the coefficient at a scale is that of g, plus
those of the means up to it. See Keller and Szpiro (2020), "Selecting a Scale for Spatial
Confounding Adjustment", for the idea.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.effects.average import MeanCurve
from geodose.effects.estimates import Effects
from geodose.effects.patches import group_means
from geodose.effects.regression import ResponseFit
from geodose.effects.terms import Prior, TermGroup
from geodose.effects.trial import TrialData
from geodose.spatial.graph import groups
from geodose.spatial.neighbours import NeighbourIndex

FINEST_CELLS = 13  # that the first mean is over; on a grid they form a disc
WIDEST_SHARE = 0.1  # of a site's cells, that the last mean is over
CELLS_RATIO = 3  # between one scale and the next, about
MOST_MEANS = 5
MOST_NEIGHBOURS = 45  # a wider mean is taken over the means of runs of cells
CURVE_LEVELS = np.linspace(0.02, 0.98, 49)  # the quantiles of the dose at which g is computed
FLAT = Prior("baseline", variance=10.0)
# The share of the test's level that goes to an effect that grows with the scale. Error in the dose
# and most spillover act that way, and a confounder does as often as not.
WEIGHT_ON_GROWTH = 0.8
DETECTABLE_ERRORS = 3.0  # a difference of this many standard errors is found four times in five


@dataclass(frozen=True, eq=False)
class EffectByScale:
    """The effect of one change of dose, from the contrasts at each scale alone.

    Attributes:
        low: The dose where the mean curve is lowest or highest, whichever dose is smaller.
        high: The other one. The effects are of `high` against `low`.
        distances: (scale - 1,). The radii that divide the scales, in the coordinates' unit.
        effects: (scale,). From the finest.
        p_value: Of the test that all scales share one effect.
        detectable: The smallest difference between scales that this test will usually find.
    """

    low: float
    high: float
    distances: Floats
    effects: Effects
    p_value: float
    detectable: float

    @property
    def labels(self) -> list[str]:
        """(scale,): the distances that each scale stands for, in words."""
        limits = [f"{float(f'{distance:.2g}'):,.12g}" for distance in self.distances]
        between = [f"{near} to {far}" for near, far in pairwise(limits)]
        return [f"under {limits[0]}", *between, f"over {limits[-1]}"]

    def as_record(self, alpha: float) -> dict[str, Any]:
        """Plain numbers and text, for a table's `attrs`. The lists have an entry for each scale."""
        half_width = self.effects.half_width(alpha)
        return {
            "dose": self.high,
            "reference": self.low,
            "p_value": self.p_value,
            "distance": self.labels,
            "effect": self.effects.estimate.tolist(),
            "effect_lower": (self.effects.estimate - half_width).tolist(),
            "effect_upper": (self.effects.estimate + half_width).tolist(),
        }


def p_value_text(p_value: float) -> str:
    """The p-value is simulated, so a very small one is known only to be small."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def effect_by_scale(response: ResponseFit, trial: TrialData, curve: MeanCurve) -> EffectByScale:
    """The check across scales of this fit. `curve` is its `MeanCurve`, without zones."""
    dosed = trial.dosed
    moderators = response.regression.terms.moderators(response.sample).mean(axis=0)
    doses = np.unique(np.quantile(trial.dose, CURVE_LEVELS, method="nearest"))
    if len(doses) == 1:  # nearly all cells got one dose
        doses = np.unique([trial.dose.min(), doses[0], trial.dose.max()])
    shape = _shape(curve, moderators, doses)
    low, high = sorted([shape.argmin(), shape.argmax()])
    exposure = np.interp(dosed.assignment.dose, doses, shape)
    exposure /= shape[high] - shape[low]

    cell = trial.cell[response.fitted]
    means = []
    distances = []
    for count in _cell_counts(int(np.median(np.bincount(dosed.site)[dosed.site]))):
        mean, radius = _local_mean(dosed.coords, dosed.site, exposure, cell, count)
        means.append(mean - group_means(dosed.site[cell], mean))
        distances.append(radius)
    with_means = MeanCurve(response, trial, further=[TermGroup(np.column_stack(means), FLAT)])

    of_means = with_means.last_coefficients(len(means))
    at_low, at_high = with_means.response_rows(moderators, doses[[low, high]])
    finest = at_high - at_low
    by_scale = np.vstack([finest, finest + of_means.cumsum(axis=0)])
    one_by_one = _each_alone(with_means.estimate(of_means))
    direction = np.sign(shape[high] - shape[low])
    return EffectByScale(
        low=float(doses[low]),
        high=float(doses[high]),
        distances=np.array(distances),
        effects=with_means.estimate(by_scale),
        p_value=_p_value(one_by_one, direction),
        detectable=DETECTABLE_ERRORS * float(one_by_one.error.min()),
    )


def _shape(curve: MeanCurve, moderators: Floats, doses: Floats) -> Floats:
    """(dose,): the mean curve, plus a line about as large as its error.

    A curve that is nearly flat has a shape that is only noise, and the line then dominates.
    """
    effects = curve.effects(moderators, doses, reference=doses[0])
    line = (doses - doses[0]) / np.ptp(doses)
    slope = np.copysign(2 * effects.error.max(), np.cov(effects.estimate, line)[0, 1])
    return effects.estimate + slope * line


def _cell_counts(site_size: int) -> list[int]:
    """The numbers of cells that the means are over, in a site of this size."""
    finest = min(FINEST_CELLS, max(site_size // 8, 3))
    ratio = max(WIDEST_SHARE * site_size / finest, 1.0)
    count = min(round(math.log(ratio, CELLS_RATIO)) + 1, MOST_MEANS)
    return np.rint(np.geomspace(finest, finest * ratio, count)).astype(int).tolist()


def _local_mean(
    coords: Floats, site: Ints, values: Floats, targets: Ints, count: int
) -> tuple[Floats, float]:
    """The mean value of about the `count` cells nearest to each target, and their usual radius."""
    run_length = math.ceil(count / MOST_NEIGHBOURS)
    run = np.empty(len(site), int)
    runs_made = 0
    for cells in groups(site).values():  # they are in spatial order, so a run is compact
        run[cells] = runs_made + np.arange(len(cells)) // run_length
        runs_made = run[cells[-1]] + 1
    _, first = np.unique(run, return_index=True)
    centres = np.column_stack([group_means(run, axis)[first] for axis in coords.T])
    run_mean = group_means(run, values)[first]

    index = NeighbourIndex(centres, site[first])
    found, distance = index.nearest(coords[targets], site[targets], round(count / run_length))
    is_found = found >= 0
    mean = (run_mean[found] * is_found).sum(axis=1) / is_found.sum(axis=1)
    return mean, float(np.median(np.where(is_found, distance, 0).max(axis=1)))


def _each_alone(together: Effects) -> Effects:
    """The estimates that each of these coefficients would have, if the others were held at zero.

    With estimates m and their precision P, the k-th is (P m)_k / P_kk. A fault that sets in at one
    scale shows more clearly in the largest of these than in a joint test.
    """
    sd = np.sqrt(together.covariance.diagonal())
    covariance = together.covariance * np.outer(together.error / sd, together.error / sd)
    precision = np.linalg.inv(covariance)
    variance = 1 / precision.diagonal()
    return Effects(
        estimate=variance * (precision @ together.estimate),
        error=np.sqrt(variance),
        covariance=precision * np.outer(variance, variance),
        degrees_of_freedom=together.degrees_of_freedom,
    )


def _p_value(changes: Effects, direction: float) -> float:
    """Of the test that the effect changes at no scale. `direction` is the sign of the effect.

    It joins two one-sided tests of the largest t, by a weighted Bonferroni correction.
    """
    t = direction * changes.estimate / changes.error
    draws = np.append(changes.largest_t(), np.inf)  # of |t|, so each tail counts twice
    for_growth = np.mean(draws >= t.max()) / 2 / WEIGHT_ON_GROWTH
    for_decline = np.mean(draws >= -t.min()) / 2 / (1 - WEIGHT_ON_GROWTH)
    return float(min(for_growth, for_decline, 1.0))
