"""Finds plots, strips and regions in a map of doses: connected patches of one dose.

The recorded dose may scatter about its plot's, so this is a segmentation of a noisy image:

1. `adjacent_pairs` says which cells share a side.
2. `_merged` joins adjacent patches whose mean doses differ by no more than noise.
3. `_with_straighter_borders` moves the border cells that step 2 put in the wrong patch.
4. `_transitions` marks the ramps between patches, which are no replicates.
5. `_is_a_map_of_steps` rejects the result unless the dose is flat in patches and jumps between.

Steps 2, 3 and 5 are skipped if the doses have no scatter.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, QhullError

from geodose.arrays import Bools, Floats, Ints
from geodose.models.dose_space import FEW_LEVELS, usual_span
from geodose.spatial.graph import from_edges, groups

NO_PATCH = -1
FEWEST_IN_PATCH = 3

TIED_SIDES = 1.02  # a triangle's side is its longest only if it is this many times the next
DIRECTIONS = 4
LEAST_SHARE_IN_DIRECTION = 0.15  # of the adjacent pairs

NOISE_BINS = 8  # of the dose, since an applicator's scatter grows with its rate
LEAST_RELATIVE_NOISE = 0.005  # of a dose's height above the lowest
LEAST_NOISE = 1e-4  # of the doses' span
MAD_OF_A_DIFFERENCE = 0.954  # the median size of the difference of two N(0, 1) values

MERGE_THRESHOLD = 16.0  # on the squared z of the difference between two patches' means
MERGE_ROUNDS = 80
ABSORBING_RATIO = 4  # a patch this many times larger can take in several neighbours in one round
BORDER_PENALTY = 1.5  # in log likelihood, for each adjacent cell of another patch
BORDER_SWEEPS = 8

LEAST_SHARE_IN_THICK = 0.5  # of the cells
WIDEST_TRANSITION = 6  # cells

LEAST_SHARE_IN_PATCHES = 0.7  # of the cells
LEAST_SHARE_IF_EXACT = 0.95  # with this share in patches of exactly one dose, there is no scatter
LEAST_EXPLAINED = 0.8  # of the dose's variance
LEAST_EXPLAINED_IF_RANDOMISED = 0.6  # where a false patch cannot hide a confounder
LEAST_STEP_RATIO = 0.65
LEAST_CORRELATION = 0.4  # of adjacent doses, in the direction where it is highest


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of adjacent cells, each listed once."""

    first: Ints
    second: Ints

    def __getitem__(self, chosen: Bools) -> "Pairs":
        return Pairs(self.first[chosen], self.second[chosen])

    def difference(self, values: Floats) -> Floats:
        return values[self.first] - values[self.second]

    def differ_in(self, values: Floats | Ints) -> Bools:
        return values[self.first] != values[self.second]

    def components(self, count: int) -> Ints:
        """(count,): a number for each set of cells that these pairs connect."""
        return connected_components(from_edges(self.first, self.second, count))[1]


class Patches(NamedTuple):
    """Each array is (cell,)."""

    number: Ints  # from 0, or NO_PATCH
    is_transition: Bools  # on a ramp between two patches, as where an applicator changes its rate


def find_patches(
    pairs: Pairs, coords: Floats, site: Ints, dose: Floats, randomised: bool
) -> Patches | None:
    """The patches of one dose, or None if the doses do not come in patches.

    Patches that touch only at a corner stay apart. Two plots of one dose that share a side cannot
    be told apart, and are one patch.
    """
    if not len(pairs.first):
        return None
    along = _in_steadiest_direction(pairs, coords, dose)
    # Doses that were drawn for each cell form patches too, by chance, but are not correlated.
    if 1 - _semivariance_share(along, site, dose) < LEAST_CORRELATION:
        return None

    patch = pairs[~pairs.differ_in(dose)].components(len(dose))
    has_levels = len(np.unique(dose)) <= FEW_LEVELS
    is_exact = np.mean(np.bincount(patch)[patch] >= FEWEST_IN_PATCH) >= LEAST_SHARE_IF_EXACT
    has_scatter = not (has_levels or is_exact)
    if has_scatter:
        weight = _noise_sd(along, dose) ** -2.0
        patch = _merged(patch, pairs, dose, weight)
        patch = _with_straighter_borders(patch, pairs, dose, weight)
        patch = _merged(patch, pairs, dose, weight)
    is_transition = np.zeros(len(dose), bool) if has_levels else _transitions(patch, pairs, dose)
    least_explained = LEAST_EXPLAINED_IF_RANDOMISED if randomised else LEAST_EXPLAINED
    if has_scatter and not _is_a_map_of_steps(
        patch, is_transition, pairs, site, dose, least_explained
    ):
        return None

    is_large = np.bincount(patch, ~is_transition) >= FEWEST_IN_PATCH
    if is_large[patch][~is_transition].mean() < LEAST_SHARE_IN_PATCHES:
        return None
    return Patches(np.where(is_large, np.cumsum(is_large) - 1, NO_PATCH)[patch], is_transition)


def roughness(pairs: Pairs, site: Ints, dose: Floats, patch: Ints, is_used: Bools) -> float:
    """How much the dose changes between adjacent cells that are not in one patch.

    It is their semivariance over the dose's variance: about 1 for doses that were assigned at
    random, and near 0 for a smooth map. Only cells that are used count.
    """
    are_apart = pairs.differ_in(patch) | (patch[pairs.first] == NO_PATCH)
    pairs = pairs[are_apart & is_used[pairs.first] & is_used[pairs.second]]
    return _semivariance_share(pairs, site, dose) if len(pairs.first) else 1.0


def group_means(group: Ints, values: Floats) -> Floats:
    """(row,): the mean of the values in each row's group. Groups are numbered from 0."""
    return (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]


def adjacent_pairs(coords: Floats, site: Ints) -> Pairs:
    """The Urquhart graph of each site: its Delaunay triangulation, less each longest side.

    On a grid it joins the cells that share a side. On a machine's tracks it joins each point to the
    next one, and to the nearest on the tracks beside it. Rows at one place are joined too.
    """
    found = [np.empty((0, 2), int)]
    for cells in groups(site).values():
        places, first, place = np.unique(
            coords[cells], axis=0, return_index=True, return_inverse=True
        )
        found.append(cells[first][_urquhart_sides(places - places.mean(axis=0))])
        at_one_place = np.column_stack([cells[first][place], cells])
        found.append(at_one_place[at_one_place[:, 0] != cells])
    first, second = np.vstack(found).T
    return Pairs(first, second)


def _urquhart_sides(points: Floats) -> Ints:
    """(side, 2): indices into the points, which are distinct and sorted."""
    try:
        corners = Delaunay(points).simplices.astype(np.int64)
    except (QhullError, ValueError):  # they lie on one line, along which they are sorted
        return np.column_stack([np.arange(len(points) - 1), np.arange(1, len(points))])
    ends = np.sort(np.stack([corners, np.roll(corners, 1, axis=1)], axis=2))  # (triangle, side, 2)
    length = np.linalg.norm(points[ends[..., 0]] - points[ends[..., 1]], axis=2)
    is_longest = length > TIED_SIDES * np.median(length, axis=1, keepdims=True)
    key = ends[..., 0] * len(points) + ends[..., 1]
    return np.column_stack(np.divmod(np.setdiff1d(key, key[is_longest]), len(points)))


def _in_steadiest_direction(pairs: Pairs, coords: Floats, dose: Floats) -> Pairs:
    """The pairs in the direction where the dose changes least. Across narrow strips all differ."""
    east, north = pairs.difference(coords).T
    direction = np.rint(np.arctan2(north, east) / np.pi * DIRECTIONS).astype(int) % DIRECTIONS
    count = np.bincount(direction)
    mean_change = np.bincount(direction, np.abs(pairs.difference(dose))) / np.maximum(count, 1)
    is_common = count >= LEAST_SHARE_IN_DIRECTION * len(direction)
    return pairs[direction == np.where(is_common, mean_change, np.inf).argmin()]


def _noise_sd(pairs: Pairs, dose: Floats) -> Floats:
    """(cell,): the SD of the scatter at each cell's dose, from the median change to a neighbour."""
    limits = np.quantile(dose, np.arange(1, NOISE_BINS) / NOISE_BINS)
    dose_bin = np.searchsorted(limits, dose)
    change = np.abs(pairs.difference(dose))
    median_change = np.full(NOISE_BINS, np.median(change))
    bin_of_end = dose_bin[np.append(pairs.first, pairs.second)]
    for number, ends in groups(bin_of_end).items():
        median_change[number] = np.median(np.tile(change, 2)[ends])
    span = usual_span(dose) or np.ptp(dose)
    height = np.maximum(dose - np.quantile(dose, 0.01), 0)
    least = LEAST_RELATIVE_NOISE * height + LEAST_NOISE * span
    return np.maximum(median_change[dose_bin] / MAD_OF_A_DIFFERENCE, least)


def _merged(patch: Ints, pairs: Pairs, dose: Floats, weight: Floats) -> Ints:
    """The patches after Ward's agglomeration of adjacent ones, up to MERGE_THRESHOLD.

    In each round every patch chooses the neighbour that it differs least from. It joins that one if
    the choice is mutual, or if the neighbour is much larger.
    """
    for _ in range(MERGE_ROUNDS):
        pairs = pairs[pairs.differ_in(patch)]
        own = patch[np.append(pairs.first, pairs.second)]
        other = patch[np.append(pairs.second, pairs.first)]
        size = np.bincount(patch)
        precision = np.bincount(patch, weight)
        mean = np.bincount(patch, weight * dose) / precision
        squared_z = (mean[own] - mean[other]) ** 2 / (1 / precision[own] + 1 / precision[other])
        is_alike = squared_z < MERGE_THRESHOLD
        if not is_alike.any():
            break
        # Rounding keeps ties as ties in any unit of the dose.
        order = np.lexsort((other[is_alike], squared_z[is_alike].round(6)))
        chooser, first = np.unique(own[is_alike][order], return_index=True)
        chosen = other[is_alike][order][first]
        choice_of = np.full(len(size), -1)
        choice_of[chooser] = chosen
        joins = (choice_of[chosen] == chooser) | (ABSORBING_RATIO * size[chooser] <= size[chosen])
        patch = Pairs(chooser, chosen)[joins].components(len(size))[patch]
    return patch


def _with_straighter_borders(patch: Ints, pairs: Pairs, dose: Floats, weight: Floats) -> Ints:
    """The patches after iterated conditional modes under a Potts prior (Besag, 1986).

    A cell moves to the adjacent patch that best fits its dose and its neighbours' patches.
    """
    count = len(patch)
    cell = np.concatenate([pairs.first, pairs.second, np.arange(count)])
    neighbour = np.concatenate([pairs.second, pairs.first, np.arange(count)])
    rng = np.random.default_rng(0)  # it only keeps two neighbours from swapping patches for ever
    for _ in range(BORDER_SWEEPS):
        mean = np.bincount(patch, dose) / np.maximum(np.bincount(patch), 1)
        keys, votes = np.unique(cell * count + patch[neighbour], return_counts=True)
        mover, candidate = np.divmod(keys, count)
        votes -= candidate == patch[mover]  # a cell is not its own neighbour
        misfit = weight[mover] * (dose[mover] - mean[candidate]) ** 2 / 2
        order = np.lexsort(((misfit - BORDER_PENALTY * votes).round(6), mover))
        _, first = np.unique(mover[order], return_index=True)
        patch = np.where(rng.random(count) < 0.5, candidate[order][first], patch)
    return pairs[~pairs.differ_in(patch)].components(count)


def _transitions(patch: Ints, pairs: Pairs, dose: Floats) -> Bools:
    """(cell,): the cells of thin patches whose dose lies between those of thick ones.

    A thick patch has a cell that touches no other patch. A thin one whose dose several thick ones
    share is a small plot. There are no transitions where most cells are in thin patches.
    """
    borders = pairs[pairs.differ_in(patch)]
    is_inner = np.ones(len(patch), bool)
    is_inner[np.append(borders.first, borders.second)] = False
    is_thick = np.bincount(patch, is_inner) > 0
    if is_thick[patch].mean() < LEAST_SHARE_IN_THICK:
        return np.zeros(len(patch), bool)
    size = np.bincount(patch)
    mean = np.bincount(patch, dose) / size
    noise = np.sqrt(np.mean((dose - mean[patch]) ** 2))
    tolerance = 2 * noise / np.sqrt(size) + LEAST_RELATIVE_NOISE * usual_span(dose)
    thick_doses = np.sort(mean[is_thick])
    above = np.searchsorted(thick_doses, mean + tolerance, "right")
    below = np.searchsorted(thick_doses, mean - tolerance)
    is_between = (below > 0) & (above < len(thick_doses))
    return (~is_thick & is_between & (above - below < 2))[patch]


def _is_a_map_of_steps(
    patch: Ints,
    is_transition: Bools,
    pairs: Pairs,
    site: Ints,
    dose: Floats,
    least_explained: float,
) -> bool:
    """Whether the patches are real, and not slices of a map that changes gradually.

    The step ratio is the semivariance of the patches' doses across borders, over the variance. It
    is about 1 if doses were assigned at random, and near 0 for slices of a smooth map. A narrow
    transition would split one step into several, so it takes the dose of a patch beside it.
    """
    patch_dose = group_means(patch, dose)
    explained = 1 - np.mean((dose - patch_dose) ** 2) / _variance_within(site, dose)
    cell = np.append(pairs.first, pairs.second)
    neighbour = np.append(pairs.second, pairs.first)
    patch_dose[is_transition] = np.nan
    for _ in range(WIDEST_TRANSITION // 2):
        takes = np.isnan(patch_dose[cell]) & ~np.isnan(patch_dose[neighbour])
        patch_dose[cell[takes]] = patch_dose[neighbour[takes]]
    step = pairs.difference(patch_dose)
    step = step[np.abs(step) > 0]  # which is false for NaN
    if not len(step):
        return False
    step_ratio = np.mean(step**2) / 2 / _variance_within(site, dose)
    return bool(explained >= least_explained and step_ratio >= LEAST_STEP_RATIO)


def _semivariance_share(pairs: Pairs, site: Ints, dose: Floats) -> float:
    """Half the mean squared difference of these pairs' doses, over the variance within sites."""
    return float(np.mean(pairs.difference(dose) ** 2) / 2 / _variance_within(site, dose))


def _variance_within(site: Ints, dose: Floats) -> float:
    return float(np.mean((dose - group_means(site, dose)) ** 2)) or np.inf
