"""Columns, dropped rows and geometry."""

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from geodose.errors import InputError
from geodose.io.units import ReadOptions, load_units
from geodose.spatial.lattice import find_lattice


def at(x, y, names=("x", "y"), **columns):
    return pd.DataFrame({names[0]: x, names[1]: y, "z": np.arange(len(x)), **columns})


def adjacency(units):
    """Dense, in the order of the source's rows."""
    order = np.argsort(units.substrate.row)
    return units.substrate.graph.toarray()[np.ix_(order, order)]


def test_rows_are_dropped_aloud_and_traceable(field, load):
    field.loc[[1, 2], "yield"] = np.nan, np.inf
    field.loc[3, "x"] = np.nan
    field.loc[4, "elev"] = -9999
    assert any("--nodata=-9999" in note for note in load(field).notes)
    units = load(field, options=ReadOptions(nodata=[-9999]))
    assert units.dropped.to_dict() == {
        1: "missing yield",
        2: "missing yield",
        3: "missing x",
        4: "missing elev",
    }
    assert "Dropped 4 of 35 rows: 2 missing yield" in units.notes[0]
    np.testing.assert_array_equal(
        units.substrate.column("yield"), field["yield"][units.substrate.row]
    )
    targets = load(field, keep_unobserved=True).substrate
    assert sorted(targets.row[np.isnan(targets.column("yield"))]) == [1, 2]
    assert field.loc[4, "elev"] == -9999


def test_categories_and_coordinates_are_features(field, load):
    field["soil"] = ["clay", " clay", "None", "loam", "NA"] * 7
    field["zone"] = pd.Categorical([2] * 20 + [1] * 15)
    units = load(field, features=["Soil", "y", "zone"])
    assert units.features == ("soil=None", "soil=clay", "soil=loam", "y", "zone=1", "zone=2", "x")
    np.testing.assert_array_equal(units.substrate.column("soil=clay"), units.substrate.row % 5 < 2)
    assert len(units.dropped) == 7


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcome": "yeild"}, "Did you mean 'yield'"),
        ({"features": ["Yield"]}, "is the outcome"),
        ({"features": ["n_rate"]}, "is the treatment"),
        ({"treatment": "year"}, "2020 in every usable row"),
        ({"features": ["typo"]}, "data row 35.*'1O'"),
        ({"features": ["percent"]}, "'12%', which is not a number"),
        ({"features": ["empty"]}, "no complete row: 35 missing empty"),
        ({"features": ["PH"]}, "could mean: 'ph', 'pH'"),
        ({"coords": ["x", "X"]}, "two different columns"),
        ({"options": ReadOptions(crs="EPSG:4326")}, "not a longitude and a latitude"),
        ({"options": ReadOptions(crs="UTM twelve")}, "not a known CRS"),
    ],
)
def test_mistakes_are_named(changes, message, field, load):
    extra = {"year": 2020, "typo": ["1", "2"] * 17 + ["1O"], "empty": None}
    field = field.assign(**extra, percent=["12%", "0.12"] * 17 + ["9%"], ph=6, pH=7)
    with pytest.raises(InputError, match=message):
        load(field, **changes)


def test_labels_that_differ_in_case_are_pointed_out(field, load):
    units = load(field.assign(soil=["clay"] * 34 + ["Clay"]), features=["soil"])
    assert any("'Clay' and 'clay'" in note for note in units.notes)


def test_an_identifier_is_no_feature():
    frame = at(np.arange(101), 0, name=[f"plot {n}" for n in range(101)])
    with pytest.raises(InputError, match="101 different values"):
        load_units(frame, outcome="z", features=["name"])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("height", "noise"), [(10 / 3, 0), (10 / 3, 0.03), (7.0, 0)])
def test_lattice_with_holes_and_rounding(seed, height, noise):
    rng = np.random.default_rng(seed)
    cells = np.argwhere(rng.random((20, 15)) < 0.7)
    cells[cells[:, 0] > 12, 0] += 40
    points = (5e5 + cells * (10 / 3, height) + rng.uniform(-noise, noise, cells.shape)).round(2)
    units = load_units(at(*points.T), outcome="z")
    np.testing.assert_array_equal(adjacency(units), np.abs(cells[:, None] - cells).max(axis=2) == 1)
    assert units.substrate.cell_size == (None if height == 7 else pytest.approx(10 / 3, 1e-3))


@pytest.mark.parametrize("seed", range(5))
def test_scattered_points_are_no_lattice(seed):
    points = np.random.default_rng(seed).uniform(0, 500, (300, 2))
    assert find_lattice(points) is None
    assert find_lattice(points.round()) is None
    assert find_lattice(np.vstack([points, points + np.array([1e6, 0])])) is None


def test_sites_have_their_own_anchors_and_no_shared_edge(field, load):
    both = pd.concat([field.assign(farm=1), field.assign(farm="b", x=field["x"] + 4)])
    units = load(both, site="farm")
    assert (units.substrate.site_names, units.substrate.cell_size) == (("1", "b"), 15)
    np.testing.assert_array_equal(adjacency(units), np.kron(np.eye(2), adjacency(load(field))))


def test_duplicates_keep_the_degree_small(field, load):
    units = load(field.iloc[[*range(35), *[17] * 500, *[18] * 500]])
    degree = adjacency(units).sum(axis=1)
    assert (len(degree), degree.min(), degree.max()) == (1035, 2, 9)


def test_polygons_agree_with_libpysal():
    seeds = shapely.multipoints(np.random.default_rng(0).uniform(0, 1000, (60, 2)))
    shapes = [*shapely.get_parts(shapely.voronoi_polygons(seeds)), shapely.box(9e3, 0, 9100, 99)]
    layer = geopandas.GeoDataFrame({"z": range(61)}, geometry=shapes)
    found = adjacency(load_units(layer, outcome="z"))
    expected = libpysal.weights.Queen.from_dataframe(layer[:60], use_index=False).full()[0]
    np.testing.assert_array_equal(found[:60, :60], expected)
    assert np.flatnonzero(found[60]) == layer[:60].centroid.distance(shapes[60].centroid).argmin()


@pytest.mark.parametrize(("lon", "lat", "span"), [(151, -32, 0.01), (180, 60, 1), (-96, 37, 20)])
def test_projection_agrees_with_pyproj(lon, lat, span):
    degrees = np.random.default_rng(0).uniform(-span, span, (50, 2)) + np.array([lon, lat])
    degrees[:, 0] = (degrees[:, 0] + 180) % 360 - 180
    frame = at(*degrees.T, names=("Lon", "Lat"))
    substrate = load_units(frame, outcome="z", coords=["lat", "lon"]).substrate
    expected = np.column_stack(pyproj.Proj(substrate.crs)(*degrees[substrate.row].T))
    # Arcs are taken on a sphere, whose error grows with their length.
    assert np.abs(substrate.coords - expected).max() < 1e-3 * np.abs(expected).max()
    assert np.abs(expected).max() < 2e5 * span


def test_a_grid_across_the_antimeridian_is_joined():
    lon, lat = np.meshgrid([179.25, 179.75, -179.75, -179.25], [10, 10.5, 11])
    units = load_units(at(lon.ravel(), lat.ravel(), names=("lon", "lat")), outcome="z")
    np.testing.assert_array_equal(
        adjacency(units), libpysal.weights.lat2W(3, 4, rook=False).full()[0]
    )
    assert units.substrate.cell_size is None


def test_swapped_degrees_are_reported():
    with pytest.raises(InputError, match="swapped"):
        load_units(at([-32.1, -32.2], [151.0, 151.2], names=("lon", "lat")), outcome="z")


@pytest.mark.parametrize(
    ("name", "outcome", "size", "cell_size"),
    [
        ("wheat-sec1east.csv", "yield", 2786, 15),
        ("wheat-henrys.csv", "yield", 1551, 15),
        ("counties-pm25.csv", "cmr", 2132, None),
        ("hunter-rasters", "ndvi", 33252, 25),
    ],
)
def test_public_data(name, outcome, size, cell_size, public_data):
    substrate = load_units(public_data / name, outcome=outcome).substrate
    assert (len(substrate), substrate.cell_size) == (size, cell_size)
