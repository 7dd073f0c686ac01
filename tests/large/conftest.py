"""Large land in small: the limits are lowered, and the workers are threads, which see that."""

import numpy as np
import pytest
import xarray as xr
from engine.lab import command, threads
from scipy import ndimage

from geodose.io import limits
from geodose.io.tiled import sampling, table_tiles, tiles

HEIGHT, WIDTH = 90, 110


def make_land(seed=0):
    """`crop` gains `1 + soil / 2` for a unit of `rate`. A lake has no soil, and a cloud no crop."""
    rng = np.random.default_rng(seed)
    soil, smooth = (ndimage.gaussian_filter(rng.normal(size=(HEIGHT, WIDTH)), 2) * 7 for _ in "ab")
    rate = rng.uniform(0, 2, soil.shape)
    bare = soil + 2 * smooth + rng.normal(0, 0.3, soil.shape)
    crop = bare + rate * (1 + soil / 2)
    crop[60:70, 40:52] = np.nan
    soil[:34, :35] = np.nan
    bands = {"soil": soil, "rate": rate, "crop": crop, "bare": bare}
    axes = {"x": 5e5 + 30.0 * np.arange(WIDTH), "y": 5e6 + 30.0 * np.arange(HEIGHT)}
    return xr.Dataset({k: (("y", "x"), v) for k, v in bands.items()}, axes, {"crs": "EPSG:32612"})


@pytest.fixture(scope="package")
def land():
    return make_land()


@pytest.fixture(scope="package")
def address():
    with threads(1) as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def limit(monkeypatch):
    def lower(large=1000, side=32, sampled=2000, whole=limits.MAX_UNITS):
        monkeypatch.setattr(limits, "LARGE", large)
        monkeypatch.setattr(tiles, "SIDE", side)
        monkeypatch.setattr(sampling, "SAMPLED", sampled)
        monkeypatch.setattr(table_tiles, "ROWS_A_PART", 3000)
        monkeypatch.setattr(limits, "MAX_SETS", 2 * whole)

    lower()
    return lower


@pytest.fixture
def ask(land, address, limit, tmp_path, monkeypatch):
    """Runs a command in a folder that holds land.zarr."""
    monkeypatch.chdir(tmp_path)
    land.to_zarr("land.zarr", consolidated=False)

    def run(words, data="land.zarr", learner="sklearn.linear_model:LinearRegression"):
        name, *options = words.split()
        options += [] if name == "response" else ["--learner", learner]
        columns = ["--outcome", "crop", "--treatment", "rate", "--features", "soil"]
        result = command(name, data, *columns, "--scheduler", address, *options)
        assert result.exit_code == 0, result.output
        return result.output

    return run
