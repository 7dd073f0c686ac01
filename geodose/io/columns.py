"""A table's columns as numbers or labels, and warnings about values that look like mistakes."""

import re
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import InputError
from geodose.io.dates import as_days, holds_dates
from geodose.io.limits import MAX_LEVELS
from geodose.io.names import fold
from geodose.io.read.numbers import AMBIGUOUS, MISSING_LABELS, MISSING_NUMBERS, is_number
from geodose.io.table import Table

NUMBER_WITH_SYMBOL = re.compile(r"[<>~(\s$€£+-]*\d[\d.,\s]*[%)$€£°]?")  # 12%, <0.1, $40

# Fill values are numbers that stand for "missing". These are the usual ones.
CODE_FILLS = (-999, -999.25, -999.9, -9999, -9999.9, -99999, -999999, -9999999, -9966699)
# The ends of the 16-bit types: integers with netCDF's default fill, and half precision.
FILLS_OF_16_BITS = (-32768, -32767, 32767, 65535, -65504, 65504)
# The ends of the 32-bit and 64-bit integers, and the fills of CMIP and GSLIB, with either sign.
# They match to six digits, which covers netCDF's default fills and rounding to single precision.
LARGE_FILLS = (2.0**31, 2.0**32, 2.0**63, 2.0**64, 1e20, 1e21)
HUGE = 1e30  # beyond it lie the ends of the float types, and netCDF's default fill for them
# The ends of the 8-bit integers, and short codes. These are ordinary measurements too.
SMALL_FILLS = (-128, -127, -99, -99.9, 127, 255)
MOST_NAMED_FILLS = 3
MOST_COUNTED_FILLS = 100  # bounds the memory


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
    codes, cells = _factorize(table, name)
    labels = [f"{float(cell):.15g}" if _is_value(cell) else str(cell) for cell in cells]
    labels = [unicodedata.normalize("NFC", " ".join(label.split())) for label in labels]
    known = pd.Categorical([None if text.lower() in MISSING_LABELS else text for text in labels])
    new_code = np.append(known.codes, -1)  # so that the code -1 of an empty cell stays -1
    return pd.Categorical.from_codes(new_code[codes], known.categories)


def as_assignment_units(table: Table, name: str, site: str | None) -> Ints:
    """Each row's assignment unit, numbered from 0. It is -1 where the column is empty or -1.

    Units are nested in sites: plot 1 of two sites is two units.
    """
    labels = as_labels(table, name)
    is_known = pd.notna(labels) & (labels != "-1")
    keys = labels.codes.astype(np.int64)
    if site:
        sites = as_labels(table, site)
        is_known &= pd.notna(sites)
        keys += sites.codes.astype(np.int64) * len(labels.categories)
    if not is_known.any():
        raise InputError(
            f"{table.name}: {name!r} names no row's assignment unit. Fill it in, or leave out "
            "--assignment-unit."
        )
    units = np.full(len(labels), -1)
    units[is_known] = np.unique(keys[is_known], return_inverse=True)[1]
    return units


def as_feature(table: Table, name: str) -> Floats | pd.Categorical:
    """The column as labels if it is declared categorical or is mostly words, or else as numbers."""
    column = table.frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return as_labels(table, name)
    if not pd.api.types.is_string_dtype(column.dtype) or holds_dates(column):
        return as_numbers(table, name)
    _, distinct = _factorize(table, name)
    present = [cell for cell in distinct if str(cell).strip().lower() not in MISSING_NUMBERS]
    if 2 * sum(map(_is_meant_as_number, present)) >= len(present):
        return as_numbers(table, name)
    return as_labels(table, name)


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
    """Whether the cell is stored as a number, and not as text."""
    return isinstance(cell, Real | Decimal | np.bool_)


def _is_meant_as_number(cell: object) -> bool:
    return _is_value(cell) or is_number(cell) or bool(NUMBER_WITH_SYMBOL.fullmatch(str(cell)))


def _factorize(table: Table, name: str) -> tuple[np.ndarray, list[Any]]:
    """Each row's index among the column's distinct cells (-1 if it is empty), and those cells."""
    try:
        codes, cells = pd.factorize(table.frame[name])
    except TypeError as error:
        raise InputError(
            f"{table.name}: {name!r} holds lists or records. Give each value a column of its own."
        ) from error
    return codes, list(cells)


def _not_a_number(table: Table, name: str, row: int, cell: str) -> InputError:
    where = f"{table.name}, data row {row + 1}: {name!r} is {cell[:60]!r}"
    if re.fullmatch(AMBIGUOUS, cell):
        return InputError(
            f"{where}, which could be {cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}. "
            "Correct it, or name the decimal mark with --decimal."
        )
    if is_number(cell):
        return InputError(
            f"{where}, whose decimal mark is not the column's. Correct it, or check --decimal."
        )
    return InputError(f"{where}, which is not a number. Correct it, or leave the cell empty.")


@dataclass(frozen=True)
class FillValues:
    """How often each usual fill value occurs in a column, and the range of its other values.

    The counts of a column's parts can be added with `+`, to give those of the whole column.
    """

    counts: Counter[float] = field(default_factory=Counter)
    lowest: float = np.inf
    highest: float = -np.inf

    @classmethod
    def of(cls, values: Floats) -> "FillValues":
        values = values[np.isfinite(values)]
        is_fill = _is_usual_fill(values)
        fills, counts = np.unique(values[is_fill], return_counts=True)
        others = values[~is_fill]
        return cls(
            counts=Counter(dict(zip(fills.tolist(), counts.tolist(), strict=True))),
            lowest=others.min(initial=np.inf),
            highest=others.max(initial=-np.inf),
        )

    def __add__(self, other: "FillValues") -> "FillValues":
        commonest = (self.counts + other.counts).most_common(MOST_COUNTED_FILLS)
        return FillValues(
            counts=Counter(dict(commonest)),
            lowest=min(self.lowest, other.lowest),
            highest=max(self.highest, other.highest),
        )

    def outside_range(self) -> dict[float, int]:
        """The counts of the fills outside the range of the other values, commonest first."""
        return {
            fill: count
            for fill, count in self.counts.most_common()
            if not self.lowest < fill < self.highest
        }


def nodata_warnings(name: str, values: Floats, in_whole: FillValues | None = None) -> list[str]:
    """A sentence for each extreme that is more likely an undeclared fill value than a measurement.

    If `values` are a sample, `in_whole` is what was counted in the whole column.
    """
    suspects = (in_whole or FillValues.of(values)).outside_range()
    rows = {fill: f"{count:,}" for fill, count in list(suspects.items())[:MOST_NAMED_FILLS]}
    for fill in _isolated_small_fills(values):
        count = np.sum(values == fill)
        rows[fill] = f"at least {count:,}" if in_whole else f"{count:,}"
    return [
        f"Warning: {name!r} holds {fill:.10g} in {count} row(s), which was taken as a value. "
        f"If it marks missing data, give --nodata={fill!r} (in Python, replace it with NaN)."
        for fill, count in sorted(rows.items())
    ]


def _is_usual_fill(values: Floats) -> Bools:
    exact = np.array([*CODE_FILLS, *FILLS_OF_16_BITS])
    size = np.abs(values)
    is_fill = np.isin(values, [*exact, *exact.astype(np.float32)]) | (size > HUGE)
    for large in LARGE_FILLS:
        is_fill |= np.abs(size - large) < 5e-6 * large
    return is_fill


def _isolated_small_fills(values: Floats) -> list[float]:
    """The SMALL_FILLS that stand well apart from all other values, as 255 does from 0 to 100.

    The gap must exceed twice the widest gap among the other values, and a quarter of their range.
    """
    is_small = np.isin(values, [*SMALL_FILLS, *np.array(SMALL_FILLS, np.float32)])
    if not is_small.any():
        return []
    others = np.unique(values[np.isfinite(values) & ~is_small & ~_is_usual_fill(values)])
    if len(others) < 2:
        return []
    margin = max(2 * np.diff(others).max(), np.ptp(others) / 4)
    found = np.unique(values[is_small])
    return found[(found < others[0] - margin) | (found > others[-1] + margin)].tolist()
