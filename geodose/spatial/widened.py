"""A search among a fit's own units, widened by the observed cells around one tile."""

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.spatial.neighbours import NeighbourIndex

DIGITS = 6  # distance / reach is compared to this many decimals, as the indexes round differently


class WidenedIndex:
    """Searches a fit's own units and a tile's added ones together.

    The added units are numbered after the own ones. They count only within the distance `reach`, so
    a point's neighbours are the same whichever tile it is answered in.
    """

    def __init__(self, own: NeighbourIndex, coords: Floats, site: Ints, reach: float) -> None:
        self.own, self.added, self.reach = own, NeighbourIndex(coords, site), reach

    def nearest(
        self, coords: Floats, site: Ints, count: int, beyond: float = -1.0
    ) -> tuple[Ints, Floats]:
        """Indices and distances, as from `NeighbourIndex.nearest`."""
        found, distance = self.added.nearest(coords, site, count, beyond, within=self.reach)
        found[found >= 0] += len(self.own.points)
        farthest = distance[:, -1] + self.reach / 10**DIGITS
        own = self.own.nearest(coords, site, count, beyond, within=farthest)
        rows = np.flatnonzero(own[0][:, 0] >= 0)  # most points lie far from the fit's own units
        units, distances = (
            np.hstack([own[0][rows], found[rows]]),
            np.hstack([own[1][rows], distance[rows]]),
        )
        order = np.argsort(np.round(distances / self.reach, DIGITS), kind="stable")[:, :count]
        found[rows] = np.take_along_axis(units, order, axis=1)
        distance[rows] = np.take_along_axis(distances, order, axis=1)
        return found, distance
