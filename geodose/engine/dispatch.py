"""Feeds tasks to Dask a few at a time, so that neither driver nor scheduler grows with the run."""

import asyncio
import traceback
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any, cast

from distributed import Future, KilledWorker
from distributed.comm import CommClosedError
from tornado.ioloop import IOLoop

from geodose.design import plugins
from geodose.design.draw import training_key
from geodose.design.replication import Replication
from geodose.engine import tasks
from geodose.engine.clusters.connection import Connection
from geodose.engine.failures import Failure
from geodose.engine.manifest import Job, Manifest
from geodose.engine.own_modules import OwnModules
from geodose.engine.reducer import Reducer
from geodose.engine.store import address
from geodose.errors import InputError
from geodose.metrics.summary import Row, summary_rows

RETRIES = 2
JOBS_PER_SLOT = 2
BLOCKS_PER_SLOT = 4
LOST = "The Dask scheduler went away, or dropped the run's tasks. Run the same command to resume."
KILLED = "its worker died each time, perhaps for want of memory. See the workers' logs."


@dataclass(eq=False)
class OpenJob:
    job: Job
    fitted: Future
    waiting: deque[int]
    running: int = 0


def fit_request(manifest: Manifest, workspace: tasks.Workspace, job: Job) -> tasks.FitRequest:
    layout = manifest.layouts[job.configuration]
    replication = Replication(manifest.experiment, job.configuration, job.replication)
    return tasks.FitRequest(
        workspace, replication, job.learner, layout.substrate, layout.seen_substrate, layout.strata
    )


class Dispatcher:
    """Calls `tick` after each batch of finished blocks, and at least once a second."""

    def __init__(
        self,
        connection: Connection,
        workspace: tasks.Workspace,
        reducer: Reducer,
        tick: Callable[[], None],
    ) -> None:
        self.connection, self.client = connection, connection.client
        self.workspace, self.reducer, self.tick = workspace, reducer, tick
        self.manifest = reducer.manifest
        self.outcomes: SimpleQueue[tuple[Any, Any]] = SimpleQueue()
        self.watched: dict[Any, Future] = {}
        self.open: list[OpenJob] = []
        self.shared: dict[str, Future] = {}
        self.suspects: dict[tuple[Job, int], Failure] = {}
        self.submitted = 0

    def run(self, missing: dict[Job, list[int]]) -> list[list[Row]]:
        """Compute the missing blocks, then the summary's rows."""
        try:
            with self._borrowing_cluster():
                self._compute(missing)
                self._retry_suspects()
                return self._reduce()
        except Exception as error:
            if self.client.status != "running" or isinstance(error, CommClosedError):
                raise InputError(LOST) from error
            raise

    def _retry_suspects(self) -> None:
        """Dask blames a death on every task queued at the worker. Alone, the innocent finish."""
        suspects: dict[Job, list[int]] = {}
        for job, block in self.suspects:
            suspects.setdefault(job, []).append(block)
        self._compute(suspects, alone=True)

    def _compute(self, missing: dict[Job, list[int]], alone: bool = False) -> None:
        sharers = Counter(map(self._training_key, missing))
        jobs = deque(missing)
        while jobs or self.open:
            slots = 0 if alone else self.connection.capacity()
            while jobs and len(self.open) < max(JOBS_PER_SLOT * slots, 1):
                job = jobs.popleft()
                self.open.append(OpenJob(job, self._fit(job, sharers), deque(missing.pop(job))))
            # Every open job keeps a block in flight; the oldest ones get the spare room.
            for opened in self.open:
                while opened.waiting and (
                    not opened.running or len(self.watched) < BLOCKS_PER_SLOT * slots
                ):
                    self._infer(opened)
            for (opened, block), outcome in self._finished():
                opened.running -= 1
                self._record(opened.job, block, outcome)
            for opened in [o for o in self.open if not (o.running or o.waiting)]:
                self.open.remove(opened)
                opened.fitted.release()  # a failure's traceback would keep it on the workers
            self.tick()

    def _fit(self, job: Job, sharers: Counter[str]) -> Future:
        request, key = fit_request(self.manifest, self.workspace, job), self._training_key(job)
        sharers[key] -= 1
        if sharers[key] and key not in self.shared and job.learner != plugins.ORACLE:
            self.shared[key] = self._submit("fit-outcome", tasks.fit_outcome_model, request)
        trained = self.shared.get(key) if sharers[key] else self.shared.pop(key, None)
        return self._submit("fit", tasks.fit, request, trained)

    def _infer(self, opened: OpenJob) -> None:
        block = opened.waiting.popleft()
        rows = self.manifest.rows(opened.job, block)
        where = address(self.manifest, opened.job, block)
        opened.running += 1
        # Ahead of the fits, so that results are stored and memory is freed as soon as can be.
        future = self._submit("infer", tasks.infer, opened.fitted, rows, where, priority=1)
        self._watch((opened, block), future)

    def _record(self, job: Job, block: int, outcome: Any) -> None:
        if isinstance(outcome, InputError):
            raise outcome
        if earlier := self.suspects.pop((job, block), None):
            self.reducer.pardon(earlier)
        if not isinstance(outcome, BaseException):
            self.reducer.add(job, outcome)
            return
        killed = isinstance(outcome, KilledWorker)
        error = f"{type(outcome).__name__}: {KILLED if killed else outcome}"
        failure = Failure(*job, block, error, "".join(traceback.format_exception(outcome)))
        self.reducer.fail(failure)
        if killed:
            self.suspects[job, block] = failure

    def _reduce(self) -> list[list[Row]]:
        arguments = list(self.reducer.reductions())
        for number, some in enumerate(arguments):
            self._watch(number, self._submit("reduce", summary_rows, *some))
        rows: dict[int, Any] = {}
        while self.watched:
            rows |= dict(self._finished())
        return [
            summary_rows(*some) if isinstance(rows[number], BaseException) else rows[number]
            for number, some in enumerate(arguments)
        ]

    def _training_key(self, job: Job) -> str:
        replication = Replication(self.manifest.experiment, job.configuration, job.replication)
        return job.learner + training_key(replication)

    def _submit(
        self, name: str, task: Callable[..., Any], *arguments: Any, priority: int = 0
    ) -> Future:
        self.submitted += 1
        key = (f"{name}-{self.workspace.attempt}", self.submitted)
        return self.client.submit(task, *arguments, key=key, retries=RETRIES, priority=priority)

    def _watch(self, tag: Any, future: Future) -> None:
        """Results are fetched on the client's own loop, so a lost one never stalls the driver."""

        async def fetch() -> None:
            try:
                outcome = await self.client.gather(future, asynchronous=True)
            except (Exception, asyncio.CancelledError) as error:
                outcome = error
            self.outcomes.put((tag, outcome))

        self.watched[tag] = future
        cast(IOLoop, self.client.loop).add_callback(fetch)

    def _finished(self) -> Iterator[tuple[Any, Any]]:
        try:
            batch = [self.outcomes.get(timeout=1)]
        except Empty:
            batch = []
        batch += [self.outcomes.get() for _ in range(self.outcomes.qsize())]
        self.connection.check()
        for tag, outcome in batch:
            if isinstance(outcome, CancelledError | asyncio.CancelledError):
                raise InputError(LOST)  # no fault of the block's
            self.watched.pop(tag).release()
            yield tag, outcome

    @contextmanager
    def _borrowing_cluster(self) -> Iterator[None]:
        """A caller's cluster outlives the run, and must not go on working for it."""
        modules, name = OwnModules(self.manifest.experiment), f"geodose-{self.workspace.attempt}"
        if modules.fingerprints:
            self.client.register_plugin(modules, name=name)
        try:
            yield
        finally:
            left = [*self.watched.values(), *self.shared.values(), *(o.fitted for o in self.open)]
            if self.client.status == "running":
                with suppress(OSError):  # a scheduler that has just gone needs no tidying
                    self.client.cancel(left)
                    if modules.fingerprints:
                        self.client.unregister_worker_plugin(name)
