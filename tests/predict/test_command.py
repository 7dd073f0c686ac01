import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

from geodose import open_run

COLUMNS = ("--outcome", "crop", "--treatment", "rate", "--features", "soil")


def test_every_row_is_answered_in_order_as_the_estimator_does(predict, field, regressor, tmp_path):
    field = field.sample(frac=1, random_state=0).reset_index(drop=True)
    field.loc[1, "soil"] = field.loc[2, "x"] = field.loc[3, "rate"] = np.nan
    field.loc[10:30, "crop"] = np.nan
    field.to_csv("field.csv", index=False)
    code, printed = predict(*COLUMNS, "--dose", 12, "--dose", 99, "--dose", 8, "--dose", 12)
    assert code == 0 and "398 of 400" in printed and "unmeasured confounding" in printed
    assert not list(tmp_path.glob(".geodose*"))

    sets = pd.read_csv("sets.csv").fillna({"refusal": ""})
    assert list(sets["row"]) == list(np.repeat(range(400), 3))
    assert list(sets["dose"]) == [12, 99, 8] * 400
    assert list(sets["refusal"][3:12:3]) == [
        "This row was left out: missing soil.",
        "This row was left out: missing x.",
        "",
    ]
    assert ((sets["refusal"] == "") == sets["lower"].notna()).all()
    ours = regressor().fit(field, "crop").predict_sets(field, doses=[12, 99, 8])
    assert list(ours) == list(sets)
    assert_frame_equal(sets.iloc[:, :9], ours.iloc[:, :9].reset_index(drop=True))


@pytest.mark.slow
def test_an_extreme_outcome_changes_no_set_of_its_own_cell(predict, field):
    field = field.rename(columns={"x": "col", "y": "row"})
    twice = pd.concat([field, field], ignore_index=True)
    own, tables = twice.index % len(field) == 137, []
    for change in (0, 1e9):
        twice.assign(crop=twice["crop"] + change * own).to_csv("field.csv", index=False)
        assert predict(*COLUMNS, "--coords", "col", "row", "--dose", 10)[0] == 0
        tables.append(pd.read_csv("sets.csv"))
    before, after = tables
    assert list(before["row (coordinate)"]) == list(twice["row"])
    assert before.loc[own, "lower"].notna().all() and not before.equals(after)
    assert_frame_equal(before[own], after[own], check_dtype=False)


def test_a_kept_run_resumes(predict):
    arguments = "--outcome", "crop", "--method", "own_predict_methods:Pieces", "--run-dir", "run"
    assert predict(*arguments)[0] == 0 and open_run("run").status == "finished"
    code, printed = predict(*arguments, out="again.parquet")
    assert code == 0 and "Resuming: 5 of 5" in printed
    sets = pd.read_parquet("again.parquet")
    pieces = np.array(sets["intervals"].map(json.loads).tolist())
    np.testing.assert_allclose(pieces[:, 1, 0], sets["prediction"] + 1)


def test_a_failed_block_is_not_a_refusal(predict, tmp_path):
    code, printed = predict(*COLUMNS, "--dose", 10, "--method", "own_predict_methods:Broken")
    assert code == 1 and "out of order" in printed
    assert not (tmp_path / "sets.csv").exists() and not list(tmp_path.glob(".geodose*"))


@pytest.mark.parametrize(
    ("arguments", "out", "message"),
    [
        ((*COLUMNS, "--dose", "nan"), "sets.csv", "finite"),
        ((*COLUMNS, "--dose", "-inf"), "sets.csv", "finite"),
        (("--outcome", "crop", "--dose", 1), "sets.csv", "needs --treatment"),
        (COLUMNS, "sets.csv", "as in --dose"),
        ((*COLUMNS, "--dose", 1), "field.csv", "would change the input"),
        ((*COLUMNS, "--dose", 1), "sets.doc", "no output format"),
        ((*COLUMNS, "--dose", 1, "--plots", "field.csv"), "sets.csv", "not a folder"),
        ((*COLUMNS, "--dose", 1, "--run-dir", "a.zarr"), "a.zarr", "in the output"),
    ],
)
def test_bad_input_is_refused_before_any_work(predict, arguments, out, message):
    code, printed = predict(*arguments, out=out)
    assert code == 2 and message in printed and "blocks finished" not in printed


@pytest.mark.slow
def test_every_format_holds_the_same_sets(predict, field, tmp_path):
    geopandas, rasterio = pytest.importorskip("geopandas"), pytest.importorskip("rasterio")
    squares = geopandas.points_from_xy(field.pop("x"), field.pop("y")).buffer(5, cap_style="square")
    field["farm"] = np.where(field.index < 200, "north", "south")
    geopandas.GeoDataFrame(field, geometry=squares, crs=32612).to_file("field.gpkg")
    arguments = *COLUMNS, "--site", "farm", "--dose", 10, "--dose", 99, "--run-dir", "run"
    for suffix in ("csv", "parquet", "gpkg", "tif", "nc", "zarr"):
        plots = ("--plots", "plots") if suffix == "csv" else ()
        assert predict(*arguments, *plots, data="field.gpkg", out=f"sets.{suffix}")[0] == 0
    assert len(list((tmp_path / "plots").glob("*.png"))) == 5

    upper = pd.read_csv("sets.csv")["upper"]
    assert upper[::2].notna().all()
    for shapes in (geopandas.read_parquet("sets.parquet"), geopandas.read_file("sets.gpkg")):
        np.testing.assert_allclose(shapes["upper"], upper)
        assert shapes.crs == "EPSG:32612" and (shapes.area == 100).all()
    north_up = upper[::2].to_numpy().reshape(20, 20)[::-1]
    for cube in (xr.load_dataset("sets.nc"), xr.open_zarr("sets.zarr", consolidated=False)):
        np.testing.assert_allclose(cube["upper"].sel(dose=10), north_up)
    with rasterio.open("sets.tif") as raster:
        band = raster.descriptions.index("upper dose=10") + 1
        np.testing.assert_allclose(raster.read(band), north_up)
        assert raster.crs == "EPSG:32612"


@pytest.mark.slow
@pytest.mark.parametrize(("name", "given", "gap"), [("sec1east", 17, 65), ("henrys", 0, 1000)])
def test_the_wheat_trials(predict, public_data, name, given, gap):
    columns = "--outcome", "yield", "--treatment", "n_rate", "--features", "elev,yield_prev"
    data = public_data / f"wheat-{name}.csv"
    assert predict(*columns, "--dose", given, "--dose", gap, data=data)[0] == 0
    returned = pd.read_csv("sets.csv").groupby("dose")["lower"].agg(lambda v: v.notna().mean())
    # Few cells got no nitrogen at all, so some folds cannot bound every set at that dose.
    assert returned[given] > (0.95 if given else 0.9) and returned[gap] == 0


def test_a_one_sided_domain_is_hinted_at_kept_and_resumed(predict, field):
    field.assign(crop=np.abs(field["crop"] - 5)).to_csv("field.csv", index=False)
    arguments = *COLUMNS, "--dose", 10, "--method", "M1"
    assert "add --domain 0 inf" in predict(*arguments)[1]
    free = pd.read_csv("sets.csv")
    for expected in ("blocks finished", "Resuming"):
        code, printed = predict(*arguments, "--domain", 0, "inf", "--run-dir", "run")
        assert code == 0 and expected in printed and "add --domain" not in printed
    cut = pd.read_csv("sets.csv")
    assert_frame_equal(cut[["lower", "upper"]], free[["lower", "upper"]].clip(lower=0))
    assert open_run("run").experiment.data.domain == (0, np.inf)
