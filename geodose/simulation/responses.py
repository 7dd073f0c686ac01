"""Known responses to a dose in [0, 1], which are planted on real or simulated land."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.spatial.cells import Cells

ResponseName = Literal["none", "plateau", "patchy", "hump", "spill-over"]
HUMP_WIDTH = 0.3


@dataclass(frozen=True, eq=False)
class Response:
    """What a dose adds to each unit's outcome. Only spill-over adds anything at dose 0."""

    name: ResponseName
    size: float  # the standard deviation of the land, which scales the response
    feature: Floats  # by unit, standardised
    patches: Floats  # by unit: a smooth field of unit variance that no feature shows
    neighbours_dose: Floats  # by unit

    def __call__(self, units: Ints, dose: Floats) -> Floats:
        feature = np.tanh(self.feature[units])
        match self.name:
            case "none":
                gain = np.zeros(len(units))
            case "plateau":
                gain = (1 + 0.5 * feature) * _plateau(dose)
            case "patchy":
                gain = (1 + 0.5 * self.patches[units]) * _plateau(dose)
            case "hump":
                peak = 0.5 + 0.25 * feature
                gain = _bell(dose - peak) - _bell(peak)
            case "spill-over":  # a cell is asked about its own dose; its neighbours keep theirs
                gain = (_plateau(dose) + _plateau(self.neighbours_dose[units])) / 2
        return self.size * gain


@dataclass(frozen=True, eq=False)
class TrueResponse:
    """The oracle's outcome model on planted land: it knows the response, and not the land."""

    level: float
    response: Response

    def location(self, cells: Cells, dose: Floats | None) -> Floats:
        return self.level + self.response(cells.unit, np.asarray(dose))

    def scale(self, cells: Cells, dose: Floats | None) -> Floats:
        return np.ones(len(cells))


def _plateau(dose: Floats) -> Floats:
    return -np.expm1(-3 * dose)


def _bell(gap: Floats) -> Floats:
    return np.exp(-0.5 * (gap / HUMP_WIDTH) ** 2)
