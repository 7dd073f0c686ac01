"""The fits of `geodose predict`, kept in this process so that they can be asked again."""

from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor

from geodose.api.request import CONFIGURATION
from geodose.arrays import Floats, Ints
from geodose.design.config import Configuration, Experiment
from geodose.design.replication import Replication
from geodose.engine.execution.fitted import answer_block, fit_replication
from geodose.engine.store.manifest import BLOCK_SIZE
from geodose.io.encoding import Rows
from geodose.methods.calibrated import calibrate_methods
from geodose.methods.protocol import Method
from geodose.metrics.fields import ANSWERS
from geodose.metrics.scoring import as_pairs
from geodose.models.fit import Fit
from geodose.models.sample import Queries
from geodose.spatial import graph as graphs
from geodose.spatial.splits import SCATTERED_FOLDS
from geodose.spatial.substrate import Substrate

DOSES_AT_ONCE = 256  # a method keeps a weighted copy of its scores for each


class CrossFit:
    """The replications of a `folds` experiment: a fit without each fold, and one to all."""

    def __init__(
        self, experiment: Experiment, substrate: Substrate, learner: Any, label: str, method: Method
    ) -> None:
        replications = [
            Replication(experiment, CONFIGURATION, number)
            for number in experiment.replications_of(CONFIGURATION)
        ]
        self.substrate, self.label, self.method = substrate, label, method
        self.fits = [
            fit_replication(r, substrate, substrate, learner, [method])[0] for r in replications
        ]
        self.experiment, self.folds = experiment, replications[0].folds(substrate)

    @cached_property
    def whole(self) -> Fit:
        """The fit that holds out no fold, as `whole_fit` makes it."""
        is_m8s = self.method.scattered_folds
        return self.fits[-1] if is_m8s else whole_fit(self.experiment, self.substrate)

    def answer(self, rows: Rows, asked: Floats, aimed: bool) -> pd.DataFrame:
        """Answer the usable rows at the doses of `asked`, the table's (row, dose) matrix.

        `aimed` says that the doses are interventions, and not those that the rows received. Each
        answer has its `position` in the flattened matrix.
        """
        substrate, unit = self._with_cells(rows)
        fit_of = self.folds.answering(rows.coords, rows.site)
        count = asked.shape[1]
        position = (rows.row[:, None] * count + np.arange(count)).ravel()
        unit, fit_of, dose = unit.repeat(count), fit_of.repeat(count), asked.ravel()[position]
        if aimed and (support := self.fits[0].sample.support):
            dose = support.meant(dose)
        centre = dose if aimed else np.full(len(dose), np.nan)
        space = self.fits[0].sample.dose_space
        if aimed and space and count == 1 and len(np.unique(dose)) > DOSES_AT_ONCE:
            centre = space.snapped(dose)  # only the weights move; each set is at its own dose
        frames = []
        for index, members in graphs.groups(fit_of).items():
            members = members[np.argsort(unit[members], kind="stable")]
            batch = np.unique(centre[members], return_inverse=True)[1] // DOSES_AT_ONCE
            for chosen in (members[part] for part in graphs.groups(batch).values()):
                queries = Queries(unit[chosen], dose[chosen], centre[chosen])
                answers = self._answers(self.fits[index].with_queries(substrate, queries))
                frames.append(answers.assign(position=position[chosen]))
        return pd.concat(frames) if frames else pd.DataFrame(columns=["position", *ANSWERS])

    def _answers(self, fit: Fit) -> pd.DataFrame:
        """Calibrate the method and answer the fit's queries.

        The answers are those that a run would store, but a refused query keeps its point
        prediction.
        """
        calibrated, frames = calibrate_methods(fit, {self.label: deepcopy(self.method)}), []
        for start in range(0, len(calibrated.queries), BLOCK_SIZE):
            rows = slice(start, start + BLOCK_SIZE)
            unknown = np.full(len(calibrated.queries[rows]), np.nan)
            scored = answer_block(calibrated, rows, fit.sample.substrate, unknown, unknown)[
                self.label
            ]
            fields = {name: scored.fields.get(name, unknown) for name in ANSWERS}
            extra = {"prediction": scored.prediction, "intervals": as_pairs(scored.intervals)}
            frames.append(pd.DataFrame(fields | extra))
        return pd.concat(frames)

    def _with_cells(self, rows: Rows) -> tuple[Substrate, Ints]:
        """The substrate with the new cells appended, and each row's unit in it.

        A row with the site and features of a fitted unit is that unit. Any other is a new cell.
        """
        old, names = self.substrate, self.fits[0].sample.feature_names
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
            graph=_joined(old, coords, site),
            eligible=np.ones(len(coords), bool),
            row=np.append(old.row, rows.row[new]),
        )
        unit_of = np.arange(len(both))
        unit_of[added] = len(old) + np.arange(len(added))
        return substrate, unit_of[twin]


def _joined(old: Substrate, coords: Floats, site: Ints) -> graphs.Graph:
    """The fitted graph, and the edges that reach the new cells."""
    if old.cell_size:
        first, second = graphs.edges(graphs.queen(coords, site, old.cell_size))
    else:
        first, second = graphs.edges(graphs.nearest_neighbours(coords, site))
    new = np.array([first, second])[:, second >= len(old)]
    first, second = np.hstack([graphs.edges(old.graph), new])
    return graphs.from_edges(first, second, len(coords))


def whole_fit(experiment: Experiment, substrate: Substrate) -> Fit:
    """The fit that holds out nothing, as M8 has it, whatever method makes the sets."""
    as_m8 = experiment.model_copy(
        update={
            "configurations": {
                CONFIGURATION: Configuration.model_validate({"split": "scattered-folds"})
            }
        }
    )
    last = Replication(as_m8, CONFIGURATION, SCATTERED_FOLDS + 1)
    return fit_replication(last, substrate, substrate, DummyRegressor(), [])[0]
