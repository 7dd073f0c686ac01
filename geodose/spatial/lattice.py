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
MAX_STEPS = 2**30  # along one axis


@dataclass(frozen=True, eq=False)
class Lattice:
    """A rectangular lattice, on which point i lies at origin + cells[i] * step."""

    cells: Ints  # (point, 2), counted from the lowest coordinates
    origin: Floats  # the centre of cell (0, 0)
    step: Floats  # a cell's width and height
    rounding: float = 0.0  # the precision of float32 coordinates, where it had to be allowed for

    @property
    def is_square(self) -> bool:
        # Rounding leaves the two steps of a square lattice slightly apart.
        drift = abs(self.step[0] - self.step[1]) * max(self.cells.max(axis=0).min(), 1)
        return bool(drift <= TOLERANCE * self.step.min() + self.rounding)


def float32_rounding(values: Floats) -> float:
    """The gap between float32 numbers of this size, if the values were stored as such, or else 0.

    Such values are exact in float32, or are its shortest decimals, as in a CSV. Whole numbers are
    so by chance, and do not count.
    """
    levels = np.unique(values)
    with np.errstate(over="ignore"):
        single = levels.astype(np.float32)
    if not np.isfinite(single).all() or not (levels % 1).any():
        return 0.0
    is_exact = (single == levels).all()
    is_printed = all(
        float(str(short)) == level for short, level in zip(single, levels, strict=True)
    )
    return float(np.spacing(np.abs(single).max())) if is_exact or is_printed else 0.0


def is_evenly_spaced(axis: Floats, rounding: float = 0.0) -> bool:
    """Whether a grid's axis has one step, to within the `rounding` of its stored type."""
    if len(axis) == 1:
        return True
    even, step = np.linspace(axis[0], axis[-1], len(axis), retstep=True)
    is_ordered = (np.diff(axis) * step > 0).all()
    return bool(is_ordered and np.abs(axis - even).max() <= TOLERANCE * abs(step) + rounding)


def find_lattice(points: Floats) -> Lattice | None:
    """The lattice of `points` (point, 2), or None if they are scattered or all in one place."""
    lattice = _fit_lattice(points, np.zeros(2))
    if lattice is None and float32_rounding(points):
        rounding = np.spacing(np.abs(points).max(axis=0).astype(np.float32))
        return _fit_lattice(points, rounding.astype(float))
    return lattice


def _fit_lattice(points: Floats, rounding: Floats) -> Lattice | None:
    """The first pair of candidate axes that gives a plausible lattice, or None.

    `rounding` is the precision of each of the two coordinates.
    """
    place_count = len(pd.unique(points[:, 0] + 1j * points[:, 1]))
    axes = (_axis_candidates(points[:, axis], rounding[axis]) for axis in (0, 1))
    for (east, width), (north, height) in product(*axes):
        stride = north.max() + 2  # numbers the cells, with an empty one between two columns
        occupied = pd.Index(east * stride + north).unique()
        # Far-apart patches fit a lattice that is too coarse, where many points share a cell.
        # Rounded coordinates fit one that is too fine, where no cells are side by side.
        shared_sides = (occupied + 1).isin(occupied).sum() + (occupied + stride).isin(
            occupied
        ).sum()
        is_fine_enough = len(occupied) >= 0.9 * place_count
        is_coarse_enough = 2 * shared_sides >= MIN_SIDE_NEIGHBOURS * len(occupied)
        if is_fine_enough and is_coarse_enough:
            step = np.array([width or height, height or width])  # a transect has only one step
            cells = np.column_stack([east, north])
            return Lattice(cells, points.min(axis=0), step, float(rounding.sum()))
    return None


def _axis_candidates(values: Floats, rounding: float) -> Iterator[tuple[Ints, float]]:
    """Ways to read one coordinate as whole steps from its lowest value, coarsest first.

    Each is a pair: every value's number of steps, and the step's length.
    """
    levels, level_of = np.unique(values, return_inverse=True)
    gaps = np.diff(levels)
    # Rounding noise splits one coordinate into several close values. Any fivefold leap in the
    # sorted gaps may be the boundary between such noise and real steps, so each is tried.
    sizes = np.unique(gaps)
    follows_a_leap = np.diff(np.log(sizes), prepend=-np.inf) > np.log(5)
    for smallest_real_gap in sizes[follows_a_leap][::-1]:
        cluster = np.append(0, np.cumsum(gaps >= smallest_real_gap))
        centres = np.bincount(cluster, levels - levels[0]) / np.bincount(cluster)
        centre_gaps = np.diff(centres)
        # Below two float32 gaps to a step, rounding cannot be told from a missing row of cells.
        slack = rounding if centre_gaps.min() > 1.5 * rounding else 0.0
        is_one_step = centre_gaps < 1.5 * centre_gaps.min() + slack / 2
        jumps = np.rint(centre_gaps / centre_gaps[is_one_step].mean())
        if jumps.sum() > MAX_STEPS:
            return
        steps = np.append(0, np.cumsum(jumps)).astype(np.int64)[cluster]
        step = float(f"{np.ptp(centres) / steps[-1]:.10g}")
        error = np.abs(levels - levels[0] - centres[0] - steps * step).max()
        if error <= TOLERANCE * step + slack:
            yield steps[level_of], step
    if len(levels) == 1:
        yield np.zeros(len(values), np.int64), 0.0
