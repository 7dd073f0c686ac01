"""The weights of E1-E3 and M6, and M6's last gate, against their definitions."""

from itertools import permutations

import numpy as np
import pytest
from methods.worlds import answer, oracle_fit, square
from scipy.stats import norm

from geodose import Refusal
from geodose.design.plugins import METHODS
from geodose.simulation.controlled import Controlled
from geodose.spatial.splits import Role


@pytest.fixture(scope="module")
def world():
    scenario = Controlled(confounding="strong", atoms="none", design_shift=0.5)
    return oracle_fit(scenario, *square(30), 0.6)


def assert_weighted(world, method, weigh):
    """`weigh` takes the block, and gives the weights of the calibration units and the targets."""
    fit, outcome = world
    block, sets = answer(fit, method=method)
    weights, own = weigh(block)
    score = np.abs(outcome - block.location) / block.scale
    larger = np.abs(fit.calibration.residual) >= score[:, None]
    expected = ((weights * larger).sum(axis=1) + own) / (weights.sum(axis=-1) + own)
    np.testing.assert_allclose(sets["method"].pvalue(outcome, 1.0), expected)


def test_e1_divides_the_kernel_by_a_normal_law_around_a_ridge_mean(world):
    fit, _ = world
    training = np.flatnonzero(fit.sample.roles == Role.TRAINING)
    features, dose = fit.cells(training).features, fit.sample.dose[training]
    centre, spread = features.mean(axis=0), features.std(axis=0)
    design = (features - centre) / spread
    slopes = np.linalg.solve(design.T @ design + np.eye(len(centre)), design.T @ dose)
    deviation = np.std(dose - design @ slopes)

    def weight(units):
        mean = dose.mean() + (fit.cells(units.unit).features - centre) / spread @ slopes
        return norm.pdf(units.dose, 0.6, 0.1) / norm.pdf(units.dose, mean, deviation)

    assert_weighted(world, METHODS["E1"](), lambda block: (weight(fit.calibration), weight(block)))


def test_e2_multiplies_the_dose_weights_by_the_design_ratio(world):
    fit, _ = world

    def weight(units):
        ratio = np.exp(0.5 * fit.sample.substrate.column("x3")[units.unit])
        density = fit.oracle.treatment.density(fit.cells(units.unit), units.dose)
        return ratio * norm.pdf(units.dose, 0.6, 0.1) / density

    assert_weighted(world, METHODS["E2"](), lambda block: (weight(fit.calibration), weight(block)))


def test_e3s_gaussian_kernel_has_the_farthest_neighbours_distance_as_its_deviation(world):
    pool = world[0].calibration

    def weigh(block):
        weights = np.zeros((len(block), len(pool)))
        for row, point in zip(weights, block.coords, strict=True):
            distance = np.hypot(*(pool.coords - point).T)
            near = np.argsort(distance.round(9), kind="stable")[:20]
            row[near] = np.exp(-0.5 * (distance[near] / distance[near].max()) ** 2)
        return weights, 1.0

    assert_weighted(world, METHODS["E3"](neighbours=20, kernel="gaussian"), weigh)


def test_m6_at_observed_doses_weighs_the_targets_slot_by_the_treatment_law():
    scenario = Controlled(rho=0.0, confounding="strong", sigma=1.0)  # independent residuals
    fit, outcome = oracle_fit(scenario, *square(16), np.nan)
    block, sets = answer(fit, M6=METHODS["M6"](block_size=3))
    pool, laws, expected = fit.calibration, fit.model, []
    for query, point in enumerate(block.coords):
        near = np.argsort(np.hypot(*(pool.coords - point).T), kind="stable")[:2]
        cells = fit.cells(np.append(pool.unit[near], block.unit[query]))
        dose = np.append(pool.dose[near], block.dose[query])
        values, weights, sizes = np.append(pool.outcome[near], outcome[query]), [], []
        for order in map(list, permutations(range(3))):
            residual = values[order] - laws.location(cells, dose[order])
            weights.append((laws.density(cells, dose[order]) * norm.pdf(residual)).prod())
            sizes.append(abs(residual[-1]))
        expected.append(np.average(np.array(sizes) >= sizes[0] - 1e-12, weights=weights))
    np.testing.assert_allclose(sets["M6"].pvalue(outcome, 1.0), expected, atol=1e-9)


def test_m6_refuses_where_the_sparse_route_leaves_no_bound():
    fit, _ = oracle_fit(Controlled(rho=0.95), *square(16), np.nan, alpha=0.5)
    sets = answer(fit, M6=METHODS["M6"](neighbours=0))[1]["M6"]
    vacuous = np.sqrt(sets.diagnostics["omitted_information"] / 2) >= 1 - 0.5
    assert 0 < vacuous.mean() < 1
    np.testing.assert_array_equal(sets.refusal, np.where(vacuous, Refusal.VACUOUS_BOUND, 0))
