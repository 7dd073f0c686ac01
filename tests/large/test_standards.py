"""What workers write passes the same validators as what one process writes."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from standards import cf_faults, cog_faults

pytestmark = pytest.mark.slow


def test_a_grid_gives_cf_netcdf_and_a_cog(ask, land, limit):
    strip = xr.concat([land.isel(y=slice(80, 90))] * 5, "x")
    strip.assign_coords(x=5e5 + 30.0 * np.arange(550)).to_zarr("strip.zarr", consolidated=False)
    limit(side=128)
    for name in ("sets.nc", "sets.tif"):
        words = f"predict --method M1 --dose 1 --dose 9 --run-dir r --out {name}"
        assert "in tiles" in ask(words, "strip.zarr")
    assert cf_faults("sets.nc") == cog_faults("sets.tif") == []
    with rasterio.open("sets.tif") as raster:
        assert len(raster.overviews(1)) == 2
        assert raster.descriptions[:3] == ("row dose=1", "prediction dose=1", "lower dose=1")


def test_a_table_gives_cf_netcdf_in_the_order_of_its_rows(ask, land, limit):
    frame = land.to_dataframe().reset_index().sample(frac=1, random_state=0)
    frame.to_parquet("land.parquet", index=False)
    limit(whole=100)
    for name in ("sets.nc", "sets.zarr"):
        ask(f"predict --method M1 --dose 1 --dose 1.5 --run-dir r --out {name}", "land.parquet")
    assert cf_faults("sets.nc") == []
    written = xr.load_dataset("sets.nc")
    np.testing.assert_array_equal(written["x"], frame["x"])
    xr.testing.assert_equal(written, xr.open_zarr("sets.zarr", consolidated=False).sortby("row"))
