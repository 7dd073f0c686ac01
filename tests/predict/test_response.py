"""`response`, against fields whose curve is known."""

import numpy as np
import pandas as pd
import pytest
from engine.lab import command
from predict.fields import LEVELS, field, nothing, plateau
from scipy import stats

import geodose
from geodose.effects.estimates import Effects

COLUMNS = ["dose", "mean", "effect", "effect_lower", "effect_upper", "refusal"]


def fitted(frame, **settings):
    model = geodose.ConformalDoseRegressor(treatment="rate", features=["soil"], **settings)
    return model.fit(frame, "crop")


def holds(curve, truth, kind="effect"):
    return (curve[f"{kind}_lower"] <= truth) & (truth <= curve[f"{kind}_upper"])


@pytest.fixture(scope="module")
def trial_field():
    frame = field(plateau)
    return frame, fitted(frame)


def test_a_trial_gets_its_levels_and_its_true_curve(trial_field):
    frame, model = trial_field
    curve = model.response(frame)
    assert list(curve.columns[:6]) == COLUMNS and curve["dose"].tolist() == LEVELS
    truth = plateau(curve["dose"], 0)
    untreated = (frame["crop"] - plateau(frame["rate"], 0)).mean()
    assert np.abs(curve["effect"] - truth).max() < 0.6
    assert np.abs(curve["mean"] - untreated - truth).max() < 0.5
    assert holds(curve, truth, "band").all() and not curve["interpolated"].any()
    assert (curve.loc[0, ["effect", "effect_lower", "band_upper"]] == 0).all()
    assert (curve["band_lower"] < curve["effect_lower"])[1:].all()
    assert (curve["effect_upper"] - curve["effect"]).max() < 1.0


def test_it_interpolates_between_levels_and_refuses_beyond_them(trial_field):
    frame, model = trial_field
    curve = model.response(frame, doses=[250, 75, 100, -5], reference=100)
    assert curve["interpolated"].tolist() == [False, True, False, False]
    assert curve["refusal"].str.contains("beyond").tolist() == [True, False, False, True]
    assert curve.loc[[0, 3], COLUMNS[1:5]].isna().all(axis=None)
    assert curve["effect"][1] == pytest.approx(plateau(75, 0) - plateau(100, 0), abs=0.5)


def test_another_reference_only_shifts_the_curve(trial_field):
    frame, model = trial_field
    first, second = model.response(frame), model.response(frame, reference=100)
    assert np.allclose(second["effect"], first["effect"] - first["effect"][2])
    assert second["effect_lower"][0] == pytest.approx(-first["effect_upper"][2])


def test_it_follows_the_units_and_ignores_the_order_of_the_rows(trial_field):
    frame, model = trial_field
    other = frame.assign(crop=frame["crop"] * 1e-4 + 7, rate=frame["rate"] / 8).sample(
        frac=1, random_state=0
    )
    first, second = model.response(frame), fitted(other).response(other)
    for name in ("effect", "effect_lower", "band_upper"):
        assert np.allclose(second[name] * 1e4, first[name], atol=1e-3)
    assert np.allclose(second["confounder_strength"], first["confounder_strength"], atol=1e-4)


@pytest.mark.parametrize(
    "design", [{"confounded": True}, {"plot_noise": 1.5, "plot": (4, 6)}], ids=str
)
@pytest.mark.slow
def test_intervals_hold_where_the_dose_does_nothing(design):
    """Under plot noise a cell is no replicate, and to count it as one gives false effects."""
    frames = [field(nothing, seed, side=20, **design) for seed in range(30)]
    curves = [fitted(frame).response(frame) for frame in frames]
    assert np.mean([holds(curve, 0.0)[1:].mean() for curve in curves]) >= 0.85
    assert np.mean([holds(curve, 0.0, "band").all() for curve in curves]) >= 0.8


def test_each_zone_gets_its_own_effect_or_a_reason():
    frame = field(nothing, side=30)
    west = frame["x"] < frame["x"].median()
    frame["crop"] += west * frame["rate"] / 40
    frame["zone"] = np.where(west, "west", "east")
    frame.loc[:9, "zone"] = "corner"
    frame.loc[(frame["zone"] == "east") & (frame["rate"] == 200), "zone"] = "top rate"
    curve = (
        fitted(frame).response(frame, doses=[0, 150, 200], by="zone").set_index(["zone", "dose"])
    )
    assert holds(curve.loc[[("west", 150), ("east", 150)]], np.array([3.75, 0]), "band").all()
    assert curve.loc[("west", 150), "effect_lower"] > curve.loc[("east", 150), "effect_upper"]
    untreated = (frame["crop"] - west * frame["rate"] / 40).groupby(frame["zone"]).mean()
    for zone in ("west", "east"):
        assert curve.loc[(zone, 0), "mean"] == pytest.approx(untreated[zone], abs=0.4)
    assert "beyond those that this zone" in curve.loc[("east", 200), "refusal"]
    assert curve.loc["corner", "refusal"].str.contains("too small to judge: 10 ").all()
    assert curve.loc["top rate", "refusal"].str.contains("two doses").all()


def test_zones_that_share_their_places_are_kept_apart():
    years = [field(nothing, 1, side=16).assign(year=2020), field(plateau, 2, side=16)]
    frame = pd.concat(years, ignore_index=True).fillna({"year": 2021})
    curve = fitted(frame).response(frame, doses=[0, 200], by="year")
    assert holds(curve, np.array([0, 0, 0, plateau(200, 0)]), "band").all()
    assert curve["effect_lower"][3] > 5


def test_a_confounder_of_the_stated_strength_would_erase_the_effect():
    """On land without dependence the regression is nearly least squares, so that can be tried."""
    rng = np.random.default_rng(0)
    x, y, soil, noise = rng.normal(size=(4, 1500))
    rate = rng.uniform(-1, 1, 1500)
    frame = pd.DataFrame({"x": x, "y": y, "soil": soil, "rate": rate, "crop": 0.8 * rate + noise})
    stated = fitted(frame).response(frame, doses=[-0.8, 0.8])["confounder_strength"][1]
    # A confounder that explains a share s of each is the cause of a partial f of s / sqrt(1 - s).
    line = stats.linregress(rate, frame["crop"])
    partial_f = line.slope / line.stderr / np.sqrt(len(rate))
    assert 0.55 < stated / np.sqrt(1 - stated) / partial_f < 1.05


def test_the_band_is_sidaks_for_independent_doses_and_the_interval_for_identical_ones():
    def band(covariance):
        return Effects(np.zeros(4), np.ones(4), covariance, 1e6).band_half_width(0.1)

    assert band(np.eye(4)) == pytest.approx(stats.norm.ppf((1 + 0.9**0.25) / 2), abs=0.02)
    assert band(np.ones((4, 4))) == pytest.approx(stats.norm.ppf(0.95), abs=0.02)


def test_doses_that_differ_only_by_site_are_refused():
    farms = [field(nothing, n, side=10).assign(farm=n, rate=100.0 * (n % 2)) for n in range(4)]
    frame = pd.concat(farms, ignore_index=True)
    with pytest.raises(geodose.InputError, match="Every site received a single dose"):
        fitted(frame, site="farm").response(frame)


def test_the_method_changes_no_curve(trial_field):
    frame, model = trial_field
    other = fitted(frame, method="M1", estimator="sklearn.linear_model:Ridge")
    pd.testing.assert_frame_equal(other.response(frame), model.response(frame))


def test_bad_questions_are_named(trial_field):
    frame, model = trial_field
    with pytest.raises(geodose.InputError, match=r"reference dose 900 .* 0, 50, 100, 150, 200"):
        model.response(frame, reference=900)
    with pytest.raises(geodose.InputError, match="finite"):
        model.response(frame, reference=np.nan)
    with pytest.raises(geodose.InputError, match="576 zones"):
        model.response(frame, by="soil")
    with pytest.raises(geodose.InputError, match="treatment="):
        geodose.ConformalDoseRegressor().fit(frame, "crop").response(frame)


def test_the_command_gives_the_estimators_curve_and_draws_it(trial_field, tmp_path, monkeypatch):
    frame, model = trial_field
    monkeypatch.chdir(tmp_path)
    frame.to_csv("trial.csv", index=False)
    words = ["response", "trial.csv", "--outcome", "crop", "--features", "soil", "--plots", "plots"]
    result = command(*words, "--treatment", "rate", "--out", "curve.csv")
    assert result.exit_code == 0 and "hidden confounder" in result.output
    written = pd.read_csv("curve.csv")
    assert np.allclose(written[COLUMNS[:5]], model.response(frame)[COLUMNS[:5]], atol=1e-6)
    assert (tmp_path / "plots/curve.png").stat().st_size > 10_000
    (line,) = [one for one in geodose.plot_curve(written).axes[0].lines if one.get_marker() == "o"]
    assert np.allclose(line.get_ydata(), written["effect"])
    with pytest.raises(geodose.InputError, match="needs --treatment"):
        command(*words)
    with pytest.raises(geodose.InputError, match="would change the input"):
        command(*words, "--treatment", "rate", "--out", "trial.csv")
