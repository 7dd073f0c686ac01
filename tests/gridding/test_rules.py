"""Each threshold of a recipe at its exact value, on inputs small enough to check by hand."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from geodose import InputError, build_substrate

WEST = 500_000
SOUTH = 4_600_000
CRS = "EPSG:32615"
UNCLEANED = {"global_limit": 0, "local_limit": 0}


def points(name, x, y=5, **columns):
    """A layer of a recipe. x and y are in metres from the field's corner."""
    table = pd.DataFrame({"x": np.add(x, WEST), "y": np.add(y, SOUTH), **columns})
    table.to_csv(f"{name}.csv", index=False)
    return {"path": f"{name}.csv", "columns": list(columns), "drop_strays": False}


def strips(name, edges, **columns):
    """A layer of polygons that are 10 m tall and lie side by side."""
    x = np.add(edges, WEST)
    shapes = shapely.box(x[:-1], SOUTH, x[1:], SOUTH + 10)
    geopandas.GeoDataFrame(columns, geometry=shapes, crs=CRS).to_file(f"{name}.gpkg")
    return {"path": f"{name}.gpkg", "columns": list(columns)}


def build(**keys):
    """One row of 10 m cells, in order from west to east."""
    built = build_substrate({"crs": CRS, "cell_size": 10} | keys)
    return built.take(np.argsort(built.coords[:, 0]))


def assert_column(built, name, expected):
    np.testing.assert_allclose(built.column(name), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("min_points", "expected"),
    [(1, [1, 3, 6]), (2, [np.nan, 3, 6]), (3, [np.nan, np.nan, 6])],
)
def test_a_cell_needs_min_points_kept_readings(min_points, expected):
    # The cells keep one, two and three readings. The zeros are left out, and do not count.
    x = [4, 5, 14, 15, 16, 24, 25, 26]
    monitor = points("m", x, crop=[1, 0, 2, 4, 0, 5, 6, 9], height=[7] * 8) | UNCLEANED
    built = build(monitors=[monitor | {"min_points": min_points}])
    assert_column(built, "crop", expected)
    assert_column(built, "crop_count", [1, 2, 3])
    assert_column(built, "height", [7, 7, 7])
    assert built.attrs["counts"]["layers"][0]["cells"]["too few points kept"] == min_points - 1


@pytest.mark.parametrize(("limit", "outliers"), [(1.82, 2), (1.83, 0)])
def test_the_global_limit_is_in_robust_standard_deviations(limit, outliers):
    # For 1 to 21 the SD is (20 - 2) / 3.29, so the extremes are 1.828 SD from the median.
    monitor = points("m", np.arange(21), crop=np.arange(1, 22)) | UNCLEANED
    built = build(monitors=[monitor | {"global_limit": limit}])
    assert built.column("crop_count").sum() == 21 - outliers


@pytest.mark.parametrize(("limit", "outliers"), [(7.8, 1), (8.0, 0)])
def test_the_local_limit_is_in_standard_deviations_of_the_neighbours(limit, outliers):
    # In 9, 11, 9, ... four neighbours have the median 10 and an SD of 2 / 1.349. The residuals of
    # 1 and -1 have a smaller one. So 21.7 is 11.7 / 1.483 = 7.89 SD from its neighbours.
    crop = np.tile([9.0, 11.0], 40)
    crop[40] = 21.7
    monitor = points("m", np.arange(80), crop=crop) | UNCLEANED
    built = build(monitors=[monitor | {"local_limit": limit, "neighbours": 4}])
    assert built.column("crop_count").sum() == 80 - outliers


def test_gaps_of_two_cells_are_closed_and_wider_ones_are_not():
    built = build(monitors=[points("m", [5, 35, 75], crop=[1, 2, 3]) | UNCLEANED])
    assert (built.coords[:, 0] - WEST).tolist() == [5, 15, 25, 35, 75]
    assert_column(built, "crop", [1, np.nan, np.nan, 2, 3])


@pytest.mark.parametrize(
    ("keys", "straddles"),
    [
        ({}, 1),
        ({"max_mixed": 0.19}, 1),
        ({"max_mixed": 0.2}, 0),
        ({"tolerance": 0.10}, 1),
        ({"tolerance": 0.11}, 0),
    ],
)
def test_a_cell_straddles_by_the_share_and_the_size_of_the_other_rate(keys, straddles):
    # A fifth of the middle cell is at 110.5 and the rest at 100. The cells' rates cap the range at
    # 100, so the two differ by 0.105 of it.
    plots = strips("r", [0, 10, 18, 20, 30], rate=[0, 100, 110.5, 100])
    built = build(rates=[plots | keys])
    assert_column(built, "rate_straddles", [0, straddles, 0])
    assert_column(built, "rate", [0, np.nan if straddles else 100, 100])


@pytest.mark.parametrize(("reach", "expected"), [(6.9, np.nan), (7.1, 80)])
def test_a_yield_point_takes_the_nearest_rate_within_reach(reach, expected):
    monitor = points("m", [5, 15], crop=[1, 2]) | UNCLEANED
    rates = points("r", [8], rate=[80]) | {"reach": reach}
    assert_column(build(monitors=[monitor], rates=[rates]), "rate", [80, expected])


@pytest.mark.parametrize(
    ("reach", "between"), [(9, [np.nan, np.nan]), (11, [10, 60]), (21, [20, 50])]
)
def test_samples_are_interpolated_within_reach(reach, between):
    # At 10 m and 20 m, the weights are 4/5 and 1/5.
    samples = points("s", [5, 35], p=[10, 60]) | {"reach": reach}
    built = build(points=[samples], polygons=[strips("z", [0, 40], zone=[1])])
    assert_column(built, "p", [10, *between, 60])


def test_zones_give_the_lower_median_by_area_and_each_labels_share():
    zones = strips("z", [0, 3, 6, 15, 20], ph=[5, 6, 9, 4], soil=["clay", "loam", "clay", "loam"])
    built = build(polygons=[zones | {"prefix": "map_"}])
    assert_column(built, "map_ph", [6, 4])
    assert_column(built, "map_ph_count", [3, 2])
    assert_column(built, "map_soil_is_clay", [0.7, 0.5])


def test_a_layers_nodata_is_no_value():
    monitor = points("m", [4, 5, 6], crop=[2, 4, -99]) | UNCLEANED
    assert_column(build(monitors=[monitor | {"nodata": [-99]}]), "crop", [3])


@pytest.mark.parametrize(("least", "eligible"), [(0.75, True), (0.76, False)])
def test_min_valid_area(write_tif, least, eligible):
    layer = {"path": write_tif("v.tif", [[1, 2], [6, np.nan]], pixel=45)}
    built = build_substrate({"layers": [layer], "min_valid_area": least})
    assert_column(built, "v", [3])
    assert built.eligible.tolist() == [eligible]


def test_derived_columns_and_their_years(write_tif):
    layers = [
        {"path": write_tif("a_2020.tif", [[1.0, 8.0]], pixel=90)},
        {"path": write_tif("b.tif", [[2.0, 1.0]], pixel=90), "year": 2022, "scale": 2},
    ]
    derived = {
        "change": {"difference": ["b", "a_2020"]},
        "middle": {"mean": ["a_2020", "b"], "scale": 10},
        "top": {"max": ["a_2020", "change"]},
    }
    built = build_substrate({"layers": layers, "derived": derived})
    assert_column(built, "change", [3, -6])
    assert_column(built, "middle", [25, 50])
    assert_column(built, "top", [3, 8])
    assert built.attrs["years"] == {"a_2020": 2020} | dict.fromkeys(["b", *derived], 2022)


def test_the_variables_of_a_zarr_store_are_in_alphabetical_order():
    axes = {"x": WEST + np.array([2.5, 7.5]), "y": SOUTH + np.array([2.5, 7.5])}
    variables = {name: (("y", "x"), np.ones((2, 2))) for name in "dbfaec"}
    xr.Dataset(variables, axes, {"crs": CRS}).to_zarr("cube.zarr", consolidated=False)
    assert list(build(layers=[{"path": "cube.zarr"}]).columns)[:6] == list("abcdef")


def test_a_derived_column_needs_a_class_that_exists(write_tif):
    layer = {"path": write_tif("cover.tif", [[1, 2]], pixel=90), "kind": "categorical"}
    with pytest.raises(InputError, match="none is called 'cover_is_3'"):
        build_substrate({"layers": [layer], "derived": {"open": {"max": ["cover_is_3"]}}})


@pytest.mark.parametrize(
    ("keys", "value", "days", "eligible"),
    [
        ({}, 2, 3, True),
        ({"min_usable_pixels": 0.76}, 1.5, 2, True),
        ({"min_observations": 3}, 2, 3, True),
        ({"min_observations": 3, "min_valid_pixels": 0.76}, 2, 3, False),
        ({"min_observations": 4}, np.nan, 3, False),
        ({"clear_values": [0, 9]}, 2, 3, True),
    ],
)
def test_the_thresholds_of_a_composite(keys, value, days, eligible):
    # One cell of four pixels, which are 1, 2 and 6 on three days. On the last, one is under cloud.
    ndvi = np.ones((3, 2, 2)) * np.reshape([1, 2, 6], (3, 1, 1))
    cloud = np.zeros((3, 2, 2))
    cloud[2, 0, 0] = 9
    dims = ("time", "y", "x")
    axes = {
        "time": pd.date_range("2020-06-01", periods=3),
        "x": WEST + np.array([2.5, 7.5]),
        "y": SOUTH + np.array([2.5, 7.5]),
    }
    cube = xr.Dataset({"ndvi": (dims, ndvi), "cloud": (dims, cloud)}, axes, {"crs": CRS})
    cube.to_netcdf("cube.nc")
    stack = {"path": "cube.nc", "bands": ["ndvi"], "cloud": "cloud", "years": [2020]}
    built = build(stacks=[stack | {"min_observations": 2} | keys])
    assert_column(built, "ndvi_2020", [value])
    assert_column(built, "observations_2020", [days])
    assert_column(built, "unclear_2020", [0 if "clear_values" in keys else 1 / 12])
    assert built.eligible.tolist() == [eligible]
