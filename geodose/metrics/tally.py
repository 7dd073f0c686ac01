"""Counts and sums of scored queries.

Each term is rounded to a whole multiple of a small step, its quantum, so that sums merge exactly in
any order. They are held as floats, which round past 2^53 where integers would overflow.

How far each cell's predicted response curve lies from its planted one.
"""

from dataclasses import dataclass, field

import numpy as np

from geodose.arrays import Floats
from geodose.inference.gates import Refusal
from geodose.metrics.fields import FIELDS
from geodose.metrics.strata import Strata, groups_of

CURVE_SUMS = (
    *("effect_cells", "true_effect", "effect_error"),
    *("curve_cells", "curve_squared_error", "regret"),
)


def curve_terms(prediction: Floats, outcome: Floats, doses: int) -> dict[str, Floats]:
    """Each cell's term of each of CURVE_SUMS, stored at its first query and NaN elsewhere.

    Both arrays are (method, query), in standard deviations of the land, with each cell's `doses`
    queries together and rising. A refused query has NaN for its prediction, and its cell's curve is
    judged at the other doses.
    """
    terms = {name: np.full(prediction.shape, np.nan) for name in CURVE_SUMS}
    if not doses or not prediction.size:
        return terms
    prediction, outcome = (v.reshape(len(v), -1, doses) for v in (prediction, outcome))
    returned = ~np.isnan(prediction)
    count = np.maximum(returned.sum(axis=2), 1)
    error = np.where(returned, prediction - outcome, 0.0)
    # A curve's level belongs to the land, so only its shape is judged.
    shape_error = (error - (error.sum(axis=2) / count)[..., None]) * returned
    chosen = np.where(returned, prediction, -np.inf).argmax(axis=2, keepdims=True)
    has_effect, has_curve = returned[..., 0] & returned[..., -1], count > 1
    by_cell = {
        "effect_cells": (has_effect, 1.0),
        "true_effect": (has_effect, outcome[..., -1] - outcome[..., 0]),
        "effect_error": (has_effect, error[..., -1] - error[..., 0]),
        "curve_cells": (has_curve, 1.0),
        "curve_squared_error": (has_curve, (shape_error**2).sum(axis=2) / count),
        "regret": (has_curve, outcome.max(axis=2) - np.take_along_axis(outcome, chosen, 2)[..., 0]),
    }
    for name, (applies, values) in by_cell.items():
        terms[name][:, ::doses] = np.where(applies, values, np.nan)
    return terms


# The first four are all that the bootstrap needs of a cluster. Four others count queries: "audited"
# those checked against the true treatment law, "conditioned" those with an omitted information L,
# "stood_in" those whose L is not exact, and "laddered" those of a method with an N3 bound.
SUMS = (
    *("returned", "width", "scored", "covered"),
    *("queries", "not_applicable", "vacuous", "interval_score", "latent_covered", "false_support"),
    *("audited", "conditioned", "omitted_information", "stood_in", "true_laws", "laddered"),
    *("squared_error", *CURVE_SUMS),
)
CLUSTER_SUMS = 4
FOLDS = 40
NAT = 2.0**-40  # the quantum of omitted information
FINE = 2.0**-30  # the quantum of figures in deviations

Tally = dict[str, Floats]  # for each way of grouping: (method, group, sum)


def tally(answers: Floats, strata: Strata) -> Tally:
    """The SUMS of each method and group, from `answers`, which is (method, field, query)."""
    fields = dict(zip(FIELDS, answers.transpose(1, 0, 2), strict=True))
    returned = fields["refusal"] == 0
    terms = {
        "returned": returned,
        "width": fields["width"] / strata.quantum,
        "scored": ~np.isnan(fields["covered"]),
        "queries": np.ones(returned.shape),
        "not_applicable": fields["refusal"] == Refusal.NOT_APPLICABLE,
        "interval_score": fields["interval_score"] / strata.quantum,
        "false_support": returned * fields["oracle_refuses"],
        "audited": ~np.isnan(fields["oracle_refuses"]),
        "conditioned": ~np.isnan(fields["omitted_information"]),
        "omitted_information": np.ceil(fields["omitted_information"] / NAT),
        "stood_in": fields["omitted_is_exact"] == 0,
        "laddered": ~np.isnan(fields["true_laws"]),
    }
    terms["squared_error"] = (fields["prediction"] - fields["outcome"]) ** 2 / _area(strata)
    prediction, outcome = (fields[name] / strata.deviation for name in ("prediction", "outcome"))
    curves = curve_terms(prediction, outcome, len(strata.asked))
    terms |= {name: values / FINE for name, values in curves.items()}
    # Sums whose terms are all NaN are skipped for speed. Most are, when outcomes are unknown.
    every = (terms[name] if name in terms else fields[name] for name in SUMS)
    sums = {n: values for n, values in enumerate(every) if n == 0 or not np.isnan(values).all()}
    whole = np.rint(np.nan_to_num(np.array(list(sums.values()), float))).reshape(len(sums), -1)
    result: Tally = {}
    labels, method = strata.labels, np.arange(len(answers))[:, None]
    for kind, group in groups_of(fields).items():
        size = len(labels[kind]) + 1  # the last is for queries in no group
        slot = (method * size + np.nan_to_num(group, nan=size - 1)).astype(int).ravel()
        totals = np.zeros((len(SUMS), len(answers) * size))
        totals[list(sums)] = [np.bincount(slot, values, totals.shape[1]) for values in whole]
        result[kind] = totals.T.reshape(len(answers), size, -1)[:, :-1].copy()
    return result


def merged(total: Tally | None, part: Tally) -> Tally:
    return part if total is None else {kind: total[kind] + part[kind] for kind in part}


def _area(strata: Strata) -> float:
    """The quantum of squared errors. That of lengths is the outcome's span times FINE."""
    return strata.quantum**2 / FINE


@dataclass(eq=False)
class Totals:
    """All that the reducer keeps of one configuration and learner."""

    strata: Strata
    methods: int
    sums: Tally = field(init=False)
    clusters: dict[int, Floats] = field(default_factory=dict)  # by replication
    # The same, with every FOLDS-th replication added together, so that their number is bounded.
    folded: dict[int, Floats] = field(default_factory=dict)
    additions: int = 0
    failed: int = 0  # queries

    def __post_init__(self) -> None:
        self.sums = tally(np.empty((self.methods, len(FIELDS), 0)), self.strata)

    def add(self, replication: int, part: Tally) -> None:
        for kind, sums in part.items():
            self.sums[kind] += sums
        key = replication if self.strata.simulated else 0
        by_cluster = part["cluster"][..., :CLUSTER_SUMS]
        self.clusters[key] = self.clusters.get(key, 0) + by_cluster
        self.folded[key % FOLDS] = self.folded.get(key % FOLDS, 0) + by_cluster
        self.additions += 1

    def named(self, kind: str) -> dict[str, Floats]:
        """Each sum as a (method, group) array, in its own units."""
        return self._in_units(self.sums[kind])

    def by_cluster(self) -> dict[str, Floats]:
        """As `named`, over every cluster that the bootstrap resamples."""
        return self._side_by_side(self.clusters)

    def by_folded_cluster(self) -> dict[str, Floats]:
        return self._side_by_side(self.folded)

    def _side_by_side(self, parts: dict[int, Floats]) -> dict[str, Floats]:
        none = self.sums["cluster"][:, :0, :CLUSTER_SUMS]
        return self._in_units(
            np.concatenate([none, *map(parts.__getitem__, sorted(parts))], axis=1)
        )

    def _in_units(self, sums: Floats) -> dict[str, Floats]:
        length = self.strata.quantum
        units = {"width": length, "interval_score": length, "omitted_information": NAT}
        units |= {"squared_error": _area(self.strata), **dict.fromkeys(CURVE_SUMS, FINE)}
        return {SUMS[i]: sums[..., i] * units.get(SUMS[i], 1.0) for i in range(sums.shape[-1])}
