"""The rules that turn data into a replication's sample, against values worked out by hand."""

import numpy as np
import pytest

from geodose.design.draw import observed_sample
from geodose.design.load import load_experiment
from geodose.design.planted import baseline_sd
from geodose.design.replication import Replication
from geodose.models.sample import Queries
from geodose.simulation.controlled import controlled_lattice
from geodose.spatial import splits
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate

COORDS = np.indices((30, 20)).reshape(2, -1).T.astype(float)
ATTRS = {"outcome": "crop", "treatment": None, "features": []}


def noise_with_an_outlier():
    """A substrate of outcomes in [2, 6] and one far above, and which unit that is."""
    crop = np.random.default_rng(0).uniform(2, 6, len(COORDS))
    crop[250] = 1e4
    substrate = Substrate.build(COORDS, {"crop": crop}, cell_size=1.0, attrs=ATTRS)
    return substrate, substrate.column("crop") == 1e4


def test_the_domain_is_twice_the_range_of_the_outcomes_without_outliers():
    substrate, is_outlier = noise_with_an_outlier()
    crop = substrate.column("crop")
    roles = np.full(len(substrate), Role.TRAINING)
    queries = Queries(np.empty(0, int), np.empty(0), np.empty(0))
    sample = observed_sample(substrate, (), roles, crop, None, queries, None)
    usual = crop[~is_outlier]
    margin = np.ptp(usual) / 2
    assert sample.domain == pytest.approx((usual.min() - margin, usual.max() + margin))
    np.testing.assert_array_equal(sample.roles == Role.UNUSED, is_outlier)


def test_the_unit_of_planted_effects_is_the_sd_without_outliers():
    substrate, is_outlier = noise_with_an_outlier()
    assert baseline_sd(substrate) == pytest.approx(substrate.column("crop")[~is_outlier].std())


@pytest.mark.parametrize(("number", "turn"), [(1, 0), (2, 0.5), (3, 0.25), (4, 0.75), (7, 0.375)])
def test_the_bands_of_real_data_turn_by_van_der_corputs_sequence(number, turn):
    substrate, _ = noise_with_an_outlier()
    experiment = load_experiment({"data": {"path": "unread.csv", "outcome": "crop"}})
    roles = Replication(experiment, "default", number).roles(substrate)
    np.testing.assert_array_equal(roles, splits.band(substrate, turn))


def test_the_calibration_share_thins_only_the_calibration_units():
    experiment = load_experiment({"defaults": {"split": "given", "calibration_share": 0.25}})
    roles = Replication(experiment, "default", 1).roles(controlled_lattice(20))
    assert np.bincount(roles)[1:].tolist() == [160, 80, 20, 20]


def test_no_buffer_lies_in_the_site_that_is_left_out():
    site = (COORDS[:, 1] // 7).astype(int)
    substrate = Substrate.build(COORDS, {}, site=site, cell_size=1.0)
    experiment = load_experiment({"configurations": {"out": {"split": "site", "holdout": 2}}})
    buffers = Replication(experiment, "out", 1).buffers(substrate)
    assert set(substrate.site[buffers]) == {0, 2}
