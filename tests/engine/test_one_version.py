"""A run's results come from one version of the code, on hosts that see its files."""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
from clusters.network import blind_to
from clusters.rig import wait_until, write_profile
from distributed import Client
from engine.lab import tables, threads

import geodose
from geodose import InputError
from geodose.design.load import load_experiment
from geodose.engine.execution.own_modules import OwnModules


def edit(path):
    path.write_text(path.read_text().replace("HALF_WIDTH = 0.5", "HALF_WIDTH = 0.7"))


def move_the_width_to_a_helper(lab):
    """Which the probe imports only when it needs it."""
    probe = lab.folder / "probe.py"
    lazily = "        from widths.chosen import HALF_WIDTH\n        pieces = "
    text = probe.read_text().replace("HALF_WIDTH = 0.5", "").replace("        pieces = ", lazily)
    probe.write_text(text)
    (lab.folder / "widths").mkdir()
    (lab.folder / "widths/__init__.py").touch()
    (lab.folder / "widths/chosen.py").write_text("from .values import HALF_WIDTH")
    (lab.folder / "widths/values.py").write_text("HALF_WIDTH = 0.5")
    return lab.folder / "widths/values.py"


@pytest.fixture
def other_geodose(tmp_path):
    """A folder with a copy that differs in one comment."""
    copy = tmp_path / "elsewhere" / "geodose"
    shutil.copytree(Path(geodose.__file__).parent, copy, ignore=shutil.ignore_patterns("*.nb?"))
    (copy / "seeds.py").write_text((copy / "seeds.py").read_text() + "# another\n")
    return copy.parent


@pytest.fixture
def said(monkeypatch):
    """Not `caplog`, whose level Dask raises when a worker starts in this process."""
    lines = []
    monkeypatch.setattr("geodose.api.messages.logger.log", lambda level, line: lines.append(line))
    return lines


@contextmanager
def worker_process(address, *prefix):
    words = [sys.executable, "-P", "-m", "geodose.clusters.local_worker"]
    with subprocess.Popen([*prefix, *words], stdin=subprocess.PIPE, text=True) as worker:
        worker.stdin.write(json.dumps([address, os.devnull]) + "\n")
        worker.stdin.flush()
        try:
            yield worker
        finally:
            worker.kill()


def test_own_modules_are_followed_through_imports_but_not_into_libraries(lab):
    helper = move_the_width_to_a_helper(lab)
    modules = OwnModules(load_experiment(lab.toml))
    assert list(modules.fingerprints) == ["probe", "widths", "widths.chosen", "widths.values"]
    edit(helper)
    with modules:
        from widths.chosen import HALF_WIDTH
    assert HALF_WIDTH == 0.5 and modules not in sys.meta_path


def test_a_resume_refuses_an_edited_helper(lab):
    helper = move_the_width_to_a_helper(lab)
    lab.run(replications=1)
    edit(helper)
    with pytest.raises(InputError, match=r"module widths\.values has changed"):
        lab.run()


@pytest.mark.slow
def test_a_worker_that_starts_after_an_edit_runs_the_recorded_code(lab, expected):
    helper = move_the_width_to_a_helper(lab)
    lab.set("hold")
    driver = lab.start("--workers", 1)
    worker = psutil.Process(lab.holder())
    edit(helper)
    (lab.folder / "probe.py").write_text("raise SystemExit('half written')")
    worker.kill()
    lab.clear("hold")
    assert driver.communicate(timeout=180)[1] == "" and driver.returncode == 0
    assert tables(lab.out) == expected


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["geodose", "folder"])
def test_an_unfit_worker_that_joins_is_named_and_retired(lab, expected, other_geodose, said, fault):
    lab.out.mkdir()
    prefix = blind_to(lab.out) if fault == "folder" else ["env", f"PYTHONPATH={other_geodose}"]
    with (
        threads(0, dashboard=False) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        running = pool.submit(lab.run, client=client)
        wait_until(lambda: cluster.scheduler.tasks)
        with worker_process(cluster.scheduler_address, *prefix) as worker:
            worker.wait(120)
        assert lab.calls() == []
        cluster.scale(1)
        assert running.result().failures == []
    note = "on blind was turned away: it cannot see" if fault == "folder" else "it has geodose"
    assert sum(note in line for line in said) == 1
    assert tables(lab.out) == expected


@pytest.mark.slow
def test_a_cluster_of_another_geodose_is_refused_and_left_alone(lab, other_geodose):
    with (
        threads(0, dashboard=False) as cluster,
        Client(cluster, set_as_default=False) as client,
        worker_process(cluster.scheduler_address, "env", f"PYTHONPATH={other_geodose}"),
    ):
        client.wait_for_workers(1, timeout=120)
        with pytest.raises(InputError, match=r"No worker can take part.*has geodose"):
            lab.run(client=client)
        assert client.submit(abs, -1).result() == 1


@pytest.mark.slow
def test_a_host_that_loses_the_folder_mid_run_fails_no_block(lab, expected, said):
    lab.out.mkdir()
    blind_to(lab.out)  # skips where that cannot be done
    with (
        threads(0, dashboard=False) as cluster,
        Client(cluster, set_as_default=False) as client,
        worker_process(cluster.scheduler_address, "unshare", "--mount") as worker,
    ):
        with lab.held(client=client) as running:
            hide = ["mount", "-t", "tmpfs", "tmpfs", lab.out]
            subprocess.run(["nsenter", "--mount", "--target", str(worker.pid), *hide], check=True)
            lab.clear("hold")
            try:
                worker.wait(60)
            finally:
                cluster.scale(1)
        assert running.result().failures == []
    assert sum("it cannot see the run's folder" in line for line in said) == 1
    assert tables(lab.out) == expected


@pytest.mark.slow
@pytest.mark.parametrize("system", ["pbs"])
def test_jobs_of_another_geodose_end_the_run(lab, site, other_geodose):
    setup = [f"export PYTHONPATH={other_geodose}"]
    profile = write_profile(lab.folder, site.system, python=sys.executable, setup=setup)
    with pytest.raises(InputError, match=r"can take part.*has geodose"):
        lab.run(client=None, cluster=profile)
    assert lab.calls() == [] and len(site.jobs()) <= 3


@pytest.mark.slow
def test_a_node_that_cannot_see_the_folder_is_named_and_passed_over(lab, site, expected, caplog):
    lab.out.mkdir()
    site.set(hosts={"blind": blind_to(lab.out), "node2": []})
    with caplog.at_level("INFO", "geodose"):
        lab.run(client=None, cluster=write_profile(lab.folder, site.system))
    assert "blind may not see the run's folder" in caplog.text and tables(lab.out) == expected
