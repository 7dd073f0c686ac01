"""Tasks in flight on Dask, and their outcomes as they come."""

import asyncio
import errno
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any, cast
from uuid import uuid4

from distributed import Future, KilledWorker
from distributed.comm import CommClosedError
from tornado.ioloop import IOLoop

from geodose.clusters.connection import Connection
from geodose.errors import InputError

RETRIES = 2
TASKS_PER_SLOT = 2  # in flight, in `TaskPool.each`
LOST_MOUNT_ERRORS = (OSError, InputError)  # what a task may raise if its host lost a file system
DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
LOST = "The Dask scheduler went away, or dropped the run's tasks. Run the same command to resume."
WORKER_DIED = "its worker died each time, perhaps for want of memory. See the workers' logs."


class TaskPool:
    """Submits tasks, and hands back the outcomes of those that it is told to `watch`.

    A task's outcome is its result or its error. `watched` holds the futures whose outcomes have not
    been handed back yet, by their tags.
    """

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.client = connection.client
        self.watched: dict[Any, Future] = {}
        # By tag: how many workers had been turned away when the task was watched.
        self._turned_away_before: dict[Any, int] = {}
        self._outcomes: SimpleQueue[tuple[Any, Any]] = SimpleQueue()
        self._token = uuid4().hex  # keeps this pool's task keys apart from those of others
        self._submitted = 0

    def submit(
        self,
        name: str,
        task: Callable[..., Any],
        *arguments: Any,
        after: Any = None,
        priority: int = 0,
    ) -> Future:
        """Submit `task(*arguments)`, which the dashboard shows under `name`.

        `after` is a future or a list of them, whose result becomes the task's last argument.
        """
        self._submitted += 1
        key = (f"{name}-{self._token}", self._submitted)
        inputs = [Call(task, arguments)]
        if after is not None:
            inputs.append(after)
        return self.client.submit(Call.run, *inputs, key=key, retries=RETRIES, priority=priority)

    def watch(self, tag: Any, future: Future) -> None:
        """Have `finished` yield this future's result or error, under `tag`.

        It is fetched on the client's event loop, so that a lost result never blocks the driver.
        """

        async def fetch() -> None:
            try:
                outcome = await self.client.gather(future, asynchronous=True)
            except (Exception, asyncio.CancelledError) as error:
                outcome = error
            self._outcomes.put((tag, outcome))

        self.watched[tag] = future
        self._turned_away_before[tag] = len(self.connection.admission.turned_away)
        cast(IOLoop, self.client.loop).add_callback(fetch)

    def finished(self) -> Iterator[tuple[Any, Any]]:
        """Wait up to a second, and yield the tag and result or error of each finished task.

        It raises if the cluster is lost or the disk is full. A task whose error may be due to a
        worker that has since been turned away is retried instead.
        """
        try:
            batch = [self._outcomes.get(timeout=1)]
        except Empty:
            batch = []
        batch += [self._outcomes.get() for _ in range(self._outcomes.qsize())]
        if any(not isinstance(outcome, BaseException) for _, outcome in batch):
            self.connection.progressed()
        if any(isinstance(outcome, LOST_MOUNT_ERRORS) for _, outcome in batch):
            self.connection.admission.check_again()
        self.connection.check()
        for tag, outcome in batch:
            if isinstance(outcome, CancelledError | asyncio.CancelledError):
                raise InputError(LOST)  # no fault of the task's
            future = self.watched.pop(tag)
            turned_away_before = self._turned_away_before.pop(tag)
            host_may_be_at_fault = len(self.connection.admission.turned_away) > turned_away_before
            if host_may_be_at_fault and isinstance(outcome, LOST_MOUNT_ERRORS):
                future.retry()
                self.watch(tag, future)
                continue
            future.release()
            if isinstance(outcome, OSError) and outcome.errno in DISK_FULL_ERRNOS:
                raise outcome  # every later task would be computed, and fail alike
            yield tag, outcome

    def each(
        self, name: str, task: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]
    ) -> Iterator[Any]:
        """Run `task` on each tuple of arguments, a few at a time, and yield results in any order.

        A task's error is raised. `name` is a verb, such as "read", for messages and the dashboard.
        """
        waiting = enumerate(arguments)
        while True:
            room = TASKS_PER_SLOT * self.connection.capacity() - len(self.watched)
            for number, task_arguments in islice(waiting, max(room, 0)):
                self.watch(number, self.submit(name, task, *task_arguments))
            if not self.watched:
                return
            for _, outcome in self.finished():
                if isinstance(outcome, KilledWorker):
                    raise InputError(f"A task to {name} could not finish: {WORKER_DIED}")
                if isinstance(outcome, BaseException):
                    raise outcome
                yield outcome

    @contextmanager
    def cancelling_on_exit(self, others: Callable[[], list[Future]] = list) -> Iterator[None]:
        """On leaving, cancel the watched tasks and `others()`, since the cluster may live on.

        An error that comes from losing the scheduler is turned into one plain message.
        """
        try:
            yield
        except Exception as error:
            if self.client.status != "running" or isinstance(error, CommClosedError):
                raise InputError(LOST) from error
            raise
        finally:
            if self.client.status == "running":
                with suppress(OSError):  # a scheduler that has just gone needs no tidying
                    self.client.cancel([*self.watched.values(), *others()])


class Call:
    """A function with its arguments, which Dask would otherwise search item by item for futures."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function = function
        self.arguments = arguments

    def run(self, *last: Any) -> Any:
        return self.function(*self.arguments, *last)
