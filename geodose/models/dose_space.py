"""The space of doses, and the localised intervention on it.

Doses live on a mixed measure: an atom is a dose that many units share exactly, and the interior is
the rest of the observed range.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from geodose.arrays import Bools, Floats

FEW_LEVELS = 12  # with at most this many distinct doses, all are atoms
ATOM_SHARE = 0.03  # otherwise an atom needs this share of the units,
ATOM_COUNT = 10  # and at least this many


def usual_span(doses: Floats) -> float:
    """The range of the middle 99% of the doses, which one outlier cannot widen."""
    return float(np.ptp(np.nanquantile(doses, [0.005, 0.995])))


@dataclass(frozen=True)
class DoseSpace:
    """Lebesgue measure on [low, high], plus a unit mass at each atom, in the user's own units.

    `bandwidth` is the SD of the intervention's kernel.
    """

    low: float
    high: float
    atoms: tuple[float, ...]
    bandwidth: float

    @classmethod
    def of(cls, doses: Floats, relative_bandwidth: float) -> "DoseSpace":
        """The space of the observed `doses`. Values that many units share are atoms.

        The bandwidth is `relative_bandwidth` times the doses' `usual_span`.
        """
        levels, counts = np.unique(doses, return_counts=True)
        if len(levels) > min(FEW_LEVELS, len(doses) / 2):
            levels = levels[counts >= max(ATOM_COUNT, ATOM_SHARE * len(doses))]
        bandwidth = float(relative_bandwidth * (usual_span(doses) or np.ptp(doses)))
        return cls(float(doses.min()), float(doses.max()), tuple(levels.tolist()), bandwidth)

    def kind(self, dose: Floats) -> np.ndarray:
        """Each dose's index in `atoms`, or len(atoms) for the interior."""
        kind = np.full(np.shape(dose), len(self.atoms))
        for number, atom in enumerate(self.atoms):
            # Loose enough that a dose typed as 0.1 finds an atom stored in single precision.
            kind[np.abs(dose - atom) <= 2e-7 * abs(atom)] = number
        return kind

    def is_atom(self, dose: Floats) -> Bools:
        return self.kind(dose) < len(self.atoms)

    def snapped(self, dose: Floats) -> Floats:
        """The doses rounded to a grid of an eighth of the bandwidth, so that few are distinct.

        Atoms stay as they are, and a dose outside [low, high] stays outside.
        """
        step = self.bandwidth / 8
        moved = self.low + (np.floor((dose - self.low) / step) + 0.5) * step
        moved = np.where(dose <= self.high, np.minimum(moved, self.high), self.high + step)
        moved = np.maximum(moved, self.low - step / 2)
        return np.where(self.is_atom(dose) | self.is_atom(moved), dose, moved)

    def intervention_density(self, dose: Floats, centre: Floats | float) -> Floats:
        """The density q of the intervention that aims at `centre` (the paper's equation 1).

        If the centre c is an atom, q is a point mass there. Otherwise q is zero at atoms, and with
        bandwidth h it is, at an interior dose a,

            phi((a - c) / h) / h / (Phi((high - c) / h) - Phi((low - c) / h)).

        `dose` and `centre` broadcast together.
        """
        dose, centre = np.broadcast_arrays(dose, centre)
        below_high = ndtr((self.high - centre) / self.bandwidth)
        below_low = ndtr((self.low - centre) / self.bandwidth)
        mass = below_high - below_low
        kernel = np.exp(-0.5 * ((dose - centre) / self.bandwidth) ** 2)
        kernel /= np.sqrt(2 * np.pi) * self.bandwidth * np.maximum(mass, 1e-300)
        same_kind = self.kind(dose) == self.kind(centre)
        return same_kind * np.where(self.is_atom(centre), 1.0, kernel)

    def intervention_draw(self, centre: float, uniform: Floats) -> Floats:
        """A dose from q for each `uniform` number, by inverting its CDF (equation 5)."""
        if self.is_atom(np.array([centre]))[0]:
            return np.full(len(uniform), centre)
        below_low, below_high = ndtr((np.array([self.low, self.high]) - centre) / self.bandwidth)
        return centre + self.bandwidth * ndtri(below_low + uniform * (below_high - below_low))
