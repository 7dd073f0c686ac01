"""A run's stored answers, read a block at a time so that memory does not grow with the run."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from operator import eq

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.engine.manifest import Job, read_manifest
from geodose.engine.reducer import KEYS
from geodose.engine.store import ResultStore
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
