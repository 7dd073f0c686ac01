"""GSLIB (Geo-EAS) files."""

import gzip

import numpy as np
import pytest

from geodose import InputError
from geodose.io.columns import as_numbers
from geodose.io.names import find_column
from geodose.io.read.source import read_table

HEADERS = {
    "plain": "Wheat\n5\nx\ny\nn_rate\nyield\nelev\n",
    "no title": "\n 5\nXlocation\nYlocation\nn_rate\nyield\nelev\n\n",
    "described": "Wheat, 2020\n5\nx m\ny m\nn_rate given before the yield\nyield, t\nelev 0 30 m\n",
    "grid sizes": "Wheat\n5 7 5 1\nx\ny\nn_rate\nyield\nelev\n",
    "remark": "Wheat\n5 variables\nx\ny\nn_rate\nyield\nelev\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "t.dat").write_text(text)
        return read_table(tmp_path / "t.dat")

    return read


@pytest.mark.parametrize("separator", [" ", "\t", ","])
@pytest.mark.parametrize("header", HEADERS)
def test_each_name_finds_its_column(header, separator, field, tmp_path, load, assert_same):
    text = HEADERS[header] + field.to_csv(index=False, header=False, sep=separator)
    (path := tmp_path / "t.gslib.gz").write_bytes(gzip.compress(text.encode()))
    assert_same(load(path), load(field))


def test_labels_of_several_words(read):
    table = read("T\n4\nYield 2019\nYield 2020\nN rate\n2018 cover\n1 2 3 4\n")
    asked = ["yield 2019", "Yield 2020", "N", "n_rate", "2018 cover"]
    assert [table.frame[find_column(table, name)][0] for name in asked] == [1, 2, 3, 3, 4]


def test_more_variables_than_are_sampled(read):
    names = [f"v{n}" for n in range(310)]
    table = read("\n".join(["T", "310", *names, " ".join(map(str, range(310)))]))
    assert table.frame.loc[0].to_dict() == dict(zip(names, range(310), strict=True))


def test_missing_codes_and_fortran_exponents(read):
    table = read("T\n2\na\nb\n1.5D+02 1\n-1.0e21 2\n1.E31 3\n.25 4\n")
    np.testing.assert_array_equal(as_numbers(table, "a"), [150, np.nan, np.nan, 0.25])
    assert any("2 value(s)" in note for note in table.notes)


def test_a_grid_gives_the_coordinates(read):
    values = "\nvalue\n1\n2\n3\n4\n5\n6\n"
    frame = read("T\n1 3 2 1 105.0 52.5 0.5 10.0 5.0 1.0 1" + values).frame
    assert frame["x"].tolist() == [105, 115, 125] * 2
    assert frame["y"].tolist() == [52.5] * 3 + [57.5] * 3
    assert read("T\n1 2 3 1" + values).frame["y"].tolist() == [0, 0, 1, 1, 2, 2]
    layered = read("T\n1 3 1 2" + values)
    assert list(layered.frame) == ["value"] and "no coordinates" in layered.notes[-1]


@pytest.mark.parametrize(("rows", "line"), [("1 2\n3 4\n", 6), ("1 2 3\n4 5\n6 7 8\n", 7)])
def test_a_short_row_is_refused(rows, line, read):
    with pytest.raises(InputError, match=f"GSLIB.*line {line}"):
        read("T\n3\na\nb\nc\n" + rows)


@pytest.mark.parametrize(
    "text",
    [
        "a b c\n3 1 2\nA 1 2\nB 1 2\nC 1 2\nD 1 2\n",
        "a,b,c\n3,,\n4,p,2\n5,q,2\n6,r,2\n7,1,2\n",
        "a\n1\n2\n3\n4\n5\n",
    ],
)
def test_an_ordinary_table_that_starts_with_a_count(text, read):
    frame = read(text).frame
    assert (frame.columns[0], len(frame)) == ("a", 5)
