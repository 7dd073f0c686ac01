"""Tasks that fail, and clusters that change or belong to someone else."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest
from clusters.rig import wait_until
from distributed import Client
from engine.lab import BLOCK_SIZE, BLOCKS, command, tables, threads

import geodose
from geodose import InputError
from geodose.clusters.compute import Compute
from geodose.clusters.task_pool import RETRIES
from geodose.design.load import load_experiment
from geodose.engine.execution import driver
from geodose.engine.execution.plan import make_plan
from geodose.engine.execution.session import start_session
from geodose.engine.store.results import stored_addresses


def leftovers(dask_scheduler):
    names = [*dask_scheduler.worker_plugins, *dask_scheduler.task_metadata]
    return [*dask_scheduler.tasks, *(name for name in names if name.startswith("geodose"))]


def test_a_task_that_fails_once_is_retried(lab, expected):
    lab.set("stumble")
    assert lab.run().failures == [] and len(lab.calls("infer")) == BLOCKS + 1
    assert tables(lab.out) == expected


def test_a_failure_is_no_refusal_and_a_resume_tries_it_again(lab, undisturbed, expected):
    lab.set("fail")
    joined = [*lab.arguments, "--scheduler", lab.client.scheduler.address]
    result = command(*joined)
    assert result.exit_code == 1 and "1 of 9 blocks failed" in result.stderr
    assert "8 of 9 blocks finished, 1 failed" in result.stdout and "\x1b" not in result.stdout
    assert len(lab.calls("infer")) == BLOCKS + RETRIES
    (failure,) = json.loads((lab.out / "failures.json").read_text())
    assert (failure["replication"], failure["block"]) == (2, 0)
    assert "in misbehave" in failure["traceback"]

    run, rows = geodose.open_run(lab.out), undisturbed.queries()
    rest = rows[(rows["replication"] != 2) | (rows["query"] >= BLOCK_SIZE)]
    assert run.status == "failed" and list(run.summary["n_failed"]) == [BLOCK_SIZE] * 2
    assert run.summary["n_refused"].sum() == (rest["refusal"] > 0).sum()
    shown = command("status", lab.out).stdout
    assert "tiny: failed" in shown and "1 x ArithmeticError: <b>no</b> [red]answer[/red]" in shown

    lab.clear("fail", "calls")
    assert command(*joined).exit_code == 0 and len(lab.calls("infer")) == 1
    assert tables(lab.out) == expected and not (lab.out / "failures.json").exists()


def test_a_failed_fit_fails_its_own_blocks_only(lab, expected):
    lab.set("fail-fit")
    assert [(f.replication, f.error) for f in lab.run().failures] == [
        (2, "ArithmeticError: no fit")
    ] * 3
    lab.clear("fail-fit")
    lab.run()
    assert tables(lab.out) == expected


def test_a_run_in_which_everything_failed_gives_way_to_a_corrected_one(lab, expected):
    lab.set("fail-fit")
    assert lab.run(replications=[2], seed=9).finished_blocks == 0
    lab.clear("fail-fit")
    lab.run()
    assert tables(lab.out) == expected


@pytest.mark.parametrize("array", ["answers", "gaps"])
def test_a_write_that_fails_on_a_worker_is_a_failure(finished, expected, array):
    chunk = finished.chunks(array)[4]
    chunk.unlink()
    (chunk / "in the way").mkdir(parents=True)
    (failure,) = finished.run().failures
    assert failure.error.startswith("IsADirectoryError")
    (chunk / "in the way").rmdir()
    chunk.rmdir()
    finished.run()
    assert tables(finished.out) == expected


def test_a_run_waits_for_a_late_worker_and_needs_no_dashboard(lab, expected, caplog):
    with (
        threads(0, dashboard=False) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
        caplog.at_level("INFO", "geodose"),
    ):
        running = pool.submit(lab.run, client=client)
        wait_until(lambda: cluster.scheduler.tasks)
        cluster.scale(1)
        running.result()
        assert set(cluster.scheduler.task_prefixes) == {"fit", "infer", "reduce"}
    assert tables(lab.out) == expected and "Running figures" not in caplog.text


def test_a_callers_client_is_left_open_and_clean(lab):
    own = lab.client.submit(abs, -1, key="the caller's own")
    lab.set("fail")
    assert lab.run(replications=2).failures
    wait_until(lambda: lab.client.run_on_scheduler(leftovers) == [own.key], seconds=10)
    assert own.result() == 1


def test_an_interrupted_run_leaves_the_cluster_clean_and_stores_nothing_later(
    lab, expected, monkeypatch
):
    def interrupt(reducer):
        if (lab.folder / "holding").exists():
            raise KeyboardInterrupt

    lab.set("hold")
    plan = make_plan(load_experiment(lab.toml), BLOCK_SIZE)
    session = start_session(lab.out, Compute(client=lab.client), print)
    with pytest.raises(KeyboardInterrupt), session as opened, monkeypatch.context() as patch:
        patch.setattr(driver, "showing_progress", lambda verbose: nullcontext(interrupt))
        driver.execute(plan, opened)
    wait_until(lambda: not lab.client.run_on_scheduler(leftovers), seconds=10)
    lab.clear("hold")
    workers = lab.client.cluster.workers.values()
    wait_until(lambda: not any(worker.state.executing for worker in workers))
    assert (0, 0, 1, 0) not in stored_addresses(lab.out)
    lab.run()
    assert tables(lab.out) == expected


def test_losing_the_scheduler_is_one_message_and_no_failure(lab):
    with (
        ThreadPoolExecutor(1) as pool,
        threads(0, dashboard=False) as cluster,
        Client(cluster.scheduler_address, timeout=2, set_as_default=False) as client,
    ):
        running = pool.submit(lab.run, client=client)
        wait_until(lambda: cluster.scheduler.tasks)
        cluster.close()
        with pytest.raises(InputError, match="scheduler went away"):
            running.result(60)
    run = geodose.open_run(lab.out)
    assert (run.status, run.failures) == ("stopped", [])
