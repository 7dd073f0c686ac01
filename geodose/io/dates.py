"""Dates as numbers of days since 1970, however a format stores them."""

import datetime
import re

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.errors import InputError
from geodose.io.read.numbers import MISSING_NUMBERS

TIME = r"(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[AaPp][Mm]|Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
YEAR, MONTH = r"(?:1[89]|20)\d\d", r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
YEAR_FIRST = re.compile(rf"{YEAR}([-/.])\d\d?\1\d\d?{TIME}")
YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2{YEAR}{TIME}")
IN_WORDS = re.compile(rf"(?i)(?:\d\d?[- ]{MONTH}|{MONTH} \d\d?,?)[- ]{YEAR}{TIME}")
DAY = np.timedelta64(86_400, "s")


def holds_dates(column: pd.Series) -> bool:
    """Whether most of its distinct values are dates, or lengths of time."""
    if column.dtype.kind in "Mm":
        return True
    if not pd.api.types.is_string_dtype(column.dtype):
        return False
    cells = _present(column).iloc[:1000]
    return 2 * sum(map(_is_date, cells)) > len(cells)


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


def _parsed(cells: pd.Series, owner: str) -> pd.Series:
    text = cells.astype(str).str.strip()
    distinct = pd.Series(text.unique())
    year_last = [match for cell in distinct if (match := YEAR_LAST.fullmatch(cell))]
    day_first = _is_day_first(year_last, f"{owner}: {cells.name!r}")
    # With the year first, every spelling has one meaning.
    order = r"\3-\2-\1" if day_first else r"\3-\1-\2"
    spelt = distinct.str.replace(r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})", order, regex=True)
    dates = pd.to_datetime(
        spelt.where(distinct.map(_is_date)), format="mixed", errors="coerce", utc=True
    )
    parsed = text.map(dict(zip(distinct, dates, strict=True)))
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
