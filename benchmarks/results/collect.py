"""Reduces finished runs to the small files in docs/results/.

    python benchmarks/results/collect.py RUNS [FILE...]

RUNS holds a folder for each experiment, under its name. A FILE is named without its suffix, and by
default all are written.

Intervals resample replication x site clusters, the same ones in every configuration, because
families share their random numbers. The gates refuse all of a replication's sites at once, so their
figures resample whole replications.
"""

import sys
import warnings
from fnmatch import fnmatchcase
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import geodose

RESULTS = Path(__file__).parents[2] / "docs" / "results"
KEPT = [
    *("configuration", "learner", "method", "n_queries", "return_rate", "coverage", "coverage_low"),
    *("coverage_high", "local_q05", "mean_width", "vacuous_rate", "interval_score"),
    *("delta_sparse", "n3_status"),
]
DRAWS = 2000
GATED = ("return rate", "applicability", "false support")


def summary(run: str) -> pd.DataFrame:
    return pd.read_csv(RUNS / run / "summary.csv")[KEPT]


@cache
def queries(run: str) -> pd.DataFrame:
    table = geodose.open_run(RUNS / run).queries()
    return table.assign(cluster=table.groupby(["replication", "site"]).ngroup())


def cluster_weights(table: pd.DataFrame) -> np.ndarray:
    """(draw, cluster). The first draw is the data as they are."""
    count = table["cluster"].max() + 1
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), DRAWS)
    return np.vstack([np.ones(count), draws])


def fifth_percentile(values: np.ndarray) -> np.ndarray:
    """Over the last axis, without NaN. `np.nanquantile` would loop over every draw in Python."""
    ordered, last = np.sort(values), np.maximum(np.isfinite(values).sum(-1, keepdims=True) - 1, 0)
    position = 0.05 * last
    low, high = (
        np.take_along_axis(ordered, f(position).astype(int), -1) for f in (np.floor, np.ceil)
    )
    return (low + position % 1 * (high - low))[..., 0]


def figures(rows: pd.DataFrame, weights: np.ndarray) -> dict[str, np.ndarray]:
    def mean(values: pd.Series, *by: str) -> np.ndarray:
        """(draw, configuration, stratum), over the rows where the values apply."""
        keys = [rows["configuration"], rows[by[0]] if by else rows["site"] * 0, rows["cluster"]]
        grouped = values.astype(float).groupby(keys).agg(["sum", "count"]).to_xarray().fillna(0)
        used = weights[:, grouped["cluster"].to_numpy()]
        total, count = (
            np.einsum("dk,csk->dcs", used, grouped[n].to_numpy()) for n in ("sum", "count")
        )
        return total / count

    returned, applies = rows["refusal"] == 0, rows["refusal"] != geodose.Refusal.NOT_APPLICABLE
    coverage = mean(rows["covered"])[..., 0]
    strata = np.concatenate([mean(rows["covered"], by) for by in ("site", "band")], axis=2)
    local = fifth_percentile(strata)
    averaged = {
        "mean coverage": rows["covered"],
        "return rate": returned.where(applies),
        "applicability": applies,
        "vacuous rate": rows["vacuous"],
        "false support": returned * rows["oracle_refuses"],
        "width": rows["width"],
    }
    return {name: np.nanmean(mean(values)[..., 0], axis=1) for name, values in averaged.items()} | {
        "lowest coverage": np.nanmin(coverage, axis=1),
        "highest coverage": np.nanmax(coverage, axis=1),
        "cases at 0.90 or more": (coverage >= 0.9).sum(axis=1),
        "mean local q05": np.nanmean(local, axis=1),
        "lowest local q05": np.nanmin(local, axis=1),
    }


def route_gaps(table: pd.DataFrame, weights: np.ndarray) -> dict[str, np.ndarray]:
    sparse, exact = (table[table["method"] == name].reset_index() for name in ("M6", "M6-exact"))
    both = sparse["pvalue"].notna() & exact["pvalue"].notna()
    gap = (sparse["pvalue"] - exact["pvalue"]).abs()[both].to_numpy()
    changed = (sparse["covered"] != exact["covered"])[both].to_numpy()
    used = weights[:, sparse["cluster"][both]]
    quantiles = {"p gap q90": 0.9, "p gap q95": 0.95, "p gap q99": 0.99, "largest p gap": 1.0}
    resampled = np.array(
        [np.quantile(gap.repeat(w.astype(int)), [*quantiles.values()]) for w in used]
    )
    means = {
        "mean p gap": used @ gap / used.sum(1),
        "changed decisions": used @ changed / used.sum(1),
    }
    return means | dict(zip(quantiles, resampled.T, strict=True))


def beside_published() -> pd.DataFrame:
    published, parts = pd.read_csv(RESULTS / "published.csv"), []
    for (run, method, pattern), wanted in published.groupby(["run", "method", "configurations"]):
        table = queries(run)
        chosen = table["configuration"].map(
            lambda name, pattern=pattern: fnmatchcase(name, pattern)
        )
        weights = cluster_weights(table)
        draws = figures(table[chosen & (table["method"] == method)], weights)
        whole = table.assign(cluster=table.groupby("replication").ngroup())
        by_replication = figures(
            whole[chosen & (table["method"] == method)], cluster_weights(whole)
        )
        draws |= {name: by_replication[name] for name in GATED}
        if run == "vecchia":
            draws |= route_gaps(table, weights)
        values = np.array([draws[figure] for figure in wanted["figure"]])
        low, high = np.nanquantile(values[:, 1:], [0.025, 0.975], axis=1)
        beside = {"width": draws["width"][0], "returned": draws["return rate"][0]}
        parts.append(wanted.assign(ours=values[:, 0], low=low, high=high, **beside))
    return pd.concat(parts).sort_index()


def harder_targets() -> pd.DataFrame:
    """The same sets, held against outcomes whose error is larger by a factor."""
    table = pd.concat(
        [queries("minedosebench"), queries("comparators").query("method.str[0] == 'E'")]
    )
    table = table[table["method"].isin(["M2", "M5", "E1", "E2"]) & (table["refusal"] == 0)]
    rows = []
    for factor in (1.0, 1.1, 1.2):
        outcome = table["prediction"] + factor * (table["outcome"] - table["prediction"])
        covered = outcome.between(table["lower"], table["upper"])
        means = covered.groupby([table["method"], table["configuration"]]).mean()
        rows.append(means.groupby("method").mean().rename(f"errors x {factor}"))
    return pd.concat(rows, axis=1).reset_index()


def by_distance() -> pd.DataFrame:
    table = queries("m7").query("method == 'M6'")
    distance = pd.cut(
        table["distance"], [0, 1.5, 6, np.inf], labels=["touching", "up to 6", "over 6"]
    )
    table = table.assign(returned=table["refusal"] == 0)
    return table.groupby(distance)[["covered", "width", "vacuous", "returned"]].mean().reset_index()


SUMMARISED = [
    *("minedosebench", "endpoints", "treatment-density", "comparators", "leave-site-out", "gaps"),
    *("vecchia", "oracle", "controlled", "factorisation", "hunter", "sentinel2", "m7", "hard"),
]
FILES = {
    **{name: partial(summary, name) for name in SUMMARISED},
    "beside-published": beside_published,
    "harder-targets": harder_targets,
    "by-distance": by_distance,
}

if __name__ == "__main__":
    RUNS = Path(sys.argv[1])
    warnings.simplefilter("ignore", RuntimeWarning)  # a resample can leave a stratum empty
    for name in sys.argv[2:] or FILES:
        FILES[name]().to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.5g")
