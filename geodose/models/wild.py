"""Wild outcomes: lone values, such as typing errors, that must not steer a fit."""

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.spatial.neighbours import NeighbourIndex

NEIGHBOURS = 8
MOST_WILD = 0.02  # a larger share of the units is part of the land, however extreme
FEWEST_IGNORED = 3
WILD_RATIO = 4.0001  # about ten deviations of Gaussian noise; not whole, so that counts never tie


def wild_outcomes(coords: Floats, site: Ints, outcome: Floats) -> Bools:
    """Units whose outcome is far from those of all their neighbours but one. NaN is never wild.

    Far is four times what 98% of the units differ from their neighbours by. So a hot spot of
    several cells is not wild, and nor is the tail of a skewed outcome.
    """
    wild, known = np.zeros(len(outcome), bool), np.flatnonzero(np.isfinite(outcome))
    coords, site, values = coords[known], site[known], outcome[known]
    found, _ = NeighbourIndex(coords, site).nearest(coords, site, NEIGHBOURS, beyond=0.0)
    judged = found[:, -1] >= 0
    ignored = max(FEWEST_IGNORED, int(MOST_WILD * judged.sum()))
    if judged.sum() <= 4 * ignored:
        return wild
    differences = values[found[judged]] - values[judged, None]
    usual = np.sort(np.abs(np.median(differences, axis=1)))[-1 - ignored]
    second_closest = np.partition(np.abs(differences), 1, axis=1)[:, 1]
    wild[known[judged]] = (second_closest > WILD_RATIO * usual) & (usual > 0)
    return wild
