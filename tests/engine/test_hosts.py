"""A run across hosts, each in a network namespace, over TLS and a poor network."""

import sys
import time

import pytest
from clusters.network import LOGIN_INTERFACE, WORKER_INTERFACE, network_of
from clusters.rig import output_of, wait_until, write_profile
from engine.lab import tables

import geodose
from geodose.engine.store.results import ResultStore

HOSTS = ("node1", "node2", "node3")
HELD_BLOCK = (0, 0, 1, 0)
CUT_SECONDS = 60
ROUND_TRIP = """
import socket, sys, time
started = time.monotonic()
assert socket.socket().connect_ex((sys.argv[1], 9))
print(time.monotonic() - started)
"""


@pytest.mark.slow
@pytest.mark.parametrize("system", ["slurm"])
def test_a_host_is_cut_off_for_a_minute_and_returns_with_a_stale_block(
    lab, site, undisturbed, tmp_path_factory
):
    profile = write_profile(
        lab.folder,
        min_jobs=3,
        max_jobs=3,
        login_interface=LOGIN_INTERFACE,
        worker_interface=WORKER_INTERFACE,
        timeout=300,
        # The worker must outlive the cut, while the scheduler gives it up.
        setup=["export DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP=600s"],
    )
    with network_of(tmp_path_factory.mktemp("net"), *HOSTS) as network:
        network.impair("login", delay_ms=20, loss_percent=1)
        probe = [sys.executable, "-c", ROUND_TRIP, network.addresses["login"]]
        assert float(output_of(*network.on("node1"), *probe)) > 0.03
        site.set(hosts={host: network.on(host) for host in HOSTS})
        lab.set("straggle")
        lab.set("hold-last")
        driver = lab.start("--cluster", profile, prefix=network.on("login"))
        lost = network.host_of(lab.holder())

        def logs():
            return "".join(path.read_text() for path in lab.out.glob("logs/*.log"))

        wait_until(lambda: logs().count("Registered to") == 3, seconds=180)
        for host in HOSTS:
            assert f"Start worker at:      tls://{network.addresses[host]}:" in logs()
        network.cut(lost)
        healing = time.monotonic() + CUT_SECONDS
        wait_until(lambda: ResultStore(lab.out).read(HELD_BLOCK) is not None, seconds=240)
        time.sleep(max(healing - time.monotonic(), 0))
        assert lab.calls("stale") == []
        lab.clear("straggle")
        wait_until(lambda: lab.calls("stale"))
        network.heal(lost)
        time.sleep(3)  # for it to store its block, if it were going to
        lab.clear("hold-last")
        errors = driver.communicate(timeout=300)[1]
        assert (driver.returncode, errors) == (0, "")
        wait_until(lambda: not any(map(network.processes, HOSTS)), seconds=20)
    assert tables(lab.out) == tables(undisturbed.folder)
    assert geodose.open_run(lab.out).queries().equals(undisturbed.queries())
