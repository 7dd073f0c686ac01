"""Turning text cells into numbers, wherever their meaning is certain.

A cell that is not certainly a number stays text, and is reported only if its column is used.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from geodose.arrays import Bools, Floats

TEXT = "string[pyarrow]"
MISSING_LABELS = ("", "na", "n/a", "#n/a", "nan", "null", "<na>")
# These may be real labels, so they mean "missing" only among numbers.
MISSING_NUMBERS = (*MISSING_LABELS, "none", "n.a.", "-", "--", "\u2013", "\u2014", ".", "?", "\\n")
SAMPLED_CELLS = 5_000
OTHER_MARK = {".": ",", ",": "."}
# For each decimal mark, the pattern of a number such as 1234.5 or 1.2e3,
PLAIN = {
    m: rf"[-+]?(?:(?:[0-9]+[{m}]?[0-9]*|[{m}][0-9]+)(?:e[-+]?[0-9]+)?|inf|infinity)" for m in ".,"
}
# and that of a number whose thousands are separated by the other mark, such as 1,234.5.
GROUPED = {
    m: rf"[-+]?[1-9][0-9]{{0,2}}(?:[{OTHER_MARK[m]}][0-9]{{3}})+(?:[{m}][0-9]*)?" for m in ".,"
}
AMBIGUOUS = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"  # 1,234 is a fraction or a count of thousands
SPACERS = "[ '\u2019\u00a0\u202f\u2009]"  # spaces and apostrophes that separate thousands
SPACED = rf"[-+]?[0-9]{{1,3}}(?:{SPACERS}[0-9]{{3}})+(?:[.,][0-9]*)?"
PER_CENT = "[-+\u2212]?[0-9.,]+[ \u00a0\u202f]?%"
ANY_NUMBER = re.compile("|".join([*PLAIN.values(), *GROUPED.values(), SPACED]), re.IGNORECASE)


def is_number(cell: object) -> bool:
    """Whether the cell is a number under either decimal mark."""
    if isinstance(cell, str):
        return bool(ANY_NUMBER.fullmatch(cell.strip().replace("\u2212", "-")))
    return isinstance(cell, int | float)


def is_nodata(values: np.ndarray, nodata: Iterable[float]) -> Bools:
    """Which values are one of `nodata`, compared at the precision that they are stored in."""
    precision = values.dtype if values.dtype.kind == "f" else float
    with np.errstate(over="ignore"):
        return np.isin(values, np.array(nodata, precision))


def parse_numbers(frame: pd.DataFrame, decimal: str | None, usual: str | None) -> pd.DataFrame:
    """The frame with numbers in place of the text that spells them.

    The decimal mark is `decimal`, or the one that the column shows, or the one that the other
    columns show, or else `usual`.
    """
    # Columns are keyed by position, since their names may repeat.
    plain = {}
    texts = {}
    own_mark = {}
    for position, (_, column) in enumerate(frame.items()):
        if not pd.api.types.is_string_dtype(column.dtype):
            continue
        found = None if decimal == "," else _plain_numbers(column)
        if found:
            plain[position], own_mark[position] = found
        else:
            texts[position] = _text_cells(column)
            own_mark[position] = _mark_shown(texts[position])
    shared_mark = _shared_mark(own_mark.values(), usual)
    parsed = frame.copy(deep=False)
    if plain:
        parsed.isetitem(list(plain), pd.DataFrame(plain, index=frame.index))
    for position, cells in texts.items():
        mark = decimal or own_mark[position] or shared_mark
        numbers = _numbers(cells, mark, certain=bool(decimal))
        parsed.isetitem(position, _merge(frame.iloc[:, position], cells, numbers))
    return parsed


def _shared_mark(marks: Iterable[str | None], usual: str | None) -> str | None:
    """The decimal mark that columns agree on, `usual` if none shows one, or None if they differ."""
    shown = set(marks) - {None}
    if not shown:
        return usual
    return shown.pop() if len(shown) == 1 else None


def _plain_numbers(column: pd.Series) -> tuple[Floats, str | None] | None:
    """The values and the decimal mark of a column that is certainly like 1, 2.5, NA. Else None.

    Most columns are, and this takes a fraction of the time that the general rules take.
    """
    if not isinstance(column.dtype, pd.StringDtype):
        return None
    cells = pyarrow.array(column)
    cells = compute.if_else(compute.is_in(cells, pyarrow.array(["", "NA"])), None, cells)
    if not compute.all(compute.match_substring_regex(cells, f"^{PLAIN['.']}$")).as_py():
        return None
    with_point = cells.filter(compute.match_substring(cells, "."))
    if compute.all(compute.match_substring_regex(with_point, f"^{GROUPED[',']}$")).as_py():
        return None  # each point could separate thousands
    values = cells.cast(pyarrow.float64()).to_numpy(zero_copy_only=False)
    return values, "." if len(with_point) else None


def percent_notes(frame: pd.DataFrame) -> list[str]:
    """A note on the columns whose per cent signs `parse_numbers` ignores, if there are any."""
    texts = frame.select_dtypes(["object", "string"])
    names = [repr(name) for name, column in texts.items() if _is_in_per_cent(column)]
    if not names:
        return []
    return [f"Passed over the % signs in {', '.join(names)}, so 15% is 15."]


def _is_in_per_cent(column: pd.Series) -> bool:
    """Whether every value ends in %. Beside 15%, a plain 0.15 could mean the same or not."""
    if column.empty:
        return False
    first = column.iloc[0]
    if is_number(first) and pd.notna(first):
        return False
    if not any("%" in str(cell) for cell in column.dropna().iloc[:SAMPLED_CELLS]):
        return False
    cells = column.dropna().astype(str).str.strip().str.lower()
    return bool(cells[~cells.isin(MISSING_NUMBERS)].str.fullmatch(PER_CENT).all())


def _text_cells(column: pd.Series) -> pd.Series:
    """The cells that are text, in lower case, without per cent signs or spaces in numbers."""
    present = column.dropna()
    if present.dtype == object:
        present = present[np.array([isinstance(cell, str) for cell in present], bool)]
    cells = present.astype(TEXT).str.strip().str.lower().str.replace("\u2212", "-")
    if _is_in_per_cent(column):
        cells = cells.str.rstrip("%").str.strip()
    spaced = cells.str.fullmatch(SPACED)
    if spaced.any():
        cells = cells.mask(spaced, cells.str.replace(SPACERS, "", regex=True))
    return cells


def _mark_shown(cells: pd.Series) -> str | None:
    """The decimal mark under which more of the cells are numbers, or None for a tie."""
    sample = cells.iloc[:: len(cells) // SAMPLED_CELLS + 1]
    point, comma = (sample.str.fullmatch(f"(?:{PLAIN[m]}|{GROUPED[m]})").sum() for m in ".,")
    if point == comma:
        return None
    return "." if point > comma else ","


def _numbers(cells: pd.Series, mark: str | None, certain: bool) -> pd.Series:
    """The values of the cells that are numbers with this decimal mark. True and false are 1 and 0.

    The mark is `certain` if the user gave it. Without a mark, a cell such as 1.234 is not read.
    """
    if cells.isin(("true", "false", *MISSING_LABELS)).all():
        return (cells[~cells.isin(MISSING_LABELS)] == "true").astype(float)
    if mark is None:
        readable = cells.str.fullmatch(f"(?:{PLAIN['.']})") & ~cells.str.fullmatch(AMBIGUOUS)
        return cells[readable].astype("float64[pyarrow]").astype(float)
    readable = cells.str.fullmatch(PLAIN[mark])
    grouped = cells[~readable]
    grouped = grouped[grouped.str.fullmatch(GROUPED[mark])]
    # A lone 12,345 among decimal points is as likely a typing error as it is twelve thousand.
    if len(grouped) and (certain or not grouped.str.fullmatch(AMBIGUOUS).all()):
        readable[grouped.index] = True
        cells = cells.str.replace(OTHER_MARK[mark], "")
    return cells[readable].str.replace(",", ".").astype("float64[pyarrow]").astype(float)


def _merge(column: pd.Series, cells: pd.Series, numbers: pd.Series) -> pd.Series:
    """A float column if every cell is a number or missing, or else numbers among the text."""
    if len(numbers) == len(column):
        return numbers
    missing = cells.index[cells.isin(MISSING_NUMBERS)]
    all_read = len(numbers) + len(missing) == len(cells)
    if not all_read and numbers.empty:
        return column
    merged = column.astype(object).where(column.notna(), np.nan)
    merged[numbers.index] = numbers
    if not all_read:
        return merged
    merged[missing] = np.nan
    try:
        return merged.astype(float)
    except (TypeError, ValueError):  # dates, lists and the like
        return merged
