"""Runs on a table whose roles are given, so that a test can work out the answers from it."""

import numpy as np
import pandas as pd

import geodose

TRAINING, SUPPORT, CALIBRATION, TEST = 1, 2, 3, 4
CELL = 10.0
MEAN = "sklearn.dummy:DummyRegressor"  # predicts the mean of what it was fitted on


def field(rows, columns):
    """Cells with roles and doses at random, and an outcome that is standard normal noise."""
    rng, size = np.random.default_rng(0), rows * columns
    x, y = np.indices((rows, columns)).reshape(2, -1) * CELL
    role, dose, crop = rng.integers(1, 5, size), rng.uniform(1, 100, size), rng.normal(size=size)
    return pd.DataFrame({"x": x, "y": y, "role": role, "dose": dose, "crop": crop})


def run_on(table, folder, client, graph="full", **settings):
    folder.mkdir(exist_ok=True)
    table.to_csv(folder / "field.csv", index=False)
    data = {"path": folder / "field.csv", "outcome": "crop", "treatment": "dose"}
    # The screen passes every row. It only brings in `role` without making it a feature.
    given = {"split": "given", "screen": {"role": {"min": 0}}, "graph": graph}
    experiment = {
        "data": data | {"coords": ["x", "y"], "features": []},
        "configurations": {"field": given},
        "replications": 1,
        "targets": "all",
        "learners": [MEAN],
        "methods": ["M1"],
    }
    run = geodose.run_experiment(experiment | settings, folder / "run", client=client)
    assert not run.failures
    return run


def simulate(folder, client, configurations, **settings):
    lattice = {"scenario": "controlled", "substrate": "lattice-25", "split": "given"}
    experiment = {
        "configurations": {name: lattice | keys for name, keys in configurations.items()},
        "replications": 1,
        "targets": "all",
        "learners": ["oracle"],
        "methods": ["M1"],
    }
    run = geodose.run_experiment(experiment | settings, folder / "run", client=client)
    assert not run.failures
    return run


def variants(use, option, values):
    """Settings for one method at each value of an option, labelled by the value."""
    return {"methods": values, "method": {value: {"use": use, option: value} for value in values}}
