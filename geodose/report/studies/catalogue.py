"""From the names of studies to their results."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from geodose.design.plugins import find
from geodose.engine.stored_run import Run
from geodose.report.studies.answers import Tables
from geodose.report.studies.audits import binomial_tests, exact_against_vecchia, factorisation
from geodose.report.studies.comparisons import (
    comparators,
    designs,
    matched_width,
    paired_differences,
    treatment_density,
)
from geodose.report.studies.effects import effects
from geodose.report.studies.moran import morans_i
from geodose.report.studies.support import (
    endpoints,
    false_support,
    latent_coverage,
    site_transfer,
    stresses,
)

Study = Callable[[Run], Any]
FOR_ANY_RUN: list[Study] = [
    *(stresses, matched_width, paired_differences, false_support, latent_coverage, morans_i),
    effects,
]
ON_REQUEST: list[Study] = [
    *(binomial_tests, exact_against_vecchia, factorisation, treatment_density),
    *(comparators, endpoints, site_transfer, designs),
]
BUILT_IN = {study.__name__: study for study in FOR_ANY_RUN + ON_REQUEST}


@dataclass(frozen=True)
class Result:
    name: str
    title: str
    note: str = ""
    tables: Tables = field(default_factory=dict)  # by subtitle; none is empty
    problem: str = ""  # why there are none
    failed: bool = False

    @property
    def findings(self) -> list[str]:
        return [str(t.attrs["finding"]) for t in self.tables.values() if "finding" in t.attrs]


def conduct(run: Run, names: Iterable[str], trust: bool) -> list[Result]:
    """Run the named studies.

    A run's folder may come from anyone, so a study that is not built in is imported only with
    `trust`.
    """
    return [_conduct(run, name, trust) for name in dict.fromkeys(names)]


def _conduct(run: Run, name: str, trust: bool) -> Result:
    if not run.finished_blocks:
        return Result(name, name, problem="No block of the run is finished.")
    if name in BUILT_IN:
        return _result(name, BUILT_IN[name], run)
    if not trust:
        problem = "Not run: this is not geodose's own code. If you trust it, add --trust."
        return Result(name, name, problem=problem)
    try:
        return _result(name, find("study", name, BUILT_IN, run.experiment.folder), run)
    except Exception as error:  # the researcher's code can fail in any way
        return Result(name, name, problem=f"Failed: {type(error).__name__}: {error}", failed=True)


def _result(name: str, study: Study, run: Run) -> Result:
    title, _, note = (inspect.getdoc(study) or name).partition("\n")
    made = study(run)
    made = made if isinstance(made, Mapping) else {"": made}
    if not all(isinstance(table, pd.DataFrame) for table in made.values()):
        raise TypeError("a study must return a DataFrame, or a dict of them")
    tables = {str(key): _flat(table) for key, table in made.items() if not table.empty}
    problem = "" if tables else "The run holds nothing for this study."
    return Result(name, title, " ".join(note.split()), tables, problem)


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with a plain index and plain column names. Index labels become columns."""
    has_labels = any(table.index.names) or not pd.api.types.is_integer_dtype(table.index)
    table = table.reset_index(drop=not has_labels)
    names = [name if isinstance(name, tuple) else (name,) for name in table.columns]
    return table.set_axis([" ".join(map(str, name)).strip() for name in names], axis=1)
