"""Arguments that were once misread: masks, another CRS, and an option that is given twice."""

import logging

import geopandas
import numpy as np
import pandas as pd
import pytest
from engine.lab import command
from releases import surface
from typer.main import get_command

import geodose

FILL = -9999


def hide(values, hidden):
    """The values under a mask, as rasterio and netCDF4 give them, and the same with NaN."""
    masked = np.ma.masked_equal(np.where(hidden, FILL, values), FILL)
    return masked, np.where(hidden, np.nan, values)


@pytest.mark.parametrize("kind", [float, np.float32, int])
def test_masked_outcomes_features_and_doses_are_missing(field, regressor, kind):
    cells = field[["x", "y", "soil", "rate"]].to_numpy() * [1, 1, 10, 1]
    row = np.arange(len(field))
    X = hide(cells.astype(kind), (row[:, None] % 17 == 0) & [False, False, True, False])
    y = hide(field["crop"].to_numpy().astype(kind), row % 5 == 0)
    dose = hide(np.full(len(field), 10, kind), row % 7 == 0)
    weight = hide((1 + row % 3).astype(kind), row % 11 == 0)
    sets, scores = [], []
    for form in (0, 1):
        model = regressor(treatment=3, coords=[0, 1], method="M1").fit(X[form], y[form])
        sets.append(model.predict_sets(X[form], dose=dose[form]))
        scores.append(model.score(X[form], y[form], weight[form]))
    pd.testing.assert_frame_equal(*sets)
    assert (sets[0]["refusal"] != "").tolist() == ((row % 17 == 0) | (row % 7 == 0)).tolist()
    assert scores[0] == scores[1] > 0


def test_a_masked_value_is_refused_where_none_may_be_missing(field, regressor):
    masked = np.ma.masked_equal([10.0, FILL], FILL)
    with pytest.raises(geodose.InputError, match="finite number"):
        regressor(method="M1").fit(field, "crop").predict_sets(field, doses=masked)
    ones = np.ones((3, 3))
    with pytest.raises(geodose.InputError, match="outcomes contains NaN"):
        geodose.OrbitBlock(location=ones, scale=ones, dose_density=ones, outcomes=masked)
    assert np.isnan(geodose.Sets.between(masked, masked + 1).intervals[1]).all()


@pytest.mark.parametrize(
    ("fitted", "asked"), [(4326, "OGC:CRS84"), (32615, 4326), (4326, 32615), (32615, 3857)]
)
def test_rows_in_another_crs_get_the_same_sets(field, regressor, fitted, asked):
    places = geopandas.points_from_xy(field["x"], field["y"], crs=32615).to_crs(fitted)
    cells = geopandas.GeoDataFrame(field[["soil", "rate", "crop"]], geometry=places)
    model = regressor(method="M1").fit(cells, "crop")
    moved = cells.to_crs(asked)
    same, other = model.predict_sets(cells, dose=10), model.predict_sets(moved, dose=10)
    assert same["lower"].notna().all()
    np.testing.assert_allclose(other[["lower", "upper"]], same[["lower", "upper"]], atol=1e-5)
    np.testing.assert_array_equal(other["x"], moved.geometry.x)


def single_valued_flags():
    for name, flags in surface.commands().items():
        for flag, facts in flags.items():
            if flag.startswith("--") and facts["values"] and not facts["repeats"]:
                yield name.split()[1:], flag, facts["values"]


def test_every_option_that_takes_one_value_refuses_two():
    root, tried = get_command(surface.app), 0
    for words, flag, count in single_valued_flags():
        with pytest.raises(geodose.InputError, match=f"{flag} takes one value.*'1.* and '2"):
            root.main([*words, flag, *["1"] * count, flag, *["2"] * count])
        tried += 1
    assert tried > 100


def test_a_repeated_value_is_no_conflict(tmp_path):
    out = tmp_path / "trial.csv"
    assert command("example", "--out", out, f"--out={out}").exit_code == 0
    with pytest.raises(geodose.InputError, match=r"write --features a,b$"):
        command("predict", "--features", "a", "--features=b")


def test_m6_blames_its_block_of_six_and_names_methods_with_finite_sets(field, regressor, caplog):
    with caplog.at_level(logging.WARNING, "geodose"):
        sets = regressor(method="M6").fit(field, "crop").predict_sets(field[:20], dose=10)
    assert np.isinf(sets["width"]).sum() > 10
    assert "block of 6" in caplog.text and "add rows" not in caplog.text
    for method in ("M8", "M7", "M2", "M1"):
        assert method in caplog.text
        sets = regressor(method=method).fit(field, "crop").predict_sets(field[:20], dose=10)
        assert np.isfinite(sets["width"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("domain", [(), ("--domain", -50, 50)])
def test_the_command_explains_m6_with_a_domain_too(predict, domain):
    question = "--outcome", "crop", "--treatment", "rate", "--dose", 10, "--method", "M6"
    code, said = predict(*question, *domain)
    assert code == 0
    assert "block of 6" in said and "More rows do not help" in said
