"""Dates as numbers of days since 1970, however a format stores them.

Text is read as a date only where the column has one possible reading. Otherwise it is an error.
"""

import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.errors import InputError
from geodose.io.read.numbers import MISSING_NUMBERS

TIME = r"(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[AaPp][Mm]|Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
YEAR = r"(?:1[89]|20)\d\d"
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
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
SAMPLED_CELLS = 1_000  # how many cells decide whether a column holds dates


def holds_dates(column: pd.Series) -> bool:
    """Whether most of the column's values are dates, or lengths of time."""
    if column.dtype.kind in "Mm":
        return True
    if not pd.api.types.is_string_dtype(column.dtype):
        return False
    cells = _present(column).iloc[:SAMPLED_CELLS]
    dates = sum(map(_is_date, cells)) + len(_with_short_years(cells))
    return 2 * dates > len(cells)


def date_notes(column: pd.Series) -> list[str]:
    """A sentence on how the column was read, if it holds dates."""
    if not holds_dates(column):
        return []
    note = f"Took {column.name!r} as dates, and counted them in days."
    if _with_short_years(_present(column).iloc[:SAMPLED_CELLS]):
        note += f" Its two-digit years were read as 19{FIRST_OF_1900S} to 20{LAST_OF_2000S}."
    return [note]


def as_days(column: pd.Series, table_name: str) -> Floats:
    """Dates as days since 1970, or lengths of time in days. NaN where a value is missing."""
    if column.dtype.kind == "m":
        return (column / DAY).to_numpy(float, na_value=np.nan)
    dates = column if column.dtype.kind == "M" else _parse_dates(_present(column), table_name)
    # Nanoseconds cannot represent the year 9999, which databases use for "never".
    in_milliseconds = pd.to_datetime(dates, utc=True).dt.as_unit("ms")
    since_1970 = in_milliseconds - pd.Timestamp(0, unit="s", tz="UTC")
    return (since_1970 / DAY).reindex(column.index).to_numpy(float, na_value=np.nan)


def _present(column: pd.Series) -> pd.Series:
    """The cells that are neither empty nor a word for a missing value."""
    cells = column.dropna()
    return cells[~cells.astype(str).str.strip().str.lower().isin(MISSING_NUMBERS)]


def _is_date(cell: object) -> bool:
    """Whether the cell is a date object, or text that spells a date with a four-digit year."""
    if isinstance(cell, str):
        return any(form.fullmatch(cell.strip()) for form in (YEAR_FIRST, YEAR_LAST, IN_WORDS))
    return isinstance(cell, datetime.date)


def _parse_dates(cells: pd.Series, table_name: str) -> pd.Series:
    """The timestamp of each cell. Each distinct spelling is parsed once."""
    where = f"{table_name}: {cells.name!r}"
    text = cells.astype(str).str.strip()
    distinct = pd.Series(text.unique())
    full_years = _with_full_years(distinct, where)
    day_first = _is_day_first(_full_matches(YEAR_LAST, full_years), where)
    # With the year first, every spelling has one meaning.
    order = r"\3-\2-\1" if day_first else r"\3-\1-\2"
    year_first = full_years.str.replace(r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})", order, regex=True)
    only_dates = year_first.where(full_years.map(_is_date))
    dates = pd.to_datetime(only_dates, format="mixed", errors="coerce", utc=True)
    parsed = text.map(dict(zip(distinct, dates, strict=True)))
    unread = text[parsed.isna()]
    if len(unread):
        raise InputError(
            f"{table_name}, data row {unread.index[0] + 1}: {cells.name!r} is "
            f"{unread.iloc[0][:60]!r}, which is not a date. Correct it, or leave the cell empty."
        )
    return parsed


def _full_matches(pattern: re.Pattern[str], texts: Iterable[str]) -> list[re.Match[str]]:
    """The match of each text that matches the pattern in full."""
    return [match for match in map(pattern.fullmatch, texts) if match]


def _is_day_first(dates: list[re.Match[str]], where: str) -> bool:
    """Whether these matches of YEAR_LAST put the day before the month. Raises if it is unclear."""
    first_exceeds_12 = any(int(date[1]) > 12 for date in dates)
    second_exceeds_12 = any(int(date[3]) > 12 for date in dates)
    if first_exceeds_12 != second_exceeds_12:
        return first_exceeds_12
    # With dots the day always comes first, and in a date such as 3/3 the order does not matter.
    is_clear = all(date[2] == "." or int(date[1]) == int(date[3]) for date in dates)
    if is_clear and not first_exceeds_12:
        return True
    raise InputError(
        f"{where} holds dates such as {dates[0][0]}, and does not show whether the day or the "
        "month comes first. Write them as 2024-01-31."
    )


def _with_short_years(cells: pd.Series) -> list[str]:
    """The cells that are dates with two-digit years."""
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    in_words = [text for text in texts if SHORT_YEAR_IN_WORDS.fullmatch(text)]
    matches = _full_matches(SHORT_YEAR, texts)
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
    rewritten = {}
    for match in _full_matches(SHORT_YEAR_IN_WORDS, cells):
        year = _full_year(int(match[2]), match[0], where)
        rewritten[match[0]] = f"{match[1]}{year}{match[3]}"
    matches = _full_matches(SHORT_YEAR, cells)
    for match, date in zip(matches, _only_reading(matches, where), strict=True):
        if date:
            year = _full_year(date.year % 100, match[0], where)
            rewritten[match[0]] = f"{year}-{date:%m-%d}{match[5]}"
    return cells.map(lambda cell: rewritten.get(cell, cell))


def _only_reading(matches: list[re.Match[str]], where: str) -> list[datetime.date | None]:
    """The dates, read in the order of day, month and year that makes most of them valid.

    A cell that is invalid in that order gives None. Raises if two orders tie and disagree.
    """
    readings = {order: [_in_order(match, order) for match in matches] for order in ORDERS}
    valid = {order: sum(map(bool, dates)) for order, dates in readings.items()}
    best = [order for order in ORDERS if valid[order] == max(valid.values())]
    dates = readings[best[0]]
    if any(readings[order] != dates for order in best[1:]):
        raise InputError(
            f"{where} holds dates with two-digit years, such as {matches[0][0]}, which could be "
            f"written {' or '.join(best)}. Write them as 2024-01-31."
        )
    return dates


def _full_year(year: int, cell: str, where: str) -> int:
    if LAST_OF_2000S < year < FIRST_OF_1900S:
        raise InputError(
            f"{where} holds the date {cell}, whose two-digit year could be 19{year} or 20{year}. "
            "Write the dates as 2024-01-31."
        )
    return year + (2000 if year <= LAST_OF_2000S else 1900)
