"""What the summary's intervals resample: patches of real data, and replications of simulated."""

import numpy as np
import pytest
from engine.trial import CELL, field, run_on, simulate
from scipy.stats import bootstrap


def scipy_interval(rows, by, column):
    clusters = rows.groupby(by)[column]
    return bootstrap(
        (clusters.sum(), clusters.count()),
        lambda total, count, axis: total.sum(axis) / count.sum(axis),
        paired=True,
        method="percentile",
        rng=np.random.default_rng(0),
    ).confidence_interval


def assert_same_interval(run, name, expected):
    """To a tenth of its length, since both ends come from random draws."""
    found = run.summary.loc[0, [f"{name}_low", f"{name}_high"]].tolist()
    assert found == pytest.approx(expected, abs=0.1 * (expected.high - expected.low))


def test_real_data_resample_patches_however_often_they_are_replicated(tmp_path, client):
    table = field(32, 32)
    table["crop"] *= np.where(table["x"] < 8 * CELL, 10, 1)  # so that misses come in patches
    # With given roles every replication repeats the first, and so adds no evidence.
    run = run_on(table, tmp_path, client, replications=4)
    once = run.queries().query("replication == 1")
    # In Morton order, a thirty-second of this square is a rectangle of 8 by 4 cells.
    x, y = once["x"] // CELL, once["y"] // CELL
    cuts = [100 * (x // across) + y // along for across, along in ((8, 4), (4, 8))]
    patches = [cut for cut in cuts if (once.groupby(cut)["cluster"].nunique() == 1).all()]
    assert len(patches) == 1
    assert once["cluster"].nunique() == 32
    assert_same_interval(run, "coverage", scipy_interval(once, patches[0], "covered"))


def test_a_simulation_resamples_its_replications(tmp_path, client):
    run = simulate(tmp_path, client, {"only": {"substrate": "lattice-17"}}, replications=10)
    rows = run.queries()
    assert_same_interval(run, "coverage", scipy_interval(rows, "replication", "covered"))
    assert_same_interval(run, "width", scipy_interval(rows, "replication", "width"))
