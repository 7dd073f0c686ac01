"""`response` on small trials and without coordinates, against the textbook analysis."""

import pickle

import numpy as np
import pandas as pd
import pytest
from engine.lab import command
from scipy import stats
from sklearn.linear_model import LinearRegression

from geodose import ConformalDoseRegressor, InputError, inspect_data
from geodose.effects.curve_table import COLUMNS
from geodose.io import limits

LEVELS = [0.0, 50.0, 100.0, 150.0]
FIGURES = ["mean", "effect", "effect_lower", "effect_upper", "band_lower", "band_upper"]


def blocks(count=4, seed=0):
    """Randomised complete blocks."""
    rng = np.random.default_rng(seed)
    block = np.repeat(np.arange(1, count + 1), 4)
    rate = rng.permuted(np.tile(LEVELS, (count, 1)), axis=1).ravel()
    crop = 20 + rng.normal(size=count)[block - 1] + rate / 50 + rng.normal(0, 0.5, len(rate))
    return pd.DataFrame({"block": block, "rate": rate, "crop": crop})


def with_places(trial):
    return trial.assign(x=10.0 * (trial.index % 4), y=10.0 * (trial.index // 4))


def sub_sampled(trial, each=3):
    rows = trial.assign(unit=trial.index).loc[trial.index.repeat(each)].reset_index(drop=True)
    return rows.assign(crop=rows["crop"] + np.random.default_rng(1).normal(0, 0.1, len(rows)))


def fitted(trial, **settings):
    model = ConformalDoseRegressor(LinearRegression(), treatment="rate", **settings)
    return model.fit(trial, "crop")


def respond(trial, doses=None, reference=None, **settings):
    return fitted(trial, **settings).response(trial, doses, reference)


def said(curve):
    return " ".join(curve.attrs["notes"])


def half_width(curve):
    return (curve["effect_upper"] - curve["effect"]).to_numpy()


def test_one_way_agrees_with_dunnett_and_the_f_test():
    trial = blocks(5).drop(columns="block").drop(index=[1, 6])
    curve = respond(trial)
    groups = [group.to_numpy() for _, group in trial.groupby("rate")["crop"]]
    band = stats.dunnett(*groups[1:], control=groups[0], rng=0).confidence_interval(0.9)
    np.testing.assert_allclose(curve["mean"], [group.mean() for group in groups])
    width = (curve["band_upper"] - curve["band_lower"])[1:]
    np.testing.assert_allclose(width, band.high - band.low, rtol=0.015)
    assert f"F(3, 14) = {stats.f_oneway(*groups).statistic:.4g}" in said(curve)
    assert list(curve) == list(dict.fromkeys([*COLUMNS, "warning"]))
    assert "Spatial correlation was not allowed for" in said(curve)
    assert curve.attrs["randomised"] is False and curve.attrs["reference"] == 0


@pytest.mark.parametrize("settings", [{"site": "block"}, {}])
@pytest.mark.parametrize("placed", [False, True])
def test_twelve_plots_in_blocks_agree_with_the_two_way_table(settings, placed):
    trial = blocks(3)
    curve = respond(with_places(trial) if placed else trial, randomised=True, **settings)
    table = trial.pivot(index="block", columns="rate", values="crop").to_numpy()
    residuals = table - table.mean(0) - table.mean(1)[:, None] + table.mean()
    mean_square = np.sum(residuals**2) / 6
    np.testing.assert_allclose(curve["effect"], table.mean(0) - table.mean(0)[0])
    least_difference = stats.t.ppf(0.95, 6) * np.sqrt(2 * mean_square / 3)
    np.testing.assert_allclose(half_width(curve)[1:], least_difference)
    assert f"F(3, 6) = {3 * table.mean(0).var(ddof=1) / mean_square:.4g}" in said(curve)
    assert ("as labels of blocks" in said(curve)) == (not settings)
    assert (curve["warning"] == "").all() and not curve.attrs["explanations"]


def test_missing_plots_and_a_covariate_give_least_squares_means():
    trial = blocks(6).assign(soil=np.random.default_rng(2).normal(5e6, 3, 24))
    trial.loc[[0, 1, 9], "crop"] = np.nan
    curve = respond(trial, reference=50, alpha=0.05)
    known = trial.dropna()
    dummies = [pd.get_dummies(known["rate"]), pd.get_dummies(known["block"], drop_first=True)]
    design = np.column_stack([*dummies, known["soil"] - known["soil"].mean()]).astype(float)
    inverse = np.linalg.inv(design.T @ design)
    coefficients = inverse @ design.T @ known["crop"]
    variance = np.sum((known["crop"] - design @ coefficients) ** 2) / 11
    error = np.sqrt(variance * (inverse.diagonal()[:4] + inverse[1, 1] - 2 * inverse[1, :4]))
    np.testing.assert_allclose(curve["mean"], coefficients[:4] + coefficients[4:9].sum() / 6)
    np.testing.assert_allclose(half_width(curve), stats.t.ppf(0.975, 11) * error, atol=1e-7)
    f_squared = (curve["effect"][3] / error[3]) ** 2 / 11
    strength = (np.sqrt(f_squared**2 + 4 * f_squared) - f_squared) / 2
    assert curve["confounder_strength"][3] == pytest.approx(strength)
    assert "Dropped 3 of 24 rows" in said(curve)


def test_blocks_are_nested_in_sites():
    trial = blocks(6)
    two_farms = trial.assign(farm=(trial["block"] - 1) // 3, block=trial["block"] % 3)
    np.testing.assert_allclose(respond(two_farms, site="farm")[FIGURES], respond(trial)[FIGURES])


@pytest.mark.parametrize(
    ("each", "spread", "why"), [(12, 6, "clearly differ"), (60, 1, "many plots")]
)
def test_robust_errors_are_welchs(each, spread, why):
    rng = np.random.default_rng(0)
    control = rng.normal(50, 1, each + 5)
    treated = rng.normal(53, spread, each)
    trial = pd.DataFrame({"rate": [0] * len(control) + [9] * each, "crop": [*control, *treated]})
    curve = respond(trial)
    welch = stats.ttest_ind(treated, control, equal_var=False).confidence_interval(0.9)
    np.testing.assert_allclose(curve.loc[1, ["effect_lower", "effect_upper"]].astype(float), welch)
    assert why in said(curve)


def test_sub_samples_are_averaged_or_else_warned_of():
    rows = sub_sampled(blocks()).drop(index=[0, 7])
    means = rows.groupby("unit").mean().reset_index(drop=True)
    curve = respond(rows, assignment_unit="unit")
    np.testing.assert_allclose(curve[FIGURES], respond(means)[FIGURES])
    assert (curve["warning"] == "").all()
    unnamed = {
        "same block and dose": rows[["block", "rate", "crop"]],
        "Consecutive rows": rows[["rate", "crop"]],
        "lies nearest": rows.assign(x=rows["unit"], y=0.01 * rows.index),
        "each label of 'Plot'": rows.rename(columns={"unit": "Plot"}).sample(
            frac=1, random_state=0
        ),
    }
    for sign, frame in unnamed.items():
        curve = respond(frame, features=["block"] if "block" in frame else [])
        assert "sub-samples" in curve["warning"][0]
        assert sign in curve.attrs["explanations"][-1]
        assert "`assignment_unit`" in curve.attrs["explanations"][-1]


def test_many_rows_at_few_places_get_the_same_analysis():
    rows = sub_sampled(with_places(blocks(3)), each=6)
    curve = respond(rows, assignment_unit="unit")
    means = rows.groupby("unit").mean().reset_index(drop=True)
    np.testing.assert_allclose(curve[FIGURES], respond(means)[FIGURES])


def test_labels_of_plots_may_start_again_only_in_each_site():
    rows = sub_sampled(blocks())
    again = rows.assign(unit=rows["unit"] % 4)
    curve = respond(again, site="block", assignment_unit="unit")
    np.testing.assert_allclose(curve[FIGURES], respond(rows, assignment_unit="unit")[FIGURES])
    with pytest.raises(InputError, match="give 'block' as `site`"):
        respond(again, assignment_unit="unit")
    merged = respond(again.drop(columns="block").assign(unit=rows["unit"] // 2), assignment_unit=2)
    assert "varies within" in merged["warning"][0]


@pytest.mark.parametrize("factor", [10, 0.1, 1e9])
def test_one_typing_error_is_left_out_and_shown(factor):
    trial = blocks()
    row = trial.index[trial["rate"] == 100][0]
    trial.loc[row, "crop"] *= factor
    curve = respond(trial)
    np.testing.assert_allclose(curve[FIGURES], respond(trial.drop(index=row))[FIGURES])
    assert set(curve["warning"]) == {f"Data row {row + 1} was left out as a likely typing error."}
    means = trial.groupby("rate")["crop"].mean()
    assert f"{means[100] - means[0]:+.4g} (" in curve.attrs["explanations"][0]


@pytest.mark.parametrize(
    ("outcome", "warning"),
    [
        (lambda rng: np.arange(24) == 5, "Too few outcomes differ"),
        (lambda rng: rng.lognormal(0, 1.5, 24), "skewed"),
        (lambda rng: np.where(np.arange(24) % 11 == 1, -9999, rng.normal(size=24)), "missing data"),
    ],
)
def test_other_extreme_values_are_kept_with_a_warning(outcome, warning):
    trial = blocks(6).assign(crop=outcome(np.random.default_rng(0)).astype(float))
    curve = respond(trial)
    assert warning in curve["warning"][0] and curve.attrs["explanations"]
    np.testing.assert_allclose(curve["mean"], trial.groupby("rate")["crop"].mean(), atol=1e-9)


def test_doses_between_levels_are_interpolated_and_those_beyond_refused():
    trial = blocks()
    curve = respond(trial, doses=[75, 200, 50.2, 0])
    means = trial.groupby("rate")["crop"].mean()
    assert curve["mean"][0] == pytest.approx(np.polyval(np.polyfit(LEVELS, means, 3), 75))
    assert curve["mean"][2] == pytest.approx(means[50])
    assert curve["interpolated"].tolist() == [True, False, False, False]
    assert (curve["refusal"] != "").tolist() == curve["mean"].isna().tolist() == [0, 1, 0, 0]
    with pytest.raises(InputError, match="reference dose -5 lies beyond"):
        respond(trial, reference=-5)

    series = trial.assign(rate=10 ** (trial["rate"] / 50))
    assert respond(series, doses=[550])["mean"][0] == pytest.approx(means[[100, 150]].mean())


def test_scatter_around_target_rates_gives_levels():
    trial = blocks()
    applied = trial["rate"] * np.random.default_rng(0).normal(1, 0.005, len(trial))
    curve = respond(trial.assign(rate=applied))
    np.testing.assert_allclose(curve["dose"], LEVELS, rtol=0.01)
    np.testing.assert_allclose(curve[FIGURES], respond(trial)[FIGURES])


def test_unreplicated_doses_get_a_polynomial_whose_fit_is_tested():
    rng = np.random.default_rng(0)
    rate = np.linspace(0, 150, 16)
    trial = pd.DataFrame({"rate": rate, "crop": 20 + np.sqrt(rate + 50) + rng.normal(0, 0.3, 16)})
    curve = respond(trial)
    coefficients, covariance = np.polyfit(rate, trial["crop"], 2, cov=True)
    change = np.vander(curve["dose"], 3) * [1, 1, 0]
    np.testing.assert_allclose(curve["mean"], np.polyval(coefficients, curve["dose"]))
    error = np.sqrt(np.diag(change @ covariance @ change.T))
    np.testing.assert_allclose(half_width(curve), stats.t.ppf(0.95, 13) * error)
    assert curve["warning"][0] == ""
    stepped = trial.assign(crop=trial["crop"] + 20 * (rate > 70))
    assert "polynomial does not follow" in respond(stepped)["warning"][0]


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"name": list("abcdefghijkl")}, {}, "Too few plots: 12.*11 for 'name'"),
        ({"kind": lambda t: "N" + t["rate"].astype(str)}, {}, "told from that of 'kind',"),
        ({"rate": lambda t: t["block"]}, {"site": "block"}, "told from that of 'block'"),
        ({"crop": 3.0}, {}, "is 3 in every usable row"),
        ({}, {"headland": 5}, "`headland` needs coordinates"),
        ({}, {"coords": ["x", "y"]}, "no column 'x'"),
        ({"x": 1, "y": 2, "lon": 3, "lat": 4}, {}, "several pairs of coordinates"),
    ],
)
def test_what_cannot_be_analysed_is_refused(columns, settings, message):
    with pytest.raises(InputError, match=message):
        respond(blocks(3).assign(**columns), **settings)


def test_a_row_of_totals_is_refused():
    trial = blocks()[["rate", "crop"]]
    trial.loc[16] = trial.sum().round(1)
    with pytest.raises(InputError, match=r"data row 17.*row of totals"):
        respond(trial)


def test_only_the_curve_of_the_fitted_rows_is_given():
    trial = blocks()
    model = ConformalDoseRegressor(treatment="rate").fit(trial[["rate"]], trial["crop"].to_numpy())
    assert len(pickle.loads(pickle.dumps(model)).response(trial[["rate"]])) == 4
    with pytest.raises(InputError, match="`by` needs coordinates"):
        fitted(trial).response(trial, by="block")
    with pytest.raises(InputError, match="other rows than the fitted"):
        fitted(trial).response(trial.assign(block=1))
    with pytest.raises(InputError, match="no obvious coordinates"):
        ConformalDoseRegressor().fit(trial, "crop")
    for data in (trial, with_places(trial)):
        model = fitted(with_places(trial)).fit(data, "crop")
        for ask in (model.predict_sets, model.prescribe):
            with pytest.raises(InputError, match="`response` can still"):
                ask(data)
    with pytest.raises(InputError, match="no obvious coordinates"):
        fitted(trial).predict(trial)


def test_a_large_table_without_coordinates_is_read_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LARGE", 100)
    monkeypatch.setattr("geodose.io.tiled.tiles.FIRST_ROWS", 50)
    trial = blocks(50)
    trial.to_parquet(tmp_path / "trial.parquet")
    pd.testing.assert_frame_equal(respond(tmp_path / "trial.parquet"), respond(trial))


@pytest.mark.parametrize("placed", [pytest.param(False, marks=pytest.mark.slow), True])
def test_the_commands(tmp_path, monkeypatch, placed):
    monkeypatch.chdir(tmp_path)
    trial = with_places(blocks()) if placed else blocks()
    trial.to_csv("trial.csv", index=False)
    given = ["trial.csv", "--outcome", "crop", "--treatment", "rate", "--features", "block"]
    plots = [] if placed else ["--plots", "plots"]
    assert command("response", *given, "--out", "curve.csv", *plots).exit_code == 0
    np.testing.assert_allclose(pd.read_csv("curve.csv")[FIGURES], respond(trial)[FIGURES])
    assert (tmp_path / "plots/curve.png").exists() != placed
    for name, *options in (["predict", "--dose", "50"], ["prescribe", "--price=1", "--cost=0"]):
        with pytest.raises(InputError, match="`response` can still"):
            command(name, *given, *options, "--out", "sets.csv")
    suggested = "geodose response trial.csv --outcome crop --treatment rate"
    assert suggested in command("inspect", "trial.csv").output
    assert inspect_data(trial).treatment == "rate"
