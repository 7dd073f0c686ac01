"""The `effects` study, against the stored queries, and kriging's errors against GPBoost's own."""

from dataclasses import replace

import numpy as np
import pytest
from engine.lab import threads
from predict.fields import field, nothing

import geodose
from geodose.methods.peers import kriging
from geodose.report.studies.effects import by_replication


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
    assert list(table.index) == ["M8", "kriging"] and table["varied"].tolist() == [1, 0]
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


def test_krigings_slopes_have_the_errors_that_gpboost_reports():
    pytest.importorskip("gpboost")
    frame = field(nothing, side=20)
    model = geodose.ConformalDoseRegressor(treatment="rate").fit(frame, "crop")
    process = kriging.fit_process(model._analysis.model.all_fits()[-1], 30, "exponential")
    theirs = kriging._model(process.places, "exponential", 30)
    theirs.fit(y=process.residual, X=process.regressors)
    process = replace(process, parameters=theirs.get_cov_pars(format_pandas=False))
    back = np.linalg.pinv(process.basis)
    ours = back @ process.slope_covariance(np.random.default_rng(0)) @ back.T
    reported = theirs.get_coef(std_err=True, format_pandas=False)[1]
    assert np.sqrt(ours.diagonal()) == pytest.approx(reported, rel=0.05)
