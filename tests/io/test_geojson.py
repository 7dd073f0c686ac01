"""GeoJSON that GDAL alone would misread."""

import json

import pytest

from geodose import InputError
from geodose.io.columns import as_feature
from geodose.io.read.source import read_table

POINT = {"type": "Point", "coordinates": [1, 2]}
TEXT_POINT = {"type": "Point", "coordinates": ["1", "2"]}


@pytest.fixture(params=["t.geojson", "t.geojsonl", "t.geojsons"])
def read(request, tmp_path):
    def read(shapes, cells):
        features = [
            {"type": "Feature", "properties": {"a": cell, "coordinates": "GPS"}, "geometry": shape}
            for shape, cell in zip(shapes, cells, strict=True)
        ]
        texts = {
            "t.geojson": json.dumps({"type": "FeatureCollection", "features": features}),
            "t.geojsonl": "".join(f"{json.dumps(feature)}\n" for feature in features),
            "t.geojsons": "".join(f"\x1e{json.dumps(feature)}\n" for feature in features),
        }
        (path := tmp_path / request.param).write_text(texts[request.param])
        return read_table(path)

    return read


@pytest.mark.parametrize(
    "shape",
    [
        TEXT_POINT,
        {"type": "Polygon", "coordinates": [[[0, 0], [2, 0], ["1", 1], [0, 0]]]},
        {"type": "GeometryCollection", "geometries": [POINT, TEXT_POINT]},
    ],
)
def test_coordinates_as_text_are_named(shape, read):
    with pytest.raises(InputError, match='feature 2 has a coordinate written as text, "1"'):
        read([POINT, shape], [1, 2])


def test_two_digit_years_mean_what_they_mean_in_text(read):
    assert as_feature(read([POINT] * 2, ["02/01/70", "02/13/70"]), "a").tolist() == [31, 43]
    assert list(as_feature(read([POINT] * 2, ["10-10-10", "12-12-12"]), "a")) == [
        "10-10-10",
        "12-12-12",
    ]
    with pytest.raises(InputError, match="day first or year first"):
        as_feature(read([POINT] * 2, ["15/03/24", "16/03/24"]), "a")
