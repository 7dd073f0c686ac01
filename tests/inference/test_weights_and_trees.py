import numpy as np
import pytest
from scipy.linalg import expm
from sklearn.ensemble import ExtraTreesRegressor

from geodose.models.covariance import (
    SMALLEST_TWO_SCALE_NUGGET,
    RandomSlope,
    TwoScaleModel,
    fit_two_scale,
    predecessors,
)
from geodose.models.forest import BaggedForest

PARAMETERS = np.array([1.0, np.log(2.0), 0.8, -0.4, 1.5, np.log(8.0), 0.0, 0.3])


def dense_covariance(coords, field):
    gaps, total = coords[:, None] - coords, 0.0
    shares = np.exp(field.parameters[::4]) / (1 + np.exp(field.parameters[::4]).sum())
    for share, (_, log_range, axial, diagonal), smooth in zip(
        shares * (1 - SMALLEST_TWO_SCALE_NUGGET),
        field.parameters.reshape(2, 4),
        (0, 1),
        strict=True,
    ):
        metric = expm([[axial, diagonal], [diagonal, -axial]])
        lag = np.sqrt(np.einsum("abi,ij,abj->ab", gaps, metric, gaps)) / np.exp(log_range)
        total = total + share * (1 + smooth * lag) * np.exp(-lag)
    np.fill_diagonal(total, 1.0)
    return field.variance * total


@pytest.mark.parametrize("seed", range(3))
def test_kriging_weights_equal_dense_algebra(seed):
    rng = np.random.default_rng(seed)
    coords, field = (
        rng.uniform(0, 12, (90, 2)),
        TwoScaleModel(PARAMETERS + rng.normal(0, 0.5, 8), 3.0),
    )
    coords[1] = coords[0]
    neighbours = np.array([rng.choice(50, 9, replace=False) for _ in range(40)])
    neighbours[rng.random(neighbours.shape) < 0.2] = -1
    weights, variance = field.weights(coords, coords[50:], neighbours)
    covariance = dense_covariance(coords, field)
    for point, units in enumerate(neighbours):
        used = units[units >= 0]
        expected = np.linalg.solve(covariance[np.ix_(used, used)], covariance[used, 50 + point])
        np.testing.assert_allclose(weights[point, units >= 0], expected, atol=1e-9)
        assert variance[point] == pytest.approx(3 - expected @ covariance[used, 50 + point])
    assert not weights[neighbours < 0].any()


def test_kriging_weights_with_a_random_slope_equal_dense_algebra():
    rng = np.random.default_rng(0)
    coords = rng.uniform(0, 12, (90, 2))
    loadings = rng.normal(size=90)
    neighbours = np.array([rng.choice(50, 9, replace=False) for _ in range(40)])
    neighbours[rng.random(neighbours.shape) < 0.2] = -1
    field = TwoScaleModel(PARAMETERS, 3.0)
    slope = RandomSlope(loadings[:50], loadings[50:], range=2.5)
    weights, variance = field.weights(coords[:50], coords[50:], neighbours, slope)

    lag = np.linalg.norm(coords[:, None] - coords, axis=2) / 2.5
    covariance = dense_covariance(coords, field)
    covariance += 3 * np.outer(loadings, loadings) * (1 + lag) * np.exp(-lag)
    for point, units in enumerate(neighbours):
        used = units[units >= 0]
        with_point = covariance[50 + point]
        expected = np.linalg.solve(covariance[np.ix_(used, used)], with_point[used])
        np.testing.assert_allclose(weights[point, units >= 0], expected, atol=1e-9)
        assert variance[point] == pytest.approx(
            with_point[50 + point] - expected @ with_point[used]
        )


def test_the_fitted_field_is_about_as_likely_as_the_true_one():
    rng = np.random.default_rng(0)
    coords, true = rng.uniform(0, 30, (900, 2)), TwoScaleModel(PARAMETERS, 4.0)
    values = np.linalg.cholesky(dense_covariance(coords, true)) @ rng.normal(size=900)
    earlier = predecessors(coords, np.zeros(900, int), 10, rng)

    def exact_log_likelihood(field):
        covariance = dense_covariance(coords, field)
        return (
            -(np.linalg.slogdet(covariance)[1] + values @ np.linalg.solve(covariance, values)) / 2
        )

    unfitted, fitted = (
        fit_two_scale(coords, values, np.arange(900), earlier, None, n) for n in (0, 9)
    )
    assert exact_log_likelihood(unfitted) < exact_log_likelihood(true) - 20
    assert exact_log_likelihood(fitted) > exact_log_likelihood(true) - 4


def grown(features, outcome, group):
    rng = np.random.default_rng(0)
    return BaggedForest(features, outcome, group, rng, size=60, tries=4, smallest_leaf=3)


def test_the_forest_is_as_accurate_as_scikit_learns():
    rng = np.random.default_rng(0)
    features = rng.uniform(-1, 1, (3000, 5))
    truth = np.sin(3 * features[:, 0]) * features[:, 1] + (features[:, 2] > 0.3)
    outcome = (truth + rng.normal(0, 0.5, 3000))[:2000]
    ours = grown(features[:2000], outcome, np.arange(2000)).predict(features[2000:])[0]
    peer = ExtraTreesRegressor(60, min_samples_leaf=3, max_features=4, random_state=0)
    theirs = peer.fit(features[:2000], outcome).predict(features[2000:])
    assert np.std(ours - truth[2000:]) < 1.1 * np.std(theirs - truth[2000:])


def test_a_groups_own_outcomes_do_not_affect_its_prediction():
    rng = np.random.default_rng(0)
    features, group = rng.normal(size=(100, 2)).repeat(3, axis=0), np.arange(100).repeat(3)
    outcome = rng.normal(size=100).repeat(3)
    forest = grown(features, outcome, group)
    assert np.corrcoef(forest.predict(features)[0], outcome)[0, 1] > 0.6
    assert np.corrcoef(forest.predict(features, group)[0], outcome)[0, 1] < 0.2
