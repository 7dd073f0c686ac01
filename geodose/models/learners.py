"""The built-in learners, and a wrapper that rescales their data and removes sites' levels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xgboost
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.ensemble import RandomForestRegressor

from geodose.arrays import Floats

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
# Options that are stated in the outcome's units, or that may depend on where its zero is. If one is
# set, the outcome is not rescaled.
OPTIONS_IN_OUTCOME_UNITS = {
    *("objective", "criterion", "base_score", "gamma", "reg_alpha", "max_delta_step"),
    *("min_impurity_decrease", "ccp_alpha"),
}
STEPS_PER_SPREAD = 2.0**16
SLOPE_PENALTY = 1.0


@dataclass(frozen=True, eq=False)
class Rescaling:
    """Centres and scales values, and rounds them so that they are the same numbers in any unit.

    Trees need that: their thresholds on gain are absolute, they hold features in single precision,
    and the last digit decides between two splits that are equally good.
    """

    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, values: Floats) -> "Rescaling":
        """From the median and the interquartile range, so that no outlier squeezes the rest."""
        low, centre, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
        spread = np.where(high > low, high - low, np.ptp(values, axis=0))
        return cls(centre, np.where(spread > 0, spread, np.inf))

    def __call__(self, values: Floats) -> Floats:
        # The odd offset keeps round numbers off the midpoints, where rounding could go either way.
        steps = np.rint((values - self.centre) / self.spread * STEPS_PER_SPREAD + 0.0137)
        return np.clip(steps / STEPS_PER_SPREAD, -1e30, 1e30)

    def undo(self, values: Floats) -> Floats:
        return self.centre + np.where(np.isinf(self.spread), 0.0, self.spread) * values


class UnitFree(RegressorMixin, BaseEstimator):
    """A regressor that sees rescaled features and outcomes, and no difference in sites' levels.

    regressor: what is wrapped.
    rescale_outcome: False leaves the outcome as it is, with its sites' levels.
    site_columns: the features that mark each site with a 1.
    """

    def __init__(
        self, regressor: Any, rescale_outcome: bool = True, site_columns: tuple[int, ...] = ()
    ) -> None:
        self.regressor = regressor
        self.rescale_outcome = rescale_outcome
        self.site_columns = site_columns

    def fit(self, X: Floats, y: Floats) -> Self:
        self.features_ = Rescaling.of(X)
        if self.rescale_outcome:
            self.levels_ = site_levels(X, y, list(self.site_columns))
            y = y - self._level(X)
            self.outcome_ = Rescaling.of(y)
            y = self.outcome_(y)
        self.regressor_ = clone(self.regressor).fit(self.features_(X), y)
        return self

    def predict(self, X: Floats) -> Floats:
        predicted = np.asarray(self.regressor_.predict(self.features_(X)), float)
        return self.outcome_.undo(predicted) + self._level(X) if self.rescale_outcome else predicted

    def _level(self, design: Floats) -> Floats:
        return design[:, list(self.site_columns)] @ self.levels_


def site_levels(design: Floats, outcome: Floats, site_columns: list[int]) -> Floats:
    """Each site's level against the average, net of what varies within sites.

    Trees would take a dose that differs by site as a stand-in for the site. The levels come from a
    regression on contrasts within sites: linear in the features and cubic in the last, the dose.
    """
    if not site_columns:
        return np.empty(0)
    marks, others = design[:, site_columns], np.delete(design, site_columns, axis=1)
    counts = marks.sum(axis=0)
    others = others[:, np.ptp(others, axis=0) > 0]
    terms = np.clip((others - others.mean(axis=0)) / others.std(axis=0), -4, 4)
    values = np.column_stack([terms, terms[:, -1:] ** 2, terms[:, -1:] ** 3, outcome])
    means = marks.T @ values / np.maximum(counts, 1)[:, None]
    within = values - marks @ means
    products = within.T @ within
    # The penalty shrinks terms that hardly vary within sites, like distant sites' coordinates.
    penalty = SLOPE_PENALTY * np.eye(len(products) - 1)
    slopes = np.linalg.solve(products[:-1, :-1] + penalty, products[:-1, -1])
    levels = means[:, -1] - means[:, :-1] @ slopes
    return np.where(counts > 0, levels - levels @ counts / counts.sum(), 0.0)
