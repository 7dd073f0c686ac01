"""Adds up tallies as blocks finish. It never keeps the answers to single queries.

A tally is a block's answers reduced to counts and sums, such as how many sets covered their
outcome. They are whole numbers, so tallies add up exactly in any order.

A resumed or reopened run gets its tallies from the stored blocks. Reading them also shows which
are intact and which are damaged. On a large run the workers do that reading.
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

KEYS = ["configuration", "learner", "method"]  # the columns that name a row of a table

Blocks = dict[Job, list[int]]  # the numbers of some blocks of each job


class Reducer:
    """A run's totals so far, and the tables that follow from them.

    Attributes:
        totals: The sum of the tallies, by configuration and learner.
        blocks: How many blocks the run has.
        finished: How many of them are in the totals.
        failures: The blocks that failed.
    """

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
        """Add the tally of some of a job's blocks."""
        self.totals[job.configuration, job.learner].add(job.replication, part)
        self.finished += blocks

    def fail(self, failure: Failure) -> None:
        """Count a block's queries as failed."""
        self._count_failed(failure, sign=1)
        self.failures.append(failure)

    def withdraw_failure(self, failure: Failure) -> None:
        """Take a failure back, because its block was tried again."""
        self._count_failed(failure, sign=-1)
        self.failures.remove(failure)

    def _count_failed(self, failure: Failure, sign: int) -> None:
        rows = self.manifest.rows(failure.job, failure.block)
        totals = self.totals[failure.configuration, failure.learner]
        totals.failed += sign * (rows.stop - rows.start)

    def recover(self, folder: Path) -> Blocks:
        """Add every intact block in the store, and return the ones that are still to do."""
        stored, missing = listed_blocks(folder, self.manifest)
        self.take_checked(check_blocks(folder, blocks_to_check(self.manifest, stored)), missing)
        return in_order(self.manifest, missing)

    def take_checked(self, checked: Iterable["CheckedBlocks"], missing: Blocks) -> None:
        """Add the tallies of the intact blocks, and put the damaged blocks into `missing`."""
        for result in checked:
            if result.tally:
                self.add(result.job, result.tally, result.intact)
            if result.damaged:
                missing.setdefault(result.job, []).extend(result.damaged)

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
        """The table of summary.csv. `reduced` has its rows, if workers have computed them."""
        if not reduced:
            reduced = [summary_rows(*arguments) for arguments in self.reductions()]
        table = self._table(reduced)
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
        """One table from the rows of each configuration and learner, in the order of `totals`."""
        rows = [
            {"configuration": name, "learner": learner, **row}
            for (name, learner), part in zip(self.totals, parts, strict=True)
            for row in part
        ]
        return pd.DataFrame(rows, columns=None if rows else KEYS)


class BlockToCheck(NamedTuple):
    """A stored block, with what a worker needs to tally it."""

    job: Job
    where: Address
    strata: Strata


class CheckedBlocks(NamedTuple):
    """What was found on reading some stored blocks of one job."""

    job: Job
    tally: Tally | None  # of the intact blocks
    intact: int  # how many
    damaged: list[int]  # which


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
        job_address = address(manifest, job, 0)[:-1]
        for block in manifest.blocks(job):
            found_in = stored if (*job_address, block) in addresses else missing
            found_in.setdefault(job, []).append(block)
    return stored, missing


def blocks_to_check(manifest: Manifest, stored: Blocks) -> Iterator[BlockToCheck]:
    for job, blocks in stored.items():
        strata = manifest.layouts[job.configuration].strata
        for block in blocks:
            yield BlockToCheck(job, address(manifest, job, block), strata)


def check_blocks(folder: Path, wanted: Iterable[BlockToCheck]) -> Iterator[CheckedBlocks]:
    """Read the wanted blocks, which come job by job, and yield a result for each job."""
    store = None  # opened late, as there may be none if no block is wanted
    for job, blocks in groupby(wanted, key=lambda block: block.job):
        store = store or ResultStore(folder)
        total = None
        intact = 0
        damaged = []
        for block in blocks:
            answers = store.read(block.where)
            if answers is None:
                damaged.append(block.where[-1])
            else:
                total = merged(total, tally(answers, block.strata))
                intact += 1
        yield CheckedBlocks(job, total, intact, damaged)


def check_batch(folder: Path, wanted: list[BlockToCheck]) -> list[CheckedBlocks]:
    """`check_blocks` as a Dask task, which cannot return a generator."""
    return list(check_blocks(folder, wanted))


def in_order(manifest: Manifest, blocks: Blocks) -> Blocks:
    """The same blocks, in the order in which a run computes them."""
    return {job: sorted(blocks[job]) for job in manifest.jobs() if job in blocks}
