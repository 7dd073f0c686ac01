"""All of M8 that is fitted before any query is known."""

from dataclasses import replace

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.methods.fit import Fit
from geodose.methods.rehearsal.members import Members, Neighbourhood
from geodose.methods.rehearsal.parts import Without
from geodose.methods.rehearsal.pile_up import piled_ends
from geodose.methods.rehearsal.rehearse import Stage, rehearse
from geodose.methods.rehearsal.response_fit import ResponseFit
from geodose.methods.rehearsal.sides import WEIGHT_OF_KIND, Sides
from geodose.methods.rehearsal.stack import Stack
from geodose.methods.rehearsal.trends import UsersRegressor
from geodose.models.learners import STEPS_PER_SPREAD
from geodose.models.treatment import FlexibleLaw

TREES, REGRESSOR_FOLDS = 100, 2


class RehearsedModel:
    """The regression, the members, and the weights and error sizes learnt from rehearsals."""

    def __init__(self, fit: Fit, without: Without) -> None:
        observed, streams = fit.observed, fit.streams
        response = ResponseFit.of(fit, without)
        self.scales, self.sites = response.scales, np.unique(observed.site)
        pool, fitted, scored = response.pool, response.fitted, response.scored
        sample, whitening = response.sample, response.whitening
        users = None
        if fit.learner is not None and "regressor" not in without:
            usual_dose = None if observed.dose is None else float(np.median(observed.dose))
            users = UsersRegressor(
                fit.new_regressor(),
                self.scales.outcome,
                observed.outcome.min(),
                observed.outcome.max(),
                usual_dose,
            )
        self.members = Members(
            whitening.regression,
            whitening.coefficients,
            sample,
            users,
            without,
            streams("M8", "members"),
            trees=TREES,
            folds=REGRESSOR_FOLDS,
        )
        self.field = whitening.field

        stage = Stage(pool, fitted, scored, whitening, users, without)
        rehearsed = rehearse(stage, self.members, streams("M8", "rehearsals"))
        self.stack = Stack(rehearsed, fitted="stacking" not in without)
        forecast, prediction = self.stack(rehearsed.forecast)
        self.sides = Sides(replace(rehearsed, forecast=forecast), prediction, fit.alpha, without)
        self.limits = (
            (-np.inf, np.inf)
            if "pile-up" in without
            else piled_ends(observed.outcome, len(self.sites) == 1)
        )

        # For the conformal step: the units that were scored, and each score's unit and weight.
        self.cells = fit.cells(observed.unit[scored])
        self.dose = None if observed.dose is None else observed.dose[scored]
        self.dose_law = (
            None if self.dose is None else FlexibleLaw(fit.dose_space, self.cells, self.dose)
        )
        self.unit_of_score, self.weight_of_score = rehearsed.unit, WEIGHT_OF_KIND[rehearsed.kind]

        if mates := fit.fold_mates:
            pool = pool.joined(self.scales.observed(mates))[
                np.argsort(np.append(observed.unit, mates.unit))
            ]
        self.neighbourhood = Neighbourhood(pool)

    def predict(
        self, coords: Floats, site: Ints, features: Floats, dose: Floats | None
    ) -> tuple[Floats, Floats]:
        """Each point's prediction, and its reach below and above, in the outcome's unit."""
        points = self.scales.points(coords, site, features, dose)
        forecast = self.members.forecast(points, self.neighbourhood, self.field)
        (forecast, prediction), outcome = self.stack(forecast), self.scales.outcome
        unit = outcome.undo(np.ones(1)) - outcome.undo(np.zeros(1))
        return outcome.undo(prediction), np.maximum(
            self.sides(forecast, prediction), 1 / STEPS_PER_SPREAD
        ) * unit
