"""The other commands on large land, and the sample that they all rest on."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geodose
from geodose.engine.execution.tasks import pickled_size
from geodose.io.tiled import sampling
from geodose.spatial.neighbours import HaloIndex, NeighbourIndex


@pytest.mark.slow
def test_evaluate_runs_on_patches_that_follow_from_the_seed_alone(ask, limit, monkeypatch):
    def sampled(out, seed=0):
        ask(f"evaluate --methods M1 --split random --replications 1 --seed {seed} --out {out}")
        return geodose.open_run(out).substrate("random")

    first = sampled("first")
    assert 2000 <= len(first) < 2000 + 256 and np.diff(first.graph.indptr).mean() > 7
    assert (first.coords[:, 0] == 5e5 + 30 * (first.row % 110)).all()
    limit(side=64)
    monkeypatch.setattr("geodose.engine.execution.scan.TILES_A_TASK", 1)
    assert np.array_equal(sampled("second").row, first.row)
    assert len(np.intersect1d(sampled("third", seed=1).row, first.row)) < 0.7 * len(first)


def test_response_averages_over_all_the_land(ask, land, monkeypatch):
    monkeypatch.setattr(sampling, "EVENLY_SAMPLED", 4000)
    crop = land["crop"].copy()
    crop[40::9, 40::9] = -9999
    land.assign(crop=crop, good=land["soil"] > 0).to_zarr("zoned.zarr", consolidated=False)
    ask("response --dose 0.5 --dose 1.5 --by good --out curve.csv", "zoned.zarr")
    curve = pd.read_csv("curve.csv").query("dose == 1.5")
    for good, row in zip((False, True), curve.to_dict("records"), strict=True):
        zone = land.where(land["soil"].notnull() & ((land["soil"] > 0) == good))
        slope = float((1 + zone["soil"] / 2).mean())
        assert row["band_lower"] < slope < row["band_upper"] < slope + 0.3
        assert row["mean"] == pytest.approx(float(zone["bare"].mean()) + 1.5 * slope, abs=0.2)


@pytest.mark.slow
def test_prescribe_gives_every_cell_its_best_dose(ask, land):
    options = "--method M1 --dose 0.2 --dose 1.8 --price 1 --cost 1 --plots plots"
    assert "The dose varies" in ask(f"prescribe {options} --out plan.zarr")
    plan = xr.open_zarr("plan.zarr", consolidated=False).load()
    assert plan["dose"].dims == ("y", "x")
    assert (plan["dose"].isnull() == land["soil"].isnull()).all()
    clear = np.abs(land["soil"]) > 0.4
    assert ((plan["dose"] == 1.8) == (land["soil"] > 0)).where(clear).mean() > 0.98


def test_a_widened_search_is_brute_force_within_its_reach():
    rng = np.random.default_rng(0)
    own, added, points = (rng.uniform(0, 100, (count, 2)) for count in (30, 300, 200))
    sites = [np.zeros(len(some), int) for some in (own, added, points)]
    index = HaloIndex(NeighbourIndex(own, sites[0]), added, sites[1], reach=8.0)
    distance = np.linalg.norm(points[:, None] - np.vstack([own, added]), axis=2)
    distance[:, 30:][distance[:, 30:] > 8] = np.inf
    assert np.array_equal(index.nearest(points, sites[2], 6)[0], distance.argsort(axis=1)[:, :6])


def test_dask_is_told_the_size_of_a_fit():
    from dask.sizeof import sizeof

    from geodose.engine.execution.tile_model import FoldFit

    assert 8e6 < sizeof(FoldFit(np.zeros(10**6), None, 0.0)) < 8.1e6
    assert pickled_size(n for n in ()) == 0  # it cannot be pickled
