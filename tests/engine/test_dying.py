"""Real processes that are killed or told to stop."""

import os
import signal
import subprocess
import sys

import pandas as pd
import psutil
import pytest
from clusters.rig import wait_until
from engine.lab import BLOCK_SIZE, BLOCKS, MAIN, command, has_ended, tables

import geodose
from geodose.engine.store.results import stored_addresses

# The driver kills itself as it is about to rename a finished draft onto a given path.
KILLED_AT = """
import os, sys
def watch(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith({target!r}):
        os.kill(os.getpid(), 9)
sys.addaudithook(watch)
"""


def assert_resumes(lab, expected):
    """To the undisturbed result, with no block done twice and nothing left over."""
    stored = stored_addresses(lab.out)
    unfinished = [n for n in range(3) if sum(where[2] == n for where in stored) < 3]
    lab.clear("hold", "die", "calls")
    lab.run()
    assert len(lab.calls("infer")) == BLOCKS - len(stored)
    assert lab.calls("fit") == [f"fit {n + 1}" for n in unfinished]
    assert tables(lab.out) == expected
    assert not [*lab.out.rglob("*.partial"), *lab.out.glob("live-*")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "target", ["run/run.json", "columns/c.0.0", "results.zarr/gaps/zarr.json", "run/strata.csv"]
)
def test_the_driver_is_killed_while_it_writes(lab, expected, target):
    program = KILLED_AT.format(target=target) + MAIN
    driver = lab.start("--scheduler", lab.client.scheduler.address, program=program)
    assert driver.wait(180) == -signal.SIGKILL
    assert_resumes(lab, expected)


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["start-up", "mid-run"])
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT", "SIGTERM"])
def test_the_driver_gets_a_signal(lab, expected, name, moment):
    number = signal.Signals[name]
    lab.set("hold")
    driver = lab.start("--workers", 1)
    workers = wait_until(driver.children, seconds=180)
    wait_until((lab.out / "run.json").exists, seconds=180)
    if moment == "mid-run":
        lab.holder()
    os.killpg(driver.pid, number)  # the whole group, as a terminal does
    errors = driver.communicate(timeout=120)[1]
    if name != "SIGKILL":
        assert driver.returncode == 128 + number
        assert errors.strip() == "Stopping. The same command resumes a run where it stopped."
    wait_until(lambda: all(map(has_ended, workers)))
    assert "tiny: stopped" in command("status", lab.out).stdout
    assert_resumes(lab, expected)


def test_work_that_a_signal_cuts_short_leaves_no_warning():
    program = """
import signal, warnings
from geodose.cli.main import stop_on_signals
async def write(): ...
stop_on_signals()
kept_until_exit = write()
with warnings.catch_warnings():
    [write(), signal.raise_signal(signal.SIGINT)]
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert ended.stderr.strip() == "Stopping. The same command resumes a run where it stopped."


@pytest.mark.slow
def test_workers_that_started_ahead_end_with_a_driver_that_is_killed_while_it_plans(lab):
    stall = (
        "import time, geodose.engine.execution.plan as plan; "
        "plan.make_plan = lambda *arguments, **keywords: time.sleep(600); "
    )
    driver = lab.start("--workers", 1, program=stall + MAIN)
    workers = wait_until(driver.children, seconds=180)
    driver.kill()
    wait_until(lambda: all(map(has_ended, workers)))
    assert not lab.out.exists()


@pytest.mark.slow
def test_a_worker_is_killed(lab, expected):
    lab.set("hold")
    driver = lab.start("--workers", 1)
    worker = psutil.Process(lab.holder())
    assert worker in driver.children()
    worker.kill()
    lab.clear("hold")
    assert driver.communicate(timeout=180)[1] == "" and driver.returncode == 0
    assert tables(lab.out) == expected


@pytest.mark.slow
def test_a_task_that_kills_its_worker_fails_alone(lab, expected, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")  # fewer restarts
    lab.set("die")
    driver = lab.start("--workers", 1)
    errors = driver.communicate(timeout=300)[1]
    assert driver.returncode == 1 and "worker died" in errors and "Traceback" not in errors
    run = geodose.open_run(lab.out)
    assert [(f.replication, f.block) for f in run.failures] == [(2, 0)] and run.status == "failed"
    assert list(pd.read_csv(lab.out / "summary.csv")["n_failed"]) == [BLOCK_SIZE] * 2
    assert_resumes(lab, expected)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_that_lands_in_a_finaliser_still_stops_and_unwinds(name):
    program = f"""
import signal, time
from geodose.cli.main import stop_on_signals
class Future:
    def __del__(self):
        signal.raise_signal(signal.{name})
signal.signal(signal.SIGHUP, signal.SIG_DFL)
stop_on_signals()
try:
    Future()
    for _ in range(200):
        time.sleep(0.05)
finally:
    signal.raise_signal(signal.{name})
    print("unwound")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 128 + signal.Signals[name] and done.stdout == "unwound\n"
    assert "Traceback" not in done.stderr


def test_signals_that_arrive_together_make_one_quiet_stop():
    program = """
import signal, time
from geodose.cli.main import SIGNALS, stop_on_signals
stop_on_signals()
signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
signal.raise_signal(signal.SIGINT)
signal.raise_signal(signal.SIGTERM)
try:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
finally:
    time.sleep(0.1)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stderr.strip() == "Stopping. The same command resumes a run where it stopped."
    assert done.returncode == 128 + signal.SIGINT
