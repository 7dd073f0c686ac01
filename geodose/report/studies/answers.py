"""Pieces that several studies and the report build their tables from.

A run's stored answers, read a block at a time so that memory does not grow with the run.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from operator import eq
from typing import Any

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.design.config import Experiment
from geodose.engine.store.manifest import Job, read_manifest
from geodose.engine.store.reducer import KEYS
from geodose.engine.store.results import ResultStore
from geodose.engine.stored_run import Run
from geodose.metrics.fields import FIELDS

Fields = dict[str, Floats]  # each is (method, query)
Wanted = Callable[[Job], bool]


def blocks(run: Run, wanted: Wanted | None = None) -> Iterator[tuple[Job, Fields]]:
    """The finished blocks of the wanted jobs; by default, of all."""
    if not run.finished_blocks:
        return
    manifest, store = read_manifest(run.folder), ResultStore(run.folder)
    for job, _, answers in store.finished(manifest, filter(wanted, manifest.jobs())):
        yield job, dict(zip(FIELDS, answers.transpose(1, 0, 2), strict=True))


def replications(run: Run, names: list[str], wanted: Wanted) -> Iterator[tuple[Job, Fields]]:
    """The named fields of each wanted job, with its finished blocks joined."""
    for job, group in groupby(blocks(run, wanted), key=lambda block: block[0]):
        parts = [np.array([fields[name] for name in names]) for _, fields in group]
        yield job, dict(zip(names, np.concatenate(parts, axis=-1), strict=True))


def first_replication(run: Run, configuration: str, learner: str, names: list[str]) -> Fields:
    """The named fields of the earliest replication that has a finished block.

    Its number is under "replication". The result is empty if no block is finished.
    """
    for number in run.experiment.replications_of(configuration):
        is_wanted = partial(eq, Job(configuration, learner, number))
        for _, fields in replications(run, names, is_wanted):
            return fields | {"replication": np.array(number)}
    return {}


def means(run: Run, quantities: Callable[[Fields], Fields]) -> pd.DataFrame:
    """The mean of each quantity where it is not NaN, by configuration, learner and method."""
    totals: dict[tuple[str, str], Floats] = {}
    names: list[str] = []
    for job, fields in blocks(run):
        named = quantities(fields)
        names, values = list(named), np.array(list(named.values()), float)
        part = np.array([np.nansum(values, axis=-1), (~np.isnan(values)).sum(axis=-1)])
        totals[job[:2]] = totals.get(job[:2], 0) + part
    rows = [
        (*key, method, *(sums / np.where(counts > 0, counts, np.nan))[:, index])
        for key, (sums, counts) in totals.items()
        for index, method in enumerate(run.experiment.methods)
    ]
    return pd.DataFrame(rows, columns=[*KEYS, *names])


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
