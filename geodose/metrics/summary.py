"""From totals to the tables that a run reports.

Intervals that resample whole clusters of queries.

The paper's lower bound on coverage (N3): 1 - alpha, less a term for each approximation.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geodose.arrays import Floats
from geodose.inference.gates import Refusal, sparse_penalty
from geodose.metrics.tally import Totals
from geodose.seeds import Streams

DRAWS = 2000
DRAWS_AT_ONCE = 100


def ratio(numerator: Floats | float, denominator: Floats | float) -> Floats:
    """The quotient, or NaN where the denominator is not positive."""
    return numerator / np.where(np.asarray(denominator) > 0, denominator, np.nan)


def resampled_ratios(numerator: Floats, denominator: Floats, rng: np.random.Generator) -> Floats:
    """Bootstrap draws of sum(numerator) / sum(denominator).

    The last axis is the cluster in the arguments, and the draw in the result. Leading axes share
    their draws, so differences between them are paired.
    """
    clusters, draws = numerator.shape[-1], []
    for _ in range(DRAWS // DRAWS_AT_ONCE):
        chosen = rng.integers(clusters, size=(DRAWS_AT_ONCE, clusters))
        draws.append(ratio(numerator[..., chosen].sum(-1), denominator[..., chosen].sum(-1)))
    return np.concatenate(draws, axis=-1)


def ratio_interval(
    numerator: Floats, denominator: Floats, rng: np.random.Generator
) -> tuple[float, float]:
    """The 95% percentile interval. One cluster gives none."""
    used = denominator > 0
    if used.sum() < 2:
        return np.nan, np.nan
    low, high = np.quantile(
        resampled_ratios(numerator[used], denominator[used], rng), [0.025, 0.975]
    )
    return float(low), float(high)


FITTED_TERMS = ("delta_mis", "delta_est", "delta_comp", "eta")


def ladder(sums: dict[str, float], alpha: float) -> dict[str, Any]:
    """The summary's columns for the N3 bound and its terms.

    An unknown term is NaN, never zero. `n3_bound` subtracts only the known terms.
    """
    conditioned, laddered = sums["conditioned"], sums["laddered"]
    sparse = (
        float(sparse_penalty(sums["omitted_information"] / conditioned)) if conditioned else np.nan
    )
    true_laws = laddered > 0 and sums["true_laws"] == laddered
    source = "a wider neighbourhood" if sums["stood_in"] else "the exact route"
    certified = true_laws and conditioned > 0 and not sums["stood_in"]
    return {
        "delta_sparse": sparse,
        "delta_sparse_from": source if conditioned else "",
        **dict.fromkeys(FITTED_TERMS, 0.0 if true_laws else np.nan),
        "n3_bound": 1 - alpha - sparse if laddered else np.nan,
        "n3_status": "certified" if certified else "diagnostic",
    }


Row = dict[str, Any]
REPORTED_STRATA = ("site", "band", "dose", "distance")


def rates(sums: dict[str, Any]) -> dict[str, Floats]:
    """Coverage is over returned sets, and the return rate over the queries a method applies to."""
    return {
        "return_rate": ratio(sums["returned"], sums["queries"] - sums["not_applicable"]),
        "coverage": ratio(sums["covered"], sums["scored"]),
        "mean_width": ratio(sums["width"], sums["returned"]),
        "vacuous_rate": ratio(sums["vacuous"], sums["returned"]),
        "interval_score": ratio(sums["interval_score"], sums["scored"]),
        "rmse": np.sqrt(ratio(sums["squared_error"], sums["scored"])),
    }


def planted_figures(sums: dict[str, float], coverage_by_dose: Floats) -> Row:
    """The summary's columns for a planted response, and all NaN without one.

    Effects, errors and regret are in standard deviations of the land.
    """
    figures = {
        "true_effect": ratio(sums["true_effect"], sums["effect_cells"]),
        "effect_bias": ratio(sums["effect_error"], sums["effect_cells"]),
        "curve_error": np.sqrt(ratio(sums["curve_squared_error"], sums["curve_cells"])),
        "regret": ratio(sums["regret"], sums["curve_cells"]),
        "lowest_dose_coverage": np.fmin.reduce(coverage_by_dose, initial=np.nan),
    }
    return {name: float(value) for name, value in figures.items()}


def local_q05(totals: Totals) -> list[float]:
    """For each method, the 5% quantile of its coverages in the sites and the bands."""
    local = np.hstack([rates(totals.named(kind))["coverage"] for kind in ("site", "band")])
    occupied = (values[~np.isnan(values)] for values in local)
    return [float(np.quantile(values, 0.05)) if len(values) else np.nan for values in occupied]


def summary_rows(
    totals: Totals, methods: Sequence[str], alpha: float, streams: Streams
) -> list[Row]:
    by_site, clusters = totals.named("site"), totals.by_cluster()
    lowest = local_q05(totals)
    by_dose = rates(totals.named("dose"))["coverage"]
    rows = []
    for index, method in enumerate(methods):
        sums = {name: float(values[index].sum()) for name, values in by_site.items()}
        rate = {name: float(value) for name, value in rates(sums).items()}
        cluster = {name: values[index] for name, values in clusters.items()}
        coverage = ratio_interval(cluster["covered"], cluster["scored"], streams("bootstrap"))
        width = ratio_interval(cluster["width"], cluster["returned"], streams("bootstrap"))
        rows.append(
            {
                "method": method,
                "n_queries": int(sums["queries"]) + totals.failed,
                "return_rate": rate["return_rate"],
                "coverage": rate["coverage"],
                "coverage_low": coverage[0],
                "coverage_high": coverage[1],
                "local_q05": lowest[index],
                "mean_width": rate["mean_width"],
                "width_low": width[0],
                "width_high": width[1],
                "vacuous_rate": rate["vacuous_rate"],
                "interval_score": rate["interval_score"],
                "n_returned": int(sums["returned"]),
                "n_refused": int(sums["queries"] - sums["returned"] - sums["not_applicable"]),
                "n_not_applicable": int(sums["not_applicable"]),
                "n_failed": totals.failed,
                "latent_coverage": float(ratio(sums["latent_covered"], sums["scored"])),
                "false_support": float(ratio(sums["false_support"], sums["audited"])),
                **ladder(sums, alpha),
                "rmse": rate["rmse"],
                **planted_figures(sums, by_dose[index, : len(totals.strata.asked)]),
            }
        )
    return rows


def stratum_rows(totals: Totals, methods: Sequence[str]) -> list[Row]:
    rows = []
    for kind in REPORTED_STRATA:
        sums, labels = totals.named(kind), totals.strata.labels[kind]
        rate = rates(sums)
        for index, group in np.argwhere(sums["queries"]):
            row = {"method": methods[index], "by": kind, "stratum": labels[group]}
            figures = {name: float(values[index, group]) for name, values in rate.items()}
            rows.append(row | {"n_queries": int(sums["queries"][index, group])} | figures)
    return rows


def refusal_rows(totals: Totals, methods: Sequence[str]) -> list[Row]:
    counts = totals.named("refusal")["queries"]
    return [
        {
            "method": methods[index],
            "code": Refusal(code).name,
            "count": int(counts[index, code]),
            "reason": Refusal(code).sentence,
        }
        for index, code in np.argwhere(counts).tolist()
        if code > Refusal.NOT_APPLICABLE
    ]
