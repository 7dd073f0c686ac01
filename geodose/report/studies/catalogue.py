"""Finds studies by name, runs them, and collects their tables."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from geodose.design.plugins import find
from geodose.engine.stored_run import Run
from geodose.report.studies import audits, comparisons, effects, support
from geodose.report.studies.answers import Tables

Study = Callable[[Run], Any]  # returns a DataFrame, or a dict of them by subtitle

FOR_ANY_RUN: list[Study] = [
    support.stresses,
    comparisons.matched_width,
    comparisons.paired_differences,
    support.false_support,
    support.latent_coverage,
    audits.morans_i,
    effects.effects,
]
ON_REQUEST: list[Study] = [
    audits.binomial_tests,
    audits.exact_against_vecchia,
    audits.factorisation,
    comparisons.treatment_density,
    comparisons.comparators,
    support.endpoints,
    support.site_transfer,
    comparisons.designs,
]
BUILT_IN = {study.__name__: study for study in FOR_ANY_RUN + ON_REQUEST}


@dataclass(frozen=True)
class StudyResult:
    """A study's tables, or the reason why it has none."""

    name: str
    title: str
    note: str = ""
    tables: Tables = field(default_factory=dict)  # none is empty
    problem: str = ""  # why there are no tables
    failed: bool = False  # whether a researcher's own study raised an error

    @property
    def findings(self) -> list[str]:
        """The sentences that the study attached to its tables."""
        tables = self.tables.values()
        return [str(table.attrs["finding"]) for table in tables if "finding" in table.attrs]


def compute_studies(run: Run, names: Iterable[str], trust: bool) -> list[StudyResult]:
    """Run each of the named studies once.

    A run's folder may come from anyone, so a study that is not built in is imported only with
    `trust`.
    """
    return [_find_and_run(run, name, trust) for name in dict.fromkeys(names)]


def _find_and_run(run: Run, name: str, trust: bool) -> StudyResult:
    if not run.finished_blocks:
        return StudyResult(name, title=name, problem="No block of the run is finished.")
    if name in BUILT_IN:
        return _run_study(run, name, BUILT_IN[name])
    if not trust:
        problem = "Not run: this is not geodose's own code. If you trust it, add --trust."
        return StudyResult(name, title=name, problem=problem)
    try:
        study = find("study", name, BUILT_IN, run.experiment.folder)
        return _run_study(run, name, study)
    except Exception as error:  # the researcher's code can fail in any way
        problem = f"Failed: {type(error).__name__}: {error}"
        return StudyResult(name, title=name, problem=problem, failed=True)


def _run_study(run: Run, name: str, study: Study) -> StudyResult:
    title, _, note = (inspect.getdoc(study) or name).partition("\n")
    returned = study(run)
    if not isinstance(returned, Mapping):
        returned = {"": returned}
    if not all(isinstance(table, pd.DataFrame) for table in returned.values()):
        raise TypeError("a study must return a DataFrame, or a dict of them")
    tables = {str(key): _flattened(table) for key, table in returned.items() if not table.empty}
    return StudyResult(
        name,
        title=title,
        note=" ".join(note.split()),
        tables=tables,
        problem="" if tables else "The run has no data for this study.",
    )


def _flattened(table: pd.DataFrame) -> pd.DataFrame:
    """The table with a plain index and plain column names. Index labels become columns."""
    has_labels = any(table.index.names) or not pd.api.types.is_integer_dtype(table.index)
    table = table.reset_index(drop=not has_labels)
    names = []
    for name in table.columns:
        levels = name if isinstance(name, tuple) else (name,)
        names.append(" ".join(map(str, levels)).strip())
    return table.set_axis(names, axis=1)
