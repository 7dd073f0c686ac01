"""The bundled experiments are what their descriptions say."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geodose
from geodose.design.draw import training_key
from geodose.design.load import load_experiment
from geodose.design.replication import Replication
from geodose.design.substrates import simulation_substrate
from geodose.engine.execution.plan import make_plan
from geodose.errors import InputError
from geodose.report.studies.catalogue import compute_studies
from geodose.spatial.substrate_store import write_substrate

DOCS = Path(__file__).parents[2] / "docs"


def queries(name, **settings):
    return make_plan(load_experiment(name, **settings)).manifest.query_count


@pytest.mark.parametrize(
    "name",
    ["xgb-confirmation", "oracle", "vecchia", "treatment-density", "comparators", "endpoints"],
)
def test_extensions_of_the_benchmark_train_on_its_data(name):
    def keys(experiment):
        return {training_key(Replication(experiment, c, 1)) for c in experiment.configurations}

    assert keys(load_experiment(name)) <= keys(load_experiment("minedosebench"))


def test_the_controlled_experiments_have_their_stated_size():
    experiment = load_experiment("controlled")
    counts = {}
    for name in experiment.configurations:
        part = re.match("ST|S|L", name)[0]
        counts[part] = counts.get(part, 0) + len(experiment.replications_of(name))
    assert counts == {"S": 3000, "L": 600, "ST": 590}
    assert queries("controlled") == 4190 * 12


@pytest.mark.slow
def test_the_audits_have_their_stated_size():
    assert (queries("vecchia"), queries("leave-site-out")) == (2700, 375)


def test_bundled_experiments_look_in_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load_experiment("sentinel2").data.path == tmp_path / "sentinel2.zarr"
    hunter = load_experiment("hunter")
    assert hunter.configurations["S1_BASE"].substrate == str(tmp_path / "hunter.zarr")
    assert hunter.folder == tmp_path


@pytest.mark.parametrize(
    ("study", "message"),
    [("moran_i", "Did you mean 'morans_i'"), ("no_such:f", "Cannot load"), ("os:sep", "function")],
)
def test_a_wrong_study_fails_before_the_run(study, message, tmp_path):
    with pytest.raises(InputError, match=message):
        geodose.run_experiment("quickstart", tmp_path / "run", studies=[study])
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_the_nsw_study_runs_on_synthetic_mines(run_of, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    mines = simulation_substrate("stand-in")
    mines = mines.take(np.flatnonzero(pd.Series(mines.site).groupby(mines.site).cumcount() < 400))
    names = [*load_experiment("nsw").data.features, "pv_change", "pv_2025"]
    columns = pd.DataFrame(rng.normal(0, 0.1, (len(mines), len(names))), columns=names)
    columns["ue_max"] = rng.uniform(0, 21, len(mines))
    write_substrate(replace(mines, columns=columns), tmp_path / "nsw.zarr")
    with pytest.raises(InputError, match="outcome's year"):
        queries("nsw", data={"features": ["pv_2025"]})

    flat = {"learners": ["sklearn.linear_model:Ridge"], "methods": ["M1", "M3", "M6"]}
    run = run_of("nsw", replications=1, targets=1, **flat)
    designs, transfer = compute_studies(run, run.experiment.studies, trust=False)
    assert set(designs.tables[""].method) == {"M1", "M3"}
    assert designs.tables[""].configuration.nunique() == 6
    refusals = transfer.tables[""].commonest_refusal.fillna("").tolist()
    assert refusals == ["", "NO_LOCAL_CALIBRATION", "NO_TREATMENT"]


@pytest.mark.slow
def test_the_documented_extensions_run_on_two_workers(tmp_path):
    blocks = re.findall(
        r'```\w+ title="(.+?)"\n(.*?)```', (DOCS / "extending.md").read_text(), re.S
    )
    (tmp_path / "code").mkdir()
    for name, code in blocks:
        (tmp_path / "code" / name).write_text(code)
    program = [sys.executable, "-m", "geodose"]
    arguments = ["run", "code/mine.toml", "--out", "run", "--workers", "2"]
    done = subprocess.run([*program, *arguments], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "The site where each method covers least" in done.stdout
    table = pd.read_csv(tmp_path / "run/report/own-extras-worst-site.csv")
    assert table.data.tolist() == ["generated stand-in"] * 2
    rows = geodose.open_run(tmp_path / "run").queries().query("replication == 1")
    assert rows.width.round(9).groupby(rows.method).nunique().to_dict() == {"M1": 1, "by-site": 5}


def test_the_in_sample_variant_of_the_results_page_changes_the_sets(run_of, monkeypatch):
    monkeypatch.syspath_prepend(DOCS.parent / "benchmarks/results")
    experiment = {
        "learners": ["oracle"],
        "methods": ["M3", "in-sample"],
        "method": {"in-sample": {"use": "in_sample:ResidualInSample"}},
        "defaults": {"scenario": "controlled", "substrate": "lattice-25", "split": "given"},
        "configurations": {"strong": {"rho": 0.9}},
    }
    usual, in_sample = run_of(experiment, replications=1, targets=4).summary.mean_width
    assert abs(in_sample / usual - 1) > 1e-3
