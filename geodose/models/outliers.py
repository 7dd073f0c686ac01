"""Spatial outliers: isolated outcomes, such as typing errors, that must not steer a fit."""

from collections.abc import Sequence

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.spatial.neighbours import NeighbourIndex

NEIGHBOURS = 8  # the units that an outcome is compared with
SIMILAR_UNITS = 6  # the units with a similar dose or feature that may share an extreme
LARGEST_OUTLIER_SHARE = 0.02  # extreme values in a larger share of the units are taken to be real
FEWEST_IGNORED = 3  # of the largest gaps, when the threshold is set
THRESHOLD_SAMPLE = 50_000  # the most units that the threshold is set from
# The threshold is about ten SDs of Gaussian noise. The factor is not a whole number, so that
# outcomes that are counts never tie with it.
THRESHOLD_FACTOR = 4.0001

MOST_TYPING_ERRORS = 3  # or this share of the units, if that is more:
LARGEST_TYPING_ERROR_SHARE = 0.001
TYPING_ERROR_FACTOR = 2.5001  # how many times farther out than any other outcome they must lie
FILL_VALUE_FACTOR = 10.0001


class OutlierRule:
    """An outcome is an outlier if it is far from those of all its neighbours but at most one.

    The threshold `far` is four times the 98th percentile of |outcome - neighbours' median|. So a
    hot spot of several cells is no outlier, and nor is the tail of a skewed outcome. Nor is an
    extreme that units with a similar dose or feature share, as a few control units may.
    """

    def __init__(
        self,
        coords: Floats,
        site: Ints,
        outcome: Floats,
        columns: Sequence[Floats] = (),
        far: float | None = None,
    ) -> None:
        """Units whose outcome is NaN are ignored. `columns` are the units' features and doses.

        Where these units are only part of the data, pass the `far` of the rule for the whole.
        """
        known = np.isfinite(outcome)
        self._coords = coords[known]
        self._site = site[known]
        self._outcome = outcome[known]
        self._columns = [column[known] for column in columns]
        self._index = NeighbourIndex(self._coords, self._site)
        self.far = far or self._estimate_threshold()

    def _estimate_threshold(self) -> float:
        """`far` for these units. It is infinite if they are too few, or nearly all agree."""
        sampled = slice(None, None, len(self._site) // THRESHOLD_SAMPLE + 1)
        around = self._neighbour_outcomes(self._coords[sampled], self._site[sampled])
        gaps = np.abs(np.median(around, axis=1) - self._outcome[sampled])
        gaps = np.sort(gaps[~np.isnan(gaps)])
        ignored = max(FEWEST_IGNORED, int(LARGEST_OUTLIER_SHARE * len(gaps)))
        if len(gaps) <= 4 * ignored:
            return np.inf
        largest_usual_gap = gaps[-1 - ignored]
        if largest_usual_gap == 0:
            return np.inf
        return THRESHOLD_FACTOR * largest_usual_gap

    def judge(
        self, coords: Floats, site: Ints, outcome: Floats, columns: Sequence[Floats] = ()
    ) -> tuple[Bools, Floats]:
        """Whether each of these outcomes is an outlier, and the median of its neighbours'."""
        around = self._neighbour_outcomes(coords, site)
        second_closest = np.partition(np.abs(around - outcome[:, None]), 1, axis=1)[:, 1]
        is_outlier = second_closest > self.far
        median = np.median(around, axis=1)
        for known, values in zip(self._columns, columns, strict=True):
            suspects = np.flatnonzero(is_outlier)
            if len(suspects):
                gap = (outcome - median)[suspects]
                is_shared = self._is_shared(known, values[suspects], coords[suspects], gap)
                is_outlier[suspects] = ~is_shared
        return is_outlier, median

    def _is_shared(self, known: Floats, values: Floats, coords: Floats, gap: Floats) -> Bools:
        """Whether units with a similar value in the column `known` are extreme in the same way.

        Of the SIMILAR_UNITS next to each suspect's value in rank, two at other places must differ
        from their own neighbours by over half its `gap`, in the same direction.
        """
        order = np.argsort(known, kind="stable")
        start = np.clip(np.searchsorted(known[order], values) - 2, 0, len(known) - SIMILAR_UNITS)
        similar = order[start[:, None] + np.arange(SIMILAR_UNITS)]  # (suspect, similar unit)
        units = similar.ravel()
        around = self._neighbour_outcomes(self._coords[units], self._site[units])
        their_gaps = self._outcome[units] - np.median(around, axis=1)
        is_extreme = their_gaps.reshape(similar.shape) / gap[:, None] > 0.5001
        is_elsewhere = (self._coords[similar] != coords[:, None]).any(axis=2)
        return (is_elsewhere & is_extreme).sum(axis=1) >= 2

    def _neighbour_outcomes(self, coords: Floats, site: Ints) -> Floats:
        """(point, NEIGHBOURS): the neighbours' outcomes. All NaN where a site has too few."""
        found, _ = self._index.nearest(coords, site, NEIGHBOURS, beyond=0.0)
        return np.where(found[:, -1:] >= 0, self._outcome[found], np.nan)


def find_outliers(
    coords: Floats, site: Ints, outcome: Floats, columns: Sequence[Floats] = ()
) -> Bools:
    """Whether each outcome is an outlier among the others, by `OutlierRule`. NaN never is."""
    known = np.isfinite(outcome)
    known_columns = [column[known] for column in columns]
    rule = OutlierRule(coords, site, outcome, columns)
    is_outlier = np.zeros(len(outcome), bool)
    is_outlier[known], _ = rule.judge(coords[known], site[known], outcome[known], known_columns)
    return is_outlier


def typing_errors(coords: Floats, site: Ints, outcome: Floats, is_outlier: Bools) -> Bools:
    """Those of the outliers that lie beyond a clear break from all the other outcomes.

    A heavy tail has no such break, and is part of the mean. Beyond a moderate break only a few
    values count as errors, since crop failures lie there too. Beyond a very wide one, where fill
    values lie, any number count unless they are zero. A size is the distance from the neighbours'
    median.
    """
    known = np.flatnonzero(np.isfinite(outcome))
    rule = OutlierRule(coords, site, outcome)
    _, median = rule.judge(coords[known], site[known], outcome[known])
    size = np.zeros(len(outcome))
    size[known] = np.nan_to_num(np.abs(outcome[known] - median))
    largest_first = np.sort(size)[::-1]

    def is_beyond_break(factor: float, most: int) -> Bools:
        sizes = largest_first[: most + 1]
        above_breaks = sizes[:-1][sizes[:-1] > factor * sizes[1:]]
        return size >= above_breaks.min(initial=np.inf)

    few = max(MOST_TYPING_ERRORS, int(LARGEST_TYPING_ERROR_SHARE * len(known)))
    many = int(LARGEST_OUTLIER_SHARE * len(known))
    is_mistyped = is_beyond_break(TYPING_ERROR_FACTOR, few)
    is_fill_value = is_beyond_break(FILL_VALUE_FACTOR, many) & (outcome != 0)
    return is_outlier & (is_mistyped | is_fill_value)


def outliers_in_order(coords: Floats, site: Ints, outcome: Floats, far: float) -> Bools:
    """A quick `find_outliers` for a tile in spatial order.

    Only outcomes that differ by more than `far` from the previous or the next one are judged.
    """
    jumps = np.abs(np.diff(outcome)) > far
    suspects = np.flatnonzero(np.append(jumps, False) | np.append(False, jumps))
    is_outlier = np.zeros(len(outcome), bool)
    if len(suspects):
        rule = OutlierRule(coords, site, outcome, far=far)
        is_outlier[suspects], _ = rule.judge(coords[suspects], site[suspects], outcome[suspects])
    return is_outlier
