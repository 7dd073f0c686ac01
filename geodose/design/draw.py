"""The sample of one replication: simulated on a substrate, or split from the user's data.

The sample of one replication on the user's own data, or with a planted response.
"""

from dataclasses import replace

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.design.planted import plant
from geodose.design.plugins import make_scenario
from geodose.design.replication import Replication
from geodose.errors import InputError
from geodose.models.car import CarModel
from geodose.models.dose_space import DoseSpace
from geodose.models.outliers import OutlierRule, find_outliers
from geodose.models.sample import Oracle, Queries, Sample, Truth, without_targets
from geodose.models.support import DoseSupport
from geodose.seeds import Streams, digest
from geodose.simulation.scenario import TrueModels, World
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate


def draw_observed(
    replication: Replication, substrate: Substrate, roles: Ints
) -> tuple[Sample, Truth]:
    """Real outcomes at real doses."""
    names = substrate.attrs
    outcome = substrate.column(names["outcome"])
    dose = substrate.column(names["treatment"]) if names["treatment"] else None
    targets = replication.targets(substrate, roles)
    sample = _sample(
        replication, substrate, tuple(names["features"]), roles, outcome, dose, targets
    )
    if replication.configuration.split == "scattered-folds":
        sample = replace(sample, fold_outcome=_fold_outcome(replication, sample, outcome))
    known = outcome[targets]
    if replication.asked_doses(substrate):
        known = np.full(len(sample.queries), np.nan)
    return sample, Truth(known, known)


def draw_planted(
    replication: Replication,
    substrate: Substrate,
    roles: Ints,
    land: Floats,
    features: tuple[str, ...],
) -> tuple[Sample, Truth]:
    """The sample and truth of a response planted on `land`. Methods see it as real data."""
    if replication.experiment.data:
        twins = replication.twins(substrate)
        land = _shuffled_among_twins(land, twins, replication.streams)
    planting = plant(replication, substrate, roles, land, features)
    outcome = planting.outcome(np.arange(len(substrate)), planting.dose)
    targets = replication.targets(substrate, roles)
    sample = _sample(replication, substrate, features, roles, outcome, planting.dose, targets)
    known = planting.outcome(sample.queries.unit, sample.queries.dose)
    return sample, Truth(known, known, planting.model)


def _sample(
    replication: Replication,
    substrate: Substrate,
    features: tuple[str, ...],
    roles: Ints,
    outcome: Floats,
    dose: Floats | None,
    targets: Ints,
) -> Sample:
    experiment, planted = replication.experiment, bool(replication.configuration.planted_design)
    buffers = replication.buffers(substrate)
    outcome = without_targets(outcome, roles, buffers)
    if not planted:
        outcome = _shuffled_among_twins(outcome, replication.twins(substrate), replication.streams)
    split = replication.configuration.split
    marks = substrate.attrs.get("site_features", [])
    if split == "site":  # a level fitted to each known site would flatter the unknown one's sets
        features, marks = tuple(name for name in features if name not in marks), []
    observed = replication.observed(substrate)
    space = support = None
    if dose is not None:
        space = DoseSpace.of(dose[observed], experiment.bandwidth)
        # Where a site is left out, the question is what the other sites say of it.
        support = DoseSupport(space, dose[observed], substrate.site[observed] * (split != "site"))
    asked = replication.asked_doses(substrate)
    if asked and support and not planted:
        asked = support.meant(np.array(asked)).tolist()
    queries = _queries(targets, asked, dose, space)
    sample = observed_sample(substrate, features, roles, outcome, dose, queries, space, buffers)
    # A planted response carries outcomes past the limits that the real ones have.
    given = experiment.data.domain if experiment.data and not planted else None
    limits = given or (-np.inf, np.inf)
    low, high = np.where(np.isfinite(limits), limits, sample.domain).tolist()
    return replace(
        sample,
        domain=(low, high),
        # The default domain is only a guess, so predictions are cut only to the user's limits.
        cut_to=limits if replication.configuration.cross_fitted else None,
        as_received=dose is not None and not asked,
        planted_doses=tuple(asked) if planted else (),
        site_features=tuple(marks),
        population=np.unique(targets),
        support=support,
        observed_sites=np.unique(substrate.site[observed]),
    )


def _fold_outcome(replication: Replication, sample: Sample, outcome: Floats) -> Floats:
    """The outcomes of the held-out fold, which may serve as neighbours of other places in it.

    A wild one is replaced by its neighbours' median. Only fitted units judge and replace it, or a
    held-out outcome could influence its own set.
    """
    substrate = sample.substrate
    held_out = (sample.roles == Role.TEST) & replication.observed(substrate)
    units, values = np.flatnonzero(held_out), np.full(len(outcome), np.nan)
    columns = explaining_columns(substrate, sample.feature_names, sample.dose)
    rule = OutlierRule(substrate.coords, substrate.site, sample.outcome, columns)
    wild, usual = rule.judge(
        substrate.coords[units], substrate.site[units], outcome[units], [c[units] for c in columns]
    )
    values[units] = np.where(wild, usual, outcome[units])
    return _shuffled_among_twins(values, replication.twins(substrate), replication.streams)


def _queries(
    targets: Ints, asked: list[float], received: Floats | None, space: DoseSpace | None
) -> Queries:
    if asked:
        doses = np.tile(asked, len(targets))
        return Queries(np.repeat(targets, len(asked)), doses, doses)
    if received is None or space is None:
        return Queries(targets, *np.full((2, len(targets)), np.nan))
    # Aimed at the received dose, so that a target meets the gates of `predict`.
    return Queries(targets, received[targets], space.snapped(received[targets]))


def observed_sample(
    substrate: Substrate,
    feature_names: tuple[str, ...],
    roles: Ints,
    outcome: Floats,
    dose: Floats | None,
    queries: Queries,
    space: DoseSpace | None,
    buffers: Ints | None = None,
) -> Sample:
    """A Sample of these data, with wild outcomes removed and their units unused.

    Its domain is the range of the other outcomes, plus half of that on each side.
    """
    outcome = without_targets(outcome, roles, buffers)
    columns = explaining_columns(substrate, feature_names, dose)
    wild = find_outliers(substrate.coords, substrate.site, outcome, columns)
    roles = np.where(wild, Role.UNUSED, roles).astype(roles.dtype)
    outcome = np.where(wild, np.nan, outcome)
    buffers = np.flatnonzero((roles == Role.UNUSED) & np.isfinite(outcome))
    low, high = float(np.nanmin(outcome)), float(np.nanmax(outcome))
    margin = (high - low) / 2 or 1.0
    domain = low - margin, high + margin
    return Sample(
        substrate, feature_names, roles, dose, outcome, space, domain, queries, buffers=buffers
    )


def explaining_columns(
    substrate: Substrate, features: tuple[str, ...], dose: Floats | None
) -> list[Floats]:
    """The columns that could account for an extreme outcome."""
    return [*map(substrate.column, features), *([] if dose is None else [dose])]


def _shuffled_among_twins(outcome: Floats, twin: Ints, streams: Streams) -> Floats:
    """The outcomes, shuffled within each set of twins; see `Replication.twins`.

    Only the order of the rows tells twins apart, and no result may depend on it. So their outcomes
    are sorted, which removes that order, and then shuffled, so that position says nothing of size.
    Twins share a role, so no outcome passes to or from a target.
    """
    known = np.flatnonzero(np.isfinite(outcome))
    values, twin = outcome[known], twin[known]
    if len(np.unique(twin)) == len(twin):
        return outcome
    shuffled = outcome.copy()
    at_random = np.lexsort((streams("twins").random(len(known)), twin))
    shuffled[known[at_random]] = values[np.lexsort((values, twin))]
    return shuffled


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

    laws = TrueModels(scenario, world.drivers, space)
    spatial = CarModel(scenario.rho, scenario.sigma, scenario.power)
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
