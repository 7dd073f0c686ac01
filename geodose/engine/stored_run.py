"""A run's folder, read back: live, stopped or finished."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from geodose.arrays import Floats
from geodose.engine.store.lock import is_live
from geodose.engine.store.manifest import Job, read_manifest, substrate_path
from geodose.engine.store.progress import FAILURES, status_word
from geodose.engine.store.records import read_failures
from geodose.engine.store.reducer import Reducer
from geodose.engine.store.results import Address, ResultStore, open_dataset
from geodose.errors import InputError, suggest
from geodose.metrics.fields import FIELDS
from geodose.metrics.scoring import as_pairs
from geodose.spatial.substrate import Substrate
from geodose.spatial.substrate_store import open_substrate

WHOLE_FIELDS = ("unit", "row", "site", "band", "cluster", "refusal")


def open_run(folder: str | Path) -> "Run":
    """Read a run's folder as it is at this moment. No input file or user code is needed.

    Args:
        folder: That of a finished, running or stopped run.

    Returns:
        The run.

    Examples:
        >>> run = geodose.run_experiment(
        ...     "quickstart", "runs/first", workers=1, replications=1, methods=["split"]
        ... )
        >>> geodose.open_run("runs/first").summary.equals(run.summary)
        True
    """
    folder = Path(folder).expanduser()
    live = is_live(folder)  # first, or a run that ends while it is read would look stopped
    reducer = Reducer(read_manifest(folder))
    try:
        missing = reducer.recover(folder)
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or folder}: {error.strerror}.") from error
    for failure in read_failures(folder):
        if failure.block in missing.get(failure.job, ()):
            reducer.fail(failure)
    return Run(folder, reducer, live=live)


class Run:
    """A stored run, from `open_run` or `run_experiment`.

    Attributes:
        folder: Where it is stored.
        experiment: Its settings.
        versions: Those of geodose and the libraries that computed it.
        failures: The blocks that failed, each with its `error`.
        finished_blocks: How many are stored.
        total_blocks: How many it needs.
    """

    def __init__(
        self,
        folder: Path,
        reducer: Reducer,
        summary: pd.DataFrame | None = None,
        live: bool = False,
    ) -> None:
        self.folder, self._reducer, self._summary = folder, reducer, summary
        self._manifest, self._live = reducer.manifest, live
        self.experiment = reducer.manifest.experiment
        self.versions = reducer.manifest.versions
        self.results_revision = reducer.manifest.results_revision
        self.failures = reducer.failures
        self.finished_blocks, self.total_blocks = reducer.finished, reducer.blocks

    def __repr__(self) -> str:
        return (
            f"<Run {self.folder}: {self.status}, {self.finished_blocks}/{self.total_blocks} blocks>"
        )

    @property
    def status(self) -> str:
        """One of finished, running, failed and stopped."""
        failed = len(self.failures)
        return status_word(self.finished_blocks, failed, self.total_blocks, self._live)

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each configuration, learner and method."""
        if self._summary is None:
            self._summary = self._reducer.summary()
        return self._summary

    @cached_property
    def strata(self) -> pd.DataFrame:
        """Coverage by site, band, dose bin and distance from calibration."""
        return self._reducer.strata()

    @cached_property
    def refusals(self) -> pd.DataFrame:
        """How many queries each method refused, by configuration and reason."""
        return self._reducer.refusals()

    def failure_message(self) -> str:
        """What failed, and what to do about it. The run must have `failures`."""
        return (
            f"{len(self.failures):,} of {self.total_blocks:,} blocks failed. "
            f"The first: {self.failures[0].error}\n"
            f"Details are in {self.folder / FAILURES}. The same command tries them again."
        )

    def dataset(self) -> xr.Dataset:
        """Every query, lazily. Unfinished blocks and padding are NaN."""
        return open_dataset(self.folder)

    def queries(
        self, configuration: str | None = None, learner: str | None = None, intervals: bool = False
    ) -> pd.DataFrame:
        """Every finished answer.

        Args:
            configuration: Only this one's.
            learner: Only this one's.
            intervals: Add a column with the pieces of each set.

        Returns:
            A row for each query and method, with the fields that the page on formats lists.
        """
        methods, frames = self.experiment.methods, []
        for job, store, where, answers in self._blocks(configuration, learner):
            size = answers.shape[-1]
            frame = {
                **job._asdict(),
                "method": np.repeat(methods, size),
                "query": np.tile(where[-1] * store.block_size + np.arange(size), len(methods)),
                **dict(zip(FIELDS, np.concatenate(answers, axis=1), strict=True)),
            }
            if intervals:
                frame["intervals"] = as_pairs(np.concatenate(store.intervals(where, answers)))
            frames.append(pd.DataFrame(frame))
        columns = [*Job._fields, "method", "query", *FIELDS, *["intervals"] * intervals]
        table = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=columns)
        return table.astype(dict.fromkeys(WHOLE_FIELDS, int))

    def substrate(self, configuration: str) -> Substrate:
        """The units that a configuration ran on, with their true graph."""
        layouts = self._manifest.layouts
        _require(configuration, list(layouts), "configuration")
        return open_substrate(substrate_path(self.folder, layouts[configuration].substrate))

    def _blocks(
        self, configuration: str | None, learner: str | None
    ) -> Iterator[tuple[Job, ResultStore, Address, Floats]]:
        _require(configuration, list(self._manifest.layouts), "configuration")
        _require(learner, self.experiment.learners, "learner")
        if not self.finished_blocks:
            return
        store = ResultStore(self.folder)
        jobs = (
            job
            for job in self._manifest.jobs()
            if configuration in (None, job.configuration) and learner in (None, job.learner)
        )
        for job, where, answers in store.finished(self._manifest, jobs):
            yield job, store, where, answers


def _require(name: str | None, known: list[str], kind: str) -> None:
    if name is not None and name not in known:
        raise InputError(f"The run has no {kind} {name!r}. {suggest(name, known)}")
