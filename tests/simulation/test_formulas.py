"""The formulas of scenarios and planted responses, against values worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from geodose.seeds import Streams
from geodose.simulation import planting
from geodose.simulation.controlled import Controlled, DoseOnly, controlled_lattice
from geodose.simulation.fields import standardised
from geodose.simulation.scenario import Realisation, Scenario

UNIT = pd.DataFrame(
    [{"pv": 1, "rain": -1, "soc": 2, "axis": 0.5, "slope": 1, "roughness": 3, "noise": 0.02}]
)
LATTICE = controlled_lattice(10)
ROLES = LATTICE.column("role").astype(int)


def plateau(dose):
    return 1 - np.exp(-3 * dose)


@pytest.mark.parametrize(
    ("name", "gain"),
    [
        ("none", 0),
        ("plateau", 1.2 * plateau(0.3)),
        ("patchy", 0.5 * plateau(0.3)),
        ("hump", np.exp(-0.5) - np.exp(-2)),  # the peak is at 0.6, two SDs from dose 0
        ("spill-over", (plateau(0.3) + plateau(1)) / 2),
    ],
)
def test_planted_responses(name, gain):
    response = planting.PlantedResponse(
        name,
        size=3.0,
        feature=np.arctanh([0, 0.4]),
        patches=np.array([0, -1.0]),
        neighbours_dose=np.array([0, 1.0]),
    )
    assert response(np.array([1]), np.array([0.3]))[0] == pytest.approx(3 * gain)


def test_confounded_doses():
    noise = np.random.default_rng(0).standard_normal(2)
    doses = planting.confounded_doses(np.array([10.0, 30.0]), np.random.default_rng(0))
    np.testing.assert_allclose(doses, norm.cdf([-0.8, 0.8] + 0.6 * noise))


def test_the_fine_scale_part_is_against_the_eight_neighbours_and_ignores_unknown_units():
    coords = np.indices((5, 5)).reshape(2, -1).T.astype(float)
    baseline = np.arange(25.0) ** 2
    known = np.arange(25) != 0
    part = planting.fine_scale_part(coords, np.zeros(25, int), baseline, known)
    assert part[12] == 144 - baseline[[6, 7, 8, 11, 13, 16, 17, 18]].mean()
    assert part[0] == 0


def test_standardising_uses_the_mad_or_else_the_sd():
    values = np.array([1, 2, 4, 6, 100.0])
    np.testing.assert_allclose(standardised(values), (values - 4) / (2 * 1.4826))
    np.testing.assert_allclose(standardised(np.array([0, 0, 0, 0, 5.0])), [0, 0, 0, 0, 2.5])


def test_the_dose_model():
    probabilities, shapes = Scenario(overlap="poor", atoms="more").dose_model(UNIT, hidden=0.2)
    zero = -1.6 + 0.65 * (0.45 - 0.6 + 0.05) - 0.11 + 0.6 + 0.75
    one = -1.8 + 0.65 * (-0.35 - 0.5 + 0.2) + 0.11 - 2 + 0.55
    odds = np.exp([zero, one, 0])
    np.testing.assert_allclose(probabilities[0], odds / odds.sum())
    mean = 1 / (1 + np.exp(-(-0.1 + 0.65 * (0.8 + 0.5 + 0.7 + 0.1) + 0.2 - 1.4)))
    np.testing.assert_allclose(shapes[0], [24 * mean, 24 * (1 - mean)])


def test_the_measurement_error_the_scale_and_the_design_ratio():
    scenario = Scenario(
        measurement_noise=True, substrate_bias=0.1, dose_bias=0.4, dose_noise=True, design_shift=0.7
    )
    dose = np.array([0.75])
    error = scenario.measurement_error(UNIT, dose, normal=np.array([2.0]))
    assert error[0] == pytest.approx(0.04 + 0.15 + 0.1)
    assert scenario.scale(UNIT, dose)[0] == pytest.approx(0.5 + 1.5 * 0.5625)
    assert scenario.design_ratio(UNIT)[0] == pytest.approx(np.exp(0.7))


def test_the_controlled_means():
    unit = pd.DataFrame([{"x1": 1, "x2": -1, "x3": 2, "x4": 0.5, "axis": 0.5}])
    dose = np.array([0.25])
    response = 0.1375 - 0.021875 + 0.25
    baseline = 0.25 + 0.6 + 0.38 + 0.66 + 0.05 + 0.18
    assert DoseOnly().mean(unit, dose)[0] == pytest.approx(response)
    assert Controlled().mean(unit, dose)[0] == pytest.approx(baseline + response + 0.05)
    linear = 0.2 + 0.45 + 0.25 + 0.3 + 0.125
    assert Controlled(linear=True).mean(unit, dose)[0] == pytest.approx(linear)


def test_the_controlled_design_shift_moves_only_the_targets():
    plain = Controlled().covariates(LATTICE, ROLES, Streams(0))
    shifted = Controlled(design_shift=2).covariates(LATTICE, ROLES, Streams(0))
    np.testing.assert_allclose(shifted.column("x3") - plain.column("x3"), 2 * (ROLES == 4))


def test_the_temporal_field_gives_each_role_its_year_and_the_power_keeps_signs():
    streams = Streams(0)
    first = streams("residual").standard_normal(100)
    second = first / 2 + np.sqrt(0.75) * streams("residual", 2).standard_normal(100)
    third = second / 2 + np.sqrt(0.75) * streams("residual", 3).standard_normal(100)
    field = np.choose(ROLES, [second, first, second, second, third])
    scenario = Scenario(field="temporal", rho=0, sigma=0.5, power=3)
    np.testing.assert_allclose(scenario.residual(LATTICE, ROLES, streams), (0.5 * field) ** 3)


def test_an_outcome_is_the_sum_of_its_parts():
    scenario = Controlled(confounding="hidden", varying_slope=1, dose_noise=True, dose_bias=0.2)
    drawn = Realisation(scenario, LATTICE, ROLES, Streams(0))
    dose = np.ones(100)
    measured, latent = drawn.outcomes(np.arange(100), dose)
    mean = scenario.mean(drawn.drivers, dose)
    assert drawn.hidden.std() > 0.5
    assert drawn.slope.std() == pytest.approx(1)
    np.testing.assert_allclose(latent, mean + 0.8 * drawn.hidden + drawn.slope + 2 * drawn.residual)
    np.testing.assert_allclose(measured, latent + 0.1)
