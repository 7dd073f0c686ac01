"""Coordinates as whole numbers that are the same whatever their unit and origin.

Lattices are full of equal distances. In floating point, which of two is the smaller depends on
whether they are in metres or in feet, and so would every choice of neighbours and every split.
"""

from dataclasses import dataclass

import numpy as np

from geodose.arrays import Floats, Ints

MARKS_LOG2 = 26  # marks across the largest site; squared distances then stay exact in float64
MOST_CELLS = 2**17  # across a lattice; a finer one cannot be told from rounding error
SAMPLED = 4096


@dataclass(frozen=True, eq=False)
class Quantiser:
    """Turns coordinates into whole numbers of marks from their site's corner.

    A mark is one step of a fine grid, with about 2^26 steps across the largest site. Its length is
    chosen so that the cells of a lattice lie exactly on marks.
    """

    corners: Floats  # (site, 2)
    mark: float  # the distance between two marks, in the coordinates' unit

    @classmethod
    def of(cls, coords: Floats, site: Ints) -> "Quantiser":
        corners = np.full((site.max(initial=0) + 1, 2), np.inf)
        for axis in (0, 1):
            np.minimum.at(corners[:, axis], site, coords[:, axis])
        corners[np.isinf(corners)] = 0.0
        offsets = coords - corners[site]
        extent = float(offsets.max(initial=0.0)) or 1.0
        cells = _cells_across(offsets[:SAMPLED].ravel() / extent)
        return cls(corners, extent / cells / 2 ** (MARKS_LOG2 - (cells - 1).bit_length()))

    def marks(self, coords: Floats, site: Ints) -> Floats:
        return np.rint((coords - self.corners.take(site, axis=0, mode="clip")) / self.mark)


def in_marks(coords: Floats) -> Floats:
    """The coordinates of one site's points, in marks of a Ruler made for them."""
    site = np.zeros(len(coords), int)
    return Quantiser.of(coords, site).marks(coords, site)


def _cells_across(shares: Floats) -> int:
    """The number of lattice steps across the extent, or 1 if there is no lattice.

    `shares` are the coordinates, as fractions of the extent.
    """
    gaps = np.diff(np.unique(shares))
    cells = round(1 / gaps[gaps > 1 / MOST_CELLS].min(initial=1.0))
    return cells if np.allclose(shares * cells, np.rint(shares * cells), rtol=0, atol=1e-3) else 1
