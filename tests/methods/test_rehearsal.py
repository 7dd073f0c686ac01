"""M8 under known truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from geodose import ConformalDoseRegressor, Refusal
from geodose.effects import regression
from geodose.effects.points import Points
from geodose.effects.regression import RegressionOptions, WhitenedRegression
from geodose.methods.rehearsal.method import Rehearsal
from geodose.simulation.fields import smooth_field

BOUNDS = ["prediction", "lower", "upper"]


def lattice(side, seed):
    rng = np.random.default_rng(seed)
    cells = np.indices((side, side)).reshape(2, -1).T * 1.0
    frame = pd.DataFrame(cells, columns=["x", "y"]).assign(soil=rng.normal(size=side**2))
    return frame, rng, lambda width: smooth_field(cells, width, rng)


def m8(*without, estimator=None, **settings):
    settings = {"treatment": "rate", "method": Rehearsal(without), **settings}
    return ConformalDoseRegressor(estimator or LinearRegression(), **settings)


def covered(sets, truth):
    return ((sets["lower"] <= truth) & (truth <= sets["upper"])).mean()


def test_a_dose_that_follows_smooth_land_is_not_credited_with_it():
    frame, rng, field = lattice(36, 0)
    quality = field(4)
    frame["rate"] = ndtr(0.8 * quality + 0.6 * rng.normal(size=len(frame)))
    crop = quality + rng.normal(0, 0.4, len(frame))

    def effect(model):
        sets = model.fit(frame, crop).predict_sets(frame, doses=[0.1, 0.9])
        return sets.groupby("dose")["prediction"].mean().diff().iloc[1]

    no_contrasts = m8("whitening", "neighbours-dose", "smooth-land", "random-slope")
    assert abs(effect(m8())) < 0.1 < 0.3 < effect(no_contrasts)


def test_smooth_land_that_its_terms_leave_out_does_not_widen_sets_beside_the_data():
    """The land swells at a finer scale than the terms can follow, and noise is in one corner."""
    frame, rng, field = lattice(44, 0)
    noise = np.where(frame["x"] < 9, 0.3, 0.02)
    crop = 3 * field(3.5) + noise * rng.normal(size=len(frame))
    with_terms, without = (
        m8(*parts, treatment=None).fit(frame, crop).predict_sets(frame)["width"].median()
        for parts in ((), ("smooth-land",))
    )
    assert with_terms < 1.1 * without


@pytest.mark.slow
def test_plot_trials_are_covered_at_every_dose_and_their_slopes_are_found():
    coverage, errors = [], []
    for seed in range(3):
        frame, rng, field = lattice(40, seed)
        plot = (frame["x"] // 4 * 4 + frame["y"] // 10).astype(int)
        frame["rate"] = rng.permutation(np.arange(40) % 5 / 4)[plot]
        slope, land = 1 + 0.7 * field(6), frame["soil"] + rng.normal(0, 0.4, len(frame))
        model = m8().fit(frame, land + slope * frame["rate"])
        low, high = (model.predict_sets(frame, dose=dose) for dose in (0, 1))
        coverage.append([covered(low, land), covered(high, land + slope)])
        errors.append(np.std(high["prediction"] - low["prediction"] - slope) / slope.std())
    assert (np.abs(np.mean(coverage, axis=0) - 0.9) < 0.025).all() and np.mean(errors) < 0.5


def test_a_slope_that_varies_within_plots_is_covered_at_the_end_doses():
    frame, rng, field = lattice(40, 0)
    plot = (frame["x"] // 4 * 4 + frame["y"] // 10).astype(int)
    frame["rate"] = rng.permutation(np.arange(40) % 5 / 4)[plot]
    slope = 1 + field(2.5)
    land = 0.1 * field(6) + rng.normal(0, 0.03, len(frame))
    new = rng.random(len(frame)) < 0.25
    crop = land + slope * frame["rate"]
    model = m8("forest", "regressor", "far-rehearsals").fit(frame[~new], crop[~new])
    sets = model.predict_sets(frame[new], doses=[0, 1])
    for dose, at_dose in sets.groupby("dose"):
        assert 0.88 < covered(at_dose, (land + slope * dose)[new]) < 0.99
    # A set does not depend on which other cells and doses are asked about.
    alone = model.predict_sets(frame[new][:40], dose=1)
    np.testing.assert_allclose(alone[BOUNDS], sets[sets["dose"] == 1][BOUNDS][:40], atol=1e-9)


def test_sets_are_near_the_ideal_ones_for_noise_that_grows_with_the_dose():
    frame, rng, _ = lattice(45, 1)
    frame["rate"], noise = rng.random(len(frame)), rng.normal(size=len(frame))
    model = m8().fit(frame, frame["soil"] + frame["rate"] + (0.2 + frame["rate"]) * noise)
    for dose in (0.15, 0.85):
        sets = model.predict_sets(frame, dose=dose)
        assert sets["width"].mean() == pytest.approx(2 * 1.645 * (0.2 + dose), rel=0.12)
        assert covered(sets, frame["soil"] + dose + (0.2 + dose) * noise) > 0.87


def test_each_side_has_its_own_reach_under_skewed_noise():
    frame, rng, _ = lattice(36, 2)
    crop = 3 * frame["soil"] + rng.exponential(size=len(frame))
    sets = m8(treatment=None).fit(frame, crop).predict_sets(frame)
    assert (crop < sets["lower"]).mean() == pytest.approx(0.05, abs=0.025)
    assert (crop > sets["upper"]).mean() == pytest.approx(0.05, abs=0.025)
    assert (sets["upper"] + sets["lower"] > 2 * sets["prediction"]).all()


def test_counts_get_no_negative_bound_and_a_regressor_may_need_positive_outcomes():
    frame, rng, _ = lattice(24, 3)
    frame["rate"] = rng.random(len(frame))
    cases = rng.poisson(np.exp(0.5 * frame["soil"] + frame["rate"] - 0.5))
    model = m8(estimator=make_pipeline(StandardScaler(), PoissonRegressor())).fit(frame, cases)
    sets = model.predict_sets(frame)
    assert sets["lower"].min() == 0 and covered(sets, cases) > 0.88


@pytest.mark.slow
def test_trials_of_sixty_rows_get_sets_that_cover():
    coverage, returned = [], []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.random((60, 3)), columns=["x", "y", "rate"])
        land = np.sin(4 * frame["x"]) + rng.normal(0, 0.3, 60)
        sets = m8().fit(frame, land + frame["rate"]).predict_sets(frame, dose=0.8)
        returned.append(np.isfinite(sets["width"]).mean())
        coverage.append(covered(sets, land + 0.8))
    assert min(returned) == 1 and 0.87 < np.mean(coverage) < 0.97


def test_a_level_too_high_for_the_rows_is_refused():
    frame, rng, _ = lattice(9, 0)
    model = m8(treatment=None, alpha=0.005).fit(frame, rng.normal(size=81))
    assert set(model.predict_sets(frame)["refusal"]) == {Refusal.UNBOUNDED.sentence}


class Knowing(BaseEstimator):
    """Knows a ripple in the first feature that is too fine for the other members."""

    def fit(self, X, y):
        self.level_ = np.mean(y - np.sin(60 * X[:, 0]))
        return self

    def predict(self, X):
        return self.level_ + np.sin(60 * X[:, 0])


def test_a_regressor_that_knows_the_land_narrows_the_sets():
    frame, rng, _ = lattice(24, 4)
    crop = np.sin(60 * frame["soil"]) + rng.normal(0, 0.2, len(frame))
    plain, knowing = (
        m8(estimator=estimator, treatment=None).fit(frame, crop).predict_sets(frame)
        for estimator in (LinearRegression(), Knowing())
    )
    assert knowing["width"].mean() < 0.5 * plain["width"].mean() and covered(knowing, crop) > 0.87


def test_maps_have_no_seams():
    """On noiseless smooth land, a seam would be a step far above the others."""
    frame, _, field = lattice(36, 5)
    crop, steps = field(3), {}
    for method in ("M7", "M8"):
        error = m8(treatment=None, method=method).fit(frame, crop).predict(frame) - crop
        steps[method] = np.quantile(np.abs(np.diff(error.reshape(36, 36))), 0.99)
    assert steps["M8"] < steps["M7"] / 5


def test_every_other_unit_serves_as_a_neighbour():
    frame, rng, field = lattice(20, 6)
    crop = field(2) + rng.normal(0, 0.05, 400)
    centre, model = 210, m8(treatment=None)
    before = model.fit(frame, crop).predict(frame.iloc[[centre]])[0]
    for beside in (centre - 1, centre + 1, centre - 20, centre + 20):
        moved = model.fit(frame, crop + 0.3 * (frame.index == beside)).predict(frame.iloc[[centre]])
        assert moved[0] - before > 0.015


def test_large_land_is_fitted_on_a_bounded_sample_and_answered_from_all(monkeypatch):
    monkeypatch.setattr(regression, "MOST_FITTED", 600)
    frame, rng, field = lattice(60, 7)
    crop, seen = field(1.5) + rng.normal(0, 0.1, len(frame)), []

    class Counting(LinearRegression):
        def fit(self, X, y):
            seen.append(len(X))
            return super().fit(X, y)

    new = rng.random(len(frame)) < 0.15
    sets = (
        m8(estimator=Counting(), treatment=None)
        .fit(frame[~new], crop[~new])
        .predict_sets(frame[new])
    )
    assert max(seen) <= 600
    assert np.std(sets["prediction"] - crop[new]) < 0.2 and 0.86 < covered(sets, crop[new]) < 0.95


def test_the_whitened_regression_is_generalised_least_squares():
    """With as many neighbours as units, Vecchia's factor is exact."""
    rng = np.random.default_rng(0)
    position, dose, nothing = rng.uniform(0, 4, (17, 2)), rng.normal(size=17), np.empty((17, 0))
    outcome = np.sin(position[:, 0]) + dose + rng.normal(0, 0.2, 17)
    sample = Points(position, np.zeros(17, int), nothing, dose, nothing, outcome, np.arange(17))
    options = RegressionOptions(
        dose_controls=False, robust_weights=False, heterogeneous_effects=False
    )
    fitted = WhitenedRegression(sample, np.empty(0), options, rng)
    covariance = np.eye(17) * fitted.field.variance
    for unit in range(17):  # one neighbour's weight is its correlation
        others = np.flatnonzero(np.arange(17) != unit)
        weights, _ = fitted.field.weights(position, position[others], np.full((16, 1), unit))
        covariance[unit, others] = fitted.field.variance * weights[:, 0]
    design, root = fitted.design(sample), fitted.coefficients.root
    cross = design.T @ np.linalg.solve(covariance, outcome - outcome.mean())
    np.testing.assert_allclose(fitted.coefficients.mean, root @ root.T @ cross, atol=1e-8)
    kept = root.any(axis=1)
    prior = np.linalg.inv((root @ root.T)[kept][:, kept])
    prior -= (design.T @ np.linalg.solve(covariance, design))[kept][:, kept]
    np.testing.assert_allclose(prior - np.diag(prior.diagonal()), 0, atol=1e-4)


def test_a_fitted_model_survives_pickling_and_a_constant_stretch():
    frame, rng, _ = lattice(14, 8)
    frame["rate"] = rng.integers(0, 2, len(frame))
    crop = np.where(frame["x"] < 11, 0.0, 1 + frame["rate"] + rng.random(len(frame)))
    model = m8().fit(frame, crop)
    sets = model.predict_sets(frame, doses=[0, 1])
    assert np.isfinite(sets[BOUNDS]).all(axis=None)
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(model)).predict_sets(frame, doses=[0, 1]), sets
    )


def test_m7_warns_where_doses_come_in_patches(caplog):
    frame, rng, _ = lattice(16, 9)
    crop = rng.normal(size=256)
    for method, rate, warned in (
        ("M7", rng.random(256), False),
        ("M8", frame["x"] // 4, False),
        ("M7", frame["x"] // 4, True),
    ):
        m8(method=method).fit(frame.assign(rate=rate), crop)
        assert ("share their doses" in caplog.text) == warned


def test_tiny_sites_are_covered_though_each_has_its_own_level():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((400, 3)), columns=["x", "y", "rate"]).assign(
        farm=np.arange(400) // 4
    )
    crop = rng.normal(0, 3, 100)[frame["farm"]] + frame["rate"] + rng.normal(size=400)
    sets = m8(site="farm").fit(frame, crop).predict_sets(frame).dropna(subset="lower")
    assert len(sets) > 350 and 0.87 < covered(sets, crop[sets.index]) < 0.96


def test_another_dose_may_carry_a_set_past_every_observed_outcome():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((400, 3)), columns=["x", "y", "soil"])
    frame["rate"] = np.clip(1 - frame["soil"] + rng.normal(0, 0.1, 400), 0.01, 1.3)
    land = 4 * frame["soil"] + rng.uniform(-0.5, 0.5, 400)
    crop = land + 4 * frame["rate"]
    sets = m8(domain=(-9, 19)).fit(frame, crop).predict_sets(frame, dose=0.9)
    assert (sets["prediction"] > crop.max() + 1).any() and covered(sets, land + 3.6) > 0.8


@pytest.mark.slow
def test_a_plain_trend_is_carried_beyond_the_data():
    coverage = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.uniform(0, 500, (500, 2)), columns=["x", "y"])
        crop, new = frame["x"] / 50 + rng.normal(0, 0.3, 500), frame["x"] > 400
        sets = m8(treatment=None).fit(frame[~new], crop[~new]).predict_sets(frame[new])
        coverage.append(covered(sets, crop[new]))
    assert np.mean(coverage) > 0.85


@pytest.mark.parametrize("seed", range(3))
def test_the_regressor_gets_no_outcome_beyond_the_observed_ones(seed):
    frame, rng, _ = lattice(12, seed)
    cases = rng.poisson(np.exp(1.5 + frame["soil"]))

    class Checking(LinearRegression):
        def fit(self, X, y):
            assert cases.min() <= y.min() and y.max() <= cases.max()
            return super().fit(X, y)

    m8(estimator=Checking(), treatment=None).fit(frame, cases).predict(frame)


def test_an_outcome_without_noise_is_covered():
    frame, rng, _ = lattice(12, 0)
    frame["rate"] = rng.random(144)
    crop = 2 * frame["rate"] + 1
    assert covered(m8().fit(frame, crop).predict_sets(frame), crop) > 0.88
