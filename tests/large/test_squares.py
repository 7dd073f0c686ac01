"""On a sample of patches, M8 must find its own units as hard as the land between the patches."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from sklearn.linear_model import LinearRegression

import geodose
from geodose.effects.points import NEW, Squares
from geodose.effects.regression import ResponseFit
from geodose.methods.rehearsal.base_learners import ForestTrend


def test_points_share_a_number_exactly_when_they_share_a_square():
    rng = np.random.default_rng(0)
    units, others = rng.integers(-40, 40, (60, 2)), rng.integers(-60, 60, (300, 2))
    squares = Squares.around(units.astype(float), patch_side=2.5)
    together = (others[:, None] // 10 == units // 10).all(axis=2)
    numbers = squares(others.astype(float))
    assert np.array_equal(numbers[:, None] == squares(units.astype(float)), together)
    assert np.array_equal(numbers == NEW, ~together.any(axis=1))


def test_units_that_fill_few_squares_are_held_out_singly():
    assert Squares.around(np.random.default_rng(0).uniform(0, 20, (500, 2)), 2.5) is None


def test_the_forest_errs_as_much_on_its_own_patches_as_between_them():
    rng, side, patch = np.random.default_rng(0), 480, 6
    land = ndimage.gaussian_filter(rng.normal(size=(side, side)), 3).ravel()
    y, x = np.divmod(np.arange(side**2), side)
    sampled = (rng.random((side // patch,) * 2) < 0.02)[y // patch, x // patch]
    table = pd.DataFrame({"x": x, "y": y, "crop": land})
    model = geodose.ConformalDoseRegressor(LinearRegression()).fit(table[sampled], "crop")
    fit, between = (
        model._analysis.model.all_fits()[-1],
        table[~sampled].sample(4000, random_state=0),
    )

    def own_error_over_that_between(patch_side):
        sample = replace(fit.sample, patch_side=patch_side)
        response = ResponseFit(replace(fit, sample=sample))
        own, coords = response.sample, between[["x", "y"]].to_numpy(float)
        site, outcome = np.zeros(len(coords), int), between["crop"].to_numpy()
        others = response.scales.points(coords, site, coords, None, outcome)
        forest = ForestTrend(own, np.zeros(len(own)), own.outcome, 32, rng)
        errors = [forest(p, np.zeros(len(p)))[0] - p.outcome for p in (own, others)]
        return errors[0].std() / errors[1].std()

    assert own_error_over_that_between(None) < 0.5
    assert 0.8 < own_error_over_that_between(patch) < 1.2


@pytest.mark.slow
def test_a_fit_to_a_sample_is_told_the_side_of_its_patches(ask, monkeypatch):
    asked = []
    monkeypatch.setattr(Squares, "around", lambda position, patch_side: asked.append(patch_side))
    ask("predict --dose 1 --out sets.zarr")
    assert asked and np.allclose(asked, 16)
