"""The estimator on large data gives what the commands give."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import geodose
from geodose.api.tile_sets import ComputedAnswers
from geodose.io import limits

NUMBERS = ["row", "prediction", "lower", "upper", "width", "components", "local_positivity"]


def estimator(method="M7", **settings):
    settings = {"treatment": "rate", "features": ["soil"], "method": method} | settings
    return geodose.ConformalDoseRegressor(LinearRegression(), **settings)


def labels(codes):
    legend = {int(code): text for code, text in json.loads(codes.attrs["legend"]).items()}
    return pd.Series(codes.to_numpy().ravel()).map(legend).tolist()


def assert_same_cubes(found, expected):
    assert set(found.data_vars) == set(expected.data_vars)
    xr.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-7)
    for name in ("refusal", "extrapolation"):
        assert labels(found[name]) == labels(expected[name])


@pytest.fixture
def answered_tiles(monkeypatch):
    numbers, answer = [], ComputedAnswers.__call__
    monkeypatch.setattr(
        ComputedAnswers, "__call__", lambda self, n: numbers.append(n) or answer(self, n)
    )
    return numbers


@pytest.mark.parametrize("method", ["M1", pytest.param("M7", marks=pytest.mark.slow)])
def test_a_chunked_dataset_gets_the_commands_sets_lazily(ask, land, answered_tiles, method):
    ask(f"predict --method {method} --dose 1.5 --dose 9 --dose 0.5 --out sets.zarr")
    chunked = land.chunk(x=50, y=40)
    sets = estimator(method).fit(chunked, "crop").predict_sets(chunked, doses=[1.5, 9, 0.5])
    assert sets["lower"].chunks == ((3,), (32, 32, 26), (32, 32, 32, 14))
    assert not answered_tiles
    sets["lower"][:, 40:50, 70:80].compute()
    assert answered_tiles == [6]
    assert_same_cubes(sets.compute(), xr.open_zarr("sets.zarr", consolidated=False))
    assert sorted(answered_tiles[1:]) == list(range(12))


@pytest.mark.parametrize("dose", [1.0, None, "half"])
def test_a_lazy_dataset_has_the_variables_and_values_of_an_eager_one(land, dose):
    small = land.isel(x=slice(25, 60), y=slice(25, 50)).assign(half=lambda data: data["rate"] / 2)
    model = estimator("M2").fit(small, "crop")
    eager, lazy = model.predict_sets(small, dose), model.predict_sets(small.chunk(x=9), dose)
    assert lazy["lower"].chunks and not eager["lower"].chunks
    assert lazy.attrs == eager.attrs
    xr.testing.assert_equal(lazy["dose"], eager["dose"])
    assert_same_cubes(lazy, eager)


def test_each_cell_of_a_large_dataset_may_have_its_own_dose(land, limit):
    chunked = land.chunk()
    model = estimator("M1").fit(chunked, chunked["crop"])
    own = xr.where(land["x"] < land["x"][50], 0.5, 1.5).broadcast_like(land["soil"])
    by_dose = model.predict_sets(chunked, doses=[0.5, 1.5])["upper"]
    expected = by_dose.sel(dose=0.5).where(own == 0.5, by_dose.sel(dose=1.5))
    np.testing.assert_allclose(model.predict_sets(chunked, own)["upper"], expected)
    flat = own.transpose("y", "x").to_numpy().ravel()
    np.testing.assert_allclose(model.predict_sets(chunked, flat)["upper"], expected)


def test_a_dataset_too_large_to_read_whole_is_tiled_even_in_memory(land, limit, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNITS", 5000)
    monkeypatch.setattr("geodose.io.tiled.tiles.FIRST_PIXELS", 20)
    limit(whole=2000)
    model = estimator("M1").fit(land, "crop")
    assert model.predict(land).chunks
    plan = model.prescribe(land, doses=[0.5, 1.5], cost=0.2)
    assert plan["gain"].chunks
    assert plan.attrs["cells"] == pytest.approx(int(plan["dose"].count()), rel=0.02)


@pytest.mark.slow
def test_response_and_prescribe_equal_the_commands(ask, land):
    zoned = land.assign(zone=(land["soil"] > 0) * 1.0)
    zoned.to_zarr("zoned.zarr", consolidated=False)
    ask("response --by zone --out curve.parquet", "zoned.zarr")
    ask("prescribe --method M1 --price 1 --cost 1 --out plan.parquet", "zoned.zarr")
    chunked = zoned.chunk()
    model = pickle.loads(pickle.dumps(estimator("M1").fit(chunked, "crop")))
    curve = model.response(chunked, by="zone")
    pd.testing.assert_frame_equal(curve, pd.read_parquet("curve.parquet"), rtol=1e-9)
    plan = model.prescribe(chunked, price=1, cost=1).reset_index(drop=True)
    pd.testing.assert_frame_equal(plan, pd.read_parquet("plan.parquet"), rtol=1e-9)


@pytest.mark.slow
def test_a_large_table_is_answered_from_its_path_with_and_without_a_client(ask, land, address):
    land.to_dataframe().reset_index().sample(frac=1, random_state=0).to_parquet("land.parquet")
    ask("predict --method M7 --dose 1 --out command.parquet", "land.parquet")
    expected = pd.read_parquet("command.parquet")
    sets = estimator().fit("land.parquet", "crop").predict_sets("land.parquet", 1)
    pd.testing.assert_frame_equal(sets.reset_index(drop=True), expected, rtol=1e-9)
    with Client(address, set_as_default=False) as client:
        model = clone(estimator(client=client)).fit("land.parquet", "crop")
        model.write_sets("land.parquet", "python.parquet", [1])
    pd.testing.assert_frame_equal(pd.read_parquet("python.parquet"), expected, rtol=1e-9)
    assert pickle.loads(pickle.dumps(model)).client is None
    model.set_params(estimator="sklearn.linear_model:LinearRegression", client=None)
    model.fit("land.parquet", "crop")
    with geodose.open_session(scheduler=address, run_dir="run") as session:
        model.set_params(client=session).write_sets("land.parquet", "run.parquet", [1])
    pd.testing.assert_frame_equal(pd.read_parquet("run.parquet"), expected, rtol=1e-9)
    assert geodose.open_run("run").status == "finished"


@pytest.mark.slow
def test_a_dataset_whose_chunks_live_on_the_cluster(land, limit, address):
    chunked = land.chunk(x=50)
    expected = estimator("M1").fit(chunked, "crop").predict_sets(chunked, 1).compute()
    with Client(address) as client:
        held = chunked.persist()
        sets = estimator("M1", client=client).fit(held, "crop").predict_sets(held, 1).compute()
    assert_same_cubes(sets, expected)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["new.zarr", "new.parquet"])
def test_a_model_fitted_on_one_file_answers_for_a_large_other_one(ask, land, limit, source):
    fitted = land.isel(x=slice(40, 70), y=slice(0, 30))
    fitted.to_netcdf("fitted.nc")
    land[["soil"]].to_zarr("new.zarr", consolidated=False)
    targets = land[["soil"]].to_dataframe().reset_index()
    targets.to_parquet("new.parquet")
    limit(whole=100)
    said = ask(f"predict --method M7 --dose 1 --new-data {source} --out sets.zarr", "fitted.nc")
    written = xr.open_zarr("sets.zarr", consolidated=False).sel(dose=1)
    limit()
    expected = estimator().fit(fitted, "crop").predict_sets(targets, 1)
    np.testing.assert_allclose(written["lower"].to_numpy().ravel(), expected["lower"], rtol=1e-7)
    flags = expected["extrapolation"].replace("", "none")
    assert labels(written["extrapolation"]) == flags.tolist()
    assert f"Warning: {(flags != 'none').sum():,} of 9,900 cells are unlike" in said
    assert "Means are over" in ask(f"response --new-data {source}", "fitted.nc")
    ask(f"prescribe --method M1 --price 1 --cost 1 --new-data {source} --out p.csv", "fitted.nc")
    assert pd.read_csv("p.csv")["dose"].count() == targets["soil"].count()


def test_outcomes_given_as_values_are_no_feature_though_the_first_pixels_lack_them(
    land, limit, monkeypatch
):
    monkeypatch.setattr("geodose.io.tiled.tiles.FIRST_PIXELS", 20)
    chunked = land[["soil", "rate", "crop"]].copy(deep=True)
    chunked["crop"][:20, :20] = np.nan
    chunked = chunked.chunk()
    model = estimator("M1", features=None).fit(chunked, chunked["crop"].to_numpy().ravel())
    assert model._analysis.names.features == ("soil",)
