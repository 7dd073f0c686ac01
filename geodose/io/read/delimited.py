"""Reading text tables: CSV and its relatives, whatever their encoding and separator, and GSLIB.

A GSLIB (simplified Geo-EAS) file has a title, a count of variables, a line that names each
variable, and then the values.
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
CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp932", "gb18030", "cp949", "big5", "cp850"]
SEPARATORS = "\t;|,"
SAMPLED_COLUMNS = 1_000
SAMPLED_WORDS = 2_000  # from which a code page is guessed
BLOCK_BYTES = 1 << 20
LONGEST_LINE = 1 << 26  # a county's outline as text is longer than the csv module's own limit
# GSLIB's programs skip values beyond 1e21, and Geo-EAS writes 1e31. Single precision rounds both.
SMALLEST_MISSING = 0.999999e21
FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]\d)")


def read_delimited(path: Path, options: ReadOptions) -> Table:
    """Read a text table. Its encoding, separator, header and decimal mark are detected."""
    _check_length(path)
    notes: tuple[str, ...] = ()
    encoding = options.encoding
    if not encoding:
        encoding, notes = _detect_encoding(path)
    try:
        with path.open(encoding=encoding) as file:
            gslib_header = _find_gslib_header(_lines(file, path.name))
            file.seek(0)
            lines = _lines(file, path.name)
            if gslib_header:
                table = _read_gslib(gslib_header, lines, path.name, options)
                return replace(table, notes=(*notes, *table.notes))
            head = list(islice(lines, SAMPLED_ROWS))
            separator = _declared_separator(head)
            if separator:
                head[0] = "\n"  # and not removed, so that the lines keep their numbers
            else:
                separator = _detect_separator(head)
            rows = _split(chain(head, lines), separator, path.name)
            table = table_from_rows(rows, path.name, delimited=True, header=options.header)
    except UnicodeError as error:
        raise InputError(
            f"{path.name} is not {encoding} text throughout. "
            "Name its encoding with --encoding, or save it as UTF-8."
        ) from error
    # Semicolons are used in countries where 1.234 may well be a count of thousands.
    usual_mark = None if separator == ";" else "."
    frame = parse_numbers(table.frame, options.decimal, usual=usual_mark)
    return replace(table, frame=frame, notes=(*notes, *table.notes, *percent_notes(table.frame)))


def _lines(file: TextIO, name: str) -> Iterator[str]:
    """The file's lines, without byte order marks or the end-of-file mark of DOS."""
    while line := file.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise InputError(
                f"{name} has a line of {LONGEST_LINE:,} characters or more, which is the limit. "
                "Check that it is a table, with a line for each row."
            )
        yield line.strip("\ufeff\x1a")


def _blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while block := file.read(BLOCK_BYTES):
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
    """The file's encoding, and a note if that is only a guess."""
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
    """The likeliest encoding of a file that is not UTF-8, from its words that are not ASCII.

    Numbers are the same in every code page, so a wrong guess only misspells words.
    """
    blocks = (block for block in _blocks(path) if not block.isascii())
    words = (word for block in blocks for word in re.split(rb"[\s,;]", block))
    sample = b" ".join(islice((word for word in words if not word.isascii()), SAMPLED_WORDS))
    as_utf8 = sample.decode("utf-8", "replace")
    is_mostly_utf8 = 4 * as_utf8.count("\ufffd") < len(re.findall(r"[^\x00-\x7f]", as_utf8))
    if is_mostly_utf8:
        # Any code page would spell the same label in two ways.
        raise InputError(f"{path.name} mixes UTF-8 with another encoding. Save it again as UTF-8.")
    western = sample.decode("cp1252", "replace")
    # Western European words have single accented letters. Other scripts give long non-ASCII runs.
    if "\ufffd" not in western and not re.search(r"[^\x00-\x7f]{4}", western):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=CODE_PAGES).best()
    return best.encoding if best else "latin-1"


def _declared_separator(head: list[str]) -> str | None:
    """The separator that a first line such as `sep=;` declares for Excel."""
    declared = re.match(r'"?sep=(.)', head[0]) if head else None
    return declared[1] if declared else None


def _detect_separator(head: list[str]) -> str:
    """The separator that gives the most numeric cells in rows of its commonest width.

    A tie goes to the one with more such rows. If none splits the lines, it is a space.
    """
    scores = {}
    for separator in SEPARATORS:
        rows = [row for line in head if line.strip() for row in _loose_rows(line, separator)]
        if not rows:
            continue
        width, count = Counter(map(len, reversed(rows))).most_common(1)[0]
        if width > 1:
            whole_rows = (row[:SAMPLED_COLUMNS] for row in rows if len(row) == width)
            numbers = sum(is_number(cell) for row in whole_rows for cell in row)
            scores[separator] = (numbers, count)
    return max(scores, key=scores.__getitem__, default=" ")


def _loose_rows(line: str, separator: str) -> Iterator[list[str]]:
    """The line split into cells, without an error for its length or its quotation marks."""
    return csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True)


def _split(lines: Iterable[str], separator: str, name: str) -> Iterator[Row]:
    """Each row's cells, with the number of the line on which the row starts."""
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    previous_limit = csv.field_size_limit(LONGEST_LINE)
    line = 1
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
        csv.field_size_limit(previous_limit)


@dataclass(frozen=True)
class GslibHeader:
    """What a GSLIB file states between its title and its values."""

    labels: list[str]  # each variable's line: its name, and perhaps a description
    grid: list[float]  # what follows the count: nx ny nz, then perhaps the origin and cell sizes


def _find_gslib_header(lines: Iterator[str]) -> GslibHeader | None:
    """The GSLIB header, if the lines start with one. This consumes some of them."""
    next(lines, "")  # the title
    count, *after_count = next(lines, "").strip().rstrip(",").split() or [""]
    grid = [float(word) for word in after_count if re.fullmatch(PLAIN["."], word.lower())]
    mixes_words_and_numbers = 0 < len(grid) < len(after_count)
    if not re.fullmatch(r"[1-9][0-9]{0,6}", count) or mixes_words_and_numbers:
        return None
    labels = []
    widths = {1 + len(after_count)}
    for line in islice(lines, int(count)):
        cells = _gslib_cells(line)
        # A label may start with a year, but one with further numbers is a row of a table.
        if not cells or (is_number(cells[0]) and any(map(is_number, cells[1:]))):
            return None
        labels.append(" ".join(line.split()).rstrip(",;"))
        widths.add(len(cells))
    first_row = _gslib_cells(next((line for line in lines if line.strip()), ""))
    numbers = sum(is_number(cell) or cell.lower() in MISSING_NUMBERS for cell in first_row)
    is_ordinary_table = len(first_row) > 1 and widths == {len(first_row)}
    if is_ordinary_table or all(map(is_number, labels)) or 2 * numbers <= len(first_row):
        return None
    # If the header can only be GSLIB's, a first row of the wrong length is an error to report.
    is_evident = len(labels) > 1 and not any(label[:1].isdigit() for label in labels)
    if len(first_row) == len(labels) or is_evident:
        return GslibHeader(labels, grid)
    return None


def _read_gslib(
    header: GslibHeader, lines: Iterable[str], name: str, options: ReadOptions
) -> Table:
    """The table of a GSLIB file. `lines` are all of the file's, from its title on."""
    names = _gslib_names(header.labels)
    if not options.header:
        names = [str(position) for position in range(1, len(names) + 1)]
    body = islice(enumerate(lines, 1), len(names) + 2, None)
    rows = ((line, _gslib_cells(text)) for line, text in body if text.strip())
    table = table_under_names(names, rows, f"{name} (GSLIB format)", delimited=True)
    frame = parse_numbers(table.frame, ".", usual=".")
    frame, missing_notes = _without_missing_codes(frame)
    frame, grid_notes = _with_grid_coordinates(frame, header.grid)
    notes = (f"Read {name} as a GSLIB file.", *table.notes, *missing_notes, *grid_notes)
    aliases = dict(zip(header.labels, names, strict=True))
    return replace(table, frame=frame, name=name, aliases=aliases, notes=notes)


def _gslib_cells(line: str) -> list[str]:
    """The cells as Fortran reads them: between spaces or commas, and with 1.5D+02 for 150."""
    text = FORTRAN_EXPONENT.sub("e", line).strip().rstrip(",")
    return re.split(r"\s*,\s*|\s+", text) if "," in text else text.split()


def _gslib_names(labels: list[str]) -> list[str]:
    """Each label's first word, or the whole label where several start with the same word."""
    words = [label.partition(" ")[0].rstrip(",:;") for label in labels]
    uses = Counter(map(fold, words))
    return [
        word if uses[fold(word)] == 1 else label for word, label in zip(words, labels, strict=True)
    ]


def _without_missing_codes(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The frame with NaN in place of GSLIB's codes for a missing value, and a note."""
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
    """The frame with x and y from the header's grid, if it has no coordinates, and a note.

    `grid` is nx ny nz, and perhaps xmn ymn zmn xsiz ysiz zsiz. The rows of a gridded file run
    east, from the south-west cell.
    """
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
