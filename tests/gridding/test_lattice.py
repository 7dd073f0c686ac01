import geopandas
import numpy as np
import pytest
import shapely
from libpysal.weights import Queen
from shapely import Point, Polygon, box

from geodose import build_substrate
from geodose.spatial.substrate_store import open_substrate, write_substrate


def squares(substrate):
    half = substrate.cell_size / 2
    return shapely.box(*(substrate.coords - half).T, *(substrate.coords + half).T)


def assert_queen_within_sites(substrate, sites):
    for site in sites:
        units = np.flatnonzero(substrate.site == site)
        frame = geopandas.GeoDataFrame(geometry=squares(substrate)[units])
        peer = Queen.from_dataframe(frame, use_index=False, silence_warnings=True).sparse
        assert (substrate.graph[units][:, units] != peer).nnz == 0
        assert substrate.graph[units].nnz == peer.nnz > 0


def test_cells_are_those_of_the_anchored_lattice_that_lie_inside(write_sites):
    ring = Point(-1234, 567).buffer(6500).difference(Point(0, 0).buffer(900))
    built = build_substrate({"footprints": write_sites(("ring", ring))})
    x, y = np.mgrid[-100:100, -100:100].reshape(2, -1) * 90
    share = shapely.area(shapely.intersection(box(x, y, x + 90, y + 90), ring)) / 8100
    expected = {(a + 45, b + 45): s for a, b, s in zip(x, y, share, strict=True) if s >= 0.7}
    found = dict(zip(map(tuple, built.coords), built.column("inside"), strict=True))
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(("width", "cells"), [(153, 2), (152.9, 1)])
def test_a_cell_exactly_at_the_threshold_stays(write_sites, width, cells):
    assert len(build_substrate({"footprints": write_sites(("a", box(0, 0, width, 90)))})) == cells


@pytest.mark.parametrize("order", [1, -1])
def test_shared_ground_goes_to_the_smaller_site(write_sites, order):
    features = [("big", box(0, 0, 900, 900)), ("small", box(90, 90, 360, 360))]
    built = build_substrate({"footprints": write_sites(*features[::order])})
    assert np.bincount(built.site).tolist() == [91, 9]
    assert built.attrs["notes"] == ["big cedes 9.0% of its area to smaller sites that overlap it."]
    assert_queen_within_sites(built, [0, 1])


def test_a_split_cell_goes_to_the_site_with_more_of_it(write_sites):
    sites = write_sites(("a", box(0, 0, 130, 90)), ("b", box(130, 0, 270, 90)))
    built = build_substrate({"footprints": sites, "min_inside": 0.2})
    assert built.site.tolist() == [0, 1, 1]


def test_bow_ties_are_repaired_and_parts_of_a_site_are_merged(write_sites):
    bow_tie = Polygon([(0, 0), (360, 360), (360, 0), (0, 360)])
    halves = [("b", box(900, 0, 945, 90)), (" B ", box(945, 0, 990, 90))]
    extras = [("a", Point(0, 0)), ("a", None), ("speck", box(-9, -9, -1, -1))]
    built = build_substrate({"footprints": write_sites(("a", bow_tie), *halves, *extras)})
    assert dict(zip(built.site_names, np.bincount(built.site), strict=True)) == {"a": 4, "b": 1}
    assert built.attrs["notes"] == [
        "Invalid polygons repaired: 1.",
        "Features without a readable area skipped: 2, of a.",
        "speck has no cell and is left out.",
    ]


def test_longitude_and_latitude_get_their_utm_zone(write_sites):
    sites = write_sites(("a", box(151, -32.61, 151.01, -32.6)), crs=4326, name="a.geojson")
    assert build_substrate({"footprints": sites}).crs == "EPSG:32756"


def test_the_coarse_rebuild_needs_every_child_it_has(write_sites, write_tif, tmp_path):
    values = np.array([[1, 2, 3, 4, 5], [6, 7, 8, np.nan, 10]])
    recipe = {
        "footprints": write_sites(("a", box(90, 0, 450, 180))),
        "layers": [{"path": write_tif("v.tif", values, pixel=90)}],
    }
    write_substrate(build_substrate(recipe | {"coarsen": 2}), tmp_path / "s.zarr")
    coarse = open_substrate(tmp_path / "s.zarr")
    assert coarse.coords.tolist() == [[90, 90], [270, 90], [450, 90]]
    assert coarse.column("v").tolist() == [4.5, 5, 7.5]
    assert coarse.eligible.tolist() == [True, False, True]
    assert coarse.attrs["counts"]["sites"] == {"a": {"cells": 3, "eligible": 2, "edges": 2}}


def test_one_hunter_mine_agrees_with_libpysal(public_data):
    path = str(public_data / "hunter-mines.geojson")
    footprints = {"path": path, "site_column": "Mine Name", "sites": ["Ashton Coal Mine"]}
    assert_queen_within_sites(build_substrate({"footprints": footprints}), [0])


@pytest.mark.slow
def test_all_hunter_mines_agree_with_libpysal(public_data, monkeypatch):
    monkeypatch.setenv("GEODOSE_DATA", str(public_data))
    built = build_substrate("hunter-mines")
    assert (len(built.site_names), built.cell_size, built.crs) == (13, 90, "EPSG:9473")
    assert (built.coords % 90 == 45).all()
    assert len(np.unique(built.coords, axis=0)) == len(built)
    assert_queen_within_sites(built, range(13))
