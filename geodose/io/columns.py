"""Numbers that probably stand for 'missing', in a file that does not declare them.

A table's columns as numbers, as labels, or one-hot encoded.

Dates as numbers of days since 1970, however a format stores them.
"""

import datetime
import re
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats
from geodose.errors import InputError
from geodose.io.limits import MAX_LEVELS
from geodose.io.names import fold
from geodose.io.read.numbers import EITHER_WAY, MISSING_LABELS, MISSING_NUMBERS, is_number
from geodose.io.table import Table

TIME = r"(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[AaPp][Mm]|Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
YEAR, MONTH = r"(?:1[89]|20)\d\d", r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
YEAR_FIRST = re.compile(rf"{YEAR}([-/.])\d\d?\1\d\d?{TIME}")
YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2{YEAR}{TIME}")
IN_WORDS = re.compile(rf"(?i)(?:\d\d?[- ]{MONTH}|{MONTH} \d\d?,?)[- ]{YEAR}{TIME}")
SHORT_YEAR = re.compile(rf"(\d\d?(?=/)|\d\d)([-/.])(\d\d?(?=/)|\d\d)\2(\d\d)({TIME})")
SHORT_YEAR_IN_WORDS = re.compile(rf"(?i)((?:\d\d?[- ]{MONTH}|{MONTH} \d\d?,?)[- ])(\d\d)({TIME})")
# Which of SHORT_YEAR's groups hold the year, the month and the day.
ORDERS = {"day first": (4, 3, 1), "month first": (4, 1, 3), "year first": (1, 3, 4)}
LAST_OF_2000S = 39
FIRST_OF_1900S = 69  # as in POSIX. The years between these two could be in either century.
DAY = np.timedelta64(86_400, "s")


def holds_dates(column: pd.Series) -> bool:
    """Whether most of its distinct values are dates, or lengths of time."""
    if column.dtype.kind in "Mm":
        return True
    if not pd.api.types.is_string_dtype(column.dtype):
        return False
    cells = _present(column).iloc[:1000]
    dates = sum(map(_is_date, cells)) + len(_with_short_years(cells))
    return 2 * dates > len(cells)


def date_notes(column: pd.Series) -> list[str]:
    """A sentence on how the column was read, if it holds dates."""
    if not holds_dates(column):
        return []
    note = f"Took {column.name!r} as dates, and counted them in days."
    if _with_short_years(_present(column).iloc[:1000]):
        note += f" Its two-digit years were read as 19{FIRST_OF_1900S} to 20{LAST_OF_2000S}."
    return [note]


def as_days(column: pd.Series, owner: str) -> Floats:
    """NaN where missing. `owner` names the table in a message."""
    if column.dtype.kind == "m":
        return (column / DAY).to_numpy(float, na_value=np.nan)
    dates = column if column.dtype.kind == "M" else _parsed(_present(column), owner)
    # In milliseconds, which reach the year 9999 that stands for "never".
    since = pd.to_datetime(dates, utc=True).dt.as_unit("ms") - pd.Timestamp(0, unit="s", tz="UTC")
    return (since / DAY).reindex(column.index).to_numpy(float, na_value=np.nan)


def _present(column: pd.Series) -> pd.Series:
    cells = column.dropna()
    return cells[~cells.astype(str).str.strip().str.lower().isin(MISSING_NUMBERS)]


def _is_date(cell: object) -> bool:
    if isinstance(cell, str):
        return any(form.fullmatch(cell.strip()) for form in (YEAR_FIRST, YEAR_LAST, IN_WORDS))
    return isinstance(cell, datetime.date)


def _with_short_years(cells: pd.Series) -> list[str]:
    """The cells that are dates with two-digit years."""
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    in_words = [text for text in texts if SHORT_YEAR_IN_WORDS.fullmatch(text)]
    matches = [match for text in texts if (match := SHORT_YEAR.fullmatch(text))]
    dates = [match[0] for match in matches if any(_in_order(match, order) for order in ORDERS)]
    # A few labels such as 10-20-10 are fertiliser grades or plots. Dates soon show a leading zero.
    are_labels = len(set(dates)) <= 10 and all(re.fullmatch(r"([1-9]\d-?){3}", d) for d in dates)
    return in_words if are_labels else in_words + dates


def _in_order(match: re.Match[str], order: str) -> datetime.date | None:
    """The date that a match of SHORT_YEAR spells in this order, if any, in the 2000s."""
    year, month, day = (match[group] for group in ORDERS[order])
    if len(year) != 2 or (order == "month first" and match[2] == "."):
        return None
    try:
        return datetime.date(2000 + int(year), int(month), int(day))
    except ValueError:
        return None


def _with_full_years(cells: pd.Series, where: str) -> pd.Series:
    """The cells, with four-digit years in place of two-digit ones."""
    spelt = {}
    for cell in cells:
        if match := SHORT_YEAR_IN_WORDS.fullmatch(cell):
            spelt[cell] = f"{match[1]}{_full_year(int(match[2]), cell, where)}{match[3]}"
    matches = [match for cell in cells if (match := SHORT_YEAR.fullmatch(cell))]
    for match, date in zip(matches, _only_reading(matches, where), strict=True):
        if date:
            year = _full_year(date.year % 100, match[0], where)
            spelt[match[0]] = f"{year}-{date:%m-%d}{match[5]}"
    return cells.map(lambda cell: spelt.get(cell, cell))


def _only_reading(matches: list[re.Match[str]], where: str) -> list[datetime.date | None]:
    """The dates, in the one order that suits most of them. None for a cell that it does not."""
    readings = {order: [_in_order(match, order) for match in matches] for order in ORDERS}
    most = max(sum(map(bool, dates)) for dates in readings.values())
    best = {order: dates for order, dates in readings.items() if sum(map(bool, dates)) == most}
    first, *others = best.values()
    if any(dates != first for dates in others):
        raise InputError(
            f"{where} holds dates with two-digit years, such as {matches[0][0]}, which could be "
            f"written {' or '.join(best)}. Write them as 2024-01-31."
        )
    return first


def _full_year(year: int, cell: str, where: str) -> int:
    if LAST_OF_2000S < year < FIRST_OF_1900S:
        raise InputError(
            f"{where} holds the date {cell}, whose two-digit year could be 19{year} or 20{year}. "
            "Write the dates as 2024-01-31."
        )
    return year + (2000 if year <= LAST_OF_2000S else 1900)


def _parsed(cells: pd.Series, owner: str) -> pd.Series:
    where = f"{owner}: {cells.name!r}"
    text = cells.astype(str).str.strip()
    written = pd.Series(text.unique())
    distinct = _with_full_years(written, where)
    year_last = [match for cell in distinct if (match := YEAR_LAST.fullmatch(cell))]
    day_first = _is_day_first(year_last, where)
    # With the year first, every spelling has one meaning.
    order = r"\3-\2-\1" if day_first else r"\3-\1-\2"
    spelt = distinct.str.replace(r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})", order, regex=True)
    dates = pd.to_datetime(
        spelt.where(distinct.map(_is_date)), format="mixed", errors="coerce", utc=True
    )
    parsed = text.map(dict(zip(written, dates, strict=True)))
    if len(broken := text[parsed.isna()]):
        raise InputError(
            f"{owner}, data row {broken.index[0] + 1}: {cells.name!r} is {broken.iloc[0][:60]!r}, "
            "which is not a date. Correct it, or leave the cell empty."
        )
    return parsed


def _is_day_first(dates: list[re.Match[str]], where: str) -> bool:
    first, second = (any(int(date[part]) > 12 for date in dates) for part in (1, 3))
    if first != second:
        return first
    if not first and all(date[2] == "." or int(date[1]) == int(date[3]) for date in dates):
        return True
    raise InputError(
        f"{where} holds dates such as {dates[0][0]}, and does not show whether the day or the "
        "month comes first. Write them as 2024-01-31."
    )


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


CONVENTIONAL = (-999, -999.25, -999.9, -9999, -9999.9, -99999, -999999, -9999999, -9966699)
# The ends of the 16-bit types: integers with netCDF's default fill, and half precision.
OF_16_BITS = (-32768, -32767, 32767, 65535, -65504, 65504)
# The ends of the 32-bit and 64-bit integers, and the fills of CMIP and GSLIB, with either sign.
# They match to six digits, which covers netCDF's default fills and rounding to single precision.
LARGE = (2.0**31, 2.0**32, 2.0**63, 2.0**64, 1e20, 1e21)
HUGE = 1e30  # beyond it lie the ends of the float types, and netCDF's default fill for them
# The ends of the 8-bit integers, and short codes. These are ordinary measurements too.
SMALL = (-128, -127, -99, -99.9, 127, 255)
MOST_NAMED = 3


@dataclass(frozen=True)
class FillValues:
    """How often each usual fill value occurs in a column, and the range of its other values.

    Those of a column's parts add up to that of the whole.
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
            Counter(dict(zip(fills.tolist(), counts.tolist(), strict=True))),
            others.min(initial=np.inf),
            others.max(initial=-np.inf),
        )

    def __add__(self, other: "FillValues") -> "FillValues":
        counts = Counter(dict((self.counts + other.counts).most_common(100)))  # bounds the memory
        return FillValues(counts, min(self.lowest, other.lowest), max(self.highest, other.highest))

    def beyond_the_rest(self) -> dict[float, int]:
        """The counts of those that lie outside the range of the other values, commonest first."""
        return {
            fill: count
            for fill, count in self.counts.most_common()
            if not self.lowest < fill < self.highest
        }


def nodata_warnings(name: str, values: Floats, in_whole: FillValues | None = None) -> list[str]:
    """A sentence for each extreme that is more likely a code for 'missing' than a measurement.

    Where `values` are a sample, `in_whole` is what was counted in the whole column.
    """
    suspects = (in_whole or FillValues.of(values)).beyond_the_rest()
    rows = {fill: f"{count:,}" for fill, count in list(suspects.items())[:MOST_NAMED]}
    for fill in _isolated_small_fills(values):
        rows[fill] = "at least " * bool(in_whole) + f"{np.sum(values == fill):,}"
    return [
        f"Warning: {name!r} holds {fill:.10g} in {count} row(s), which was taken as a value. "
        f"If it marks missing data, give --nodata={fill!r} (in Python, replace it with NaN)."
        for fill, count in sorted(rows.items())
    ]


def _is_usual_fill(values: Floats) -> Bools:
    exact = np.array([*CONVENTIONAL, *OF_16_BITS])
    size = np.abs(values)
    is_fill = np.isin(values, [*exact, *exact.astype(np.float32)]) | (size > HUGE)
    for large in LARGE:
        is_fill |= np.abs(size - large) < 5e-6 * large
    return is_fill


def _isolated_small_fills(values: Floats) -> list[float]:
    """Those of SMALL that stand well apart from all other values, as 255 does from 0 to 100."""
    is_small = np.isin(values, [*SMALL, *np.array(SMALL, np.float32)])
    if not is_small.any():
        return []
    others = np.unique(values[np.isfinite(values) & ~is_small & ~_is_usual_fill(values)])
    if len(others) < 2:
        return []
    margin = max(2 * np.diff(others).max(), np.ptp(others) / 4)
    found = np.unique(values[is_small])
    return found[(found < others[0] - margin) | (found > others[-1] + margin)].tolist()
