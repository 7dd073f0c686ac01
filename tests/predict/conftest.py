import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import geodose


class Trial:
    """A field whose outcome is known at every dose: a smooth patch effect, and noise."""

    def __init__(self, side=20, seed=0):
        rng = np.random.default_rng(seed)
        y, x = (10.0 * axis.ravel() for axis in np.indices((side, side)))
        soil = rng.normal(size=side**2)
        waves = rng.normal(0, 1 / 30, (40, 2)) @ [x, y] + rng.uniform(0, 2 * np.pi, (40, 1))
        self.untreated = 2 * soil + 0.3 * np.cos(waves).sum(axis=0) + rng.normal(0, 0.5, side**2)
        rate = 20 * rng.beta(2 + (soil > 0), 2 + (soil < 0))
        self.frame = pd.DataFrame(
            {"x": x + 500_000, "y": y + 5e6, "soil": soil, "rate": rate, "crop": self.at(rate)}
        )

    def at(self, dose):
        return self.untreated + 0.5 * dose


@pytest.fixture(scope="session")
def trial():
    return Trial


@pytest.fixture
def field():
    return Trial().frame


@pytest.fixture(scope="session")
def regressor():
    def make(estimator=None, **settings):
        estimator = LinearRegression() if estimator is None else estimator
        return geodose.ConformalDoseRegressor(estimator, **{"treatment": "rate", **settings})

    return make
