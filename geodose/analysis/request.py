"""What `geodose predict` and the estimator both ask for: a cross-fitted experiment."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geodose.errors import InputError
from geodose.experiment.config import Experiment
from geodose.experiment.design import FOLDS
from geodose.experiment.load import load_experiment
from geodose.files.units import Units

CONFIGURATION = "folds"
MAX_SETS = 10_000_000


def cross_fitting(name: str, data: dict[str, Any], **settings: Any) -> Experiment:
    """Each usable row is a target in exactly one replication."""
    return load_experiment(
        {"name": name, "configurations": {CONFIGURATION: {"split": "folds"}}},
        data=data,
        replications=FOLDS + 1,
        targets="all",
        **settings,
    )


def distinct_doses(doses: Sequence[float]) -> list[float]:
    """Each once, in the order given."""
    for dose in doses:
        if not np.isfinite(dose):
            raise InputError(f"A dose must be a finite number, not {dose}.")
    return list(dict.fromkeys(float(dose) + 0.0 for dose in doses))  # adding 0 turns -0 into 0


def check_set_count(rows: int, doses: int) -> None:
    if rows * doses > MAX_SETS:
        raise InputError(
            f"{rows:,} rows at {doses:,} doses make {rows * doses:,} sets, and the limit is "
            f"{MAX_SETS:,}. Ask for fewer doses at a time."
        )


def check_domain(units: Units, domain: tuple[float, float] | None) -> None:
    """Sets are cut to the domain, so they could never hold an outcome outside it."""
    outcome = units.substrate.column(units.outcome)
    low, high = np.nanmin(outcome), np.nanmax(outcome)
    if domain and (low < domain[0] or high > domain[1]):
        raise InputError(
            f"{units.outcome!r} runs from {low:g} to {high:g}, which is outside the domain of "
            f"{domain[0]:g} to {domain[1]:g}. Widen the domain, or correct those rows."
        )
