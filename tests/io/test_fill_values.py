"""Numbers that mark missing data, in files that do not say so."""

import re

import netCDF4
import numpy as np
import pytest

from geodose.io.columns import nodata_warnings
from geodose.io.names import find_names
from geodose.io.read.source import ReadOptions
from geodose.io.tiled.sampling import count_tiles
from geodose.io.tiled.tiles import GridTiles, LargeSource, first_rows

INTEGERS = ["i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"]
FILLS = sorted(
    {float(end) for kind in INTEGERS for end in (np.iinfo(kind).min, np.iinfo(kind).max) if end}
    | {float(sign * np.finfo(kind).max) for kind in ("f2", "f4", "f8") for sign in (-1, 1)}
    | {float(netCDF4.default_fillvals[kind]) for kind in (*INTEGERS, "f4", "f8")}
    | {2.147484e9, float(np.float32(2**31 - 1)), float(np.float32(-999.9)), 1e20, -99.0}
)


@pytest.mark.parametrize("fill", FILLS)
def test_the_end_of_any_type_is_named(fill):
    (warning,) = nodata_warnings("clay", np.array([*range(40), fill, fill, np.nan]))
    assert warning.startswith("Warning: 'clay' holds") and "in 2 row(s)" in warning
    assert float(re.search(r"--nodata=(\S+)", warning)[1]) == fill


@pytest.mark.parametrize(
    "values",
    [range(256), range(-128, 128), [0, 85, 170, 255], [0, 255], [1, 32767, 40000], [1, 2.1e9]],
)
def test_measurements_are_not(values):
    assert nodata_warnings("band", np.array(values, float)) == []


def test_one_fill_value_does_not_hide_another():
    assert len(nodata_warnings("a", np.array([1, 2, -9999, -(2.0**31), 255]))) == 3


@pytest.mark.parametrize("name", ["elev", "n_rate", "yield"])
def test_features_dose_and_outcome_alike(name, field, tmp_path, load):
    field.loc[4, name] = 2147483647
    field.to_csv(path := tmp_path / "t.csv.gz", index=False)
    assert any(f"{name!r} holds 2147483647 in 1 row" in note for note in load(path).notes)
    units = load(path, options=ReadOptions(nodata=[2147483647.0]))
    assert units.dropped.to_dict() == {4: f"missing {name}"}


def test_tiles_count_fill_values_that_the_sample_misses(field, tmp_path, load):
    whole = field.copy()
    whole.loc[[0, 34], "elev"] = 2147483647
    whole.set_index(["y", "x"]).to_xarray().to_netcdf(path := tmp_path / "t.nc")
    first = first_rows(path, ReadOptions(), (5, 7))
    names = find_names(first, "yield", "n_rate", None, ["elev"], None)
    tiles = GridTiles(LargeSource.of(path, first, ReadOptions(), (5, 7), names, [], []), side=4)
    census = count_tiles(tiles, range(len(tiles)), seed=0, most=10)
    notes = load(whole[1:34], fill_values=census.fill_values).notes
    assert any("'elev' holds 2147483647 in 2 row" in note for note in notes)
