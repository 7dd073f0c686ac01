"""The method for large data that docs/extending.md shows, run by tiles."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import geodose

PAGE = Path(__file__).parents[2] / "docs/extending.md"


@pytest.mark.slow
def test_the_documented_method_averages_the_neighbours_across_tiles(ask, land):
    source = re.search(r'title="local_mean.py"\n(.*?)```', PAGE.read_text(), re.DOTALL)[1]
    Path("local_mean.py").write_text(source)
    output = ask("predict --method local_mean:LocalMean --dose 1 --out sets.zarr --run-dir run")
    assert "in tiles" in output
    sets = xr.open_zarr("sets.zarr", consolidated=False).sel(dose=1).load()

    # Its radius of 50 m takes in the eight neighbours of a 30 m cell.
    crop = land["crop"].where(land["soil"].notnull()).to_numpy()
    ring = np.array([[1.0, 1, 1], [1, 0, 1], [1, 1, 1]])
    total = ndimage.convolve(np.nan_to_num(crop), ring, mode="constant")
    count = ndimage.convolve(np.isfinite(crop).astype(float), ring, mode="constant")
    expected = total / np.where(count > 0, count, np.nan)

    # A cell of the sample is answered without its fold, so it has fewer neighbours.
    compared = land["soil"].notnull().to_numpy()
    compared.flat[geodose.open_run("run").substrate("folds").row] = False
    assert compared.sum() > 5000
    np.testing.assert_allclose(sets["prediction"].to_numpy()[compared], expected[compared])
    covered = (sets["lower"] <= crop) & (crop <= sets["upper"])
    assert 0.87 < covered.to_numpy()[np.isfinite(crop)].mean() < 0.95
