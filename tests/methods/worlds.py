"""Small samples with known truth, taken through the methods without the engine."""

import numpy as np

from geodose.methods.calibrated import calibrate_methods
from geodose.models.car import CarModel
from geodose.models.dose_space import DoseSpace
from geodose.models.fit import Fit
from geodose.models.sample import Oracle, Queries, Sample
from geodose.seeds import Streams
from geodose.simulation.scenario import Realisation, TrueModels
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate


def oracle_fit(scenario, substrate, roles, centre, seed=0, bandwidth=0.1, alpha=0.1):
    """A Fit on the true laws, and each target's outcome. `centre` NaN keeps the observed doses."""
    streams = Streams("test", seed)
    world = Realisation(scenario, substrate, roles, streams)
    space = DoseSpace(0.0, 1.0, (0.0, 1.0), bandwidth)
    targets = np.flatnonzero(roles == Role.TEST)
    dose = world.dose[targets]
    if not np.isnan(centre):
        dose = space.intervention_draw(centre, streams("aim").random(len(targets)))
    laws = TrueModels(scenario, world.drivers, space)
    outcome, _ = world.outcomes(np.arange(len(substrate)), world.dose)
    sample = Sample(
        world.substrate,
        tuple(world.substrate.columns),
        roles,
        world.dose,
        np.where(roles == Role.TEST, np.nan, outcome),
        space,
        scenario.domain,
        Queries(targets, dose, np.full(len(targets), centre)),
        Oracle(laws, laws, CarModel(scenario.rho, scenario.sigma, scenario.power), laws, True),
    )
    return Fit(sample, laws, alpha, streams), world.outcomes(targets, dose)[0]


def answer(fit, **methods):
    calibrated = calibrate_methods(fit, methods)
    block = calibrated.block(slice(None), fit.sample.substrate)
    return block, calibrated.answer(block)


def square(side, seed=0):
    """One site, with roles at random."""
    substrate = Substrate.build(np.indices((side, side)).reshape(2, -1).T, {}, cell_size=1.0)
    shares = [0.05, 0.2, 0.15, 0.55, 0.05]
    return substrate, np.random.default_rng(seed).choice(5, len(substrate), p=shares)
