"""Reading a profile, and the job script that it gives."""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest
from clusters.rig import AWKWARD_NAME, output_of, write_profile
from typer.testing import CliRunner

import geodose
from geodose.cli.cluster import app
from geodose.clusters import batch_systems, check
from geodose.clusters.compute import Compute
from geodose.clusters.connect import connect
from geodose.clusters.profile import read_profile
from geodose.clusters.scheduler import temporary_credentials
from geodose.clusters.script import preview_script
from geodose.errors import InputError

SHIPPED = Path(__file__).parents[2] / "cluster"


@pytest.fixture(autouse=True)
def not_torque(monkeypatch):
    """Keeps these tests from asking a real qstat that the machine may have."""
    monkeypatch.setattr("geodose.clusters.script.is_torque", lambda: False)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"qeue": "long"}, "Did you mean 'queue'"),
        ({"cores": None}, "'cores' is missing"),
        ({"cores": True}, "cores"),
        ({"system": "lsf"}, "'slurm' or 'pbs'"),
        ({"walltime": 90}, "hours, minutes and seconds"),
        ({"walltime": "10:00"}, "hours, minutes and seconds"),
        ({"walltime": "00:00:20"}, "too short"),
        ({"memory": 16}, "with its unit"),
        ({"memory": "4GB", "cores": 32}, "whole job"),
        ({"min_jobs": 3}, "exceeds max_jobs"),
        ({"queue": "a\ntouch ran"}, "queue"),
        ({"worker_interface": "$(id)"}, "worker_interface"),
        ({"directives": ["--qos=a\ntouch ran"]}, "one line"),
        ({"resources": "ncpus=1"}, "PBS only"),
        ({"skip_directives": ["--memory"]}, "Did you mean '--mem'"),
    ],
)
def test_a_bad_profile_is_explained(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        Compute(profile=write_profile(tmp_path, **changes)).validate()


def test_an_unreadable_profile_is_explained(tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        read_profile(tmp_path / "a.toml")
    (tmp_path / "a.toml").write_text("cores = ")
    with pytest.raises(InputError, match="not valid TOML"):
        read_profile(tmp_path / "a.toml")


@pytest.mark.parametrize(("system", "line"), [("slurm", "--mem=32G"), ("pbs", "ncpus=8:mem=32GB")])
def test_shipped_profiles_print_and_their_commented_keys_are_real(tmp_path, system, line):
    shipped = SHIPPED / f"{system}.toml"
    result = CliRunner().invoke(app, ["script", str(shipped), "--out", str(tmp_path / "run")])
    assert line in result.output and "--tls-key" in result.output
    assert result.output == geodose.check_cluster(shipped, tmp_path / "run", submit=False)
    assert not (tmp_path / "run").exists()
    for setting in re.findall(r"(?m)^# (\w+ = .*)", shipped.read_text()):
        (tmp_path / "a.toml").write_text(f"{shipped.read_text()}{setting}\n")
        read_profile(tmp_path / "a.toml")


@pytest.mark.parametrize("system", ["slurm", "pbs"])
def test_paths_reach_the_worker_as_text(tmp_path, monkeypatch, system):
    folder = tmp_path / f"{AWKWARD_NAME}\ntouch ran"
    (folder / "logs").mkdir(parents=True)
    monkeypatch.chdir(folder)
    python = folder / "python"
    python.write_text('#!/bin/sh\nprintf \'%s\\0\' "$PWD" "$@"')
    python.chmod(0o755)
    script = preview_script(
        read_profile(write_profile(tmp_path, system, python=str(python))), folder
    )
    output_of("bash", input=script, env=os.environ | {"SLURM_JOB_ID": "7", "PBS_JOBID": "7.head"})
    words = (folder / "logs" / "job-7.log").read_text().split("\0")
    assert words[0] == str(folder)
    assert Path(words[words.index("--tls-key") + 1]).parents[1] == folder
    assert not list(tmp_path.rglob("ran"))


@pytest.mark.parametrize("walltime", ["00:01:00", "00:30:00", "168:00:00"])
def test_workers_retire_before_the_walltime(tmp_path, walltime):
    profile = read_profile(write_profile(tmp_path, walltime=walltime))
    times = re.search(
        r"--lifetime (\d+)s --lifetime-stagger (\d+)s", preview_script(profile, tmp_path)
    )
    lifetime, stagger = map(int, times.groups())
    assert 0 < stagger < lifetime / 2 and lifetime + stagger <= profile.walltime_seconds - 30


def test_from_python_the_check_names_arguments(tmp_path):
    with pytest.raises(InputError, match=r"^`out` s3://bucket/run is an address"):
        geodose.check_cluster(write_profile(tmp_path), "s3://bucket/run")


def test_a_line_break_in_the_folder_is_refused_for_tls(tmp_path):
    with pytest.raises(InputError, match="line break"), temporary_credentials(tmp_path / "a\nb"):
        pass


def test_ctrl_c_survives_the_import_of_dask_jobqueue():
    code = "import signal, geodose.clusters.script; print(signal.getsignal(signal.SIGINT))"
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    assert "default_int_handler" in output_of(sys.executable, "-c", restore + code)


def test_a_machine_without_the_batch_system_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with (
        pytest.raises(InputError, match="sbatch is not on the PATH"),
        connect(Compute(profile=write_profile(tmp_path)), tmp_path, print),
    ):
        pass


def test_qstat_rows_of_ended_jobs_are_not_live(tmp_path, monkeypatch):
    def table(*words):
        return (
            "Job ID     Username Queue Jobname SessID NDS TSK Memory Time  S Time\n"
            "---------- -------- ----- ------- ------ --- --- ------ ----- - -----\n"
            "11.head    me       workq geodose   4242   1   8   32gb 01:00 R 00:03\n"
            "12.head-0* me       workq geodose     --   1   8   32gb 01:00 Q   -- \n"
            "13         me       workq geodose     --   1   8   32gb 01:00 C 00:09\n"
        )

    monkeypatch.setattr(batch_systems, "run_command", table)
    queue = batch_systems.Pbs(read_profile(write_profile(tmp_path, "pbs")), tmp_path)
    listed = queue.quantiles_at(
        [batch_systems.JobId(number) for number in ("11", "12", "13", "14")]
    )
    states = {job.number: about.state.name for job, about in listed.items()}
    assert states == {"11": "RUNNING", "12": "QUEUED", "13": "ENDED"}


@pytest.mark.parametrize(
    ("system", "changes", "gone", "kept"),
    [
        ("slurm", {"skip_directives": ["--mem"]}, "#SBATCH --mem", "#SBATCH -t"),
        ("slurm", {"directives": ["--mem-per-cpu=2G"]}, "--mem=", "#SBATCH --mem-per-cpu=2G"),
        ("pbs", {"skip_directives": ["-l select"]}, "select=", "#PBS -l walltime"),
    ],
)
def test_a_default_directive_can_be_dropped(tmp_path, system, changes, gone, kept):
    script = preview_script(read_profile(write_profile(tmp_path, system, **changes)), tmp_path)
    assert gone not in script and kept in script


def test_the_check_names_another_version_and_a_private_disk(tmp_path, monkeypatch):
    def ask(function, *arguments):
        if function is shutil.copyfile:
            raise FileNotFoundError(2, "No such file or directory")
        return "0.1" if arguments == ("zarr",) else function(*arguments)

    assert re.match(
        r"versions: zarr is \S+ here and 0.1 on the worker\.", check._version_problem(ask)
    )
    assert "worker cannot use" in check._store_problem(ask, tmp_path)
    monkeypatch.setattr(check, "_VISIBLE_SECONDS", 0)
    assert "not visible here" in check._store_problem(lambda *_: None, tmp_path)
