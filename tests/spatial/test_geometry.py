"""Spatial order, spacing, roles and folds, where the right answer is known exactly."""

import numpy as np
import pytest

from geodose.spatial import splits
from geodose.spatial.neighbours import point_spacing
from geodose.spatial.quantiser import quantise_coordinates
from geodose.spatial.substrate import z_order


def lattice(width, height):
    return np.indices((width, height)).reshape(2, -1).T.astype(float)


def test_the_spatial_order_is_a_morton_curve():
    rank = z_order(lattice(4, 4)).argsort().argsort().reshape(4, 4).T  # a row for each y
    assert rank.tolist() == [[0, 1, 4, 5], [2, 3, 6, 7], [8, 9, 12, 13], [10, 11, 14, 15]]


def test_quantised_coordinates_are_the_same_in_any_unit_and_from_any_origin():
    metres = 30 * lattice(7, 4)
    quantised = quantise_coordinates(metres)
    np.testing.assert_array_equal(quantise_coordinates(metres / 0.3048 + 123456.789), quantised)
    np.testing.assert_array_equal(quantised, quantised[1, 1] * lattice(7, 4))


def test_point_spacing_is_the_gap_along_a_track_and_between_tracks():
    assert point_spacing(lattice(40, 6) * [2, 9]) == pytest.approx((2, 9))


def test_roles_come_in_their_shares_within_each_site():
    site = np.repeat([0, 1], [100, 200])
    roles = splits.assign_roles(np.arange(300), site, splits.SHARES, np.random.default_rng(0))
    assert np.bincount(roles[:100]).tolist() == [0, 40, 15, 25, 20]
    assert np.bincount(roles[100:]).tolist() == [0, 80, 30, 50, 40]


def test_a_place_is_answered_by_the_one_fit_that_left_out_all_its_rows():
    rng = np.random.default_rng(0)
    coords = lattice(12, 12).repeat(2, axis=0)
    site = np.zeros(len(coords), int)
    folds = splits.Folds(coords, site, rng)
    answering = folds.answering(coords + np.array([0.2, 0]), site)
    assert set(answering) == set(range(5))
    for fit in range(6):
        is_unused = folds.fitting_roles(fit, rng) == splits.Role.UNUSED
        np.testing.assert_array_equal(is_unused, answering == fit)
    assert (folds.answering(coords + np.array([0.3, 0]), site) == 5).all()
