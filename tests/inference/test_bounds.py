"""Closed-form bounds and weights, against values worked out by hand."""

import numpy as np
import pytest

from geodose.inference import car, gates
from geodose.inference.quantiles import WeightedScores


def test_pinskers_bound_is_the_root_of_half_the_omitted_information():
    assert gates.sparse_penalty(np.array([0, 0.02, 0.5])) == pytest.approx([0, 0.1, 0.5])


def test_the_car_window_ends_where_the_decay_passes_the_tolerance():
    # With rho = 0.8 each hop halves a unit's effect, and 2^-10 is the first power below 1e-3.
    assert car.hops_needed(0.8, tolerance=1e-3) == 10
    assert car.hops_needed(0.0) == 0


def test_the_allowance_for_dependence_is_the_batch_means_variance_of_the_miss_rate():
    misses = np.array([14, 6, 12, 8, 10, 10])  # in six batches of 100 scores
    scores = (np.arange(100) < misses[:, None]).ravel().astype(float)
    variance = np.var(misses / 100, ddof=1) / 6
    dependent = WeightedScores(scores).for_dependent(scores, 0.1)
    assert dependent.least_target_weight == pytest.approx(600 * variance / (0.1 * 0.9))
