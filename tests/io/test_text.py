"""CSV and Excel as people save them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geodose.errors import InputError
from geodose.io.columns import as_numbers
from geodose.io.read.source import ReadOptions, read_table
from geodose.io.write.tables import write_csv


@pytest.fixture
def saved(tmp_path):
    def saved(text, encoding="utf-8"):
        path = tmp_path / "field.csv"
        path.write_bytes(text.encode(encoding))
        return path

    return saved


def european(text):
    return text.replace(",", ";").replace(".", ",")


SPELLINGS = {
    "tabs": lambda text: text.replace(",", "\t"),
    "pipes": lambda text: text.replace(",", "|"),
    "spaces": lambda text: text.replace(",", "   "),
    "padded": lambda text: text.replace(",", " , "),
    "european": european,
    "declared": lambda text: "sep=;\n" + european(text),
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "title": lambda text: "Wheat trial, Montana\nExported,2020\n\n" + text,
    "padded title": lambda text: "Wheat trial,,,,\n,,,,\n" + text,
    "long title": lambda text: "# a, b, c, d, e, f, g\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n\n,,,,\n"),
    "footnote": lambda text: text + "\nSource: the farm\n",
    "trailing separators": lambda text: text.replace("\n", ",\n"),
    "names": lambda text: text.replace("n_rate", " N Rate").replace("yield", "YIELD"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_changes_nothing(spelling, field, saved, load, assert_same):
    path = saved(SPELLINGS[spelling](field.to_csv(index=False)))
    assert_same(load(path), load(field))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [(code, "Höhe") for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")]
    + [("cp1251", "высота над уровнем моря")],
)
def test_encodings(encoding, name, field, saved, load, assert_same):
    path = saved(field.to_csv(index=False).replace("elev", name), encoding)
    units = load(path, features=[name])
    assert_same(units, load(field))
    assert any("--encoding" in note for note in units.notes) == encoding.startswith("cp")


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("a;b\n1.234,5;1\n2.000;2\n", None, [1234.5, 2000]),
        ('a,b\n"1,234.5",1\n7,2\n', None, [1234.5, 7]),
        ("a;b\n1\u00a0234,5;1\n\u22122,5;2\n", None, [1234.5, -2.5]),
        ("a;b\n1,234;0,5\n2,345;1\n", None, [1.234, 2.345]),
        ("a;b\n1.234;1\n2.345;2\n", ",", [1234, 2345]),
        ("a;b\n1.234;1\n2.345;2\n", ".", [1.234, 2.345]),
        ("a,b\nNA,1\n-,2\n+1E3,3\n-inf,4\n", None, [np.nan, np.nan, 1000, np.nan]),
        ("a,b\nTRUE,1\nFALSE,2\n", None, [1, 0]),
    ],
)
def test_numbers(text, decimal, expected, saved):
    table = read_table(saved(text), ReadOptions(decimal=decimal))
    np.testing.assert_array_equal(as_numbers(table, "a"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1.234;1\n2.345;2\n", "could be 1.234 or 1234"),
        ('a,b\n1.5,1\n"12,345",2\n2.5,3\n', "row 2.*could be 12.345 or 12345"),
        ("a;b\n1,5;1\n2,5o;2\n", "row 2.*'2,5o'"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "line 3"),
        ("a,b,c\n1,2,3\n4,5,6,7\n6,7,8\n", "line 3"),
        ('a,b\n1,"open\n2,x\n', "line 2.*quotation"),
        ("1,2\n3,4\n", "no header"),
        ("a,b\n", "no rows"),
        ("", "empty"),
    ],
)
def test_doubt_is_reported(text, message, saved):
    with pytest.raises(InputError, match=message):
        as_numbers(read_table(saved(text)), "a")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=9))
def test_floats_are_read_exactly(values, tmp_path_factory):
    path = tmp_path_factory.mktemp("floats") / "a.csv"
    pd.DataFrame({"a": values, "b": 0.5}).to_csv(path, index=False, sep=";", decimal=",")
    assert read_table(path).frame["a"].tolist() == values


def test_a_wrong_guess_of_code_page_points_to_the_option(field, saved, load):
    path = saved(field.to_csv(index=False).replace("elev", "wysokość"), "cp1250")
    with pytest.raises(InputError, match="--encoding"):
        load(path, features=["wysokość"])
    assert (
        load(path, features=["wysokość"], options=ReadOptions(encoding="cp1250")).features[0]
        == "wysokość"
    )


def test_mixed_encodings_are_refused(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(b"a,b\n" + "1,Löss\n".encode() * 9 + b"2,L\xf6ss\n")
    with pytest.raises(InputError, match="mixes UTF-8"):
        read_table(path)


def test_a_row_with_only_a_name_keeps_its_number(saved):
    table = read_table(saved("plot,a,b\np,1,2\nq,,\n# checked\nr,3,4\nSource: us,,\n"))
    assert table.frame["plot"].tolist() == ["p", "q", "r"]


def test_workbook_with_a_title_and_several_sheets(field, tmp_path, load, assert_same):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Field data")
    for cells in (["Wheat trial"], [], list(field), *field.to_numpy().tolist()):
        sheet.append(cells)
    sheet["E5"] = str(sheet["E5"].value)  # a number stored as text
    book.save(path := tmp_path / "field.xlsx")
    assert_same(load(path), load(field))
    assert_same(load(path, options=ReadOptions(layer="field data")), load(field))


def test_written_text_is_never_a_formula(tmp_path):
    frame = pd.DataFrame({"=a": ["=1+1", " @x", "a\r=1", "é"], "n": -1.5, "m": [-1, "-b", 2, 3]})
    frame["c"] = pd.Categorical(["+a"] * 4)
    write_csv(frame, path := tmp_path / "out.csv")
    back = pd.read_csv(path, dtype=str)
    assert back["'=a"].tolist() == ["'=1+1", "' @x", "a\n=1", "é"]
    assert back.iloc[0, 1:].tolist() == ["-1.5", "-1", "'+a"]
    assert back["m"][1] == "'-b"
    assert frame["=a"][0] == "=1+1"
