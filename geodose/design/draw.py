"""The sample of one replication: simulated on a substrate, or split from the user's data."""

from dataclasses import replace

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.design.plugins import make_scenario
from geodose.design.replication import Replication
from geodose.errors import InputError
from geodose.models.car import CarLaw
from geodose.models.dose_space import DoseSpace
from geodose.models.sample import Oracle, Queries, Sample, Truth
from geodose.seeds import digest
from geodose.simulation.world import TrueLaws, World
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate

# Keys that change only what happens after training.
AFTER_TRAINING = {"dose", "graph", "calibration_share", "replications", "family"}


def draw(replication: Replication, substrate: Substrate, seen: Substrate) -> tuple[Sample, Truth]:
    """`seen` is `substrate` with the graph that methods get, which may not be the true one."""
    make = _observed if replication.experiment.data else _simulated
    sample, truth = make(replication, substrate, replication.roles(substrate))
    return replace(sample, substrate=replace(sample.substrate, graph=seen.graph)), truth


def training_key(replication: Replication) -> str:
    """Equal for the replications of an experiment whose training data are identical."""
    keys = replication.configuration.model_dump(exclude=AFTER_TRAINING)
    if keys["scenario"] in ("minedose", "controlled"):
        keys.pop("design_shift", None)
    return digest(*replication.streams.names, sorted(keys.items()))


def _simulated(replication: Replication, substrate: Substrate, roles: Ints) -> tuple[Sample, Truth]:
    configuration, streams = replication.configuration, replication.streams
    scenario = make_scenario(replication.experiment, replication.name)
    world = World(scenario, substrate, roles, streams)
    space = DoseSpace(0.0, 1.0, (0.0, 1.0), replication.experiment.bandwidth)

    targets = replication.targets(substrate, roles, scenario.target_weights(world.drivers))
    if configuration.dose == "observed":
        dose, centre = world.dose[targets], np.nan
    else:
        uniform = streams("intervention").random(len(substrate))[targets]
        dose, centre = space.intervention_draw(configuration.dose, uniform), configuration.dose

    laws = TrueLaws(scenario, world.drivers, space)
    spatial = CarLaw(scenario.rho, scenario.sigma, scenario.power)
    features = tuple(configuration.features or world.substrate.columns)
    _require_complete(world.substrate, features)
    outcome, _ = world.outcomes(np.arange(len(substrate)), world.dose)
    truth = Truth(*world.outcomes(targets, dose))
    outside = _share_outside(
        np.append(outcome[substrate.eligible], truth.observed), scenario.domain
    )
    exact = scenario.oracle_is_exact and configuration.graph == "full" and not outside
    sample = Sample(
        substrate=world.substrate,
        feature_names=features,
        roles=roles,
        dose=world.dose,
        outcome=_without_targets(outcome, roles),
        dose_space=space,
        domain=scenario.domain,
        queries=Queries(targets, dose, np.full(len(targets), centre)),
        oracle=Oracle(laws, laws, spatial, laws, exact),
    )
    return sample, truth


def _observed(replication: Replication, substrate: Substrate, roles: Ints) -> tuple[Sample, Truth]:
    experiment, names = replication.experiment, substrate.attrs
    doses = experiment.data.doses if experiment.data else []
    outcome = substrate.column(names["outcome"])
    dose = substrate.column(names["treatment"]) if names["treatment"] else None
    targets = replication.targets(substrate, roles)
    if doses:
        asked = np.tile(doses, len(targets))
        queries = Queries(np.repeat(targets, len(doses)), asked, asked)
        known = np.full(len(queries), np.nan)
    else:
        nothing = np.full(len(targets), np.nan)
        queries = Queries(targets, nothing if dose is None else dose[targets], nothing)
        known = outcome[targets]
    domain = experiment.data.domain if experiment.data else None
    sample = observed_sample(
        substrate, tuple(names["features"]), roles, outcome, dose, queries, experiment.bandwidth
    )
    return replace(sample, domain=domain or sample.domain), Truth(known, known)


def observed_sample(
    substrate: Substrate,
    feature_names: tuple[str, ...],
    roles: Ints,
    outcome: Floats,
    dose: Floats | None,
    queries: Queries,
    bandwidth: float,
) -> Sample:
    """The domain is the range of the outcomes that methods see, and half as much on each side."""
    outcome = _without_targets(outcome, roles)
    low, high = float(np.nanmin(outcome)), float(np.nanmax(outcome))
    margin = (high - low) / 2 or 1.0
    space = None
    if dose is not None:
        space = DoseSpace.of(dose[substrate.eligible & np.isfinite(dose)], bandwidth)
    domain = low - margin, high + margin
    return Sample(substrate, feature_names, roles, dose, outcome, space, domain, queries)


def _share_outside(outcomes: Floats, domain: tuple[float, float]) -> float:
    """Sets are cut to the domain, so they must miss the outcomes beyond it."""
    share = float(np.mean((outcomes < domain[0]) | (outcomes > domain[1])))
    if share > 0.02:
        raise InputError(
            f"{share:.0%} of the simulated outcomes fall outside the scenario's domain of "
            f"{domain[0]:g} to {domain[1]:g}. Lower sigma, or subclass it with a wider domain."
        )
    return share


def _without_targets(outcome: Floats, roles: Ints) -> Floats:
    return np.where(np.isin(roles, (Role.TEST, Role.UNUSED)), np.nan, outcome)


def _require_complete(substrate: Substrate, features: tuple[str, ...]) -> None:
    for name in features:
        if not np.isfinite(substrate.column(name)[substrate.eligible]).all():
            raise InputError(
                f"The feature {name!r} is missing at some eligible units. "
                "List the complete columns under `features`, or screen those units out."
            )
