"""Dates with two-digit years."""

import numpy as np
import pandas as pd
import pytest

from geodose import InputError
from geodose.io.columns import as_feature
from geodose.io.read.source import read_table


def read(cells):
    return as_feature(read_table(pd.DataFrame({"sown": cells})), "sown")


@pytest.mark.parametrize(
    ("form", "start"),
    [
        *((form, "2024-03-01") for form in ("%m/%d/%y", "%m-%d-%y", "%m/%d/%y %I:%M %p")),
        *((form, "1999-12-20") for form in ("%d-%b-%y", "%B %d, %y", "%d.%m.%y", "%y/%m/%d")),
    ],
)
def test_they_are_read_where_one_order_fits(form, start, field, tmp_path, load):
    dates = pd.date_range(start, periods=35)
    field.assign(sown=dates.strftime(form)).to_csv(path := tmp_path / "t.csv", index=False)
    expected = (dates - pd.Timestamp("1970-01-01")).days
    np.testing.assert_array_equal(as_feature(read_table(path), "sown"), expected)
    assert any("1969 to 2039" in note for note in load(path, features=["sown"]).notes)


def test_without_leading_zeros_and_beside_full_years():
    assert read(["1/2/70", "1/13/70", "1/14/1970"]).tolist() == [1, 12, 13]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/24", "03/04/24"], "two-digit years.*day first or month first or year first"),
        (["15/03/24", "16/03/24"], "two-digit years.*day first or year first"),
        (["15-Mar-55", "16-Mar-55"], "1955 or 2055"),
        (["3/15/24", "3/16/24", "2/30/24"], "row 3.*not a date"),
    ],
)
def test_the_ambiguity_is_named(cells, message):
    with pytest.raises(InputError, match=message):
        read(cells)


@pytest.mark.parametrize("cells", [["10-10-10", "10-20-10", "15-15-15"], ["1-2-10", "5-10-10"]])
def test_fertiliser_grades_stay_labels(cells):
    assert list(read(cells)) == cells
