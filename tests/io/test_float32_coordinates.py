"""An even grid is a grid within the precision of float32, and an uneven one is still refused."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

from geodose import InputError, build_substrate
from geodose.io.read.source import read_table
from geodose.io.write.sets import check_output, write_sets
from geodose.spatial.lattice import find_lattice

# The first centre, the step and the CRS. float32 rounds these by 15% to 40% of a step.
GRIDS = {
    "degrees": ((150.3, -33.2), 0.0001, "EPSG:4326"),
    "fine degrees": ((150.3, -33.2), 0.00004, "EPSG:4326"),
    "metres": ((500_000.3, 9_000_000.3), 3.3, "EPSG:32756"),
}
VALUES = np.arange(20.0 * 24).reshape(20, 24)


def make_grid(name, columns=range(24), dtype="f4"):
    (west, north), step, crs = GRIDS[name]
    axes = {"y": north - step * np.arange(20), "x": west + step * np.array(columns)}
    axes = {axis: values.astype("f4").astype(dtype) for axis, values in axes.items()}
    return xr.Dataset({"crop": (("y", "x"), VALUES)}, axes, {"crs": crs})


def as_source(grid, form, folder):
    if form == "dataset":
        return grid
    frame = grid.to_dataframe().reset_index()
    frame.attrs = grid.attrs
    if form == "frame":
        return frame
    frame.to_csv(folder / "a.csv", index=False)
    return folder / "a.csv"


@pytest.mark.parametrize("form", ["dataset", "frame", "csv"])
@pytest.mark.parametrize("name", GRIDS)
def test_a_geotiff_has_each_value_in_its_true_place(tmp_path, name, form):
    table = read_table(as_source(make_grid(name), form, tmp_path))
    sets = pd.DataFrame({"row": range(VALUES.size), "dose": np.nan, "upper": VALUES.ravel()})
    write_sets(sets, table, tmp_path / "sets.tif")
    (west, north), step, _ = GRIDS[name]
    with rasterio.open(tmp_path / "sets.tif") as image:
        np.testing.assert_array_equal(image.read(image.descriptions.index("upper") + 1), VALUES)
        corners = [image.xy(0, 0), image.xy(19, 23)]
    true = [(west, north), (west + 23 * step, north - 19 * step)]
    np.testing.assert_allclose(corners, true, rtol=0, atol=0.3 * step)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_substrate_is_that_of_the_exact_grid(tmp_path, dtype):
    rounded = make_grid("degrees", dtype=dtype)
    exact = rounded.assign_coords(x=150.3 + 1e-4 * np.arange(24), y=-33.2 - 1e-4 * np.arange(20))
    columns = []
    for grid in (rounded, exact):
        grid.to_netcdf(tmp_path / "crop.nc")
        built = build_substrate({"cell_size": 20, "layers": [{"path": str(tmp_path / "crop.nc")}]})
        columns.append(pd.Series(built.column("crop"), pd.MultiIndex.from_arrays(built.coords.T)))
    difference = (columns[0] - columns[1]).dropna()
    assert len(difference) > 100 and difference.abs().max() < 1  # the step from pixel to pixel


@pytest.mark.parametrize("name", GRIDS)
def test_a_lattice_with_holes_is_found(name):
    points = make_grid(name).to_dataframe().reset_index()[["x", "y"]].to_numpy(float)
    row, column = np.divmod(np.arange(VALUES.size), 24)
    kept = ~np.isin(column, [7, 15, 16]) & (row != 4)
    lattice = find_lattice(points[kept])
    np.testing.assert_array_equal(lattice.cells, np.column_stack([column, 19 - row])[kept])
    assert lattice.is_square


@pytest.mark.parametrize(
    "columns", [[*range(12), *range(13, 25)], np.arange(24) ** 1.05], ids=["gap", "stretched"]
)
def test_an_uneven_grid_is_refused(tmp_path, columns):
    grid = make_grid("degrees", columns)
    grid.to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match="not evenly spaced"):
        check_output(tmp_path / "sets.tif", read_table(grid))
    with pytest.raises(InputError, match="no evenly spaced"):
        build_substrate({"layers": [{"path": str(tmp_path / "a.nc")}]})


def test_uneven_or_scattered_points_are_no_lattice():
    uneven = make_grid("degrees", np.arange(24) ** 1.05).to_dataframe().reset_index()
    scattered = np.random.default_rng(0).uniform((150.3, -33.2), (150.303, -33.197), (500, 2))
    whole_metres = np.stack(np.meshgrid([0, 10, 20], [0, 10, 21, 30]), -1).reshape(-1, 2) + 9e6
    for points in (uneven[["x", "y"]].to_numpy(), scattered, whole_metres):
        assert find_lattice(points.astype("f4").astype(float)) is None
