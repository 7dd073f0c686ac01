"""The estimator's inputs: DataFrames, arrays and Datasets, read as the fitted data were."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from geodose.arrays import Floats, unmasked
from geodose.errors import InputError
from geodose.io.columns import as_numbers
from geodose.io.names import find_column
from geodose.io.read.source import read_table
from geodose.io.table import Table


def as_table(data: Any) -> Table:
    """X as a table. An array's columns are named x0, x1 and so on, as in scikit-learn."""
    if isinstance(data, pd.DataFrame | xr.Dataset):
        return replace(read_table(data), name="X")
    if sparse.issparse(data):
        raise InputError("X is sparse, and sparse input is not supported. Give X.toarray().")
    array = np.asarray(unmasked(data))
    if np.iscomplexobj(array):
        raise InputError("Complex data not supported. Give X as real numbers.")
    if array.ndim == 2 and not array.shape[1]:
        raise InputError(
            f"X has 0 feature(s) (shape={array.shape}) while a minimum of 2 is required. "
            "Add the coordinates."
        )
    if array.ndim != 2:
        raise InputError(
            f"X must be a DataFrame, an xarray Dataset or a 2-D array, not {type(data).__name__} "
            f"of shape {array.shape}. Reshape your data to a row for each cell."
        )
    return as_table(pd.DataFrame(array).add_prefix("x").infer_objects())


def per_row(values: Any, data: Any, table: Table, what: str) -> Floats:
    """A number for each row of the table, from a column's name or from values in its order."""
    if isinstance(values, str):
        return as_numbers(table, find_column(table, values))
    if isinstance(data, xr.Dataset) and isinstance(values, xr.DataArray):
        return per_row(what, None, read_table(data.assign({what: values})), what)
    rows = len(table.frame)
    values = np.asarray(unmasked(values))
    if np.shape(values) not in ((rows,), (rows, 1)):
        hint = " For several doses at every row, use doses=." if what == "dose" else ""
        raise InputError(f"X has {rows:,} rows, and {what} has shape {np.shape(values)}.{hint}")
    return as_numbers(Table(pd.DataFrame({what: np.ravel(values)}).infer_objects(), what), what)
