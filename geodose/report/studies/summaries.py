"""Pieces that several studies and the report build their tables from."""

from typing import Any

import pandas as pd

from geodose.design.config import Experiment
from geodose.engine.reducer import KEYS
from geodose.engine.stored_run import Run

Tables = dict[str, pd.DataFrame]
FIGURES = ["return_rate", "coverage", "coverage_low", "coverage_high", "mean_width"]
HEADLINE_METHODS = ("M6", "M7", "M8")  # the published method, and our own


def answered(run: Run) -> pd.DataFrame:
    """The rows of the summary with at least one finished query."""
    return run.summary[run.summary["n_queries"] > run.summary["n_failed"]]


def with_finding(finding: str, table: pd.DataFrame) -> pd.DataFrame:
    """The table, with the sentence that the terminal and the report lead with."""
    table.attrs["finding"] = finding
    return table


def options_of(experiment: Experiment, label: str) -> dict[str, Any]:
    """A method's options, with the built-in method that it uses under `use`."""
    return {"use": label, **experiment.method.get(label, {})}


def variants_of(experiment: Experiment, method: str) -> list[str]:
    return [label for label in experiment.methods if options_of(experiment, label)["use"] == method]


def headline_methods(experiment: Experiment) -> list[str]:
    chosen = [label for label in HEADLINE_METHODS if label in experiment.methods]
    return chosen or experiment.methods[:1]


def overall(summary: pd.DataFrame, alpha: float, **more_means: str) -> pd.DataFrame:
    """A row for each learner and method, in which every configuration counts alike."""
    aim = 1 - alpha - 1e-9
    marked = summary.assign(
        reached=summary["coverage"] >= aim, surely=summary["coverage_low"] >= aim
    )
    table = marked.groupby(["learner", "method"], sort=False).agg(
        configurations=("coverage", "count"),
        mean_coverage=("coverage", "mean"),
        min_coverage=("coverage", "min"),
        at_aim=("reached", "sum"),
        interval_at_aim=("surely", "sum"),
        mean_local_q05=("local_q05", "mean"),
        min_local_q05=("local_q05", "min"),
        return_rate=("return_rate", "mean"),
        mean_width=("mean_width", "mean"),
        vacuous_rate=("vacuous_rate", "mean"),
        interval_score=("interval_score", "mean"),
        **{name: (column, "mean") for name, column in more_means.items()},
    )
    return table.reset_index()


def commonest_refusal(refusals: pd.DataFrame, keys: list[str] = KEYS) -> pd.DataFrame:
    counts = refusals.groupby([*keys, "code"], as_index=False)["count"].sum()
    most = counts.sort_values("count", ascending=False, kind="stable").drop_duplicates(keys)
    return most[[*keys, "code"]].rename(columns={"code": "commonest_refusal"})
