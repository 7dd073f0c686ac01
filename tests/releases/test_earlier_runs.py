"""A run of an earlier release is served as it is if it is finished, and else computed afresh.

predict-0.1.0/ holds made-up plots, and the run and the sets that geodose 0.1.0 made of them with
COMMAND and `--method M1`. Without that flag the folder must keep its method. It is never remade.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from engine.lab import command, threads
from sklearn.linear_model import LinearRegression

import geodose
from geodose.engine.store.manifest import RESULTS_REVISION
from geodose.methods.rehearsal.method import Rehearsal

HERE = Path(__file__).parent
COMMAND = (
    "predict plots.csv --outcome crop --treatment rate --site farm --dose 10 --dose 25 "
    "--alpha 0.04 --run-dir run --out again.csv --workers 1"
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "predict-0.1.0", tmp_path / "copy"))
    return Path.cwd()


def stored(run):
    parts = [*(run / "results.zarr").rglob("c.*"), *(run / "substrates").rglob("c.*")]
    return {path: path.read_bytes() for path in parts}


def test_the_same_command_on_a_finished_run_changes_no_set(folder):
    before = stored(folder / "run")
    for _ in range(2):
        result = command(*COMMAND.split())
        assert result.exit_code == 0 and "kept as they are" in result.output
        then, now = pd.read_csv("sets.csv"), pd.read_csv("again.csv")
        pd.testing.assert_frame_equal(now[then.columns], then)
    assert stored(folder / "run") == before


@pytest.mark.slow
def test_an_unfinished_run_is_finished_afresh_and_its_blocks_are_kept(folder):
    min((folder / "run/results.zarr/answers").glob("c.*")).unlink()
    before = geodose.open_run("run").queries()
    result = command(*COMMAND.split())
    assert result.exit_code == 0 and "computed afresh" in result.output
    assert geodose.open_run("run").status == "finished"
    pd.testing.assert_frame_equal(geodose.open_run("run/results-revision-1").queries(), before)
    fresh = COMMAND.replace("run --out again", "new --out fresh").split()
    assert command(*fresh, "--method", "M1").exit_code == 0
    assert Path("again.csv").read_bytes() == Path("fresh.csv").read_bytes()


def test_replications_are_not_added_to_a_run_of_a_later_revision(tmp_path):
    lattice = {"scenario": "controlled", "substrate": "lattice-17", "split": "given"}
    experiment = {"defaults": lattice, "learners": ["oracle"], "methods": ["M1"]}
    with threads(1) as cluster, cluster.get_client() as client:
        geodose.run_experiment(experiment, tmp_path, client=client, replications=1)
        manifest = json.loads((tmp_path / "run.json").read_text())
        manifest["results_revision"] += 1
        (tmp_path / "run.json").write_text(json.dumps(manifest))
        same = geodose.run_experiment(experiment, tmp_path, client=client, replications=1)
        assert same.status == "finished"
        with pytest.raises(geodose.InputError, match="Upgrade geodose"):
            geodose.run_experiment(experiment, tmp_path, client=client, replications=2)


def mean_bounds(method):
    method = Rehearsal(without=("forest",)) if method == "M8 without its forest" else method
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(0, 20, (700, 4)), columns=["x", "y", "soil", "rate"])
    crop = np.sin(frame["x"] / 3) + frame["soil"] / 9 + frame["rate"] / 5 + rng.normal(0, 0.3, 700)
    model = geodose.ConformalDoseRegressor(
        LinearRegression(), treatment="rate", method=method, alpha=0.3, domain=(-9, 15)
    )
    return (
        model.fit(frame, crop).predict_sets(frame[:50], dose=12)[["lower", "upper"]].mean().tolist()
    )


RECORDED = json.loads((HERE / "results_revision.json").read_text())


@pytest.mark.parametrize("method", RECORDED["mean_bounds"])
def test_results_change_only_with_their_revision(method):
    """This says nothing of whether the sets are right, only that a resume may trust them."""
    advice = "Raise RESULTS_REVISION, and record the new figures in results_revision.json."
    assert RECORDED["revision"] == RESULTS_REVISION, advice
    # The forest sums in single precision, in an order that depends on the processor's vector
    # width. That moves M8's figures by up to 0.003 between machines, and no other method's.
    tolerance = 5e-3 if method == "M8" else 1e-4
    recorded = RECORDED["mean_bounds"][method]
    assert mean_bounds(method) == pytest.approx(recorded, abs=tolerance), advice
