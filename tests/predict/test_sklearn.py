import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold, KFold, cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from geodose import ConformalDoseRegressor, InputError

EXPECTED_FAILURES = {
    "check_regressors_no_decision_function": (
        "Its y is a copy of X's first column, here a coordinate. A column equal to y is taken for "
        "the outcome, since as a feature it would give every answer away."
    ),
}


@parametrize_with_checks(
    [ConformalDoseRegressor(LinearRegression(), coords=(0, 1))],
    expected_failed_checks=lambda estimator: EXPECTED_FAILURES,
    xfail_strict=True,
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_scorers_get_a_number_for_every_complete_row(field, regressor):
    field = field.assign(farm=field.index // 100, kind=np.where(field.index == 7, "peat", "clay"))
    field.loc[:2, "rate"] = 40, 60, 80  # too rare for a set
    X, y = field.drop(columns="crop"), field["crop"]
    model = regressor(site="farm")
    assert (model.fit(X, y).predict_sets(X)["refusal"] != "").sum() >= 3
    for folds, groups in (
        (KFold(3, shuffle=True, random_state=0), None),
        (GroupKFold(2), X["farm"]),
    ):
        scores = cross_val_score(
            model, X, y, groups=groups, cv=folds, scoring="neg_mean_absolute_error"
        )
        assert np.isfinite(scores).all()
    predicted = model.predict(X.assign(soil=X["soil"].mask(X.index == 5)))
    assert list(np.flatnonzero(np.isnan(predicted))) == [5]
    sets = model.predict_sets(X).dropna(subset="prediction").drop(index=5)
    np.testing.assert_allclose(predicted[sets["row"]], sets["prediction"])


def test_too_few_rows_give_points_and_say_why_there_are_no_sets(field, regressor, caplog):
    few = field[::10]
    model = regressor().fit(few, "crop")
    assert "Only point predictions" in caplog.text
    design = few[["soil", "x", "y", "rate"]]
    expected = LinearRegression().fit(design, few["crop"]).predict(design)
    np.testing.assert_allclose(model.predict(few), expected)
    with pytest.raises(InputError, match="Too few units: 40"):
        model.predict_sets(few, dose=10)
