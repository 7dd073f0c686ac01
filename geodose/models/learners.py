"""The built-in learners, and a wrapper that rescales their data and removes sites' levels.

Users' fit caches hold pickles of `UnitFree` and `Rescaling`, and the cache's key covers only the
constructor's arguments. So their fitted attributes must keep their names and meanings.
"""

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
STEPS_PER_SPREAD = 2.0**16  # rescaled values are rounded to this many steps in one spread
SLOPE_PENALTY = 1.0  # the ridge penalty in `site_levels`


@dataclass(frozen=True, eq=False)
class Rescaling:
    """Centres and scales values, and rounds them so that they are the same numbers in any unit.

    Trees need that: their thresholds on gain are absolute, they hold features in single precision,
    and the last digit decides between two splits that are equally good.
    """

    centre: Floats  # (column,), or a scalar for a vector of values
    spread: Floats  # likewise; infinite for a constant, which then becomes zero

    @classmethod
    def of(cls, values: Floats) -> "Rescaling":
        """From the median and the interquartile range, so that no outlier squeezes the rest."""
        low, centre, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
        spread = np.where(high > low, high - low, np.ptp(values, axis=0))
        return cls(centre, np.where(spread > 0, spread, np.inf))

    def __call__(self, values: Floats) -> Floats:
        """(values - centre) / spread, rounded to a multiple of 1 / STEPS_PER_SPREAD."""
        # The odd offset keeps round numbers off the midpoints, where rounding could go either way.
        steps = np.rint((values - self.centre) / self.spread * STEPS_PER_SPREAD + 0.0137)
        return np.clip(steps / STEPS_PER_SPREAD, -1e30, 1e30)

    def undo(self, values: Floats) -> Floats:
        """Rescaled values in their original units."""
        return self.centre + np.where(np.isinf(self.spread), 0.0, self.spread) * values


class UnitFree(RegressorMixin, BaseEstimator):
    """A regressor that sees rescaled features and outcomes, and no difference in sites' levels.

    Args:
        regressor: The scikit-learn regressor to wrap.
        rescale_outcome: False leaves the outcome as it is, with its sites' levels.
        site_columns: The columns that are site indicators.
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
        if not self.rescale_outcome:
            return predicted
        return self.outcome_.undo(predicted) + self._level(X)

    def _level(self, design: Floats) -> Floats:
        return design[:, list(self.site_columns)] @ self.levels_


def site_levels(design: Floats, outcome: Floats, site_columns: list[int]) -> Floats:
    """Each site's fixed effect, (site,), centred on the average over the rows.

    Trees would take a dose that differs by site as a proxy for the site. So the slopes b come from
    a ridge regression on the differences from each site's means (the within estimator), and

        level = mean outcome of the site - mean terms of the site @ b.

    The terms are linear in the features, and cubic in the last column of `design` (row, column),
    which is the dose.
    """
    if not site_columns:
        return np.empty(0)
    indicators = design[:, site_columns]
    others = np.delete(design, site_columns, axis=1)
    counts = indicators.sum(axis=0)
    others = others[:, np.ptp(others, axis=0) > 0]
    terms = np.clip((others - others.mean(axis=0)) / others.std(axis=0), -4, 4)
    values = np.column_stack([terms, terms[:, -1:] ** 2, terms[:, -1:] ** 3, outcome])
    means = indicators.T @ values / np.maximum(counts, 1)[:, None]
    within = values - indicators @ means
    products = within.T @ within
    # The penalty shrinks terms that hardly vary within sites, like distant sites' coordinates.
    penalty = SLOPE_PENALTY * np.eye(len(products) - 1)
    slopes = np.linalg.solve(products[:-1, :-1] + penalty, products[:-1, -1])
    levels = means[:, -1] - means[:, :-1] @ slopes
    return np.where(counts > 0, levels - levels @ counts / counts.sum(), 0.0)
