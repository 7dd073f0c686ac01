"""Helpers for tests that use the SLURM of `.ci/slurm`. Import them from `clusters.rig`."""

import json
import os
import shutil
import subprocess
import time

import psutil
import pytest

AWKWARD_NAME = """a b;$(touch ran) `touch ran` 'c' "d" %j %x #e \\f *&|<é>,$HOME"""


def write_profile(folder, system="slurm", **changes):
    """A profile whose scheduler and workers stay on loopback. None removes a key."""
    settings = {
        "system": system,
        "cores": 1,
        "memory": "2GiB",
        "walltime": "00:10:00",
        "max_jobs": 1,
        "login_interface": "lo",
        "worker_interface": "lo",
        "timeout": 90,
    } | changes
    lines = [
        f"{key} = {json.dumps(value)}\n" for key, value in settings.items() if value is not None
    ]
    path = folder / f"{system}.toml"
    path.write_text("".join(lines))
    return path


def output_of(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


def queued_jobs():
    return output_of("squeue", "--noheader", "--format=%i", "--states=PD,CF,R,CG").split()


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.1)
    return result


def result_of(future, connection):
    """Wait as the engine does."""
    wait_until(lambda: connection.check() or future.done(), seconds=120)
    return future.result()


def listening_hosts(*pids):
    sockets = [socket for pid in pids for socket in psutil.Process(pid).net_connections()]
    return {socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN}


def _test_slurm_answers():
    # Anything but the loopback rig may be a real site, whose queue is not ours to use.
    if "SLURM_CONF" not in os.environ or not shutil.which("sinfo"):
        return False
    try:
        return set(output_of("sinfo", "-h", "-N", "--format=%o", timeout=20).split()) == {
            "127.0.0.1"
        }
    except subprocess.SubprocessError:
        return False


@pytest.fixture
def slurm():
    """Skips without a scheduler, and fails a test that leaves a job behind. Not for xdist."""
    if not _test_slurm_answers():
        pytest.skip("no SLURM answers; export SLURM_CONF=$(.ci/slurm start /tmp/slurm)")
    earlier = set(queued_jobs())
    yield
    try:
        wait_until(lambda: set(queued_jobs()) <= earlier, seconds=20)
    finally:
        if left := set(queued_jobs()) - earlier:
            output_of("scancel", *left)
