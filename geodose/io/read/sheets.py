"""Rows of cells as a frame: find the header, and pass over titles, footnotes and empty rows."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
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
        sheet = book[find_layer(path.name, "sheet", filled, options.layer)]
        rows = (["" if cell is None else cell for cell in cells] for cells in sheet.values)
        return table_from_rows(enumerate(rows, 1), path.name, delimited=False)


def table_from_rows(rows: Iterable[Row], name: str, *, delimited: bool) -> Table:
    """In `delimited` text, unlike a worksheet, a cell too few or too many shifts the others."""
    filled = (row for row in rows if any(str(cell).strip() for cell in row[1]))
    sample = list(islice(filled, SAMPLED_ROWS))
    start = _find_header([cells for _, cells in sample], name, delimited)
    line, cells = sample[start]
    header = [str(cell).strip() for cell in cells[: _extent(cells)]]
    header[0] = header[0].removeprefix("# ")
    notes = [f"Took line {line} as the header, and passed over the text above."] if start else []
    body = _body(chain(sample[start + 1 :], filled), len(header), name, delimited, notes)
    batches, count = [], 0
    while batch := list(islice(body, BATCH_ROWS)):
        count += len(batch)
        check_size(name, count, len(header))
        batches.append(pd.DataFrame(batch, dtype="string[pyarrow]" if delimited else object))
    if not batches:
        raise InputError(f"{name} has a header but no rows. Check that it is the file you meant.")
    frame = pd.concat(batches, ignore_index=True).set_axis(header, axis=1)
    return Table(frame, name, notes=tuple(notes))


def _extent(cells: Sequence[Any]) -> int:
    return max((n for n, cell in enumerate(cells, 1) if str(cell).strip()), default=0)


def _is_word(cell: Any) -> bool:
    text = isinstance(cell, str) and cell.strip().lower() not in MISSING_NUMBERS
    return text and not is_number(cell)


def _find_header(rows: list[Sequence[Any]], name: str, delimited: bool) -> int:
    """The row with the most words, among those down to the first full row of numbers."""
    if not rows:
        raise InputError(f"{name} is empty. Check that it is the file you meant.")
    width = Counter(map(len if delimited else _extent, reversed(rows))).most_common(1)[0][0]
    words: list[int] = []
    for cells in rows:
        is_prose = delimited and _extent(cells) > width and words.count(0) == len(words)
        words.append(0 if is_prose else sum(map(_is_word, cells)))
        if len(cells) >= width and sum(map(is_number, cells)) >= 3:
            break
    if any(words):
        return words.index(max(words))
    if any(map(_is_word, rows[0])):  # a header wider than its rows, which _body reports
        return 0
    raise InputError(f"{name} has no header. Add a first row that names the columns.")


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
