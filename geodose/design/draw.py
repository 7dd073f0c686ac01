"""The sample of one replication: simulated on a substrate, or split from the user's data."""

from dataclasses import replace

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.design.observed import draw_observed, draw_planted
from geodose.design.plugins import make_scenario
from geodose.design.replication import Replication
from geodose.errors import InputError
from geodose.models.car import CarLaw
from geodose.models.dose_space import DoseSpace
from geodose.models.sample import Oracle, Queries, Sample, Truth, without_targets
from geodose.seeds import digest
from geodose.simulation.world import TrueLaws, World
from geodose.spatial.substrate import Substrate

# Keys that change only what happens after training.
AFTER_TRAINING = {"dose", "graph", "calibration_share", "replications", "family"}


def draw(replication: Replication, substrate: Substrate, seen: Substrate) -> tuple[Sample, Truth]:
    """One replication's sample, and the true outcomes of its queries.

    `seen` is `substrate` with the graph that methods get, which may not be the true one.
    """
    make = draw_observed if replication.experiment.data else _simulated
    if replication.configuration.planted_design:
        make = _planted
    sample, truth = make(replication, substrate, replication.roles(substrate))
    return replace(sample, substrate=replace(sample.substrate, graph=seen.graph)), truth


def training_key(replication: Replication) -> str:
    """A hash that is equal for the replications of an experiment with identical training data."""
    keys = replication.configuration.model_dump(exclude=AFTER_TRAINING)
    if keys["scenario"] in ("minedose", "controlled"):
        keys.pop("design_shift", None)
    return digest(*replication.streams.names, sorted(keys.items()))


def _planted(replication: Replication, substrate: Substrate, roles: Ints) -> tuple[Sample, Truth]:
    if replication.experiment.data:
        land, features = substrate.column(substrate.attrs["outcome"]), substrate.attrs["features"]
        return draw_planted(replication, substrate, roles, land, tuple(features))
    scenario = make_scenario(replication.experiment, replication.name)
    world = World(scenario, substrate, roles, replication.streams)
    land = world.outcomes(np.arange(len(substrate)), np.zeros(len(substrate)))[0]
    land = land / land[substrate.eligible].std()  # so that effects need no other unit
    return draw_planted(replication, world.substrate, roles, land, _features(replication, world))


def _features(replication: Replication, world: World) -> tuple[str, ...]:
    features = tuple(replication.configuration.features or world.substrate.columns)
    _require_complete(world.substrate, features)
    return features


def _simulated(replication: Replication, substrate: Substrate, roles: Ints) -> tuple[Sample, Truth]:
    configuration, streams = replication.configuration, replication.streams
    scenario = make_scenario(replication.experiment, replication.name)
    world = World(scenario, substrate, roles, streams)
    space = DoseSpace(0.0, 1.0, scenario.dose_atoms, replication.experiment.bandwidth)

    targets = replication.targets(substrate, roles, scenario.target_weights(world.drivers))
    if configuration.dose == "observed":
        dose, centre = world.dose[targets], np.nan
    else:
        uniform = streams("intervention").random(len(substrate))[targets]
        dose, centre = space.intervention_draw(configuration.dose, uniform), configuration.dose

    laws = TrueLaws(scenario, world.drivers, space)
    spatial = CarLaw(scenario.rho, scenario.sigma, scenario.power)
    features, buffers = _features(replication, world), replication.buffers(substrate)
    outcome, _ = world.outcomes(np.arange(len(substrate)), world.dose)
    truth = Truth(*world.outcomes(targets, dose), laws)
    outside = _share_outside(
        np.append(outcome[substrate.eligible], truth.observed), scenario.domain
    )
    exact = scenario.oracle_is_exact and configuration.graph == "full" and not outside
    sample = Sample(
        substrate=world.substrate,
        feature_names=features,
        roles=roles,
        dose=world.dose,
        outcome=without_targets(outcome, roles, buffers),
        buffers=buffers,
        dose_space=space,
        domain=scenario.domain,
        queries=Queries(targets, dose, np.full(len(targets), centre)),
        oracle=Oracle(laws, laws, spatial, laws, exact),
    )
    return sample, truth


def _share_outside(outcomes: Floats, domain: tuple[float, float]) -> float:
    """The share of outcomes outside the domain, which every set must miss. Raises above 2%."""
    share = float(np.mean((outcomes < domain[0]) | (outcomes > domain[1])))
    if share > 0.02:
        raise InputError(
            f"{share:.0%} of the simulated outcomes fall outside the scenario's domain of "
            f"{domain[0]:g} to {domain[1]:g}. Lower sigma, or subclass it with a wider domain."
        )
    return share


def _require_complete(substrate: Substrate, features: tuple[str, ...]) -> None:
    for name in features:
        if not np.isfinite(substrate.column(name)[substrate.eligible]).all():
            raise InputError(
                f"The feature {name!r} is missing at some eligible units. "
                "List the complete columns under `features`, or screen those units out."
            )
