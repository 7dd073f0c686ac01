"""Quantised coordinates: whole numbers that are the same whatever the unit and the origin.

Lattices are full of equal distances. In floating point, which of two is the smaller depends on
whether they are in metres or in feet, and so would every choice of neighbours and every split.
"""

from dataclasses import dataclass

import numpy as np

from geodose.arrays import Floats, Ints

STEPS_LOG2 = 26  # log2 of the steps across the largest site; squared distances stay exact floats
MOST_CELLS = 2**17  # across a lattice; a finer one cannot be told from rounding error
SAMPLED = 4096  # the points in which a lattice is sought


@dataclass(frozen=True, eq=False)
class Quantiser:
    """Turns coordinates into whole numbers of steps from their site's corner.

    About 2^26 steps span the largest site. The step's length, `mark`, is chosen so that the cells
    of a lattice lie a whole number of steps apart.
    """

    corners: Floats  # (site, 2)
    mark: float  # the length of one step, in the coordinates' unit

    @classmethod
    def of(cls, coords: Floats, site: Ints) -> "Quantiser":
        """The quantiser for `coords` (point, 2) and their sites (point,)."""
        corners = np.full((site.max(initial=0) + 1, 2), np.inf)
        for axis in (0, 1):
            np.minimum.at(corners[:, axis], site, coords[:, axis])
        corners[np.isinf(corners)] = 0.0
        offsets = coords - corners[site]
        extent = float(offsets.max(initial=0.0)) or 1.0
        cells = _cells_across(offsets[:SAMPLED].ravel() / extent)
        steps_per_cell = 2 ** (STEPS_LOG2 - (cells - 1).bit_length())
        return cls(corners, extent / cells / steps_per_cell)

    def quantise(self, coords: Floats, site: Ints) -> Floats:
        """The quantised coordinates, (point, 2): round((coords - corner) / mark)."""
        return np.rint((coords - self.corners.take(site, axis=0, mode="clip")) / self.mark)


def quantise_coordinates(coords: Floats) -> Floats:
    """One site's coordinates, quantised by a Quantiser that is made for them."""
    site = np.zeros(len(coords), int)
    return Quantiser.of(coords, site).quantise(coords, site)


def _cells_across(shares: Floats) -> int:
    """The number of lattice steps across the extent, or 1 if there is no lattice.

    `shares` are the coordinates, as fractions of the extent.
    """
    gaps = np.diff(np.unique(shares))
    cells = round(1 / gaps[gaps > 1 / MOST_CELLS].min(initial=1.0))
    is_lattice = np.allclose(shares * cells, np.rint(shares * cells), rtol=0, atol=1e-3)
    return cells if is_lattice else 1
