"""Boosted trees with a Gaussian process, by the GPBoost algorithm (Sigrist 2022).

The model is kriging's, with trees added to its trend. Boosting starts from kriging's fit and keeps
its covariance. Cross-validation chooses the number of rounds and rescales the variance.
"""

import json
import math
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from geodose.arrays import Floats, Ints
from geodose.inference.gates import Refusal
from geodose.methods.peers.kriging import (
    GaussianMethod,
    GaussianProcess,
    LinearTrend,
    ResidualField,
    gpboost_package,
    vecchia_model,
)
from geodose.models.fit import Fit
from geodose.models.learners import Rescaling

MOST_ROUNDS = 1000
PATIENCE = 20  # rounds without a better validation error
FOLDS = 5
ENOUGH_HELD_OUT = 400  # units; once the folds have held out so many, the rest are not run
FEWEST_UNITS = 50  # for any trees
MANY_UNITS = 5000  # from here larger trees score the same in fewer rounds

Fold = tuple[Ints, Ints]  # the rows that are trained on, and those that are held out


@dataclass
class Boosting(GaussianMethod):
    """gpboost: GPBoost's boosted trees with a Gaussian process."""

    leaves: Annotated[int, Field(ge=2, le=1024)] | None = None
    learning_rate: Annotated[float, Field(gt=0, le=1)] = 0.1

    def fitted(self, fit: Fit) -> "GaussianProcess | BoostedProcess | Refusal":
        process = self.linear_process(fit)
        if isinstance(process, Refusal) or len(fit.observed) < FEWEST_UNITS:
            return process
        options = (self.leaves, self.learning_rate)
        return fit.shared(
            ("gpboost", self.neighbours, self.covariance, self.interactions, *options),
            lambda fit: boost(fit, process, *options),
        )

    @property
    def claim(self) -> str:
        return "Not conformal. Valid only if the trees leave a Gaussian field with this covariance."


@dataclass(frozen=True, eq=False)
class BoostedTrend:
    """A linear trend plus trees, in the outcome's units."""

    linear: LinearTrend
    trees: Any  # a Booster without its Gaussian process, on rescaled columns and outcomes

    @property
    def outcome(self) -> Rescaling:
        return self.linear.outcome

    def __call__(self, design: Floats) -> Floats:
        added = self.trees.predict(self.linear.terms.rescaling(design), num_threads=1)
        return self.linear(design) + self.outcome.spread * added


@dataclass(frozen=True, eq=False)
class BoostedProcess:
    """A boosted trend, and the field of what it leaves."""

    trend: BoostedTrend
    field: ResidualField


def boost(
    fit: Fit, process: GaussianProcess, leaves: int | None, learning_rate: float
) -> GaussianProcess | BoostedProcess | Refusal:
    """The process with trees added, or as it is if they do not predict held-out units better."""
    gpboost = gpboost_package()
    observed = fit.observed
    field = process.field
    design = process.trend.terms.rescaling(fit.cells(observed.unit).with_dose(observed.dose))
    folds = _folds(len(observed), fit.streams("gpboost", "folds"))
    settings = {
        "num_leaves": leaves or (8 if len(observed) < MANY_UNITS else 31),
        "min_data_in_leaf": 10 if len(observed) < 1000 else 20,
        "learning_rate": learning_rate,
        # Without it the size of a step would depend on the nugget's share of the variance.
        "line_search_step_length": True,
        "metric": "mse",
        "feature_pre_filter": False,  # it is an error if the filter leaves no column
        "force_col_wise": True,  # otherwise the layout is chosen by timing both
        "num_threads": 1,
        "verbose": -1,
    }

    def inputs() -> dict[str, Any]:
        """What both `cv` and `train` take. Each needs a data set and a model of its own."""
        model = vecchia_model(
            field.places,
            field.covariance,
            neighbours=min(field.neighbours, len(folds[0][0]) - 1),
            cluster_ids=field.site,
            seed=fit.streams.integer("gpboost", "order"),
        )
        model.set_optim_params({"init_cov_pars": field.parameters})
        return {
            "params": settings,
            "train_set": gpboost.Dataset(design, field.residual),
            "gp_model": model,
            "train_gp_model_cov_pars": False,
        }

    try:
        validated = gpboost.cv(
            **inputs(),
            folds=folds,
            num_boost_round=MOST_ROUNDS,
            early_stopping_rounds=PATIENCE,
            return_cvbooster=True,
        )
        rounds = len(validated["l2-mean"])  # the history ends at the best round
        residuals = [
            field.residual - booster.predict(design, num_iteration=rounds, ignore_gp_model=True)
            for booster in validated["cvbooster"].boosters
        ]
        # The trees' own residuals are too small to give the variance, so held-out errors do.
        with_trees = _held_out_error(field, observed.coords, folds, residuals)
        without = _held_out_error(field, observed.coords, folds, [field.residual] * len(folds))
        if not with_trees < without:
            return process
        booster = gpboost.train(**inputs(), num_boost_round=rounds)
    except gpboost.basic.GPBoostError:
        return Refusal.NUMERICAL

    # A booster that is copied or unpickled with its Gaussian process builds that again.
    saved_trees = json.loads(booster.model_to_string())["booster_str"]
    trees = gpboost.Booster(model_str=saved_trees, silent=True)
    variance_ratio = with_trees / without
    field = replace(
        field,
        residual=field.residual - trees.predict(design, num_threads=1),
        parameters=field.parameters * [variance_ratio, variance_ratio, 1.0],
    )
    return BoostedProcess(BoostedTrend(process.trend, trees), field)


def _folds(units: int, rng: np.random.Generator) -> list[Fold]:
    """As many of the random folds as it takes to hold out enough units."""
    fold_of = rng.permutation(units) % FOLDS
    needed = min(math.ceil(ENOUGH_HELD_OUT * FOLDS / units), FOLDS)
    return [
        (np.flatnonzero(fold_of != fold), np.flatnonzero(fold_of == fold)) for fold in range(needed)
    ]


def _held_out_error(
    field: ResidualField, coords: Floats, folds: list[Fold], residuals: list[Floats]
) -> float:
    """The held-out units' mean squared standardised error. `residuals` has an array a fold."""
    errors = []
    for (kept, held), residual in zip(folds, residuals, strict=True):
        known = replace(
            field, places=field.places[kept], site=field.site[kept], residual=residual[kept]
        )
        mean, sd = known.krige(coords[held], field.site[held])
        errors.append((residual[held] - mean) / sd)
    return float(np.mean(np.concatenate(errors) ** 2))
