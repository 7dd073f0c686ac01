"""Lets only those workers take a run's tasks that run its code and see its files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Protocol
from uuid import uuid4

import cloudpickle
from distributed import Client

from geodose.clusters.dask_internals import Gatekeeper, Janitor
from geodose.clusters.retries import Notes
from geodose.clusters.worker_check import problem_here, running_code
from geodose.errors import InputError

SAME_ARRIVAL_SECONDS = 3  # the workers of one job come together, and count as one arrival


class Installable(Protocol):
    def install(self) -> None: ...

    def remove(self) -> None: ...


class Admission:
    """Has every worker checked, including those that join later, and records who was turned away.

    A worker that fails the check is turned away: it takes no task and leaves the cluster.
    """

    def __init__(self, client: Client, notes: Notes) -> None:
        self._client, self._notes = client, notes
        self._name = f"geodose-{uuid4().hex}"
        self._paths: dict[str, str] = {}
        self._modules: bytes | None = None
        self._is_guarding = False
        self._heard: dict[str, float] = {}  # when each host was last turned away
        self._last_event = -math.inf
        self.turned_away: frozenset[str] = frozenset()  # the workers' names
        self.arrivals = 0  # arrivals of workers that were turned away since a task last finished
        self.last_problem = ""

    @contextmanager
    def guarding(self, folder: Path, mark: Path) -> Iterator[None]:
        """Check workers for as long as the context lasts.

        A worker must be able to read `mark`, a path in the run's `folder`. A file with a unique
        name tells the folder from another that has the same path on a different machine.
        """
        self._paths[str(mark)] = f"the run's folder, {folder}"
        client = self._client
        client.register_plugin(Janitor(self._name, client.id), name=self._name)
        try:
            self._enforce()
            yield
        finally:
            if client.status == "running":
                with suppress(OSError, ValueError):  # the scheduler is gone, or a worker is
                    self.listen()
                    client.unregister_scheduler_plugin(self._name)
                    client.unregister_worker_plugin(self._name)

    def require(self, path: Path) -> None:
        """From now on, also turn away workers that cannot read this input."""
        self._paths[str(path.absolute())] = str(path)
        self._enforce()

    def provide(self, modules: Installable) -> None:
        """Have each worker that passes the check install these modules."""
        self._modules = cloudpickle.dumps(modules)
        self._enforce()

    def check_again(self) -> None:
        """Turn away workers that no longer pass, as after the loss of a mounted file system."""
        if self._is_guarding and any(self._problems().values()):
            self._post_gatekeeper()

    def listen(self) -> None:
        """Take note of the workers that have been turned away."""
        if not self._is_guarding:
            return
        for when, (name, host, problem) in self._client.get_events(self._name):
            if when > self._last_event:
                self.arrivals += when - self._heard.get(host, -math.inf) > SAME_ARRIVAL_SECONDS
                self._heard[host] = self._last_event = when
                self.turned_away |= {name}
                self.last_problem = f"worker on {host} was turned away: {problem}"
                self._notes.once(f"a {self.last_problem}", subject=host)

    def _problems(self) -> dict[str, tuple[str, str] | None]:
        return self._client.run(problem_here, running_code(), self._paths, on_error="ignore")

    def _enforce(self) -> None:
        problems = list(self._problems().values())
        if problems and all(problems):  # retiring them all would only empty someone's cluster
            host, problem = problems[0] or ("", "")
            raise InputError(f"No worker can take part. As for the one on {host}, {problem}")
        self._post_gatekeeper()

    def _post_gatekeeper(self) -> None:
        check = partial(problem_here, running_code(), dict(self._paths))
        # A worker that closes or dies meanwhile breaks the call. The others have the plugin.
        with suppress(OSError):
            self._client.register_plugin(
                Gatekeeper(self._name, check, self._modules), name=self._name
            )
        self._is_guarding = True
        self.listen()
