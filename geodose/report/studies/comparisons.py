"""Studies that set methods, treatment laws or validation designs side by side.

Comparisons of two methods on the queries that both answered.
"""

from collections import defaultdict
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.engine.store.reducer import KEYS
from geodose.engine.stored_run import Run
from geodose.metrics.summary import resampled_ratios
from geodose.report.studies.answers import (
    FIGURES,
    Fields,
    Tables,
    answered,
    blocks,
    headline_methods,
    means,
    overall,
)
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


def treatment_density(run: Run) -> Tables:
    """How much does the treatment law matter?

    Means over configurations. ESS and the largest weight are over all queries, refused ones too.
    Even weights show support for a dose; they do not show that the treatment law is right.
    """
    weights = means(run, lambda fields: {name: fields[name] for name in ("ess", "largest_weight")})
    table = answered(run).merge(weights, on=KEYS)
    pooled = overall(table, run.experiment.alpha, ess="ess", largest_weight="largest_weight")
    detail = table[[*KEYS, *FIGURES, "local_q05", "ess", "largest_weight"]]
    return {"": pooled, "by configuration": detail}


def comparators(run: Run) -> Tables:
    """The comparators, each on its own terms and on common ground

    A query outside a method's definition is not a refusal, and the return rate leaves it out.
    Common configurations are those where every method returned a set, and common queries are
    those that every method returned.
    """
    summary, alpha = answered(run), run.experiment.alpha
    finished = summary["n_queries"] - summary["n_failed"]
    summary = summary.assign(applicable=1 - summary["n_not_applicable"] / finished)
    fewest = summary.groupby(["configuration", "learner"])["n_returned"].transform("min")
    common = summary[KEYS].merge(means(run, _where_all_returned), on=KEYS).dropna()
    return {
        "": overall(summary, alpha, applicable="applicable"),
        "common configurations": overall(summary[fewest > 0], alpha),
        "common queries": common,
    }


def designs(run: Run) -> Tables:
    """How much does the validation design matter?

    The same data under each split, cell size and screen. A random split puts test cells beside
    training cells, so its errors and widths say little about new ground. Bands follow the
    main axis of the eligible cells, so a screen can also move them: see the maps.
    """
    table = answered(run)
    operating = table.groupby("method")["n_returned"].transform("sum") > 0
    sites = run.strata[(run.strata["by"] == "site") & (run.strata["return_rate"] > 0)]
    sites = sites.rename(columns={"stratum": "site"})
    sites = sites if sites["site"].nunique() > 1 else sites[:0]
    return {
        "": table[operating][[*KEYS, "n_queries", *FIGURES, "interval_score", "rmse"]],
        "by site": sites[[*KEYS, "site", "n_queries", "return_rate", "coverage", "mean_width"]],
    }


def _where_all_returned(fields: Fields) -> Fields:
    common = np.broadcast_to((fields["refusal"] == 0).all(axis=0), fields["refusal"].shape)
    kept = {"coverage": "covered", "mean_width": "width", "interval_score": "interval_score"}
    figures = {name: np.where(common, fields[field], np.nan) for name, field in kept.items()}
    return {"share_of_queries": common, **figures}
