"""Lets only those workers take a run's tasks that run its code and see its files."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Protocol
from uuid import uuid4

import cloudpickle
from distributed import Client

from geodose.clusters.dask_internals import AdmissionPlugin, CleanupPlugin
from geodose.clusters.retries import UniqueNotes
from geodose.clusters.worker_check import find_problem, loaded_versions
from geodose.errors import InputError

SAME_ARRIVAL_SECONDS = 3  # the workers of one job come together, and count as one arrival


class Installable(Protocol):
    """Modules that a worker makes importable for the length of a run."""

    def install(self) -> None: ...

    def remove(self) -> None: ...


class Admission:
    """Has every worker checked, including those that join later, and records who was turned away.

    A worker that fails the check is turned away: it takes no task and leaves the cluster.

    Attributes:
        turned_away: The names of the workers that failed.
        failed_arrivals: How many groups of workers have failed since a task last finished.
        last_problem: The latest failure, worded to follow "a" or "The last".
    """

    def __init__(self, client: Client, notes: UniqueNotes) -> None:
        self.turned_away: frozenset[str] = frozenset()
        self.failed_arrivals = 0
        self.last_problem = ""
        self._client = client
        self._notes = notes
        self._name = f"geodose-{uuid4().hex}"  # of both plugins, and of their events' topic
        self._paths: dict[str, str] = {}  # what a worker must see, and its name in a message
        self._preload: tuple[str, ...] = ()
        self._pickled_modules: bytes | None = None
        self._has_plugin = False
        self._last_event_time = -math.inf
        self._last_event_time_by_host: dict[str, float] = {}

    @contextmanager
    def checking_workers(
        self, folder: Path, marker: Path, preload: Sequence[str]
    ) -> Iterator[None]:
        """Check workers for as long as the context lasts.

        A worker must be able to import the modules in `preload`, and to read `marker`, a path in
        the run's `folder`. A marker with a unique name tells the folder from another that has the
        same path on a different machine.
        """
        self._paths[str(marker)] = f"the run's folder, {folder}"
        self._preload = tuple(preload)
        client = self._client
        client.register_plugin(CleanupPlugin(self._name, client.id), name=self._name)
        try:
            self._enforce()
            yield
        finally:
            if client.status == "running":
                with suppress(OSError, ValueError):  # the scheduler is gone, or a worker is
                    self.read_events()
                    client.unregister_scheduler_plugin(self._name)
                    client.unregister_worker_plugin(self._name)

    def require(self, path: Path) -> None:
        """From now on, also turn away workers that cannot read this input."""
        self._paths[str(path.absolute())] = str(path)
        self._enforce()

    def provide(self, modules: Installable) -> None:
        """Have each worker that passes the check install these modules."""
        self._pickled_modules = cloudpickle.dumps(modules)
        self._enforce()

    def check_again(self) -> None:
        """Turn away workers that no longer pass, as after the loss of a mounted file system."""
        if self._has_plugin and any(self._check_connected_workers()):
            self._register_plugin()

    def read_events(self) -> None:
        """Record the workers that have been turned away since the last call, and tell the user."""
        if not self._has_plugin:
            return
        for event_time, (worker, host, problem) in self._client.get_events(self._name):
            if event_time <= self._last_event_time:
                continue
            previous = self._last_event_time_by_host.get(host, -math.inf)
            if event_time - previous > SAME_ARRIVAL_SECONDS:
                self.failed_arrivals += 1
            self._last_event_time = event_time
            self._last_event_time_by_host[host] = event_time
            self.turned_away |= {worker}
            self.last_problem = f"worker on {host} was turned away: {problem}"
            self._notes.once(f"a {self.last_problem}", subject=host)

    def _enforce(self) -> None:
        """Turn away the workers that fail. If all of them do, raise and leave the cluster alone."""
        results = self._check_connected_workers()
        failures = [result for result in results if result]
        if failures and len(failures) == len(results):
            host, problem = failures[0]
            raise InputError(f"No worker can take part. As for the one on {host}, {problem}")
        self._register_plugin()

    def _check_connected_workers(self) -> list[tuple[str, str] | None]:
        """For each worker that answers, its host and its problem, or None if it passes."""
        by_worker = self._client.run(self._worker_check(), on_error="ignore")
        return list(by_worker.values())

    def _register_plugin(self) -> None:
        """Dask sets the plugin up on every connected worker now, and on others as they join."""
        plugin = AdmissionPlugin(self._name, self._worker_check(), self._pickled_modules)
        # A worker that closes or dies meanwhile breaks the call. The others have the plugin.
        with suppress(OSError):
            self._client.register_plugin(plugin, name=self._name)
        self._has_plugin = True
        self.read_events()

    def _worker_check(self) -> Callable[[], tuple[str, str] | None]:
        versions = loaded_versions(self._preload)
        return partial(find_problem, versions, dict(self._paths), self._preload)
