import sys

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from sklearn.linear_model import LinearRegression

import geodose
from geodose.cli.main import main

LINEAR = ("--learner", "sklearn.linear_model:LinearRegression")
PLUGINS = """
import numpy as np
from geodose import Method, Sets

class Pieces(Method):
    def calibrate(self, fit): pass
    def predict(self, block):
        return Sets(block.location[:, None, None] + np.array([[-2.0, -1.0], [1.0, 2.0]]))

class Broken(Pieces):
    def predict(self, block): raise RuntimeError("out of order")

class Blank(Pieces):
    def predict(self, block):
        return Sets.between(np.where(block.unit % 9, 0.0, np.nan), block.location + 99)
"""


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


@pytest.fixture(scope="module")
def scheduler():
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
    ) as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def predict(scheduler, field, tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that holds field.csv. Gives its exit code and all it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("geodose.cli.main.stop_on_signals", lambda: None)
    field.to_csv("field.csv", index=False)
    (tmp_path / "own_predict_methods.py").write_text(PLUGINS)

    def run(*arguments, data="field.csv", out="sets.csv"):
        learner = () if "--learner" in arguments else LINEAR
        words = ["predict", data, "--out", out, "--scheduler", scheduler, *learner, *arguments]
        monkeypatch.setattr(sys, "argv", ["geodose", *map(str, words)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, "".join(capsys.readouterr())

    return run
