"""From totals to the tables that a run reports."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geodose.arrays import Floats
from geodose.inference.gates import Refusal
from geodose.metrics.bootstrap import ratio, ratio_interval
from geodose.metrics.ladder import ladder
from geodose.metrics.tally import Totals
from geodose.seeds import Streams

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
