"""Average effects and their intervals, against dense algebra, refits and textbook formulas."""

import numpy as np
import pytest
from effects.trials import effect_model, estimator, two_arm_trial
from scipy import optimize, stats

from geodose.effects import average, linear_fit
from geodose.effects.estimates import Effects
from geodose.effects.regression import fit_prior_variances, posterior
from geodose.effects.terms import Prior


def test_the_posterior_is_that_of_ridge_regression():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(30, 4))
    outcome = rng.normal(size=30)
    variance = np.array([2.0, 0.1, 0.0, 0.5])
    fitted = posterior(design.T @ design, design.T @ outcome, variance)

    # The same posterior in its dual form, which needs no inverse of the prior.
    prior = np.diag(variance)
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + np.eye(30))
    np.testing.assert_allclose(fitted.mean, gain @ outcome, atol=1e-10)
    covariance = prior - gain @ design @ prior
    np.testing.assert_allclose(fitted.root @ fitted.root.T, covariance, atol=1e-10)


@pytest.mark.parametrize("penalty", [0.0, 1.0])
def test_a_prior_variance_maximises_the_penalised_marginal_likelihood(penalty):
    rng = np.random.default_rng(1)
    design = rng.normal(size=(60, 8))
    outcome = design @ rng.normal(0, 0.7, 8) + rng.normal(size=60)
    priors = [(2, Prior("baseline", variance=3.0)), (6, Prior("baseline", penalty=penalty))]
    fitted = fit_prior_variances(design.T @ design, design.T @ outcome, priors)

    def loss(log_variance):
        variance = np.append([3.0, 3.0], np.full(6, np.exp(log_variance)))
        marginal = stats.multivariate_normal(cov=design * variance @ design.T + np.eye(60))
        return penalty * log_variance / 2 - marginal.logpdf(outcome)

    best = np.exp(optimize.minimize_scalar(loss, bounds=(-8, 3), method="bounded").x)
    np.testing.assert_allclose(fitted, [3, 3, *[best] * 6], rtol=1e-3)


def tile_of(sample):
    return (sample.position[:, 0] // 4).astype(int)


def test_the_standard_error_comes_from_refits_without_each_tile(monkeypatch):
    # Each half of the field has its own slope. Tiles disagree by more than the model expects.
    frame = two_arm_trial(effect=0.0)
    frame["crop"] += 8 * (frame["rate"] - 0.5) * np.sign(frame["x"] - frame["x"].mean())
    monkeypatch.setattr(average, "spatial_tiles", lambda sample, *_: tile_of(sample))
    model = effect_model(frame, {"heterogeneous_effects": False})
    response = model.response
    sample = response.sample
    tile = tile_of(sample)
    curve = model.curve
    terms = response.regression.terms
    doses = np.unique(sample.dose)
    moderators = terms.moderators(sample).mean(axis=0)
    effects = curve.effects(moderators, np.array([1.0]), reference=0.0)

    design = response.regression.contrasts[:, :-1]
    outcome = response.regression.contrasts[:, -1]
    prior_precision = np.diag(1 / curve.fit.coefficients.prior_variance)
    untreated, treated = terms.response(doses, np.tile(moderators, (2, 1)))
    contrast = np.zeros(design.shape[1])
    contrast[np.flatnonzero(terms.in_response)] = curve.outcome_unit * (treated - untreated)

    def estimate(rows):
        precision = design[rows].T @ design[rows] + prior_precision
        return contrast @ np.linalg.solve(precision, design[rows].T @ outcome[rows])

    refits = np.array([estimate(tile != number) for number in np.unique(tile)])
    jackknife = (len(refits) - 1) * refits.var()
    loading = np.linalg.solve(design.T @ design + prior_precision, contrast)
    posterior_variance = contrast @ loading
    due_to_shrinkage = loading @ prior_precision @ loading
    assert jackknife > 4 * posterior_variance
    assert effects.estimate[0] == pytest.approx(estimate(tile >= 0), abs=1e-5)
    assert effects.error[0] ** 2 == pytest.approx(jackknife + due_to_shrinkage, rel=1e-4)
    assert effects.degrees_of_freedom == len(refits) - 1


@pytest.mark.parametrize("units", [3, 12])
def test_a_tiles_influence_is_the_change_from_leaving_it_out(units):
    rng = np.random.default_rng(2)
    design = rng.normal(size=(40, 6))
    outcome = rng.normal(size=40)
    whole = posterior(design.T @ design, design.T @ outcome, np.ones(6))
    rest = design[units:]
    without = np.linalg.solve(rest.T @ rest + np.eye(6), rest.T @ outcome[units:])
    residual = (outcome - design @ whole.mean)[:units]
    influence = linear_fit._influence(design[:units] @ whole.root, residual)
    np.testing.assert_allclose(whole.root @ influence, whole.mean - without, atol=1e-7)


def test_the_interval_of_a_randomised_trial_is_near_that_of_the_t_test():
    frame = two_arm_trial(effect=3.0)
    treated = estimator("M1").fit(frame, "crop").response(frame, doses=[0, 1]).iloc[1]
    arms = [frame["crop"][frame["rate"] == rate] for rate in (1, 0)]
    lower, upper = stats.ttest_ind(*arms).confidence_interval(0.9)
    half_width = (upper - lower) / 2
    assert treated["effect"] == pytest.approx((lower + upper) / 2, abs=half_width / 2)
    assert treated["mean"] == pytest.approx(arms[0].mean(), abs=half_width / 2)
    # It is somewhat wider, since the regression also controls for the neighbours' doses.
    assert 0.85 < (treated["effect_upper"] - treated["effect"]) / half_width < 1.7
    assert 0.85 < (treated["effect"] - treated["effect_lower"]) / half_width < 1.7


def test_a_pointwise_interval_is_students():
    effects = Effects(np.zeros(2), np.array([1.0, 3.0]), np.eye(2), degrees_of_freedom=10)
    np.testing.assert_allclose(effects.half_width(0.05), [2.228, 3 * 2.228], rtol=1e-3)


def test_what_a_whole_plot_shares_is_no_evidence_for_its_dose():
    # Ten strips differ far more than the cells within one, so the trial has ten replicates.
    rng = np.random.default_rng(0)
    frame = two_arm_trial(effect=0.0)
    plot = (frame["x"] // 2).astype(int)
    frame["rate"] = plot % 2
    frame["crop"] = rng.normal(0, 1, 10)[plot] + rng.normal(0, 0.1, len(frame))
    model = effect_model(frame)
    effects = model.effects(model.response.sample, np.array([1.0]), reference=0.0)

    plots = frame.groupby(plot).mean()
    by_plot_means = stats.linregress(plots["rate"], plots["crop"])
    assert 0.75 < effects.error[0] / by_plot_means.stderr < 1.25
    assert effects.degrees_of_freedom == 10 - 2


def test_a_confounder_of_the_robustness_value_explains_the_whole_effect():
    # One that explains a share s of both dose and outcome causes a partial f of s / sqrt(1 - s).
    partial_f = np.array([0.05, 0.5, 3.0])
    share = linear_fit._robustness_value(partial_f**2)
    np.testing.assert_allclose(share / np.sqrt(1 - share), partial_f)
