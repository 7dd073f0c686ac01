"""Wild outcomes: lone values, such as typing errors, that must not steer a fit."""

from collections.abc import Sequence

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.spatial.neighbours import NeighbourIndex

NEIGHBOURS, ALIKE = 8, 6
MOST_WILD = 0.02  # extreme values in a larger share of the units are taken to be real
FEWEST_IGNORED = 3
MOST_MEASURED = 50_000
WILD_RATIO = 4.0001  # about ten deviations of Gaussian noise; not whole, so that counts never tie


class OutlierRule:
    """An outcome is wild if it is far from those of all its neighbours but at most one.

    `far` is four times the 98th percentile of the gaps between units and their neighbours' median.
    So a hot spot of several cells is not wild, and nor is the tail of a skewed outcome. Nor is an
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
        self._coords, self._site, self._columns = (
            coords[known],
            site[known],
            [c[known] for c in columns],
        )
        self._index, self._outcome = NeighbourIndex(coords[known], site[known]), outcome[known]
        self.far = far or self._far_among_own()

    def _far_among_own(self) -> float:
        some = slice(None, None, len(self._site) // MOST_MEASURED + 1)
        around = self._around(self._coords[some], self._site[some])
        gaps = np.abs(np.median(around, axis=1) - self._outcome[some])
        gaps = np.sort(gaps[~np.isnan(gaps)])
        ignored = max(FEWEST_IGNORED, int(MOST_WILD * len(gaps)))
        usual = gaps[-1 - ignored] if len(gaps) > 4 * ignored else 0.0
        return WILD_RATIO * usual or np.inf

    def judge(
        self, coords: Floats, site: Ints, outcome: Floats, columns: Sequence[Floats] = ()
    ) -> tuple[Bools, Floats]:
        """Whether each of these outcomes is wild, and the median of its neighbours'."""
        around = self._around(coords, site)
        second_closest = np.partition(np.abs(around - outcome[:, None]), 1, axis=1)[:, 1]
        wild, usual = second_closest > self.far, np.median(around, axis=1)
        for known, values in zip(self._columns, columns, strict=True):
            if len(suspects := np.flatnonzero(wild)):
                gap = (outcome - usual)[suspects]
                wild[suspects] = ~self._is_shared(known, values[suspects], coords[suspects], gap)
        return wild, usual

    def _is_shared(self, known: Floats, values: Floats, coords: Floats, gap: Floats) -> Bools:
        """Whether units with a similar value in the column `known` are extreme in the same way.

        Of the ALIKE units next to each value in rank, two at other places must differ from their
        own neighbours by over half its `gap`, in the same direction.
        """
        order = np.argsort(known, kind="stable")
        start = np.clip(np.searchsorted(known[order], values) - 2, 0, len(known) - ALIKE)
        alike = order[start[:, None] + np.arange(ALIKE)]
        units = alike.ravel()
        theirs = self._outcome[units] - np.median(
            self._around(self._coords[units], self._site[units]), axis=1
        )
        elsewhere = (self._coords[alike] != coords[:, None]).any(axis=2)
        return (elsewhere & (theirs.reshape(alike.shape) / gap[:, None] > 0.5001)).sum(axis=1) >= 2

    def _around(self, coords: Floats, site: Ints) -> Floats:
        """The outcomes of each point's neighbours. All NaN where its site has too few."""
        found, _ = self._index.nearest(coords, site, NEIGHBOURS, beyond=0.0)
        return np.where(found[:, -1:] >= 0, self._outcome[found], np.nan)


def find_outliers(
    coords: Floats, site: Ints, outcome: Floats, columns: Sequence[Floats] = ()
) -> Bools:
    """Whether each outcome is wild, judged against the others. NaN is never wild."""
    wild, known = np.zeros(len(outcome), bool), np.isfinite(outcome)
    rule = OutlierRule(coords, site, outcome, columns)
    wild[known] = rule.judge(
        coords[known], site[known], outcome[known], [c[known] for c in columns]
    )[0]
    return wild


def outliers_in_order(coords: Floats, site: Ints, outcome: Floats, far: float) -> Bools:
    """A quick `find_outliers` for a tile in spatial order.

    Only outcomes that differ by more than `far` from the previous or the next one are judged.
    """
    leaps, wild = np.abs(np.diff(outcome)) > far, np.zeros(len(outcome), bool)
    if len(suspects := np.flatnonzero(np.append(leaps, False) | np.append(False, leaps))):
        rule = OutlierRule(coords, site, outcome, far=far)
        wild[suspects] = rule.judge(coords[suspects], site[suspects], outcome[suspects])[0]
    return wild
