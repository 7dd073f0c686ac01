import json
import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline

from geodose import InputError, Method, Refusal, Sets

BOUNDS = ["prediction", "lower", "upper"]


class TwoPieces(Method):
    def calibrate(self, fit):
        pass

    def predict(self, block):
        return Sets(block.location[:, None, None] + np.array([[-2.0, -1.0], [1.0, 2.0]]))


@pytest.mark.slow
def test_sets_cover_the_true_outcome_at_another_dose(trial, regressor):
    """Over independent fields, for cross-fitted rows and for cells that the fit never had."""
    covered, widths = [], []
    for seed in range(12):
        truth = trial(30, seed)
        new = np.random.default_rng(seed).random(900) < 0.2
        sets = regressor().fit(truth.frame[~new], "crop").predict_sets(truth.frame, dose=12)
        assert (sets["refusal"] == "").mean() > 0.99
        inside = (sets["lower"] <= truth.at(12)) & (truth.at(12) <= sets["upper"])
        covered.append([inside[~new].mean(), inside[new].mean()])
        widths.append(sets["width"].mean())
    mean, error = np.mean(covered, axis=0), np.std(covered, axis=0, ddof=1) / np.sqrt(12)
    assert (mean > 0.9 - 3 * error).all() and (mean < 0.95).all() and (error < 0.015).all()
    assert np.mean(widths) < 2 * 1.645 * np.sqrt(0.3**2 * 40 / 2 + 0.5**2)  # ignoring space


@pytest.mark.parametrize("change", [1.0, 1e9])
def test_no_set_has_seen_an_outcome_of_its_own_place(field, regressor, change):
    data = pd.concat([field, field, field.assign(crop=np.nan)], ignore_index=True)
    ours = data.index % len(field) == 137
    changed = data.assign(crop=data["crop"] + change * ours)
    memoriser = regressor(KNeighborsRegressor(1))
    # A row must be recognised after its coordinates were rounded and its features revised.
    asked = pd.concat([data, data[ours].assign(x=lambda d: d["x"] + 0.3, soil=0.0)])
    before, after = (
        clone(memoriser).fit(one, "crop").predict_sets(asked, dose=10) for one in (data, changed)
    )
    own = np.append(ours, [True] * 3)
    assert before.loc[own, "lower"].notna().all()
    assert_frame_equal(before[own], after[own])
    assert not before[~own].equals(after[~own])


def test_scikit_learn_conventions(field, regressor):
    X, y = field.drop(columns="crop"), field["crop"]
    model = regressor(method="M1")
    with pytest.raises(NotFittedError):
        model.predict(X)
    assert model.fit(X, y) is model and model.n_features_in_ == 4
    assert not hasattr(model.estimator, "coef_")
    assert clone(model).get_params()["estimator__fit_intercept"]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(model, {"features": [[], ["soil"]]}, cv=folds).fit(X, y)
    assert search.best_params_ == {"features": ["soil"]} and search.best_score_ > 0.6


def test_frames_arrays_and_datasets_agree(field, regressor):
    frame = field.set_axis([f"cell {n}" for n in field.index])
    model = regressor(method="M1")
    sets = model.fit(frame, frame["crop"]).predict_sets(frame, doses=[8, 12])
    assert list(sets.index[:3]) == ["cell 0", "cell 0", "cell 1"]
    np.testing.assert_array_equal(
        model.fit(frame, frame["crop"].to_numpy()).predict(frame, 8), sets["prediction"][::2]
    )

    array = field.to_numpy()
    by_position = regressor(method="M1", coords=(0, 1), treatment=3).fit(array[:, :4], array[:, 4])
    np.testing.assert_allclose(by_position.predict(array[:, :4], 8), sets["prediction"][::2])

    cube = field.set_index(["y", "x"]).to_xarray()
    model.fit(cube.drop_vars("crop"), cube["crop"].T)
    gridded = model.predict_sets(cube, doses=[8, 12])
    assert gridded["upper"].dims == ("dose", "y", "x")
    np.testing.assert_allclose(gridded["upper"].sel(dose=12).values.ravel(), sets["upper"][1::2])
    assert model.predict(cube, dose=cube["rate"]).dims == ("y", "x")


def test_a_pipeline_chooses_columns_by_name(field, regressor):
    only_rate = make_column_transformer(("passthrough", ["rate"]))
    model = regressor(make_pipeline(only_rate, LinearRegression()), method="M1").fit(field, "crop")
    assert len(np.unique(model.predict(field, 10))) == 5  # one for each fold


def test_a_set_does_not_depend_on_what_else_is_asked(field, regressor):
    field = field.assign(
        lon=field.pop("x") / 8e4 + 100,
        lat=field.pop("y") / 1e5,
        farm=np.where(field.index < 200, "north", "south"),
        kind=np.array(["clay", "loam", "sand"])[field.index % 3],
    )
    new = field.index % 7 == 0
    model = regressor(site="farm").fit(field[~new], "crop")
    together = model.predict_sets(field, doses=[8, 12])
    some, doses = field.iloc[[7, 8, 392]], np.array([12, 8, 8])
    expected = together[BOUNDS].to_numpy()[2 * some.index + (doses == 12)]
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(model.predict_sets(some, dose=doses)[BOUNDS], expected)

    odd = some.assign(farm=["east", "north", "south"], kind=["clay", "peat", "sand"])
    assert list(model.predict_sets(odd, dose=[8, 8, np.nan])["refusal"]) == [
        "This row was left out: its farm does not occur in the fitted data.",
        "This row was left out: its kind does not occur in the fitted data.",
        "This row was left out: missing dose.",
    ]
    assert model.predict_sets(odd[:1], dose=8)[BOUNDS].isna().all(axis=None)


@pytest.mark.parametrize("method", ["M1", "M7"])
@pytest.mark.parametrize(
    ("lumpy", "supported", "gap"),
    [
        (lambda rate: 5 * np.round(rate / 5).clip(1, 3), 10, 12.5),  # three levels
        (lambda rate: np.where(abs(rate - 10) < 3, 10, rate), 10, 11.2),  # an atom in the middle
        (lambda rate: np.where(rate.index < 2, 500, rate), 10, 200),  # outliers
    ],
)
def test_unsupported_doses_are_refused(field, regressor, method, lumpy, supported, gap):
    model = regressor(KNeighborsRegressor(), method=method)
    model.fit(field.assign(rate=lumpy(field["rate"])), "crop")
    sets = model.predict_sets(field[:20], doses=[supported, gap, -1])
    reasons = ["", Refusal.DOSE_GAP.sentence, Refusal.BEYOND_DATA.sentence]
    if gap == 12.5:
        reasons[1:] = [f"{reason} The levels are 5, 10, 15." for reason in reasons[1:]]
    assert list(sets["refusal"]) == reasons * 20
    assert list(sets[BOUNDS].notna().any(axis=1)) == [True, False, False] * 20
    assert np.isnan(model.predict(field[:1], dose=-1))


@pytest.mark.parametrize("method", ["M1", "M2", "M3", "M6", "M7", "GS"])
def test_without_a_treatment(trial, regressor, method):
    field = trial(26).frame
    model = regressor(treatment=None, method=method).fit(field[:-5], "crop")
    sets = model.predict_sets(field[-10:])
    expected = Refusal.NO_TREATMENT.sentence if method in ("M2", "M6") else ""
    assert set(sets["refusal"]) == {expected}
    with pytest.raises(InputError, match="needs a treatment"):
        model.predict(field, dose=3)


def test_every_component_is_given_and_an_empty_set_says_so(field, regressor):
    model = regressor(method=TwoPieces()).fit(field, "crop")
    first = model.predict_sets(field[:1], dose=10).iloc[0]
    pieces = np.array(json.loads(first["intervals"])) - first["prediction"]
    np.testing.assert_allclose(pieces, [[-2, -1], [1, 2]])
    assert (first["components"], first["width"]) == (2, pytest.approx(2))
    far = model.predict_sets(field[:1].assign(soil=1e3), dose=10).iloc[0]
    assert "empty" in far["refusal"] and np.isnan(far["lower"])


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"dose": np.nan}, "finite"),
        ({"doses": [1, np.inf]}, "finite"),
        ({"doses": []}, "one or more"),
        ({"dose": [1, 2]}, "use doses="),
        ({"dose": 1, "doses": [2]}, "not both"),
        ({"dose": "rat"}, "Did you mean 'rate'"),
    ],
)
def test_bad_doses(field, regressor, asked, message):
    with pytest.raises(InputError, match=message):
        regressor().fit(field, "crop").predict_sets(field, **asked)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": 1.5}, "alpha"),
        ({"method": "M9"}, "Unknown method"),
        ({"estimator": LinearRegression}, "must be a regressor"),
        ({"domain": (0, 1)}, "outside the domain"),
        ({"treatment": 9}, "no column 9"),
    ],
)
def test_bad_settings(field, regressor, settings, message):
    with pytest.raises(InputError, match=message):
        regressor(**settings).fit(field, "crop")
