"""The handful of units that a model is asked about."""

from dataclasses import dataclass

import numpy as np

from geodose.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Cells:
    """Units with their pretreatment features. A unit may appear more than once."""

    unit: Ints  # index into the substrate
    features: Floats  # (cell, feature)

    def __len__(self) -> int:
        return len(self.unit)

    def __getitem__(self, chosen: Ints | Bools | slice) -> "Cells":
        return Cells(self.unit[chosen], self.features[chosen])

    def with_dose(self, dose: Floats | None) -> Floats:
        """The matrix that an outcome model sees: the features, then the dose."""
        return self.features if dose is None else np.column_stack([self.features, dose])
