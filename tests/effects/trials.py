"""Small trials, and the regression fitted to them without an estimator around it."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression

import geodose
from geodose.effects.regression import RegressionOptions, ResponseFit
from geodose.models.fit import Observed
from geodose.seeds import Streams


def two_arm_trial(effect, side=20):
    """Each cell gets dose 0 or 1 at random, and independent noise."""
    rng = np.random.default_rng(0)
    y, x = np.indices((side, side)).reshape(2, -1).astype(float)
    rate = rng.integers(0, 2, len(x)).astype(float)
    crop = 20 + effect * rate + rng.normal(0, 2, len(x))
    soil = rng.normal(size=len(x))
    return pd.DataFrame({"x": x, "y": y, "soil": soil, "rate": rate, "crop": crop})


def estimator(method="M8"):
    return geodose.ConformalDoseRegressor(
        LinearRegression(), treatment="rate", features=["soil"], method=method
    )


def response_fit(frame, **options):
    """The regression on all rows of the frame, in their order."""
    observed = Observed(
        unit=np.arange(len(frame)),
        coords=frame[["x", "y"]].to_numpy(float),
        site=np.zeros(len(frame), int),
        features=frame[["soil"]].to_numpy(float),
        dose=frame["rate"].to_numpy(float),
        outcome=frame["crop"].to_numpy(float),
    )
    sample = SimpleNamespace(site_features=(), patch_side=None, dose_space=None)
    fit = SimpleNamespace(observed=observed, sample=sample, streams=Streams(0))
    return ResponseFit(fit, RegressionOptions(**options))
