"""Simulation under known truth: valid methods give uniform p-values, and broken ones do not."""

from dataclasses import replace

import numpy as np
import pytest
from methods.worlds import answer, oracle_fit
from scipy.spatial.distance import cdist
from scipy.stats import binomtest, kstest

from geodose.inference.gaussian import BlockDistribution
from geodose.methods.innovation import Innovation
from geodose.methods.orbit import JointOrbit
from geodose.metrics.scoring import score
from geodose.models.covariance import MaternModel
from geodose.simulation.controlled import Controlled
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate

SITES = 800
LEVEL = 0.01  # of the tests that valid methods must pass and broken ones must fail


class VaryingScale(Controlled):
    """A scale that is no product of a cell's part and a dose's, so the Jacobian cannot cancel."""

    def mean(self, units, dose):
        """Small beside the noise. A large one would leave only the observed state any weight."""
        return 0.003 * super().mean(units, dose)

    def scale(self, units, dose):
        return np.exp(3.0 * np.sign(units.x3) * (2 * dose - 1))


class NoJacobian(JointOrbit):
    def payloads(self, block, orbits):
        payloads = super().payloads(block, orbits)
        return payloads._replace(dose_density=payloads.dose_density * payloads.scale)


class NoSpatialTerm(JointOrbit):
    """Leaves the residuals out of the weights, by giving them a flat distribution."""

    def _batch(self, block, orbits):
        law = orbits.distributions[self.route]
        flat = BlockDistribution(
            0 * law.mean, 1e6 * np.broadcast_to(np.eye(6), law.covariance.shape)
        )
        return super()._batch(block, replace(orbits, distributions={self.route: flat}))


def orbit_pvalues(scenario, **methods):
    """One target in each of many 3 x 3 sites, so that the p-values are independent."""
    cells = np.tile(np.indices((3, 3)).reshape(2, -1).T, (SITES, 1))
    site = np.repeat(np.arange(SITES), 9)
    coords = cells + 5 * np.column_stack([site % 30, site // 30])
    substrate = Substrate.build(coords, {}, site=site, cell_size=1.0)
    roles = np.select([substrate.row % 9 == 4, substrate.row % 9 == 8], [Role.TEST, Role.UNUSED], 3)
    fit, outcome = oracle_fit(scenario, substrate, roles, 0.6, bandwidth=0.3)
    block, sets = answer(fit, **methods)
    ties = np.random.default_rng(0).random(SITES)
    uniformity = {
        name: kstest(s.pvalue(outcome, ties), "uniform").pvalue for name, s in sets.items()
    }
    return uniformity, score(sets["M6"], block, outcome, outcome).fields


def test_m6_is_valid_and_needs_its_jacobian_and_its_spatial_term():
    scenario = VaryingScale(rho=0.9, overlap="good", atoms="none", sigma=0.05, linear=True)
    uniformity, fields = orbit_pvalues(
        scenario, M6=JointOrbit(), no_jacobian=NoJacobian(), no_spatial=NoSpatialTerm()
    )
    assert uniformity["M6"] > LEVEL
    assert uniformity["no_jacobian"] < LEVEL
    assert uniformity["no_spatial"] < LEVEL
    assert (fields["refusal"] == 0).all()
    assert binomtest(int(fields["covered"].sum()), SITES, 0.9, "less").pvalue > LEVEL
    np.testing.assert_array_equal(fields["covered"], fields["pvalue"] > 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("power", [1.0, 1.5])
def test_m6_is_uniform_at_unit_scale_with_atoms_and_a_non_gaussian_field(power):
    uniformity, _ = orbit_pvalues(Controlled(rho=0.8, power=power), M6=JointOrbit(route="exact"))
    assert uniformity["M6"] > LEVEL


LAW = MaternModel(0.35**2, 6.0, 0.05)


class Exponential(Controlled):
    def residual(self, substrate, roles, streams):
        lags = cdist(substrate.coords, substrate.coords) / LAW.range
        covariance = (1 - LAW.nugget) * np.exp(-lags) + LAW.nugget * np.eye(len(lags))
        noise = streams("residual").standard_normal(len(lags))
        return np.linalg.cholesky(LAW.variance * covariance) @ noise


class UnitScale:
    """The true mean, but blind to how the noise grows with the dose."""

    def __init__(self, laws):
        self.location = laws.location

    def scale(self, cells, dose):
        return np.ones(len(cells))


def ordered_pvalues(scenario, centre, repeats, **laws_and_transports):
    """One far target against 30 calibration units, drawn afresh each time."""
    coords = np.vstack([np.indices((6, 5)).reshape(2, -1).T, [[12, 2]]])
    substrate = Substrate.build(coords, {}, cell_size=1.0)
    roles = np.where(substrate.row == 30, Role.TEST, Role.CALIBRATION)
    pvalues = {name: [] for name in laws_and_transports}
    for seed, tie in enumerate(np.random.default_rng(1).random(repeats)):
        fit, outcome = oracle_fit(scenario, substrate, roles, centre, seed, bandwidth=0.2)
        fit.model = UnitScale(fit.model)
        methods = {
            name: Innovation("ordered", transport, "oracle", 30, law)
            for name, (law, transport) in laws_and_transports.items()
        }
        for name, sets in answer(fit, **methods)[1].items():
            pvalues[name].append(sets.pvalue(outcome, tie)[0])
    return {name: kstest(values, "uniform").pvalue for name, values in pvalues.items()}


@pytest.mark.slow
def test_ordered_m7_is_exact_under_the_true_covariance_and_not_under_a_wrong_one():
    wrong = replace(LAW, range=600.0)
    uniformity = ordered_pvalues(
        Exponential(), np.nan, 200, true=(LAW, "full"), wrong=(wrong, "full")
    )
    assert uniformity["true"] > LEVEL
    assert uniformity["wrong"] < LEVEL


class SteepNoise(Controlled):
    def scale(self, units, dose):
        return np.exp(4 * dose)


@pytest.mark.slow
def test_ordered_m7_is_exact_under_a_dose_shift_and_not_without_its_weights():
    white = replace(LAW, nugget=1.0)
    scenario = SteepNoise(rho=0.0, overlap="good")
    uniformity = ordered_pvalues(scenario, 0.8, 600, full=(white, "full"), none=(white, "none"))
    assert uniformity["full"] > LEVEL
    assert uniformity["none"] < LEVEL
