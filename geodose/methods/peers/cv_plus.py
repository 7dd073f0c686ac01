"""Cross-validation+ around the experiment's learner, by MAPIE."""

from dataclasses import dataclass
from types import ModuleType
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.model_selection import KFold

from geodose.arrays import Floats
from geodose.errors import require
from geodose.methods.protocol import Block, Method, Sets
from geodose.models.fit import Fit

PAIRS_AT_ONCE = 2**22  # MAPIE holds several (query, observed unit) matrices


@dataclass
class CvPlus(Method):
    """cv-plus: MAPIE's cross-validation+ around the learner."""

    folds: Annotated[int, Field(ge=2)] = 5

    def __post_init__(self) -> None:
        _mapie("regression")  # a missing package is reported before the run starts

    def calibrate(self, fit: Fit) -> None:
        self.regressor = fit.shared(("cv-plus", self.folds), self._cross_fit)
        self.queries_at_once = max(1, PAIRS_AT_ONCE // len(fit.observed))

    def predict(self, block: Block) -> Sets:
        design = block.cells.with_dose(block.dose)
        step = self.queries_at_once
        parts = [
            self.regressor.predict_interval(design[row : row + step], allow_infinite_bounds=True)
            for row in range(0, len(block), step)
        ]
        prediction = np.concatenate([prediction for prediction, _ in parts])
        ends = np.concatenate([ends for _, ends in parts])  # (query, 2, confidence level)
        return Sets.between(ends[:, 0, 0], ends[:, 1, 0], prediction=prediction)

    @property
    def claim(self) -> str:
        return "Covers about 1 - 2 alpha or more, only if all units and targets are exchangeable."

    def _cross_fit(self, fit: Fit) -> Any:
        """MAPIE's regressor, fitted to every observed unit in random folds."""
        observed = fit.observed
        seed = fit.streams.integer("cv-plus", "folds")
        score = _mapie("conformity_scores").AbsoluteConformityScore()
        score.consistency_check = False  # its tolerance is absolute, so large outcomes fail it
        regressor = _mapie("regression").CrossConformalRegressor(
            Clonable(fit.new_regressor()),
            confidence_level=1 - fit.alpha,
            conformity_score=score,
            method="plus",
            cv=KFold(min(self.folds, len(observed)), shuffle=True, random_state=seed),
            n_jobs=1,
            random_state=seed,
        )
        design = fit.cells(observed.unit).with_dose(observed.dose)
        return regressor.fit_conformalize(design, observed.outcome)


class Clonable(RegressorMixin, BaseEstimator):
    """MAPIE needs a scikit-learn estimator, and a learner need only have `fit` and `predict`."""

    def __init__(self, regressor: Any) -> None:
        self.regressor = regressor

    def fit(self, X: Floats, y: Floats) -> Self:
        self.regressor_ = clone(self.regressor, safe=False)
        self.regressor_.fit(X, y)
        return self

    def predict(self, X: Floats) -> Floats:
        return np.asarray(self.regressor_.predict(X), float).ravel()


def _mapie(module: str) -> ModuleType:
    return require(f"mapie.{module}", "The method cv-plus", extra="peers")
