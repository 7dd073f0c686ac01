"""Models and their helpers, where the right value is known in closed form."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import beta

from geodose.models.car import CarModel, patches
from geodose.models.covariance import fit_matern
from geodose.models.dose_space import DoseSpace
from geodose.models.treatment import BetaDoseModel, ClassifierRatio
from geodose.spatial.neighbours import spacing
from geodose.spatial.substrate import Cells


def cells_of(feature):
    return Cells(np.arange(len(feature)), np.asarray(feature, float)[:, None])


def test_the_beta_model_recovers_a_beta_density_in_the_doses_own_units():
    rng, truth = np.random.default_rng(0), beta(3, 3, loc=20, scale=100)
    cells, dose = cells_of(rng.normal(size=20_000)), truth.rvs(20_000, rng)
    model, asked = (
        BetaDoseModel(DoseSpace(20.0, 120.0, (), 10.0), cells, dose),
        np.linspace(35, 105, 5),
    )
    np.testing.assert_allclose(
        model.density(cells_of(np.zeros(5)), asked), truth.pdf(asked), rtol=0.04
    )


def test_the_classifier_recovers_the_ratio_of_two_normal_densities():
    rng = np.random.default_rng(1)
    model = ClassifierRatio(*(cells_of(rng.normal(mean, 1, 8000)) for mean in (0, 0.7)))
    # N(0.7, 1) over N(0, 1) is exp(0.7 u), up to a constant.
    slopes = np.diff(np.log(model.ratio(cells_of([-1, 0, 1]))))
    np.testing.assert_allclose(slopes, 0.7, atol=0.07)


def test_the_car_model_undoes_its_power_transform():
    assert CarModel(0.5, 1.0, 3.0).gaussian(np.array([-8, 0, 27.0])) == pytest.approx([-2, 0, 3])


def test_the_covariance_fit_finds_that_a_field_is_smooth():
    rng = np.random.default_rng(2)
    coords = rng.uniform(0, 100, (800, 2))
    lag = np.sqrt(5) * cdist(coords, coords) / 10
    covariance = 0.995 * (1 + lag + lag**2 / 3) * np.exp(-lag) + 0.005 * np.eye(800)
    values = np.linalg.cholesky(covariance) @ rng.normal(size=800)
    assert fit_matern(coords, np.zeros(800, int), values, rng).smoothness == 2.5


def test_a_stray_unit_and_a_repeated_place_leave_the_spacing_alone():
    coords = np.column_stack([[0, 0, 3, 3, 6, 9, 5000.0], np.zeros(7)])
    assert spacing(coords, np.zeros(7, int)) == pytest.approx(3, abs=1e-4)


def test_a_large_fit_takes_its_units_evenly_from_end_to_end():
    kept = patches(100_000, 4000)
    assert len(np.unique(kept)) == 4000
    assert np.bincount(kept // 25_000).tolist() == [1000] * 4


@pytest.mark.parametrize(("units", "fewest"), [(1000, 30), (100, 10)])
def test_an_atom_needs_three_percent_of_the_units_and_at_least_ten(units, fewest):
    dose = np.random.default_rng(3).uniform(10, 20, units)
    dose[:fewest], dose[-(fewest - 1) :] = 1.0, 2.0
    assert DoseSpace.of(dose, 0.1).atoms == (1.0,)
