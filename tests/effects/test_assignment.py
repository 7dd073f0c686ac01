"""Finding plots, strips, regions and target rates, against the layouts that made the doses."""

import numpy as np
import pandas as pd
import pytest
from effects.trials import plot_trial, smooth_field
from scipy import ndimage

from geodose.effects.assignment import NO_UNIT, Assignment
from geodose.effects.doses import dose_support, usual_doses
from geodose.effects.rates import find_target_rates
from geodose.errors import InputError

RATES = [0, 45, 90, 135, 180]


def assignment(frame, named=None):
    coords = frame[["x", "y"]].to_numpy(float)
    site = np.zeros(len(frame), int)
    return Assignment.of(coords, site, frame["rate"].to_numpy(float), named, randomised=False)


def is_same_partition(first, second):
    pairs = len(set(zip(first, second, strict=True)))
    return pairs == len(set(first)) == len(set(second))


@pytest.mark.parametrize("seed", range(3))
def test_patches_are_those_of_image_labelling(seed):
    frame = plot_trial(seed)
    image = frame["rate"].to_numpy().reshape(32, 32)
    labels = sum(ndimage.label(image == level)[0] * 100**level for level in range(4))
    found = assignment(frame)
    assert is_same_partition(found.unit, labels.ravel())
    assert np.array_equal(found.dose, frame["rate"])
    assert "plots of one dose each" in found.notes[0]


def test_the_squares_of_a_checkerboard_stay_apart():
    frame = plot_trial()
    frame["rate"] = (frame["x"] // 4 + frame["y"] // 4) % 2
    assert is_same_partition(assignment(frame).unit, frame["plot"])


def test_strips_of_one_track_each_are_found_under_gps_error():
    rng = np.random.default_rng(0)
    along, track = np.indices((80, 12)).reshape(2, -1)
    place = np.column_stack([along, 8 * track]) + rng.normal(0, 0.15, (960, 2))
    frame = pd.DataFrame(place @ [[0.8, 0.6], [-0.6, 0.8]], columns=["x", "y"])
    found = assignment(frame.assign(rate=track % 2))
    assert is_same_partition(found.unit, track)
    assert "12 strips" in found.notes[0]


def test_regions_keep_their_own_doses():
    frame = plot_trial(plot=8, levels=np.random.default_rng(0).random(16))
    found = assignment(frame)
    assert "16 regions" in found.notes[0]
    assert np.array_equal(found.dose, frame["rate"])


def test_plots_and_their_doses_are_recovered_from_a_noisy_log():
    frame = plot_trial(levels=RATES)
    logged = frame["rate"] + np.random.default_rng(0).normal(0, 10, len(frame))
    found = assignment(frame.assign(rate=logged))
    assert np.mean(found.dose == frame["rate"]) > 0.98
    assert found.scatter == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize(
    "kind", ["by cell", "two arms", "smooth", "smooth and noisy", "follows land"]
)
def test_other_maps_have_no_units_and_keep_their_doses(kind):
    rng = np.random.default_rng(1)
    smooth = smooth_field(rng, 32)
    noise = rng.normal(size=1024)
    rate = {
        "by cell": noise,
        "two arms": noise > 0,
        "smooth": smooth,
        "smooth and noisy": smooth + 0.3 * noise,
        "follows land": 0.8 * smooth + 0.6 * noise,
    }[kind]
    found = assignment(plot_trial().assign(rate=rate))
    assert (found.unit == NO_UNIT).all()
    assert np.array_equal(found.dose, rate)
    assert (found.roughness < 0.25) == kind.startswith("smooth")


def test_named_units_get_their_mean_dose_without_a_mistyped_one():
    frame = plot_trial(levels=np.linspace(0, 100, 64))
    frame["rate"] += np.random.default_rng(0).normal(0, 2, len(frame))
    means = frame[1:].groupby("plot")["rate"].transform("mean")
    frame.loc[0, "rate"] = 9000
    found = assignment(frame, frame["plot"].to_numpy())
    assert np.flatnonzero(~found.is_used).tolist() == [0]
    np.testing.assert_allclose(found.dose[1:], means)


def test_a_mistyped_dose_does_not_hide_the_plots():
    frame = plot_trial(plot=8, levels=np.arange(16))
    frame.loc[100, "rate"] = 9000
    found = assignment(frame)
    assert is_same_partition(found.unit[found.is_used], frame["plot"][found.is_used])
    assert "far beyond all others: 9000" in found.notes[-1]


@pytest.mark.parametrize("is_named", [False, True])
def test_ramps_between_plots_are_left_out(is_named):
    frame = plot_trial(side=48, plot=8, levels=RATES)
    applied = frame.groupby("y")["rate"].transform(
        lambda row: row.ewm(alpha=0.7, adjust=False).mean()
    )
    found = assignment(frame.assign(rate=applied), frame["plot"].to_numpy() if is_named else None)
    assert found.is_used.mean() > 0.7
    assert np.mean(np.abs(found.dose - frame["rate"])[found.is_used] < 3) > 0.97
    assert len(np.unique(found.unit[found.is_used])) <= 40


@pytest.mark.parametrize("rates", [RATES, [0, 90], [0, 1, 10, 100, 1000]], ids=str)
def test_two_strips_of_each_rate_show_the_target_rates(rates):
    frame = plot_trial(side=40)
    target = np.tile(rates, 2)[frame["x"] * 2 * len(rates) // 40]
    logged = target * np.random.default_rng(0).normal(1, 0.02, len(frame))
    found = assignment(frame.assign(rate=logged))
    assert found.rates.tolist() == rates
    assert np.mean(found.dose == target) > 0.99


def test_blocks_are_refused_as_assignment_units():
    frame = plot_trial()
    with pytest.raises(InputError, match="not that of blocks"):
        assignment(frame, (frame["y"] // 16).to_numpy())


@pytest.mark.parametrize("scatter", [0.005, 0.03])
@pytest.mark.parametrize("rates", [RATES, [28, 56, 84, 112], [0, 1, 3, 10, 30, 100]], ids=str)
def test_the_default_doses_are_the_target_rates(rates, scatter):
    rng = np.random.default_rng(0)
    logged = rng.choice(rates, 2000) * rng.normal(1, scatter, 2000)
    assert usual_doses(logged, dose_support(logged, 0.1)).tolist() == rates


def test_a_range_of_doses_is_no_target_rate():
    rng = np.random.default_rng(0)
    assert find_target_rates(rng.uniform(0, 100, 1000)) is None
    assert find_target_rates(rng.uniform(50, 100, 1000) * rng.integers(0, 2, 1000)) is None
