"""Rounded axes, longitudes with a jump and transparent pixels, on the tiled path."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from rasterio.enums import ColorInterp

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("form", "west"), [("zarr", 179.998), ("parquet", 150.3)])
def test_float32_degrees_give_a_geotiff(ask, land, form, west):
    land = land.isel(x=slice(36, 76), y=slice(0, 40))
    lon = (west + 1e-4 * np.arange(40) + 180) % 360 - 180
    lat = -33.2 - 1e-4 * np.arange(40)
    land = land.assign_coords(x=lon.astype("f4"), y=lat.astype("f4")).rename(x="lon", y="lat")
    land.attrs = {}
    if form == "zarr":
        land.to_zarr("degrees.zarr", consolidated=False)
    else:
        land.to_dataframe().reset_index().to_parquet("degrees.parquet")
    ask("predict --dose 1 --out sets.tif", f"degrees.{form}")
    with rasterio.open("sets.tif") as image:
        assert image.shape == (40, 40)
        np.testing.assert_allclose(image.xy(0, 0), (west, -33.2), rtol=0, atol=2e-5)
        np.testing.assert_allclose(image.res, 1e-4, rtol=0.01)
        band = next(n for n, name in enumerate(image.descriptions, 1) if "prediction" in name)
        assert np.corrcoef(image.read(band).ravel(), land["crop"].to_numpy().ravel())[0, 1] > 0.8


def test_transparent_pixels_get_no_set(ask, land):
    land = land.isel(x=slice(36, 76), y=slice(0, 40))
    visible = np.tile(np.arange(40) < 30, (40, 1))
    names = ["soil", "rate", "crop", "bare"]
    transform = rasterio.Affine(30, 0, 5e5, 0, -30, 5e6)
    with rasterio.open(
        "a.tif", "w", "GTiff", 40, 40, 5, "EPSG:32612", transform, "float32"
    ) as image:
        image.colorinterp = [*image.colorinterp[:4], ColorInterp.alpha]
        image.write(np.array([*(land[name] * visible for name in names), 255 * visible], "f4"))
        image.descriptions = [*names, None]
    ask("predict --dose 1 --out sets.csv", "a.tif")
    sets = pd.read_csv("sets.csv")
    assert set(sets["row"][sets["prediction"].notna()]) == set(np.flatnonzero(visible))
