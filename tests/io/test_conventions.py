"""CF's gaps and grid mappings, against netCDF4 and pyproj. Each command must read them alike."""

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr

from geodose import InputError, build_substrate
from geodose.io.columns import as_numbers
from geodose.io.coordinates import read_coordinates
from geodose.io.read.source import read_table
from geodose.io.write.sets import write_sets

LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "longitude_of_central_meridian": -100.0,
    "latitude_of_projection_origin": 42.5,
    "standard_parallel": [25.0, 60.0],
}
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}
# The stored type, its attributes, and values that must be missing.
GAPS = {
    "valid_range": ("u1", {"valid_range": np.uint8([2, 100]), "scale_factor": 0.1}, [1, 101, 250]),
    "valid_min": ("f4", {"valid_min": np.float32(0.1)}, [-1, 0]),
    "valid_max": ("i2", {"valid_max": np.int16(90), "add_offset": 5.0}, [91]),
    "packed default": ("i2", {"scale_factor": 0.001, "add_offset": 10.0}, [-32767]),
    "float default": ("f4", {}, [netCDF4.default_fillvals["f4"]]),
    "double default": ("f8", {}, [netCDF4.default_fillvals["f8"]]),
    "two missing values": ("i4", {"missing_value": np.int32([-1, -2])}, [-1, -2]),
    "unsigned": ("i1", {"_Unsigned": "true", "valid_range": np.int8([0, -56])}, [-55, -2]),
}


def write(path, kind, attrs, flags):
    stored = np.arange(10, 46).astype(kind)
    stored[: len(flags)] = flags
    if "_Unsigned" in attrs:
        stored[-1] = -60  # 196, which is valid
    with netCDF4.Dataset(path, "w") as file:
        file.crs = "EPSG:32615"
        for axis in "yx":
            file.createDimension(axis, 6)
            file.createVariable(axis, "f8", axis)[:] = 500_005 + 10 * np.arange(6)
        variable = file.createVariable("v", kind, ("y", "x"))
        variable.set_auto_maskandscale(False)
        variable[:] = stored.reshape(6, 6)
        variable.setncatts(attrs)


@pytest.mark.filterwarnings("ignore:variable .* has multiple fill values")
@pytest.mark.parametrize("name", GAPS)
def test_gaps_are_those_of_netcdf4_for_every_reader(name, tmp_path):
    write(path := tmp_path / "v.nc", *GAPS[name])
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].astype(float).filled(np.nan).ravel()
    assert np.isnan(expected).sum() == len(GAPS[name][2])
    with xr.open_dataset(path) as decoded:
        for source in (path, decoded):
            np.testing.assert_allclose(as_numbers(read_table(source), "v"), expected, rtol=1e-6)
    built = build_substrate({"cell_size": "pixel", "layers": [{"path": str(path)}]})
    in_order = built.column("v")[np.lexsort(built.coords.T)]
    np.testing.assert_allclose(in_order, expected[np.isfinite(expected)], rtol=1e-6)


def test_a_range_of_real_values_on_packed_numbers_is_in_real_units(tmp_path):
    attrs = {"scale_factor": 0.01, "add_offset": 280.0, "valid_range": np.float32([200, 330])}
    write(tmp_path / "v.nc", "i2", attrs, [6000, -9000])
    values = as_numbers(read_table(tmp_path / "v.nc"), "v")
    assert np.isnan(values).nonzero()[0].tolist() == [0, 1]


def gridded(mapping, dims=("y", "x"), step=1.0, **attrs):
    axes = {dim: (dim, step * np.arange(6), attrs) for dim in dims}
    values = dims, np.arange(36.0).reshape(6, 6), {"grid_mapping": "mapping"}
    return xr.Dataset({"v": values, "mapping": ((), 0, mapping)}, axes)


def test_a_projection_in_kilometres_reaches_the_output_and_the_substrate(tmp_path, empty_sets):
    gridded(LAMBERT, units="km").to_netcdf(tmp_path / "v.nc")
    table = read_table(tmp_path / "v.nc")
    write_sets(empty_sets(table), table, tmp_path / "sets.nc")
    built = build_substrate({"cell_size": "pixel", "layers": [{"path": str(tmp_path / "v.nc")}]})
    for crs in (table.crs, read_table(tmp_path / "sets.nc").crs, built.crs):
        to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
        assert to_degrees.transform(0, 0) == pytest.approx((-100, 42.5))
    assert table.frame["x"].max() == built.coords[:, 0].max() == 5000


def test_a_rotated_pole_gives_true_places():
    place = read_coordinates(read_table(gridded(POLE, ("rlat", "rlon"), 0.1)), None)
    # The rotated origin lies a quarter turn from the pole, across the true one.
    assert place.crs == "EPSG:4326" and place.values[0] == pytest.approx((18, 50.75))


def test_a_rotated_grid_without_its_pole_is_refused():
    with pytest.raises(InputError, match="where its pole is"):
        read_table(gridded(POLE, ("rlat", "rlon"), 0.1, units="degrees").drop_vars("mapping"))


@pytest.mark.parametrize(
    ("dims", "names", "attrs"),
    [
        (("south_north", "west_east"), ("XLONG", "XLAT"), ({}, {})),
        (("y", "x"), ("lon", "lat"), ({}, {})),
        (("j", "i"), ("glam", "gphi"), ({"units": "degrees_east"}, {"standard_name": "latitude"})),
    ],
)
def test_each_pixels_own_degrees_place_it(dims, names, attrs):
    row, column = np.indices((6, 6))
    degrees = 8 + 0.1 * column + 0.01 * row, 50 + 0.1 * row
    own = {name: (dims, *rest) for name, *rest in zip(names, degrees, attrs, strict=True)}
    data = xr.Dataset({"v": (dims, row * 1.0), **own}, {dim: np.arange(6) for dim in dims})
    for source in (data, data.expand_dims("Time")):
        place = read_coordinates(read_table(source), None)
        assert place.in_degrees and place.values[7] == pytest.approx((8.11, 50.1))


def test_an_unknown_mapping_is_named():
    with pytest.raises(InputError, match=r"'conic_of_my_own'.*--crs"):
        read_table(gridded({"grid_mapping_name": "conic_of_my_own"}))


MERCATOR = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": -93.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
}
SATELLITE = {
    "grid_mapping_name": "geostationary",
    "longitude_of_projection_origin": -75.0,
    "perspective_point_height": 35786023.0,
    "sweep_angle_axis": "x",
}


@pytest.mark.parametrize(
    ("mapping", "units", "x", "longitude"),
    [
        (MERCATOR | {"false_easting": 500.0}, "km", 500, -93),
        ({"crs_wkt": pyproj.CRS("+proj=utm +zone=15 +units=km").to_wkt()}, "km", 500, -93),
        ({"crs_wkt": pyproj.CRS(32615).to_wkt()}, "ft", 500_000 / 0.3048, -93),
        # By the sine rule, in the triangle of the satellite, the pixel and the Earth's centre.
        (SATELLITE, "rad", 0.05, -75 + np.degrees(np.arcsin(6.61073 * np.sin(0.05)) - 0.05)),
    ],
)
def test_axes_are_converted_to_the_units_of_the_crs(mapping, units, x, longitude):
    data = gridded(mapping, step=1e-4, units=units)
    data["v"].attrs["grid_mapping"] = "degrees: lat lon mapping: x y"
    data = data.assign(degrees=((), 0, {"grid_mapping_name": "latitude_longitude"}))
    table = read_table(data.assign_coords(x=("x", data["x"].data + x, {"units": units})))
    to_degrees = pyproj.Transformer.from_crs(table.crs, 4326, always_xy=True)
    assert to_degrees.transform(*table.frame.loc[0, ["x", "y"]])[0] == pytest.approx(
        longitude, abs=1e-3
    )


def test_degrees_beside_true_axes_leave_the_grid_alone():
    data = gridded({}, step=10.0).drop_vars("mapping")
    table = read_table(data.assign(lon=data["v"] / 100, lat=data["v"] / 200))
    assert table.coords == ("x", "y") and table.grid is not None
