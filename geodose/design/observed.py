"""The sample of one replication on the user's own data, or with a planted response."""

from dataclasses import replace

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.design.planted import plant
from geodose.design.replication import Replication
from geodose.models.dose_space import DoseSpace
from geodose.models.sample import Queries, Sample, Truth, without_targets
from geodose.models.support import DoseSupport
from geodose.models.wild import WildRule, wild_outcomes
from geodose.seeds import Streams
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
    rule = WildRule(substrate.coords, substrate.site, sample.outcome, columns)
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
    wild = wild_outcomes(substrate.coords, substrate.site, outcome, columns)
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
