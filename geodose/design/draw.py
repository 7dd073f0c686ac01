"""Draw one replication's sample, and the true outcomes of its queries.

There are three sources: a simulation on a substrate, the user's own data, and a response planted
on either of those.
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
from geodose.seeds import digest
from geodose.simulation.scenario import Realisation, TrueModels
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate

# Keys of a configuration that change only what happens after training.
AFTER_TRAINING = {"dose", "graph", "calibration_share", "replications", "family"}
MOST_OUTSIDE_DOMAIN = 0.02  # the share of simulated outcomes


def draw(replication: Replication, substrate: Substrate, seen: Substrate) -> tuple[Sample, Truth]:
    """One replication's sample, and the true outcomes of its queries.

    `seen` is `substrate` with the graph that methods get, which may not be the true one.
    """
    roles = replication.roles(substrate)
    if replication.configuration.planted_design:
        sample, truth = _draw_planted(replication, substrate, roles)
    elif replication.experiment.data:
        sample, truth = _draw_observed(replication, substrate, roles)
    else:
        sample, truth = _draw_simulated(replication, substrate, roles)
    with_seen_graph = replace(sample.substrate, graph=seen.graph)
    return replace(sample, substrate=with_seen_graph), truth


def training_key(replication: Replication) -> str:
    """A hash that is equal for the replications of an experiment with identical training data."""
    keys = replication.configuration.model_dump(exclude=AFTER_TRAINING)
    if keys["scenario"] in ("minedose", "controlled"):  # their shift changes only the targets
        keys.pop("design_shift", None)
    return digest(*replication.streams.names, sorted(keys.items()))


def _draw_simulated(
    replication: Replication, substrate: Substrate, roles: Ints
) -> tuple[Sample, Truth]:
    """Doses and outcomes from the configuration's scenario, with its true models as the oracle."""
    configuration = replication.configuration
    scenario = make_scenario(replication.experiment, replication.name)
    realisation = Realisation(scenario, substrate, roles, replication.streams)
    space = DoseSpace(0.0, 1.0, scenario.dose_atoms, replication.experiment.bandwidth)

    targets = replication.targets(substrate, roles, scenario.target_weights(realisation.drivers))
    if configuration.dose == "observed":
        centre = np.nan
        target_dose = realisation.dose[targets]
    else:
        centre = configuration.dose
        uniform = replication.streams("intervention").random(len(substrate))[targets]
        target_dose = space.intervention_draw(centre, uniform)

    features = _simulated_features(replication, realisation)
    buffers = replication.buffers(substrate)
    outcome, _ = realisation.outcomes(np.arange(len(substrate)), realisation.dose)
    target_outcome, target_latent = realisation.outcomes(targets, target_dose)
    every_outcome = np.append(outcome[substrate.eligible], target_outcome)
    outside = _share_outside(every_outcome, scenario.domain)

    models = TrueModels(scenario, realisation.drivers, space)
    spatial = CarModel(scenario.rho, scenario.sigma, scenario.power)
    exact = scenario.oracle_is_exact and configuration.graph == "full" and not outside
    sample = Sample(
        substrate=realisation.substrate,
        feature_names=features,
        roles=roles,
        dose=realisation.dose,
        outcome=without_targets(outcome, roles, buffers),
        buffers=buffers,
        dose_space=space,
        domain=scenario.domain,
        queries=Queries(targets, target_dose, np.full(len(targets), centre)),
        oracle=Oracle(models, models, spatial, models, exact),
    )
    return sample, Truth(target_outcome, target_latent, models)


def _simulated_features(replication: Replication, realisation: Realisation) -> tuple[str, ...]:
    """The configuration's features, or else every column. Raises if one has missing values."""
    substrate = realisation.substrate
    features = tuple(replication.configuration.features or substrate.columns)
    for name in features:
        if not np.isfinite(substrate.column(name)[substrate.eligible]).all():
            raise InputError(
                f"The feature {name!r} is missing at some eligible units. "
                "List the complete columns under `features`, or screen those units out."
            )
    return features


def _share_outside(outcomes: Floats, domain: tuple[float, float]) -> float:
    """The share of outcomes outside the domain, which every set must miss. Raises if it is high."""
    share = float(np.mean((outcomes < domain[0]) | (outcomes > domain[1])))
    if share > MOST_OUTSIDE_DOMAIN:
        raise InputError(
            f"{share:.0%} of the simulated outcomes fall outside the scenario's domain of "
            f"{domain[0]:g} to {domain[1]:g}. Lower sigma, or subclass it with a wider domain."
        )
    return share


def _draw_observed(
    replication: Replication, substrate: Substrate, roles: Ints
) -> tuple[Sample, Truth]:
    """Real outcomes at real doses. The truth is known only at the dose that a target received."""
    names = substrate.attrs
    features = tuple(names["features"])
    outcome = substrate.column(names["outcome"])
    dose = substrate.column(names["treatment"]) if names["treatment"] else None
    targets = replication.targets(substrate, roles)
    sample = _sample_of_data(
        replication, substrate, features, roles, outcome=outcome, dose=dose, targets=targets
    )
    if replication.configuration.split == "scattered-folds":
        sample = replace(sample, fold_outcome=_fold_outcome(replication, sample, outcome))
    true_outcome = outcome[targets]
    if replication.asked_doses(substrate):
        true_outcome = np.full(len(sample.queries), np.nan)
    return sample, Truth(true_outcome, true_outcome)


def _draw_planted(
    replication: Replication, substrate: Substrate, roles: Ints
) -> tuple[Sample, Truth]:
    """A response planted on real or simulated outcomes. Methods see it as real data."""
    all_units = np.arange(len(substrate))
    if replication.experiment.data:
        features = tuple(substrate.attrs["features"])
        baseline = substrate.column(substrate.attrs["outcome"])
        baseline = _shuffled_among_duplicates(baseline, replication, substrate)
    else:
        scenario = make_scenario(replication.experiment, replication.name)
        realisation = Realisation(scenario, substrate, roles, replication.streams)
        baseline, _ = realisation.outcomes(all_units, np.zeros(len(substrate)))
        baseline = baseline / baseline[substrate.eligible].std()  # so that effects are in SDs
        features = _simulated_features(replication, realisation)
        substrate = realisation.substrate

    planted = plant(replication, substrate, roles, baseline, features)
    sample = _sample_of_data(
        replication,
        substrate,
        features,
        roles,
        outcome=planted.received_outcome(),
        dose=planted.recorded_dose,
        targets=replication.targets(substrate, roles),
    )
    true_outcome = planted.outcome(sample.queries.unit, sample.queries.dose)
    expected = planted.expected_outcome(sample.queries.unit, sample.queries.dose)
    truth = Truth(true_outcome, true_outcome, planted.model, expected)
    return replace(sample, design=planted.design), truth


def _sample_of_data(
    replication: Replication,
    substrate: Substrate,
    features: tuple[str, ...],
    roles: Ints,
    *,
    outcome: Floats,
    dose: Floats | None,
    targets: Ints,
) -> Sample:
    """The sample of real or planted data, whose dose space and domain come from the data."""
    experiment = replication.experiment
    is_planted = bool(replication.configuration.planted_design)
    leaves_site_out = replication.configuration.split == "site"
    observed = replication.observed(substrate)
    buffers = replication.buffers(substrate)
    outcome = without_targets(outcome, roles, buffers)
    if not is_planted:  # a planted baseline has been shuffled already
        outcome = _shuffled_among_duplicates(outcome, replication, substrate)

    site_features = substrate.attrs.get("site_features", [])
    if leaves_site_out:
        # An intercept for each known site would make the unknown site's sets too narrow.
        features = tuple(name for name in features if name not in site_features)
        site_features = []

    asked = replication.asked_doses(substrate)
    space = None
    support = None
    if dose is not None:
        space = DoseSpace.of(dose[observed], experiment.bandwidth)
        site = substrate.site[observed]
        if leaves_site_out:  # the question is what the other sites say of it, so pool them
            site = np.zeros_like(site)
        support = DoseSupport(space, dose[observed], site)
        if asked and not is_planted:
            asked = support.snap_to_levels(np.array(asked)).tolist()
    queries = _queries(targets, asked, dose, space)
    sample = observed_sample(substrate, features, roles, outcome, dose, queries, space, buffers)

    limits = (-np.inf, np.inf)
    # A planted response takes outcomes past the limits that the real ones have.
    if experiment.data and experiment.data.domain and not is_planted:
        limits = experiment.data.domain
    low, high = np.where(np.isfinite(limits), limits, sample.domain).tolist()
    return replace(
        sample,
        domain=(low, high),
        # The default domain is only a guess, so predictions are cut only to the user's limits.
        cut_to=limits if replication.configuration.cross_fitted else None,
        as_received=dose is not None and not asked,
        planted_doses=tuple(asked) if is_planted else (),
        site_features=tuple(site_features),
        population=np.unique(targets),
        support=support,
        observed_sites=np.unique(substrate.site[observed]),
    )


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
    """A Sample of these data, in which outliers have no outcome and no role.

    Its domain is the range of the other outcomes, plus half of that on each side.
    """
    outcome = without_targets(outcome, roles, buffers)
    columns = explanatory_columns(substrate, feature_names, dose)
    is_outlier = find_outliers(substrate.coords, substrate.site, outcome, columns)
    roles = np.where(is_outlier, Role.UNUSED, roles).astype(roles.dtype)
    outliers = np.where(is_outlier, outcome, np.nan)
    outcome = np.where(is_outlier, np.nan, outcome)
    low = float(np.nanmin(outcome))
    high = float(np.nanmax(outcome))
    margin = (high - low) / 2 or 1.0
    return Sample(
        substrate=substrate,
        feature_names=feature_names,
        roles=roles,
        dose=dose,
        outcome=outcome,
        dose_space=space,
        domain=(low - margin, high + margin),
        queries=queries,
        buffers=np.flatnonzero((roles == Role.UNUSED) & np.isfinite(outcome)),
        outliers=outliers if is_outlier.any() else None,
    )


def explanatory_columns(
    substrate: Substrate, features: tuple[str, ...], dose: Floats | None
) -> list[Floats]:
    """The columns that could account for an extreme outcome: the features and the dose."""
    columns = [substrate.column(name) for name in features]
    if dose is not None:
        columns.append(dose)
    return columns


def _queries(
    targets: Ints, asked: list[float], received: Floats | None, space: DoseSpace | None
) -> Queries:
    """Each target at every asked dose or, if none is asked, at the dose that it received."""
    if asked:
        doses = np.tile(asked, len(targets))
        return Queries(np.repeat(targets, len(asked)), dose=doses, centre=doses)
    if received is None or space is None:
        no_dose = np.full(len(targets), np.nan)
        return Queries(targets, dose=no_dose, centre=no_dose.copy())
    # Aimed at the received dose, so that a target meets the gates of `predict`.
    return Queries(targets, dose=received[targets], centre=space.snapped(received[targets]))


def _fold_outcome(replication: Replication, sample: Sample, outcome: Floats) -> Floats:
    """The outcomes of the held-out fold, which may serve as neighbours of other places in it.

    Other units have NaN. An outlier is replaced by its neighbours' median. Only fitted units are
    used to detect and replace it, or a held-out outcome could influence its own set.
    """
    substrate = sample.substrate
    held_out = np.flatnonzero((sample.roles == Role.TEST) & replication.observed(substrate))
    columns = explanatory_columns(substrate, sample.feature_names, sample.dose)
    rule = OutlierRule(substrate.coords, substrate.site, sample.outcome, columns)
    is_outlier, neighbours_median = rule.judge(
        substrate.coords[held_out],
        substrate.site[held_out],
        outcome[held_out],
        [column[held_out] for column in columns],
    )
    values = np.full(len(outcome), np.nan)
    values[held_out] = np.where(is_outlier, neighbours_median, outcome[held_out])
    return _shuffled_among_duplicates(values, replication, substrate)


def _shuffled_among_duplicates(
    outcome: Floats, replication: Replication, substrate: Substrate
) -> Floats:
    """The outcomes, shuffled within each set of duplicates; see `Replication.first_duplicate`.

    Only the order of the rows tells duplicates apart, and no result may depend on it. So their
    outcomes are sorted, which removes that order, and then shuffled, so that position says nothing
    of size. Duplicates share a role, so no outcome passes to or from a target.
    """
    known = np.flatnonzero(np.isfinite(outcome))
    values = outcome[known]
    group = replication.first_duplicate(substrate)[known]
    if len(np.unique(group)) == len(group):
        return outcome
    by_value = np.lexsort((values, group))
    at_random = np.lexsort((replication.streams("twins").random(len(known)), group))
    shuffled = outcome.copy()
    shuffled[known[at_random]] = values[by_value]
    return shuffled
