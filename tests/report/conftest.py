import shutil

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from engine.lab import threads
from report.names import CONFIGURATION, METHOD, SITES

import geodose


@pytest.fixture(scope="package")
def client():
    with threads(1, dashboard=None) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="package")
def reported(tmp_path_factory, client):
    """A finished run on two fields with awkward names, and its report."""
    folder = tmp_path_factory.mktemp("reported")
    rng = np.random.default_rng(0)
    x, y = np.indices((40, 20)).reshape(2, -1)
    dose = rng.uniform(size=len(x))
    crop = np.sin(x / 3) + dose + rng.normal(0, 0.3, len(x))
    fields = {"x": 500.0 + 10 * x, "y": 900.0 + 10 * y, "field": np.array(SITES)[x // 20]}
    pd.DataFrame(fields | {"dose": dose, "crop": crop}).to_csv(folder / "f.csv", index=False)
    data = {"outcome": "crop", "treatment": "dose", "coords": ["x", "y"], "site": "field"}
    experiment = {
        "name": CONFIGURATION,
        "data": data | {"path": folder / "f.csv"},
        "learners": ["sklearn.linear_model:Ridge"],
        "methods": [METHOD, "M6"],
        "method": {METHOD: {"use": "M1"}},
        "configurations": {CONFIGURATION: {}},
    }
    settings = {"replications": 1, "targets": "all", "client": client, "block_size": 100}
    run = geodose.run_experiment(experiment, folder / "run", **settings)
    geodose.write_report(run)
    return run.folder


@pytest.fixture
def copy(reported, tmp_path):
    return shutil.copytree(reported, tmp_path / "run", ignore=shutil.ignore_patterns("report*"))
