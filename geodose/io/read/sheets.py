"""Rows of cells as a frame: find the header, and pass over titles, footnotes and empty rows."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pandas as pd

from geodose.errors import InputError
from geodose.io.limits import check_size
from geodose.io.names import find_layer
from geodose.io.read.numbers import MISSING_NUMBERS, is_number
from geodose.io.table import ReadOptions, Table

Row = tuple[int, Sequence[Any]]  # a line number and its cells; an empty cell is ""
SAMPLED_ROWS = 300
FEWEST_ROWS = 5  # from which to judge what kind of table it is
IDENTIFIER = re.compile(r"(?i)id$|^(plot|n[or]?|index|row|sample|point|obs|name|label)(\b|_)")
BATCH_ROWS = 50_000


def read_excel(path: Path, options: ReadOptions) -> Table:
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record them wrongly
        filled = [
            sheet.title
            for sheet in book.worksheets
            if (options.layer or sheet.sheet_state == "visible")
            and any(cell is not None for cells in sheet.values for cell in cells)
        ]
        tables = [title for title in filled if _holds_a_table(book[title])]
        only = tables if len(tables) == 1 and not options.layer else filled
        sheet = book[find_layer(path.name, "sheet", only, options.layer)]
        rows = (["" if cell is None else cell for cell in cells] for cells in sheet.values)
        table = table_from_rows(
            enumerate(rows, 1), path.name, delimited=False, header=options.header
        )
    if others := ", ".join(repr(title) for title in filled if title not in only):
        note = f"Read the sheet {sheet.title!r}, and passed over {others}, which holds no table."
        return replace(table, notes=(note, *table.notes))
    return table


def _holds_a_table(sheet: Any) -> bool:
    """Notes hold a number here and there, and a table holds several in each of its rows."""
    rows = islice(sheet.values, SAMPLED_ROWS)
    return sum(sum(map(is_number, cells)) >= 2 for cells in rows) >= FEWEST_ROWS


def table_from_rows(rows: Iterable[Row], name: str, *, delimited: bool, header: bool) -> Table:
    """In `delimited` text, unlike a worksheet, a cell too few or too many shifts the others."""
    filled = (row for row in rows if any(str(cell).strip() for cell in row[1]))
    sample = list(islice(filled, SAMPLED_ROWS))
    if not sample:
        raise InputError(f"{name} is empty. Check that it is the file you meant.")
    notes: list[str] = []
    if header:
        names, sample = _split_off_header(sample, name, delimited, notes)
    else:
        names = [str(n + 1) for n in range(max(_extent(cells) for _, cells in sample))]
    body = _body(chain(sample, filled), len(names), name, delimited, notes)
    batches, count = [], 0
    while batch := list(islice(body, BATCH_ROWS)):
        count += len(batch)
        check_size(name, count, len(names))
        batches.append(pd.DataFrame(batch, dtype="string[pyarrow]" if delimited else object))
    if not batches:
        raise InputError(f"{name} has a header but no rows. Check that it is the file you meant.")
    frame = pd.concat(batches, ignore_index=True).set_axis(names, axis=1)
    return Table(frame, name, notes=tuple(notes))


def _split_off_header(
    sample: list[Row], name: str, delimited: bool, notes: list[str]
) -> tuple[list[str], list[Row]]:
    """The columns' names, and the rows below them and their units."""
    start = _find_header([cells for _, cells in sample], name, delimited)
    (line, cells), rows = sample[start], sample[start + 1 :]
    names = [str(cell).strip() for cell in cells[: _extent(cells)]]
    names[0] = names[0].removeprefix("# ")
    if delimited and _have_row_names(names, [cells for _, cells in rows]):
        names.insert(0, "")
    numeric = _columns_of_numbers(rows)
    if len(numeric) > 1 and all(n < len(names) and not _is_word(names[n]) for n in numeric):
        raise _no_header(name)
    if start:
        notes.append(f"Took line {line} as the header, and passed over the text above.")
    while rows and _holds_units(rows[0][1], numeric):
        notes.append(f"Passed over line {rows.pop(0)[0]}, which holds units and no numbers.")
    if not names[0] and any(str(cells[0]).strip() for _, cells in rows):
        notes.append("Passed over the first column, which has no name, as the rows' names.")
    return names, rows


def _columns_of_numbers(rows: list[Row]) -> list[int]:
    counts = Counter(n for _, cells in rows for n, cell in enumerate(cells) if is_number(cell))
    return [column for column, count in counts.items() if 2 * count > len(rows)]


def _holds_units(cells: Sequence[Any], numeric: list[int]) -> bool:
    under = [cells[n] for n in numeric if n < len(cells)]
    return any(map(_is_word, under)) and not (any(map(is_number, under)) or _is_lone_text(cells))


def _have_row_names(names: list[str], rows: list[Sequence[Any]]) -> bool:
    """R writes them without a cell in the header: words, or numbers that count up."""
    if IDENTIFIER.search(names[0]):  # it names that first cell, and another name is missing
        return False
    if len(rows) < FEWEST_ROWS or any(len(cells) != len(names) + 1 for cells in rows):
        return False
    first = [cells[0] for cells in rows]
    if not any(cells[-1].strip() for cells in rows) or len(set(first)) < len(first):
        return False
    if all(cell.isdecimal() for cell in first):
        return int(first[0]) <= SAMPLED_ROWS and first == sorted(first, key=int)
    return all(map(_is_word, first))


def _no_header(name: str) -> InputError:
    return InputError(
        f"{name} has no header: its first row holds values. Add a row that names the columns, or "
        "give --no-header and name them by position, as in --coords 1 2 --outcome 3."
    )


def _extent(cells: Sequence[Any]) -> int:
    return max((n for n, cell in enumerate(cells, 1) if str(cell).strip()), default=0)


def _is_word(cell: Any) -> bool:
    text = isinstance(cell, str) and cell.strip().lower() not in MISSING_NUMBERS
    return text and not is_number(cell)


def _find_header(rows: list[Sequence[Any]], name: str, delimited: bool) -> int:
    """The row with the most words, among those down to the first full row of numbers."""
    width = Counter(map(len if delimited else _extent, reversed(rows))).most_common(1)[0][0]
    words: list[int] = []
    for cells in rows:
        is_prose = delimited and _extent(cells) > width and words.count(0) == len(words)
        words.append(0 if is_prose else sum(map(_is_word, cells)))
        if len(cells) >= width and sum(map(is_number, cells)) >= 3:
            break
    if any(words):
        best = words.index(max(words))
        # Units repeat where names do not, and may be more words than a header with years in it.
        above, own = (
            [c for c in cells if str(c).strip()] for cells in (rows[best - 1], rows[best])
        )
        is_units = len(set(own)) < len(own) <= len(set(above)) == len(above)
        return best - 1 if best and is_units else best
    if any(map(_is_word, rows[0])):  # a header wider than its rows, which _body reports
        return 0
    raise _no_header(name)


def _body(
    rows: Iterable[Row], width: int, name: str, delimited: bool, notes: list[str]
) -> Iterator[Sequence[Any]]:
    lone: list[Row] = []  # footnotes, unless more data follows
    for row in rows:
        if _is_lone_text(row[1]):
            lone.append(row)
            continue
        for line, cells in (*lone, row):
            if len(cells) == width:
                yield cells
            elif not delimited or _extent(cells) <= width < len(cells):
                yield [*cells[:width], *[""] * (width - len(cells))]
            elif not cells[0].startswith("#"):
                raise InputError(
                    f"{name}, line {line}: found {len(cells)} cell(s), but the header has {width}. "
                    "Add the missing cells, or put quotes round those that hold the separator."
                )
        lone.clear()
    if lone:
        notes.append(f"Passed over the text below the table, from line {lone[0][0]}.")


def _is_lone_text(cells: Sequence[Any]) -> bool:
    alone = (len(cells) == 1 or cells[1] == "") and _extent(cells) == 1
    return alone and _is_word(cells[0])
