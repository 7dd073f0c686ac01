"""`prescribe`, against fields whose best doses are known."""

import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from engine.lab import command
from predict.fields import LEVELS, field, moving_peak, plateau
from sklearn.linear_model import LinearRegression

import geodose
from geodose.effects.policy import HeldOutCheck
from geodose.effects.regression import ResponseFit
from geodose.io.read.source import read_table
from geodose.io.table import ReadOptions
from geodose.io.write.sets import write_sets


def fitted(frame, method="M8"):
    model = geodose.ConformalDoseRegressor(
        LinearRegression(), treatment="rate", features=["soil"], method=method
    )
    return model.fit(frame, "crop")


@pytest.fixture(scope="module")
def peaked():
    frame = field(moving_peak, side=30)
    model = fitted(frame)
    return frame, model, model.prescribe(frame, price=2.0, cost=0.01, reference=100)


def profit(rate, soil):
    return 2 * moving_peak(rate, soil) - 0.01 * rate


def test_it_wins_most_of_what_varying_the_dose_can(peaked):
    frame, _, plan = peaked
    assert len(plan) == len(frame) and set(plan["dose"]) <= set(LEVELS)
    every = np.array([profit(rate, frame["soil"]) for rate in LEVELS])
    flat, got = every.mean(axis=1).max(), profit(plan["dose"], frame["soil"]).mean()
    assert got - flat > 0.8 * (every.max(axis=0).mean() - flat) > 0
    gain = profit(plan["dose"], frame["soil"]) - profit(100, frame["soil"])
    assert np.corrcoef(plan["gain"], gain)[0, 1] > 0.9 and (plan["gain"] >= 0).all()
    assert plan.attrs["total_gain_lower"] > 0 and plan.attrs["gain_over_flat"] > 0


@pytest.mark.slow
def test_the_total_gains_interval_holds():
    held, errors = [], []
    for seed in range(40):
        frame = field(moving_peak, seed)
        # The gain does not depend on the method, and M1's sets are the quickest.
        plan = fitted(frame, "M1").prescribe(frame, price=2.0, cost=0.01, reference=100)
        gain = (profit(plan["dose"], frame["soil"]) - profit(100, frame["soil"])).sum()
        held.append(plan.attrs["total_gain_lower"] < gain < plan.attrs["total_gain_upper"])
        errors.append(plan.attrs["total_gain"] / gain - 1)
    assert np.mean(held) >= 0.8 and abs(np.mean(errors)) < 0.1


def test_its_sets_are_those_of_predict_and_cover(peaked):
    frame, model, plan = peaked
    sets = model.predict_sets(frame, dose=plan["dose"].to_numpy())
    assert np.allclose(
        plan[["prediction", "lower", "upper"]], sets[["prediction", "lower", "upper"]]
    )
    truth = frame["crop"] - moving_peak(frame["rate"], frame["soil"])
    truth += moving_peak(plan["dose"], frame["soil"])
    assert 0.87 < truth.between(plan["lower"], plan["upper"]).mean() < 0.95


def test_one_flat_dose_where_the_response_is_the_same_everywhere(caplog):
    frame = field(plateau)
    model = fitted(frame)
    with caplog.at_level("INFO", "geodose"):
        plan = model.prescribe(frame, price=3.0, cost=0.11)
    best = max(LEVELS, key=lambda rate: 3 * plateau(rate, 0) - 0.11 * rate)
    assert set(plan["dose"]) == {best} == {plan.attrs["flat_dose"]}
    assert "One flat dose does as well" in caplog.text
    dear = model.prescribe(frame, cost=5.0)
    assert set(dear["dose"]) == {0} and dear.attrs["total_gain_upper"] == 0


def test_the_fits_that_choose_for_a_fold_never_saw_its_outcomes(peaked):
    response = peaked[1]._analysis.effects.response
    before = HeldOutCheck(response)
    spoiled = response.sample.outcome + 9 * (before.fold == 0) * response.sample.dose
    changed = object.__new__(ResponseFit)
    vars(changed).update(vars(response), sample=replace(response.sample, outcome=spoiled))
    after = HeldOutCheck(changed)
    assert np.array_equal(after.surfaces[0].coefficients, before.surfaces[0].coefficients)
    assert not np.allclose(after.surfaces[1].coefficients[:9], before.surfaces[1].coefficients[:9])


def test_a_cell_gets_only_doses_that_its_site_received():
    low = field(plateau, 1, side=16).query("rate <= 100").assign(farm="low")
    frame = pd.concat([low, field(plateau, 2, side=16).assign(farm="all")], ignore_index=True)
    frame.loc[0, "soil"] = np.nan
    model = geodose.ConformalDoseRegressor(LinearRegression(), treatment="rate", site="farm")
    plan = model.fit(frame, "crop").prescribe(frame, doses=[0, 100, 150, 999])
    assert plan.groupby("site")["dose"].max().to_dict() == {"all": 150, "low": 100}
    assert np.isnan(plan.attrs["flat_dose"])
    assert "missing soil" in plan["refusal"][0] and plan.loc[0, ["dose", "gain"]].isna().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"price": 0}, "price must be above zero"),
        ({"price": np.inf}, "price must be a finite"),
        ({"cost": "dear"}, "cost must be a finite"),
        ({"reference": -5}, "reference dose -5"),
        ({"doses": [75, 999]}, "none of these doses: 75, 999"),
    ],
)
def test_bad_questions_are_named(peaked, arguments, message):
    with pytest.raises(geodose.InputError, match=message):
        peaked[1].prescribe(peaked[0], **arguments)


def written(peaked, path, frame=None):
    table = read_table(peaked[0] if frame is None else frame, ReadOptions(crs="EPSG:32612"))
    write_sets(peaked[2].drop(columns=["x", "y"]), table, path)
    return path


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".tif"])
def test_on_a_grid_the_dose_is_a_layer(peaked, tmp_path, suffix):
    back = read_table(written(peaked, tmp_path / f"plan{suffix}")).frame.sort_values("row")
    assert np.allclose(back[["dose", "gain", "lower"]], peaked[2][["dose", "gain", "lower"]])
    if suffix == ".nc":
        assert xr.open_dataset(tmp_path / "plan.nc")["dose"].dims == ("y", "x")


@pytest.mark.parametrize("jitter", [0, 3])
def test_the_shapefile_has_a_polygon_around_each_cell_in_degrees(peaked, tmp_path, jitter):
    geopandas = pytest.importorskip("geopandas")
    frame = peaked[0].copy()
    frame[["x", "y"]] += np.random.default_rng(0).uniform(-jitter, jitter, (len(frame), 2))
    layer = geopandas.read_file(written(peaked, tmp_path / "plan.zip", frame))
    assert layer.crs.to_epsg() == 4326 and layer["dose"].tolist() == peaked[2]["dose"].tolist()
    shapes = layer.to_crs(32612).geometry
    assert shapes.contains(geopandas.GeoSeries.from_xy(frame["x"], frame["y"], crs=32612)).all()
    assert shapes.area.sum() == pytest.approx(shapes.union_all().area, rel=1e-4)  # no overlap
    assert shapes.area.median() == pytest.approx(100, rel=0.05)
    written(peaked, tmp_path / "plan.zip")  # its own archive may be replaced, and no other
    with zipfile.ZipFile(tmp_path / "raw.zip", "w") as archive:
        archive.writestr("points.csv", "x,y")
    with pytest.raises(geodose.InputError, match="did not write"):
        written(peaked, tmp_path / "raw.zip")


def test_a_harvesters_points_leave_no_gap_between_swaths_even_in_a_local_crs(peaked, tmp_path):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    along, swath = np.indices((90, 10)).reshape(2, -1) + np.random.default_rng(0).normal(
        0, 0.02, (2, 900)
    )
    local = 'LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]'
    table = read_table(pd.DataFrame({"x": along, "y": 10 * swath}), ReadOptions(crs=local))
    write_sets(peaked[2].drop(columns=["x", "y"]), table, tmp_path / "plan.zip")
    land, inner = geopandas.read_file(tmp_path / "plan.zip").union_all(), shapely.box(1, 0, 88, 90)
    assert land.intersection(inner).area > 0.999 * inner.area and land.area < 1.4 * inner.area


@pytest.mark.slow
def test_the_command_gives_the_estimators_plan_and_reuses_its_run(peaked, tmp_path, monkeypatch):
    frame, _, plan = peaked
    monkeypatch.chdir(tmp_path)
    frame.to_csv("trial.csv", index=False)
    asked = "prescribe trial.csv --outcome crop --treatment rate --features soil --reference 100"
    running = "--learner sklearn.linear_model:LinearRegression --workers 1 --run-dir run"
    words = f"{asked} {running} --out plan.csv".split()
    result = command(*words, "--price", "2", "--cost", "0.01", "--plots", "plots")
    assert result.exit_code == 0 and "The dose varies" in result.output
    names = ["row", "dose", "gain", "prediction", "lower", "upper"]
    assert np.allclose(pd.read_csv("plan.csv")[names], plan[names], atol=1e-6)
    assert (tmp_path / "plots/dose.png").exists()
    again = command(*words, "--price", "2", "--cost", "1")
    assert "Resuming" in again.output and set(pd.read_csv("plan.csv")["dose"]) == {0}
