"""What the estimator can still do where the rows are too few for sets."""

from typing import Any

import numpy as np

from geodose.arrays import Floats
from geodose.io.encoding import Rows
from geodose.io.units import Units
from geodose.models.outcome import fit_outcome
from geodose.spatial.substrate import Cells


class PointsOnly:
    """The learner alone, fitted to every row, which gives point predictions and no sets.

    This lets scikit-learn's tools, such as `learning_curve`, fit the estimator on very few rows.
    """

    def __init__(self, units: Units, learner: Any, seed: int, why_no_sets: str) -> None:
        self.has_dose, self.why_no_sets = units.treatment is not None, why_no_sets
        names = [*units.features, *filter(None, [units.treatment]), units.outcome]
        values = units.substrate.columns[names].dropna().to_numpy()
        self.model = fit_outcome(learner, values[:, :-1], values[:, -1], seed)

    def predict(self, rows: Rows, dose: Floats) -> Floats:
        if not len(rows.row):
            return np.empty(0)
        return self.model.location(Cells(rows.row, rows.features), dose if self.has_dose else None)
