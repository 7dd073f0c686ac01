"""The command and the estimator give the same sets."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from geodose import ConformalDoseRegressor


def assert_same_sets(predict, frame, outcome, treatment, features, doses, method="M8", site=None):
    frame.to_csv("data.csv", index=False)
    flags = ["--outcome", outcome, "--treatment", treatment, "--features", ",".join(features)]
    flags += ["--learner", "xgb", "--method", method, *(["--site", site] if site else [])]
    flags += [word for dose in doses for word in ("--dose", dose)]
    code, printed = predict(*flags, data="data.csv", out="sets.parquet")
    assert code == 0, printed
    model = ConformalDoseRegressor(treatment=treatment, features=features, method=method, site=site)
    frame = pd.read_csv("data.csv")
    ours = model.fit(frame, outcome).predict_sets(frame, doses=doses).reset_index(drop=True)
    assert ours["lower"].notna().mean() > 0.8
    assert_frame_equal(pd.read_parquet("sets.parquet"), ours, rtol=1e-9)


@pytest.mark.parametrize(
    "method", ["M7", "E2", *(pytest.param(m, marks=pytest.mark.slow) for m in ("M6", "M8"))]
)
def test_on_scattered_points_with_blanks_repeats_and_sites(predict, trial, method):
    rng = np.random.default_rng(0)
    frame = trial(26).frame
    frame[["x", "y"]] += rng.uniform(-8, 8, (len(frame), 2))
    frame["farm"] = np.where(frame.index % 2, "north", "south")
    beside = frame[:60].assign(x=frame["x"] + 0.5, crop=np.nan)
    frame = pd.concat([frame, beside, frame[60:90].assign(rate=5.0), frame[90:120]])
    frame["crop"] = frame["crop"].mask(rng.random(len(frame)) < 0.2)
    assert_same_sets(predict, frame, "crop", "rate", ["soil"], [8, 12], method, "farm")


@pytest.mark.slow
def test_on_the_wheat_trial(predict, public_data):
    frame = pd.read_csv(public_data / "wheat-sec1east.csv")
    assert_same_sets(predict, frame, "yield", "n_rate", ["elev", "yield_prev"], [14, 17])


@pytest.mark.slow
def test_on_the_corn_trial_with_a_third_of_its_yields_blank(predict, public_data):
    frame = pd.read_csv(public_data / "lasrosas-1999.csv")
    frame["yield"] = frame["yield"].mask(np.random.default_rng(0).random(len(frame)) < 1 / 3)
    assert_same_sets(predict, frame, "yield", "nitro", ["topo", "bv"], [0, 131.5])
