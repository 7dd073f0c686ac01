"""The forest's and the regressor's trends of the land. Both can predict out of sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from geodose.arrays import Floats
from geodose.methods.rehearsal.points import Points
from geodose.methods.rehearsal.squares import NEW
from geodose.models.forest import BaggedForest
from geodose.models.learners import Rescaling

DIRECTIONS = 6
MOST_REGRESSED = 4000


class ForestTrend:
    """A forest on the covariates, the additive trend, and the coordinates in several directions."""

    def __init__(
        self,
        sample: Points,
        additive: Floats,
        land: Floats,
        trees: int,
        rng: np.random.Generator,
    ) -> None:
        self.fitted = np.isin(np.arange(sample.place.max() + 2), sample.place)
        inputs = self._inputs(sample, additive)
        tries = int(np.clip(0.6 * inputs.shape[1], 3, 16))
        self.forest = BaggedForest(
            inputs, land, sample.place, rng, size=trees, tries=tries, smallest_leaf=2
        )

    def __call__(self, points: Points, additive: Floats) -> tuple[Floats, Floats]:
        """The trees' mean and deviation."""
        fitted = self.fitted.take(points.place, mode="clip") & (points.place != NEW)
        return self.forest.predict(
            self._inputs(points, additive), np.where(fitted, points.place, NEW)
        )

    def _inputs(self, points: Points, additive: Floats) -> Floats:
        angle = np.linspace(0, np.pi, DIRECTIONS, endpoint=False)
        x, y = points.position.T[:, :, None]
        return np.column_stack([points.covariates, additive, x * np.cos(angle) + y * np.sin(angle)])


@dataclass(frozen=True, eq=False)
class UsersRegressor:
    """The experiment's learner, which gets its usual columns and outcomes in their own unit."""

    unfitted: Any
    outcome: Rescaling
    lowest: float  # of the observed outcomes
    highest: float
    dose: float | None  # its last column: the same for all, since it is to learn the land alone

    def design(self, points: Points) -> Floats:
        if self.dose is None:
            return points.design
        return np.column_stack([points.design, np.full(len(points), self.dose)])


class RegressorTrend:
    """The user's regressor, fitted once or without each of several folds of places in turn."""

    def __init__(self, users: UsersRegressor, sample: Points, land: Floats, folds: int) -> None:
        self.users = users
        # A regressor may need outcomes that are positive, as the user's are.
        land = np.clip(users.outcome.undo(land), users.lowest, users.highest)
        self.models = []
        for fold in range(folds):
            rows = np.flatnonzero((sample.place % folds != fold) | (folds == 1))
            rows = rows[:: -(-len(rows) // MOST_REGRESSED)]
            model = clone(users.unfitted, safe=False)
            model.fit(users.design(sample[rows]), land[rows])
            self.models.append(model)

    def __call__(self, points: Points) -> Floats:
        design, total = self.users.design(points), np.zeros(len(points))
        new, folds = points.place == NEW, len(self.models)
        for fold, model in enumerate(self.models):
            if (rows := new | (points.place % folds == fold)).any():
                total[rows] += np.ravel(model.predict(design[rows]))
        return self.users.outcome(total / np.where(new, folds, 1))
