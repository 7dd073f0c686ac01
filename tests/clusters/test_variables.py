"""A recipe's $VARIABLES have the driver's values on workers whose environment lacks them."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from clusters.rig import write_profile
from engine.lab import command, threads

import geodose
from geodose.clusters.compute import Compute
from geodose.engine.execution.session import start_session
from geodose.gridding.recipe import resolve, validate
from geodose.io import limits
from geodose.settings import expand


def test_a_task_gets_the_drivers_values_and_changes_no_environment(tmp_path, monkeypatch):
    address = "http://127.0.0.1/${TOKEN}/$PLACE"
    monkeypatch.setenv("TOKEN", "a$other")
    monkeypatch.setenv("PLACE", "driver")
    recipe = {"footprints": {"path": "sites.gpkg"}, "dea": {"stac": address, "years": [2024]}}
    (tmp_path / "sites.gpkg").touch()
    resolved = resolve(validate(recipe, "The recipe"), tmp_path)

    def on_another_machine(recipe):
        del os.environ["TOKEN"]
        os.environ["PLACE"] = "worker"
        return recipe.dea.stac, os.getenv("TOKEN")

    with (
        threads(1) as cluster,
        start_session(tmp_path / "run", Compute(scheduler=cluster.scheduler_address), print) as run,
    ):
        (result,) = run.each("expand", on_another_machine, [(resolved,)])
    assert result == ("http://127.0.0.1/a$other/driver", None)
    assert expand("$PLACE") == "worker"


@pytest.mark.slow
@pytest.mark.parametrize("system", ["pbs"])
def test_pbs_jobs_build_a_recipe_that_uses_a_variable(tmp_path, site, monkeypatch):
    pytest.importorskip("rasterio")
    soil = np.arange(400.0).reshape(20, 20)
    axes = {"x": 5e5 + 15 + 30.0 * np.arange(20), "y": 5e6 + 15 + 30.0 * np.arange(20)}
    raster = xr.Dataset({"soil": (("y", "x"), soil)}, axes, {"crs": "EPSG:32612"})
    raster.to_zarr(tmp_path / "secret-place" / "soil.zarr", consolidated=False)
    monkeypatch.setenv("RASTERS", str(tmp_path / "secret-place"))
    monkeypatch.setattr(limits, "LARGE", 100)
    monkeypatch.chdir(tmp_path)
    Path("recipe.toml").write_text('cell_size = "pixel"\n[[layers]]\npath = "$RASTERS/soil.zarr"')

    profile = write_profile(tmp_path, "pbs")
    result = command("substrate", "recipe.toml", "--out", "built.zarr", "--cluster", profile)
    assert result.exit_code == 0 and site.jobs()
    built = geodose.open_substrate("built.zarr")
    assert np.allclose(np.sort(built.columns["soil"]), soil.ravel())
    assert "secret-place" not in str(built.attrs) + (site.folder / "jobs/100.sh").read_text()
