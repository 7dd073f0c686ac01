"""From rows of cells, in a text file or a worksheet, to a table.

This finds the header, skips titles, units, footnotes and empty rows, and fills in merged cells.
"""

import re
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import pandas as pd

from geodose.errors import InputError
from geodose.io.limits import MAX_COLUMNS, check_columns, check_size
from geodose.io.read.numbers import MISSING_NUMBERS, is_number
from geodose.io.table import Table

Row = tuple[int, Sequence[Any]]  # a line number and its cells; an empty cell is ""

SAMPLED_ROWS = 300  # in which the header is looked for
FEWEST_ROWS = 5  # from which to judge what kind of table it is
IDENTIFIER = re.compile(r"(?i)id$|^(plot|n[or]?|index|row|sample|point|obs|name|label)(\b|_)")
BATCH_ROWS = 50_000
BATCH_CELLS = 5_000_000


def table_from_rows(
    rows: Iterable[Row],
    name: str,
    *,
    delimited: bool,
    header: bool,
    merged: "MergedCells | None" = None,
) -> Table:
    """The table in all the rows of a file. Its cells are not yet parsed as numbers.

    Args:
        rows: The rows, from the top.
        name: The file's name, for messages.
        delimited: Whether the rows come from text. There a row of the wrong length is an error,
            because a cell too few or too many shifts the others.
        header: Whether a row names the columns. If not, they are named 1, 2, 3 and so on.
        merged: A worksheet's merged cells.
    """
    merged = merged or MergedCells()
    filled = (row for row in merged.record_values(rows) if any(str(c).strip() for c in row[1]))
    sample = []
    for line, cells in islice(filled, SAMPLED_ROWS):
        if len(cells) > MAX_COLUMNS:  # so that a wide file is refused before it is searched
            check_columns(name, sum(cell != "" for cell in cells))
        sample.append((line, cells))
    if not sample:
        raise InputError(f"{name} is empty. Check that it is the file you meant.")
    if header:
        names, sample, notes = _split_off_header(sample, name, delimited, merged)
    else:
        width = max(_filled_width(cells) for _, cells in sample)
        names = [str(position) for position in range(1, width + 1)]
        notes = []
    body = chain(sample, filled)
    table = table_under_names(names, body, name, delimited=delimited, merged=merged)
    return replace(table, notes=(*notes, *table.notes))


def table_under_names(
    names: list[str],
    rows: Iterable[Row],
    name: str,
    *,
    delimited: bool,
    merged: "MergedCells | None" = None,
) -> Table:
    """As `table_from_rows`, given the columns' `names` and only the rows below the header."""
    check_columns(name, len(names))
    merged = merged or MergedCells()
    notes: list[str] = []
    # Text alone in its row is a subheading, however many columns it is merged across.
    body = (
        cells if _is_lone_text(cells) else merged.fill(line, cells)
        for line, cells in _body(rows, len(names), name, delimited=delimited, notes=notes)
    )
    batch_rows = min(BATCH_ROWS, BATCH_CELLS // len(names))
    batches = []
    count = 0
    while batch := list(islice(body, batch_rows)):
        count += len(batch)
        check_size(name, count, len(names))
        batches.append(pd.DataFrame(batch, dtype="string[pyarrow]" if delimited else object))
    if not batches:
        raise InputError(f"{name} has a header but no rows. Check that it is the file you meant.")
    if merged.filled_rows:
        notes.append(
            f"Gave each merged cell's value to all the cells that it spans, in "
            f"{merged.filled_rows:,} row(s)."
        )
    frame = pd.concat(batches, ignore_index=True).set_axis(names, axis=1)
    return Table(frame, name, notes=tuple(notes))


def _split_off_header(
    sample: list[Row], name: str, delimited: bool, merged: "MergedCells"
) -> tuple[list[str], list[Row], list[str]]:
    """The columns' names, the sample's rows of data, and notes on what was skipped."""
    start = _find_header([cells for _, cells in sample], name, delimited)
    header_line, _ = sample[start]
    below = sample[start + 1 :]
    names, rows = merged.complete_header(sample[start], below)
    notes = []
    if len(rows) < len(below):
        notes.append(f"Named the columns under merged headings from line {below[0][0]}.")
    names[0] = names[0].removeprefix("# ")
    if delimited and _have_row_names(names, [cells for _, cells in rows]):
        names.insert(0, "")
    numeric = _columns_of_numbers(rows)
    if len(numeric) > 1 and all(n < len(names) and not _is_word(names[n]) for n in numeric):
        raise _no_header(name)
    if start:
        notes.append(f"Took line {header_line} as the header, and passed over the text above.")
    while rows and _holds_units(rows[0][1], numeric):
        line, _ = rows.pop(0)
        notes.append(f"Passed over line {line}, which holds units and no numbers.")
    if not names[0] and any(str(cells[0]).strip() for _, cells in rows):
        notes.append("Passed over the first column, which has no name, as the rows' names.")
    return names, rows, notes


def _find_header(rows: list[Sequence[Any]], name: str, delimited: bool) -> int:
    """The index of the row with the most words, among those down to the first row of numbers."""
    widths = Counter(map(len if delimited else _filled_width, reversed(rows)))
    width, _ = widths.most_common(1)[0]
    word_counts: list[int] = []
    for cells in rows:
        # A title with commas in it splits into more cells than the table has columns.
        is_title = delimited and _filled_width(cells) > width and not any(word_counts)
        word_counts.append(0 if is_title else sum(map(_is_word, cells)))
        if len(cells) >= width and sum(map(is_number, cells)) >= 3:
            break
    if any(word_counts):
        best = word_counts.index(max(word_counts))
        if best > 0 and _are_units_under_names(rows[best], above=rows[best - 1]):
            return best - 1
        return best
    if any(map(_is_word, rows[0])):  # a header wider than its rows, which _body reports
        return 0
    raise _no_header(name)


def _are_units_under_names(cells: Sequence[Any], above: Sequence[Any]) -> bool:
    """Whether the row repeats a cell, as units do, under a row of as many distinct cells.

    A row of units may have more words than its header, if some of the names are years.
    """
    units = [cell for cell in cells if str(cell).strip()]
    names = [cell for cell in above if str(cell).strip()]
    units_repeat = len(set(units)) < len(units)
    names_differ = len(set(names)) == len(names)
    return units_repeat and names_differ and len(units) <= len(names)


def _columns_of_numbers(rows: list[Row]) -> list[int]:
    """The positions of the columns in which most cells are numbers."""
    counts = Counter(n for _, cells in rows for n, cell in enumerate(cells) if is_number(cell))
    return [column for column, count in counts.items() if 2 * count > len(rows)]


def _holds_units(cells: Sequence[Any], numeric: list[int]) -> bool:
    """Whether the row has words and no number in the `numeric` columns, and is no subheading."""
    under = [cells[n] for n in numeric if n < len(cells)]
    return any(map(_is_word, under)) and not (any(map(is_number, under)) or _is_lone_text(cells))


def _have_row_names(names: list[str], rows: list[Sequence[Any]]) -> bool:
    """Whether each row starts with a name that has no cell in the header, as R writes them.

    Such names are distinct words, or numbers that count up.
    """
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


def _body(
    rows: Iterable[Row], width: int, name: str, *, delimited: bool, notes: list[str]
) -> Iterator[Row]:
    """The rows of data, each with `width` cells. A note on any footnotes is added to `notes`."""
    lone: list[Row] = []  # footnotes, unless more data follows
    for row in rows:
        if _is_lone_text(row[1]):
            lone.append(row)
            continue
        for line, cells in (*lone, row):
            if len(cells) == width:
                yield line, cells
            elif not delimited or _filled_width(cells) <= width < len(cells):
                padding = [""] * (width - len(cells))
                yield line, [*cells[:width], *padding]
            elif not cells[0].startswith("#"):
                raise InputError(
                    f"{name}, line {line}: found {len(cells)} cell(s), but the header has {width}. "
                    "Add the missing cells, or put quotes round those that hold the separator."
                )
        lone.clear()
    if lone:
        notes.append(f"Passed over the text below the table, from line {lone[0][0]}.")


def _filled_width(cells: Sequence[Any]) -> int:
    """The row's length without the empty cells at its end."""
    return max((n for n, cell in enumerate(cells, 1) if str(cell).strip()), default=0)


def _is_word(cell: Any) -> bool:
    """Whether the cell is text that means neither a number nor a missing value."""
    is_text = isinstance(cell, str) and cell.strip().lower() not in MISSING_NUMBERS
    return is_text and not is_number(cell)


def _is_lone_text(cells: Sequence[Any]) -> bool:
    """Whether the row has text in its first cell and nothing else, as a footnote has."""
    alone = (len(cells) == 1 or cells[1] == "") and _filled_width(cells) == 1
    return alone and _is_word(cells[0])


@dataclass
class Merge:
    """A range of merged cells. A file stores its value in the top left cell alone."""

    lines: range  # counted from 1
    columns: range  # counted from 0
    value: Any = ""


class MergedCells:
    """Fills in a sheet's merged cells while its rows stream by, from top to bottom."""

    def __init__(self, merges: Iterable[Merge] = ()) -> None:
        self._merges = sorted(merges, key=lambda merge: merge.lines.start)
        self._below = deque(self._merges)  # those that `fill` has not reached
        self._current: list[Merge] = []
        self.filled_rows = 0

    def record_values(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Pass the rows on unchanged, and keep the value of each merge that starts in them."""
        starting = defaultdict(list)
        for merge in self._merges:
            starting[merge.lines.start].append(merge)
        for line, cells in rows:
            for merge in starting.get(line, ()):
                merge.value = _cell(cells, merge.columns.start)
            yield line, cells

    def fill(self, line: int, cells: Sequence[Any]) -> Sequence[Any]:
        """A row of data, with each merge's value in every cell that it spans."""
        while self._below and self._below[0].lines.start <= line:
            self._current.append(self._below.popleft())
        if not self._current:
            return cells
        self._current = [merge for merge in self._current if line in merge.lines]
        filled = list(cells)
        for merge in self._current:
            for column in range(merge.columns.start, min(merge.columns.stop, len(cells))):
                filled[column] = merge.value
        if filled != list(cells):
            self.filled_rows += 1
        return filled

    def complete_header(self, header: Row, rows: list[Row]) -> tuple[list[str], list[Row]]:
        """The columns' names, and those of the `rows` under `header` that are not part of it.

        A heading that is merged across columns names a group. Each column of the group takes its
        own name from the row below, with the heading in front if the name would repeat.
        """
        line, cells = header
        names = defaultdict(str, {column: str(cell).strip() for column, cell in enumerate(cells)})
        headings = self._headings(line - 1)
        in_header = [merge for merge in self._merges if line in merge.lines]
        used = {column for _, row in rows for column, cell in enumerate(row) if cell != ""}
        for merge in in_header:
            # A merge that only widens one column has no values under its further cells.
            for column in {merge.columns.start} | used.intersection(merge.columns):
                names[column] = str(merge.value).strip()
        if rows and self._names_grouped_columns(rows[0], in_header):
            headings = self._headings(line)
            for column in headings:
                names[column] = str(_cell(rows[0][1], column)).strip() or names[column]
            rows = rows[1:]
        uses = Counter(names.values())
        for column, heading in headings.items():
            if names[column] not in ("", heading) and uses[names[column]] > 1:
                names[column] = f"{heading} {names[column]}"
        width = max((column + 1 for column, name in names.items() if name), default=0)
        return [names[column] for column in range(width)], rows

    def _headings(self, line: int) -> dict[int, str]:
        """By column, the text of the merges that span several columns and end on this line."""
        return {
            column: str(merge.value).strip()
            for merge in self._merges
            if merge.lines[-1] == line and len(merge.columns) > 1 and merge.value != ""
            for column in merge.columns
        }

    @staticmethod
    def _names_grouped_columns(row: Row, in_header: list[Merge]) -> bool:
        """Whether the row under the header is a second row of names, such as `wet` and `dry`."""
        line, cells = row
        has_group = any(
            _cell(cells, column) != "" for merge in in_header for column in merge.columns[1:]
        )
        header_reaches_it = any(line in merge.lines for merge in in_header)
        return has_group and (header_reaches_it or not any(map(is_number, cells)))


def _cell(cells: Sequence[Any], column: int) -> Any:
    return cells[column] if column < len(cells) else ""
