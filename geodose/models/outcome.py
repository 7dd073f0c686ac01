"""The outcome's location m(u, a) and scale sigma(u, a)."""

from collections.abc import Callable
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
from sklearn.ensemble import RandomForestRegressor

from geodose.arrays import Floats
from geodose.spatial.cells import Cells

# Dask runs the fits side by side, so each takes one thread.
LEARNERS: dict[str, Callable[[], Any]] = {
    "rf": lambda: RandomForestRegressor(240, max_features=0.85, min_samples_leaf=5),
    "xgb": lambda: xgboost.XGBRegressor(
        n_estimators=220, max_depth=3, learning_rate=0.04, tree_method="hist", n_jobs=1
    ),
    "hist-forest": lambda: xgboost.XGBRFRegressor(
        n_estimators=120,
        max_depth=12,
        subsample=0.632,
        colsample_bynode=0.85,
        min_child_weight=5,
        max_bin=64,
        tree_method="hist",
        n_jobs=1,
    ),
}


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
        return FittedOutcome(self.regressor, booster.fit(cells.with_dose(dose), size))


def fit_outcome(
    learner: Any, design: Floats, outcome: Floats, seed: int, cache: Path | None = None
) -> FittedOutcome:
    """Fit a copy of `learner`. With a cache folder, the same fit is never made twice."""
    regressor = clone(learner, safe=False)
    if hasattr(regressor, "get_params"):
        unseeded = [
            name
            for name, value in regressor.get_params().items()
            if name.rpartition("__")[2] == "random_state" and value is None
        ]
        regressor.set_params(**dict.fromkeys(unseeded, seed))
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
