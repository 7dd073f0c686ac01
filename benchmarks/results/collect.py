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
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import geodose

RESULTS = Path(__file__).parents[2] / "docs" / "results"
# The experiments whose summaries are kept, and the columns that are kept of them.
SUMMARISED = [
    "minedosebench",
    "endpoints",
    "treatment-density",
    "comparators",
    "leave-site-out",
    "gaps",
    "vecchia",
    "oracle",
    "controlled",
    "factorisation",
    "hunter",
    "sentinel2",
    "m7",
    "hard",
]
SUMMARY_COLUMNS = [
    "configuration",
    "learner",
    "method",
    "n_queries",
    "return_rate",
    "coverage",
    "coverage_low",
    "coverage_high",
    "local_q05",
    "mean_width",
    "vacuous_rate",
    "interval_score",
    "delta_sparse",
    "n3_status",
]
BOOTSTRAP_DRAWS = 2000
GATE_FIGURES = ("return rate", "applicability", "false support")
GAP_QUANTILES = {"p gap q90": 0.9, "p gap q95": 0.95, "p gap q99": 0.99, "largest p gap": 1.0}

Draws = dict[str, np.ndarray]  # each figure's value in every draw, by its name in published.csv


def beside_published(runs: Path) -> pd.DataFrame:
    """The rows of published.csv, each with our own figure and its 95% bootstrap interval."""
    published = pd.read_csv(RESULTS / "published.csv")
    parts = []
    for (run, method, pattern), wanted in published.groupby(["run", "method", "configurations"]):
        table = queries(runs / run)
        matching = [name for name in table["configuration"].unique() if fnmatchcase(name, pattern)]
        chosen = table["configuration"].isin(matching) & (table["method"] == method)
        weights = bootstrap_weights(table)
        draws = resampled_figures(table[chosen], weights)

        by_replication = table.assign(cluster=table.groupby("replication").ngroup())
        gate_draws = resampled_figures(by_replication[chosen], bootstrap_weights(by_replication))
        draws |= {name: gate_draws[name] for name in GATE_FIGURES}
        if run == "vecchia":
            draws |= resampled_route_gaps(table, weights)

        values = np.array([draws[figure] for figure in wanted["figure"]])
        low, high = np.nanquantile(values[:, 1:], [0.025, 0.975], axis=1)
        part = wanted.assign(
            ours=values[:, 0],
            low=low,
            high=high,
            width=draws["width"][0],
            returned=draws["return rate"][0],
        )
        parts.append(part)
    return pd.concat(parts).sort_index()


def harder_targets(runs: Path) -> pd.DataFrame:
    """The coverage of the same sets, for outcomes whose error is larger by a factor."""
    comparators = queries(runs / "comparators").query("method.str[0] == 'E'")
    table = pd.concat([queries(runs / "minedosebench"), comparators])
    table = table[table["method"].isin(["M2", "M5", "E1", "E2"]) & (table["refusal"] == 0)]
    columns = []
    for factor in (1.0, 1.1, 1.2):
        outcome = table["prediction"] + factor * (table["outcome"] - table["prediction"])
        covered = outcome.between(table["lower"], table["upper"])
        coverage = covered.groupby([table["method"], table["configuration"]]).mean()
        columns.append(coverage.groupby("method").mean().rename(f"errors x {factor}"))
    return pd.concat(columns, axis=1).reset_index()


def by_distance(runs: Path) -> pd.DataFrame:
    """M6's figures by the target's distance from the nearest calibration unit, in unit spacings."""
    table = queries(runs / "m7").query("method == 'M6'")
    distance = pd.cut(
        table["distance"], [0, 1.5, 6, np.inf], labels=["touching", "up to 6", "over 6"]
    )
    table = table.assign(returned=table["refusal"] == 0)
    return table.groupby(distance)[["covered", "width", "vacuous", "returned"]].mean().reset_index()


@cache
def queries(folder: Path) -> pd.DataFrame:
    """A run's queries, with a `cluster` for each replication and site."""
    table = geodose.open_run(folder).queries()
    return table.assign(cluster=table.groupby(["replication", "site"]).ngroup())


def bootstrap_weights(table: pd.DataFrame) -> np.ndarray:
    """(draw, cluster): how often each cluster is drawn. The first draw is the data as they are."""
    count = table["cluster"].max() + 1
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), BOOTSTRAP_DRAWS)
    return np.vstack([np.ones(count), draws])


def resampled_figures(rows: pd.DataFrame, weights: np.ndarray) -> Draws:
    """One method's figures, in which every configuration of `rows` has the same weight."""

    def stratum_means(values: pd.Series, stratum: pd.Series) -> np.ndarray:
        """(draw, configuration, stratum), over the rows where the values are not NaN."""
        keys = [rows["configuration"], stratum, rows["cluster"]]
        grouped = values.astype(float).groupby(keys).agg(["sum", "count"]).to_xarray().fillna(0)
        used = weights[:, grouped["cluster"].to_numpy()]
        total = np.einsum("dk,csk->dcs", used, grouped["sum"].to_numpy())
        count = np.einsum("dk,csk->dcs", used, grouped["count"].to_numpy())
        return total / count

    def configuration_means(values: pd.Series) -> np.ndarray:
        """(draw, configuration)."""
        one_stratum = pd.Series(0, rows.index, name="stratum")
        return stratum_means(values, one_stratum)[..., 0]

    returned = rows["refusal"] == 0
    applies = rows["refusal"] != geodose.Refusal.NOT_APPLICABLE
    averaged = {
        "mean coverage": rows["covered"],
        "return rate": returned.where(applies),
        "applicability": applies,
        "vacuous rate": rows["vacuous"],
        "false support": returned * rows["oracle_refuses"],
        "width": rows["width"],
    }
    draws = {
        name: np.nanmean(configuration_means(values), axis=1) for name, values in averaged.items()
    }
    coverage = configuration_means(rows["covered"])
    by_site = stratum_means(rows["covered"], rows["site"])
    by_band = stratum_means(rows["covered"], rows["band"])
    local_q05 = fifth_percentile(np.concatenate([by_site, by_band], axis=2))
    return draws | {
        "lowest coverage": np.nanmin(coverage, axis=1),
        "highest coverage": np.nanmax(coverage, axis=1),
        "cases at 0.90 or more": (coverage >= 0.9).sum(axis=1),
        "mean local q05": np.nanmean(local_q05, axis=1),
        "lowest local q05": np.nanmin(local_q05, axis=1),
    }


def resampled_route_gaps(table: pd.DataFrame, weights: np.ndarray) -> Draws:
    """Figures of the gap between M6's p-values by the sparse and by the exact route."""
    sparse = table[table["method"] == "M6"].reset_index()
    exact = table[table["method"] == "M6-exact"].reset_index()
    both = sparse["pvalue"].notna() & exact["pvalue"].notna()
    gap = (sparse["pvalue"] - exact["pvalue"]).abs()[both].to_numpy()
    changed = (sparse["covered"] != exact["covered"])[both].to_numpy()
    repeats = weights[:, sparse["cluster"][both]]  # (draw, target)
    levels = list(GAP_QUANTILES.values())
    quantiles = np.array([np.quantile(gap.repeat(draw.astype(int)), levels) for draw in repeats])
    return {
        "mean p gap": repeats @ gap / repeats.sum(axis=1),
        "changed decisions": repeats @ changed / repeats.sum(axis=1),
        **dict(zip(GAP_QUANTILES, quantiles.T, strict=True)),
    }


def fifth_percentile(values: np.ndarray) -> np.ndarray:
    """Over the last axis, without NaN. `np.nanquantile` would loop over every draw in Python."""
    ordered = np.sort(values)  # NaN comes last
    last = np.maximum(np.isfinite(values).sum(axis=-1, keepdims=True) - 1, 0)
    position = 0.05 * last
    low = np.take_along_axis(ordered, np.floor(position).astype(int), axis=-1)
    high = np.take_along_axis(ordered, np.ceil(position).astype(int), axis=-1)
    return (low + position % 1 * (high - low))[..., 0]


# The files that are computed from the runs' queries.
COMPUTED = {
    "beside-published": beside_published,
    "harder-targets": harder_targets,
    "by-distance": by_distance,
}

if __name__ == "__main__":
    runs = Path(sys.argv[1])
    warnings.simplefilter("ignore", RuntimeWarning)  # a resample can leave a stratum empty
    for name in sys.argv[2:] or [*SUMMARISED, *COMPUTED]:
        if name in SUMMARISED:
            table = pd.read_csv(runs / name / "summary.csv")[SUMMARY_COLUMNS]
        else:
            table = COMPUTED[name](runs)
        table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.5g")
