"""The estimator's arguments other than X: outcomes, columns and doses."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from sklearn.exceptions import DataConversionWarning

from geodose.api.inputs import per_row
from geodose.api.request import check_set_count, distinct_doses
from geodose.arrays import Floats, unmasked
from geodose.errors import InputError
from geodose.io.names import column_name
from geodose.io.table import Table

Key = str | int


def with_outcome(table: Table, X: Any, y: Any) -> tuple[Table, str]:
    """The table with `y` as one of its columns, and that column's name."""
    if isinstance(y, str):
        return table, column_name(table, y)
    outcome = per_row(y, X, table, "outcome")
    if not isinstance(y, xr.DataArray) and np.asarray(y).ndim == 2:
        message = "A column-vector y was passed when a 1d array was expected. Give y.ravel()."
        warnings.warn(message, DataConversionWarning, stacklevel=3)
    # If X already has a column equal to y, that is the outcome. As a feature it would leak y.
    known = ~np.isnan(outcome)
    for name, column in table.frame.select_dtypes("number").items():
        if known.any() and (column.to_numpy(float, na_value=np.nan) == outcome)[known].all():
            return replace(table, frame=table.frame.assign(**{str(name): outcome})), str(name)
    name = str(getattr(y, "name", None) or "outcome")
    name = "outcome" if name in table.frame else name
    while name in table.frame:
        name += "_"
    return replace(table, frame=table.frame.assign(**{name: outcome})), name


def column_names(table: Table, keys: Sequence[Key] | None) -> list[str] | None:
    if keys is None:
        return None
    return [column_name(table, key) for key in ([keys] if isinstance(keys, str) else keys)]


def asked_doses(X: Any, table: Table, treatment: str | None, dose: Any, doses: Any) -> Floats:
    """The doses to answer at, with a row for each row of X. All NaN without a treatment."""
    rows = len(table.frame)
    if treatment is None:
        if dose is not None or doses is not None:
            raise InputError("A dose needs a treatment. Set treatment= to its column, and refit.")
        return np.full((rows, 1), np.nan)
    if dose is not None and doses is not None:
        raise InputError("Give either dose= or doses=, not both.")
    if doses is None and (dose is None or isinstance(dose, str) or np.ndim(dose)):
        return per_row(treatment if dose is None else dose, X, table, "dose")[:, None]
    distinct = listed_doses(dose if doses is None else doses)
    check_set_count(rows, len(distinct))
    return np.tile(distinct, (rows, 1))


def listed_doses(doses: Any) -> list[float]:
    try:
        numbers = np.atleast_1d(np.asarray(unmasked(doses), float))
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim != 1 or not len(numbers):
        raise InputError("Give the doses as a list of one or more numbers.")
    return distinct_doses(numbers.tolist())
