"""The estimator's arguments: its data in any form, and the columns and doses that it names."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from geodose.api.sets_table import Doses
from geodose.arrays import Floats, unmasked
from geodose.errors import InputError
from geodose.io import limits
from geodose.io.columns import as_numbers
from geodose.io.names import column_name, find_column
from geodose.io.read.numbers import is_nodata
from geodose.io.read.source import Origin, is_dataset, read_table, shape_of, source_files
from geodose.io.table import DEFAULT_OPTIONS, ReadOptions, Table
from geodose.io.tiled.tiles import first_rows

if TYPE_CHECKING:
    import xarray as xr

Key = str | int
OWN_DOSES = "geodose dose"  # the column for doses that were given as an array


@dataclass(frozen=True, eq=False)
class Input:
    """X as a table. Large data stay where they are, and `table` holds only their first rows."""

    table: Table
    origin: "Origin | None" = None  # the file or Dataset
    options: ReadOptions = DEFAULT_OPTIONS
    tiled_shape: tuple[int, ...] | None = None  # where it is read by tiles
    index: pd.Index | None = None  # of a DataFrame
    has_added_column: bool = False  # so `table` is not what `origin` holds
    is_fitted: bool = False  # these are the very data that the model was fitted on

    @classmethod
    def whole(cls, X: Any, options: ReadOptions) -> Self:
        if is_path(X):
            return cls(read_table(X, options), Path(X).expanduser().absolute(), options)
        index = X.index if isinstance(X, pd.DataFrame) else None
        origin = X if is_dataset(X) else None
        return cls(_as_table(X, options), origin, options, index=index)

    @classmethod
    def by_tiles(cls, X: Any, options: ReadOptions, shape: tuple[int, ...]) -> Self:
        origin = Path(X).expanduser().absolute() if is_path(X) else X
        return cls(first_rows(origin, options, shape), origin, options, shape)

    @property
    def row_count(self) -> int:
        return math.prod(self.tiled_shape) if self.tiled_shape else len(self.table.frame)

    @property
    def is_cube(self) -> bool:
        """Whether its sets come as a Dataset."""
        return is_dataset(self.origin) or self.table.grid is not None

    def with_column(self, name: str, values: Any, what: str) -> "Input":
        """This input with a number for each row under `name`. `what` names them in messages."""
        if not self.tiled_shape:
            frame = self.table.frame.assign(**{name: self.per_row(values, what)})
            return replace(self, table=replace(self.table, frame=frame), has_added_column=True)
        if not is_dataset(self.origin):
            raise InputError(
                f"{self.table.name} is read in tiles, so its {what} must be one of its columns. "
                "Give the column's name."
            )
        from geodose.io.read.datasets import dataset_dimensions

        dataset = cast("xr.Dataset", self.origin)
        if not _is_data_array(values):
            numbers = _as_numbers(values, self.row_count, what, self.options)
            values = (dataset_dimensions(dataset), numbers.reshape(self.tiled_shape))
        extended = Input.by_tiles(dataset.assign({name: values}), self.options, self.tiled_shape)
        return replace(extended, is_fitted=self.is_fitted)

    def per_row(self, values: Any, what: str) -> Floats:
        """A number for each row of the table, from a column's name or from values in its order."""
        if isinstance(values, str):
            return as_numbers(self.table, find_column(self.table, values))
        if is_dataset(self.origin) and _is_data_array(values):
            aligned = cast("xr.Dataset", self.origin).assign({what: values})
            return as_numbers(read_table(aligned, self.options), what)
        return _as_numbers(values, len(self.table.frame), what, self.options)


def is_path(X: Any) -> bool:
    return isinstance(X, str | os.PathLike)


def is_chunked(X: Any) -> bool:
    return is_dataset(X) and any(array.chunks for array in X.data_vars.values())


def large_shape(X: Any) -> tuple[int, ...] | None:
    """X's shape if it has too many cells to be read whole, and its form allows tiles."""
    if not (is_path(X) or is_dataset(X)):
        return None
    shape = shape_of(X)
    is_in_memory = is_dataset(X) and not is_chunked(X)
    most = limits.MAX_UNITS if is_in_memory else limits.LARGE
    return shape if shape and math.prod(shape) > most else None


def identity_of(X: Any) -> object:
    """A value that is equal for the same unchanged file, or the same Dataset. Otherwise None."""
    if is_path(X) and (path := Path(X).expanduser().resolve()).exists():
        states = (file.stat() for file in source_files(path).values())
        return path, sorted((state.st_size, state.st_mtime_ns) for state in states)
    if is_dataset(X):
        from dask.tokenize import tokenize

        return tokenize(X)
    return None


def _is_data_array(values: Any) -> bool:
    return hasattr(values, "dims") and hasattr(values, "coords")


def _as_table(X: Any, options: ReadOptions) -> Table:
    """An array's columns are named x0, x1 and so on, as in scikit-learn."""
    if isinstance(X, pd.DataFrame) or is_dataset(X):
        return replace(read_table(X, options), name="X")
    if sparse.issparse(X):
        raise InputError("X is sparse, and sparse input is not supported. Give X.toarray().")
    array = np.asarray(unmasked(X))
    if np.iscomplexobj(array):
        raise InputError("Complex data not supported. Give X as real numbers.")
    if array.ndim == 2 and not array.shape[1]:
        raise InputError(
            f"X has 0 feature(s) (shape={array.shape}) while a minimum of 2 is required. "
            "Add the coordinates."
        )
    if array.ndim != 2:
        raise InputError(
            "X must be a path, a DataFrame, an xarray Dataset or a 2-D array, not "
            f"{type(X).__name__} of shape {array.shape}. Reshape your data to a row for each cell."
        )
    return _as_table(pd.DataFrame(array).add_prefix("x").infer_objects(), options)


def _as_numbers(values: Any, rows: int, what: str, options: ReadOptions) -> Floats:
    array = np.asarray(unmasked(values))
    if array.shape not in ((rows,), (rows, 1)):
        hint = " For several doses at every row, use doses=." if what == "dose" else ""
        raise InputError(f"X has {rows:,} rows, and {what} has shape {array.shape}.{hint}")
    numbers = as_numbers(Table(pd.DataFrame({what: array.ravel()}).infer_objects(), what), what)
    as_stored = array.ravel() if array.dtype == np.float32 else numbers
    return np.where(is_nodata(as_stored, options.nodata), np.nan, numbers)


def with_outcome(data: Input, y: Any) -> tuple[Input, str]:
    """The input with `y` as one of its columns, and that column's name."""
    if isinstance(y, str):
        return data, y
    frame = data.table.frame
    name = str(getattr(y, "name", None) or "outcome")
    name = "outcome" if name in frame else name
    while name in frame:
        name += "_"
    extended = data.with_column(name, y, "outcome")
    if not _is_data_array(y) and np.asarray(y).ndim == 2:
        message = "A column-vector y was passed when a 1d array was expected. Give y.ravel()."
        warnings.warn(message, DataConversionWarning, stacklevel=4)
    if copy := _copy_of_outcome(extended, name):
        return data.with_column(copy, y, "outcome"), copy
    return extended, name


def _copy_of_outcome(data: Input, outcome: str) -> str | None:
    """Another column that equals `outcome` where that is known. As a feature it would leak it."""
    values = as_numbers(data.table, outcome)
    known = ~np.isnan(values)
    if not known.any() and not data.tiled_shape:
        return None
    others = data.table.frame.drop(columns=outcome).select_dtypes("number")
    for name, column in others.items():
        is_equal = (column.to_numpy(float, na_value=np.nan) == values)[known].all()
        # The table of large data holds only their first rows.
        if is_equal and (not data.tiled_shape or _is_equal_throughout(data, str(name), outcome)):
            return str(name)
    return None


def _is_equal_throughout(data: Input, name: str, outcome: str) -> bool:
    dataset = cast("xr.Dataset", data.origin)
    if name not in dataset.data_vars:
        return False
    is_unknown = dataset[outcome].isnull()
    return bool(((dataset[name] == dataset[outcome]) | is_unknown).all())


def as_name(table: Table, key: Key | None) -> str | None:
    """A column's name as the user spelt it, or the name of the column at a position."""
    return key if key is None or isinstance(key, str) else column_name(table, key)


def as_names(table: Table, keys: Sequence[Key] | None) -> list[str] | None:
    if keys is None:
        return None
    return [cast(str, as_name(table, key)) for key in ([keys] if isinstance(keys, str) else keys)]


def asked_doses(data: Input, treatment: str | None, dose: Any, doses: Any) -> tuple[Input, Doses]:
    """The doses that `predict_sets` is asked about, and the input with any column of them."""
    if treatment is None:
        if dose is not None or doses is not None:
            raise InputError("A dose needs a treatment. Set treatment= to its column, and refit.")
        return data, Doses()
    if dose is not None and doses is not None:
        raise InputError("Give either dose= or doses=, not both.")
    if doses is not None:
        return data, Doses(listed_doses(doses))
    if dose is None:
        return data, Doses(column=find_column(data.table, treatment), as_received=True)
    if isinstance(dose, str):
        return data, Doses(column=find_column(data.table, dose))
    if np.ndim(dose):
        return data.with_column(OWN_DOSES, dose, "dose"), Doses(column=OWN_DOSES)
    return data, Doses(listed_doses(dose))


def listed_doses(doses: Any) -> tuple[float, ...]:
    """Each dose once, in the order given."""
    try:
        numbers = np.atleast_1d(np.asarray(unmasked(doses), float))
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim != 1 or not len(numbers):
        raise InputError("Give the doses as a list of one or more numbers.")
    for dose in numbers[~np.isfinite(numbers)]:
        raise InputError(f"A dose must be a finite number, not {dose}.")
    return tuple(dict.fromkeys((numbers + 0.0).tolist()))  # adding 0 turns -0 into 0
