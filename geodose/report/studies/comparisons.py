"""Studies that compare methods, treatment models or validation designs."""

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
    MAIN_COLUMNS,
    ROUNDING,
    Fields,
    Tables,
    answered,
    blocks,
    headline_methods,
    means,
    overall,
)
from geodose.seeds import Streams

# What is compared between two methods, and the stored field of which it is the mean.
PAIRED_QUANTITIES = {"coverage": "covered", "width": "width", "score": "interval_score"}
PAIR_KEYS = [*KEYS, "reference", "queries"]
MAX_COVERAGE_GAP = 0.03  # for two methods' coverages to count as matched


def paired_differences(run: Run) -> Tables:
    """Paired differences between methods

    Each method minus its reference, on the queries that both returned. The 95% intervals resample
    whole clusters, the same ones for both methods.
    """
    table = _paired_comparisons(run)
    if table.empty:
        return {}
    columns = [
        f"{quantity}_{part}"
        for quantity in PAIRED_QUANTITIES
        for part in ("difference", "low", "high")
    ]
    return {"": table[[*PAIR_KEYS, *columns]]}


def matched_width(run: Run) -> Tables:
    """Width at matched coverage

    A narrower set is a better one only if it covers as well. Widths are compared on the queries
    that both methods returned, and only where their coverages there differ by at most 0.03.
    """
    table = _paired_comparisons(run)
    if table.empty:
        return {}
    matched = table["coverage_difference"].abs() <= MAX_COVERAGE_GAP + ROUNDING
    width_ratio = (table["mean_width"] / table["reference_width"]).where(matched)
    columns = [*PAIR_KEYS, "coverage", "reference_coverage", "mean_width", "reference_width"]
    by_configuration = table[columns].assign(matched=matched, width_ratio=width_ratio)
    pooled = by_configuration.groupby(["learner", "reference", "method"], sort=False).agg(
        configurations=("matched", "size"),
        matched=("matched", "sum"),
        median_width_ratio=("width_ratio", "median"),
        least=("width_ratio", "min"),
        most=("width_ratio", "max"),
    )
    return {"": pooled.reset_index(), "by configuration": by_configuration}


@lru_cache(1)  # two studies share one pass over the store
def _paired_comparisons(run: Run) -> pd.DataFrame:
    """Every method against each headline method, in a row for each configuration and learner."""
    references = headline_methods(run.experiment)
    pairs = [
        (method, reference)
        for position, reference in enumerate(references)
        for method in run.experiment.methods
        if method not in references[: position + 1]  # two headline methods are compared once
    ]
    if not pairs:
        return pd.DataFrame()
    rows = []
    for (configuration, learner), sums_by_pair in _cluster_sums(run, pairs).items():
        rng = Streams(run.experiment.seed, configuration)("paired bootstrap")
        for (method, reference), sums in zip(pairs, sums_by_pair, strict=True):
            has_queries = sums[0] > 0
            if has_queries.any():
                keys = {
                    "configuration": configuration,
                    "learner": learner,
                    "method": method,
                    "reference": reference,
                }
                rows.append(keys | _paired_estimates(sums[:, has_queries], rng))
    return pd.DataFrame(rows)


def _cluster_sums(run: Run, pairs: list[tuple[str, str]]) -> dict[tuple[str, str], Floats]:
    """By configuration and learner, a (pair, 7, cluster) array of sums.

    The sums are over the queries that both methods of a pair returned. They are the count of those
    queries, the method's three `PAIRED_QUANTITIES`, and then the reference's.
    """
    methods = run.experiment.methods
    method_rows = [methods.index(method) for method, _ in pairs]
    reference_rows = [methods.index(reference) for _, reference in pairs]
    sums: dict[tuple[str, str], dict[tuple[int, float], Floats]] = defaultdict(dict)
    for job, fields in blocks(run):
        quantities = np.stack([fields[name] for name in PAIRED_QUANTITIES.values()], axis=1)
        own = quantities[method_rows]  # (pair, quantity, query)
        terms = np.hstack([np.ones_like(own[:, :1]), own, quantities[reference_rows]])
        both_returned = np.isfinite(terms).all(axis=1, keepdims=True)
        terms = np.where(both_returned, terms, 0)

        # Replications of real data reuse the same units, so they share clusters.
        replication = 0 if run.experiment.data else job.replication
        by_cluster = sums[job.configuration, job.learner]
        cluster_of_query = fields["cluster"][0]
        for cluster in np.unique(cluster_of_query):
            part = terms[..., cluster_of_query == cluster].sum(axis=-1)
            by_cluster[replication, cluster] = by_cluster.get((replication, cluster), 0) + part
    return {
        key: np.stack([by_cluster[cluster] for cluster in sorted(by_cluster)], axis=-1)
        for key, by_cluster in sums.items()
    }


def _paired_estimates(sums: Floats, rng: np.random.Generator) -> dict[str, Any]:
    """One pair's means and mean differences, from its (7, cluster) array of `_cluster_sums`.

    A difference is sum_c (own_c - reference_c) / sum_c count_c over the clusters c. Its 95%
    interval is the percentile bootstrap of that ratio, and needs two clusters.
    """
    counts = sums[0]
    own, reference = np.split(sums[1:], 2)
    differences = own - reference
    total = counts.sum()
    intervals = np.full((len(PAIRED_QUANTITIES), 2), np.nan)
    if len(counts) > 1:
        draws = resampled_ratios(differences, counts, rng)
        intervals = np.quantile(draws, [0.025, 0.975], axis=-1).T

    own_covered, own_width, _ = own
    reference_covered, reference_width, _ = reference
    estimates = {
        "queries": int(total),
        "coverage": own_covered.sum() / total,
        "reference_coverage": reference_covered.sum() / total,
        "mean_width": own_width.sum() / total,
        "reference_width": reference_width.sum() / total,
    }
    for index, quantity in enumerate(PAIRED_QUANTITIES):
        estimates[f"{quantity}_difference"] = differences[index].sum() / total
        estimates[f"{quantity}_low"] = intervals[index, 0]
        estimates[f"{quantity}_high"] = intervals[index, 1]
    return estimates


def treatment_density(run: Run) -> Tables:
    """How much does the treatment model matter?

    Means over configurations. ESS and the largest weight are over all queries, refused ones too.
    Even weights show support for a dose; they do not show that the treatment model is right.
    """
    weights = means(run, lambda fields: {name: fields[name] for name in ("ess", "largest_weight")})
    table = answered(run).merge(weights, on=KEYS)
    return {
        "": overall(table, run.experiment.alpha, ess="ess", largest_weight="largest_weight"),
        "by configuration": table[[*KEYS, *MAIN_COLUMNS, "local_q05", "ess", "largest_weight"]],
    }


def comparators(run: Run) -> Tables:
    """The comparators, where each applies and where all return sets

    A query outside a method's definition is not a refusal, and the return rate leaves it out.
    Common configurations are those where every method returned a set, and common queries are
    those that every method returned.
    """
    alpha = run.experiment.alpha
    summary = answered(run)
    finished = summary["n_queries"] - summary["n_failed"]
    summary = summary.assign(applicable=1 - summary["n_not_applicable"] / finished)
    fewest_returned = summary.groupby(["configuration", "learner"])["n_returned"].transform("min")
    common_queries = summary[KEYS].merge(means(run, _on_common_queries), on=KEYS).dropna()
    return {
        "": overall(summary, alpha, applicable="applicable"),
        "common configurations": overall(summary[fewest_returned > 0], alpha),
        "common queries": common_queries,
    }


def _on_common_queries(fields: Fields) -> Fields:
    """The scores of the queries that every method returned, and NaN for the others."""
    all_returned = (fields["refusal"] == 0).all(axis=0)
    is_common = np.broadcast_to(all_returned, fields["refusal"].shape)
    return {
        "share_of_queries": is_common,
        "coverage": np.where(is_common, fields["covered"], np.nan),
        "mean_width": np.where(is_common, fields["width"], np.nan),
        "interval_score": np.where(is_common, fields["interval_score"], np.nan),
    }


def designs(run: Run) -> Tables:
    """How much does the validation design matter?

    The same data under each split, cell size and screen. A random split puts test cells beside
    training cells, so its errors and widths say little about a new area. Bands follow the
    main axis of the eligible cells, so a screen can also move them: see the maps.
    """
    summary = answered(run)
    returns_sets = summary.groupby("method")["n_returned"].transform("sum") > 0
    columns = [*KEYS, "n_queries", *MAIN_COLUMNS, "interval_score", "rmse"]
    tables = {"": summary[returns_sets][columns]}

    sites = run.strata[(run.strata["by"] == "site") & (run.strata["return_rate"] > 0)]
    sites = sites.rename(columns={"stratum": "site"})
    if sites["site"].nunique() > 1:
        columns = [*KEYS, "site", "n_queries", "return_rate", "coverage", "mean_width"]
        tables["by site"] = sites[columns]
    return tables
