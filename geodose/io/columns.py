"""A table's columns as numbers, as labels, or one-hot encoded."""

import re
import unicodedata
from collections import defaultdict
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.errors import InputError
from geodose.io.dates import as_days, holds_dates
from geodose.io.limits import MAX_LEVELS
from geodose.io.names import fold
from geodose.io.read.numbers import EITHER_WAY, MISSING_LABELS, MISSING_NUMBERS, is_number
from geodose.io.table import Table

DRESSED_NUMBER = re.compile(r"[<>~(\s$€£+-]*\d[\d.,\s]*[%)$€£°]?")  # 12%, <0.1, $40


def as_numbers(table: Table, name: str) -> Floats:
    """The column as floats, with dates as days, and NaN where missing. Other cells are errors."""
    column = table.frame[name]
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
    elif holds_dates(column):
        values = as_days(column, table.name)
    else:
        values = np.full(len(column), np.nan)
        for row, cell in column.dropna().items():
            if _is_value(cell):
                values[row] = cell
            elif str(cell).strip().lower() not in MISSING_NUMBERS:
                raise _not_a_number(table, name, row, str(cell).strip())
    return np.where(np.isfinite(values), values, np.nan)


def as_labels(table: Table, name: str) -> pd.Categorical:
    """The column as sorted labels, spelt the same whatever the format stored them as."""
    codes, cells = _distinct(table, name)
    labels = [f"{float(cell):.15g}" if _is_value(cell) else str(cell) for cell in cells]
    labels = [unicodedata.normalize("NFC", " ".join(label.split())) for label in labels]
    known = pd.Categorical([None if text.lower() in MISSING_LABELS else text for text in labels])
    return pd.Categorical.from_codes(np.append(known.codes, -1)[codes], known.categories)


def as_feature(table: Table, name: str) -> Floats | pd.Categorical:
    """Labels if it is declared categorical or is mostly words, or else numbers."""
    column = table.frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return as_labels(table, name)
    if not pd.api.types.is_string_dtype(column.dtype) or holds_dates(column):
        return as_numbers(table, name)
    cells = [c for c in _distinct(table, name)[1] if str(c).strip().lower() not in MISSING_NUMBERS]
    numbers = sum(
        _is_value(c) or is_number(c) or bool(DRESSED_NUMBER.fullmatch(str(c))) for c in cells
    )
    return as_numbers(table, name) if 2 * numbers >= len(cells) else as_labels(table, name)


def one_hot(name: str, labels: pd.Categorical) -> dict[str, np.ndarray]:
    """A column of zeros and ones for each label that occurs, named `name=label`."""
    labels = labels.remove_unused_categories()
    if len(labels.categories) > MAX_LEVELS:
        raise InputError(
            f"The feature {name!r} is text with {len(labels.categories):,} different values, such "
            f"as {labels.categories[0]!r}, and the limit is {MAX_LEVELS}. Leave it out, "
            "group its values, or write them as plain numbers."
        )
    return {f"{name}={level}": labels.codes == n for n, level in enumerate(labels.categories)}


def label_warnings(name: str, labels: pd.Categorical) -> list[str]:
    """A sentence for labels that may be one label, typed in different ways."""
    alike = defaultdict(list)
    for label in labels.categories:
        alike[fold(label).rstrip(".")].append(label)
    return [
        f"{name!r} has the labels {' and '.join(map(repr, group))}, which were kept apart."
        for group in alike.values()
        if len(group) > 1
    ]


def _is_value(cell: object) -> bool:
    return isinstance(cell, Real | Decimal | np.bool_)


def _distinct(table: Table, name: str) -> tuple[np.ndarray, list[Any]]:
    try:
        codes, cells = pd.factorize(table.frame[name])
    except TypeError as error:
        raise InputError(
            f"{table.name}: {name!r} holds lists or records. Give each value a column of its own."
        ) from error
    return codes, list(cells)


def _not_a_number(table: Table, name: str, row: int, cell: str) -> InputError:
    where = f"{table.name}, data row {row + 1}: {name!r} is {cell[:60]!r}"
    if re.fullmatch(EITHER_WAY, cell):
        return InputError(
            f"{where}, which could be {cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}. "
            "Correct it, or name the decimal mark with --decimal."
        )
    if is_number(cell):
        return InputError(
            f"{where}, whose decimal mark is not the column's. Correct it, or check --decimal."
        )
    return InputError(f"{where}, which is not a number. Correct it, or leave the cell empty.")
