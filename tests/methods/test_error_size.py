"""The formulas by which M7 and M8 size their sets, each against an independent calculation."""

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.linear_model import GammaRegressor

from geodose.inference.error_size import gamma_regression, patch_share
from geodose.methods.rehearsal import method
from geodose.methods.rehearsal.base_learners import Forecast
from geodose.methods.rehearsal.cross_validation import SINGLE, HeldOutForecasts, Stacking
from geodose.methods.rehearsal.half_widths import HalfWidthModel, score_of, weighted_quantile


@pytest.mark.parametrize("weighted", [False, True])
def test_the_gamma_regression_is_scikit_learns(weighted):
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(400, 2))
    size = rng.exponential(np.exp(0.3 + covariates @ [0.5, -0.2]))
    weights = rng.uniform(0.1, 1, 400) if weighted else None
    design = np.column_stack([np.ones(400), covariates])
    ridge = np.array([0.0, 30, 30])
    fitted = gamma_regression(design, size, ridge=ridge, start=np.zeros(3), weights=weights)

    total = weights.sum() if weighted else 400
    reference = GammaRegressor(alpha=30 / total, tol=1e-10).fit(covariates, size, weights)
    np.testing.assert_allclose(fitted, [reference.intercept_, *reference.coef_], atol=1e-4)


def test_the_patch_share_is_the_variance_of_the_miss_rate_between_runs():
    rates = np.array([0.0, 0.05, 0.1, 0.25])
    misses = (np.arange(20) < 20 * rates[:, None]).ravel()
    run = np.arange(80) // 20
    share = patch_share(misses, np.full(80, 2.0), run, runs=4, alpha=0.1, total=160.0)
    assert share == pytest.approx(stats.sem(rates) ** 2 / (0.1 * 0.9))


def test_a_whole_weight_counts_as_that_many_copies():
    values = np.array([3.0, 1.0, 4.0, 2.0])
    weights = np.array([2, 1, 3, 5])
    for level in (0.05, 0.3, 0.6, 0.75, 1.0):
        expected = np.quantile(values.repeat(weights), level, method="inverted_cdf")
        assert weighted_quantile(values, weights, level) == expected


def test_a_score_divides_by_the_half_width_on_the_errors_side():
    assert score_of(np.array([-3.0, 3.0]), np.array([[2.0, 6.0]] * 2)).tolist() == [1.5, 0.5]


def held_out(errors):
    """Single units beside the data, with these (row, learner) errors and kriging variance 1."""
    rows = len(errors)
    zeros = np.zeros(rows)
    forecast = Forecast(
        predictions=-errors,
        log_distance=zeros,
        kriging_variance=np.ones(rows),
        estimation_variance=zeros,
        dose=zeros,
        spreads=np.ones((rows, 5)),
        trend_offsets=np.zeros((rows, 1)),
    )
    return HeldOutForecasts(forecast, zeros, np.full(rows, SINGLE), np.arange(rows), rows)


def test_stacking_comes_near_the_weights_of_least_squared_error():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(5000, 3)) * [1, 1.5, 0.5]
    errors[:, 2] += 2 * errors[:, 0]  # without the bound at zero, its weight would be negative
    ideal = optimize.minimize(
        lambda weights: np.mean((errors @ weights) ** 2),
        np.full(3, 1 / 3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
    ).x
    weights = Stacking(held_out(errors), equal_weights=False).weights
    np.testing.assert_allclose(weights, np.tile(ideal, (3, 1)), atol=0.05)
    assert (weights[:, 2] == 0).all()


def half_widths(error, with_margin):
    """The (lower, upper) half-widths that are learnt from these errors of a prediction of 0."""
    rows = held_out(np.zeros((len(error), 1)))
    rows = HeldOutForecasts(rows.forecast, error, rows.kind, rows.unit, rows.units)
    prediction = np.zeros(len(error))
    model = HalfWidthModel(
        rows, prediction, 0.1, with_covariates=True, symmetric=False, with_margin=with_margin
    )
    return model(rows.forecast, prediction)[0]


def test_half_widths_are_the_quantiles_of_skewed_errors():
    distribution = stats.gamma(4, loc=-4)
    error = distribution.rvs(8000, random_state=0)
    expected = np.abs(distribution.ppf([0.05, 0.95]))
    np.testing.assert_allclose(half_widths(error, with_margin=False), expected, rtol=0.04)


def test_the_margin_widens_sets_only_where_misses_cluster():
    rng = np.random.default_rng(0)
    clustered = rng.normal(size=4000) * np.where(np.arange(4000) < 1000, 3, 1)
    scattered = rng.permutation(clustered)
    assert (half_widths(clustered, True) > 1.2 * half_widths(clustered, False)).all()
    assert (half_widths(scattered, True) < 1.03 * half_widths(scattered, False)).all()


def test_only_mass_at_the_minimum_or_an_abrupt_skewed_start_makes_a_floor():
    levels = np.linspace(0.001, 0.999, 1000)
    normal = stats.norm.ppf(levels)
    exponential = 5 + stats.expon.ppf(levels)
    assert method._floor(normal, one_site=True) == -np.inf
    assert method._floor(np.maximum(normal, -1.5), one_site=False) == -1.5
    assert 4.95 < method._floor(exponential, one_site=True) < exponential.min()
    assert method._floor(exponential, one_site=False) == -np.inf
