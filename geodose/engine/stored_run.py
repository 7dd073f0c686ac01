"""A run's folder, read back: live, stopped or finished."""

from collections.abc import Iterator
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geodose.arrays import Floats
from geodose.engine.monitoring.status import (
    error_counts,
    interval,
    number,
    progress_line,
    refusal_lines,
    size_lines,
)
from geodose.engine.store.lock import is_live
from geodose.engine.store.manifest import Job, read_manifest, substrate_path
from geodose.engine.store.progress import FAILURES, status_word
from geodose.engine.store.records import read_failures
from geodose.engine.store.reducer import Reducer
from geodose.engine.store.results import Address, ResultStore, open_dataset
from geodose.errors import InputError, suggest
from geodose.methods.names import with_name
from geodose.metrics.fields import FIELDS
from geodose.metrics.scoring import as_pairs
from geodose.spatial.substrate import Substrate
from geodose.spatial.substrate_store import open_substrate

INTEGER_FIELDS = ("unit", "row", "site", "band", "cluster", "refusal")
MOST_SHOWN_ROWS = 60  # of the summary, in a notebook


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
    """A stored run, from `open_run`, `run_experiment` or `evaluate`.

    A notebook shows its status, its size, its summary, its refusals and its failures.

    Attributes:
        folder: Where it is stored.
        experiment: Its settings.
        versions: Those of geodose and the libraries that computed it.
        failures: The blocks that failed, each with its `error`.
        finished_blocks: How many are stored.
        total_blocks: How many it needs.
        studies: The studies that the call which made this run computed, by name. Each has a
            `title`, `tables` (DataFrames by subtitle), `findings`, and a `problem` if it has no
            table. It is empty after `open_run`.
    """

    def __init__(
        self,
        folder: Path,
        reducer: Reducer,
        summary: pd.DataFrame | None = None,
        live: bool = False,
        planned: bool = False,
    ) -> None:
        manifest = reducer.manifest
        self.folder = folder
        self.experiment = manifest.experiment
        self.versions = manifest.versions
        self.results_revision = manifest.results_revision
        self.failures = reducer.failures
        self.finished_blocks = reducer.finished
        self.total_blocks = reducer.blocks
        self.studies: dict[str, Any] = {}
        self._studies_write_error = ""  # why their tables are not in the folder
        self._reducer = reducer
        self._manifest = manifest
        self._summary = summary
        self._live = live
        self._planned = planned  # by a dry run, so nothing of it is in the folder

    def __repr__(self) -> str:
        return (
            f"<Run {self.folder}: {self.status}, {self.finished_blocks}/{self.total_blocks} blocks>"
        )

    def _repr_html_(self) -> str:
        return _as_html(self)

    @property
    def status(self) -> str:
        """One of finished, running, failed and stopped; or planned, after a dry run."""
        if self._planned:
            return "planned"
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

    def dataset(self) -> xr.Dataset:
        """Every query, lazily. Unfinished blocks and padding are NaN."""
        self._require_stored()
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
        methods = self.experiment.methods
        frames = []
        for job, store, where, answers in self._blocks(configuration, learner):
            size = answers.shape[-1]
            first_query = where[-1] * store.block_size
            frame = {
                **job._asdict(),
                "method": np.repeat(methods, size),
                "query": np.tile(first_query + np.arange(size), len(methods)),
                **dict(zip(FIELDS, np.concatenate(answers, axis=1), strict=True)),
            }
            if intervals:
                frame["intervals"] = as_pairs(np.concatenate(store.intervals(where, answers)))
            frames.append(pd.DataFrame(frame))
        columns = [*Job._fields, "method", "query", *FIELDS]
        if intervals:
            columns.append("intervals")
        table = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=columns)
        return table.astype(dict.fromkeys(INTEGER_FIELDS, int))

    def substrate(self, configuration: str) -> Substrate:
        """The units that a configuration ran on, with their true graph."""
        self._require_stored()
        layouts = self._manifest.layouts
        _check_name(configuration, list(layouts), "configuration")
        return open_substrate(substrate_path(self.folder, layouts[configuration].substrate))

    def _require_stored(self) -> None:
        if self._planned:
            raise InputError("A dry run stores nothing. Run the experiment without `dry_run`.")

    def _blocks(
        self, configuration: str | None, learner: str | None
    ) -> Iterator[tuple[Job, ResultStore, Address, Floats]]:
        """Each finished block of this configuration and learner. None stands for all."""
        _check_name(configuration, list(self._manifest.layouts), "configuration")
        _check_name(learner, self.experiment.learners, "learner")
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


def failure_message(run: Run) -> str:
    """What failed, and what to do about it. The run must have `failures`."""
    return (
        f"{len(run.failures):,} of {run.total_blocks:,} blocks failed. "
        f"The first: {run.failures[0].error}\n"
        f"Details are in {run.folder / FAILURES}. The same command tries them again."
    )


def _check_name(name: str | None, known: list[str], kind: str) -> None:
    if name is not None and name not in known:
        raise InputError(f"The run has no {kind} {name!r}. {suggest(name, known)}")


def _as_html(run: Run) -> str:
    """The run for a notebook. All text passes through `escape`, since users chose the names."""
    title, *size = size_lines(run._manifest)
    if run.status == "planned":
        state = "planned; nothing is computed or stored"
    else:
        state = f"{run.status}; {progress_line(run._reducer)}; in {run.folder}"
    parts = [f"<p><b>{escape(title)}</b><br>{_html_lines([state, *size])}</p>"]
    if run.finished_blocks:
        parts.append(_summary_as_html(run))
        refusals = refusal_lines(run.refusals, run.experiment.methods)
        if refusals:
            parts.append(f"<p><b>Refusals</b><br>{_html_lines(refusals)}</p>")
    if run.failures:
        errors = [f"{count:,} x {error}" for error, count in error_counts(run._reducer)]
        lines = [*errors, f"Details are in {run.folder / FAILURES}."]
        parts.append(f"<p><b>Failed blocks</b><br>{_html_lines(lines)}</p>")
    # These classes keep MathJax from typesetting what lies between two $ signs in a name.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _summary_as_html(run: Run) -> str:
    """Coverage beside width and return rate, since a wide or refused set makes coverage easy."""
    summary = run.summary[run.summary["n_queries"] > 0]
    shown = [
        {
            "configuration": row["configuration"],
            "learner": row["learner"],
            "method": with_name(row["method"]),
            "queries": f"{row['n_queries']:,}",
            "returned": number(row["return_rate"], ".1%"),
            "coverage": number(row["coverage"]),
            "95% interval": interval(row["coverage_low"], row["coverage_high"]),
            "width": number(row["mean_width"], "#.4g"),
            "score": number(row["interval_score"], "#.4g"),
        }
        for row in summary.head(MOST_SHOWN_ROWS).to_dict("records")
    ]
    table = pd.DataFrame(shown).to_html(index=False, border=0, escape=True)
    notes = [f"Coverage is of returned sets; the aim is {1 - run.experiment.alpha:g}."]
    if len(summary) > MOST_SHOWN_ROWS:
        notes.append(f"{len(summary) - MOST_SHOWN_ROWS:,} more rows are in the run's summary.")
    return f"{table}<p>{_html_lines(notes)}</p>"


def _html_lines(lines: list[str]) -> str:
    return "<br>".join(map(escape, lines))
