"""Each law is fitted on the units of its own role. The tables here make the roles differ."""

import numpy as np
import pytest
from engine.trial import MEAN, SUPPORT, TRAINING, field, run_on, simulate, variants

TREATMENT_LAWS = ["auto", "beta", "flexible", "marginal"]


def test_the_location_is_fitted_on_the_training_units(tmp_path, client):
    table = field(16, 16)
    table["crop"] += table["role"]
    predictions = run_on(table, tmp_path, client).queries()["prediction"]
    np.testing.assert_allclose(predictions, table["crop"][table["role"] == TRAINING].mean())


def test_every_treatment_law_is_fitted_on_the_training_units(tmp_path, client):
    table = field(30, 30)
    training = table["role"] == TRAINING
    untreated = np.random.default_rng(1).random(len(table)) < np.where(training, 0.6, 0.1)
    table.loc[untreated, "dose"] = 0.0
    methods = variants("engine.witness:ChanceOfNoDose", "law", TREATMENT_LAWS)
    rows = run_on(table, tmp_path, client, **methods).queries()
    chances, share = rows.groupby("method")["prediction"].mean(), untreated[training].mean()
    assert chances["marginal"] == pytest.approx(share)
    np.testing.assert_allclose(chances[TREATMENT_LAWS], share, atol=0.02)


@pytest.mark.parametrize(("simulated", "default"), [(True, "beta"), (False, "flexible")])
def test_the_default_treatment_law_depends_on_the_kind_of_data(
    tmp_path, client, simulated, default
):
    methods = variants("engine.witness:ChanceOfNoDose", "law", TREATMENT_LAWS)
    if simulated:
        run = simulate(tmp_path, client, {"only": {}}, learners=[MEAN], **methods)
    else:
        table = field(16, 16)
        table.loc[::3, "dose"] = 0.0
        run = run_on(table, tmp_path, client, **methods)
    chances = run.queries().pivot(index="unit", columns="method", values="prediction")
    assert {law for law in chances if chances[law].equals(chances["auto"])} == {"auto", default}


def test_both_spatial_laws_are_fitted_on_the_support_units(tmp_path, client):
    table = field(30, 30)
    table.loc[table["role"] == SUPPORT, "crop"] *= 5
    methods = variants("engine.witness:ResidualDeviation", "law", ["car", "covariance"])
    deviations = run_on(table, tmp_path, client, **methods).queries()["prediction"]
    np.testing.assert_allclose(deviations, 5, rtol=0.15)


def test_a_fitted_scale_makes_widths_follow_the_noise(tmp_path, client):
    table = field(60, 60)
    table["crop"] *= np.where(table["dose"] > 50, 3, 1)

    def quiet_and_noisy(scale):
        rows = run_on(table, tmp_path / scale, client, scale=scale).queries()
        return rows.groupby(rows["dose"] > 50)[["width", "covered"]].mean().to_numpy().T

    (quiet, noisy), coverage = quiet_and_noisy("fitted")
    assert noisy / quiet == pytest.approx(3, rel=0.2)
    np.testing.assert_allclose(coverage, 0.9, atol=0.045)
    (quiet, noisy), coverage = quiet_and_noisy("unit")
    assert noisy == pytest.approx(quiet)
    assert coverage[1] < 0.85


def test_the_scale_is_fitted_on_the_support_units(tmp_path, client):
    table = field(50, 50)
    # High doses are the noisy ones at the support units, and low doses at all the others.
    table["crop"] *= np.where((table["dose"] > 50) == (table["role"] == SUPPORT), 3, 1)
    rows = run_on(table, tmp_path, client, scale="fitted").queries()
    low, high = rows.groupby(rows["dose"] > 50)["width"].mean()
    assert high / low == pytest.approx(3, rel=0.2)
