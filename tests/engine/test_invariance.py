"""How the work is cut up and shared changes no result."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from engine.lab import tables, threads

import geodose
from geodose.design.draw import draw, training_key
from geodose.design.load import load_experiment
from geodose.design.replication import Replication
from geodose.engine.execution import tasks
from geodose.engine.execution.dispatch import fit_request
from geodose.engine.execution.plan import make_plan
from geodose.spatial.splits import Role
from geodose.spatial.substrate_store import StoredSubstrate

METHODS = ["M1", "M2", "M3", "M4", "M5", "M6", "M7"]
QUICK = {"methods": METHODS, "replications": 2, "learner": {"xgb": {"n_estimators": 20}}}


def simulated(folder):
    lattice = {"scenario": "controlled", "substrate": "lattice-40", "split": "given", "dose": 0.5}
    return QUICK | {"targets": 14, "configurations": {"lattice": lattice}}


def tabular(folder):
    rng = np.random.default_rng(0)
    x, y = np.indices((36, 36)).reshape(2, -1) * 10.0
    soil, dose = rng.normal(size=len(x)), rng.uniform(0, 100, len(x))
    crop = soil + dose / 50 + np.sin(x / 60) * np.cos(y / 50) + rng.normal(0, 0.3, len(x))
    columns = {"x": x, "y": y, "soil": soil, "dose": dose, "crop": crop}
    pd.DataFrame(columns).to_csv(folder / "field.csv", index=False)
    data = {"path": folder / "field.csv", "outcome": "crop", "treatment": "dose"}
    data |= {"coords": ["x", "y"], "features": ["soil"]}
    return QUICK | {"targets": 14, "data": data, "configurations": {"field": {"split": "random"}}}


@pytest.mark.parametrize("make", [simulated, tabular])
@pytest.mark.slow
def test_workers_block_size_and_chunk_size_change_nothing(tmp_path, client, make):
    experiment = make(tmp_path)
    with threads(1, dashboard=False) as cluster, Client(cluster, set_as_default=False) as alone:
        whole = geodose.run_experiment(experiment, tmp_path / "whole", client=alone)
    assert whole.total_blocks == 2 and (whole.summary["n_returned"] > 0).all()
    # Blocks of 13 leave a block with a single query.
    for block, chunk in ((13, 300), (4, 97)):
        out = tmp_path / f"blocks-of-{block}"
        geodose.run_experiment(experiment, out, client=client, block_size=block, chunk_size=chunk)
        assert tables(out) == tables(whole.folder)


@pytest.mark.slow
def test_worker_processes_agree_on_the_benchmark(tmp_path, client):
    settings = {"only": "S4_RHO060", "replications": 2, "targets": 6}
    geodose.run_experiment("quickstart", tmp_path / "a", client=client, **settings)
    geodose.run_experiment(
        "quickstart", tmp_path / "b", workers=2, block_size=7, chunk_size=500, **settings
    )
    assert tables(tmp_path / "a") == tables(tmp_path / "b")


def test_a_block_reads_only_the_chunks_that_it_needs(tmp_path, client, monkeypatch):
    experiment = tabular(tmp_path) | {"methods": ["M1", "M5"], "replications": 1}
    run = geodose.run_experiment(experiment, tmp_path / "run", client=client, chunk_size=64)
    manifest = make_plan(load_experiment(experiment)).manifest
    fitted = tasks.fit(
        fit_request(manifest, tasks.Workspace(run.folder, "t"), next(manifest.jobs()))
    )

    read, real = defaultdict(set), StoredSubstrate._read

    def spy(self, name, chunks):
        read[name] |= set(chunks)
        return real(self, name, chunks)

    monkeypatch.setattr(StoredSubstrate, "_read", spy)
    fitted.answer(slice(0, 3), 0)
    own = set(fitted.calibrated.queries.unit[:3] // 64)
    assert read == {"columns": own, "neighbours": own}


def test_configurations_with_the_same_training_data_share_one_fit(lab):
    lattice = {"scenario": "controlled", "substrate": "lattice-17", "split": "given", "family": "f"}
    changes = {"low": {"dose": 0.3}, "high": {"dose": 0.7}, "other": {"rho": 0.1}}
    settings = {"learners": ["probe:Counted"], "replications": 2, "block_size": None}
    settings["configurations"] = {name: lattice | keys for name, keys in changes.items()}
    together = lab.run(only=list(changes), **settings)
    assert len(lab.calls("fit")) == 6 and len(lab.calls("train")) == 4
    alone = lab.run(only="high", out=lab.folder / "alone", **settings)
    pd.testing.assert_frame_equal(together.queries("high"), alone.queries())


def test_an_equal_training_key_means_equal_training_data():
    experiment = load_experiment("minedosebench")
    sharers = defaultdict(list)
    for name in experiment.configurations:
        first, second = (Replication(experiment, name, number) for number in (1, 2))
        assert training_key(first) != training_key(second)
        sharers[training_key(first)].append(first)
    groups = [group for group in sharers.values() if len(group) > 1]
    assert groups
    names = [replication.name for group in groups for replication in group]
    plan = make_plan(load_experiment("minedosebench", replications=1, only=names))

    def training_data(replication):
        layout = plan.manifest.layouts[replication.name]
        true, seen = plan.substrates[layout.substrate], plan.substrates[layout.seen_substrate]
        sample, _ = draw(replication, true, seen)
        units = sample.units(Role.TRAINING)
        design = sample.cells(units).with_dose(sample.doses(units))
        return design.tobytes(), sample.outcome[units].tobytes(), replication.streams.names

    for group in groups:
        assert len(set(map(training_data, group))) == 1


def test_a_bad_chunk_size_is_refused_before_anything_is_made(tmp_path):
    with pytest.raises(geodose.InputError, match="chunk size must be at least 1"):
        geodose.run_experiment("quickstart", tmp_path / "run", chunk_size=0)
    assert not (tmp_path / "run").exists()
