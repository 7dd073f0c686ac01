"""Fitted models against the truth that made their data."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist
from scipy.stats import kstest, truncnorm
from sklearn.linear_model import LinearRegression

from geodose.inference.car import normalised_adjacency
from geodose.models.car import fit_car
from geodose.models.covariance import fit_matern
from geodose.models.dose_space import DoseSpace
from geodose.models.learners import LEARNERS
from geodose.models.outcome import fit_outcome
from geodose.models.support import DoseSupport
from geodose.models.treatment import BetaDoseModel, FlexibleDoseModel, MarginalDoseModel
from geodose.simulation.fields import car_field
from geodose.spatial.substrate import Cells, Substrate

UNIT = DoseSpace(0.0, 1.0, (0.0, 1.0), 0.1)


def lattice(side):
    return Substrate.build(np.indices((side, side)).reshape(2, -1).T, {}, cell_size=1.0)


def cells_of(*features):
    return Cells(np.arange(len(features[0])), np.column_stack(features))


def test_the_car_fit_maximises_the_dense_likelihood_of_what_was_seen():
    rng, substrate = np.random.default_rng(0), lattice(16)
    seen = np.flatnonzero(rng.random(256) < 0.6)
    values = 0.3 * car_field(substrate.graph, 0.9, rng.normal(size=256))[seen]
    spread = normalised_adjacency(substrate.graph).toarray()

    def profile(rho):
        covariance = np.linalg.inv(np.eye(256) - rho * spread)[np.ix_(seen, seen)]
        variance = values @ np.linalg.solve(covariance, values) / len(seen)
        return len(seen) * np.log(variance) + np.linalg.slogdet(covariance)[1], variance

    rho = minimize_scalar(lambda rho: profile(rho)[0], bounds=(0, 0.999)).x
    model = fit_car(substrate, seen, values)
    assert model.rho == pytest.approx(rho, abs=0.005)
    assert model.sigma**2 == pytest.approx(profile(model.rho)[1])


def test_the_covariance_fit_recovers_a_known_model():
    rng = np.random.default_rng(1)
    coords = rng.uniform(0, 100, (1500, 2))
    covariance = 4 * (0.7 * np.exp(-cdist(coords, coords) / 6) + 0.3 * np.eye(1500))
    values = np.linalg.cholesky(covariance) @ rng.normal(size=1500)
    model = fit_matern(coords, np.zeros(1500, int), values, rng)
    fitted = model.covariances(np.array([[[0, 0], [2, 0], [6, 0], [15, 0.0]]]))[0, 0]
    np.testing.assert_allclose(fitted, [4, *2.8 * np.exp(-np.array([2, 6, 15]) / 6)], atol=0.5)


@pytest.mark.parametrize("centre", [0.5, 0.98])
def test_the_intervention_is_a_truncated_normal_that_avoids_the_atoms(centre):
    model = truncnorm(-centre / 0.1, (1 - centre) / 0.1, centre, 0.1)
    grid = np.linspace(0.01, 0.99, 9)
    np.testing.assert_allclose(UNIT.intervention_density(grid, centre), model.pdf(grid))
    draws = UNIT.intervention_draw(centre, np.random.default_rng(0).random(2000))
    assert kstest(draws, model.cdf).pvalue > 0.01
    assert not UNIT.intervention_density(np.array([0.0, 1.0]), centre).any()
    assert UNIT.intervention_density(np.array([0, 0.999, 1]), 1.0).tolist() == [0, 0, 1]


@pytest.mark.parametrize("kind", [BetaDoseModel, FlexibleDoseModel])
def test_conditional_models_have_mass_one_and_follow_the_features(kind):
    rng = np.random.default_rng(2)
    feature = rng.normal(size=4000)
    mean = 1 / (1 + np.exp(-0.5 * feature))
    dose = np.where(rng.random(4000) < 0.2, 0.0, rng.beta(10 * mean, 10 * (1 - mean)))
    model, grid = kind(UNIT, cells_of(feature), dose), np.linspace(1e-4, 1 - 1e-4, 2000)
    for value in (-1.0, 1.0):
        interior = model.density(cells_of(np.full(2000, value)), grid)
        atoms = model.density(cells_of(np.full(2, value)), np.array([0.0, 1.0]))
        assert atoms == pytest.approx([0.2, 0], abs=0.04)
        assert np.trapezoid(interior, grid) + atoms.sum() == pytest.approx(1, abs=0.03)
        expected = 1 / (1 + np.exp(-0.5 * value))
        assert np.average(grid, weights=interior) == pytest.approx(expected, abs=0.03)
    assert model.supports(np.array([0, 0.5, 1, 1.2])).tolist() == [True, True, False, False]


def test_the_marginal_model_follows_modes_atoms_gaps_and_outliers():
    rng = np.random.default_rng(3)
    dose = np.concatenate(
        [rng.normal(20, 2, 1500), rng.normal(60, 2, 500), np.full(300, 40), [900]]
    )
    space = DoseSpace.of(dose, 0.1)
    model = MarginalDoseModel(space, dose)
    assert space.atoms == (40,)
    assert space.bandwidth < 6
    low, high, atom = model.density(None, np.array([20.0, 60, 40]))
    assert low / high == pytest.approx(3, rel=0.15)
    assert atom == pytest.approx(300 / len(dose))
    asked = np.array([20, 40, 60, 41, 300, 900, 5])
    assert model.supports(asked).tolist() == [True] * 3 + [False] * 4


def test_a_few_levels_are_all_atoms():
    dose = np.repeat([0.0, 50, 100, 150], [200, 200, 200, 4])
    space = DoseSpace.of(dose, 0.1)
    assert space.atoms == (0, 50, 100, 150)
    assert MarginalDoseModel(space, dose).supports(np.array([50, 51.0])).tolist() == [True, False]


def test_the_fitted_scale_follows_the_size_of_errors():
    rng = np.random.default_rng(4)
    cells, dose = cells_of(rng.normal(size=3000)), rng.random(3000)
    outcome = cells.features[:, 0] + (0.2 + dose) * rng.normal(size=3000)
    model = fit_outcome(LinearRegression(), cells.with_dose(dose), outcome, 0)
    scale = model.with_fitted_scale(cells, dose, outcome).scale(cells, dose)
    assert np.corrcoef(scale, dose)[0, 1] > 0.9


@pytest.mark.parametrize("name", LEARNERS)
def test_learners_repeat_and_the_cache_survives_damage(name, tmp_path):
    rng = np.random.default_rng(5)
    cells = cells_of(rng.normal(size=80), rng.normal(size=80))

    def predictions(outcome, cache):
        return fit_outcome(LEARNERS[name](), cells.features, outcome, 1, cache).location(
            cells, None
        )

    outcome = cells.features[:, 0]
    fresh = predictions(outcome, None)
    assert np.corrcoef(fresh, outcome)[0, 1] > 0.9
    np.testing.assert_array_equal(predictions(outcome, tmp_path), fresh)
    (kept,) = tmp_path.iterdir()
    written = kept.stat().st_ino
    np.testing.assert_array_equal(predictions(outcome, tmp_path), fresh)
    assert kept.stat().st_ino == written
    kept.write_bytes(kept.read_bytes()[:100])
    np.testing.assert_array_equal(predictions(outcome, tmp_path), fresh)
    assert np.corrcoef(predictions(-outcome, tmp_path), outcome)[0, 1] < -0.9


def test_snapping_keeps_each_doses_kind_and_leaves_few():
    dose = np.append(np.random.default_rng(0).uniform(-1, 2, 5000), [0, 1])
    snapped, inside = UNIT.snapped(dose), (dose >= 0) & (dose <= 1)
    assert len(np.unique(snapped)) <= 84
    assert np.abs(snapped - dose)[inside].max() <= 0.1 / 16
    np.testing.assert_array_equal((snapped >= 0) & (snapped <= 1), inside)
    np.testing.assert_array_equal(UNIT.kind(snapped), UNIT.kind(dose))


def test_sparse_doses_are_no_gap_and_a_hole_among_them_is():
    rng, asked = np.random.default_rng(0), np.linspace(0.05, 0.95, 19)
    for dose, hole in (
        (rng.random(60), 0),
        (np.append(rng.random(30), 4 + rng.random(30)) / 5, 0.2),
    ):
        support = DoseSupport(DoseSpace.of(dose, 0.1), dose, np.zeros(60, int))
        refused = support.gates(asked) > 0
        assert refused[np.abs(asked - 0.5) < hole].all()
        assert not refused[np.abs(asked - 0.5) > 1.5 * hole].any()
