"""`geodose run --cluster` on the SLURM of `.ci/slurm`, and on PBS through its Torque wrappers."""

import signal
from urllib.request import ProxyHandler, build_opener

import pytest
from clusters.rig import output_of, queued_jobs, wait_until, write_profile
from engine.lab import tables

from geodose.engine.store.lock import read_driver

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("slurm")]


@pytest.mark.parametrize("system", ["slurm", "pbs"])
def test_a_run_outlives_a_cancelled_job(lab, expected, system):
    lab.set("hold")
    driver = lab.start("--cluster", write_profile(lab.folder, system))
    lab.holder()
    address = read_driver(lab.out).dashboard
    assert address.startswith("http://127.0.0.1:")
    assert b"of 9 blocks" in build_opener(ProxyHandler({})).open(address, timeout=30).read()
    (job,) = queued_jobs()
    output_of("scancel", job)
    wait_until(lambda: job not in queued_jobs())
    lab.clear("hold")
    printed, errors = driver.communicate(timeout=240)
    assert (driver.returncode, errors) == (0, "") and "ssh -N -L" in printed
    assert tables(lab.out) == expected and len(list(lab.out.glob("logs/job-*.log"))) == 2
    wait_until(lambda: not queued_jobs(), seconds=20)


@pytest.mark.parametrize(("system", "name"), [("slurm", "SIGTERM"), ("pbs", "SIGINT")])
def test_a_signal_cancels_the_jobs_and_the_run_resumes(lab, expected, system, name):
    lab.set("hold")
    # Two jobs fill the two nodes' memory, so the third waits, and only cancelling removes it.
    profile = write_profile(lab.folder, system, min_jobs=3, max_jobs=3, memory="5GiB")
    driver = lab.start("--cluster", profile)
    lab.holder()
    assert len(queued_jobs()) == 3
    driver.send_signal(signal.Signals[name])
    errors = driver.communicate(timeout=120)[1]
    assert driver.returncode == 128 + signal.Signals[name] and "Traceback" not in errors
    assert output_of("squeue", "--noheader", "--states=pending,running") == ""
    wait_until(lambda: not queued_jobs(), seconds=20)
    lab.clear("hold")
    lab.run()
    assert tables(lab.out) == expected
