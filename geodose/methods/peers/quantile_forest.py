"""Meinshausen's quantile regression forest, from the quantile-forest package."""

from dataclasses import dataclass
from types import ModuleType
from typing import Annotated

import numpy as np
from pydantic import Field

from geodose.arrays import Floats
from geodose.errors import require
from geodose.methods.protocol import Block, Method, Sets
from geodose.models.fit import Fit
from geodose.models.learners import STEPS_PER_SPREAD, Rescaling

# The forest keeps every tree's rows, so by default a large sample gets fewer trees.
MOST_TREES = 200
FEWEST_TREES = 50
ROWS_IN_ALL_TREES = 5_000_000
FEWEST_TRIED = 8  # columns at each split; the usual third of a handful gives wide sets


@dataclass
class QuantileForest(Method):
    """quantile-forest: a quantile regression forest on the features, coordinates and dose."""

    trees: Annotated[int, Field(ge=1)] | None = None
    leaf_size: Annotated[int, Field(ge=1)] = 5
    feature_share: Annotated[float, Field(gt=0, le=1)] | None = None

    def __post_init__(self) -> None:
        _quantile_forest()  # a missing package is reported before the run starts

    def calibrate(self, fit: Fit) -> None:
        options = (self.trees, self.leaf_size, self.feature_share)
        self.forest = fit.shared(
            ("quantile-forest", *options), lambda fit: FittedQuantileForest(fit, *options)
        )

    def predict(self, block: Block) -> Sets:
        return self.forest.sets(block)

    @property
    def claim(self) -> str:
        return "Not conformal. The quantiles are estimates, and coverage is measured only."


class FittedQuantileForest:
    """The fitted forest, with the rescaling of its inputs and its outcome."""

    def __init__(
        self, fit: Fit, trees: int | None, leaf_size: int, feature_share: float | None
    ) -> None:
        observed = fit.observed
        self.added_axes = []  # the coordinates that are not features already
        for axis in (0, 1):
            equals_axis = (observed.features == observed.coords[:, [axis]]).all(axis=0)
            if not equals_axis.any():
                self.added_axes.append(axis)
        design = self._design(observed.features, observed.coords, observed.dose)
        self.inputs = Rescaling.of(design)
        self.outcome = Rescaling.of(observed.outcome)

        # Rescaling rounds to levels. Keep the lowest and the highest exact outcome of each level.
        ascending = np.sort(observed.outcome)
        self.levels, first = np.unique(self.outcome(ascending), return_index=True)
        last = np.append(first[1:], len(ascending)) - 1
        self.lowest = ascending[first]
        self.highest = ascending[last]

        default_trees = int(np.clip(ROWS_IN_ALL_TREES // len(observed), FEWEST_TREES, MOST_TREES))
        columns = design.shape[1]
        tried = int(feature_share * columns) if feature_share else max(columns // 3, FEWEST_TRIED)
        self.regressor = _quantile_forest().RandomForestQuantileRegressor(
            n_estimators=trees or default_trees,
            min_samples_leaf=leaf_size,
            max_samples_leaf=None,
            max_features=int(np.clip(tried, 1, columns)),
            n_jobs=1,
            random_state=fit.streams.integer("quantile-forest", "trees"),
        )
        # Equal outcomes would share one huge leaf, and the package pads every node to the largest.
        jitter = fit.streams("quantile-forest", "ties").uniform(-0.25, 0.25, len(observed))
        outcome = self.outcome(observed.outcome) + jitter / STEPS_PER_SPREAD
        self.regressor.fit(self.inputs(design), outcome, sparse_pickle=True)

    def sets(self, block: Block) -> Sets:
        """From the alpha / 2 quantile to the 1 - alpha / 2 quantile, around the forest's mean."""
        design = self.inputs(self._design(block.features, block.coords, block.dose))
        quantiles = [block.alpha / 2, 1 - block.alpha / 2]
        ends = self.regressor.predict(design, quantiles=quantiles, weighted_leaves=True)
        mean = self.regressor.predict(design, quantiles="mean", weighted_leaves=True)
        # Map the ends back to exact outcomes: a rounded end could miss an atom, such as zero.
        lower, upper = np.rint(ends.T * STEPS_PER_SPREAD) / STEPS_PER_SPREAD
        return Sets.between(
            np.interp(lower, self.levels, self.lowest),
            np.interp(upper, self.levels, self.highest),
            prediction=self.outcome.undo(mean),
        )

    def _design(self, features: Floats, coords: Floats, dose: Floats | None) -> Floats:
        """(unit, column): the features, the coordinates that are not among them, and the dose."""
        doses = [] if dose is None else [dose]
        return np.column_stack([features, coords[:, self.added_axes], *doses])


def _quantile_forest() -> ModuleType:
    return require("quantile_forest", "The method quantile-forest", extra="peers")
