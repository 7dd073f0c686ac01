"""Short blocks share a task, and `status` reads a large run's figures and not its blocks."""

import subprocess
import sys

import pytest
from engine.lab import chunks, command, tables

from geodose.clusters import task_pool
from geodose.engine.execution import dispatch
from geodose.engine.store import progress


@pytest.fixture
def submitted(monkeypatch):
    """Batches are made however little work is left. Gives the names of the tasks."""
    monkeypatch.setattr(dispatch.Pace, "most_blocks", staticmethod(lambda left, slots: 50 * slots))
    monkeypatch.setattr(dispatch, "SHORTEST_TASK", 15.0)
    names, submit = [], task_pool.TaskPool.submit

    def listing(self, name, *arguments, **options):
        names.append(name)
        return submit(self, name, *arguments, **options)

    monkeypatch.setattr(task_pool.TaskPool, "submit", listing)
    return names


@pytest.mark.slow
def test_batches_change_no_table(lab, request):
    lab.run(replications=12, block_size=1, out=lab.folder / "singly")
    names = request.getfixturevalue("submitted")
    run = lab.run(replications=12, block_size=1)
    assert tables(lab.out) == tables(lab.folder / "singly")
    assert "fit-infer" in names and len(names) < run.total_blocks / 4


@pytest.mark.slow
def test_a_batch_that_fails_loses_only_its_guilty_blocks(lab, submitted, monkeypatch):
    from geodose.engine.store.results import ResultStore

    write = ResultStore.write

    def failing(self, where, *values):
        if where[2:] in ((9, 3), (0, 15)):
            raise RuntimeError("out of order")
        write(self, where, *values)

    monkeypatch.setattr(ResultStore, "write", failing)
    run = lab.run(replications=12, block_size=1)
    assert sorted((f.replication, f.block) for f in run.failures) == [(1, 15), (10, 3)]
    assert run.finished_blocks == run.total_blocks - 2 == len(chunks(lab.out))
    assert run.summary["n_queries"].tolist() == [12 * 17] * 2 and "fit-infer" in submitted


def test_status_loads_no_numerical_library_and_still_sees_damage(finished):
    program = (
        "import sys; from geodose.cli.main import app; app(sys.argv[1:], standalone_mode=False); "
        "assert 'numpy' not in sys.modules"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, "status", finished.out], text=True, capture_output=True
    )
    assert done.returncode == 0 and "finished; 9 of 9" in done.stdout, done.stderr
    finished.chunks()[0].write_bytes(b"cut")
    assert "stopped; 8 of 9" in command("status", finished.out).output


def test_status_of_a_large_run_counts_its_chunks(lab, monkeypatch):
    monkeypatch.setattr(progress, "MOST_READ_BLOCKS", 5)
    lab.run()
    lab.chunks()[0].unlink()
    assert "stopped; 8 of 9 blocks are stored" in command("status", lab.out).output
