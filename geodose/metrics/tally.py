"""Counts and sums of scored queries, from which every figure of a summary is made.

Each term is rounded to a whole multiple of a small step, its quantum, so that sums merge exactly in
any order. They are held as floats, which round past 2^53 where integers would overflow.
"""

from dataclasses import dataclass, field

import numpy as np

from geodose.arrays import Floats
from geodose.inference.gates import Refusal
from geodose.metrics.fields import FIELDS, expected_outcome
from geodose.metrics.strata import Strata, groups_of

Tally = dict[str, Floats]  # for each way of grouping: (method, group, sum)

# All that the bootstrap needs of a cluster.
CLUSTER_SUMS = (
    "returned",
    "width",
    "scored",  # returned sets whose outcome is known
    "covered",
)
# Under a planted response; see `curve_terms`.
CURVE_SUMS = (
    "effect_cells",
    "true_effect",
    "effect_error",
    "curve_cells",
    "curve_squared_error",
    "regret",
)
SUMS = (
    *CLUSTER_SUMS,
    "queries",
    "not_applicable",
    "vacuous",
    "interval_score",
    "latent_covered",
    "false_support",
    "audited",  # queries that were checked against the true treatment model
    "with_omitted_information",  # queries that have an omitted information L
    "omitted_information",
    "with_approximate_information",  # queries whose L is not exact
    "true_laws",
    "with_n3_bound",  # queries of a method that has an N3 bound
    "squared_error",
    *CURVE_SUMS,
)
FOLDS = 40  # the most groups of replications that `Totals.folded` keeps
INFORMATION_QUANTUM = 2.0**-40  # in nats
RELATIVE_QUANTUM = 2.0**-30  # of figures that have no unit, such as those in standard deviations


def tally(answers: Floats, strata: Strata) -> Tally:
    """The SUMS of each method and group, in quanta. `answers` is (method, field, query)."""
    fields = dict(zip(FIELDS, answers.transpose(1, 0, 2), strict=True))
    terms = _terms(fields, strata)
    whole_terms = {}  # by position in SUMS
    for position, name in enumerate(SUMS):
        # Terms that are all NaN are skipped for speed. Most are, when outcomes are unknown.
        if not np.isnan(terms[name]).all():
            values = np.asarray(terms[name], float)
            whole_terms[position] = np.rint(np.nan_to_num(values)).ravel()

    methods = len(answers)
    labels = strata.labels
    result: Tally = {}
    for kind, group in groups_of(fields).items():
        groups = len(labels[kind])
        slots = groups + 1  # the last is for queries in no group
        slot = np.arange(methods)[:, None] * slots + np.nan_to_num(group, nan=groups)
        slot = slot.astype(int).ravel()
        totals = np.zeros((methods * slots, len(SUMS)))
        for position, values in whole_terms.items():
            totals[:, position] = np.bincount(slot, values, minlength=len(totals))
        result[kind] = totals.reshape(methods, slots, len(SUMS))[:, :groups].copy()
    return result


def merged(total: Tally | None, part: Tally) -> Tally:
    if total is None:
        return part
    return {kind: total[kind] + part[kind] for kind in part}


def _terms(fields: dict[str, Floats], strata: Strata) -> dict[str, np.ndarray]:
    """Each query's term of each of SUMS, as (method, query), in quanta. NaN counts as zero."""
    returned = fields["refusal"] == 0
    error = fields["prediction"] - fields["outcome"]
    terms = {
        "returned": returned,
        "width": fields["width"] / strata.quantum,
        "scored": ~np.isnan(fields["covered"]),
        "covered": fields["covered"],
        "queries": np.ones(returned.shape),
        "not_applicable": fields["refusal"] == Refusal.NOT_APPLICABLE,
        "vacuous": fields["vacuous"],
        "interval_score": fields["interval_score"] / strata.quantum,
        "latent_covered": fields["latent_covered"],
        "false_support": returned * fields["oracle_refuses"],
        "audited": ~np.isnan(fields["oracle_refuses"]),
        "with_omitted_information": ~np.isnan(fields["omitted_information"]),
        # Rounded up, so that the bound made from it stays a bound.
        "omitted_information": np.ceil(fields["omitted_information"] / INFORMATION_QUANTUM),
        "with_approximate_information": fields["omitted_is_exact"] == 0,
        "true_laws": fields["true_laws"],
        "with_n3_bound": ~np.isnan(fields["true_laws"]),
        "squared_error": error**2 / _squared_error_quantum(strata),
    }
    curves = curve_terms(
        prediction=fields["prediction"] / strata.deviation,
        outcome=expected_outcome(fields) / strata.deviation,
        doses=len(strata.asked),
    )
    for name, values in curves.items():
        terms[name] = values / RELATIVE_QUANTUM
    return terms


def curve_terms(prediction: Floats, outcome: Floats, doses: int) -> dict[str, Floats]:
    """How far each cell's predicted response curve lies from its planted one.

    With outcome(a) the expected one, and e(a) = prediction(a) - outcome(a), a cell's terms are:

        true_effect          outcome(highest dose) - outcome(lowest dose)
        effect_error         e(highest dose) - e(lowest dose)
        curve_squared_error  the mean over doses of (e(a) - mean e)^2
        regret               the best outcome, less that at the dose with the best prediction

    `effect_cells` and `curve_cells` count the cells that have the first two and the last two. A
    term is stored at its cell's first query, and the other queries have NaN.

    Both arrays are (method, query), in standard deviations of the baseline, with each cell's
    `doses` queries together and rising. A refused query has NaN for its prediction, and its cell's
    curve is judged at the other doses.
    """
    terms = {name: np.full(prediction.shape, np.nan) for name in CURVE_SUMS}
    if not doses or not prediction.size:
        return terms
    prediction = prediction.reshape(len(prediction), -1, doses)  # (method, cell, dose)
    outcome = outcome.reshape(prediction.shape)
    returned = ~np.isnan(prediction)
    count = np.maximum(returned.sum(axis=2), 1)
    error = np.where(returned, prediction - outcome, 0.0)
    # A curve's level belongs to the baseline, so only its shape is judged.
    mean_error = error.sum(axis=2) / count
    shape_error = (error - mean_error[..., None]) * returned
    chosen = np.where(returned, prediction, -np.inf).argmax(axis=2, keepdims=True)
    chosen_outcome = np.take_along_axis(outcome, chosen, axis=2)[..., 0]

    has_effect = returned[..., 0] & returned[..., -1]
    has_curve = count > 1
    by_cell = {
        "effect_cells": (has_effect, 1.0),
        "true_effect": (has_effect, outcome[..., -1] - outcome[..., 0]),
        "effect_error": (has_effect, error[..., -1] - error[..., 0]),
        "curve_cells": (has_curve, 1.0),
        "curve_squared_error": (has_curve, (shape_error**2).sum(axis=2) / count),
        "regret": (has_curve, outcome.max(axis=2) - chosen_outcome),
    }
    for name, (applies, values) in by_cell.items():
        terms[name][:, ::doses] = np.where(applies, values, np.nan)
    return terms


def _squared_error_quantum(strata: Strata) -> float:
    """span^2 * RELATIVE_QUANTUM, as that of lengths is the outcome's span * RELATIVE_QUANTUM."""
    return strata.quantum**2 / RELATIVE_QUANTUM


@dataclass(eq=False)
class Totals:
    """All that the reducer keeps of one configuration and learner."""

    strata: Strata
    methods: int
    sums: Tally = field(init=False)
    # By replication: the CLUSTER_SUMS, as (method, cluster, sum). Real data have only the key 0.
    clusters: dict[int, Floats] = field(default_factory=dict)
    # The same, with every FOLDS-th replication added together, so that their number is bounded.
    folded: dict[int, Floats] = field(default_factory=dict)
    additions: int = 0  # calls of `add`
    failed: int = 0  # queries

    def __post_init__(self) -> None:
        self.sums = tally(np.empty((self.methods, len(FIELDS), 0)), self.strata)

    def add(self, replication: int, part: Tally) -> None:
        for kind, sums in part.items():
            self.sums[kind] += sums
        # Replications of real data reuse the same units, so they are not separate clusters.
        key = replication if self.strata.simulated else 0
        by_cluster = part["cluster"][..., : len(CLUSTER_SUMS)]
        self.clusters[key] = self.clusters.get(key, 0) + by_cluster
        self.folded[key % FOLDS] = self.folded.get(key % FOLDS, 0) + by_cluster
        self.additions += 1

    def named(self, kind: str) -> dict[str, Floats]:
        """Each sum as a (method, group) array in its own units, for one way of grouping."""
        return self._in_units(self.sums[kind])

    def by_cluster(self) -> dict[str, Floats]:
        """The CLUSTER_SUMS as (method, cluster), over all clusters that the bootstrap resamples."""
        return self._concatenated(self.clusters)

    def by_folded_cluster(self) -> dict[str, Floats]:
        """As `by_cluster`, with a bounded number of clusters: quick enough for a live display."""
        return self._concatenated(self.folded)

    def _concatenated(self, parts: dict[int, Floats]) -> dict[str, Floats]:
        no_clusters = np.empty((self.methods, 0, len(CLUSTER_SUMS)))
        in_order = [parts[key] for key in sorted(parts)]
        return self._in_units(np.concatenate([no_clusters, *in_order], axis=1))

    def _in_units(self, sums: Floats) -> dict[str, Floats]:
        """The last axis of `sums` by name, converted from quanta. Counts have a quantum of 1."""
        quanta = {
            "width": self.strata.quantum,
            "interval_score": self.strata.quantum,
            "omitted_information": INFORMATION_QUANTUM,
            "squared_error": _squared_error_quantum(self.strata),
            **dict.fromkeys(CURVE_SUMS, RELATIVE_QUANTUM),
        }
        names = SUMS[: sums.shape[-1]]
        return {name: sums[..., i] * quanta.get(name, 1.0) for i, name in enumerate(names)}
