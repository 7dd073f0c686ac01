"""The outcome's location m(u, a) and scale sigma(u, a)."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol
from uuid import uuid4

import joblib
import numpy as np
import sklearn
import xgboost
from sklearn.base import clone

from geodose.arrays import Floats
from geodose.models.learners import UnitFree
from geodose.spatial.substrate import Cells


class OutcomeModel(Protocol):
    def location(self, cells: Cells, dose: Floats | None) -> Floats: ...
    def scale(self, cells: Cells, dose: Floats | None) -> Floats: ...


@dataclass(frozen=True, eq=False)
class FittedOutcome:
    regressor: Any
    scale_regressor: Any = None  # None: the scale is 1, as published

    def location(self, cells: Cells, dose: Floats | None) -> Floats:
        return np.asarray(self.regressor.predict(cells.with_dose(dose)), float).ravel()

    def scale(self, cells: Cells, dose: Floats | None) -> Floats:
        if self.scale_regressor is None:
            return np.ones(len(cells))
        return np.asarray(self.scale_regressor.predict(cells.with_dose(dose)), float)

    def with_fitted_scale(
        self, cells: Cells, dose: Floats | None, outcome: Floats
    ) -> "FittedOutcome":
        """Learn the relative size of errors. The cells must be held out from the location's fit."""
        size = np.abs(outcome - self.location(cells, dose))
        size = np.maximum(size / (size.mean() or 1.0), 0.01)
        booster = xgboost.XGBRegressor(
            objective="reg:gamma",
            n_estimators=60,
            max_depth=2,
            learning_rate=0.05,
            min_child_weight=50,
            n_jobs=1,
        )
        unit_free = UnitFree(booster, rescale_outcome=False)
        return FittedOutcome(self.regressor, unit_free.fit(cells.with_dose(dose), size.round(5)))


def seeded_copy(learner: Any, seed: int) -> Any:
    """An unfitted copy, with this seed wherever the learner left its own open."""
    regressor = clone(learner, safe=False)
    if hasattr(regressor, "get_params"):
        unseeded = [
            name
            for name, value in regressor.get_params().items()
            if name.rpartition("__")[2] == "random_state" and value is None
        ]
        regressor.set_params(**dict.fromkeys(unseeded, seed))
    return regressor


def fit_outcome(
    learner: Any, design: Floats, outcome: Floats, seed: int, cache: Path | None = None
) -> FittedOutcome:
    """Fit a copy of `learner`. With a cache folder, the same fit is never made twice."""
    regressor = seeded_copy(learner, seed)
    design = np.ascontiguousarray(design)
    if cache is None:
        regressor.fit(design, outcome)
        return FittedOutcome(regressor)
    key = joblib.hash((regressor, design, outcome, sklearn.__version__, xgboost.__version__))
    path = cache / f"{key}.joblib"
    with suppress(Exception):  # absent or damaged, in any of the ways a pickle can be
        return FittedOutcome(joblib.load(path))
    regressor.fit(design, outcome)
    cache.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_suffix(f".{uuid4().hex}")
    joblib.dump(regressor, draft)
    draft.replace(path)
    return FittedOutcome(regressor)
