"""Sparse conditioning, neighbour search and kriging, each against dense algebra."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Matern

from geodose.inference import car
from geodose.inference.car import BandedPrecision
from geodose.inference.gaussian import condition, omitted_information
from geodose.models.covariance import MaternModel
from geodose.spatial.neighbours import NeighbourIndex
from geodose.spatial.substrate import Substrate


def holed_lattice(rng, width=14, height=11):
    cells = np.indices((width, height)).reshape(2, -1).T
    return Substrate.build(cells[rng.random(len(cells)) < 0.8], {}, cell_size=1.0)


def dense_precision(substrate, rho):
    adjacency = substrate.graph.toarray().astype(float)
    degree = np.maximum(adjacency.sum(axis=1), 1)
    return np.eye(len(degree)) - rho * adjacency / np.sqrt(np.outer(degree, degree))


def dense_distribution(covariance, block, given, values):
    weights = covariance[np.ix_(block, given)] @ np.linalg.inv(covariance[np.ix_(given, given)])
    left = covariance[np.ix_(block, block)] - weights @ covariance[np.ix_(given, block)]
    return weights @ values[given], left


@pytest.mark.parametrize(("seed", "rho"), list(enumerate([0.0, 0.3, 0.8, 0.999])))
def test_both_routes_match_dense_conditioning(seed, rho):
    rng = np.random.default_rng(seed)
    substrate = holed_lattice(rng)
    size = len(substrate)
    precision = car.unit_precision(car.normalised_adjacency(substrate.graph), rho)
    covariance, values = np.linalg.inv(dense_precision(substrate, rho)), rng.normal(size=size)
    observed = np.sort(rng.choice(size, 50, replace=False))
    targets = rng.choice(np.setdiff1d(np.arange(size), observed), 7)
    drawn = np.array([rng.choice(observed, 14, replace=False) for _ in targets])
    near, block = drawn[:, :10], np.column_stack([drawn[:, 10:], targets])

    exact = car.exact_distribution(precision, observed, values[observed], block)
    sparse = condition(car.covariances(precision, np.hstack([near, block])), values[near])

    for query, slots in enumerate(block):
        full = dense_distribution(covariance, slots, np.setdiff1d(observed, slots), values)
        few = dense_distribution(covariance, slots, near[query], values)
        for model, (mean, spread) in ((exact, full), (sparse, few)):
            np.testing.assert_allclose(model.mean[query], mean, atol=1e-9)
            np.testing.assert_allclose(model.covariance[query], spread, atol=1e-9)
        nats = np.log(np.linalg.det(few[1]) / np.linalg.det(full[1])) / 2
        assert omitted_information(sparse, exact)[query] == pytest.approx(nats, abs=1e-9)


def test_a_window_gives_the_whole_graphs_covariance_and_reads_less():
    substrate = holed_lattice(np.random.default_rng(0), 120, 5)
    seeds = np.argsort(substrate.coords[:, 0])[:6]
    around, spread = car.window(substrate.neighbours, seeds, car.hops_needed(0.6))
    local = car.covariances(car.unit_precision(spread, 0.6), np.searchsorted(around, seeds)[None])
    whole = np.linalg.inv(dense_precision(substrate, 0.6))
    np.testing.assert_allclose(local[0], whole[np.ix_(seeds, seeds)], atol=1e-12)
    assert len(around) < len(substrate) / 3


def test_banded_measures_match_dense():
    rng = np.random.default_rng(1)
    substrate = holed_lattice(rng)
    vector, dense = rng.normal(size=len(substrate)), dense_precision(substrate, 0.9)
    measured = BandedPrecision(car.normalised_adjacency(substrate.graph)).log_determinant_and_form(
        0.9, vector
    )
    expected = np.linalg.slogdet(dense)[1], vector @ np.linalg.solve(dense, vector)
    np.testing.assert_allclose(measured, expected)


@pytest.mark.parametrize("seed", range(12))
def test_neighbours_match_brute_force_with_ties_buffers_and_ranks(seed):
    rng = np.random.default_rng(seed)
    size, count = rng.integers(1, 200), rng.integers(1, 20)
    coords, site = rng.integers(0, 9, (size, 2)).astype(float), rng.integers(0, 2, size)
    points, their_site = rng.integers(-2, 11, (40, 2)).astype(float), rng.integers(0, 3, 40)
    rank, before = rng.permutation(size), rng.integers(0, 2 * size, 40)
    beyond = rng.choice([-1.0, 0.0, 1.5, 4.0], 40)

    found, distance = NeighbourIndex(coords, site, rank).nearest(
        points, their_site, count, beyond, before
    )

    for query, gaps in enumerate(cdist(points, coords)):
        allowed = (site == their_site[query]) & (gaps > beyond[query]) & (rank < before[query])
        expected = [unit for unit in np.argsort(gaps, kind="stable") if allowed[unit]][:count]
        assert found[query].tolist() == expected + [-1] * (count - len(expected))
        np.testing.assert_allclose(distance[query, : len(expected)], gaps[expected])


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_kriging_matches_scikit_learns_matern(smoothness):
    rng = np.random.default_rng(3)
    coords, values = rng.uniform(0, 10, (13, 2)), rng.normal(size=13)
    coords[1] = coords[0]  # the nugget keeps duplicates apart
    model = MaternModel(2.0, 3.0, 0.2, smoothness)
    covariance = 2.0 * (0.8 * Matern(3.0, nu=smoothness)(coords) + 0.2 * np.eye(13))
    np.testing.assert_allclose(model.covariances(coords[None])[0], covariance)

    for count in (0, 1, 12):
        given = np.arange(count)
        neighbours = np.concatenate([given, np.full(12 - count, -1)])[None]
        mean, sd, roughness = model.condition(coords, values, coords[-1:], neighbours)
        factor = np.linalg.cholesky(covariance[:count, :count] / 2)
        assert roughness[0] == pytest.approx(np.abs(np.linalg.solve(factor, values[given])).sum())
        expected = dense_distribution(covariance, [12], given, values)
        np.testing.assert_allclose(
            [mean[0], sd[0] ** 2], [expected[0][0], expected[1][0, 0]], atol=1e-10
        )
