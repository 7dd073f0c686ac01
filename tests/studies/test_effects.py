"""The `effects` study, against the stored queries, and kriging's errors against GPBoost's own."""

from dataclasses import replace

import numpy as np
import pytest
from engine.lab import threads
from predict.fields import field, nothing

import geodose
from geodose.methods.peers import kriging
from geodose.methods.peers.unit_means import UnitMeans
from geodose.report.studies.effects import by_replication, effects, mean_curves


def test_the_study_scores_each_methods_prescription_against_the_planted_truth(tmp_path):
    pytest.importorskip("gpboost")
    field(nothing, side=30).to_csv(tmp_path / "field.csv", index=False)
    hump = {"split": "random", "planted_design": "plots", "planted_response": "hump"}
    experiment = {
        "data": {"path": tmp_path / "field.csv", "outcome": "crop", "features": ["soil"]},
        "configurations": {"hump": hump},
        "methods": ["M1", "M8", "kriging"],
    }
    with threads(1) as cluster, cluster.get_client() as client:
        run = geodose.run_experiment(
            experiment, tmp_path / "run", client=client, replications=1, targets=99, block_size=100
        )
    table = by_replication(run).set_index("method")
    assert list(table.index) == ["M8", "kriging"] and table["varied"].tolist() == [1, 1]
    queries = run.queries().query("method == 'M8'")
    chosen, means = queries.query("prescribed == 1"), queries.groupby("dose")["outcome"].mean()
    baseline_sd = field(nothing, side=30)["crop"].std(ddof=0)
    assert chosen["unit"].is_unique and len(chosen) == 99
    ours, top = table.loc["M8"], queries.query("dose == 1").iloc[0]
    assert ours["over_best_flat"] == pytest.approx(
        (chosen["outcome"].mean() - means.max()) / baseline_sd
    )
    assert ours["coverage"] == pytest.approx(chosen["covered"].mean())
    assert ours["interval_holds"] == (
        top["effect_lower"] <= means[1] - means[0] <= top["effect_upper"]
    )
    assert ours["over_best_flat"] > ours["possible"] / 2 > 0


class Worried(UnitMeans):
    """Doubles the effects, and warns."""

    def advise(self, *arguments):
        advice = super().advise(*arguments)
        doubled = replace(advice.effects, estimate=2 * advice.effects.estimate)
        return advice._replace(effects=doubled, warning="The effects are doubled.")


@pytest.mark.slow
def test_the_study_compares_with_expected_outcomes_and_counts_warnings(tmp_path):
    methods = ["unit-means", f"{__name__}:Worried"]
    experiment = {"extends": "effect-checks", "only": "zero-inflated", "methods": methods}
    with threads(1) as cluster, cluster.get_client() as client:
        run = geodose.run_experiment(experiment, tmp_path, client=client, replications=2, targets=9)
    queries = run.queries().query("method == 'unit-means'")
    means = queries.groupby(["dose", "replication"]).mean(numeric_only=True) / 2.27032  # its SD
    truth = means.loc[1.0, "expected_outcome"] - means.loc[0.0, "expected_outcome"]
    bias = means.loc[1.0, "prediction"] - means.loc[0.0, "prediction"] - truth

    tables = effects(run)
    plain, worried = tables["By configuration"].to_dict("records")
    assert plain["true_effect"] == pytest.approx(truth.mean(), abs=1e-4)
    assert plain["bias"] == pytest.approx(bias.mean(), abs=1e-4)
    errors = tables["Monte Carlo errors"].iloc[0]
    assert errors["bias"] == pytest.approx(np.ptp(bias) / 2, abs=1e-4)
    assert (plain["warned"], plain["claims_gain"]) == (0, 1)
    assert plain["holds_or_warned"] == plain["interval_holds"]
    flags = ["interval_holds", "warned", "holds_or_warned", "claims_gain"]
    assert [worried[name] for name in flags] == [0, 1, 1, 0]
    true_curve = mean_curves(run).query("method == 'true'")["effect"]
    for reported in (run.summary["true_effect"][0], true_curve.iloc[-1]):
        assert reported == pytest.approx(plain["true_effect"])


def test_krigings_slopes_have_the_errors_that_gpboost_reports():
    pytest.importorskip("gpboost")
    frame = field(nothing, side=20)
    model = geodose.ConformalDoseRegressor(treatment="rate").fit(frame, "crop")
    process = kriging.fit_process(model._analysis.model.all_fits()[-1], 30, "exponential")
    theirs = kriging.vecchia_model(process.field.places, "exponential", 30)
    theirs.fit(y=process.field.residual, X=process.regressors)
    their_field = replace(process.field, parameters=theirs.get_cov_pars(format_pandas=False))
    process = replace(process, field=their_field)
    back = np.linalg.pinv(process.basis)
    ours = back @ process.slope_covariance(np.random.default_rng(0)) @ back.T
    reported = theirs.get_coef(std_err=True, format_pandas=False)[1]
    assert np.sqrt(ours.diagonal()) == pytest.approx(reported, rel=0.05)
