"""The formulas of planted experiments: ways to assign doses in [0, 1], and responses to them.

Doses are assigned as a trial would, or confounded with the baseline outcome. Unless a docstring
says otherwise, `coords` is (unit, 2) and every other array has one entry for each unit.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr
from scipy.stats import rankdata

from geodose.arrays import Bools, Floats, Ints
from geodose.simulation.fields import rotation
from geodose.simulation.outcome_kinds import OutcomeKind, outcome_distribution
from geodose.spatial.graph import groups
from geodose.spatial.neighbours import NeighbourIndex, spacing
from geodose.spatial.outline import distance_to_edge
from geodose.spatial.quantiser import quantise_coordinates
from geodose.spatial.splits import axis_rank
from geodose.spatial.substrate import Cells

ResponseName = Literal["none", "linear", "plateau", "patchy", "hump", "spill-over"]

LEVELS = (0.0, 0.25, 0.5, 0.75, 1.0)  # the doses of a trial
PLOTS = 100
STRIPS = 25
FEWEST_IN_A_SITE = 2 * len(LEVELS)  # plots or strips
PLOT_ELONGATION = 4  # length over width
REGIONS = 21  # in each site, so that their doses lie 0.05 apart
LEVEL_SD = 0.5  # of a plot's own level, or of a planted confounder, in SDs of the baseline
DOSE_ERROR_SD = 0.1
SPILLOVER_SPACINGS = 3.5  # the radius of interference
HEADLAND_SHARE = 0.2  # of the units, at least
HEADLAND_DOSE = 0.75
HEADLAND_LOSS = 2.0  # in SDs of the baseline
# The squares of these two add up to 1, so that confounded doses stay about uniform.
CONFOUNDER_WEIGHT = 0.8
NOISE_WEIGHT = 0.6
NEAREST_SHARE = 0.05  # of a site's units, which a regional mean averages
MOST_AVERAGED = 2000  # points a site that regional means are taken from
FINE_NEIGHBOURS = 8
SHIFTS_TRIED = 8
HUMP_WIDTH = 0.3  # the SD of the hump's Gaussian curve


class Trial(NamedTuple):
    """Each unit's plot, strip or region, and the dose that was randomised to that."""

    plot: Ints
    dose: Floats


class Headland(NamedTuple):
    """The edge of the land."""

    width: float
    contains: Bools  # (unit,)


def trial(
    shape: Literal["plots", "squares", "strips"],
    coords: Floats,
    site: Ints,
    rng: np.random.Generator,
    count: int | None = None,
) -> Trial:
    """About `count` equal plots, square plots or strips, laid at a random angle.

    Sites share the plots in proportion to their sizes. Within a site the LEVELS are randomised to
    the plots, equally often. A strip is the case of one plot to a strip.
    """
    if not count:
        count = STRIPS if shape == "strips" else PLOTS
    elongation = 1 if shape == "squares" else PLOT_ELONGATION
    plot_number = np.full(len(site), -1)
    dose = np.empty(len(site))
    for units in groups(site).values():
        wanted = max(round(count * len(units) / len(site)), FEWEST_IN_A_SITE)
        angle = rng.uniform(0, np.pi)
        across, along = (quantise_coordinates(coords[units]) @ rotation(angle)).T
        strips = wanted
        if shape != "strips":
            aspect_ratio = across.std() / (along.std() or 1.0)
            strips = int(np.clip(np.sqrt(wanted * elongation * aspect_ratio), 1, wanted))
        plots_per_strip = round(wanted / strips)

        strip = (_relative_ranks(across) * strips).astype(int)
        plot_in_strip = (_relative_ranks_within(along, strip) * plots_per_strip).astype(int)
        plot = strip * plots_per_strip + plot_in_strip
        # The first shuffle decides which levels get one plot more, if they cannot be equal.
        balanced = np.resize(rng.permutation(LEVELS), strips * plots_per_strip)
        dose[units] = rng.permutation(balanced)[plot]
        plot_number[units] = plot_number.max() + 1 + plot
    return Trial(plot_number, dose)


def regions(coords: Floats, site: Ints, rng: np.random.Generator) -> Trial:
    """The Voronoi cells of random units. Each of a site's regions has a dose of its own."""
    region = np.full(len(site), -1)
    dose = np.empty(len(site))
    for units in groups(site).values():
        centres = rng.permutation(units)[:REGIONS]
        found, _ = NeighbourIndex(coords[centres], site[centres]).nearest(
            coords[units], site[units], 1
        )
        doses = rng.permutation(REGIONS) / (REGIONS - 1)
        dose[units] = doses[found[:, 0]]
        region[units] = region.max() + 1 + found[:, 0]
    return Trial(region, dose)


def headland(coords: Floats, site: Ints) -> Headland:
    """The narrowest edge that holds HEADLAND_SHARE of the units.

    Its width lies midway between the distances of two units from the outline, so that rounding
    cannot move a unit across it. It is infinite if that leaves no unit inside.
    """
    step = spacing(coords, site)
    distance = np.round(distance_to_edge(coords, site) / step, 3)
    last_in_headland = np.quantile(distance, HEADLAND_SHARE, method="higher")
    contains = distance <= last_in_headland
    first_inside = distance[~contains].min(initial=np.inf)
    return Headland(float(step * (last_in_headland + first_inside) / 2), contains)


def confounded_doses(
    confounder: Floats, rng: np.random.Generator, noise: Floats | None = None
) -> Floats:
    """Phi(0.8 z + 0.6 e), with z the standardised confounder and e standard normal noise.

    Unless it is given, the noise is independent between units.
    """
    standardised = (confounder - confounder.mean()) / (confounder.std() or 1.0)
    if noise is None:
        noise = rng.standard_normal(len(confounder))
    return ndtr(CONFOUNDER_WEIGHT * standardised + NOISE_WEIGHT * noise)


def regional_mean(coords: Floats, site: Ints, baseline: Floats, known: Bools) -> Floats:
    """For each unit, the mean baseline of the nearest 5% of its site's `known` units.

    A site without known units gets the overall mean. The units must be in spatial order.
    """
    mean = np.full(len(site), baseline[known].mean())
    for units in groups(site).values():
        used = units[known[units]]
        if not len(used):
            continue
        # On a large site, short runs of consecutive units are first averaged into one point.
        run_length = math.ceil(len(used) / MOST_AVERAGED)
        run = np.arange(len(used)) // run_length
        run_size = np.bincount(run)
        x = np.bincount(run, coords[used, 0]) / run_size
        y = np.bincount(run, coords[used, 1]) / run_size
        value = np.bincount(run, baseline[used]) / run_size

        index = NeighbourIndex(np.column_stack([x, y]), np.zeros(len(x), int))
        count = max(round(NEAREST_SHARE * len(x)), 1)
        found, _ = index.nearest(coords[units], np.zeros(len(units), int), count)
        mean[units] = value[found].mean(axis=1)
    return mean


def fine_scale_part(coords: Floats, site: Ints, baseline: Floats, known: Bools) -> Floats:
    """Each known unit's baseline less the mean of its known neighbours', and zero for others."""
    part = np.zeros(len(site))
    part[known] = baseline[known] - neighbours_mean(coords[known], site[known], baseline[known])
    return part


def neighbours_mean(coords: Floats, site: Ints, values: Floats) -> Floats:
    """The mean value of each unit's nearest units at other places, or its own if it has none."""
    found, _ = NeighbourIndex(coords, site).nearest(coords, site, FINE_NEIGHBOURS, beyond=0.0)
    is_neighbour = found >= 0
    count = is_neighbour.sum(axis=1)
    total = (values[found] * is_neighbour).sum(axis=1)
    return np.where(count > 0, total / np.maximum(count, 1), values)


def shifted_doses(coords: Floats, site: Ints, dose: Floats, rng: np.random.Generator) -> Floats:
    """The same map of doses, shifted on a torus and perhaps mirrored.

    Each site is stretched to the unit square first, so that any outline maps onto itself. Of a few
    random shifts, the one least correlated with the original is taken, because the real outcomes
    still contain the effect of the original doses.
    """
    shifted = np.empty(len(dose))
    for units in groups(site).values():
        original = dose[units]
        one_site = np.zeros(len(units), int)
        along = axis_rank(coords[units], one_site, 0.0)
        across = axis_rank(coords[units], one_site, 0.25)  # after a quarter turn
        strip = (along * np.ceil(np.sqrt(len(units)))).astype(int)
        square = np.column_stack([along, _relative_ranks_within(across, strip)])

        index = NeighbourIndex(square, one_site)
        candidates = []
        for _ in range(SHIFTS_TRIED):
            mirror = rng.choice([-1, 1], 2)
            shift = rng.uniform(0.2, 0.8, 2)
            found, _ = index.nearest((square * mirror + shift) % 1, one_site, 1)
            candidates.append(original[found[:, 0]])
        centred = original - original.mean()
        covariances = [abs(candidate @ centred) for candidate in candidates]
        shifted[units] = candidates[np.argmin(covariances)]
    return shifted


def _relative_ranks(values: Floats) -> Floats:
    """(rank - 1/2) / n, which lies in (0, 1). Equal values share one."""
    return (rankdata(values) - 0.5) / len(values)


def _relative_ranks_within(values: Floats, group: Ints) -> Floats:
    ranks = np.empty(len(values))
    for units in groups(group).values():
        ranks[units] = _relative_ranks(values[units])
    return ranks


@dataclass(frozen=True, eq=False)
class PlantedResponse:
    """What a dose adds to each unit's outcome. Only spill-over adds anything at dose 0.

    With p(a) = 1 - exp(-3 a), b(d) = exp(-d^2 / (2 * 0.3^2)) and f = tanh(feature), it is `size`
    times:

        none        0
        linear      a
        plateau     (1 + f / 2) p(a)
        patchy      (1 + patches / 2) p(a)
        hump        b(a - peak) - b(peak), where peak = 1/2 + f / 4
        spill-over  (p(a) + p(neighbours' dose)) / 2
    """

    name: ResponseName
    size: float  # the standard deviation of the baseline
    feature: Floats  # standardised
    patches: Floats  # a smooth field of unit variance that no feature shows
    neighbours_dose: Floats

    def __call__(self, units: Ints, dose: Floats) -> Floats:
        feature = np.tanh(self.feature[units])
        gain: Floats
        match self.name:
            case "none":
                gain = np.zeros(len(units))
            case "linear":
                gain = dose
            case "plateau":
                gain = (1 + 0.5 * feature) * _plateau(dose)
            case "patchy":
                gain = (1 + 0.5 * self.patches[units]) * _plateau(dose)
            case "hump":
                peak = 0.5 + 0.25 * feature
                gain = _bell(dose - peak) - _bell(peak)
            case "spill-over":  # a cell is asked about its own dose; its neighbours keep theirs
                gain = (_plateau(dose) + _plateau(self.neighbours_dose[units])) / 2
        return self.size * gain


@dataclass(frozen=True, eq=False)
class TrueResponse:
    """The oracle's outcome model: it knows the planted response, but only the baseline's mean."""

    level: float  # that mean
    response: PlantedResponse
    kind: OutcomeKind = "additive"

    def mean(self, baseline: Floats, gain: Floats) -> Floats:
        """The expected outcome of units with these baselines and these values of the response."""
        if self.kind == "additive":
            return baseline + gain
        return outcome_distribution(self.kind, baseline, gain).mean()

    def location(self, cells: Cells, dose: Floats | None) -> Floats:
        gain = self.response(cells.unit, np.asarray(dose))
        return self.mean(np.full(len(cells), self.level), gain)

    def scale(self, cells: Cells, dose: Floats | None) -> Floats:
        return np.ones(len(cells))


def _plateau(dose: Floats) -> Floats:
    return -np.expm1(-3 * dose)


def _bell(distance: Floats) -> Floats:
    return np.exp(-0.5 * (distance / HUMP_WIDTH) ** 2)
