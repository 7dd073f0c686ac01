"""Starting local workers, and joining a cluster that is running already."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import dask
import psutil
import pytest
from clusters.rig import listening_hosts, result_of, wait_until
from distributed import Client, LocalCluster

from geodose.clusters.compute import Compute
from geodose.clusters.connect import connect
from geodose.clusters.connection import Connection
from geodose.engine.execution.session import start_session
from geodose.errors import InputError


@pytest.fixture
def existing():
    options = {"host": "127.0.0.1", "protocol": "tcp", "processes": False}
    dashboards = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=7, threads_per_worker=2, **options, **dashboards) as cluster:
        yield cluster


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    ("choice", "message"),
    [({"workers": 2, "scheduler": "x"}, "--workers and --scheduler"), ({"workers": 0}, "at least")],
)
def test_bad_choices_are_refused(choice, message):
    with pytest.raises(InputError, match=message):
        Compute(**choice)


@pytest.mark.slow
def test_a_local_worker_is_confined_replaced_and_stopped(tmp_path, capfd, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    monkeypatch.delenv("DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED")

    def blas_threads():
        import numpy  # noqa: F401
        import threadpoolctl

        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    with pytest.raises(KeyboardInterrupt), connect(Compute(workers=1), tmp_path, print) as link:
        client = link.client
        assert link.capacity() == 1
        assert client.submit(blas_threads).result() == {1}
        assert (
            client.submit(dask.config.get, "distributed.worker.profile.enabled").result() is False
        )
        first = client.submit(os.getpid, pure=False).result()
        assert listening_hosts(os.getpid(), first) == {"127.0.0.1"}
        os.kill(first, signal.SIGKILL)
        second = psutil.Process(result_of(client.submit(os.getpid, pure=False), link))
        endless = client.submit(time.sleep, 3600)
        raise KeyboardInterrupt
    assert second.pid != first and has_ended(second) and endless.status != "finished"
    printed = capfd.readouterr()
    assert printed.out.startswith("Dashboard: http://127.0.0.1:") and printed.err == ""


@pytest.mark.slow
def test_an_unguarded_script_runs_and_its_busy_worker_dies_with_it(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os, time\ndef work(path):\n    path.write_text(str(os.getpid())); time.sleep(3600)"
    )
    (tmp_path / "script.py").write_text(
        "import pathlib, mine\n"
        "from geodose.clusters.compute import Compute\n"
        "from geodose.clusters.connect import connect\n"
        "here = pathlib.Path(__file__).parent\n"
        "with connect(Compute(workers=1), here, print) as link:\n"
        "    link.client.submit(mine.work, here / 'pid').result()\n"
    )
    pid = tmp_path / "pid"
    with subprocess.Popen([sys.executable, tmp_path / "script.py"]) as driver:
        try:
            worker = psutil.Process(int(wait_until(lambda: pid.exists() and pid.read_text())))
        finally:
            driver.kill()
    wait_until(lambda: has_ended(worker))


@pytest.mark.slow
def test_local_workers_that_cannot_start_are_quoted(tmp_path, monkeypatch):
    (tmp_path / "distributed.py").write_text("raise SystemExit('a broken installation')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("geodose.clusters.connect._LOCAL_TIMEOUT_SECONDS", 2)
    with (
        pytest.raises(InputError, match="a broken installation"),
        connect(Compute(workers=1), tmp_path, print),
    ):
        pass


@pytest.mark.slow
def test_workers_that_start_ahead_get_their_log_later_or_end_unused(tmp_path):
    before = set(psutil.Process().children())
    with start_session(tmp_path / "unused", Compute(workers=1), print) as session:
        session.expect_tasks()
        (unused,) = set(psutil.Process().children()) - before
    assert has_ended(unused) and not (tmp_path / "unused").exists()

    with start_session(tmp_path / "run", Compute(workers=1), print) as session:
        session.expect_tasks()
        (early,) = set(psutil.Process().children()) - before
        assert session.connection.client.submit(os.getpid).result() == early.pid
        session.connection.client.submit(os.write, 2, b"a worker's words").result()
    assert "a worker's words" in (tmp_path / "run/logs/local-workers.log").read_text()


def test_what_the_caller_runs_stays_open_and_every_worker_counts(existing, tmp_path):
    file = tmp_path / "scheduler.json"
    file.write_text(json.dumps({"address": existing.scheduler_address}))
    with Client(existing) as own:
        for choice in (
            {"client": own},
            {"scheduler": str(file)},
            {"scheduler": own.scheduler.addr},
        ):
            with connect(Compute(**choice), tmp_path, print) as link:
                assert link.capacity() == 14
            assert own.submit(abs, -1, pure=False).result() == 1
        existing.scale(0)
        wait_until(lambda: not own.nthreads())
        empty = Connection(own, print, timeout=0.2)
        assert empty.capacity() == 1
        with pytest.raises(InputError, match="No worker connected"):
            wait_until(empty.check)
    with pytest.raises(InputError, match="closed"), connect(Compute(client=own), tmp_path, print):
        pass


def test_a_scheduler_that_is_not_there_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("geodose.clusters.connect._CONNECT_SECONDS", 0.3)
    made = []
    start = Client.start
    monkeypatch.setattr(Client, "start", lambda c, **given: (made.append(c), start(c, **given)))
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        cases = {
            f"tcp://127.0.0.1:{port}": "Cannot join",
            f"tls://127.0.0.1:{port}": "certificates",
            f"ftp://127.0.0.1:{port}": "Cannot join",
            "127.0.0.1:port": "Cannot join",
            str(tmp_path / "absent.json"): "neither an address",
        }
        for scheduler, message in cases.items():
            with (
                pytest.raises(InputError, match=message),
                connect(Compute(scheduler=scheduler), tmp_path, print),
            ):
                pass
    # One that was left half open would be closed by the garbage collector, at any moment.
    assert made and {client.status for client in made} <= {"closed", "newly-created"}


def test_keys_left_by_a_killed_driver_are_removed(existing, tmp_path):
    (tmp_path / ".geodose-tls-old").mkdir()
    (tmp_path / ".geodose-tls-old" / "key.pem").touch()
    (tmp_path / "summary.csv").touch()
    with connect(Compute(scheduler=existing.scheduler_address), tmp_path, print):
        assert [path.name for path in tmp_path.iterdir()] == ["summary.csv"]
