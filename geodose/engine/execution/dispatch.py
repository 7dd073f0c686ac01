"""Feeds tasks to Dask a few at a time, so that neither driver nor scheduler grows with the run.

How much work goes into one task, so that the driver's cost for each stays small beside it.

Notices work that keeps failing in the same way, so that no cluster time is spent on the rest.
"""

import re
import traceback
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, NamedTuple, cast

from distributed import Future, KilledWorker

from geodose.clusters.connection import Connection
from geodose.clusters.task_pool import KILLED, TaskPool
from geodose.design import plugins
from geodose.design.config import Data
from geodose.design.draw import training_key
from geodose.design.replication import Replication
from geodose.engine.execution import tasks, tile_model
from geodose.engine.execution.scan import TiledData
from geodose.engine.execution.tasks import Done
from geodose.engine.store.manifest import Job, Manifest
from geodose.engine.store.records import NOT_TRIED, Failure
from geodose.engine.store.reducer import Blocks, Reducer
from geodose.engine.store.results import address
from geodose.errors import InputError
from geodose.metrics.summary import Row, summary_rows

SHORTEST_TASK, LONGEST_TASK = 0.5, 20.0  # seconds
DRIVER_SECONDS = 0.04  # a few times what a task costs the driver, so that it is seldom busy
BATCHES_PER_SLOT = 16  # of the work that is left, so that all workers finish together
MOST_BLOCKS = 500


class Pace:
    """The latest measured time of a fit and of a block, by configuration and learner.

    Until they are measured, both count as `LONGEST_TASK`, so that nothing is batched.
    """

    def __init__(self) -> None:
        self._seconds: dict[tuple[str, str], tuple[float, float]] = {}

    def learn(self, job: Job, done: Done) -> None:
        self._seconds[job.configuration, job.learner] = done.fit_seconds, done.block_seconds

    def seconds(self, job: Job, blocks: int, with_fit: bool) -> float:
        """The expected time for this many blocks of the job."""
        fit, block = self._seconds.get((job.configuration, job.learner), (LONGEST_TASK,) * 2)
        return fit * with_fit + block * blocks

    @staticmethod
    def task_seconds(slots: int) -> float:
        """How long a task should take. With more slots it is longer, so the driver keeps up."""
        return min(max(SHORTEST_TASK, DRIVER_SECONDS * slots), LONGEST_TASK)

    @staticmethod
    def most_blocks(left: int, slots: int) -> int:
        """The most blocks that one task may have, when `left` blocks of the run are unfinished."""
        return min(left // (BATCHES_PER_SLOT * slots), MOST_BLOCKS) if slots else 0


STREAK = 5


class Streaks:
    """Counts failures, and says which jobs are no longer worth trying.

    A streak is `STREAK` failures of one configuration and learner whose errors have the same first
    line, digits aside. It ends when one of their blocks finishes. Until any block of the run has
    finished, the failures of all jobs also count together, under the key None.
    """

    def __init__(self, anything_finished: bool) -> None:
        self._failed: dict[Hashable, dict[str, set[Hashable]]] = defaultdict(
            lambda: defaultdict(set)
        )
        self._given_up: dict[Hashable, str] = {}
        self._anything_finished = anything_finished

    def finished(self, job: Job) -> None:
        self._anything_finished = True
        for group in (job[:2], None):
            self._failed.pop(group, None)
            self._given_up.pop(group, None)

    def failed(self, job: Job, piece: Hashable, error: str) -> None:
        """Count a failure of `piece`: a block, or the job if its fit failed, which counts once."""
        kind = re.sub(r"\d+", "", error.partition("\n")[0])
        for group in (job[:2],) if self._anything_finished else (job[:2], None):
            self._failed[group][kind].add(piece)
            if len(self._failed[group][kind]) >= STREAK:
                self._given_up[group] = error

    def given_up(self, job: Job) -> str | None:
        """The error of the streak that covers this job, or None if the job is worth trying."""
        return self._given_up.get(job[:2]) or self._given_up.get(None)


JOBS_PER_SLOT = 2
TASKS_PER_SLOT = 4


@dataclass(eq=False)
class OpenJob:
    """A job whose fit has been submitted, and which still has blocks to answer."""

    job: Job
    fitted: Future
    waiting: deque[int]  # the blocks that are not yet submitted
    running: int = 0  # its `infer` tasks in flight


class Batch(NamedTuple):
    """What one task answers: some blocks of an open job, or else several whole jobs."""

    parts: tuple[tuple[Job, tuple[int, ...]], ...]
    opened: OpenJob | None = None


def fit_request(manifest: Manifest, workspace: tasks.Workspace, job: Job) -> tasks.FitRequest:
    layout = manifest.layouts[job.configuration]
    replication = Replication(manifest.experiment, job.configuration, job.replication)
    return tasks.FitRequest(
        workspace, replication, job.learner, layout.substrate, layout.seen_substrate, layout.strata
    )


class Dispatcher:
    """Submits the fits and blocks of a run, and passes their results to the reducer.

    When a worker dies, Dask blames every task that was queued on it. A block that failed in this
    way is a suspect: it is tried once more at the end, with no other task in flight. A block is
    passed over, which means not submitted, while a streak of failures (see `Streaks`) covers its
    job.

    `tick` is called after each batch of finished blocks, and at least once a second.
    """

    def __init__(
        self,
        connection: Connection,
        workspace: tasks.Workspace,
        reducer: Reducer,
        tick: Callable[[], None],
        land: TiledData | None = None,
    ) -> None:
        self.pool, self.pace = TaskPool(connection), Pace()
        self.workspace, self.reducer, self.tick, self.land = workspace, reducer, tick, land
        self.manifest = reducer.manifest
        self.open: list[OpenJob] = []
        self.shared: dict[str, Future] = {}  # outcome models that later jobs reuse, by training key
        self.suspects: dict[tuple[Job, int], Failure] = {}
        self._tried_alone: set[tuple[Job, int]] = set()
        self.streaks = Streaks(reducer.finished > 0)
        self._passed_over: dict[tuple[Job, int], str] = {}  # with the error that they would meet
        # Jobs of a failed batch. They are tried block by block, so that only faulty blocks fail.
        self.unbatched: set[Job] = set()
        self._waiting: deque[tuple[Job, list[int]]] = deque()
        self._sharing = 0  # the replication that `_sharers` is about
        self._sharers: Counter[str] = Counter()  # its jobs still to be fitted, by training key

    def run(self, missing: Blocks) -> list[list[Row]]:
        """Compute the missing blocks, then the summary's rows."""
        with self.pool.cancelling_on_exit(self._fits):
            while missing:
                self._compute(missing)
                # A suspect that finishes ends its streak, so passed-over blocks get another try.
                missing = self._take_passed_over() if self._retry_suspects() else {}
            for (job, block), error in self._passed_over.items():
                self.reducer.fail(Failure(*job, block, f"{NOT_TRIED} {error}", ""))
            return self._reduce()

    def _retry_suspects(self) -> bool:
        """Try each new suspect with no other task in flight. Returns whether any finished."""
        before, self.streaks = self.reducer.finished, Streaks(self.reducer.finished > 0)
        suspects = _by_job(key for key in self.suspects if key not in self._tried_alone)
        self._tried_alone.update(self.suspects)
        self._compute(suspects, alone=True)
        return self.reducer.finished > before

    def _take_passed_over(self) -> Blocks:
        passed_over, self._passed_over = self._passed_over, {}
        return _by_job(passed_over)

    def _pass_over(self, job: Job, blocks: Iterable[int]) -> bool:
        """Set these blocks aside if a streak covers their job. Returns whether one does."""
        if error := self.streaks.given_up(job):
            fresh = (block for block in blocks if (job, block) not in self.suspects)
            self._passed_over |= {(job, block): error for block in fresh}
        return bool(error)

    def _compute(self, missing: Blocks, alone: bool = False) -> None:
        self._waiting, self._sharing = deque(missing.items()), 0
        while self._waiting or self.open or self.pool.watched:
            slots = 0 if alone else self.pool.connection.capacity()
            whole = sum(batch.opened is None for batch in self.pool.watched)
            for _ in range(max(JOBS_PER_SLOT * slots, 1) - len(self.open) - whole):
                while self._waiting and self._pass_over(*self._waiting[0]):
                    self._waiting.popleft()
                if self._waiting:
                    self._start_next(slots)
            # Every open job keeps a task in flight; the oldest ones get the spare room.
            for opened in self.open:
                if self._pass_over(opened.job, opened.waiting):
                    opened.waiting.clear()
                while opened.waiting and (
                    not opened.running or len(self.pool.watched) < TASKS_PER_SLOT * slots
                ):
                    self._infer(opened, slots)
            for batch, outcome in self.pool.finished():
                self._record(batch, outcome)
            for opened in [o for o in self.open if not (o.running or o.waiting)]:
                self.open.remove(opened)
                # Release it now: a failure's traceback would otherwise keep the fit on the workers.
                opened.fitted.release()
            self.tick()

    def _start_next(self, slots: int) -> None:
        """Submit several short jobs as one task, or else the fit of the next job alone."""
        seconds, room = self.pace.task_seconds(slots), self._most_blocks(slots)
        parts = []
        for job, blocks in self._waiting:
            seconds -= self.pace.seconds(job, len(blocks), with_fit=True)
            room -= len(blocks)
            if seconds < 0 or room < 0 or job in self.unbatched:
                break
            parts.append((job, tuple(blocks)))
        if len(parts) < 2:
            job, blocks = self._waiting.popleft()
            self.open.append(OpenJob(job, self._fit(job), deque(blocks)))
            return
        work = []
        for job, _ in parts:
            work.append((self._request(job), self._orders(*self._waiting.popleft())))
        self.pool.watch(
            Batch(tuple(parts)), self.pool.submit("fit-infer", tasks.fit_and_infer, work)
        )

    def _fit(self, job: Job) -> Future:
        request = self._request(job)
        if self.land:
            return self._fit_for_tiles(request, self.land)
        key = self._training_key(job)
        shared_later = self._is_shared_later(job, key)
        if shared_later and key not in self.shared and job.learner != plugins.ORACLE:
            self.shared[key] = self.pool.submit("fit-outcome", tasks.fit_outcome_model, request)
        trained = self.shared.get(key) if shared_later else self.shared.pop(key, None)
        return self.pool.submit("fit", tasks.fit, request, after=trained)

    def _is_shared_later(self, job: Job, key: str) -> bool:
        """Whether a job that is still waiting trains the same outcome model. Call it once a job.

        Jobs come in order of replication, and only those of one replication can share a model.
        """
        if job.replication != self._sharing:
            self._sharing, self.shared = job.replication, {}
            later = takewhile(lambda part: part[0].replication == job.replication, self._waiting)
            self._sharers = Counter([key, *(self._training_key(other) for other, _ in later)])
        self._sharers[key] -= 1
        return self._sharers[key] > 0

    def _fit_for_tiles(self, request: tasks.FitRequest, land: TiledData) -> Future:
        experiment, name = self.manifest.experiment, request.replication.name
        numbers, doses = experiment.replications_of(name), cast(Data, experiment.data).doses
        fits = [
            self.pool.submit(
                "fit",
                tile_model.fit_fold,
                replace(request, replication=Replication(experiment, name, number)),
                doses,
                land.patch_side,
                number == numbers[-1],
            )
            for number in numbers
        ]
        tile_of = [tile for tile, *_ in self.manifest.layouts[name].tiles or ()]
        return self.pool.submit("fits", tile_model.TileFits, request, land, tile_of, after=fits)

    def _infer(self, opened: OpenJob, slots: int) -> None:
        job, each = opened.job, self.pace.seconds(opened.job, 1, with_fit=False)
        count = min(int(self.pace.task_seconds(slots) / each), self._most_blocks(slots))
        count = 1 if job in self.unbatched else min(max(count, 1), len(opened.waiting))
        blocks = [opened.waiting.popleft() for _ in range(count)]
        opened.running += 1
        # Ahead of the fits, so that results are stored and memory is freed as soon as can be.
        future = self.pool.submit(
            "infer", tasks.infer, self._orders(job, blocks), after=opened.fitted, priority=1
        )
        self.pool.watch(Batch(((job, tuple(blocks)),), opened), future)

    def _record(self, batch: Batch, outcome: Any) -> None:
        if isinstance(outcome, InputError):
            raise outcome
        (job, blocks), opened = batch.parts[0], batch.opened
        if opened:
            opened.running -= 1
        if earlier := self.suspects.pop((job, blocks[0]), None):
            self.reducer.pardon(earlier)
        if not isinstance(outcome, BaseException):
            for (job, blocks), done in zip(
                batch.parts, [outcome] if opened else outcome, strict=True
            ):
                self.reducer.add(job, done.tally, len(blocks))
                self.pace.learn(job, done)
                self.streaks.finished(job)
        elif opened and len(blocks) == 1:
            self._fail(opened, blocks[0], outcome)
        else:
            self.unbatched.update(job for job, _ in batch.parts)
            if opened:
                opened.waiting.extend(blocks)
            else:
                self._waiting.extendleft((job, list(blocks)) for job, blocks in batch.parts[::-1])

    def _fail(self, opened: OpenJob, block: int, error: BaseException) -> None:
        job, killed = opened.job, isinstance(error, KilledWorker)
        reason = f"{type(error).__name__}: {KILLED if killed else error}"
        failure = Failure(*job, block, reason, "".join(traceback.format_exception(error)))
        self.reducer.fail(failure)
        self.streaks.failed(job, job if opened.fitted.status == "error" else (job, block), reason)
        if killed:
            self.suspects[job, block] = failure

    def _reduce(self) -> list[list[Row]]:
        arguments = list(self.reducer.reductions())
        for number, some in enumerate(arguments):
            self.pool.watch(number, self.pool.submit("reduce", summary_rows, *some))
        rows: dict[int, Any] = {}
        while self.pool.watched:
            rows |= dict(self.pool.finished())
        return [
            summary_rows(*some) if isinstance(rows[number], BaseException) else rows[number]
            for number, some in enumerate(arguments)
        ]

    def _most_blocks(self, slots: int) -> int:
        return self.pace.most_blocks(self.reducer.blocks - self.reducer.finished, slots)

    def _request(self, job: Job) -> tasks.FitRequest:
        return fit_request(self.manifest, self.workspace, job)

    def _orders(self, job: Job, blocks: list[int]) -> list[tasks.BlockToAnswer]:
        manifest = self.manifest
        return [
            tasks.BlockToAnswer(manifest.rows(job, b), address(manifest, job, b)) for b in blocks
        ]

    def _training_key(self, job: Job) -> str:
        replication = Replication(self.manifest.experiment, job.configuration, job.replication)
        return job.learner + training_key(replication)

    def _fits(self) -> list[Future]:
        return [*self.shared.values(), *(opened.fitted for opened in self.open)]


def _by_job(blocks: Iterable[tuple[Job, int]]) -> Blocks:
    grouped: Blocks = {}
    for job, block in blocks:
        grouped.setdefault(job, []).append(block)
    return grouped
