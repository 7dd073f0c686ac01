"""Sets follow any change of units, and ignore the order of the rows."""

import numpy as np
import pandas as pd
import pytest

from geodose import ConformalDoseRegressor
from geodose.design.plugins import make_learner
from geodose.engine.execution.fitted import cross_fitting
from geodose.methods.split import Split

METHODS = ["M1", "M2", "M3", "M4", "M5", "M6", "M7", "M8", "GS", "E1", "E2", "E3"]
BOUNDS = ["prediction", "lower", "upper"]
DOSES = np.array([60.0, 150.0])
SIDE = 22
# Fewer trees than the defaults, for speed.
FEW_TREES = {"xgb": 30, "rf": 8, "hist-forest": 6}


def land(layout, seed=0):
    """Values are rounded as a logger's are, so that ties abound."""
    rng = np.random.default_rng(seed)
    x, y = 10.0 * np.indices((SIDE, SIDE)).reshape(2, -1)
    if layout == "scattered":
        x, y = rng.uniform(0, 10 * SIDE, (2, SIDE**2)).round(1)
    if layout == "oblong":
        y = y * 1.37
    if layout == "repeats":
        x, y = (np.append(axis, axis[:200]) for axis in (x, y))
    soil, rate = rng.normal(size=len(x)).round(1), rng.uniform(0, 200, len(x)).round()
    rate[rng.random(len(x)) < 0.06] = 0
    if layout == "repeats":  # some differ in nothing but their outcome
        soil[-200:-100], rate[-200:-100] = soil[:100], rate[:100]
    crop = 8 + soil + rate / 100 + np.sin(x / 40) + np.cos(y / 30) + rng.normal(0, 0.3, len(x))
    crop = np.where(rng.random(len(x)) < 0.1, np.nan, crop.round(2))
    return pd.DataFrame({"x": x + 5e5, "y": y + 5e6, "soil": soil, "rate": rate, "crop": crop})


def sets_of(frame, method, learner, doses=DOSES):
    options = {"learner": {learner: {"n_estimators": FEW_TREES[learner]}}}
    experiment = cross_fitting("few trees", {"path": "X", "outcome": "crop"}, Split(), **options)
    model = ConformalDoseRegressor(
        make_learner(experiment, learner), treatment="rate", method=method
    )
    asked = frame[frame.index % 6 == 0]
    return model.fit(frame, "crop").predict_sets(asked, doses=doses).sort_index(kind="stable")


def assert_same(found, expected):
    assert list(found["refusal"]) == list(expected["refusal"])
    assert (expected["refusal"] == "").mean() > 0.5
    # Widths are near 2, so this is a hundred-thousandth of one.
    np.testing.assert_allclose(found[BOUNDS], expected[BOUNDS], rtol=0, atol=2e-5)


def check(layout, method, learner, seed):
    frame, rng = land(layout, seed), np.random.default_rng(seed)
    scale = dict(zip(frame, 10 ** rng.uniform(-7, 5, 5), strict=True))
    scale["y"] = scale["x"]
    shift = {name: scale[name] * rng.uniform(-300, 300) for name in frame}
    other = (frame * pd.Series(scale) + pd.Series(shift)).sample(frac=1, random_state=seed)
    found = sets_of(other, method, learner, DOSES * scale["rate"] + shift["rate"])
    found[BOUNDS] = (found[BOUNDS] - shift["crop"]) / scale["crop"]
    assert_same(found, sets_of(frame, method, learner))


@pytest.mark.parametrize("method", METHODS)
def test_every_method(method):
    check("repeats", method, "xgb", METHODS.index(method))


@pytest.mark.parametrize("learner", FEW_TREES)
@pytest.mark.parametrize("layout", ["lattice", "scattered", "oblong", "repeats"])
def test_every_learner_and_layout(layout, learner):
    check(layout, "M7", learner, 20 + len(layout + learner))


@pytest.mark.parametrize("layout", ["lattice", "scattered", "oblong"])
def test_m8_on_every_layout(layout):
    check(layout, "M8", "xgb", 40 + len(layout))


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["lattice", "scattered", "oblong"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_on_every_layout(method, layout):
    check(layout, method, "rf", 50 + METHODS.index(method))


def test_a_tiny_outcome_keeps_its_response_under_the_default_learner():
    frame = land("lattice")
    model = ConformalDoseRegressor(treatment="rate").fit(frame, frame.pop("crop") * 1e-5)
    effect = np.nanmean(model.predict(frame, 180) - model.predict(frame, 20))
    assert effect == pytest.approx(1.6e-5, rel=0.25)


@pytest.mark.parametrize("method", ["M2", "M7", "M8"])
def test_rows_without_an_outcome_change_no_other_set(method):
    frame = land("scattered").assign(
        lon=lambda d: d.pop("x") / 8e4 - 63, lat=lambda d: d.pop("y") / 1e5 - 83
    )
    frame.loc[frame["lon"] < frame["lon"].quantile(0.1), "crop"] = np.nan
    model = ConformalDoseRegressor(treatment="rate", method=method)
    with_them, without = (
        model.fit(rows, "crop").predict_sets(frame, doses=DOSES) for rows in (frame, frame.dropna())
    )
    assert_same(with_them, without)
