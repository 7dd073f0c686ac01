"""Recognising points as the cell centres of a lattice, in spite of holes and rounding."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from geodose.arrays import Floats, Ints

TOLERANCE = 0.06  # of a cell's width: 30 m cells written to five decimals of a degree pass
# Neighbours that share a side, per cell. A lattice thinned at random to a quarter has this many.
MIN_SIDE_NEIGHBOURS = 1.0
MAX_STEPS = 2**30


@dataclass(frozen=True, eq=False)
class Lattice:
    cells: Ints  # (point, 2), counted from the lowest coordinates
    origin: Floats  # the centre of cell (0, 0)
    step: Floats

    @property
    def is_square(self) -> bool:
        # Rounding leaves the two steps of a square lattice slightly apart.
        drift = abs(self.step[0] - self.step[1]) * max(self.cells.max(axis=0).min(), 1)
        return bool(drift <= TOLERANCE * self.step.min())


def find_lattice(points: Floats) -> Lattice | None:
    """The lattice of these points, or None if they are scattered or all in one place."""
    places = len(pd.unique(points[:, 0] + 1j * points[:, 1]))
    for (east, width), (north, height) in product(_axes(points[:, 0]), _axes(points[:, 1])):
        stride = north.max() + 2
        taken = pd.Index(east * stride + north).unique()
        # Far-apart patches fit a lattice that is too coarse, where many points share a cell.
        # Rounded coordinates fit one that is too fine, where no cells are side by side.
        sides = (taken + 1).isin(taken).sum() + (taken + stride).isin(taken).sum()
        if len(taken) >= 0.9 * places and 2 * sides >= MIN_SIDE_NEIGHBOURS * len(taken):
            step = np.array([width or height, height or width])  # a transect has only one step
            return Lattice(np.column_stack([east, north]), points.min(axis=0), step)
    return None


def _axes(values: Floats) -> Iterator[tuple[Ints, float]]:
    """Ways to count the values in even steps from the lowest, with the step, coarsest first."""
    levels, level_of = np.unique(values, return_inverse=True)
    gaps = np.diff(levels)
    # Rounding noise splits one coordinate into several close values. Any fivefold leap in the
    # sorted gaps may be the boundary between such noise and real steps, so each is tried.
    sizes = np.unique(gaps)
    for smallest in sizes[np.diff(np.log(sizes), prepend=-np.inf) > np.log(5)][::-1]:
        cluster = np.append(0, np.cumsum(gaps >= smallest))
        centres = np.bincount(cluster, levels - levels[0]) / np.bincount(cluster)
        apart = np.diff(centres)
        jumps = np.rint(apart / apart[apart < 1.5 * apart.min()].mean())
        if jumps.sum() > MAX_STEPS:
            return
        steps = np.append(0, np.cumsum(jumps)).astype(np.int64)[cluster]
        step = float(f"{np.ptp(centres) / steps[-1]:.10g}")
        if np.abs(levels - levels[0] - centres[0] - steps * step).max() <= TOLERANCE * step:
            yield steps[level_of], step
    if len(levels) == 1:
        yield np.zeros(len(values), np.int64), 0.0
