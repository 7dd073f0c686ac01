"""True metres in any projection, and longitudes in either convention, against pyproj."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

from geodose import build_substrate
from geodose.io.read.bands import RasterBand, open_bands, reading
from geodose.io.read.source import read_table
from geodose.io.units import load_units

GEOD = pyproj.Geod(ellps="WGS84")


def field(lon, lat, half=200):
    """A square about this place, in degrees from -180 to 180."""
    local = f"+proj=aeqd +lon_0={lon} +lat_0={lat} +datum=WGS84"
    return geopandas.GeoSeries([shapely.box(-half, -half, half, half)], crs=local).to_crs(4326)


def in_degrees(built, offset=(0, 0)):
    to_degrees = pyproj.Transformer.from_crs(built.crs, 4326, always_xy=True)
    return to_degrees.transform(*(built.coords + offset).T)


def build_in(crs, lon, lat, **keys):
    field(lon, lat).to_crs(crs).to_file("field.gpkg")
    return build_substrate({"cell_size": 20, "footprints": {"path": "field.gpkg"}, **keys})


@pytest.mark.parametrize("crs", ["EPSG:3395", "EPSG:4087", "ESRI:54008", "EPSG:3031"])
def test_cells_are_true_metres_in_a_distorted_projection(crs):
    built = build_in(crs, -93, -45)
    for step in ((20, 0), (0, 20)):
        distance = GEOD.inv(*in_degrees(built), *in_degrees(built, step))[2]
        np.testing.assert_allclose(distance, 20, rtol=1e-3)
    assert built.attrs["notes"] == []


@pytest.mark.parametrize(
    ("code", "lon", "lat"),
    [(32615, -86, 40), (3035, -17, 28), (3978, -83, 42), (9473, 147, -43), (3395, 30, 1)],
)
def test_a_projection_that_suits_the_place_is_kept(code, lon, lat):
    built = build_in(code, lon, lat)
    assert built.crs == f"EPSG:{code}" and built.attrs["notes"] == []


@pytest.mark.parametrize("crs", ["EPSG:3395", "EPSG:3857"])
def test_the_scale_is_measured_at_the_field_and_not_in_the_middle_of_a_world_map(write_tif, crs):
    world = write_tif("world.tif", np.ones((20, 40)), -2e7, 1e7, pixel=1e6, crs=crs)
    assert build_in(4326, -93, 40.6, layers=[{"path": world}]).crs == "EPSG:32615"


def test_a_distorted_projection_that_is_asked_for_or_kept_comes_with_a_warning():
    field(-93, 40.6).to_file("field.gpkg")
    recipe = {"cell_size": 20, "footprints": {"path": "field.gpkg"}, "crs": "EPSG:3395"}
    built = build_substrate(recipe)
    true = GEOD.inv(*in_degrees(built), *in_degrees(built, (1, 0)))[2].mean()
    stated = f"Warning: a metre in WGS 84 / World Mercator is {true:.2f} m on the ground"
    assert built.crs == "EPSG:3395" and built.attrs["notes"][0].startswith(stated)

    frame = pd.DataFrame(built.coords, columns=["x", "y"]).assign(crop=np.arange(len(built)))
    frame.attrs["crs"] = built.crs
    assert any(note.startswith(stated) for note in load_units(frame, outcome="crop").notes)


AXES = {
    "0 to 360": np.arange(0.0, 360),
    "-180 to 180": np.arange(-180.0, 180),
    "edges on 0": np.arange(0.5, 360),
    "edges on 180": np.arange(-179.5, 180),
    "both ends": np.arange(0.0, 361),
    "westward": np.arange(359.5, 0, -1),
    "rolled": np.roll(np.arange(0.5, 360), 180),
}


def write_rain(lon):
    """Each pixel holds its own longitude, from 0 to 360."""
    axes = {"time": pd.to_datetime(["2024-06-01"]), "lat": np.arange(35.0, 46), "lon": lon}
    xr.DataArray(np.tile(lon % 360, (1, 11, 1)), axes, list(axes), "rain").to_netcdf("rain.nc")


@pytest.mark.parametrize("convention", AXES)
@pytest.mark.parametrize("lon", [-93.2, "seam"])
def test_layers_and_stacks_in_any_convention_of_longitude(convention, lon):
    axis = AXES[convention]
    write_rain(axis)
    if lon == "seam":
        lon = axis[0] - (axis[1] - axis[0]) / 2
    stack = {"path": "rain.nc", "bands": ["rain"], "years": [2024], "min_observations": 1}
    built = build_in(4326, lon, 40.2, layers=[{"path": "rain.nc"}], stacks=[stack])

    def pixel_at(offset):
        east = in_degrees(built, offset)[0]
        return (np.rint(east - axis[0]) + axis[0]) % 360

    across = np.linspace(-9.9, 9.9, 100)
    mean = np.mean([pixel_at((east, 0)) for east in across], axis=0)
    assert built.eligible.all() and 350 < len(built) <= 400
    assert np.abs(built.column("rain") - mean).max() <= 0.01 * np.ptp(mean) + 1e-9
    np.testing.assert_array_equal(built.column("rain_2024"), pixel_at((0, 0)))


@pytest.mark.parametrize("west", [266.9, -0.002, 179.998])
@pytest.mark.parametrize("kind", ["layers", "stacks"])
def test_a_small_grid_with_a_jump_in_its_longitudes_bounds_the_cells(west, kind):
    lon = west + 0.001 * np.arange(6)
    entry = {"path": "a.nc"}
    if kind == "stacks":
        entry |= {"bands": ["a"], "years": [2024], "min_observations": 1}
    built = []
    for stored in (lon % 360, (lon + 180) % 360 - 180):
        axes = {"time": pd.to_datetime(["2024-06-01"]), "lat": [40, 40.001], "lon": stored}
        xr.DataArray(np.tile(np.arange(6.0), (1, 2, 1)), axes, list(axes), "a").to_netcdf("a.nc")
        built.append(build_substrate({"cell_size": 20, kind: [entry]}))
        np.testing.assert_allclose(np.diff(read_table("a.nc").grid.x), 0.001)
    pd.testing.assert_frame_equal(built[0].columns, built[1].columns, atol=1e-5)
    extent = shapely.box(west - 0.0005, 39.9995, west + 0.0055, 40.0015)
    (extent,) = geopandas.GeoSeries([extent], crs=4326).to_crs(built[0].crs)
    x, y = np.mgrid[-20:20, -20:20] * 20 + built[0].coords.mean(axis=0)[:, None, None] // 20 * 20
    inside = shapely.area(shapely.intersection(shapely.box(x, y, x + 20, y + 20), extent)) / 400
    assert len(built[0]) == (inside >= 0.7).sum()


def test_pixels_on_both_sides_of_the_seam_are_read_in_two_small_windows():
    write_rain(AXES["0 to 360"])
    widths = []
    with reading():
        (whole,) = open_bands("rain.nc")

        def read(rows, columns):
            widths.append(columns.stop - columns.start)
            return whole.read(rows, columns)

        values = RasterBand("", "", whole.grid, read).at(
            np.array([-2, -1, 0, 360]), np.zeros(4, int)
        )
    assert values.tolist() == [358, 359, 0, 0] and widths == [1, 2]


@pytest.mark.parametrize(("lon", "zones"), [(-93, [15]), (0, [30, 31]), (180, [60, 1])])
@pytest.mark.parametrize("start", [0, -180])
def test_points_and_polygons_in_either_convention(lon, zones, start):
    def stored(degrees):
        return (np.asarray(degrees) - start) % 360 + start

    east = lon + 0.0005 * np.arange(-4, 5)
    pd.DataFrame({"x": stored(east), "y": 40.0, "crop": range(9)}).to_csv("a.csv", index=False)
    built = build_substrate({"cell_size": 20, "points": [{"path": "a.csv"}]})
    assert built.crs in [f"EPSG:{32600 + zone}" for zone in zones]
    assert built.column("crop")[np.argsort(built.coords[:, 0])].tolist() == list(range(9))

    west, east = stored([lon - 0.001, lon + 0.003])
    plot = geopandas.GeoDataFrame(geometry=[shapely.box(west, 40, east, 40.001)], crs=4326)
    assert read_table(plot).frame["x"][0] % 360 == pytest.approx((lon + 0.001) % 360, abs=1e-7)
    assert plot.total_bounds[0] == min(west, east), "the user's shapes must not be changed"
