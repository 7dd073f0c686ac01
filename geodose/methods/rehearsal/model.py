"""All of M8 that is fitted before any query is known."""

from dataclasses import replace

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.errors import TooFewUnits
from geodose.methods.fit import Fit, Observed
from geodose.methods.rehearsal.members import Members, Neighbourhood
from geodose.methods.rehearsal.parts import Without
from geodose.methods.rehearsal.pile_up import piled_ends
from geodose.methods.rehearsal.points import Points, Scales
from geodose.methods.rehearsal.regression import Whitening
from geodose.methods.rehearsal.rehearse import Stage, rehearse
from geodose.methods.rehearsal.sides import WEIGHT_OF_KIND, Sides
from geodose.methods.rehearsal.stack import Stack
from geodose.methods.rehearsal.trends import UsersRegressor
from geodose.models.learners import STEPS_PER_SPREAD
from geodose.models.treatment import FlexibleLaw
from geodose.spatial.graph import groups

MOST_FITTED = 10_000
PATCH_UNITS = 50
FEWEST_OF_A_SITE = 10  # for its level
TREES, REGRESSOR_FOLDS = 100, 2


class RehearsedModel:
    """The regression, the members, and what their rehearsals taught."""

    def __init__(self, fit: Fit, without: Without) -> None:
        observed, space, streams = fit.observed, fit.sample.dose_space, fit.streams
        marks = [fit.feature_names.index(name) for name in fit.sample.site_features]
        self.scales, self.sites = Scales(observed, marks), np.unique(observed.site)
        if len(self.sites) == len(observed):
            raise TooFewUnits("Too few units: M8 needs sites of several rows. Leave the site out.")
        pool = self._points(observed)
        fitted, scored = _bounded_sample(pool.site, streams("M8", "sample"))
        pool.place[fitted] = _numbered_places(pool.position[fitted], streams("M8", "places"))
        sample = pool[fitted]

        atoms = (
            self.scales.dose(np.array(space.atoms)) if space and self.scales.dose else np.empty(0)
        )
        whitening = Whitening(sample, atoms, without, streams("M8", "order"))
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
            pool = pool.joined(self._points(mates))[
                np.argsort(np.append(observed.unit, mates.unit))
            ]
        self.neighbourhood = Neighbourhood(pool, without)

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

    def _points(self, units: Observed) -> Points:
        return self.scales.points(
            units.coords, units.site, units.features, units.dose, units.outcome
        )


def _bounded_sample(site: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """The units to fit on, and those of them to score.

    On large land half are scattered, and half lie in patches, which show the short range. Only
    the scattered ones stand for targets, since a forest knows its own patches better than the rest.
    """
    if (size := len(site)) <= MOST_FITTED:
        return np.arange(size), np.arange(size)
    patches = rng.choice(size // PATCH_UNITS, MOST_FITTED // 2 // PATCH_UNITS, replace=False)
    in_patches = (patches[:, None] * PATCH_UNITS + np.arange(PATCH_UNITS)).ravel()
    scattered = np.sort(rng.choice(size, MOST_FITTED // 2, replace=False))
    of_each_site = [units[:: -(-len(units) // FEWEST_OF_A_SITE)] for units in groups(site).values()]
    return np.unique(np.concatenate([in_patches, scattered, *of_each_site])), scattered


def _numbered_places(position: Floats, rng: np.random.Generator) -> Ints:
    """In a random order, so that every other place is a random half."""
    place = np.unique(position, axis=0, return_inverse=True)[1]
    return rng.permutation(place.max() + 1)[place]
