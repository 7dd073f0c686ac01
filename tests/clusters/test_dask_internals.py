"""What clusters/dask_internals.py takes for granted. If Dask changes, mend it there."""

import inspect
import time
from pathlib import Path

import distributed
import pytest
from clusters.rig import wait_until
from distributed import Client
from distributed.diskutils import WorkSpace
from engine.lab import threads
from tornado import web

import geodose
from geodose.clusters import dask_internals
from geodose.clusters.dask_internals import AdmissionPlugin, CleanupPlugin, load_of

CHANGED = f"distributed {distributed.__version__} has changed"


@pytest.fixture
def client():
    with threads(1) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_the_schedulers_load_can_be_read(client):
    def load():
        return client.cluster.sync(load_of, client.cluster.scheduler)

    assert load() == (0, False, [("0", False)]), f"{CHANGED} how a scheduler lists its workers"
    tasks = client.map(time.sleep, [0.2] * 5, pure=False)
    wait_until(lambda: load().has_tasks)
    assert load().runnable >= 3, f"{CHANGED} where a scheduler keeps runnable tasks"
    client.gather(tasks)
    assert load() == (0, True, [("0", True)]), f"{CHANGED} how a scheduler knows who holds what"


def test_a_worker_that_is_turned_away_runs_no_task_and_gets_none_blamed(client):
    cluster = client.cluster
    cluster.scale(0)
    wait_until(lambda: not client.nthreads())
    client.register_plugin(AdmissionPlugin("gate", lambda: ("host", "why"), None), name="gate")
    task = client.submit(abs, -1)
    wait_until(lambda: cluster.scheduler.tasks)
    cluster.scale(1)
    wait_until(lambda: client.get_events("gate") and not client.nthreads(), seconds=20)
    assert not task.done(), f"{CHANGED}: a worker now takes tasks before its plugins are set up"
    assert not cluster.scheduler.tasks[task.key].suspicious, f"{CHANGED} how workers retire"


def test_a_dead_clients_admission_plugin_is_removed(client):
    scheduler = client.cluster.scheduler
    with Client(scheduler.address, set_as_default=False) as mortal:
        mortal.register_plugin(CleanupPlugin("gate", mortal.id), name="gate")
        mortal.register_plugin(AdmissionPlugin("gate", lambda: None, None), name="gate")
        assert "gate" in scheduler.worker_plugins, f"{CHANGED} where it keeps workers' plugins"
    wait_until(lambda: "gate" not in {*scheduler.worker_plugins, *scheduler.plugins}, seconds=20)


def test_the_dashboard_takes_a_page_and_the_scheduler_its_figures(client):
    place = client.run_on_scheduler(dask_internals.add_dashboard_page, "page", web.RequestHandler)
    assert place and place[0] == "127.0.0.1", f"{CHANGED} how the dashboard is served"
    base = (dask_internals.DASHBOARD_TEMPLATES / "base.html").read_text()
    for part in ("block extra_resources", "block content", 'class="navbar"', "in pages"):
        assert part in base, f"{CHANGED} the dashboard's template"
    for key, owner in (("live", client.id), ("dead", "nobody")):
        client.set_metadata(["page", key], {"client": owner})
    found = dask_internals.live_metadata("page", client.cluster.scheduler)
    assert list(found) == ["live"], f"{CHANGED} where a scheduler keeps metadata"


def test_the_words_sought_in_logs_are_still_dasks():
    modules = distributed.core, distributed.nanny, distributed.worker, distributed.comm.core
    source = "".join(map(inspect.getsource, modules))
    for words in (*dask_internals.UNREACHABLE_IN_LOG, *dask_internals.SLOW_START_IN_LOG):
        assert words.partition("<")[0] in source, f"{CHANGED} its log's wording"
    for name in dask_internals.SCRATCH_FUNCTIONS:
        assert hasattr(WorkSpace, name), f"{CHANGED} how it makes its scratch folder"


def test_no_other_module_reaches_into_dask():
    package = Path(geodose.__file__).parent
    inner = ("distributed.core", "distributed.scheduler", "distributed.deploy", "dask_scheduler")
    for path in set(package.rglob("*.py")) - {Path(dask_internals.__file__)}:
        assert not [words for words in inner if words in path.read_text()], path
