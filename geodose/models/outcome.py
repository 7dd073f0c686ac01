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
    """The location and the scale of the outcome, (cell,), with each cell at its own dose."""

    def location(self, cells: Cells, dose: Floats | None) -> Floats: ...
    def scale(self, cells: Cells, dose: Floats | None) -> Floats: ...


@dataclass(frozen=True, eq=False)
class FittedOutcome:
    """An OutcomeModel made of fitted regressors."""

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
        """A copy whose scale is a gamma regression of |error| / mean |error|.

        The cells must have been held out from the fit of the location.
        """
        error_size = np.abs(outcome - self.location(cells, dose))
        error_size = np.maximum(error_size / (error_size.mean() or 1.0), 0.01)
        booster = xgboost.XGBRegressor(
            objective="reg:gamma",
            n_estimators=60,
            max_depth=2,
            learning_rate=0.05,
            min_child_weight=50,
            n_jobs=1,
        )
        scale_regressor = UnitFree(booster, rescale_outcome=False)
        scale_regressor.fit(cells.with_dose(dose), error_size.round(5))
        return FittedOutcome(self.regressor, scale_regressor)


def seeded_copy(learner: Any, seed: int) -> Any:
    """An unfitted copy, with this seed in every `random_state` that the learner left unset."""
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
    """Fit a copy of `learner` to `design` (row, column) and `outcome` (row,).

    With a `cache` folder, a fit is stored under a hash of the seeded learner, the data and the
    libraries' versions, and is never made twice.
    """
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
