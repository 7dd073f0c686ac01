"""Comparisons of two methods on the queries that both answered."""

from collections import defaultdict
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.engine.reducer import KEYS
from geodose.engine.stored_run import Run
from geodose.metrics.bootstrap import resampled_ratios
from geodose.report.studies.answers import blocks
from geodose.report.studies.summaries import Tables, headline_methods
from geodose.seeds import Streams

QUANTITIES = {"coverage": "covered", "width": "width", "score": "interval_score"}
TOLERANCE = 0.03
PAIR_KEYS = [*KEYS, "reference", "queries"]


def paired_differences(run: Run) -> Tables:
    """Paired differences between methods

    Each method minus its reference, on the queries that both returned. The 95% intervals resample
    whole clusters, the same ones for both methods.
    """
    columns = [f"{name}_{part}" for name in QUANTITIES for part in ("difference", "low", "high")]
    return {} if (table := _compare(run)).empty else {"": table[[*PAIR_KEYS, *columns]]}


def matched_width(run: Run) -> Tables:
    """Width at matched coverage

    A narrower set is a better one only if it covers as well. Widths are compared on the queries
    that both methods returned, and only where their coverages there differ by at most 0.03.
    """
    if (table := _compare(run)).empty:
        return {}
    matched = table["coverage_difference"].abs() <= TOLERANCE + 1e-9
    ratio = (table["mean_width"] / table["reference_width"]).where(matched)
    figures = ["coverage", "reference_coverage", "mean_width", "reference_width"]
    detail = table[[*PAIR_KEYS, *figures]].assign(matched=matched, width_ratio=ratio)
    pooled = detail.groupby(["learner", "reference", "method"], sort=False).agg(
        configurations=("matched", "size"),
        matched=("matched", "sum"),
        median_width_ratio=("width_ratio", "median"),
        least=("width_ratio", "min"),
        most=("width_ratio", "max"),
    )
    return {"": pooled.reset_index(), "by configuration": detail}


@lru_cache(1)  # two studies share one pass over the store
def _compare(run: Run) -> pd.DataFrame:
    methods, references = run.experiment.methods, headline_methods(run.experiment)
    pairs = [
        (method, reference)
        for position, reference in enumerate(references)
        for method in methods
        if method not in references[: position + 1]
    ]
    rows: list[dict[str, Any]] = []
    for (name, learner), sums in _cluster_sums(run, pairs).items() if pairs else ():
        rng = Streams(run.experiment.seed, name)("paired bootstrap")
        for (method, reference), part in zip(pairs, sums, strict=True):
            if part[0].any():
                keys = {"configuration": name, "learner": learner, "method": method}
                rows.append(keys | {"reference": reference} | _figures(part[:, part[0] > 0], rng))
    return pd.DataFrame(rows)


def _cluster_sums(run: Run, pairs: list[tuple[str, str]]) -> dict[tuple[str, str], Floats]:
    """By configuration and learner, a (pair, sum, cluster) array over queries that both returned.

    The sums are the count of queries, the method's `QUANTITIES`, and then the reference's.
    """
    first, second = np.array([[run.experiment.methods.index(m) for m in p] for p in pairs]).T
    sums: dict[tuple[str, str], dict[tuple[int, float], Floats]] = defaultdict(dict)
    for job, fields in blocks(run):
        values = np.stack([fields[name] for name in QUANTITIES.values()], axis=1)
        values = np.hstack([np.ones_like(values[first, :1]), values[first], values[second]])
        values = np.where(np.isfinite(values).all(axis=1, keepdims=True), values, 0)
        # Replications of real data reuse the same units, so they share clusters.
        replication = 0 if run.experiment.data else job.replication
        held, cluster = sums[job[:2]], fields["cluster"][0]
        for label in np.unique(cluster):
            part = values[..., cluster == label].sum(axis=-1)
            held[replication, label] = held.get((replication, label), 0) + part
    return {key: np.stack([held[c] for c in sorted(held)], -1) for key, held in sums.items()}


def _figures(sums: Floats, rng: np.random.Generator) -> dict[str, Any]:
    count, (own, reference) = sums[0], np.split(sums[1:], 2)
    total = count.sum()
    ends = np.full((len(QUANTITIES), 2), np.nan)
    if len(count) > 1:
        ends = np.quantile(resampled_ratios(own - reference, count, rng), [0.025, 0.975], -1).T
    figures = {
        "queries": int(total),
        "coverage": own[0].sum() / total,
        "reference_coverage": reference[0].sum() / total,
        "mean_width": own[1].sum() / total,
        "reference_width": reference[1].sum() / total,
    }
    for name, difference, (low, high) in zip(QUANTITIES, own - reference, ends, strict=True):
        figures[f"{name}_difference"] = difference.sum() / total
        figures |= {f"{name}_low": low, f"{name}_high": high}
    return figures
