"""Distances from a field's edge, against the geometry of known shapes."""

import numpy as np

from geodose.spatial.outline import distance_to_edge


def distances(x, y):
    return distance_to_edge(np.column_stack([x, y]).astype(float), np.zeros(len(x), int))


def test_a_rectangle_with_a_hole_has_only_its_outer_edge():
    y, x = np.indices((20, 30)).reshape(2, -1)
    kept = np.hypot(x - 15, y - 10) > 4
    x, y = x[kept], y[kept]
    expected = np.minimum.reduce([x, y, 29 - x, 19 - y])
    np.testing.assert_allclose(distances(5e5 + 10 * x, 5e6 + 10 * y), 10 * expected, atol=1e-6)


def test_the_edge_follows_a_bay():
    y, x = np.indices((30, 30)).reshape(2, -1)
    kept = (x < 15) | (y < 15)
    x, y = x[kept], y[kept]
    found = distances(x, y)
    assert (found[(x == 14) & (y > 18)] == 0).all()
    assert found[(x == 11) & (y == 24)] == 3


def test_points_on_a_line_are_all_on_the_edge():
    assert (distances(np.arange(9), np.arange(9)) == 0).all()
