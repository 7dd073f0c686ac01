"""NetCDF output follows the CF conventions, and GeoTIFF output is a COG."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from standards import cf_faults, cog_faults

from geodose.io.coordinates import read_coordinates
from geodose.io.read.source import ReadOptions, read_table
from geodose.io.write.cubes import to_cube
from geodose.io.write.sets import write_sets


def places(crs, width=7, height=5, scattered=False):
    x, y = (axis.ravel() for axis in np.meshgrid(10.0 + np.arange(width), 20.0 + np.arange(height)))
    if scattered:
        x = x + np.random.default_rng(0).random(len(x))
        x[3] = np.nan
    return read_table(pd.DataFrame({"x": x, "y": y}), ReadOptions(crs=crs))


def sets_at(table, doses=(1.0, 2.0)):
    rows = np.arange(len(table.frame)).repeat(len(doses))
    return pd.DataFrame(
        {
            "row": rows,
            "dose": np.resize(doses, len(rows)),
            "prediction": rows / 7,
            "upper": np.inf,
            "refusal": np.array(["", "Too high.", "A gap: none near."])[rows % 3],
            "site": np.array(["田", "Côte 1"])[rows % 2],
        }
    )


@pytest.mark.slow
@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize("crs", ["EPSG:32612", "EPSG:4326", "EPSG:2263", "EPSG:3031", None])
def test_netcdf_passes_the_cf_checker(crs, scattered, tmp_path):
    table = places(crs, scattered=scattered)
    prescription = sets_at(table, [1.0]).assign(gain=0.5)
    for sets in (sets_at(table), sets_at(table, [np.nan]), prescription):
        write_sets(sets, table, tmp_path / "sets.nc")
        assert cf_faults(tmp_path / "sets.nc") == []


@pytest.mark.parametrize("scattered", [False, True])
def test_netcdf_holds_the_cube_unchanged(scattered, tmp_path, monkeypatch):
    monkeypatch.setattr("geodose.io.write.cubes.MAX_LEGEND", 2)  # so that sites stay text
    table = places("EPSG:2263", scattered=scattered)
    write_sets(sets_at(table), table, tmp_path / "sets.nc")
    written = xr.load_dataset(tmp_path / "sets.nc")
    xr.testing.assert_equal(written, to_cube(sets_at(table), table, read_coordinates(table, None)))
    assert written.attrs["geodose_sets_format"] == 1
    assert written["x"].attrs["units"] == "US_survey_foot"
    assert not any("_FillValue" in written[name].encoding for name in written.coords)


@pytest.mark.parametrize("crs", [None, "EPSG:2263", "EPSG:3857"])
def test_gdal_and_geodose_find_a_netcdf_grid_in_its_place(crs, tmp_path):
    table = places(crs)
    write_sets(sets_at(table, [np.nan]), table, tmp_path / "sets.nc")
    with rasterio.open(f"netcdf:{tmp_path / 'sets.nc'}:prediction") as raster:
        assert (raster.crs, tuple(raster.bounds)) == (crs, (9.5, 19.5, 16.5, 24.5))
    assert set(read_table(tmp_path / "sets.nc").frame["x"]) == set(table.frame["x"])


@pytest.mark.slow
@pytest.mark.parametrize("crs", ["EPSG:3857", "EPSG:3031"])
def test_the_cf_parameters_alone_give_the_projection(crs):
    table = places(crs)
    mapping = to_cube(sets_at(table), table, read_coordinates(table, None))["spatial_ref"].attrs
    parameters = {key: mapping[key] for key in mapping.keys() - {"crs_wkt", "spatial_ref"}}
    from_parameters = pyproj.Proj(pyproj.CRS.from_cf(parameters))
    assert from_parameters(20, -70) == pytest.approx(pyproj.Proj(crs)(20, -70))


@pytest.mark.slow
@pytest.mark.parametrize(("width", "height"), [(7, 5), (1101, 37), (3, 700)])
def test_geotiff_is_a_cog(width, height, tmp_path):
    table = places("EPSG:32612", width, height)
    write_sets(sets_at(table), table, tmp_path / "sets.tif")
    assert cog_faults(tmp_path / "sets.tif") == []


@pytest.fixture
def side_files_hidden():
    """Usual among users of COGs. Set as a variable, rasterio would keep it for later tests."""
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
        yield


@pytest.mark.usefixtures("side_files_hidden")
@pytest.mark.parametrize("window_bytes", [2**25, 2**18])
def test_an_overview_holds_whole_cells_and_no_means(window_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr("geodose.io.write.geotiff.WINDOW_BYTES", window_bytes)
    table = places("EPSG:32612", 601, 9)
    write_sets(sets_at(table), table, tmp_path / "sets.tif")
    with rasterio.open(tmp_path / "sets.tif") as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert raster.overviews(1) == [2, 4]
        whole = raster.read()
    np.testing.assert_array_equal(whole[0, ::-1].ravel(), np.arange(601 * 9))
    with rasterio.open(tmp_path / "sets.tif", overview_level=1) as overview:
        np.testing.assert_array_equal(overview.read(), whole[:, ::4, ::4])
