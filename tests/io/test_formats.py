"""Every format gives the same units, and takes the sets back."""

import json
import shutil
import subprocess
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401 (adds the .rio accessor)
import xarray as xr

from geodose.errors import InputError
from geodose.io import limits
from geodose.io.read.source import ReadOptions, fingerprint, read_table
from geodose.io.write.sets import check_output, write_sets
from geodose.spatial.substrate_store import write_substrate

CRS = "EPSG:32612"
WITH_CRS = ReadOptions(crs=CRS)


def points(field):
    shapes = geopandas.points_from_xy(field["x"], field["y"])
    return geopandas.GeoDataFrame(field.drop(columns=["x", "y"]), geometry=shapes, crs=CRS)


def squares(field):
    return points(field).assign(geometry=points(field).buffer(7.5, cap_style="square"))


def grid(field):
    return field.set_index(["y", "x"]).to_xarray().rio.write_crs(CRS)


def folder_of_rasters(field, path):
    path.mkdir()
    for name, band in grid(field).items():
        band.fillna(-9999).rio.write_nodata(-9999).rio.to_raster(path / f"{name}.tif")


SAVERS = {
    "a.xlsx": lambda field, path: field.to_excel(path, index=False),
    "a.parquet": lambda field, path: field.to_parquet(path),
    "indexed.parquet": lambda field, path: field.set_index(["x", "y"]).to_parquet(path),
    "geo.parquet": lambda field, path: points(field).to_parquet(path),
    "squares.gpkg": lambda field, path: squares(field).to_file(path),
    "a.geojson": lambda field, path: points(field).to_file(path),
    "a.shp": lambda field, path: points(field).to_file(path),
    "a.tif": lambda field, path: grid(field).rio.to_raster(path),
    "rasters": folder_of_rasters,
    "grid.nc": lambda field, path: grid(field).transpose("x", "y").expand_dims("t").to_netcdf(path),
    "table.nc": lambda field, path: field.to_xarray().to_netcdf(path),
    "grid.zarr": lambda field, path: grid(field).to_zarr(path, consolidated=False),
    "bands.nc": lambda field, path: grid(field).to_dataarray("band").to_netcdf(path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_format_changes_nothing(name, field, tmp_path, load, assert_same):
    field.loc[8, "elev"] = np.nan
    SAVERS[name](field, tmp_path / name)
    units = load(tmp_path / name)
    assert_same(units, load(field))
    assert units.dropped.tolist() == ["missing elev"]


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "squares.gpkg", "a.tif", "grid.nc"])
def test_a_damaged_file_gets_a_message(name, field, tmp_path):
    SAVERS[name](field, path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="cannot be read"):
        read_table(path)


@pytest.mark.parametrize("name", SAVERS)
def test_too_many_rows_are_refused(name, field, tmp_path, monkeypatch):
    SAVERS[name](field, tmp_path / name)
    monkeypatch.setattr(limits, "MAX_UNITS", 34)
    with pytest.raises(InputError, match="the limit is 34"):
        read_table(tmp_path / name)


def test_a_stored_substrate_keeps_its_graph(field, tmp_path, load, assert_same):
    clean = load(field.assign(farm=["a"] * 14 + ["b"] * 21), site="farm")
    write_substrate(clean.substrate, tmp_path / "s.zarr")
    assert_same(load(tmp_path / "s.zarr"), clean)


def test_nodata_is_compared_before_unpacking():
    stored = xr.DataArray(np.int16([[-1, 4], [6, 99]]), {"lat": [1.0, 2.0], "lon": [3.0, 4.0]})
    data = xr.Dataset({"v": stored.assign_attrs(nodata=-1, scale_factor=0.5)})
    table = read_table(data, ReadOptions(nodata=[99]))
    np.testing.assert_array_equal(table.frame["v"], [np.nan, 2, 3, np.nan])
    assert table.crs == "EPSG:4326"


def test_a_time_dimension_is_named(field, load):
    data = grid(field)
    data["ndvi"] = data["elev"].expand_dims(time=3)
    assert len(load(data).substrate) == 35
    with pytest.raises(InputError, match="3 values along 'time'"):
        load(data, features=["ndvi"])


def test_unaligned_rasters_are_refused(field, tmp_path):
    folder_of_rasters(field, tmp_path / "r")
    grid(field.assign(x=field["x"] + 5))["elev"].rio.to_raster(tmp_path / "r" / "shifted.tif")
    with pytest.raises(InputError, match=r"shifted\.tif.*extent"):
        read_table(tmp_path / "r")


@pytest.mark.parametrize("misspelt", [1, 35])
def test_a_geojson_feature_with_a_misspelt_type_is_refused(field, tmp_path, misspelt):
    document = json.loads(points(field).to_json())
    for feature in document["features"][-misspelt:]:
        feature["type"] = "Feture"
    (tmp_path / "a.geojson").write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"feature {36 - misspelt} lacks"):
        read_table(tmp_path / "a.geojson")


def test_own_x_and_y_win_over_the_geometry(field, load, assert_same):
    layer = points(field).to_crs(4326).assign(x=field["x"], y=field["y"])
    assert_same(load(layer, coords=["x", "y"]), load(field))


def test_fingerprint_follows_content_and_sidecars(field, tmp_path):
    (tmp_path / "a").mkdir()
    points(field).to_file(tmp_path / "a" / "f.shp")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    for inner in ("", "f.shp"):
        assert fingerprint(tmp_path / "a" / inner) == fingerprint(tmp_path / "b" / inner)
    (tmp_path / "b" / "f.prj").write_text("changed")
    for inner in ("", "f.shp"):
        assert fingerprint(tmp_path / "a" / inner) != fingerprint(tmp_path / "b" / inner)


def sets_for(table, doses=(17.0, 65.0)):
    """The prediction is the row's elevation plus the dose, so that a misplaced one shows."""
    sets = pd.merge(
        table.frame["elev"].rename_axis("row").reset_index(), pd.Series(doses, name="dose"), "cross"
    )
    centre = sets.pop("elev") + sets["dose"].fillna(0)
    refusal = np.where(sets["dose"] == 65, "dose not supported", "")
    return sets.assign(prediction=centre, lower=centre - 1, upper=np.inf, refusal=refusal)


@pytest.fixture
def holed(field):
    return read_table(field.drop(index=[0, 9]).sample(frac=1, random_state=0), WITH_CRS)


@pytest.mark.parametrize(
    ("name", "read"),
    [("s.csv", pd.read_csv), ("s.parquet", pd.read_parquet), ("s.gpkg", geopandas.read_file)],
)
def test_sets_as_rows(name, read, holed, tmp_path):
    for _ in range(2):  # the second replaces the first
        write_sets(sets_for(holed), holed, tmp_path / name)
    back = read(tmp_path / name).merge(holed.frame, on=["x", "y"])
    assert len(back) == 66
    np.testing.assert_allclose(back["prediction"], back["elev"] + back["dose"])
    assert read_table(tmp_path / name).crs == (None if name == "s.csv" else CRS)
    assert [file.name for file in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", ["s.nc", "s.zarr"])
def test_sets_as_a_cube(name, holed, tmp_path):
    for _ in range(2):
        write_sets(sets_for(holed), holed, tmp_path / name)
    options = {"engine": "zarr", "consolidated": False} if name == "s.zarr" else {}
    with xr.open_dataset(tmp_path / name, decode_coords="all", **options) as cube:
        assert cube["lower"].sizes == {"dose": 2, "y": 5, "x": 7}
        assert cube.rio.crs == CRS
        at = cube.sel(dose=65, x=holed.frame["x"].to_xarray(), y=holed.frame["y"].to_xarray())
        np.testing.assert_allclose(at["prediction"], holed.frame["elev"] + 65)
        legend = json.loads(cube["refusal"].attrs["legend"])
        counts = cube["refusal"].to_series().astype(str).map(legend).value_counts().to_dict()
    assert counts == {"returned": 33, "dose not supported": 33, "no data": 4}


@pytest.mark.parametrize("gridded", [False, True])
def test_sets_as_a_geotiff(gridded, field, holed, tmp_path):
    table = read_table(grid(field)) if gridded else holed
    write_sets(sets_for(table), table, tmp_path / "s.tif")
    with rasterio.open(tmp_path / "s.tif") as raster:
        assert (raster.crs, raster.res, raster.transform.e) == (CRS, (15, 15), -15)
        found = pd.DataFrame(
            raster.sample(table.frame[["x", "y"]].to_numpy()), columns=raster.descriptions
        )
        assert json.loads(raster.tags()["refusal_legend"])["1"] == "dose not supported"
    np.testing.assert_allclose(found["prediction dose=17"], table.frame["elev"] + 17)
    assert (found["refusal dose=65"] == 1).all()


def test_polygons_come_back(field, tmp_path):
    table = read_table(squares(field))
    write_sets(sets_for(table, [np.nan]), table, tmp_path / "s.parquet")
    assert geopandas.read_parquet(tmp_path / "s.parquet").geom_equals(squares(field)).all()


def test_scattered_points_make_no_raster(field, tmp_path):
    table = read_table(field.assign(x=np.random.default_rng(0).uniform(0, 900, 35)))
    with pytest.raises(InputError, match="not the cells of one lattice"):
        check_output(tmp_path / "s.tif", table)
    write_sets(sets_for(table, [np.nan]), table, tmp_path / "s.nc")
    cube = xr.load_dataset(tmp_path / "s.nc")
    np.testing.assert_array_equal(cube["prediction"], table.frame["elev"])
    np.testing.assert_array_equal(cube["x"], table.frame["x"])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("s.xyz", "no output format"),
        ("in.csv", "would change the input"),
        ("link.csv", "would change the input"),
        ("grid.zarr", "did not write"),
        ("squares.gpkg", "would be lost"),
        ("grid.nc/s.csv", "not a folder"),
    ],
)
def test_nothing_of_the_users_is_overwritten(name, message, field, tmp_path):
    field.to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "link.csv").symlink_to("in.csv")
    for theirs in ("grid.zarr", "squares.gpkg", "grid.nc"):
        SAVERS[theirs](field, tmp_path / theirs)
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name, read_table(tmp_path / "in.csv"))


def test_a_failed_write_leaves_the_old_output(holed, tmp_path, monkeypatch):
    def fill_the_disk(self, path, **options):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "s.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        write_sets(sets_for(holed), holed, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


WITHOUT_GEO = """
import sys
absent = "geopandas pyogrio pyproj shapely rasterio rioxarray netCDF4"
sys.modules.update(dict.fromkeys(absent.split()))
import pandas as pd
from geodose.io.units import ReadOptions, load_units
from geodose.io.write.sets import write_sets

for name in ("a.xlsx", "a.parquet", "grid.zarr"):
    units = load_units(name, outcome="yield", options=ReadOptions(crs="EPSG:4326"))
    print(units.substrate.crs.split()[0])
sets = pd.DataFrame({"row": [0], "dose": 1.0, "prediction": 2.0, "refusal": ""})
for name in ("s.csv", "s.parquet", "s.zarr", "s.tif"):
    write_sets(sets, units.table, name)
"""


@pytest.mark.slow
def test_without_the_geo_extra(field, tmp_path):
    for name in ("a.xlsx", "a.parquet", "grid.zarr"):
        SAVERS[name](field.assign(x=field["x"] / 1e5, y=field["y"] / 1e5), tmp_path / name)
    command = [sys.executable, "-c", WITHOUT_GEO]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == ["+proj=aeqd"] * 3
    assert "Writing s.tif needs rasterio" in done.stderr
