"""Adds up tallies as blocks finish. It never holds a query's row."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from geodose.engine.failures import Failure
from geodose.engine.manifest import Job, Manifest
from geodose.engine.store import ResultStore, address
from geodose.metrics.summary import Row, rates, refusal_rows, stratum_rows, summary_rows
from geodose.metrics.tally import Tally, Totals, tally
from geodose.seeds import Streams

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
        self.finished = 0
        self.failures: list[Failure] = []

    def add(self, job: Job, part: Tally) -> None:
        self.totals[job.configuration, job.learner].add(job.replication, part)
        self.finished += 1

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

    def recover(self, folder: Path) -> dict[Job, list[int]]:
        """Add every sound block in the store, and return the ones that are still to do."""
        missing: dict[Job, list[int]] = {}
        try:
            store = ResultStore(folder)
        except (FileNotFoundError, ValueError, KeyError, TypeError):  # no store yet, or damaged
            return {job: list(self.manifest.blocks(job)) for job in self.manifest.jobs()}
        for job in self.manifest.jobs():
            for block in self.manifest.blocks(job):
                answers = store.read(address(self.manifest, job, block))
                if answers is None:
                    missing.setdefault(job, []).append(block)
                else:
                    self.add(job, tally(answers, self.manifest.layouts[job.configuration].strata))
        return missing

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
