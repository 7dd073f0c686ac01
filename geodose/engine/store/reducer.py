"""Adds up tallies as blocks finish. It never keeps the answers to single queries.

A tally is a block's answers reduced to counts and sums, such as how many sets covered their
outcome. They are whole numbers, so tallies add up exactly in any order.

Which of a run's blocks are stored and sound, that is, readable with a correct checksum.

On a large run the workers do the reading.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from geodose.engine.store.manifest import Job, Manifest
from geodose.engine.store.records import Failure
from geodose.engine.store.results import Address, ResultStore, address, stored_addresses
from geodose.metrics.strata import Strata
from geodose.metrics.summary import Row, rates, refusal_rows, stratum_rows, summary_rows
from geodose.metrics.tally import Tally, Totals, merged, tally
from geodose.seeds import Streams

Blocks = dict[Job, list[int]]


class Check(NamedTuple):
    job: Job
    where: Address
    strata: Strata


class Checked(NamedTuple):
    job: Job
    tally: Tally | None  # of the sound blocks
    sound: int
    damaged: list[int]


def listed_blocks(folder: Path, manifest: Manifest) -> tuple[Blocks, Blocks]:
    """The blocks that have a chunk on disk, and those that have none. No chunk is read."""
    try:
        ResultStore(folder)
        addresses = stored_addresses(folder)
    except (FileNotFoundError, ValueError, KeyError, TypeError):  # no store yet, or damaged
        addresses = set()
    stored: Blocks = {}
    missing: Blocks = {}
    for job in manifest.jobs():
        within = address(manifest, job, 0)[:-1]
        for block in manifest.blocks(job):
            (stored if (*within, block) in addresses else missing).setdefault(job, []).append(block)
    return stored, missing


def checks(manifest: Manifest, stored: Blocks) -> Iterator[Check]:
    for job, blocks in stored.items():
        strata = manifest.layouts[job.configuration].strata
        yield from (Check(job, address(manifest, job, block), strata) for block in blocks)


def check_blocks(folder: Path, wanted: Iterable[Check]) -> Iterator[Checked]:
    """Read the wanted blocks. Yields, by job, the sound ones' tally and the damaged ones."""
    store = None
    for job, group in groupby(wanted, key=lambda check: check.job):
        store = store or ResultStore(folder)
        total, sound, damaged = None, 0, []
        for check in group:
            if (answers := store.read(check.where)) is None:
                damaged.append(check.where[-1])
            else:
                total, sound = merged(total, tally(answers, check.strata)), sound + 1
        yield Checked(job, total, sound, damaged)


def check_batch(folder: Path, wanted: list[Check]) -> list[Checked]:
    """`check_blocks` as a Dask task, which cannot return a generator."""
    return list(check_blocks(folder, wanted))


def in_order(manifest: Manifest, blocks: Blocks) -> Blocks:
    return {job: sorted(blocks[job]) for job in manifest.jobs() if job in blocks}


KEYS = ["configuration", "learner", "method"]


class Reducer:
    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        self.methods = manifest.experiment.methods
        self.totals = {
            (name, learner): Totals(layout.strata, len(self.methods))
            for name, layout in manifest.layouts.items()
            for learner in manifest.experiment.learners
        }
        self.blocks = manifest.block_count
        self.slow_to_read = manifest.is_slow_to_read
        self.finished = 0
        self.failures: list[Failure] = []

    def add(self, job: Job, part: Tally, blocks: int = 1) -> None:
        self.totals[job.configuration, job.learner].add(job.replication, part)
        self.finished += blocks

    def fail(self, failure: Failure) -> None:
        self._count_failed(failure, 1)
        self.failures.append(failure)

    def pardon(self, failure: Failure) -> None:
        """Take a failure back, because its block was tried again."""
        self._count_failed(failure, -1)
        self.failures.remove(failure)

    def _count_failed(self, failure: Failure, sign: int) -> None:
        rows = self.manifest.rows(failure.job, failure.block)
        totals = self.totals[failure.configuration, failure.learner]
        totals.failed += sign * (rows.stop - rows.start)

    def recover(self, folder: Path) -> Blocks:
        """Add every sound block in the store, and return the ones that are still to do."""
        stored, missing = listed_blocks(folder, self.manifest)
        self.take_checked(check_blocks(folder, checks(self.manifest, stored)), missing)
        return in_order(self.manifest, missing)

    def take_checked(self, checked: Iterable[Checked], missing: Blocks) -> None:
        """Add the tallies of the sound blocks, and put the damaged blocks into `missing`."""
        for job, part, sound, damaged in checked:
            if part:
                self.add(job, part, sound)
            if damaged:
                missing.setdefault(job, []).extend(damaged)

    def running(self) -> pd.DataFrame:
        """Each method's figures so far, over all configurations and learners."""
        parts = [totals.named("refusal") for totals in self.totals.values()]
        sums = {name: np.sum([part[name] for part in parts], axis=(0, 2)) for name in parts[0]}
        refused = sums["queries"] - sums["returned"] - sums["not_applicable"]
        counts = {"n_queries": sums["queries"].astype(int), "n_refused": refused.astype(int)}
        return pd.DataFrame(counts | rates(sums), index=pd.Index(self.methods, name="method"))

    def reductions(self) -> Iterator[tuple[Totals, list[str], float, Streams]]:
        """The arguments of `summary_rows`, for each configuration and learner."""
        experiment = self.manifest.experiment
        for (name, _), totals in self.totals.items():
            yield totals, self.methods, experiment.alpha, Streams(experiment.seed, name)

    def summary(self, reduced: list[list[Row]] | None = None) -> pd.DataFrame:
        table = self._table(reduced or [summary_rows(*some) for some in self.reductions()])
        labels = {name: layout.label for name, layout in self.manifest.layouts.items()}
        return table.assign(
            claim=table["method"].map(self.manifest.claims), data=table["configuration"].map(labels)
        )

    def strata(self) -> pd.DataFrame:
        return self._table([stratum_rows(totals, self.methods) for totals in self.totals.values()])

    def refusals(self) -> pd.DataFrame:
        table = self._table([refusal_rows(totals, self.methods) for totals in self.totals.values()])
        return table.reindex(columns=[*KEYS, "code", "count", "reason"])

    def _table(self, parts: list[list[Row]]) -> pd.DataFrame:
        rows = [
            {"configuration": name, "learner": learner, **row}
            for (name, learner), part in zip(self.totals, parts, strict=True)
            for row in part
        ]
        return pd.DataFrame(rows, columns=None if rows else KEYS)
