"""What a job takes from the profile, from the driver, and from the user's other settings."""

import os
import re
import stat
from pathlib import Path

import dask
import pytest
from clusters.rig import output_of, wait_until, write_profile
from engine.lab import command

import geodose
from geodose.clusters import batch, batch_systems, jobs
from geodose.clusters.check import check_profile
from geodose.clusters.compute import Compute
from geodose.clusters.connect import connect
from geodose.clusters.profile import read_profile
from geodose.clusters.script import preview_script
from geodose.errors import InputError

SHIPPED = Path(__file__).parents[2] / "cluster"
pbs_only = pytest.mark.parametrize("system", ["pbs"])
slurm_only = pytest.mark.parametrize("system", ["slurm"])


@pytest.fixture
def profile(tmp_path, site):
    def make(**changes):
        changes = {"cores": 8, "memory": "32GiB"} | changes
        return read_profile(write_profile(tmp_path, site.system, **changes))

    return make


@pytest.fixture
def group_umask():
    earlier = os.umask(0o027)
    yield
    os.umask(earlier)


def requests(script):
    lines = [line.removeprefix("#PBS -l ") for line in script.splitlines() if "#PBS -l " in line]
    return [line for line in lines if not line.startswith("walltime")]


def submit(profile, folder):
    """Submit the profile's script as a run does, and give the job's log."""
    logs = folder / "logs"
    logs.mkdir()
    (logs / "job.sh").write_text(preview_script(profile, folder))
    queue = batch_systems.BATCH_SYSTEMS[profile.system](profile, logs)
    return queue.log(queue.submit("job.sh"))


@pytest.mark.usefixtures("group_umask")
def test_a_job_writes_with_the_drivers_umask(tmp_path, site, profile):
    made = tmp_path / "made"
    log = submit(profile(setup=[f"touch {made}", "exit"]), tmp_path)
    wait_until(lambda: not site.live())
    assert [stat.S_IMODE(path.stat().st_mode) for path in (log, made)] == [0o640, 0o640]


@pbs_only
@pytest.mark.usefixtures("group_umask")
def test_the_profile_may_give_a_umask_and_name_variables(tmp_path, site, profile, monkeypatch):
    monkeypatch.setenv("NAMED", "a secret")
    monkeypatch.setenv("OTHER", "another")
    setup = ['echo "$NAMED/$OTHER/$(umask)"', "exit"]
    log = submit(profile(directives=["-W umask=0002", "-v NAMED"], setup=setup), tmp_path)
    wait_until(lambda: not site.live())
    assert log.read_text().startswith("a secret//0002\n")
    assert "a secret" not in log.with_name("job.sh").read_text()


@pbs_only
def test_an_allocation_gives_its_umask_to_driver_and_workers(tmp_path, site, monkeypatch):
    stand_ins = {
        "dask": "if [ $1 = worker ]; then umask >worker; else echo {} >$5; exec sleep 60; fi",
        "geodose": "umask >driver; until [ -s worker ]; do sleep 0.05; done",
        "pbsdsh": 'umask 077; exec env -i "$2" "$3"',
    }
    for name, text in stand_ins.items():
        (site.folder / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
        (site.folder / "bin" / name).chmod(0o755)
    for name, value in {"EXPERIMENT": "quickstart", "OUT": "run", "UMASK": "0027"}.items():
        monkeypatch.setenv(name, value)
    output_of("qsub", SHIPPED / "pbs-allocation.sh", cwd=tmp_path)
    wait_until(lambda: not site.live())
    assert [(tmp_path / name).read_text() for name in ("driver", "worker")] == ["0027\n"] * 2


@pbs_only
@pytest.mark.parametrize(
    ("configured", "expected"),
    [
        ("select=1:ncpus=36:mem=109GB", "select=1:ncpus=8:mem=32GB"),
        ("select=2:ncpus=36:mpiprocs=36:model=bro", "select=1:ncpus=8:model=bro"),
        ("ncpus=48,mem=190gb,jobfs=10gb", "ncpus=8,mem=32GB,jobfs=10gb"),
        ("nodes=1:ppn=36,vmem=200gb", "nodes=1:ppn=8,vmem=200gb"),
    ],
)
def test_jobqueue_yaml_words_the_request_and_the_profile_sizes_it(
    tmp_path, profile, configured, expected
):
    with dask.config.set({"jobqueue.pbs.resource-spec": configured}):
        assert requests(preview_script(profile(), tmp_path)) == [expected]
        assert requests(preview_script(profile(resources="ncpus=9"), tmp_path)) == ["ncpus=9"]


@pbs_only
def test_a_configured_request_that_counts_no_cores_is_named(tmp_path, profile):
    with dask.config.set({"jobqueue.pbs.resource-spec": "select=1:node_type=rome"}):
        script = preview_script(profile(), tmp_path)
    note = script.splitlines()[-1]
    assert requests(script) == ["select=1:node_type=rome"]
    assert note.startswith("# Note:") and "select=1:node_type=rome" in note and "8 cores" in note


@slurm_only
def test_jobqueue_yaml_gives_only_what_the_profile_does_not(tmp_path, profile):
    configured = {
        "job-cpu": 36,
        "job-mem": "109G",
        "queue": "theirs",
        "account": "lab",
        "worker-command": "site_worker",
    }
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in configured.items()}):
        script = preview_script(profile(queue="mine"), tmp_path)
    for words in ("--cpus-per-task=8\n", "--mem=32G\n", "-p mine\n", "-A lab\n", "-m site_worker"):
        assert words in script
    assert script.count("--nworkers 8") == 1


@slurm_only
@pytest.mark.parametrize(
    ("changes", "kept"),
    [
        ({}, "ACCOUNT CLUSTERS CONSTRAINT GRES_FLAGS PARTITION QOS"),
        ({"queue": "a", "account": "b"}, "CLUSTERS CONSTRAINT GRES_FLAGS QOS"),
        ({"directives": ["-pa", "--qos b -C c", "--cluster=d", "--gres=e"]}, "ACCOUNT GRES_FLAGS"),
        (
            {"skip_directives": ["-t", "--mem"], "directives": ["-A a -p b -q c -M d -C e"]},
            "GRES_FLAGS MEM_PER_CPU MEM_PER_NODE TIMELIMIT",
        ),
    ],
)
def test_sbatch_variables_give_only_what_the_profile_does_not(
    tmp_path, site, profile, monkeypatch, changes, kept
):
    names = "ACCOUNT ARRAY_INX CLUSTERS CONSTRAINT GRES_FLAGS JOB_NAME MEM_PER_CPU MEM_PER_NODE"
    for name in f"{names} OUTPUT PARTITION QOS TIMELIMIT WAIT".split():
        monkeypatch.setenv(f"SBATCH_{name}", "1")
    log = submit(profile(setup=["echo ${!SBATCH_*}", "exit"], **changes), tmp_path)
    wait_until(lambda: not site.live())
    assert log.read_text().splitlines()[0].replace("SBATCH_", "") == kept


@pbs_only
@pytest.mark.parametrize(
    ("flavour", "changes", "expected"),
    [
        ("openpbs", {}, ["select=1:ncpus=8:mem=32GB"]),
        ("torque", {}, ["nodes=1:ppn=8,mem=32GB"]),
        ("torque", {"resources": "procs=8"}, ["procs=8"]),
        ("torque", {"skip_directives": ["-l select"]}, []),
        ("torque", {"directives": ["-l nodes=1:ppn=8:fast"]}, ["nodes=1:ppn=8:fast"]),
    ],
)
def test_the_request_is_in_the_servers_syntax(tmp_path, site, profile, flavour, changes, expected):
    site.set(flavour=flavour)
    assert requests(preview_script(profile(**changes), tmp_path)) == expected


@pbs_only
@pytest.mark.parametrize(
    "changes", [{"resources": "select=1:ncpus=8"}, {"directives": ["-l select=1:ncpus=8"]}]
)
def test_select_is_refused_on_torque(tmp_path, site, profile, changes):
    site.set(flavour="torque")
    with pytest.raises(InputError, match=r'Torque.*resources = "nodes=1:ppn=8,mem=32GB"'):
        check_profile(profile(**changes), tmp_path, print)
    assert not site.jobs()


@pbs_only
def test_a_job_that_fails_before_qstat_lists_it_is_explained(tmp_path, site, profile, monkeypatch):
    monkeypatch.setattr(batch, "STEP_SECONDS", 0.05)
    monkeypatch.setattr(jobs, "FIRST_WAIT", 0.1)
    site.set(cache_seconds=3600, history=False)
    with pytest.raises(InputError, match=r"(?s)^Job 100 ended before.*no such module"):
        check_profile(profile(setup=["echo no such module; exit 1"]), tmp_path, print)


@pytest.mark.slow
@slurm_only
def test_the_command_and_the_function_check_alike(tmp_path, site, capsys):
    def without_ports(text):
        return re.sub(r":\d+\)", ")", text)

    profile = write_profile(tmp_path)
    printed = command("cluster", "check", profile, "--out", tmp_path / "run").output
    script = geodose.check_cluster(profile, tmp_path / "run", verbose=True)
    assert without_ports(capsys.readouterr().out) == without_ports(printed)
    assert printed.count("ok  ") == 3 and len(site.jobs()) == 2
    assert script == command("cluster", "script", profile, "--out", tmp_path / "run").output
    assert list(tmp_path.iterdir()) == [profile]


@pytest.fixture
def unmounted(tmp_path):
    """A link to a folder on a disk that is not mounted."""
    link = tmp_path / "scratch"
    link.symlink_to(tmp_path / "not-mounted" / "me")
    return link


@slurm_only
@pytest.mark.parametrize("below", ["", "me"])
def test_a_temporary_directory_that_the_driver_cannot_make(
    tmp_path, site, profile, unmounted, below
):
    with (
        dask.config.set({"temporary-directory": str(unmounted / below)}),
        pytest.raises(InputError, match=f"{unmounted}.*DASK_TEMPORARY_DIRECTORY") as raised,
    ):
        check_profile(profile(), tmp_path, print)
    assert "interface" not in str(raised.value) and not site.jobs()


def test_a_temporary_directory_that_a_local_run_cannot_make(tmp_path, unmounted):
    with (
        dask.config.set({"temporary-directory": str(unmounted)}),
        pytest.raises(InputError, match=f"temporary-directory.*{unmounted}"),
        connect(Compute(workers=1), tmp_path, print),
    ):
        pass


@pytest.mark.slow
@pbs_only
def test_a_temporary_directory_that_a_job_cannot_make(tmp_path, profile, unmounted):
    setup = [f"export DASK_TEMPORARY_DIRECTORY={unmounted}"]
    with pytest.raises(InputError, match=f"{unmounted}.*DASK_TEMPORARY_DIRECTORY") as raised:
        check_profile(profile(cores=1, setup=setup), tmp_path, print)
    assert "Traceback" not in str(raised.value)
