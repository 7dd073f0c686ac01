"""Formulas of the models, on inputs small enough to work out by hand."""

import pickle

import numpy as np
import pytest
from scipy.stats import beta
from sklearn.linear_model import LinearRegression

from geodose.inference.gates import Refusal
from geodose.models.covariance import as_matrix
from geodose.models.dose_space import DoseSpace
from geodose.models.fit import GraphSafe, HeldOut
from geodose.models.forest import LEAF, descend
from geodose.models.learners import Rescaling, UnitFree, site_levels
from geodose.models.outliers import OutlierRule, outliers_in_order
from geodose.models.sample import data_gates
from geodose.models.support import DoseSupport
from geodose.models.treatment import FlexibleDoseModel, beta_mixture_density
from geodose.spatial.graph import from_edges
from geodose.spatial.substrate import Cells


def test_a_residual_is_the_error_over_the_scale():
    outcome, location, scale = np.array([[7.0, 1.0], [3.0, 2.0], [2.0, 4.0]])
    held_out = HeldOut(np.arange(2), None, None, None, outcome, location, scale)
    assert held_out.residual.tolist() == [2, -0.25]


def test_the_beta_mixture_is_a_mass_at_an_atom_and_a_density_elsewhere():
    space = DoseSpace(10.0, 50.0, (10.0,), 4.0)
    probabilities = np.tile([0.3, 0.7], (2, 1))
    shapes = np.tile([2.0, 5.0], (2, 1))
    density = beta_mixture_density(space, probabilities, shapes, np.array([10.0, 22.0]))
    assert density == pytest.approx([0.3, 0.7 * beta(2, 5, loc=10, scale=40).pdf(22)])


def test_the_bounded_dose_model_keeps_a_quarter_of_the_marginal_density():
    dose = np.repeat([0.0, 1.0], [300, 100])
    cells = Cells(np.arange(400), dose[:, None])  # the feature gives the dose away
    model = FlexibleDoseModel(DoseSpace.of(dose, 0.1), cells, dose)
    bounded = model.bounded()
    assert bounded.density(cells[:1], np.ones(1)) == pytest.approx(0.25 * 100 / 400)
    assert model.density(cells[:1], np.ones(1)) < bounded.density(cells[:1], np.ones(1))
    assert bounded.density(cells[:1], np.zeros(1)) == model.density(cells[:1], np.zeros(1))


def test_the_bandwidth_is_a_share_of_the_middle_99_percent_of_the_doses():
    dose = np.append(np.arange(1000.0), 1e6)
    assert DoseSpace.of(dose, 0.1).bandwidth == pytest.approx(99)


def test_a_dose_within_one_percent_of_a_level_means_that_level():
    dose = np.repeat([0.0, 50, 100], 20)
    support = DoseSupport(DoseSpace.of(dose, 0.1), dose, np.zeros(60, int))
    assert support.snap_to_levels(np.array([50.9, 51.1, 100.5])).tolist() == [50, 51.1, 100]


def test_a_dose_must_have_been_given_at_the_targets_own_site():
    dose = np.repeat([0.0, 50, 50, 100], 20)
    site = np.repeat([0, 1], 40)
    support = DoseSupport(DoseSpace.of(dose, 0.1), dose, site)
    asked = np.array([50.0, 100, 100, 50])
    codes = data_gates(support, np.array([0, 1]), asked, np.array([0, 0, 1, 2]))
    assert codes.tolist() == [0, Refusal.NOT_AT_THIS_SITE, 0, Refusal.NO_LOCAL_CALIBRATION]


def test_graph_safe_units_are_chosen_greedily_and_a_target_loses_its_neighbours():
    path = from_edges(np.arange(6), np.arange(1, 7), 7)
    safe = GraphSafe.among(np.array([0, 1, 2, 4, 5]), path)
    assert safe.unit.tolist() == [0, 2, 4]
    assert safe.position.tolist() == [0, 2, 3]
    assert safe.count(np.array([[2, 4], [5, -1]])).tolist() == [1, 3]


def test_rescaling_uses_the_median_and_the_interquartile_range():
    values = np.array([0.0, 2, 4, 6, 100])
    rescaling = Rescaling.of(values)
    assert rescaling(values).tolist() == [-1, -0.5, 0, 0.5, 24]
    assert rescaling.undo(rescaling(values)).tolist() == values.tolist()


def test_site_levels_leave_out_the_effect_of_a_dose_that_differs_by_site():
    site = np.repeat([0, 1], [3000, 1000])
    dose = site + np.tile(np.linspace(0, 2, 100), 40)
    design = np.column_stack([site == 0, site == 1, dose])
    levels = site_levels(design, 8 * site + 3 * dose, [0, 1])
    assert levels == pytest.approx([-2, 6], abs=0.02)


def test_a_learner_from_a_fit_cache_of_0_2_0_still_predicts():
    """The cache's key leaves out the fitted attributes, so old entries are found and loaded."""

    def restored(kind, **state):
        instance = kind.__new__(kind)
        vars(instance).update(state)
        return instance

    learner = restored(
        UnitFree,
        regressor=LinearRegression(),
        rescale_outcome=True,
        site_columns=(),
        features_=restored(Rescaling, centre=np.array([1.0]), spread=np.array([2.0])),
        levels_=np.empty(0),
        outcome_=restored(Rescaling, centre=np.array(10.0), spread=np.array(4.0)),
        regressor_=LinearRegression().fit([[0], [1]], [0, 1]),
    )
    assert pickle.loads(pickle.dumps(learner)).predict(np.array([[5.0]])) == pytest.approx(18)


def test_an_outlier_is_beyond_the_threshold_from_all_its_neighbours_but_one():
    coords = np.column_stack([np.arange(60.0), np.zeros(60)])
    outcome = np.zeros(60)
    outcome[5] = 9  # below the threshold
    outcome[15] = 11
    outcome[30:32] = 11  # a pair
    outcome[45:48] = 11  # three together are a hot spot
    is_outlier = outliers_in_order(coords, np.zeros(60, int), outcome, far=10.0)
    assert np.flatnonzero(is_outlier).tolist() == [15, 30, 31]


def test_the_outlier_threshold_is_four_times_the_98th_percentile_of_the_gaps():
    coords = np.column_stack([np.arange(500.0), np.zeros(500)])
    outcome = np.zeros(500)
    outcome[10:410:20] = np.arange(1, 21)  # ten of the 500 gaps exceed 10
    assert OutlierRule(coords, np.zeros(500, int), outcome).far == pytest.approx(40, abs=0.01)


def test_the_forest_gives_the_mean_and_sd_of_the_trees_that_a_group_is_not_in():
    roots = np.array([0, 3], np.int32)  # a stump that cuts at 0.5, and a single leaf
    links = np.array([[0, 1], [LEAF, 0], [LEAF, 0], [LEAF, 0]], np.int32)
    values = np.array([0.5, 1, 3, 7], np.float32)
    points = np.array([[0], [1], [1]], np.float32)
    bags = np.array([[False, True]])
    mean, sd = descend(roots, links, values, points, bags, np.array([-1, -1, 0]))
    assert mean.tolist() == [4, 5, 3]
    assert sd.tolist() == [3, 2, 0]


def test_padded_weights_become_a_matrix_over_the_units():
    matrix = as_matrix(np.array([[0.5, 0.25], [0.75, 0]]), np.array([[2, 0], [1, -1]]), 3)
    assert matrix.toarray().tolist() == [[0.25, 0, 0.5], [0, 0.75, 0]]
