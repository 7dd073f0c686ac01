"""The mixed measure on doses, and the localized intervention on it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from geodose.arrays import Bools, Floats

FEW_LEVELS = 12
ATOM_SHARE = 0.03
ATOM_COUNT = 10


def usual_span(doses: Floats) -> float:
    """The range of the middle 99% of the doses, which one wild dose cannot widen."""
    return float(np.ptp(np.nanquantile(doses, [0.005, 0.995])))


@dataclass(frozen=True)
class DoseSpace:
    """Length on [low, high], plus a unit mass at each atom. All in the user's own units."""

    low: float
    high: float
    atoms: tuple[float, ...]
    bandwidth: float

    @classmethod
    def of(cls, doses: Floats, relative_bandwidth: float) -> "DoseSpace":
        """The space that observed doses show: values that many units share are atoms."""
        levels, counts = np.unique(doses, return_counts=True)
        if len(levels) > min(FEW_LEVELS, len(doses) / 2):
            levels = levels[counts >= max(ATOM_COUNT, ATOM_SHARE * len(doses))]
        bandwidth = float(relative_bandwidth * (usual_span(doses) or np.ptp(doses)))
        return cls(float(doses.min()), float(doses.max()), tuple(levels.tolist()), bandwidth)

    def kind(self, dose: Floats) -> np.ndarray:
        """The number of the atom that each dose is, or len(atoms) for the interior."""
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
        """q: a point mass if `centre` is an atom, else a Gaussian truncated to the interior."""
        dose, centre = np.broadcast_arrays(dose, centre)
        mass = ndtr((self.high - centre) / self.bandwidth) - ndtr(
            (self.low - centre) / self.bandwidth
        )
        kernel = np.exp(-0.5 * ((dose - centre) / self.bandwidth) ** 2)
        kernel /= np.sqrt(2 * np.pi) * self.bandwidth * np.maximum(mass, 1e-300)
        same_kind = self.kind(dose) == self.kind(centre)
        return same_kind * np.where(self.is_atom(centre), 1.0, kernel)

    def intervention_draw(self, centre: float, uniform: Floats) -> Floats:
        if self.is_atom(np.array([centre]))[0]:
            return np.full(len(uniform), centre)
        low, high = ndtr((np.array([self.low, self.high]) - centre) / self.bandwidth)
        return centre + self.bandwidth * ndtri(low + uniform * (high - low))
