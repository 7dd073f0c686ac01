"""Tasks in flight on Dask, and their outcomes as they come."""

import asyncio
import errno
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, cast
from uuid import uuid4

from distributed import Future, KilledWorker
from distributed.comm import CommClosedError
from tornado.ioloop import IOLoop

from geodose.clusters.connection import Connection
from geodose.errors import InputError

RETRIES = 2
TASKS_PER_SLOT = 2
OF_A_LOST_MOUNT = (OSError, InputError)  # what a task may raise if its host lost a file system
DISK_IS_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
LOST = "The Dask scheduler went away, or dropped the run's tasks. Run the same command to resume."
KILLED = "its worker died each time, perhaps for want of memory. See the workers' logs."


class TaskPool:
    """Submits tasks, and hands back the outcomes of those that it is told to `watch`."""

    def __init__(self, connection: Connection) -> None:
        self.connection, self.client = connection, connection.client
        self.watched: dict[Any, Future] = {}
        self._turned_away_before: dict[Any, int] = {}
        self._outcomes: SimpleQueue[tuple[Any, Any]] = SimpleQueue()
        self._token, self._submitted = uuid4().hex, 0

    def submit(
        self,
        name: str,
        task: Callable[..., Any],
        *arguments: Any,
        after: Any = None,
        priority: int = 0,
    ) -> Future:
        """`after` is a future or a list of them, whose result becomes the task's last argument."""
        self._submitted += 1
        key = (f"{name}-{self._token}", self._submitted)
        inputs = [Call(task, arguments), *([] if after is None else [after])]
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
        if any(isinstance(outcome, OF_A_LOST_MOUNT) for _, outcome in batch):
            self.connection.admission.check_again()
        self.connection.check()
        for tag, outcome in batch:
            if isinstance(outcome, CancelledError | asyncio.CancelledError):
                raise InputError(LOST)  # no fault of the task's
            future, before = self.watched.pop(tag), self._turned_away_before.pop(tag)
            hosts_fault = before < len(self.connection.admission.turned_away)
            if hosts_fault and isinstance(outcome, OF_A_LOST_MOUNT):
                future.retry()
                self.watch(tag, future)
                continue
            future.release()
            if isinstance(outcome, OSError) and outcome.errno in DISK_IS_FULL:
                raise outcome  # every later task would be computed, and fail alike
            yield tag, outcome

    def each(
        self, name: str, task: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]
    ) -> Iterator[Any]:
        """Each call's result, in any order, with only a few in flight. An error is raised."""
        waiting = enumerate(arguments)
        while True:
            room = TASKS_PER_SLOT * self.connection.capacity() - len(self.watched)
            for _, (number, some) in zip(range(room), waiting, strict=False):
                self.watch(number, self.submit(name, task, *some))
            if not self.watched:
                return
            for _, outcome in self.finished():
                if isinstance(outcome, KilledWorker):
                    raise InputError(f"A task to {name} could not finish: {KILLED}")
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
        self.function, self.arguments = function, arguments

    def run(self, *last: Any) -> Any:
        return self.function(*self.arguments, *last)
