"""Shapes with heights (Z) and measures (M) are read as their x and y, without a warning."""

import warnings

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

from geodose import build_substrate
from geodose.io.coordinates import read_coordinates
from geodose.io.read.source import read_table
from geodose.io.write.sets import write_sets

EXTRA = {"Z": "7", "M": "9", "ZM": "7 9"}
# pyogrio's names for the layers' types
POINTS = {"Z": "Point Z", "M": "PointM", "ZM": "Measured 3D Point"}
POLYGONS = {"Z": "Polygon Z", "M": "Measured Polygon", "ZM": "Measured 3D Polygon"}


def write(path, text, layer_type):
    shape = shapely.to_wkb(shapely.from_wkt([text]), flavor="iso", output_dimension=4)
    with warnings.catch_warnings(action="ignore"):
        pyogrio.raw.write(
            path, shape, [np.array([5.0])], ["crop"], geometry_type=layer_type, crs="EPSG:32615"
        )
    return str(path)


@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".fgb"])
@pytest.mark.parametrize("kind", EXTRA)
def test_points_and_footprints(tmp_path, kind, suffix):
    ring = ", ".join(f"{xy} {EXTRA[kind]}" for xy in ("0 0", "20 0", "20 20", "0 20", "0 0"))
    points = write(tmp_path / f"a{suffix}", f"POINT {kind} (4 6 {EXTRA[kind]})", POINTS[kind])
    field = write(tmp_path / f"b{suffix}", f"POLYGON {kind} (({ring}))", POLYGONS[kind])
    recipe = {"cell_size": 20, "footprints": {"path": field}, "points": [{"path": points}]}
    with warnings.catch_warnings(action="error"):
        table = read_table(points)
        built = build_substrate(recipe)
    assert table.frame.to_dict("records") == [{"crop": 5, "x": 4, "y": 6}]
    assert built.coords.tolist() == [[10, 10]] and built.column("crop").tolist() == [5]


@pytest.mark.parametrize("suffix", [".gpkg", ".parquet", ".zip"])
@pytest.mark.parametrize("kind", EXTRA)
def test_shapes_given_as_text_are_written_again(tmp_path, kind, suffix):
    corners = ("0 0", "2 0", "2 2", "0 2", "0 0")
    ring = ", ".join(f"{xy} {EXTRA[kind]}" for xy in corners)
    frame = pd.DataFrame({"shape": [f"SRID=32615;POLYGON {kind} (({ring}))"], "crop": 5})
    sets = pd.DataFrame({"row": [0], "dose": np.nan, "lower": 1.0, "upper": 2.0})
    with warnings.catch_warnings(action="error"):
        table = read_table(frame)
        write_sets(sets, table, tmp_path / f"sets{suffix}")
        assert read_table(tmp_path / f"sets{suffix}").frame["upper"].tolist() == [2]
    assert read_coordinates(table, None).values.tolist() == [[1, 1]]
