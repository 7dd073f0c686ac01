"""Real jobs, on the SLURM of `.ci/slurm`. PBS goes through its Torque wrappers."""

import os
import socket
import ssl
import stat
import sys
import time
from pathlib import Path

import pytest
from clusters.rig import (
    AWKWARD_NAME,
    listening_hosts,
    output_of,
    queued_jobs,
    result_of,
    wait_until,
    write_profile,
)
from distributed import Client, Security
from typer.testing import CliRunner

from geodose.cli.cluster import app
from geodose.clusters import jobs
from geodose.clusters.compute import Compute
from geodose.clusters.connect import connect
from geodose.errors import InputError

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("slurm")]
SHIPPED = Path(__file__).parents[2] / "cluster"


def job_of_a_task(link):
    return result_of(link.client.submit(os.getenv, "SLURM_JOB_ID", pure=False), link)


def assert_strangers_are_refused(address, certificate):
    # The stranger trusts the scheduler, so only the scheduler can be the one to refuse.
    context = ssl.create_default_context(cafile=certificate)
    port = int(address.rpartition(":")[2])
    with (
        pytest.raises((ssl.SSLError, ConnectionError)),
        socket.create_connection(("127.0.0.1", port), timeout=10) as plain,
        context.wrap_socket(plain, server_hostname="dask-internal") as secured,
    ):
        if not secured.recv(1):
            raise ConnectionResetError
    with pytest.raises(OSError):
        Client(address, security=Security.temporary(), timeout=0.5)


@pytest.mark.parametrize(("system", "cores"), [("slurm", 2), ("pbs", 1)])
def test_jobs_are_private_replaced_and_cancelled(tmp_path, capfd, system, cores):
    folder, said = tmp_path / AWKWARD_NAME, []
    compute = Compute(profile=write_profile(tmp_path, system, cores=cores))
    with pytest.raises(KeyboardInterrupt), connect(compute, folder, said.append) as link:
        assert link.capacity() == cores
        first = job_of_a_task(link)
        (key,) = folder.glob("*/key.pem")
        assert [stat.S_IMODE(path.stat().st_mode) for path in (key.parent, key)] == [0o700, 0o600]
        workers = link.client.run(os.getpid)
        assert listening_hosts(os.getpid(), *workers.values()) == {"127.0.0.1"}
        for address in (link.client.scheduler.address, next(iter(workers))):
            assert_strangers_are_refused(address, key.with_name("certificate.pem"))

        output_of("scancel", first)
        wait_until(lambda: first not in queued_jobs())
        assert int(job_of_a_task(link)) == int(first) + 1
        endless = link.client.submit(time.sleep, 3600)
        wait_until(lambda: any(link.client.processing().values()))
        raise KeyboardInterrupt
    assert endless.status != "finished"
    assert [path.name for path in folder.iterdir()] == ["logs"]
    assert "Registered to" in (folder / "logs" / f"job-{first}.log").read_text()
    assert not list(tmp_path.rglob("ran")) and not Path("ran").exists()
    assert "ssh -N -L" in said[1] and capfd.readouterr().err == ""


def test_jobs_follow_the_demand(tmp_path, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    monkeypatch.setattr(jobs, "IDLE_SECONDS", 1)
    profile = write_profile(tmp_path, max_jobs=3, directives=["--hold"])
    with connect(Compute(profile=profile), tmp_path, print) as link:
        tasks = link.client.map(abs, range(10))
        wait_until(lambda: len(queued_jobs()) == 3)
        waiting = queued_jobs()[0]
        output_of("scancel", waiting)
        wait_until(lambda: len(set(queued_jobs()) - {waiting}) == 3)
        link.client.cancel(tasks)
        wait_until(lambda: not queued_jobs())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"queue": "absent"}, "(?s)sbatch rejected the job.*invalid partition"),
        ({"system": "pbs", "queue": "absent"}, "(?s)qsub rejected the job.*invalid partition"),
        ({"setup": ["echo no such module; exit 1"], "max_jobs": 3}, "(?s)ended.*no such module"),
        ({"directives": ["--hold"], "timeout": 5}, r"still queued \(JobHeld"),
        ({"system": "pbs", "directives": ["-h"], "timeout": 5}, "still queued"),
        ({"login_interface": "ib7"}, "no interface 'ib7'"),
    ],
)
def test_a_cluster_without_workers_says_why(tmp_path, changes, message):
    compute = Compute(profile=write_profile(tmp_path, **changes))
    with pytest.raises(InputError, match=message), connect(compute, tmp_path, print) as link:
        result_of(link.client.map(abs, range(3))[0], link)


def test_a_site_that_wants_memory_by_the_core(tmp_path):
    profile = write_profile(tmp_path, directives=["--mem-per-cpu=1500M"], skip_directives=["-t"])
    with connect(Compute(profile=profile), tmp_path, print) as link:
        job = output_of("scontrol", "show", "job", job_of_a_task(link))
    assert "MinMemoryCPU=1500M" in job and "TimeLimit=00:10:00" not in job


def test_the_profile_wins_over_sbatch_variables(tmp_path, monkeypatch):
    variables = {"TIMELIMIT": "3", "MEM_PER_CPU": "700M", "JOB_NAME": "other", "ACCOUNT": "lab"}
    for name, value in variables.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    profile = write_profile(tmp_path, directives=["--hold"], min_jobs=1)
    with connect(Compute(profile=profile), tmp_path, print):
        job = output_of("scontrol", "show", "job", *wait_until(queued_jobs))
    for words in ("TimeLimit=00:10:00", "MinMemoryNode=2G", "JobName=geodose", "Account=lab"):
        assert words in job


def test_the_check_passes_and_then_names_another_version(tmp_path):
    def check(**changes):
        profile = write_profile(tmp_path, **changes)
        return CliRunner().invoke(app, ["check", str(profile), "--out", str(tmp_path / "run")])

    result = check(tls=False)
    assert result.exit_code == 0 and result.output.count("ok  ") == 3
    assert [path.name for path in tmp_path.iterdir()] == ["slurm.toml"]

    (tmp_path / "zarr-2.0.dist-info").mkdir()
    (tmp_path / "zarr-2.0.dist-info" / "METADATA").write_text("Name: zarr\nVersion: 2.0\n")
    result = check(python=sys.executable, setup=[f"export PYTHONPATH={tmp_path}"])
    assert isinstance(result.exception, InputError)
    assert "here and 2.0 on the worker" in str(result.exception)


# In place of the command: reports where and how its workers run.
REPORTER = """
import os, pathlib, sys
from geodose.clusters.compute import Compute
from geodose.clusters.connect import connect
with connect(Compute(scheduler=sys.argv[-1]), pathlib.Path(), print) as link:
    link.wait_for_threads(int(os.environ["WORKERS"]))
    nodes = link.client.run(os.getenv, "SLURMD_NODENAME")
    pathlib.Path("report").write_text(repr([sys.argv[1:5], nodes]))
"""


@pytest.mark.parametrize(("system", "nodes"), [("slurm", 2), ("pbs", 1)])
def test_a_run_inside_one_allocation(tmp_path, system, nodes):
    folder, tools = tmp_path / "a b;$(touch ran) 'c'", tmp_path / "bin"
    folder.mkdir()
    tools.mkdir()
    stand_ins = {
        "geodose": f"#!{sys.executable}{REPORTER}",
        "pbsdsh": '#!/bin/sh\nexec env -i "$2" "$3"',
    }
    for name, text in stand_ins.items():
        (tools / name).write_text(text)
        (tools / name).chmod(0o755)
    environment = os.environ | {
        "PATH": os.pathsep.join([str(tools), str(Path(sys.executable).parent), os.environ["PATH"]]),
        "INTERFACE": "lo",
        "WORKERS": str(nodes),
        "EXPERIMENT": "quickstart",
        "OUT": "my run",
    }
    script = (SHIPPED / f"{system}-allocation.sh").read_text()
    for large, small in {
        "--ntasks-per-node=16": "--ntasks-per-node=1",
        "select=2:ncpus=16:mpiprocs=16:mem=64gb": "nodes=1:ppn=1",
    }.items():
        script = script.replace(large, small)
    (folder / "job.sh").write_text(script)
    submit = {
        "slurm": ["sbatch", "job.sh", "run", "quickstart", "--out", "my run"],
        "pbs": ["qsub", "job.sh"],
    }[system]
    job = output_of(*submit, cwd=folder, env=environment).split()[-1]
    wait_until(lambda: job not in queued_jobs(), seconds=120)
    report = (folder / "report").read_text()
    assert "['run', 'quickstart', '--out', 'my run']" in report
    assert report.count("tls://127.0.0.1") == nodes
    assert sum(node in report for node in ("node1", "node2")) == nodes
    assert not list(folder.glob(".geodose-*")) and not list(tmp_path.rglob("ran"))
