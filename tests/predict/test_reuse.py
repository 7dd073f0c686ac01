"""One fitted model serves files, other fields and notebooks, as the commands do."""

import logging

import geopandas
import joblib
import numpy as np
import pandas as pd
import pytest
import rasterio
from engine.lab import command
from pandas.testing import assert_frame_equal
from predict import fields
from scipy.spatial.distance import cdist

import geodose

COLUMNS = ("trial.csv", "--outcome", "crop", "--treatment", "rate", "--features", "soil")
FAR = "far outside the fitted area"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reuse")
    fields.field(fields.moving_peak, side=18).to_csv(folder / "trial.csv", index=False)
    other = fields.field(fields.moving_peak, seed=1, side=18)[["x", "y", "soil"]]
    other.assign(x=other["x"] + 183).to_csv(folder / "beside.csv", index=False)
    return folder


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


@pytest.fixture(scope="module")
def model(folder):
    unfitted = geodose.ConformalDoseRegressor(treatment="rate", features=["soil"], method="M1")
    return unfitted.fit(folder / "trial.csv", "crop")


def output_of(name, *options):
    method = () if name == "response" else ("--method", "M1")
    result = command(name, *COLUMNS, *method, *options, "--out", "out.parquet")
    assert result.exit_code == 0, result.output
    return pd.read_parquet("out.parquet"), result.output


@pytest.mark.parametrize("targets", ["trial.csv", "beside.csv"])
def test_each_command_gives_what_the_estimator_gives(model, targets):
    new_data = () if targets == "trial.csv" else ("--new-data", targets)
    frame = pd.read_csv(targets)
    sets, said = output_of("predict", "--dose", 50, "--dose", 999, *new_data)
    assert_frame_equal(model.predict_sets(frame, doses=[50, 999]).reset_index(drop=True), sets)
    assert_frame_equal(model.response(frame), output_of("response", *new_data)[0])
    plan, _ = output_of("prescribe", "--price", 2, "--cost", 0.01, *new_data)
    assert_frame_equal(model.prescribe(targets, price=2, cost=0.01), plan)
    assert ("are unlike those" in said) == bool(new_data)


def test_far_cells_and_unseen_feature_values_are_flagged_and_counted(model, caplog):
    fitted, targets = pd.read_csv("trial.csv"), pd.read_csv("beside.csv")
    targets.loc[[3, 17], "soil"] = [-9, 9]
    with caplog.at_level(logging.WARNING, "geodose"):
        flags = model.predict_sets(targets, 50)["extrapolation"]
    distance = cdist(targets[["x", "y"]], fitted[["x", "y"]]).min(axis=1)
    assert (distance > 90).tolist() == flags.str.contains(FAR).tolist()  # half the field's side
    margin = 0.05 * np.ptp(fitted["soil"])
    usual = targets["soil"].between(fitted["soil"].min() - margin, fitted["soil"].max() + margin)
    assert (~usual).tolist() == flags.str.contains("soil outside its fitted range").tolist()
    assert f"Warning: {(flags != '').sum()} of 324 cells" in caplog.text
    assert set(model.response(targets)["extrapolated"]) == {(flags != "").sum()}
    assert not model.predict_sets(fitted, 50)["extrapolation"].any()
    moved = fitted.assign(x=fitted["x"] + 50_000)
    assert set(model.prescribe(moved)["extrapolation"]) == {FAR}


def test_another_field_gets_a_curve_for_each_zone_of_the_fitted_one(regressor):
    fitted = pd.read_csv("trial.csv").assign(rich=lambda cells: cells["soil"] > 0)
    other = pd.read_csv("beside.csv").assign(rich=lambda cells: cells["soil"] > 0)
    other.loc[0, ["x", "y"]] = fitted.loc[0, ["x", "y"]].tolist()  # the fields may touch
    curve = regressor(features=["soil"], method="M1").fit(fitted, "crop").response(other, by="rich")
    top = curve[curve["dose"] == 200].set_index("rich")
    assert top["cells"].to_dict() == other["rich"].value_counts().to_dict()
    assert top.loc[True, "effect_lower"] > 0 > top.loc[False, "effect_upper"]


def test_a_saved_model_answers_as_before(model):
    before = model.predict_sets("beside.csv", 50), model.response("beside.csv")
    joblib.dump(model, "model.joblib")
    loaded = joblib.load("model.joblib")
    assert_frame_equal(loaded.predict_sets("beside.csv", 50), before[0], check_exact=True)
    assert_frame_equal(loaded.response("beside.csv"), before[1], check_exact=True)


def test_a_file_that_changed_since_the_fit_is_read_again(regressor, tmp_path):
    cells, path = pd.read_csv("trial.csv"), tmp_path / "cells.csv"
    cells.to_csv(path, index=False)
    model = regressor(method="M1").fit(path, "crop")
    cells[:7].to_csv(path, index=False)
    assert len(model.predict_sets(path, 50)) == 7


def test_written_sets_keep_their_band_numbers_and_spare_the_inputs(model):
    summary = model.write_sets("trial.csv", "sets.tif", [50, 100, 999])
    assert summary["rows"].tolist() == [324] * 3
    widths = model.predict_sets("trial.csv", doses=[50, 100, 999]).groupby("dose")["width"].mean()
    np.testing.assert_allclose(summary["mean_width"], widths)
    with rasterio.open("sets.tif") as raster:
        assert raster.descriptions[9:11] == ("row dose=100", "prediction dose=100")
        assert raster.descriptions[-3] == "extrapolation dose=50"
    for path in ("trial.csv", "beside.csv"):
        with pytest.raises(geodose.InputError, match="would change the input"):
            model.write_sets("beside.csv", path, [50])
        with pytest.raises(geodose.InputError, match="would change the input"):
            model.response("beside.csv", out=path)
    with pytest.raises(geodose.InputError, match="--run-dir keeps only"):
        output_of("predict", "--dose", 50, "--new-data", "beside.csv", "--run-dir", "run")


def test_messages_name_arguments_in_python_and_flags_on_the_command_line(regressor, caplog):
    cells = pd.read_csv("trial.csv").rename(columns={"x": "p", "y": "q"})
    with pytest.raises(geodose.InputError, match="`coords`") as raised:
        regressor().fit(cells, "crop").predict_sets(cells)
    assert "--" not in str(raised.value)
    cells.to_csv("unplaced.csv", index=False)
    with pytest.raises(geodose.InputError, match="--coords"):
        command("predict", "unplaced.csv", "--outcome", "crop", "--out", "out.csv")
    filled = pd.read_csv("trial.csv")
    filled.loc[0, "soil"] = -9999
    with caplog.at_level(logging.WARNING, "geodose"):
        regressor(method="M1").fit(filled, "crop")
    assert 'read={"nodata": [-9999' in caplog.text
    model = regressor(method="M1", read={"nodata": [-9999]}).fit(filled, "crop")
    assert "missing soil" in model.predict_sets(filled, 50)["refusal"].iloc[0]


def test_a_notebook_shows_the_fit_and_the_curve_with_the_users_text_as_text(regressor):
    cells = pd.read_csv("trial.csv").rename(columns={"crop": "<b>crop"})
    model = regressor(method="M1")
    assert "Fitted on" not in model._repr_mimebundle_()["text/html"]
    shown = model.fit(cells, "<b>crop")._repr_mimebundle_()["text/html"]
    assert "324 observed cells" in shown and "levels 0, 50, 100, 150, 200" in shown
    curve = model.response(cells)
    for page in (shown, model._repr_html_(), curve._repr_html_()):
        assert "&lt;b&gt;crop" in page and "<b>crop" not in page
    assert "data:image/png" in curve._repr_html_()
    assert type(curve[["dose"]]) is pd.DataFrame


def test_a_kept_run_is_refused_for_outcomes_that_are_not_in_the_file(tmp_path):
    crop = pd.read_csv("trial.csv")["crop"].to_numpy()
    with geodose.open_session(run_dir=tmp_path / "run") as session:
        model = geodose.ConformalDoseRegressor(features=[], client=session)
        with pytest.raises(geodose.InputError, match="`run_dir` keeps only"):
            model.fit("trial.csv", np.log(crop)).write_sets("trial.csv", tmp_path / "sets.csv")


def test_positions_and_nodata_mean_the_same_for_outcomes_given_as_values(regressor):
    cells = pd.read_csv("trial.csv")[["x", "y", "rate", "soil", "crop"]]
    cells.loc[::9, "crop"] = -9999
    settings = {"method": "M1", "read": {"nodata": [-9999]}}
    expected = regressor(**settings).fit(cells, "crop").predict_sets(cells, 50)
    assert_frame_equal(
        regressor(**settings).fit(cells, cells["crop"]).predict_sets(cells, 50), expected
    )
    X = cells.drop(columns="crop")
    model = regressor(treatment=-2, **settings).fit(X, cells["crop"].to_numpy())
    assert_frame_equal(model.predict_sets(X, 50), expected)


def test_a_crs_given_for_the_fitted_file_does_not_relabel_another(regressor):
    cells = pd.read_csv("trial.csv")
    model = regressor(method="M1", read={"crs": "EPSG:32612"}).fit(cells, "crop")
    places = geopandas.points_from_xy(cells["x"], cells["y"], crs=32612).to_crs(3857)
    sets = model.predict_sets(geopandas.GeoDataFrame(cells[["soil"]], geometry=places), 50)
    np.testing.assert_allclose(sets["lower"], model.predict_sets(cells, 50)["lower"], atol=1e-5)
