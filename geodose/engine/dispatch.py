"""Feeds tasks to Dask a few at a time, so that neither driver nor scheduler grows with the run."""

import asyncio
import traceback
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any

from distributed import Future, WorkerPlugin

from geodose.clusters.connection import Connection
from geodose.engine import tasks
from geodose.engine.manifest import Job, Manifest
from geodose.engine.reducer import Failure, Reducer, reduce
from geodose.engine.store import address
from geodose.errors import InputError
from geodose.experiment import plugins
from geodose.experiment.design import Replication
from geodose.experiment.draw import training_key
from geodose.metrics.summary import Row

RETRIES = 2
JOBS_PER_SLOT = 2
BLOCKS_PER_SLOT = 4


@dataclass(eq=False)
class OpenJob:
    job: Job
    fitted: Future
    waiting: deque[int]
    running: int = 0


def make_order(manifest: Manifest, workspace: tasks.Workspace, job: Job) -> tasks.Order:
    layout = manifest.layouts[job.configuration]
    replication = Replication(manifest.experiment, job.configuration, job.replication)
    return tasks.Order(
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
        self.submitted = 0

    def run(self, missing: dict[Job, list[int]]) -> list[list[Row]]:
        """Compute the missing blocks, then the summary's rows."""
        with self._own_modules():
            try:
                self._compute(missing)
                return self._reduce()
            finally:
                # A caller's cluster outlives the run, and must not go on working for it.
                left = [
                    *self.watched.values(),
                    *self.shared.values(),
                    *(o.fitted for o in self.open),
                ]
                if left and self.client.status == "running":
                    self.client.cancel(left)

    def _compute(self, missing: dict[Job, list[int]]) -> None:
        sharers = Counter(map(self._training_key, missing))
        jobs = deque(missing)
        while jobs or self.open:
            slots = self.connection.capacity()
            while jobs and len(self.open) < JOBS_PER_SLOT * slots:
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
            self.open = [opened for opened in self.open if opened.running or opened.waiting]
            self.tick()

    def _fit(self, job: Job, sharers: Counter[str]) -> Future:
        order, key = make_order(self.manifest, self.workspace, job), self._training_key(job)
        sharers[key] -= 1
        if sharers[key] and key not in self.shared:
            self.shared[key] = self._submit("fit-outcome", tasks.fit_outcome_model, order)
        trained = self.shared.get(key) if sharers[key] else self.shared.pop(key, None)
        return self._submit("fit", tasks.fit, order, trained)

    def _infer(self, opened: OpenJob) -> None:
        block = opened.waiting.popleft()
        rows, where = (
            self.manifest.rows(opened.job, block),
            address(self.manifest, opened.job, block),
        )
        opened.running += 1
        # Ahead of the fits, so that results are stored and memory is freed as soon as can be.
        future = self._submit("infer", tasks.infer, opened.fitted, rows, where, priority=1)
        self._watch((opened, block), future)

    def _record(self, job: Job, block: int, outcome: Any) -> None:
        if isinstance(outcome, InputError):
            raise outcome
        if isinstance(outcome, BaseException):
            trace = "".join(traceback.format_exception(outcome))
            self.reducer.fail(Failure(*job, block, f"{type(outcome).__name__}: {outcome}", trace))
        else:
            self.reducer.add(job, outcome)

    def _reduce(self) -> list[list[Row]]:
        arguments = list(self.reducer.reductions())
        for number, some in enumerate(arguments):
            self._watch(number, self._submit("reduce", reduce, *some))
        rows: dict[int, Any] = {}
        while self.watched:
            rows |= dict(self._finished())
        return [
            reduce(*some) if isinstance(rows[number], BaseException) else rows[number]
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
        self.client.loop.add_callback(fetch)

    def _finished(self) -> Iterator[tuple[Any, Any]]:
        try:
            batch = [self.outcomes.get(timeout=1)]
        except Empty:
            batch = []
        batch += [self.outcomes.get() for _ in range(self.outcomes.qsize())]
        self.connection.check()
        for tag, outcome in batch:
            self.watched.pop(tag).release()
            yield tag, outcome

    @contextmanager
    def _own_modules(self) -> Iterator[None]:
        """Lets workers, those that join late too, import the modules beside the experiment."""
        experiment, name = self.manifest.experiment, f"geodose-{self.workspace.attempt}"
        if not plugins.own_files(experiment):
            yield
            return
        self.client.register_plugin(OwnModules(str(experiment.folder)), name=name)
        yield
        self.client.unregister_worker_plugin(name)


class OwnModules(WorkerPlugin):
    def __init__(self, folder: str) -> None:
        self.folder = folder

    def setup(self, worker: Any) -> None:
        plugins.make_importable(self.folder)
