"""Reads a run's answers and summary, for the studies and the report.

Stored answers are read a block at a time, so that memory does not grow with the run.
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
from geodose.engine.store.manifest import Job, Manifest
from geodose.engine.store.reducer import KEYS
from geodose.engine.store.results import ResultStore
from geodose.engine.stored_run import Run
from geodose.metrics.fields import FIELDS

MAIN_COLUMNS = ["return_rate", "coverage", "coverage_low", "coverage_high", "mean_width"]
HEADLINE_METHODS = ("M6", "M7", "M8")  # the published method, and geodose's own
ROUNDING = 1e-9  # a smaller difference is floating-point error

Tables = dict[str, pd.DataFrame]  # a study's tables by subtitle; that of its main table is ""
Fields = dict[str, Floats]  # stored fields by name; each is (method, query)
JobFilter = Callable[[Job], bool]


def manifest_of(run: Run) -> Manifest:
    """The run.json that the run was opened with. It is not part of `Run`'s public interface."""
    return run._manifest


def blocks(run: Run, wanted: JobFilter | None = None) -> Iterator[tuple[Job, Fields]]:
    """The finished blocks of the wanted jobs; by default, of all."""
    if not run.finished_blocks:
        return
    manifest = manifest_of(run)
    jobs = (job for job in manifest.jobs() if wanted is None or wanted(job))
    for job, _, answers in ResultStore(run.folder).finished(manifest, jobs):
        by_field = answers.transpose(1, 0, 2)  # from (method, field, query)
        yield job, dict(zip(FIELDS, by_field, strict=True))


def replications(run: Run, names: list[str], wanted: JobFilter) -> Iterator[tuple[Job, Fields]]:
    """The named fields of each wanted job, with its finished blocks joined."""
    for job, group in groupby(blocks(run, wanted), key=lambda block: block[0]):
        parts = [np.array([fields[name] for name in names]) for _, fields in group]
        yield job, dict(zip(names, np.concatenate(parts, axis=-1), strict=True))


def first_replication(
    run: Run, configuration: str, learner: str, names: list[str]
) -> tuple[Job, Fields] | None:
    """The earliest replication that has a finished block, with its named fields, if any has."""
    for number in run.experiment.replications_of(configuration):
        is_this_job = partial(eq, Job(configuration, learner, number))
        found = next(replications(run, names, is_this_job), None)
        if found is not None:
            return found
    return None


def means(run: Run, quantities: Callable[[Fields], Fields]) -> pd.DataFrame:
    """The mean of each quantity where it is not NaN, by configuration, learner and method.

    `quantities` turns a block's fields into named (method, query) arrays.
    """
    totals: dict[tuple[str, str], Floats] = {}  # each is (2, quantity, method)
    names: list[str] = []
    for job, fields in blocks(run):
        named = quantities(fields)
        names = list(named)
        values = np.array(list(named.values()), float)
        key = (job.configuration, job.learner)
        totals[key] = totals.get(key, 0) + sum_and_count(values, axis=-1)
    rows = []
    for key, (sums, counts) in totals.items():
        averages = sums / np.where(counts > 0, counts, np.nan)
        for index, method in enumerate(run.experiment.methods):
            rows.append((*key, method, *averages[:, index]))
    return pd.DataFrame(rows, columns=[*KEYS, *names])


def sum_and_count(values: Floats, axis: int) -> Floats:
    """The sum and the count of the values that are not NaN, stacked on a new first axis."""
    return np.array([np.nansum(values, axis=axis), (~np.isnan(values)).sum(axis=axis)])


def answered(run: Run) -> pd.DataFrame:
    """The rows of the summary with at least one finished query."""
    return run.summary[run.summary["n_queries"] > run.summary["n_failed"]]


def overall(summary: pd.DataFrame, alpha: float, **more_means: str) -> pd.DataFrame:
    """A row for each learner and method, in which every configuration has the same weight.

    Each of `more_means` names a further column, and gives the column of `summary` to average.
    """
    aim = 1 - alpha - ROUNDING
    marked = summary.assign(
        at_aim=summary["coverage"] >= aim, interval_at_aim=summary["coverage_low"] >= aim
    )
    table = marked.groupby(["learner", "method"], sort=False).agg(
        configurations=("coverage", "count"),
        mean_coverage=("coverage", "mean"),
        min_coverage=("coverage", "min"),
        at_aim=("at_aim", "sum"),
        interval_at_aim=("interval_at_aim", "sum"),
        mean_local_q05=("local_q05", "mean"),
        min_local_q05=("local_q05", "min"),
        return_rate=("return_rate", "mean"),
        mean_width=("mean_width", "mean"),
        vacuous_rate=("vacuous_rate", "mean"),
        interval_score=("interval_score", "mean"),
        **{name: (column, "mean") for name, column in more_means.items()},
    )
    return table.reset_index()


def with_finding(finding: str, table: pd.DataFrame) -> pd.DataFrame:
    """The table, with the sentence that the terminal and the report lead with."""
    table.attrs["finding"] = finding
    return table


def options_of(experiment: Experiment, label: str) -> dict[str, Any]:
    """A new dict of a method's options, with the built-in method that it uses under `use`."""
    return {"use": label, **experiment.method.get(label, {})}


def headline_methods(experiment: Experiment) -> list[str]:
    """Those of `HEADLINE_METHODS` that ran, or else the experiment's first method."""
    present = [label for label in HEADLINE_METHODS if label in experiment.methods]
    return present or experiment.methods[:1]
