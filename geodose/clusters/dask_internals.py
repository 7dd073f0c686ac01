"""All the code that depends on private or undocumented parts of Dask.

tests/clusters/test_dask_internals.py fails plainly when one of them changes. The plugins are
pickled by value, because they must run where geodose is missing or differs. So nothing here imports
geodose.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import distributed
from distributed import Scheduler, SchedulerPlugin, Worker, WorkerPlugin
from distributed.core import Status
from tornado import web

DASHBOARD_TEMPLATES = Path(distributed.__file__).parent / "http" / "templates"
# What a worker's log says when it cannot reach the scheduler, and when it starts too slowly.
UNREACHABLE_IN_LOG = ("Timed out trying to connect",)
SLOW_START_IN_LOG = ("failure-to-start-<class 'TimeoutError'>", "nanny-instantiate-timeout")
# The functions that a traceback names when a scheduler or worker cannot make its scratch folder.
SCRATCH_FUNCTIONS = ("_init_workspace", "new_work_dir")

cloudpickle.register_pickle_by_value(sys.modules[__name__])


class WorkerView(NamedTuple):
    """A worker, as the scheduler sees it."""

    name: str
    in_use: bool  # it has a task, or holds a result


class SchedulerLoad(NamedTuple):
    """What decides how many batch jobs a run needs."""

    runnable: int  # tasks that run, or wait only for a core
    has_tasks: bool  # in any state, finished ones included
    workers: list[WorkerView]


async def load_of(scheduler: Scheduler) -> SchedulerLoad:
    """The scheduler's tasks and workers at this moment. Run it on the scheduler's event loop."""
    workers = scheduler.workers.values()
    running = sum(len(worker.processing) for worker in workers)
    waiting = len(scheduler.queued) + len(scheduler.unrunnable)
    views = [
        WorkerView(name=str(worker.name), in_use=bool(worker.processing or worker.has_what))
        for worker in workers
    ]
    return SchedulerLoad(runnable=running + waiting, has_tasks=bool(scheduler.tasks), workers=views)


class AdmissionPlugin(WorkerPlugin):
    """Removes a worker that fails `check` from the cluster, before it can take a task.

    This works because Dask sets up a new worker's plugins first.

    Args:
        topic: The topic of the event that is logged for a failure: [worker, host, problem].
        check: Returns None, or the host and its problem.
        pickled_modules: An object with `install` and `remove` methods. Only a worker that has
            passed unpickles and installs it, since any other may be unable to.
    """

    def __init__(self, topic: str, check: Callable[[], Any], pickled_modules: bytes | None) -> None:
        self.topic = topic
        self.check = check
        self.pickled_modules = pickled_modules
        self.installed: Any = None

    async def setup(self, worker: Worker) -> None:
        problem = self.check()
        if problem is None:
            if self.pickled_modules:
                self.installed = cloudpickle.loads(self.pickled_modules)
                self.installed.install()
            return
        worker.status = Status.closing_gracefully
        await worker.scheduler.log_event(topic=self.topic, msg=[str(worker.name), *problem])
        # With expected=True, Dask blames no task that it had sent here. Retiring the worker
        # would do that too, but Dask will not retire one whose results have nowhere to go.
        worker.loop.add_callback(
            worker.scheduler.unregister,
            address=worker.address,
            expected=True,
            stimulus_id=f"turned-away-{worker.address}",
        )

    def teardown(self, worker: Worker) -> None:
        if self.installed:
            self.installed.remove()


class CleanupPlugin(SchedulerPlugin):
    """Unregisters a run's `AdmissionPlugin` when the run's client disconnects.

    Otherwise, after a driver was killed, that plugin would turn away every later worker.
    """

    def __init__(self, name: str, client: str) -> None:
        self.name = name  # of this plugin, and of the workers' one
        self.client = client

    async def _unregister_worker_plugin(self, scheduler: Scheduler) -> None:
        with suppress(ValueError, OSError):
            await scheduler.unregister_worker_plugin(None, self.name)

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self.client:
            scheduler.remove_plugin(self.name)
            scheduler.loop.add_callback(self._unregister_worker_plugin, scheduler)


def add_dashboard_page(
    name: str, handler: type[web.RequestHandler], dask_scheduler: Scheduler
) -> tuple[str, int, str] | None:
    """Add a page to the dashboard and to its menu, unless it is there already.

    Returns the dashboard's host, port and URL prefix, or None if there is no dashboard. The handler
    is initialised with the scheduler, and with what the menu's template needs.
    """
    server = dask_scheduler.http_application
    dashboard = next((app for app in server.applications if hasattr(app, "app_paths")), None)
    if dashboard is None:
        return None
    from distributed.dashboard.scheduler import template_variables  # needs Bokeh

    navigation = template_variables(dask_scheduler)
    if name not in navigation["pages"]:
        navigation["pages"].insert(1, name)
        arguments = {"scheduler": dask_scheduler, "navigation": navigation}
        server.add_application(
            web.Application([(f"{dashboard.prefix}/{name}", handler, arguments)])
        )
    host = dask_scheduler.http_server.address
    if host in ("0.0.0.0", "::"):  # it listens on every interface
        host = dask_scheduler.ip
    return host, dask_scheduler.http_server.port, dashboard.prefix


def live_metadata(name: str, scheduler: Scheduler) -> dict[str, Any]:
    """The entries under `name` whose "client" is still connected."""
    entries = scheduler.task_metadata.get(name, {})
    return {key: entry for key, entry in entries.items() if entry["client"] in scheduler.clients}


def withdraw_metadata(name: str, key: str, dask_scheduler: Scheduler) -> None:
    """Remove the entry `key` under `name`, along with those of clients that have gone."""
    others = live_metadata(name, dask_scheduler)
    others.pop(key, None)
    dask_scheduler.task_metadata.pop(name, None)
    if others:
        dask_scheduler.task_metadata[name] = others
