"""Known responses to a dose in [0, 1], which are planted on real or simulated land.

Ways to assign doses in [0, 1] to units: as a trial would, or confounded with the land.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtr
from scipy.stats import rankdata

from geodose.arrays import Bools, Floats, Ints
from geodose.spatial.graph import groups
from geodose.spatial.neighbours import NeighbourIndex
from geodose.spatial.quantiser import in_marks
from geodose.spatial.splits import axis_rank
from geodose.spatial.substrate import Cells

LEVELS = (0.0, 0.25, 0.5, 0.75, 1.0)
PLOTS, STRIPS = 100, 25
FEWEST_IN_A_SITE = 2 * len(LEVELS)
PLOT_ELONGATION = 4  # length over width
CONFOUNDING, CHANCE = 0.8, 0.6  # their squares add up to 1, so doses stay about uniform
NEAREST_SHARE = 0.05
MOST_AVERAGED = 2000
FINE_NEIGHBOURS = 8
MOVES_TRIED = 8


def trial_doses(
    shape: Literal["plots", "strips"],
    coords: Floats,
    site: Ints,
    rng: np.random.Generator,
    count: int | None = None,
) -> Floats:
    """Each unit's dose in about `count` equal plots or strips, laid at a random angle.

    The LEVELS are dealt to them evenly and at random.
    """
    dose, count = np.empty(len(site)), count or (PLOTS if shape == "plots" else STRIPS)
    for members in groups(site).values():
        pieces = max(round(count * len(members) / len(site)), FEWEST_IN_A_SITE)
        angle = rng.uniform(0, np.pi)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        across, along = (in_marks(coords[members]) @ turn).T
        strips = pieces
        if shape == "plots":
            breadth = across.std() / (along.std() or 1.0)
            strips = int(np.clip(np.sqrt(pieces * PLOT_ELONGATION * breadth), 1, pieces))
        each = round(pieces / strips)
        strip = (_shares(across) * strips).astype(int)
        piece = strip * each + (_shares_within(along, strip) * each).astype(int)
        dose[members] = rng.permutation(np.resize(rng.permutation(LEVELS), strips * each))[piece]
    return dose


def confounded_doses(driver: Floats, rng: np.random.Generator) -> Floats:
    """Doses that rise with the driver, and vary by chance as well."""
    standard = (driver - driver.mean()) / (driver.std() or 1.0)
    return ndtr(CONFOUNDING * standard + CHANCE * rng.standard_normal(len(driver)))


def regional_mean(coords: Floats, site: Ints, land: Floats, known: Bools) -> Floats:
    """For each unit, the mean `land` of the nearest 5% of its site's `known` units.

    The units must be in spatial order.
    """
    mean = np.full(len(site), land[known].mean())
    for members in groups(site).values():
        if not len(used := members[known[members]]):
            continue
        # On large land, short runs of units are averaged first.
        run = np.arange(len(used)) // -(-len(used) // MOST_AVERAGED)
        x, y, value = (np.bincount(run, v[used]) / np.bincount(run) for v in (*coords.T, land))
        index = NeighbourIndex(np.column_stack([x, y]), np.zeros(len(x), int))
        count = max(round(NEAREST_SHARE * len(x)), 1)
        found, _ = index.nearest(coords[members], np.zeros(len(members), int), count)
        mean[members] = value[found].mean(axis=1)
    return mean


def fine_scale_part(coords: Floats, site: Ints, land: Floats, known: Bools) -> Floats:
    """How far each known unit lies above its known neighbours, and zero for the others."""
    part = np.zeros(len(site))
    part[known] = land[known] - neighbours_mean(coords[known], site[known], land[known])
    return part


def neighbours_mean(coords: Floats, site: Ints, values: Floats) -> Floats:
    """The mean value of each unit's nearest units at other places, or its own if it has none."""
    found, _ = NeighbourIndex(coords, site).nearest(coords, site, FINE_NEIGHBOURS, beyond=0.0)
    count = (found >= 0).sum(axis=1)
    total = (values[found] * (found >= 0)).sum(axis=1)
    return np.where(count > 0, total / np.maximum(count, 1), values)


def moved_map(coords: Floats, site: Ints, dose: Floats, rng: np.random.Generator) -> Floats:
    """The same map of doses, shifted with wrap-around and perhaps mirrored.

    Each site is stretched to a square first, so that any outline maps onto itself. Of a few random
    moves, the one least correlated with the original is taken, because the real outcomes still hold
    the effect of the original doses.
    """
    moved = np.empty(len(dose))
    for members in groups(site).values():
        one_site, own = np.zeros(len(members), int), dose[members]
        along, across = (axis_rank(coords[members], one_site, turn) for turn in (0.0, 0.25))
        slab = (along * np.ceil(np.sqrt(len(members)))).astype(int)
        square = np.column_stack([along, _shares_within(across, slab)])
        index, tried = NeighbourIndex(square, one_site), []
        for _ in range(MOVES_TRIED):
            source = (square * rng.choice([-1, 1], 2) + rng.uniform(0.2, 0.8, 2)) % 1
            tried.append(own[index.nearest(source, one_site, 1)[0][:, 0]])
        moved[members] = min(tried, key=lambda doses: abs(doses @ (own - own.mean())))
    return moved


def _shares(values: Floats) -> Floats:
    """Ranks in (0, 1). Equal values share one."""
    return (rankdata(values) - 0.5) / len(values)


def _shares_within(values: Floats, group: Ints) -> Floats:
    shares = np.empty(len(values))
    for members in groups(group).values():
        shares[members] = _shares(values[members])
    return shares


ResponseName = Literal["none", "plateau", "patchy", "hump", "spill-over"]
HUMP_WIDTH = 0.3


@dataclass(frozen=True, eq=False)
class PlantedResponse:
    """What a dose adds to each unit's outcome. Only spill-over adds anything at dose 0."""

    name: ResponseName
    size: float  # the standard deviation of the land, which scales the response
    feature: Floats  # by unit, standardised
    patches: Floats  # by unit: a smooth field of unit variance that no feature shows
    neighbours_dose: Floats  # by unit

    def __call__(self, units: Ints, dose: Floats) -> Floats:
        feature = np.tanh(self.feature[units])
        match self.name:
            case "none":
                gain = np.zeros(len(units))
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
    """The oracle's outcome model on planted land: it knows the response, and not the land."""

    level: float
    response: PlantedResponse

    def location(self, cells: Cells, dose: Floats | None) -> Floats:
        return self.level + self.response(cells.unit, np.asarray(dose))

    def scale(self, cells: Cells, dose: Floats | None) -> Floats:
        return np.ones(len(cells))


def _plateau(dose: Floats) -> Floats:
    return -np.expm1(-3 * dose)


def _bell(gap: Floats) -> Floats:
    return np.exp(-0.5 * (gap / HUMP_WIDTH) ** 2)
