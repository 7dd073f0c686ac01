"""When a prescription varies the dose, and what it says that this gains."""

import numpy as np
import pytest
from effects.trials import effect_model, estimator, two_arm_trial
from predict.fields import LEVELS, field, moving_peak
from scipy import stats

from geodose.effects.policy import Choice, HeldOutCheck, ResponseSurface, best


@pytest.fixture(scope="module")
def peaked():
    """A trial in which the best dose depends on the soil."""
    return effect_model(field(moving_peak, side=20, plot=(1, 1)))


def policy_of(model, choice):
    """The policy for the fitted cells, and the index of each one's dose."""
    cells = model.response.sample
    allowed = np.ones((len(cells), len(choice.doses)), bool)
    policy = model.policy(cells, allowed, choice, alpha=0.1)
    return policy, best(policy.rule.gains(cells), allowed)


@pytest.mark.parametrize(
    ("slope", "t_over_critical", "shrinkage"), [(0.8, 0.99, 0.0), (0.8, 1.01, 0.8), (1.5, 3, 1.0)]
)
def test_doses_vary_only_if_the_calibration_slope_is_significant(
    peaked, monkeypatch, slope, t_over_critical, shrinkage
):
    def calibration_slope(check):
        critical = stats.t.ppf(0.95, check.degrees_of_freedom)
        return slope, slope / (t_over_critical * critical)

    monkeypatch.setattr(HeldOutCheck, "calibration_slope", calibration_slope)
    policy, chosen = policy_of(peaked, Choice(tuple(LEVELS), reference=0.0))
    assert policy.rule.shrinkage == shrinkage
    assert (len(set(chosen)) > 1) == (shrinkage > 0)
    assert (policy.gain_over_flat > 0) == (shrinkage > 0)


def test_real_heterogeneity_has_a_calibration_slope_near_one(peaked):
    slope, error = peaked._held_out.calibration_slope()
    assert slope == pytest.approx(1, abs=0.15)
    assert 0 < error < 0.15


def test_the_gain_of_a_map_is_near_its_true_gain(peaked):
    choice = Choice(tuple(LEVELS), reference=100.0, price=2.0, cost=0.01)
    policy, chosen = policy_of(peaked, choice)
    soil = peaked.response.sample.design[:, 0]
    dose = np.array(LEVELS)[chosen]
    true_gain = np.mean(
        2 * (moving_peak(dose, soil) - moving_peak(100, soil)) - 0.01 * (dose - 100)
    )
    assert policy.gain.lower < true_gain < policy.gain.upper
    assert policy.gain.upper - policy.gain.lower < 1.5 * true_gain


def test_a_cells_curve_is_the_regressions_response_there(peaked):
    regression = peaked.response.regression
    cells = peaked.response.sample
    doses = np.unique(cells.dose)
    curves = ResponseSurface.of(regression).curves(cells, doses)
    fast = curves.mean + curves.heterogeneous_effects(cells)

    direct = np.empty_like(fast)
    for column, dose in enumerate(doses):
        at_dose = cells[np.arange(len(cells))]
        at_dose.dose[:] = dose
        direct[:, column] = regression.trend(at_dose)
    np.testing.assert_allclose(fast - fast[:, :1], direct - direct[:, :1], atol=1e-9)


def test_the_total_gain_of_a_flat_dose_is_the_cells_times_the_net_effect():
    frame = two_arm_trial(effect=3.0)
    plan = estimator("M1").fit(frame, "crop").prescribe(frame, doses=[0, 1], price=2.0, cost=1.0)
    assert set(plan["dose"]) == {1}

    arms = [frame["crop"][frame["rate"] == rate] for rate in (1, 0)]
    effect_interval = np.array(stats.ttest_ind(*arms).confidence_interval(0.9))
    lower, upper = len(frame) * (2.0 * effect_interval - 1.0)
    half_width = (upper - lower) / 2
    total = plan.attrs["total_gain"]
    assert total == pytest.approx((lower + upper) / 2, abs=half_width)
    assert total == pytest.approx(plan["gain"].sum(), abs=half_width / 2)
    # It is somewhat wider, since the regression also controls for the neighbours' doses.
    assert 0.85 < (plan.attrs["total_gain_upper"] - total) / half_width < 1.7
    assert 0.85 < (total - plan.attrs["total_gain_lower"]) / half_width < 1.7
