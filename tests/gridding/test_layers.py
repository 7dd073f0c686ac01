import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from shapely import Point, box

from geodose import build_substrate
from geodose.errors import InputError
from geodose.io.read import bands

X, Y = 1_760_000, -3_680_000  # the Hunter Valley, in EPSG:9473


@pytest.mark.parametrize(
    ("crs", "pixel"), [(9473, 30), (9473, 25), (9473, 400), (32756, 37), (4326, 0.0004)]
)
def test_means_match_shapely_for_any_grid_and_tile_size(write_tif, write_sites, crs, pixel):
    site = Point(X, Y).buffer(310, 4).difference(Point(X + 3, Y + 30).buffer(22, 2))
    west, south, east, north = geopandas.GeoSeries([site], crs=9473).to_crs(crs).total_bounds
    left, top = (west // pixel + (pixel < 99)) * pixel, (north // pixel + 1) * pixel
    shape = int((top - south) / pixel) + 1, int((east - left) / pixel) + 1
    rng = np.random.default_rng(0)
    values = np.where(rng.random(shape) < 0.03, -999, rng.normal(size=shape))
    recipe = {
        "crs": "EPSG:9473",
        "footprints": write_sites(("a", site)),
        "layers": [{"path": write_tif("v.tif", values, left, top, pixel, crs, -999)}],
    }
    built = build_substrate(recipe)

    row, column = np.nonzero(values != -999)
    x, y = left + column * pixel, top - row * pixel
    pixels = geopandas.GeoSeries(box(x, y - pixel, x + pixel, y), crs=crs).to_crs(9473).to_numpy()
    supports = shapely.intersection(box(*(built.coords - 45).T, *(built.coords + 45).T), site)
    areas = shapely.area(shapely.intersection(supports[:, None], pixels))
    tolerance = 1e-6 if crs == 9473 else 1e-4  # straight edges bend a little between projections
    valid = areas.sum(axis=1) / shapely.area(supports)
    with np.errstate(invalid="ignore"):  # cells that have no data
        means = areas @ values[row, column] / areas.sum(axis=1)
    np.testing.assert_allclose(built.column("v"), means, atol=tolerance)
    np.testing.assert_allclose(built.column("valid_area"), valid, atol=tolerance)
    np.testing.assert_array_equal(built.eligible, valid >= 0.99)
    for tile_size in (1, 7):
        assert build_substrate(recipe | {"tile_size": tile_size}).columns.equals(built.columns)


def test_only_a_tile_is_read_at_a_time(write_tif, monkeypatch):
    sizes, read = [], bands._read_image

    def recording(*arguments):
        sizes.append((window := read(*arguments)).size)
        return window

    monkeypatch.setattr(bands, "_read_image", recording)
    build_substrate({"layers": [{"path": write_tif("v.tif", np.ones((90, 90)))}], "tile_size": 30})
    assert sizes == [900] * 9


def test_without_footprints_the_valid_area_bounds_the_lattice(write_tif):
    values = np.ones((3, 9))
    values[0, 3:5] = values[0, 6:9] = np.nan
    built = build_substrate({"layers": [{"path": write_tif("v.tif", values)}]})
    np.testing.assert_allclose(built.column("inside"), [1, 7 / 9])
    assert built.eligible.tolist() == [True, False]


def test_angles_classes_bands_and_undeclared_nodata(write_tif):
    halves = np.array([[1, 1], [2, 2]], "int16")
    layers = [
        {"path": write_tif("Aspect.tif", np.where(halves == 1, 350.0, 10), pixel=45)},
        {"path": write_tif("cover.tif", halves, pixel=45), "kind": "categorical"},
        {"path": write_tif("two.tif", [halves, halves * 2], pixel=45), "scale": 10},
        {"path": "cover.tif", "name": "rain_2021", "nodata": 1},
    ]
    layers[0]["kind"] = "circular"
    built = build_substrate({"layers": layers, "min_inside": 0.5})
    expected = {"aspect_sin": 0, "aspect_cos": np.cos(np.radians(10))}
    expected |= {"cover_is_1": 0.5, "cover_is_2": 0.5, "two_1": 15, "two_2": 30, "rain_2021": 2}
    expected |= {"valid_area": 0.5, "inside": 0.5}
    assert built.columns.iloc[0].to_dict() == pytest.approx(expected)
    assert built.attrs["years"] == {"rain_2021": 2021}


@pytest.mark.parametrize("name", ["rain.nc", "rain.zarr"])
def test_daily_grids_in_degrees_add_up_over_a_year(write_sites, name):
    time = pd.date_range("2023-12-29", "2024-01-02")
    rain = np.arange(1.0, 6)[:, None, None] * np.ones((5, 40, 40))
    coords = {"time": time, "lat": np.arange(-34, -30, 0.1), "lon": np.arange(149, 152.95, 0.1)}
    cube = xr.Dataset({"daily_rain": (list(coords), rain)}, coords)
    cube.to_netcdf(name) if name.endswith("nc") else cube.to_zarr(name, consolidated=False)
    layers = [
        {"path": name, "name": "early", "over_time": "sum", "year": 2023},
        {"path": name, "name": "all", "over_time": "mean"},
    ]
    sites = write_sites(("a", box(X, Y, X + 300, Y + 300)))
    built = build_substrate({"footprints": sites, "layers": layers})
    np.testing.assert_allclose(built.columns[["early", "all"]], [[6, 3]] * len(built))
    assert built.attrs["years"] == {"early": 2023, "all": 2024}


def test_hunter_rasters_keep_their_area_and_mean(public_data, monkeypatch):
    monkeypatch.setenv("GEODOSE_DATA", str(public_data))
    built = build_substrate("hunter-rasters")
    assert 0.97 < built.column("inside").sum() * 90**2 / (33_252 * 25**2) < 1
    assert np.isfinite(built.columns).all(axis=None)
    with rasterio.open(public_data / "hunter-rasters/Elevation.tif") as tif:
        at_centres = np.ravel(list(tif.sample(built.coords[built.eligible])))
    assert np.corrcoef(at_centres, built.column("elevation")[built.eligible])[0, 1] > 0.999


def test_the_dea_sample_is_read_with_its_nodata(public_data):
    path = public_data / "dea-fractional-cover.nc"
    built = build_substrate({"cell_size": "pixel", "layers": [{"path": str(path)}]})
    with xr.open_dataset(path) as scene:
        x, y = (xr.DataArray(axis) for axis in built.coords.T)
        np.testing.assert_array_equal(built.column("pv"), scene.PV.sel(x=x, y=y))
        assert (
            len(built) == (scene[["PV", "NPV", "BS", "UE"]].to_array() != -1).all("variable").sum()
        )
    with pytest.raises(InputError, match="has no date"):
        build_substrate(built.attrs["recipe"] | {"dea": {"path": str(path), "years": [2020]}})
