"""Distance-matched conditioning: held-out units are predicted from as far off as targets are."""

from copy import copy
from typing import cast

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.methods.fit import HeldOut
from geodose.spatial.neighbours import NeighbourIndex, spacing
from geodose.spatial.widened import WidenedIndex


class Matcher:
    """Finds the held-out units (the pool) that a target or a scored unit is kriged from.

    Distances are grouped in octaves: octave k runs from 2^k to 2^(k+1) times the pool's spacing,
    and octave 0 also holds all shorter distances.
    """

    def __init__(self, pool: HeldOut, neighbours: int) -> None:
        self.coords, self.site, self.neighbours = pool.coords, pool.site, neighbours
        self.index: NeighbourIndex | WidenedIndex = NeighbourIndex(pool.coords, pool.site)
        self.step = spacing(pool.coords, pool.site)
        # Beyond the pool's own extent every octave has the same scores: the unconditioned ones.
        self.farthest = 2 * max(float(np.hypot(*np.ptp(pool.coords, axis=0))), self.step)

    def widened(self, coords: Floats, site: Ints, reach: float) -> "Matcher":
        """A copy that also finds these further units, where they lie within `reach` of a point."""
        wider = copy(self)
        wider.coords, wider.site = np.vstack([self.coords, coords]), np.append(self.site, site)
        wider.index = WidenedIndex(cast(NeighbourIndex, self.index), coords, site, reach)
        return wider

    def around(self, coords: Floats, site: Ints, count: int | None = None) -> tuple[Ints, Ints]:
        """Each point's nearest pool units, and the octave of its distance to the nearest one.

        Units at the point's own place are left out, as a scored unit must leave out itself.
        """
        found, distance = self.index.nearest(coords, site, count or self.neighbours, beyond=0.0)
        steps = np.clip(distance[:, 0], self.step, self.farthest) / self.step
        return found, np.floor(np.log2(steps) + 1e-6).astype(int)

    def as_a_target(self, scored: Ints, octave: int) -> Ints:
        """Neighbours for each scored unit, placed as a target's are in this octave. Padded with -1.

        A distant target sees one clump of units on one side of it. The nearest units beyond a
        buffer would surround the scored unit instead, and make it look far easier to predict.
        """
        coords, site = self.coords[scored], self.site[scored]
        if octave == 0:
            return self.around(coords, site)[0]
        radius = self.step * 2 ** (octave + 0.5) * (1 - 1e-6)
        anchor = self.index.nearest(coords, site, 1, beyond=radius)[0][:, 0]
        anchors, anchor_of = np.unique(anchor, return_inverse=True)
        clump = self.index.nearest(self.coords[anchors], self.site[anchors], self.neighbours)[0][
            anchor_of
        ]
        across, along = (self.coords[:, axis][clump] - coords[:, axis, None] for axis in (0, 1))
        apart = across**2 + along**2 > radius**2
        usable = apart & (clump >= 0) & (anchor >= 0)[:, None]
        padding_last = np.argsort(~usable, axis=1, kind="stable")
        return np.take_along_axis(np.where(usable, clump, -1), padding_last, axis=1)
