"""Workbooks with merged cells, and as programs other than Excel write them."""

import datetime
import io
import re
import zipfile

import openpyxl
import pytest

from geodose import InputError
from geodose.io.names import find_column
from geodose.io.read import workbooks
from geodose.io.read.source import ReadOptions, read_table

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def saved(tmp_path):
    def saved(rows, merges=(), changes=None, iso_dates=False):
        book = openpyxl.Workbook(iso_dates=iso_dates)
        book.active.merge_cells("A1:Z9")  # on another sheet, so it must have no effect
        sheet = book.create_sheet("Data")
        for cells in rows:
            sheet.append(cells)
        for merge in merges:
            sheet.merge_cells(merge)
        book.save(plain := io.BytesIO())
        path = tmp_path / "t.xlsx"
        found = set()
        with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w") as target:
            for name in source.namelist():
                text = source.read(name).decode()
                for old, new in (changes or {}).items():
                    text, count = re.subn(old, new, text)
                    found |= {old} if count else set()
                target.writestr(name, text)
        assert found == set(changes or {})
        return path

    return saved


def values(path, **options):
    return read_table(path, ReadOptions(**options)).frame.to_dict("list")


def test_a_merged_value_reaches_every_cell_that_it_spans(saved):
    rows = [["x", "a", "b"], [1, 10, 20], [2], [3, 30], [4, 40], [5], [6]]
    path = saved(rows, ["B2:B3", "B4:C4", "B5:C6"])
    table = read_table(path)
    assert table.frame["a"].fillna(0).tolist() == [10, 10, 30, 40, 40, 0]
    assert table.frame["b"].fillna(0).tolist() == [20, 0, 30, 40, 40, 0]
    assert any("merged" in note and "4 row(s)" in note for note in table.notes)


def test_merges_far_down_and_across_the_blocks_of_the_file(saved, monkeypatch):
    monkeypatch.setattr(workbooks, "READ_SIZE", 257)
    rows = [[n, f"farm {n // 4}"] for n in range(400)]
    path = saved(rows, [f"B{top}:B{top + 3}" for top in range(1, 400, 4)])
    assert values(path, header=False)["2"] == [farm for _, farm in rows]


def test_merges_that_only_lay_out_the_page(saved):
    """A title, a footnote, and rows and a column of double size."""
    rows = [["Wheat"], ["x", None, "a", "b"], [1, None, 2, 3], [], [4, None, 5, 6], ["By us"]]
    table = read_table(saved(rows, ["A1:D1", "A2:B2", "A3:B4", "C3:C4", "D3:D4", "A6:D6"]))
    assert table.frame[["x", "a", "b"]].to_numpy().tolist() == [[1, 2, 3], [4, 5, 6]]


TALL = ["A1:A2", "B1:B2"]


@pytest.mark.parametrize(
    ("top", "bottom", "merges", "names"),
    [
        (["x", "y", "Yield"], [None, None, "wet", "dry"], [*TALL, "C1:D1"], "x,y,wet,dry"),
        (["x", "y", "Yield"], [None, None, 2023, 2024], [*TALL, "C1:D1"], "x,y,2023,2024"),
        (["Place", None, "n"], ["x", "y", None, "dry"], ["A1:B1", "C1:C2"], "x,y,n,dry"),
        (["N", None, "P"], ["rate", "a", "rate", "b"], ["A1:B1", "C1:D1"], "N rate,a,P rate,b"),
        (["x", "y", "n", "dry"], [None, None, "kg", "t"], TALL, "x,y,n,dry"),
    ],
)
def test_a_header_of_two_rows(top, bottom, merges, names, saved):
    path = saved([top, bottom, *[[1, 2, 3, 4]] * 5], merges)
    assert values(path) == {name: [n] * 5 for n, name in enumerate(names.split(","), 1)}


def test_one_name_over_two_columns_is_not_guessed(saved):
    table = read_table(saved([["x", "y", "yield"], *[[1, 2, 3, 4]] * 5], ["C1:D1"]))
    with pytest.raises(InputError, match="2 columns that 'yield' could mean"):
        find_column(table, "yield")


STRICT = {
    "schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006": r"purl.oclc.org/ooxml/\1",
    "<workbook ": '<workbook conformance="strict" ',
}
DIALECTS = {
    "strict": STRICT,
    "empty fill": {"</fills>": "<fill/></fills>"},
    "font family": {'<family val="2"': '<family val="34"'},
    "colour": {'<color theme="1"': '<color rgb="red"'},
    "style attribute": {"<xf ": '<xf xxid="1" '},
    "no named style": {"<cellStyles.*</cellStyles>": ""},
    "sheet attribute": {"<sheetPr": '<sheetPr synchVertical="1"'},
    "view": {'tabRatio="600"': 'tabRatio="600.5"'},
    "date of saving": {r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ": "today"},
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_only_the_values_matter(dialect, saved):
    day = datetime.datetime(2024, 3, 15)
    rows = [["x", "sown", "crop"], [1.5, day, "<col> & rye"], [2, day]]
    path = saved(rows, ["C2:C3"], DIALECTS[dialect], iso_dates=dialect == "strict")
    assert values(path) == {"x": [1.5, 2], "sown": [day, day], "crop": ["<col> & rye"] * 2}


def test_a_far_cell_and_an_error_cell(saved):
    changes = {"<v>4</v></c>": '<v>4</v></c><c r="XFD3"><v>1</v></c>'}
    path = saved([["a", "b"], [1, "#DIV/0!"], [3, 4]], changes=changes)
    assert values(path) == {"a": [1, 3], "b": ["#DIV/0!", 4]}
