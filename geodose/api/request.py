"""What `geodose predict` and the estimator both ask for: a cross-fitted experiment."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geodose.design.config import Experiment
from geodose.design.load import load_experiment
from geodose.errors import InputError
from geodose.methods.protocol import Method
from geodose.spatial.splits import SCATTERED_FOLDS, TILED_FOLDS

CONFIGURATION = "folds"
MAX_SETS = 10_000_000


def cross_fitting(name: str, data: dict[str, Any], method: Method, **settings: Any) -> Experiment:
    """The experiment with a replication that holds out each fold, and one that holds out none.

    Each usable row is a target in exactly one replication.
    """
    split = "scattered-folds" if method.scattered_folds else "folds"
    return load_experiment(
        {"name": name, "configurations": {CONFIGURATION: {"split": split}}},
        data=data,
        replications=(SCATTERED_FOLDS if method.scattered_folds else TILED_FOLDS) + 1,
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
            f"{MAX_SETS:,}. Ask for fewer doses at a time, or for fewer rows."
        )
