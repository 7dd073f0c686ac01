"""Where the estimate's assumptions fail, it is right or it warns. The truth is planted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from effects.trials import effect, effect_model, estimator, fit_of, plot_trial, smooth_field
from engine.lab import command
from scipy.spatial.distance import cdist

import geodose
from geodose.effects.policy import Choice
from geodose.methods.rehearsal.method import Rehearsal
from geodose.models.sample import TrialDesign


def with_spillover(frame, radius=3):
    """Each unit of dose adds 1 to its own cell, and 2 through the mean of the cells around."""
    is_near = cdist(frame[["x", "y"]], frame[["x", "y"]]) <= radius
    np.fill_diagonal(is_near, False)
    around = is_near @ frame["rate"] / is_near.sum(axis=1)
    return frame.assign(crop=frame["crop"] + frame["rate"] + 2 * around)


def with_headland(frame, loss=3):
    is_edge = (frame[["x", "y"]].min(axis=1) < 2) | (frame[["x", "y"]].max(axis=1) > 29)
    return frame.assign(rate=frame["rate"].mask(is_edge, 2), crop=frame["crop"] - loss * is_edge)


def covers(model, truth, dose=3, part="total"):
    """Whether the estimate is within three standard errors or so."""
    estimate, half_width = effect(model, dose, part=part)
    return abs(estimate - truth) < 1.8 * half_width


def test_a_sound_trial_gets_no_warning_and_the_same_effect_at_every_scale():
    frame = plot_trial()
    model = effect_model(frame.assign(crop=frame["crop"] + frame["rate"]))
    assert model.warning == ""
    assert covers(model, 3)
    scales = model.by_scale.effects
    assert (np.abs(scales.estimate - 3) < 3 * scales.error).all()
    assert scales.error[0] < 0.1 < scales.error[-1]


def test_preventing_crop_failures_counts_towards_the_mean():
    frame = plot_trial(levels=(0, 1))
    rng = np.random.default_rng(0)
    fails = (rng.random(len(frame)) < 0.03) & (frame["rate"] == 0)
    frame["crop"] = np.where(fails, 0, rng.normal(10, 0.3, len(frame)))
    means = frame.groupby("rate")["crop"].mean()
    model = effect_model(frame)
    assert effect(model, 1)[0] == pytest.approx(means[1] - means[0], rel=0.1)
    assert any("Extreme outcomes count" in note for note in model.notes)
    assert not len(model.trial.typing_errors)


def test_the_effect_on_a_skewed_outcome_is_near_the_difference_of_means():
    frame = plot_trial(levels=(0, 1))
    frame["crop"] = np.exp(frame["rate"] + np.random.default_rng(0).normal(0, 1.2, len(frame)))
    means = frame.groupby("rate")["crop"].mean()
    assert effect(effect_model(frame), 1)[0] == pytest.approx(means[1] - means[0], rel=0.1)


def test_a_typing_error_is_left_out_and_reported():
    frame = plot_trial()
    clean = effect(effect_model(frame), 3)
    frame.loc[frame.index[frame["rate"] == 3][40], "crop"] = 1234.5
    model = effect_model(frame)
    assert effect(model, 3) == pytest.approx(clean, abs=0.02)
    assert any("1234.5" in note and "would be" in note for note in model.notes)
    assert "extreme outcome" in model.warning


def test_many_fill_values_are_left_out_but_as_many_total_losses_are_not():
    frame = plot_trial()
    frame["crop"] += 100
    for value, left_out in ((-9999, 11), (0, 0)):
        frame.loc[::101, "crop"] = value
        assert len(effect_model(frame).trial.typing_errors) == left_out


@pytest.mark.parametrize("is_named", [False, True])
def test_error_in_the_log_does_not_weaken_the_effect(is_named):
    frame = plot_trial()
    frame["crop"] += frame["rate"]
    frame["rate"] += np.random.default_rng(0).normal(0, 0.3, len(frame))
    model = estimator("M1", assignment_unit="plot" if is_named else None).fit(frame, "crop")
    curve = model.response(frame)
    assert curve["dose"].tolist() == pytest.approx([0, 1, 2, 3], abs=0.06)
    assert curve["effect"].tolist() == pytest.approx([0, 1, 2, 3], abs=0.2)


def test_spillover_is_warned_of_and_then_split_into_its_parts():
    frame = with_spillover(plot_trial())
    assert "differs between spatial scales" in effect_model(frame).warning
    model = effect_model(frame, spillover=3.0)
    assert model.warning == ""
    assert covers(model, 3, part="direct")
    assert covers(model, 6, part="indirect")
    assert covers(model, 9)
    assert effect(model, 3)[1] < 1


@pytest.mark.parametrize(("radius", "message"), [(0.5, "no other within"), (30, "takes in")])
def test_a_useless_radius_is_refused(radius, message):
    with pytest.raises(geodose.InputError, match=message):
        effect_model(plot_trial(), spillover=radius)


def test_a_headland_is_warned_of_and_then_left_out():
    frame = with_headland(plot_trial())
    (caution,) = (each for each in effect_model(frame).cautions if "edge" in each.warning)
    assert "--headland 2." in caution.explanation
    model = effect_model(frame, headland=2.0)
    assert model.warning == ""
    assert len(model.trial.observed) == 28**2
    assert covers(model, 0, dose=2)
    assert "edge" not in effect_model(with_headland(plot_trial(), loss=0)).warning
    with pytest.raises(geodose.InputError, match="smaller width"):
        effect_model(frame, headland=15.0)


def test_a_smooth_dose_says_that_confounding_cannot_be_checked():
    frame = plot_trial().assign(rate=smooth_field(np.random.default_rng(1), 32))
    assert "cannot check for confounding" in effect_model(frame).warning
    assert "confounding" not in effect_model(frame, randomised=True).warning


def test_plots_that_follow_the_land_are_judged_by_their_borders():
    frame = plot_trial(side=48)
    hidden = pd.Series(smooth_field(np.random.default_rng(1), 48, scale=5))
    noise = np.random.default_rng(2).normal(0, 0.5, 144)[frame["plot"]]
    frame["rate"] = (hidden.groupby(frame["plot"]).transform("mean") + noise).round()
    model = effect_model(frame.assign(crop=frame["crop"] + 3 * hidden))
    assert "differs between spatial scales" in model.warning
    assert covers(model, 0, dose=1)


def test_two_halves_of_a_field_are_no_replicates():
    frame = plot_trial()
    assert "Too few plots" in effect_model(frame.assign(rate=frame["x"] // 16)).warning


def test_regions_own_levels_are_neither_an_effect_nor_a_gain():
    doses = np.linspace(0, 1, 16)
    frame = plot_trial(plot=8, levels=doses)
    frame["crop"] += np.random.default_rng(1).normal(0, 2, 16)[frame["plot"]]
    model = effect_model(frame)
    cells = model.response.sample
    effects = model.effects(cells, doses, reference=0.0)
    assert (np.abs(effects.estimate) <= effects.band_half_width(0.1)).all()
    policy = model.policy(cells, np.ones((len(cells), 16), bool), Choice(tuple(doses), 0.0), 0.1)
    assert policy.gain.lower <= 0


def test_a_prescription_carries_the_warning_and_the_curves_gain(caplog):
    frame = with_spillover(plot_trial())
    model = estimator("M1").fit(frame, "crop")
    curve = model.response(frame)
    with caplog.at_level("INFO", "geodose"):
        plan = model.prescribe(frame, price=2.0)
    assert set(plan["warning"]) == set(curve["warning"]) == {plan.attrs["warning"]} != {""}
    assert "The gain is not certain" in caplog.text
    assert "`spillover` estimates it" in caplog.text
    assert plan.attrs["total_gain"] == pytest.approx(2 * len(frame) * curve["effect"].iloc[-1])


def test_the_command_prints_the_design_the_warning_and_the_parts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with_headland(with_spillover(plot_trial())).to_csv("trial.csv", index=False)
    words = "response trial.csv --outcome crop --treatment rate --spillover 3 --out curve.csv"
    printed = " ".join(command(*words.split(), "--plots", "plots").output.split())
    for expected in ("plots of one dose each", "indirect", "add --headland 2", "may be wrong"):
        assert expected in printed
    curve = pd.read_csv("curve.csv")
    np.testing.assert_allclose(curve["direct"] + curve["indirect"], curve["effect"])
    assert (tmp_path / "plots/scales.png").exists()
    # A table that release 0.2.0 wrote has no warning.
    assert geodose.plot_curve(curve.drop(columns="warning")).get_suptitle() == ""
    assert "edge" in geodose.plot_curve(curve).get_suptitle()
    with pytest.raises(geodose.InputError, match="no effects by scale"):
        geodose.plot_scales(curve)


def test_m8_uses_a_planted_design_only_if_it_is_told():
    fit = fit_of(with_headland(plot_trial()))
    fit = replace(fit, sample=replace(fit.sample, design=TrialDesign(headland=2.0)))
    question = (fit, np.arange(0, 1024, 50), np.array([0.0, 2.0]), np.ones((21, 2), bool))
    assert "edge" in Rehearsal().advise(*question).warning
    assert Rehearsal(told=("headland",)).advise(*question).warning == ""


@pytest.mark.parametrize("mistyped", [5, 900])
def test_the_dose_of_a_single_cell_is_no_default(mistyped):
    frame = plot_trial()
    frame.loc[100, "rate"] = mistyped
    assert effect_model(frame).trial.usual_doses().tolist() == [0, 1, 2, 3]
