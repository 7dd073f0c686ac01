"""Reduces the real-data suite, and the simulated trials, to the files in docs/results/.

    python benchmarks/results/collect_real.py RUNS [FILE ...]

RUNS holds a folder for each experiment, under its name. Further methods may have been run on their
own, into folders such as real-meuse+M8: the seeds give them the same queries. Only the methods
that a change has touched need be run again, for the others keep their rows. Name some files, such
as plot-trials, to make only those.
"""

import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import geodose
from geodose.engine.stored_run import Run
from geodose.report.studies.effects import by_replication

RESULTS = Path(__file__).parents[2] / "docs" / "results"
PEERS = ["kriging", "gpboost", "quantile-forest", "cv-plus"]
SCORE_COLUMNS = ["n_queries", "return_rate", "coverage", "mean_width", "interval_score", "rmse"]
PLANTED_COLUMNS = ["lowest_dose_coverage", "true_effect", "effect_bias", "curve_error", "regret"]


def finished_runs(folder: Path, name: str) -> list[Run]:
    """An experiment's run, and then those of further methods."""
    paths = [folder / name, *sorted(folder.glob(f"{name}+*"))]
    runs = [geodose.open_run(path) for path in paths]
    for run in runs:
        if run.status != "finished":
            raise SystemExit(f"{run.folder} is not finished.")
    return runs


def earlier_rows(name: str) -> pd.DataFrame:
    """An experiment's rows in the present files of docs/results/."""
    files = ["real-received", "real-planted"] if name.startswith("real-") else [name]
    table = pd.concat(pd.read_csv(RESULTS / f"{file}.csv") for file in files)
    return table[table["data"] == name.removeprefix("real-")]


def against_the_best_peer(runs: list[Run], rows: pd.DataFrame) -> pd.DataFrame:
    """Each row's interval score over the best peer's, on the queries that both answered."""
    configuration = rows["configuration"].iloc[0]
    rows = rows.set_index("method")
    with_configuration = (run for run in runs if configuration in run.experiment.configurations)
    queries = pd.concat(run.queries(configuration) for run in with_configuration)
    queries = queries.drop_duplicates(["replication", "query", "method"])
    scores = queries.pivot(
        index=["replication", "query"], columns="method", values="interval_score"
    )
    best = rows.loc[PEERS, "interval_score"].idxmin()
    is_planted = bool(runs[0].experiment.configurations[configuration].planted_design)
    for method, row in rows.iterrows():
        if method in scores and best in scores:
            own_score, peer_score = scores[[method, best]].dropna().mean().to_numpy()
        elif (rows.loc[[method, best], "return_rate"] == 1).all():
            own_score, peer_score = rows.loc[[method, best], "interval_score"].to_numpy()
        elif row["best_peer"] == best and method not in scores and best not in scores:
            continue  # both rows are earlier ones, and so is their ratio
        elif is_planted:  # no table shows these ratios
            own_score = peer_score = np.nan
        else:
            raise SystemExit(
                f"Some sets of {configuration} were refused. Run both {method} and {best} again."
            )
        rows.loc[method, "score_ratio"] = own_score / peer_score
    return rows.assign(best_peer=best).reset_index()


def method_scores(folder: Path, name: str) -> pd.DataFrame:
    """A row for each configuration and method. New rows replace the earlier ones."""
    runs = finished_runs(folder, name)
    summary = pd.concat(run.summary for run in runs).drop_duplicates(["configuration", "method"])
    strata = pd.concat(run.strata for run in runs).query("by == 'dose'")
    strata = strata.drop_duplicates(["configuration", "method", "stratum"])
    experiment = runs[0].experiment
    earlier = earlier_rows(name)
    parts = []
    for configuration, rows in summary.groupby("configuration", sort=False):
        rows = rows[["configuration", "method", *SCORE_COLUMNS, *PLANTED_COLUMNS]]
        if experiment.configurations[configuration].planted_design:
            by_dose = strata[strata["configuration"] == configuration].groupby("method")["coverage"]
            ends = {"coverage_at_lowest": by_dose.first(), "coverage_at_highest": by_dose.last()}
            rows = rows.join(pd.DataFrame(ends), on="method")
        if experiment.data:
            rows = rows[rows["return_rate"] > 0]
        rows = pd.concat([earlier[earlier["configuration"] == configuration], rows])
        rows = rows.drop_duplicates("method", keep="last").sort_values("method")
        parts.append(against_the_best_peer(runs, rows))
    table = pd.concat(parts).assign(data=name.removeprefix("real-"))
    first = ["data", "configuration", "method"]
    return table[[*first, *table.columns.drop(first)]]


def effects(folder: Path, name: str) -> pd.DataFrame:
    """A row for each planting and method that estimates effects."""
    table = pd.concat(by_replication(run) for run in finished_runs(folder, name))
    table = table.drop_duplicates(["configuration", "replication", "method"])
    return table.assign(data=name.removeprefix("real-"))


def end_doses(folder: Path) -> pd.DataFrame:
    """The means and Monte Carlo errors of the file that benchmarks/end_doses.py wrote."""
    groups = pd.read_csv(folder / "end-doses.csv").drop(columns="seed").groupby(["cells", "dose"])
    table = groups.mean().join(groups.sem().add_suffix("_mcse"))
    return table.assign(seeds=groups.size()).reset_index()


def lasrosas() -> pd.DataFrame:
    """The trial's curve, beside its plain means and a least-squares parabola. Also draws it."""
    trial = pd.read_csv(Path(os.environ["GEODOSE_DATA"], "lasrosas-1999.csv"))
    model = geodose.ConformalDoseRegressor(treatment="nitro", features=["topo", "bv"])
    curve = model.fit(trial, "yield").response(trial)
    figure = geodose.plot_curve(curve, trial["nitro"])
    figure.savefig(RESULTS.parent / "img/lasrosas-curve.png", dpi=100)
    means = trial.groupby("nitro")["yield"].mean().to_numpy()
    parabola = np.polyval(np.polyfit(trial["nitro"], trial["yield"], 2), curve["dose"])
    kept = curve[["dose", "mean", "effect", "effect_lower", "effect_upper"]]
    return kept.assign(plain_means=means - means[0], parabola=parabola - parabola[0])


def real_names(folder: Path) -> list[str]:
    return sorted(path.name for path in folder.glob("real-*") if "+" not in path.name)


@cache
def real_scores(folder: Path) -> pd.DataFrame:
    return pd.concat(method_scores(folder, name) for name in real_names(folder))


# A planted configuration has a space in its name, between its design and its response.
FILES = {
    "real-received": lambda folder: real_scores(folder).query("~configuration.str.contains(' ')"),
    "real-planted": lambda folder: real_scores(folder).query("configuration.str.contains(' ')"),
    "planted": lambda folder: method_scores(folder, "planted"),
    "plot-trials": lambda folder: method_scores(folder, "plot-trials"),
    "effects": lambda folder: pd.concat(
        effects(folder, name) for name in [*real_names(folder), "planted"]
    ),
    "end-doses": end_doses,
    "lasrosas": lambda _: lasrosas(),
}

if __name__ == "__main__":
    for name in sys.argv[2:] or FILES:
        table = FILES[name](Path(sys.argv[1])).dropna(axis=1, how="all")
        table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.4g")
