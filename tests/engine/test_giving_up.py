"""A run that cannot progress stops soon, cancels its jobs, says why, and can be resumed."""

import errno
import resource
import subprocess
import sys
import time

import pytest
from clusters.network import network_of
from clusters.rig import write_profile
from engine.lab import BLOCKS, MAIN, command, tables

import geodose
from geodose import InputError
from geodose.clusters import batch, jobs
from geodose.engine.execution.dispatch import STREAK
from geodose.engine.store.records import NOT_TRIED
from geodose.engine.store.results import ResultStore

SECOND = """
[configurations.second]
scenario = "controlled"
substrate = "lattice-17"
split = "given"
"""


def on_site(lab, site, **changes):
    return lab.run(client=None, cluster=write_profile(lab.folder, site.system, **changes))


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT])
def test_a_full_disk_stops_the_run_at_once(lab, expected, monkeypatch, code):
    def write(*arguments):
        raise OSError(code, "No room")

    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"No room.*resumes"):
        patch.setattr(ResultStore, "write", write)
        lab.run(replications=40)
    assert len(set(lab.calls("fit"))) <= 4
    lab.run()
    assert tables(lab.out) == expected


@pytest.mark.slow
def test_when_every_fit_fails_alike_the_rest_are_not_tried(lab):
    (lab.folder / "fail-fit").write_text("only")
    run = lab.run(replications=40)
    tried = {f.replication for f in run.failures if not f.error.startswith(NOT_TRIED)}
    assert STREAK <= len(tried) <= len(set(lab.calls("fit"))) <= STREAK + 4
    assert len(run.failures) == run.total_blocks and run.status == "failed"
    assert run.failures[0].error == "ArithmeticError: no fit"
    lab.clear("fail-fit")
    assert lab.run(replications=40).status == "finished"


@pytest.mark.slow
def test_one_configuration_that_always_fails_does_not_take_the_others_with_it(lab):
    lab.toml.write_text(lab.toml.read_text() + SECOND)
    (lab.folder / "fail-fit").write_text("second")
    run = lab.run(replications=20)
    assert {f.configuration for f in run.failures} == {"second"} and run.finished_blocks == 60
    assert sum(f.error.startswith(NOT_TRIED) for f in run.failures) >= 30


@pytest.mark.slow
def test_a_resume_reaches_the_blocks_behind_a_streak(lab):
    (lab.folder / "fail-fit").write_text(" ".join(map(str, range(1, 11))))
    finished = [lab.run(replications=20).finished_blocks for _ in range(3)]
    assert finished[0] == 0 and finished[-1] == 30


@pytest.mark.slow
def test_when_every_fit_kills_its_worker_the_rest_are_not_tried(lab, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")  # fewer restarts
    lab.set("die-in-fit")
    program = "import geodose.engine.execution.dispatch as s; s.STREAK = 2;" + MAIN
    driver = lab.start("--workers", 1, "--replications", 40, program=program)
    assert "worker died" in driver.communicate(timeout=400)[1] and driver.returncode == 1
    assert len(lab.calls("fit")) <= 8


@pytest.mark.slow
def test_a_fit_that_outlasts_its_worker_asks_for_more_walltime(lab, site, expected, monkeypatch):
    for module in ("script", "batch"):
        monkeypatch.setattr(f"geodose.clusters.{module}.lifetime_seconds", lambda _: 8)
    lab.set("slow-fit")
    with pytest.raises(InputError, match="Raise walltime"):
        on_site(lab, site, walltime="00:01:00")
    assert 2 <= len(site.jobs()) <= 4 and not site.live()
    lab.clear("slow-fit")
    lab.run()
    assert tables(lab.out) == expected


@pytest.mark.slow
@pytest.mark.parametrize("system", ["slurm"])
def test_a_run_outlasts_a_batch_system_that_does_not_answer(lab, site, expected):
    site.set(failing={site.submit: "Socket timed out on send/recv operation"})
    driver = lab.start("--cluster", write_profile(lab.folder, site.system))
    while len(site.calls(site.submit)) < 3:
        assert driver.poll() is None
        time.sleep(0.1)
    assert "Jobs: 0 running, 0 queued" in command("status", lab.out).stdout
    site.set(failing={})
    printed, errors = driver.communicate(timeout=180)
    assert (driver.returncode, errors, printed.count("Socket timed out")) == (0, "", 1)
    assert tables(lab.out) == expected


@pytest.mark.parametrize(
    ("settings", "timeout", "message"),
    [
        ({"pending": "Priority", "cache_seconds": 0}, 2, r"still queued \(Priority\)"),
        ({"pending": "PartitionTimeLimit"}, 90, "can never start: PartitionTimeLimit"),
        ({"limit": 0}, 0.5, "(?is)rejected the job.*limit.*once that has passed"),
    ],
)
@pytest.mark.slow
def test_jobs_that_do_not_start_are_explained(lab, site, monkeypatch, settings, timeout, message):
    monkeypatch.setattr(batch, "STEP_SECONDS", 0.1)
    monkeypatch.setattr(jobs, "FIRST_WAIT", 0.1)
    site.set(**settings)
    with pytest.raises(InputError, match=message):
        on_site(lab, site, timeout=timeout)
    assert geodose.open_run(lab.out).status == "stopped"


@pytest.mark.slow
@pytest.mark.parametrize(("system", "slow"), [("slurm", "worker"), ("pbs", "shell")])
def test_a_slow_start_is_named_as_the_cause(lab, site, slow):
    (lab.folder / "slow").mkdir()
    (lab.folder / "slow/sitecustomize.py").write_text(
        "import sys, time\nif '--multiprocessing-fork' in sys.orig_argv: time.sleep(600)"
    )
    setup = f"export PYTHONPATH={lab.folder / 'slow'}" if slow == "worker" else "sleep 600"
    with pytest.raises(InputError, match="Raise start_timeout") as raised:
        on_site(lab, site, setup=[setup], start_timeout=4 if slow == "worker" else 1)
    assert "interface" not in str(raised.value)


@pytest.mark.slow
@pytest.mark.parametrize("system", ["slurm"])
def test_a_worker_that_cannot_reach_the_scheduler_is_not_called_slow(lab, site):
    with network_of(lab.folder, "apart") as network:
        site.set(hosts={"apart": network.on("apart")})  # whose loopback is its own
        with pytest.raises(InputError, match="cannot reach the scheduler"):
            on_site(lab, site, setup=["export DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT=1s"])


def test_the_limit_on_open_files_is_raised_or_else_checked_first():
    program = """
import resource, sys
from geodose.clusters.local_pool import raise_open_file_limit
resource.setrlimit(resource.RLIMIT_NOFILE, (64, 1000))
raise_open_file_limit(100, "max_jobs")
print(resource.getrlimit(resource.RLIMIT_NOFILE))
raise_open_file_limit(500, "max_jobs")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "(1000, 1000)\n" and "Lower max_jobs to 200 workers" in done.stderr


def test_a_profile_too_large_for_the_open_files_submits_nothing(lab, site, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1024, 1024))
    monkeypatch.setattr(resource, "setrlimit", lambda *_: None)
    with pytest.raises(InputError, match="open files"):
        on_site(lab, site, max_jobs=500)
    assert not site.jobs() and geodose.open_run(lab.out).total_blocks == BLOCKS


@pytest.mark.parametrize(
    "words",
    [
        "run quickstart --out s3://bucket/run",
        "run quickstart --out run --fit-cache gs://bucket/fits",
        "evaluate t.csv --outcome y --out abfs://bucket/run",
        "predict t.csv --outcome y --out s3://bucket/sets.csv",
        "predict t.csv --outcome y --out o.csv --plots s3://bucket/plots",
        "prescribe t.csv --outcome y --price 1 --cost 0 --out o.csv --run-dir s3://bucket/run",
        "response t.csv --outcome y --out /vsis3/bucket/curve.csv",
        "substrate --raster r.tif --out s3://bucket/land.zarr",
        "report run --out s3://bucket/report",
        "cluster check slurm.toml --out s3://bucket/run",
    ],
)
def test_an_address_is_never_taken_for_a_local_path(tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="is an address"):
        command(*words.split())
    with pytest.raises(InputError, match="is an address"):
        geodose.run_experiment("quickstart", "s3://bucket/run")
    assert not list(tmp_path.iterdir())
