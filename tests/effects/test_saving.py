"""A saved model is small, and answers as the original does without being fitted again."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from effects.trials import effect_model, estimator
from predict.fields import field, moving_peak

from geodose.effects.average import MeanCurve
from geodose.effects.regression import WhitenedRegression
from geodose.methods.rehearsal.base_learners import BaseLearners


@pytest.mark.slow
def test_a_loaded_model_gives_the_same_bits_without_fitting(tmp_path, monkeypatch):
    frame = field(moving_peak, side=14, plot=(1, 2))
    frame["half"] = frame["x"] > frame["x"].median()

    def answers(model):
        sets = model.predict_sets(frame, doses=[50, 150])
        return sets, model.response(frame), model.prescribe(frame, cost=0.001)

    model = estimator().fit(frame, "crop")
    expected = answers(model)
    assert expected[2]["dose"].nunique() > 1
    joblib.dump(model, tmp_path / "model.joblib")
    loaded = joblib.load(tmp_path / "model.joblib")

    with monkeypatch.context() as patch:
        for fitted_part in (WhitenedRegression, MeanCurve, BaseLearners):
            patch.delattr(fitted_part, "__init__")  # so that making a new one raises
        for found, wanted in zip(answers(loaded), expected, strict=True):
            pd.testing.assert_frame_equal(found, wanted, check_exact=True)
            assert found.attrs == wanted.attrs

    # Curves by zone need the contrasts, which were not saved.
    by_zone = [one.response(frame, by="half") for one in (loaded, model)]
    assert by_zone[0]["effect"].notna().all()
    pd.testing.assert_frame_equal(*by_zone, check_exact=True)


def test_the_regression_is_saved_without_its_contrasts_and_gets_them_back_exactly():
    regression = effect_model(field(moving_peak)).response.regression
    saved = pickle.dumps(regression)
    assert len(saved) < regression.contrasts.nbytes / 4

    loaded = pickle.loads(saved)
    held_out = np.arange(len(regression.contrasts)) % 3 == 0
    assert np.array_equal(loaded.coefficients.root, regression.coefficients.root)
    assert np.array_equal(loaded.contrasts, regression.contrasts)
    assert np.array_equal(
        loaded.coefficients_without(held_out).mean, regression.coefficients_without(held_out).mean
    )
