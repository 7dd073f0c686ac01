"""GSLIB (simplified Geo-EAS) text: a title, a count of variables, a line for each, then values.

Reading CSV and its relatives, whatever their encoding and separator.
"""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from geodose.errors import InputError
from geodose.io.limits import MAX_TEXT_BYTES, MAX_UNITS, check_size
from geodose.io.names import coordinate_pairs, fold
from geodose.io.read.numbers import MISSING_NUMBERS, PLAIN, is_number, parse_numbers, percent_notes
from geodose.io.read.sheets import SAMPLED_ROWS, Row, table_from_rows, table_under_names
from geodose.io.table import ReadOptions, Table

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
SEPARATORS = "\t;|,"
SAMPLED_COLUMNS = 1_000
BLOCK = 1 << 20
LONGEST_LINE = 1 << 26  # a county's outline as text is longer than the csv module's own limit


def read_delimited(path: Path, options: ReadOptions) -> Table:
    _check_length(path)
    encoding, notes = (options.encoding, ()) if options.encoding else _detect_encoding(path)
    try:
        with path.open(encoding=encoding) as file:
            gslib_header = find_gslib_header(_lines(file, path.name))
            file.seek(0)
            lines = _lines(file, path.name)
            if gslib_header:
                table = read_gslib(gslib_header, lines, path.name, options)
                return replace(table, notes=(*notes, *table.notes))
            head = list(islice(lines, SAMPLED_ROWS))
            separator = _detect_separator(head)
            rows = _split(chain(head, lines), separator, path.name)
            table = table_from_rows(rows, path.name, delimited=True, header=options.header)
    except UnicodeError as error:
        raise InputError(
            f"{path.name} is not {encoding} text throughout. "
            "Name its encoding with --encoding, or save it as UTF-8."
        ) from error
    # Semicolons come from places where 1.234 may well be a count of thousands.
    frame = parse_numbers(table.frame, options.decimal, usual=None if separator == ";" else ".")
    return replace(table, frame=frame, notes=(*notes, *table.notes, *percent_notes(table.frame)))


def _lines(file: TextIO, name: str) -> Iterator[str]:
    while line := file.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise InputError(
                f"{name} has a line of {LONGEST_LINE:,} characters or more, which is the limit. "
                "Check that it is a table, with a line for each row."
            )
        yield line.strip("\ufeff\x1a")


def _blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while block := file.read(BLOCK):
            yield block


def _check_length(path: Path) -> None:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(
            f"{path.name} is larger than the limit of {MAX_TEXT_BYTES / 1e9:g} GB for text. "
            "Keep only the columns that you need, or save it as Parquet."
        )
    lines = sum(max(block.count(b"\n"), block.count(b"\r")) for block in _blocks(path))
    if lines > MAX_UNITS + SAMPLED_ROWS:  # titles are not rows; the exact count comes later
        check_size(path.name, lines - SAMPLED_ROWS, 1)


def _detect_encoding(path: Path) -> tuple[str, tuple[str, ...]]:
    head = next(_blocks(path), b"")
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding, ()
    if b"\0" in head:
        for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
            text = head[:4000].decode(encoding, "replace")
            if "\0" not in text and sum(map(str.isascii, text)) > len(text) / 2:
                return encoding, ()
        raise InputError(
            f"{path.name} holds NUL bytes, so it is damaged or is not text. Check its suffix."
        )
    try:
        for _ in codecs.iterdecode(_blocks(path), "utf-8"):
            pass
    except UnicodeDecodeError:
        guess = _guess_code_page(path)
        return guess, (
            f"{path.name} is not UTF-8, and was read as {guess}. "
            "If names or labels look wrong, give --encoding.",
        )
    return "utf-8", ()


def _guess_code_page(path: Path) -> str:
    """Numbers are the same in every code page, so a wrong guess only misspells words."""
    words = (
        w for block in _blocks(path) if not block.isascii() for w in re.split(rb"[\s,;]", block)
    )
    sample = b" ".join(islice((word for word in words if not word.isascii()), 2_000))
    as_utf8 = sample.decode("utf-8", "replace")
    if 4 * as_utf8.count("\ufffd") < len(re.findall(r"[^\x00-\x7f]", as_utf8)):
        # Any code page would spell the same label in two ways.
        raise InputError(f"{path.name} mixes UTF-8 with another encoding. Save it again as UTF-8.")
    western = sample.decode("cp1252", "replace")
    # Western words have an accent here and there, where other scripts are foreign throughout.
    if "\ufffd" not in western and not re.search(r"[^\x00-\x7f]{4}", western):
        return "cp1252"
    usual = ["cp1250", "cp1251", "cp1252", "cp1253", "cp932", "gb18030", "cp949", "big5", "cp850"]
    best = from_bytes(sample, cp_isolation=usual).best()
    return best.encoding if best else "latin-1"


def _detect_separator(head: list[str]) -> str:
    """The separator that sets most numbers free, in rows of one length."""
    if head and (declared := re.match(r'"?sep=(.)', head[0])):
        head[0] = "\n"
        return declared[1]
    scores = {}
    for separator in SEPARATORS:
        rows = [row for line in head if line.strip() for row in _loose_rows(line, separator)]
        widths = Counter(map(len, reversed(rows))).most_common(1)
        if widths and widths[0][0] > 1:
            width, count = widths[0]
            whole_rows = (row[:SAMPLED_COLUMNS] for row in rows if len(row) == width)
            numbers = sum(is_number(cell) for row in whole_rows for cell in row)
            scores[separator] = (numbers, count)
    return max(scores, key=scores.__getitem__, default=" ")


def _loose_rows(line: str, separator: str) -> Iterator[list[str]]:
    return csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True)


def _split(lines: Iterable[str], separator: str, name: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line, limit = 1, csv.field_size_limit(LONGEST_LINE)
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}, line {line}: a cell cannot be read ({error}). "
            "Check that its quotation marks are paired."
        ) from error
    finally:
        csv.field_size_limit(limit)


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
