"""Small trials, and the regression fitted to them without an estimator around it."""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from sklearn.linear_model import LinearRegression

import geodose
from geodose.design.draw import observed_sample
from geodose.effects.model import EffectModel
from geodose.effects.regression import RegressionOptions
from geodose.models.dose_space import DoseSpace
from geodose.models.fit import Fit
from geodose.models.sample import Queries, TrialDesign
from geodose.seeds import Streams
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate


def two_arm_trial(effect, side=20):
    """Each cell gets dose 0 or 1 at random, and independent noise."""
    rng = np.random.default_rng(0)
    y, x = np.indices((side, side)).reshape(2, -1).astype(float)
    rate = rng.integers(0, 2, len(x)).astype(float)
    crop = 20 + effect * rate + rng.normal(0, 2, len(x))
    soil = rng.normal(size=len(x))
    return pd.DataFrame({"x": x, "y": y, "soil": soil, "rate": rate, "crop": crop})


def estimator(method="M8", **design):
    return geodose.ConformalDoseRegressor(
        LinearRegression(), treatment="rate", features=["soil"], method=method, **design
    )


def fit_of(frame):
    """A Fit of all rows of the frame, without an outcome model."""
    names = ("soil", "x", "y")
    columns = {name: frame[name].to_numpy(float) for name in (*names, "rate", "crop")}
    substrate = Substrate.build(frame[["x", "y"]].to_numpy(float), columns)
    dose = substrate.column("rate")
    sample = observed_sample(
        substrate,
        names,
        np.full(len(frame), Role.TRAINING, np.int8),
        substrate.column("crop"),
        dose,
        Queries(np.empty(0, int), np.empty(0), np.empty(0)),
        DoseSpace.of(dose, 0.1),
    )
    return Fit(sample, model=None, alpha=0.1, streams=Streams(0))


def effect_model(frame, options=None, **design):
    return EffectModel.of(fit_of(frame), TrialDesign(**design), RegressionOptions(**options or {}))


def effect(model, dose, reference=0.0, part="total"):
    """The estimate for the fitted cells, and the half-width of its 90% interval."""
    found = model.effects(model.response.sample, np.array([float(dose)]), reference, part=part)
    return found.estimate[0], found.half_width(0.1)[0]


def plot_trial(seed=0, side=32, plot=4, levels=(0, 1, 2, 3)):
    """Square plots with random doses that do nothing, on smooth land with noise of SD 0.3."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((side, side)).reshape(2, -1)
    across = side // plot
    number = y // plot * across + x // plot
    rate = rng.permutation(np.resize(levels, across**2)).astype(float)[number]
    crop = 10 + smooth_field(rng, side) + rng.normal(0, 0.3, side**2)
    soil = rng.normal(size=side**2)
    return pd.DataFrame({"x": x, "y": y, "soil": soil, "plot": number, "rate": rate, "crop": crop})


def smooth_field(rng, side, scale=4):
    values = gaussian_filter(rng.normal(size=(side, side)), scale, mode="wrap").ravel()
    return (values - values.mean()) / values.std()
