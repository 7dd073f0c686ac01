"""The one path from a replication to its sets. Dask's tasks and the estimator both take it.

`fit_replication` fits, `calibrate_methods` calibrates the methods for the queries,
and `answer_block` answers.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, cast

from sklearn.dummy import DummyRegressor

from geodose.arrays import Floats
from geodose.design.draw import draw
from geodose.design.replication import Replication
from geodose.methods.calibrated import Calibrated, train, with_fitted_scale
from geodose.methods.protocol import Method, UnitReader
from geodose.metrics.scoring import Scored, score
from geodose.models.fit import Fit
from geodose.models.outcome import FittedOutcome, OutcomeModel
from geodose.models.sample import Truth
from geodose.spatial.substrate import Substrate


def fit_replication(
    replication: Replication,
    substrate: Substrate,
    seen: Substrate,
    learner: Any,
    methods: Iterable[Method],
    trained: FittedOutcome | None = None,
    cache: Path | None = None,
) -> tuple[Fit, Truth]:
    """Draw the sample and fit its outcome model, unless that comes `trained` already.

    `seen` is the substrate with the graph that methods get. A `learner` of None is the oracle,
    which needs a simulated or a planted response.
    """
    experiment, streams = replication.experiment, replication.streams
    sample, truth = draw(replication, substrate, seen)
    model: OutcomeModel
    if learner is None:
        model = cast(OutcomeModel, truth.model)
    else:
        if trained is None:
            needed = any(method.uses_location for method in methods)
            trained = train(sample, learner if needed else DummyRegressor(), streams, cache)
        model = with_fitted_scale(sample, trained) if experiment.scale == "fitted" else trained
    return Fit(sample, model, experiment.alpha, streams, learner), truth


def answer_block(
    calibrated: Calibrated, rows: slice, reader: UnitReader, outcome: Floats, latent: Floats
) -> Mapping[str, Scored]:
    """Each method's sets for these queries, scored against outcomes that may be NaN."""
    block = calibrated.block(rows, reader)
    scored = {
        label: score(sets, block, outcome, latent, label, calibrated.refusal[rows])
        for label, sets in calibrated.answer(block).items()
    }
    for label, advice in calibrated.advice.items():
        scored[label].fields.update({name: values[rows] for name, values in advice.items()})
    return scored
