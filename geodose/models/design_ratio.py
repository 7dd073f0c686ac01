"""The target-design ratio r(u): how much likelier a cell is among targets than in calibration."""

from typing import Protocol

import numpy as np

from geodose.arrays import Floats
from geodose.models.logistic import Multinomial, Standardiser
from geodose.spatial.cells import Cells


class DesignRatio(Protocol):
    def ratio(self, cells: Cells) -> Floats:
        """Up to a constant, which cancels in the weights."""


class ClassifierRatio:
    """The odds from a penalised logistic regression of target against calibration.

    Without any target, nothing is known of a shift, and the ratio is the same everywhere.
    """

    def __init__(self, calibration: Cells, targets: Cells) -> None:
        features = np.concatenate([calibration.features, targets.features])
        is_target = np.repeat([0, 1], [len(calibration), len(targets)])
        self.standardise = Standardiser.of(features)
        self.classifier = Multinomial(self.standardise(features), is_target, 2, strength=0.01)

    def ratio(self, cells: Cells) -> Floats:
        chances = np.maximum(self.classifier.chances(self.standardise(cells.features)), 1e-12)
        return chances[:, 1] / chances[:, 0]
