"""The scenario in which the factorisation audit expects the joint and the product law to agree."""

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.simulation.controlled import Controlled


class DoseOnly(Controlled):
    """The mean ignores the cell, so a payload has the same residual in every slot."""

    def mean(self, units: pd.DataFrame, dose: Floats) -> Floats:
        return 0.55 * dose - 0.35 * dose**2 + 0.25 * np.sin(2 * np.pi * dose)
