"""Reading Excel workbooks.

openpyxl knows only the usual (Transitional) XML namespaces, refuses a workbook for any flaw in its
formatting, and does not report merged cells when it streams. So it is given a simplified copy,
and the merged cells are collected while that copy is made.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import IO, Any

from geodose.io.limits import MAX_UNITS, check_size
from geodose.io.names import find_layer
from geodose.io.read.archives import check_workbook_size, open_zip_member
from geodose.io.read.numbers import is_number
from geodose.io.read.sheets import (
    FEWEST_ROWS,
    SAMPLED_ROWS,
    Merge,
    MergedCells,
    Row,
    table_from_rows,
)
from geodose.io.table import ReadOptions, Table

READ_SIZE = 1 << 14
STRICT_TO_TRANSITIONAL = {
    b"purl.oclc.org/ooxml/spreadsheetml/main": (
        b"schemas.openxmlformats.org/spreadsheetml/2006/main"
    ),
    b"purl.oclc.org/ooxml/officeDocument/relationships": (
        b"schemas.openxmlformats.org/officeDocument/2006/relationships"
    ),
}
UNUSED_FOLDERS = ("docProps/", "xl/chartsheets/", "xl/drawings/", "xl/pivotCache/")
# Elements that affect no value. They are renamed, since openpyxl skips those it does not know.
UNUSED_ELEMENTS = re.compile(
    rb"<(/?)(?:\w+:)?(?:"
    rb"fonts|fills|borders|cellStyleXfs|cellStyles|dxfs|tableStyles|colors|alignment|protection|"
    rb"bookViews|definedNames|calcPr|rPr|extLst|sheetPr|sheetViews|sheetFormatPr|sheetProtection|"
    rb"col|autoFilter|mergeCells|conditionalFormatting|dataValidations|hyperlinks|printOptions|"
    rb"pageMargins|pageSetup|headerFooter|rowBreaks|colBreaks"
    rb")(?=[\s/>])"
)
# Of a cell style only the number format matters: it tells dates from numbers.
CELL_STYLE = re.compile(rb"""(<(?:\w+:)?xf)\b[^<>]*?(\snumFmtId=["']\d+["'])[^<>]*?(/?>)""")
MERGED_RANGE = re.compile(rb"""<(?:\w+:)?mergeCell\s[^<>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")


def read_excel(path: Path, options: ReadOptions) -> Table:
    """Read one sheet of a workbook. Formulas give the values that were saved with them."""
    from openpyxl.reader.excel import ExcelReader

    copy, merged_by_part = _simplified_copy(path)
    with warnings.catch_warnings():
        # Its warnings are of formatting, or of cells that it gives as errors such as #VALUE!.
        warnings.filterwarnings("ignore", module="openpyxl")
        reader = ExcelReader(copy, read_only=True, data_only=True, keep_links=False)
        reader.read()
        title, notes = _choose_sheet(reader.wb, path.name, options.layer)
        parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        merges = map(_as_merge, merged_by_part[parts[title]])
        table = table_from_rows(
            _rows(reader.wb[title], path.name),
            path.name,
            delimited=False,
            header=options.header,
            merged=MergedCells(merges),
        )
    return replace(table, notes=(*notes, *table.notes))


def _choose_sheet(book: Any, name: str, wanted: str | None) -> tuple[str, list[str]]:
    """The title of the sheet to read, and a note on any that were skipped."""
    filled = [
        sheet.title
        for sheet in book.worksheets
        if (wanted or sheet.sheet_state == "visible") and any(_rows(sheet, name))
    ]
    tables = [title for title in filled if _holds_a_table(_rows(book[title], name))]
    candidates = tables if len(tables) == 1 and not wanted else filled
    chosen = find_layer(name, "sheet", candidates, wanted)
    others = ", ".join(repr(title) for title in filled if title not in candidates)
    if not others:
        return chosen, []
    return chosen, [f"Read the sheet {chosen!r}, and passed over {others}, which holds no table."]


def _holds_a_table(rows: Iterator[Row]) -> bool:
    """Whether several rows have two numbers or more, unlike those of a sheet of notes."""
    numbers_in_row = [sum(map(is_number, cells)) for _, cells in islice(rows, SAMPLED_ROWS)]
    return sum(count >= 2 for count in numbers_in_row) >= FEWEST_ROWS


def _rows(sheet: Any, name: str) -> Iterator[Row]:
    """The rows that hold anything."""
    sheet.reset_dimensions()  # some programs record them wrongly
    for line, cells in enumerate(sheet.values, 1):
        if line > MAX_UNITS + SAMPLED_ROWS:
            check_size(name, line, 1)
        if cells.count(None) < len(cells):
            yield line, ["" if cell is None else cell for cell in cells]


def _as_merge(reference: str) -> Merge:
    """The merge of a range such as C2:C5."""
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(reference)
    return Merge(lines=range(top, bottom + 1), columns=range(left - 1, right))


def _simplified_copy(path: Path) -> tuple[io.BytesIO, dict[str, list[str]]]:
    """A copy that openpyxl can read, and the merged ranges (such as C2:C5) in each XML file."""
    copy = io.BytesIO()
    merged = {}
    with (
        zipfile.ZipFile(path) as source,
        zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target,
    ):
        parts = [
            part
            for part in source.infolist()
            if part.filename.lower().endswith((".xml", ".rels"))
            and not part.filename.startswith(UNUSED_FOLDERS)
        ]
        check_workbook_size(path, parts)
        for part in parts:
            with open_zip_member(source, part) as old, target.open(part.filename, "w") as new:
                merged[part.filename] = _copy_part(old, part.file_size, new)
    return copy, merged


def _copy_part(source: IO[bytes], size: int, target: IO[bytes]) -> list[str]:
    """Copy `size` bytes of XML, simplified, and return the merged ranges that they name."""
    merged = []
    for xml in _whole_tags(source, size):
        for strict, transitional in STRICT_TO_TRANSITIONAL.items():
            xml = xml.replace(strict, transitional)
        merged += [reference.decode() for reference in MERGED_RANGE.findall(xml)]
        xml = UNUSED_ELEMENTS.sub(rb"<\1unused", xml)
        target.write(CELL_STYLE.sub(rb"\1\2\3", xml))
    return merged


def _whole_tags(stream: IO[bytes], size: int) -> Iterator[bytes]:
    """The first `size` bytes of the stream, in pieces that do not end inside a tag."""
    rest = b""
    for start in range(0, size, READ_SIZE):
        block = rest + stream.read(min(READ_SIZE, size - start))
        end = block.rfind(b">") + 1 or len(block)
        yield block[:end]
        rest = block[end:]
    yield rest
