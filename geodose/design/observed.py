"""The sample of one replication on the user's own data."""

from dataclasses import replace

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.design.replication import Replication
from geodose.models.dose_space import DoseSpace
from geodose.models.sample import Queries, Sample, Truth, without_targets
from geodose.models.support import DoseSupport
from geodose.models.wild import wild_outcomes
from geodose.seeds import Streams
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate


def draw_observed(
    replication: Replication, substrate: Substrate, roles: Ints
) -> tuple[Sample, Truth]:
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
    outcome = _shuffled_among_twins(
        without_targets(outcome, roles), replication.twins(substrate), replication.streams
    )
    split = replication.configuration.split
    features, marks = names["features"], names.get("site_features", [])
    if split == "site":  # a level fitted to each known site would flatter the unknown one's sets
        features, marks = [name for name in features if name not in marks], []
    observed = replication.observed(substrate)
    space = support = None
    if dose is not None:
        space = DoseSpace.of(dose[observed], experiment.bandwidth)
        # Where a site is left out, the question is what the other sites say of it.
        support = DoseSupport(space, dose[observed], substrate.site[observed] * (split != "site"))
    sample = observed_sample(substrate, tuple(features), roles, outcome, dose, queries, space)
    domain = experiment.data.domain if experiment.data else None
    sample = replace(
        sample,
        domain=domain or sample.domain,
        cuts_to_domain=domain is not None or split != "folds",
        site_features=tuple(marks),
        population=np.unique(targets),
        support=support,
        observed_sites=np.unique(substrate.site[observed]),
    )
    return sample, Truth(known, known)


def observed_sample(
    substrate: Substrate,
    feature_names: tuple[str, ...],
    roles: Ints,
    outcome: Floats,
    dose: Floats | None,
    queries: Queries,
    space: DoseSpace | None,
) -> Sample:
    """Without wild outcomes. The domain is the range of the rest, and half as much on each side."""
    wild = wild_outcomes(substrate.coords, substrate.site, without_targets(outcome, roles))
    roles = np.where(wild, Role.UNUSED, roles).astype(roles.dtype)
    outcome = without_targets(outcome, roles)
    low, high = float(np.nanmin(outcome)), float(np.nanmax(outcome))
    margin = (high - low) / 2 or 1.0
    domain = low - margin, high + margin
    return Sample(substrate, feature_names, roles, dose, outcome, space, domain, queries)


def _shuffled_among_twins(outcome: Floats, twin: Ints, streams: Streams) -> Floats:
    """Twins differ in their outcomes alone, so nothing else can put them in an order.

    Their outcomes are sorted, which forgets the order of the rows, and then shuffled, which
    forgets their sizes. Twins share a role, so no outcome passes to or from a target.
    """
    known = np.flatnonzero(np.isfinite(outcome))
    values, twin = outcome[known], twin[known]
    if len(np.unique(twin)) == len(twin):
        return outcome
    shuffled = outcome.copy()
    at_random = np.lexsort((streams("twins").random(len(known)), twin))
    shuffled[known[at_random]] = values[np.lexsort((values, twin))]
    return shuffled
