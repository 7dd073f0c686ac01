"""A worksheet's merged cells. The file holds the value of each in its top left cell alone."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from geodose.io.read.numbers import is_number

Row = tuple[int, Sequence[Any]]  # a line number and its cells; an empty cell is ""


@dataclass
class Merge:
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
        self.filled_rows += filled != list(cells)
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
