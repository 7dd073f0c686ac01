"""The folds of `geodose predict`, fitted and answered in this process."""

from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from geodose.arrays import Floats, Ints
from geodose.design.config import Experiment
from geodose.design.draw import draw
from geodose.design.replication import FOLDS, Replication
from geodose.engine.plan import BLOCK_SIZE
from geodose.engine.store import as_pairs
from geodose.methods.fit import Fit
from geodose.methods.frozen import freeze, train, with_fitted_scale
from geodose.methods.protocol import Method
from geodose.metrics.scoring import score
from geodose.models.covariance import spacing
from geodose.models.sample import Queries
from geodose.predict.inputs import Rows
from geodose.predict.request import CONFIGURATION
from geodose.predict.sets import ANSWERS
from geodose.spatial import graph as graphs
from geodose.spatial.neighbours import NeighbourIndex
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate

SAME_PLACE = 0.25  # of the spacing: coordinates that were rounded still find their cell
DOSES_AT_ONCE = 256  # a method keeps a weighted copy of its scores for each


class CrossFit:
    """A fit without each fold, and a last one for places that have no outcome."""

    def __init__(self, experiment: Experiment, substrate: Substrate, learner: Any) -> None:
        self.substrate, self.fits = substrate, []
        self.fit_of = np.empty(len(substrate), int)
        for index in range(FOLDS + 1):
            replication = Replication(experiment, CONFIGURATION, index + 1)
            sample, _ = draw(replication, substrate, substrate)
            model = train(sample, learner, replication.streams)
            if experiment.scale == "fitted":
                model = with_fitted_scale(sample, model)
            self.fits.append(Fit(sample, model, experiment.alpha, replication.streams))
            self.fit_of[sample.units(Role.TEST)] = index

    def answer(self, method: Method, rows: Rows, asked: Floats, aimed: bool) -> pd.DataFrame:
        """`asked` is the table's (row, dose) matrix. Unless `aimed`, its doses are as observed."""
        substrate, unit = self._with_cells(rows)
        fit_of = self._answering(rows)
        count = asked.shape[1]
        position = (rows.row[:, None] * count + np.arange(count)).ravel()
        unit, fit_of, dose = unit.repeat(count), fit_of.repeat(count), asked.ravel()[position]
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
                fit = _asked_of(self.fits[index], substrate, queries)
                frames.append(_answer(fit, method).assign(position=position[chosen]))
        return pd.concat(frames) if frames else pd.DataFrame(columns=["position", *ANSWERS])

    def _answering(self, rows: Rows) -> Ints:
        """A row at the place of a fitted outcome goes to the fit that never saw that place."""
        known = np.flatnonzero(self.fit_of < FOLDS)
        coords, site = self.substrate.coords[known], self.substrate.site[known]
        found, distance = NeighbourIndex(coords, site).nearest(rows.coords, rows.site, 1)
        near = (found[:, 0] >= 0) & (distance[:, 0] <= SAME_PLACE * spacing(coords, site))
        return np.where(near, self.fit_of[known[found[:, 0]]], FOLDS)

    def _with_cells(self, rows: Rows) -> tuple[Substrate, Ints]:
        """The substrate with the cells that it lacks at its end, and each row's unit."""
        old, names = self.substrate, self.fits[0].sample.feature_names
        fitted = np.column_stack([old.site, old.features(np.arange(len(old)), names)])
        both = np.vstack([fitted, np.column_stack([rows.site, rows.features])])
        _, first, kind = np.unique(both, axis=0, return_index=True, return_inverse=True)
        twin = first[kind[len(old) :]]
        added = np.unique(twin[twin >= len(old)])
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
        return substrate, np.where(twin < len(old), twin, len(old) + np.searchsorted(added, twin))


@dataclass(eq=False)
class _Reasked(Fit):
    """New queries do not change the spatial law, which is the slow nuisance to fit."""

    origin: Fit = field(kw_only=True)

    def spatial(self, *names: Any, **options: Any) -> Any:
        return self.origin.spatial(*names, **options)


def _asked_of(fit: Fit, substrate: Substrate, queries: Queries) -> Fit:
    sample = fit.sample
    added = 0, len(substrate) - len(sample.substrate)
    roles = np.pad(sample.roles, added)
    roles[queries.unit] = Role.TEST
    sample = replace(
        sample,
        substrate=substrate,
        roles=roles,
        dose=None if sample.dose is None else np.pad(sample.dose, added, constant_values=np.nan),
        outcome=np.pad(sample.outcome, added, constant_values=np.nan),
        queries=queries,
    )
    return _Reasked(sample, fit.model, fit.alpha, fit.streams, origin=fit)


def _answer(fit: Fit, method: Method) -> pd.DataFrame:
    frozen, frames = freeze(fit, {"method": deepcopy(method)}), []
    for start in range(0, len(frozen.queries), BLOCK_SIZE):
        block = frozen.block(slice(start, start + BLOCK_SIZE), fit.sample.substrate)
        unknown = np.full(len(block), np.nan)
        scored = score(frozen.answer(block)["method"], block, unknown, unknown)
        pieces = as_pairs(scored.intervals)
        fields = {name: scored.fields.get(name, unknown) for name in ANSWERS}
        frames.append(pd.DataFrame({**fields, "intervals": pieces}))
    return pd.concat(frames)


def _joined(old: Substrate, coords: Floats, site: Ints) -> graphs.Graph:
    """The fitted graph, and the edges that reach the new cells."""
    if old.cell_size:
        first, second = graphs.edges(graphs.queen(coords, site, old.cell_size))
    else:
        first, second = graphs.edges(graphs.nearest_neighbours(coords, site))
    new = np.array([first, second])[:, second >= len(old)]
    first, second = np.hstack([graphs.edges(old.graph), new])
    return graphs.from_edges(first, second, len(coords))
