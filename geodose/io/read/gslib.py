"""GSLIB (simplified Geo-EAS) text: a title, a count of variables, a line for each, then values."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pandas as pd

from geodose.io.names import coordinate_pairs, fold
from geodose.io.read.numbers import MISSING_NUMBERS, PLAIN, is_number, parse_numbers
from geodose.io.read.sheets import table_under_names
from geodose.io.table import ReadOptions, Table

# GSLIB's programs skip values beyond 1e21, and Geo-EAS writes 1e31. Single precision rounds both.
SMALLEST_MISSING = 0.999999e21
FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]\d)")


@dataclass(frozen=True)
class GslibHeader:
    labels: list[str]  # each variable's line: its name, and perhaps a description
    grid: list[float]  # what follows the count: nx ny nz, then perhaps the origin and cell sizes


def find_gslib_header(lines: Iterator[str]) -> GslibHeader | None:
    """The header, if the lines start with one. This consumes some of them."""
    next(lines, "")  # the title
    count, *after_count = next(lines, "").strip().rstrip(",").split() or [""]
    grid = [float(word) for word in after_count if re.fullmatch(PLAIN["."], word.lower())]
    if not re.fullmatch(r"[1-9][0-9]{0,6}", count) or 0 < len(grid) < len(after_count):
        return None
    labels = []
    widths = {1 + len(after_count)}
    for line in islice(lines, int(count)):
        cells = _cells(line)
        # A label may start with a year, but one with further numbers is a row of a table.
        if not cells or (is_number(cells[0]) and any(map(is_number, cells[1:]))):
            return None
        labels.append(" ".join(line.split()).rstrip(",;"))
        widths.add(len(cells))
    values = _cells(next((line for line in lines if line.strip()), ""))
    numbers = sum(is_number(cell) or cell.lower() in MISSING_NUMBERS for cell in values)
    is_ordinary_table = len(values) > 1 and widths == {len(values)}
    if is_ordinary_table or all(map(is_number, labels)) or 2 * numbers <= len(values):
        return None
    # A first row of another length is a fault to report, if the rest can only be this format.
    is_evident = len(labels) > 1 and not any(label[:1].isdigit() for label in labels)
    return GslibHeader(labels, grid) if len(values) == len(labels) or is_evident else None


def read_gslib(header: GslibHeader, lines: Iterable[str], name: str, options: ReadOptions) -> Table:
    """`lines` are all of the file's."""
    names = _names(header.labels)
    if not options.header:
        names = [str(position) for position in range(1, len(names) + 1)]
    body = islice(enumerate(lines, 1), len(names) + 2, None)
    rows = ((line, _cells(text)) for line, text in body if text.strip())
    table = table_under_names(names, rows, f"{name} (GSLIB format)", delimited=True)
    frame, missing_notes = _without_missing_codes(parse_numbers(table.frame, ".", usual="."))
    frame, grid_notes = _with_grid_coordinates(frame, header.grid)
    notes = chain([f"Read {name} as a GSLIB file."], table.notes, missing_notes, grid_notes)
    aliases = dict(zip(header.labels, names, strict=True))
    return replace(table, frame=frame, name=name, aliases=aliases, notes=tuple(notes))


def _cells(line: str) -> list[str]:
    """As Fortran reads them: between spaces or commas, and with 1.5D+02 for 150."""
    text = FORTRAN_EXPONENT.sub("e", line).strip().rstrip(",")
    return re.split(r"\s*,\s*|\s+", text) if "," in text else text.split()


def _names(labels: list[str]) -> list[str]:
    """Each label's first word, or the whole label where several start with the same word."""
    words = [label.partition(" ")[0].rstrip(",:;") for label in labels]
    uses = Counter(map(fold, words))
    return [
        word if uses[fold(word)] == 1 else label for word, label in zip(words, labels, strict=True)
    ]


def _without_missing_codes(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    count = 0
    for position in range(frame.shape[1]):
        column = frame.iloc[:, position]
        missing = pd.to_numeric(column, errors="coerce").abs() >= SMALLEST_MISSING
        if missing.any():
            frame.isetitem(position, column.mask(missing))
            count += missing.sum()
    if not count:
        return frame, []
    return frame, [f"Took {count:,} value(s) of size 1e21 or more as missing, as GSLIB does."]


def _with_grid_coordinates(
    frame: pd.DataFrame, grid: list[float]
) -> tuple[pd.DataFrame, list[str]]:
    """A gridded file lists no coordinates. Its rows run east, from the south-west cell."""
    names = list(frame.columns)
    if len(grid) < 2 or coordinate_pairs(names) or {"x", "y"} & set(map(fold, names)):
        return frame, []
    nx, ny = grid[:2]
    if nx * ny != len(frame):
        return frame, [
            f"The header gives a grid of {nx:g} x {ny:g} cells, but there are {len(frame):,} rows, "
            "so they got no coordinates. Keep one layer of one realisation."
        ]
    row, column = np.divmod(np.arange(len(frame), dtype=float), nx)
    if len(grid) < 9:
        note = "The header gives no cell size, so x and y count the grid's cells from 0."
        return frame.assign(x=column, y=row), [note]
    x_first, y_first, _, x_step, y_step = grid[3:8]
    frame = frame.assign(x=x_first + x_step * column, y=y_first + y_step * row)
    return frame, [f"Took x and y from the header's grid of {nx:g} x {ny:g} cells."]
