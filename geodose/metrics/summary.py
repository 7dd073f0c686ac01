"""From totals to the tables that a run reports. docs/method.md defines each column."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geodose.arrays import Floats
from geodose.inference.gates import Refusal, sparse_penalty
from geodose.metrics.tally import Totals
from geodose.seeds import Streams

Row = dict[str, Any]

REPORTED_STRATA = ("site", "band", "dose", "distance")
FITTED_TERMS = ("delta_mis", "delta_est", "delta_comp", "eta")  # of N3; zero under true models
DRAWS = 2000  # of the bootstrap
DRAWS_AT_ONCE = 100


def summary_rows(
    totals: Totals, methods: Sequence[str], alpha: float, streams: Streams
) -> list[Row]:
    """A row of summary.csv for each method."""
    by_site = totals.named("site")
    clusters = totals.by_cluster()
    local_coverage = local_q05(totals)
    coverage_by_dose = rates(totals.named("dose"))["coverage"]
    rows = []
    for index, method in enumerate(methods):
        sums = {name: float(values[index].sum()) for name, values in by_site.items()}
        rate = {name: float(value) for name, value in rates(sums).items()}
        cluster = {name: values[index] for name, values in clusters.items()}
        coverage_low, coverage_high = ratio_interval(
            cluster["covered"], cluster["scored"], streams("bootstrap")
        )
        width_low, width_high = ratio_interval(
            cluster["width"], cluster["returned"], streams("bootstrap")
        )
        rows.append(
            {
                "method": method,
                "n_queries": int(sums["queries"]) + totals.failed,
                "return_rate": rate["return_rate"],
                "coverage": rate["coverage"],
                "coverage_low": coverage_low,
                "coverage_high": coverage_high,
                "local_q05": local_coverage[index],
                "mean_width": rate["mean_width"],
                "width_low": width_low,
                "width_high": width_high,
                "vacuous_rate": rate["vacuous_rate"],
                "interval_score": rate["interval_score"],
                "n_returned": int(sums["returned"]),
                "n_refused": int(sums["queries"] - sums["returned"] - sums["not_applicable"]),
                "n_not_applicable": int(sums["not_applicable"]),
                "n_failed": totals.failed,
                "latent_coverage": float(ratio(sums["latent_covered"], sums["scored"])),
                "false_support": float(ratio(sums["false_support"], sums["audited"])),
                **n3_terms(sums, alpha),
                "rmse": rate["rmse"],
                **planted_figures(sums, coverage_by_dose[index, : len(totals.strata.asked)]),
            }
        )
    return rows


def stratum_rows(totals: Totals, methods: Sequence[str]) -> list[Row]:
    """A row of strata.csv for each method and each stratum that has queries."""
    rows = []
    for kind in REPORTED_STRATA:
        sums = totals.named(kind)
        labels = totals.strata.labels[kind]
        rate = rates(sums)
        for index, group in np.argwhere(sums["queries"]):
            row = {
                "method": methods[index],
                "by": kind,
                "stratum": labels[group],
                "n_queries": int(sums["queries"][index, group]),
            }
            figures = {name: float(values[index, group]) for name, values in rate.items()}
            rows.append(row | figures)
    return rows


def refusal_rows(totals: Totals, methods: Sequence[str]) -> list[Row]:
    """A row of refusals.csv for each method and each refusal code that it gave."""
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

    Effects, errors and regret are in standard deviations of the baseline outcome.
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
    by_site = rates(totals.named("site"))["coverage"]
    by_band = rates(totals.named("band"))["coverage"]
    quantiles = []
    for coverages in np.hstack([by_site, by_band]):
        known = coverages[~np.isnan(coverages)]
        quantiles.append(float(np.quantile(known, 0.05)) if len(known) else np.nan)
    return quantiles


def n3_terms(sums: dict[str, float], alpha: float) -> Row:
    """The paper's lower bound on coverage (N3) and its terms, as columns of the summary.

    The bound is 1 - alpha, less a term for each approximation (the paper's equations 22 and 23).
    That of the Vecchia route is delta_sparse = sqrt(mean L / 2), with L the omitted information.
    An unknown term is NaN, never zero, and `n3_bound` subtracts only the known terms.
    """
    with_information = sums["with_omitted_information"]
    is_approximate = sums["with_approximate_information"] > 0
    has_bound = sums["with_n3_bound"] > 0
    models_are_true = has_bound and sums["true_laws"] == sums["with_n3_bound"]
    certified = models_are_true and with_information > 0 and not is_approximate

    delta_sparse = np.nan
    source = ""
    if with_information:
        delta_sparse = float(sparse_penalty(sums["omitted_information"] / with_information))
        source = "a wider neighbourhood" if is_approximate else "the exact route"
    return {
        "delta_sparse": delta_sparse,
        "delta_sparse_from": source,
        **dict.fromkeys(FITTED_TERMS, 0.0 if models_are_true else np.nan),
        "n3_bound": 1 - alpha - delta_sparse if has_bound else np.nan,
        "n3_status": "certified" if certified else "diagnostic",
    }


def ratio_interval(
    numerator: Floats, denominator: Floats, rng: np.random.Generator
) -> tuple[float, float]:
    """The cluster bootstrap's 95% percentile interval of sum(numerator) / sum(denominator).

    Both arrays have an entry for each cluster. With under two occupied clusters the ends are NaN.
    """
    occupied = denominator > 0
    if occupied.sum() < 2:
        return np.nan, np.nan
    draws = resampled_ratios(numerator[occupied], denominator[occupied], rng)
    low, high = np.quantile(draws, [0.025, 0.975])
    return float(low), float(high)


def resampled_ratios(numerator: Floats, denominator: Floats, rng: np.random.Generator) -> Floats:
    """Bootstrap draws of sum(numerator) / sum(denominator).

    The last axis is the cluster in the arguments, and the draw in the result. Leading axes share
    their draws, so differences between them are paired.
    """
    clusters = numerator.shape[-1]
    draws = []
    for _ in range(DRAWS // DRAWS_AT_ONCE):
        chosen = rng.integers(clusters, size=(DRAWS_AT_ONCE, clusters))
        draws.append(ratio(numerator[..., chosen].sum(-1), denominator[..., chosen].sum(-1)))
    return np.concatenate(draws, axis=-1)


def ratio(numerator: Floats | float, denominator: Floats | float) -> Floats:
    """The quotient, or NaN where the denominator is not positive."""
    return numerator / np.where(np.asarray(denominator) > 0, denominator, np.nan)
