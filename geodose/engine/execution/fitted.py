"""The fitted model, and how it answers targets.

Every set comes from the same three steps. `fit_replication` fits the outcome model,
`calibrate_methods` calibrates the methods for some queries, and `answer_block` answers them.

For a user's own cells the model is cross-fitted: there is one fit without each fold, and a last
one to all the cells. `answer_queries` sends each query to the fit that never saw its outcome.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor

from geodose.arrays import Floats, Ints
from geodose.design.config import Configuration, Experiment
from geodose.design.draw import draw
from geodose.design.load import load_experiment
from geodose.design.replication import Replication
from geodose.engine.store.manifest import BLOCK_SIZE
from geodose.io.encoding import Rows
from geodose.methods.calibrated import Calibrated, calibrate_methods, train, with_fitted_scale
from geodose.methods.protocol import Method, UnitReader
from geodose.metrics.fields import ANSWERS
from geodose.metrics.scoring import Scored, as_pairs, score
from geodose.models.fit import Fit
from geodose.models.outcome import FittedOutcome, OutcomeModel
from geodose.models.sample import Queries, Truth
from geodose.spatial import graph as graphs
from geodose.spatial.splits import SCATTERED_FOLDS, TILED_FOLDS, Folds
from geodose.spatial.substrate import Substrate

CONFIGURATION = "folds"  # the name of the only configuration of a cross-fitted experiment
DOSES_AT_ONCE = 256  # a method keeps a weighted copy of its scores for each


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
    experiment = replication.experiment
    streams = replication.streams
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


class Answers(NamedTuple):
    """One method's answers to some queries, in their order."""

    fields: dict[str, Floats]  # (query,) each, as a run stores them
    intervals: Floats  # (query, component, 2), padded with NaN
    prediction: Floats  # (query,); unlike the stored field, it is kept for a refused query

    def as_frame(self) -> pd.DataFrame:
        unknown = np.full(len(self.prediction), np.nan)
        frame = pd.DataFrame({name: self.fields.get(name, unknown) for name in ANSWERS})
        frame["prediction"] = self.prediction
        if self.intervals.shape[1] > 1:
            frame["intervals"] = as_pairs(self.intervals)
        return frame


def answer_queries(
    queries: Queries,
    fit_number: Ints,
    calibrate: Callable[[int, Queries], Calibrated],
    reader: UnitReader,
    block_size: int,
) -> Answers:
    """Answer each query with the fit that `fit_number` gives it, `block_size` at a time.

    `calibrate` takes a fit's number and some queries, and returns the method ready for those.
    """
    count = len(queries)
    fields: dict[str, Floats] = defaultdict(lambda: np.full(count, np.nan))
    intervals = np.full((count, 1, 2), np.nan)
    prediction = np.full(count, np.nan)
    for number, batch in _batches(queries, fit_number):
        calibrated = calibrate(number, queries[batch])
        for start in range(0, len(batch), block_size):
            rows = slice(start, start + block_size)
            answered = batch[rows]
            unknown = np.full(len(answered), np.nan)
            (scored,) = answer_block(calibrated, rows, reader, unknown, unknown).values()
            for name, values in scored.fields.items():
                fields[name][answered] = values
            prediction[answered] = scored.prediction
            components = scored.intervals.shape[1]
            if (more := components - intervals.shape[1]) > 0:
                intervals = np.pad(intervals, [(0, 0), (0, more), (0, 0)], constant_values=np.nan)
            intervals[answered, :components] = scored.intervals
    return Answers(dict(fields), intervals, prediction)


def _batches(queries: Queries, fit_number: Ints) -> Iterable[tuple[int, Ints]]:
    """Groups of queries that share a fit and aim at no more than DOSES_AT_ONCE doses."""
    if not len(queries):
        return
    for number, of_fit in graphs.groups(fit_number).items():
        dose_rank = np.unique(queries.centre[of_fit], return_inverse=True)[1]
        for part in graphs.groups(dose_rank // DOSES_AT_ONCE).values():
            yield number, of_fit[part]


def cross_fitting(name: str, data: dict[str, Any], method: Method, **settings: Any) -> Experiment:
    """The experiment with a replication that holds out each fold, and one that holds out none.

    Each usable row is a target in exactly one replication.
    """
    split = "scattered-folds" if method.scattered_folds else "folds"
    folds = SCATTERED_FOLDS if method.scattered_folds else TILED_FOLDS
    return load_experiment(
        {"name": name, "configurations": {CONFIGURATION: {"split": split}}},
        data=data,
        replications=folds + 1,
        targets="all",
        **settings,
    )


class FittedModel:
    """The fits of a `cross_fitting` experiment. Each is made when it is first needed, and kept.

    `substrate` holds the user's cells, or the sample of large data. `patch_side` is the width of
    that sample's patches, if it leaves observed cells out.
    """

    def __init__(
        self,
        experiment: Experiment,
        substrate: Substrate,
        learner: Any,
        label: str,
        method: Method,
        patch_side: float | None = None,
    ) -> None:
        self.experiment = experiment
        self.substrate = substrate
        self.learner = learner
        self.label = label
        self.method = method
        self.patch_side = patch_side
        self._fits: dict[int, Fit] = {}

    @cached_property
    def folds(self) -> Folds:
        return Replication(self.experiment, CONFIGURATION, 1).folds(self.substrate)

    def fit(self, number: int) -> Fit:
        """The fit without the fold of this number. The last fit holds out no fold."""
        if number not in self._fits:
            replication = Replication(self.experiment, CONFIGURATION, number + 1)
            fit, _ = fit_replication(
                replication, self.substrate, self.substrate, self.learner, [self.method]
            )
            sample = replace(fit.sample, patch_side=self.patch_side)
            self._fits[number] = replace(fit, sample=sample)
        return self._fits[number]

    def all_fits(self) -> list[Fit]:
        count = len(self.experiment.replications_of(CONFIGURATION))
        return [self.fit(number) for number in range(count)]

    @cached_property
    def whole(self) -> Fit:
        """The fit to all the cells, from which effects and prescriptions are estimated.

        Effects use only its data and its seeds: their regression is `EffectModel.of(whole)`. It is
        drawn as for the default method, M8, so that effects do not depend on the method.
        """
        if self.method.scattered_folds:
            return self.fit(SCATTERED_FOLDS)
        scattered = Configuration.model_validate({"split": "scattered-folds"})
        as_m8 = self.experiment.model_copy(update={"configurations": {CONFIGURATION: scattered}})
        last = Replication(as_m8, CONFIGURATION, SCATTERED_FOLDS + 1)
        return fit_replication(last, self.substrate, self.substrate, DummyRegressor(), [])[0]

    def new_methods(self) -> dict[str, Method]:
        """An uncalibrated copy of the method, under its label."""
        return {self.label: deepcopy(self.method)}

    def answer(self, rows: Rows, asked: Floats, aimed: bool) -> pd.DataFrame:
        """Answer the usable rows of a table at the doses of `asked`, its (row, dose) matrix.

        `aimed` says that the doses are interventions, and not those that the rows received. Each
        answer has its `position` in the flattened matrix.
        """
        substrate, unit = self._with_cells(rows)
        doses_per_row = asked.shape[1]
        position = (rows.row[:, None] * doses_per_row + np.arange(doses_per_row)).ravel()
        dose, centre = self._doses_and_centres(asked.ravel()[position], doses_per_row, aimed)
        queries = Queries(unit.repeat(doses_per_row), dose, centre)
        fit_number = self.folds.answering(rows.coords, rows.site).repeat(doses_per_row)

        def calibrate(number: int, some: Queries) -> Calibrated:
            fit = self.fit(number).with_queries(substrate, some)
            return calibrate_methods(fit, self.new_methods())

        order = np.argsort(queries.unit, kind="stable")  # units are numbered in spatial order
        answers = answer_queries(
            queries[order], fit_number[order], calibrate, substrate, BLOCK_SIZE
        )
        return answers.as_frame().assign(position=position[order])

    def _doses_and_centres(
        self, dose: Floats, doses_per_row: int, aimed: bool
    ) -> tuple[Floats, Floats]:
        """The dose of each query, and the dose that its calibration weights aim at."""
        support = self.fit(0).sample.support
        if not aimed or support is None:
            return dose, np.full(len(dose), np.nan)
        dose = support.snap_to_levels(dose)
        if doses_per_row == 1 and len(np.unique(dose)) > DOSES_AT_ONCE:
            return dose, support.space.snapped(dose)  # each set is still at its own dose
        return dose, dose

    def _with_cells(self, rows: Rows) -> tuple[Substrate, Ints]:
        """The substrate with the new cells appended, and each row's unit in it.

        A row with the site and features of a fitted unit is that unit. Any other is a new cell.
        """
        old = self.substrate
        names = self.fit(0).sample.feature_names
        fitted = np.column_stack([old.site, old.features(np.arange(len(old)), names)])
        both = np.vstack([fitted, np.column_stack([rows.site, rows.features])])
        _, first, kind = np.unique(both, axis=0, return_index=True, return_inverse=True)
        twin = first[kind[len(old) :]]
        # In the order of their content, as `np.unique` ranks it, and not that of the rows.
        added = first[first >= len(old)]
        if not len(added):
            return old, twin
        new = added - len(old)
        coords = np.vstack([old.coords, rows.coords[new]])
        site = np.append(old.site, rows.site[new]).astype(old.site.dtype)
        columns = pd.DataFrame(rows.features[new], columns=list(names))
        substrate = replace(
            old,
            coords=coords,
            site=site,
            columns=pd.concat([old.columns, columns], ignore_index=True),
            graph=_joined_graph(old, coords, site),
            eligible=np.ones(len(coords), bool),
            row=np.append(old.row, rows.row[new]),
        )
        unit_of = np.arange(len(both))
        unit_of[added] = len(old) + np.arange(len(added))
        return substrate, unit_of[twin]


def _joined_graph(old: Substrate, coords: Floats, site: Ints) -> graphs.Graph:
    """The fitted graph, and the edges that reach the new cells."""
    if old.cell_size:
        first, second = graphs.edges(graphs.queen(coords, site, old.cell_size))
    else:
        first, second = graphs.edges(graphs.nearest_neighbours(coords, site))
    new = np.array([first, second])[:, second >= len(old)]
    first, second = np.hstack([graphs.edges(old.graph), new])
    return graphs.from_edges(first, second, len(coords))
