"""Inputs on which a wrong answer would look like a right one."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import geodose
from geodose import InputError, Method, Refusal, Sets
from geodose.models.outliers import find_outliers

BOUNDS = ["prediction", "lower", "upper"]
COLUMNS = ("--outcome", "crop", "--treatment", "rate", "--features", "soil")


def farms(count, side, seed=0):
    """Farms that share plot numbers. The better ones got more of a dose that does nothing."""
    rng = np.random.default_rng(seed)
    farm, x, y = np.indices((count, side, side)).reshape(3, -1)
    quality = rng.permutation(count)[farm] / (count - 1)
    return pd.DataFrame(
        {
            "x": x,
            "y": y,
            "farm": [f"F{number:02}" for number in farm],
            "rate": 60 * quality + rng.uniform(0, 140, len(farm)),
            "crop": 6 + 4 * quality + np.sin(x / 3) + rng.normal(0, 0.3, len(farm)),
        }
    )


@pytest.mark.parametrize(
    ("learner", "count", "side"),
    [("xgb", 2, 16), ("hist-forest", 2, 16), (LinearRegression(), 2, 16), ("xgb", 30, 6)],
)
@pytest.mark.parametrize("method", ["M7", "M8"])
def test_a_sites_level_is_not_credited_to_the_dose(regressor, learner, count, side, method):
    frame = farms(count, side)
    model = regressor(learner, site="farm", method=method).fit(frame, "crop")
    assert abs(np.nanmean(model.predict(frame, 130) - model.predict(frame, 70))) < 0.1
    sets = model.predict_sets(frame, dose=100).dropna(subset="lower")
    assert len(sets) > 0.95 * len(frame)
    assert frame["crop"][sets.index].between(sets["lower"], sets["upper"]).mean() > 0.85


@pytest.mark.parametrize("method", ["M1", "M2", "M6", "M7", "M8"])
def test_support_is_judged_within_the_site(regressor, method):
    frame = farms(2, 16)
    better = frame.groupby("farm")["crop"].transform("mean").to_numpy() > 8
    model = regressor(site="farm", method=method).fit(frame, "crop")
    for dose, refused in ((30, better), (170, ~better)):
        sets = model.predict_sets(frame, dose=dose)
        assert list(sets["refusal"] == Refusal.NOT_AT_THIS_SITE.sentence) == list(refused)
    assert list(sets["site"]) == list(frame["farm"])


def test_a_site_without_outcomes_is_refused_by_every_method(regressor):
    frame = farms(3, 12)
    frame.loc[frame["farm"] == "F01", "crop"] = np.nan
    sets = regressor(site="farm", method="M1").fit(frame, "crop").predict_sets(frame, dose=100)
    refused = sets["refusal"] == Refusal.NO_LOCAL_CALIBRATION.sentence
    assert list(refused) == list(frame["farm"] == "F01")


def test_the_command_names_sites_and_draws_each_apart(predict):
    farms(2, 16).to_csv("farms.csv", index=False)
    flags = "--outcome", "crop", "--treatment", "rate", "--site", "farm", "--dose", 80, "--dose", 99
    assert predict(*flags, data="farms.csv")[0] == 0
    sets = pd.read_csv("sets.csv")
    assert list(sets["site"][::512]) == ["F00", "F01"]
    titles = [axes.get_title() for axes in geodose.plot_map(sets).axes]
    assert titles[:4] == [f"site F0{n}, dose = {dose}" for n in (0, 1) for dose in (80, 99)]


@pytest.mark.parametrize(
    ("method", "learner"),
    [*((m, "xgb") for m in ("M2", "M6", "M7", "M8", "E3")), ("M1", "hist-forest"), ("M7", None)],
)
def test_a_wild_outcome_steers_no_set(field, regressor, caplog, method, learner):
    def sets_with(value):
        changed = field.assign(crop=field["crop"].mask(field.index == 210, value))
        model = regressor(learner, method=method).fit(changed, "crop")
        return model.predict_sets(field, dose=field["rate"][210])[BOUNDS]

    usual = sets_with(field["crop"][210])
    assert "is an outlier" not in caplog.text
    high, low = sets_with(700), sets_with(-1e9)
    assert "is an outlier" in caplog.text
    assert "data row 211 (700" in caplog.text
    pd.testing.assert_frame_equal(high, low)
    assert (high["prediction"] - usual["prediction"]).abs().max() < 2  # a fit's own noise


def test_a_wild_outcome_is_still_scored(field, scheduler, tmp_path):
    field.loc[210, "crop"] = 700
    field.to_csv(tmp_path / "field.csv", index=False)
    data = {"path": tmp_path / "field.csv", "outcome": "crop", "features": ["soil"]}
    experiment = {"data": data, "defaults": {"split": "folds"}, "replications": 5, "targets": "all"}
    run = geodose.run_experiment(experiment, tmp_path / "run", scheduler=scheduler, methods=["M1"])
    wild = run.queries().query("row == 210")
    assert wild[["outcome", "covered"]].to_numpy().tolist() == [[700, 0]]


@pytest.mark.parametrize(
    "outcome",
    [
        lambda rng, x, y: rng.normal(size=len(x)),
        lambda rng, x, y: rng.lognormal(0, 0.7, len(x)),
        lambda rng, x, y: rng.poisson(0.3, len(x)) * 1.0,
        lambda rng, x, y: (rng.random(len(x)) < 0.01) * 1.0,
        lambda rng, x, y: rng.normal(size=len(x)) + 100 * ((x < 2) & (y < 2)),  # a hot spot
    ],
)
def test_tails_and_hot_spots_are_not_wild(outcome):
    coords = np.indices((30, 30)).reshape(2, -1).T * 1.0
    values = outcome(np.random.default_rng(0), *coords.T)
    assert not find_outliers(coords, np.zeros(900, int), values).any()


@pytest.mark.parametrize(
    ("method", "alpha"), [("M1", 0.001), ("M2", 0.002), ("E1", 0.002), ("E3", 0.01)]
)
def test_an_unbounded_set_has_infinite_ends_unless_a_domain_is_given(
    trial, regressor, method, alpha
):
    frame = trial(26).frame
    model = regressor(method=method, alpha=alpha)
    sets = model.fit(frame, "crop").predict_sets(frame[:30], dose=10)
    assert sets[["lower", "upper", "width"]].to_numpy().tolist() == [[-np.inf, np.inf, np.inf]] * 30
    geodose.plot_map(sets, "width").savefig("/dev/null", format="png")
    assert "unbounded" in geodose.plot_response(sets, 0).legends[0].get_texts()[-1].get_text()
    sets = model.set_params(domain=(-20, 40)).fit(frame, "crop").predict_sets(frame[:30], dose=10)
    assert sets[["lower", "upper", "width"]].to_numpy().tolist() == [[-20, 40, 60]] * 30


def test_an_orbit_set_that_reaches_the_end_of_its_search_is_open_there(trial, regressor):
    frame = trial(26).frame
    opened, wide = (
        regressor(method="M6", domain=domain).fit(frame, "crop").predict_sets(frame[:80], dose=10)
        for domain in (None, (-1e4, 1e4))
    )
    closed = np.isfinite(opened["upper"]) & (wide["components"] == 1)
    assert closed.any() and np.isinf(opened["upper"]).any()
    np.testing.assert_allclose(opened["upper"][closed], wide["upper"][closed])
    assert (wide["upper"][np.isinf(opened["upper"])] > frame["crop"].max()).all()


def test_the_command_says_that_sets_are_unbounded(predict):
    code, printed = predict(*COLUMNS, "--dose", 10, "--method", "M1", "--alpha", 0.001)
    assert code == 0 and "An unbounded set has" in printed
    assert (pd.read_csv("sets.csv")[["lower", "upper"]] == [-np.inf, np.inf]).all(axis=None)


class Given(Method):
    def __init__(self, pieces, prediction=None):
        self.pieces, self.prediction = pieces, prediction

    def calibrate(self, fit):
        pass

    def predict(self, block):
        prediction = self.prediction and np.full(len(block), self.prediction)
        return Sets(np.tile(self.pieces, (len(block), 1, 1)), prediction=prediction)


def test_an_open_component_is_valid_json(field, regressor):
    model = regressor(method=Given([[-np.inf, 1.0], [2.0, 3.0]])).fit(field, "crop")
    text = model.predict_sets(field[:1], dose=10)["intervals"].iloc[0]
    assert json.loads(text, parse_constant=pytest.fail) == [[-np.inf, 1], [2, 3]]


@pytest.mark.parametrize(
    "method", [Given([[np.nan, np.nan]]), Given([[0, 1], [2, np.nan]]), Given([[0, 1]], np.nan)]
)
def test_nan_without_a_refusal_is_an_error_that_names_the_method(field, regressor, method):
    with pytest.raises(InputError, match="method Given returned NaN"):
        regressor(method=method).fit(field, "crop").predict_sets(field, dose=10)


def test_the_command_stops_at_nan_without_a_refusal(predict):
    code, printed = predict(*COLUMNS, "--dose", 10, "--method", "own_predict_methods:Blank")
    assert code == 2 and "own_predict_methods:Blank returned NaN bounds" in printed


def test_e2s_sets_do_not_depend_on_what_else_is_asked(field, regressor):
    blank, new = field.index % 5 == 0, field.index % 5 == 1
    model = regressor(method="E2").fit(field.assign(crop=field["crop"].mask(blank))[~new], "crop")
    some = field[field["soil"] > 1]
    together = model.predict_sets(field, dose=10).loc[some.index, BOUNDS]
    assert np.isfinite(together).all(axis=1).mean() > 0.5
    np.testing.assert_allclose(model.predict_sets(some, dose=10)[BOUNDS], together)


@pytest.mark.parametrize(
    "names",
    [
        {"crop": "Y"},
        {"crop": "Y", "rate": "X"},
        {"crop": "Y", "soil": "X"},
        {"crop": "y", "x": "Easting", "y": "Northing"},
    ],
)
def test_a_column_with_another_part_is_no_coordinate(predict, field, regressor, names):
    expected = regressor(method="M1").fit(field, "crop").predict(field, 10)
    crop, rate, soil = (names.get(name, name) for name in ("crop", "rate", "soil"))
    renamed = field.rename(columns=names)
    model = regressor(method="M1", treatment=rate).fit(renamed, crop)
    np.testing.assert_allclose(model.predict(renamed, 10), expected)
    renamed.to_csv("field.csv", index=False)
    flags = "--outcome", crop, "--treatment", rate, "--features", soil, "--method", "M1"
    assert predict(*flags, "--dose", 10)[0] == 0
    np.testing.assert_allclose(pd.read_csv("sets.csv")["prediction"], expected)


def test_rare_controls_are_no_typing_errors(field, regressor, caplog):
    controls = field.index % 57 == 3
    frame = field.assign(rate=field["rate"].clip(lower=4).mask(controls, 0))
    frame["crop"] = field["crop"] - 40 * controls
    model = regressor(method="M8").fit(frame, "crop")
    assert "is an outlier" not in caplog.text
    assert np.nanmean(model.predict(frame, 0)) < -20
