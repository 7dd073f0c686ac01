"""Recognising points as the cell centres of a lattice, in spite of holes and rounding."""

from dataclasses import dataclass

import numpy as np

from geodose.arrays import Floats, Ints

TOLERANCE = 0.06  # of a cell's width: 30 m cells written to five decimals of a degree pass
MIN_SIDE_NEIGHBOURS = 1.0  # on average, which a quarter of the cells kept at random still have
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
    east, north = _axis(points[:, 0]), _axis(points[:, 1])
    if east is None or north is None or not (east[1] or north[1]):
        return None
    cells = np.column_stack([east[0], north[0]])
    # Any rounded coordinates lie on some fine lattice, but its cells are not side by side.
    stride = cells[:, 1].max() + 2
    taken = np.unique(cells[:, 0] * stride + cells[:, 1])
    sides = np.isin(taken + 1, taken).sum() + np.isin(taken + stride, taken).sum()
    if 2 * sides < MIN_SIDE_NEIGHBOURS * len(taken):
        return None
    step = np.array([east[1] or north[1], north[1] or east[1]])  # a transect has one step only
    return Lattice(cells, points.min(axis=0), step)


def _axis(values: Floats) -> tuple[Ints, float] | None:
    """Each value's number of steps from the lowest, and the step: 0 if there is one level."""
    levels, level_of = np.unique(values, return_inverse=True)
    gaps = np.diff(levels)
    if not len(gaps):
        return np.zeros(len(values), np.int64), 0.0
    # Noise splits one level into several. So try the smallest gap, then the smallest after each
    # tenfold leap in their sizes, coarsest first.
    sizes = np.unique(gaps)
    smallest = sizes[np.append(True, sizes[1:] > 10 * sizes[:-1])]
    for size in smallest[::-1]:
        rough = gaps[(gaps >= size) & (gaps < 1.5 * size)].mean()
        if np.ptp(levels) > MAX_STEPS * rough:
            break
        steps = np.append(0, np.cumsum(np.rint(gaps / rough))).astype(np.int64)
        step = float(f"{np.ptp(levels) / steps[-1]:.10g}")
        off = np.abs(levels - levels[0] - steps * step).max()
        if off <= TOLERANCE * step and not _is_spread(gaps[gaps < size], step):
            return steps[level_of], step
    return None


def _is_spread(gaps: Floats, step: float) -> bool:
    """Whether these gaps are the even steps of small patches far apart, and so are not noise."""
    real = gaps[gaps > 1e-6 * step]
    return len(real) > 0 and bool(np.mean(real < 1.1 * real.min()) > 0.5)
