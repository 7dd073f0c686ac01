"""Feeds tasks to Dask a few at a time, so that neither driver nor scheduler grows with the run.

`Dispatcher` submits the tasks and takes their results. It asks `Pace` how much work to put into
one task, and `Streaks` whether a job has failed so often that its other blocks should be skipped.

A slot is one thread of one worker: a place for one running task.
"""

import re
import traceback
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, NamedTuple, cast

from distributed import Future, KilledWorker

from geodose.clusters.connection import Connection
from geodose.clusters.task_pool import WORKER_DIED, TaskPool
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

JOBS_PER_SLOT = 2  # that are in progress at once
TASKS_PER_SLOT = 4  # that are submitted at once
SHORTEST_TASK = 0.5  # seconds
LONGEST_TASK = 20.0  # seconds
DRIVER_SECONDS = 0.04  # a few times what a task costs the driver, so that it is seldom busy
BATCHES_PER_SLOT = 16  # of the work that is left, so that all workers finish together
MOST_BLOCKS = 500  # in one task
STREAK = 5  # failures of one kind, after which the remaining blocks are skipped


@dataclass(eq=False)
class OpenJob:
    """A job whose fit has been submitted, and which still has blocks to answer."""

    job: Job
    fitted: Future
    waiting: deque[int]  # the blocks that are not yet submitted
    running: int = 0  # its `infer` tasks in flight


class TaskBatch(NamedTuple):
    """What one task answers: some blocks of an open job, or else several whole jobs."""

    parts: tuple[tuple[Job, tuple[int, ...]], ...]  # each job, with its blocks
    opened: OpenJob | None = None  # None for whole jobs


class Dispatcher:
    """Submits the fits and blocks of a run, and passes their results to the reducer.

    When a worker dies, Dask blames every task that was queued on it. A block that failed in this
    way is a suspect: it is tried once more at the end, with no other task in flight. A block is
    skipped while a streak of failures (see `Streaks`) applies to its job.

    Args:
        connection: The cluster.
        workspace: Where the tasks read and write.
        reducer: Gets each tally and each failure.
        tick: Called after each batch of finished blocks, and at least once a second.
        tiled: The large data, if the blocks are its tiles.
    """

    def __init__(
        self,
        connection: Connection,
        workspace: tasks.Workspace,
        reducer: Reducer,
        tick: Callable[[], None],
        tiled: TiledData | None = None,
    ) -> None:
        self.pool = TaskPool(connection)
        self.workspace = workspace
        self.reducer = reducer
        self.manifest = reducer.manifest
        self.tick = tick
        self.tiled = tiled
        self.pace = Pace()
        self._waiting: deque[tuple[Job, list[int]]] = deque()  # jobs that are not yet started
        self._open: list[OpenJob] = []

        self._streaks = Streaks(anything_finished=reducer.finished > 0)
        self._suspects: dict[tuple[Job, int], Failure] = {}
        self._tried_alone: set[tuple[Job, int]] = set()
        self._skipped: dict[tuple[Job, int], str] = {}  # with the error of their streak
        # Jobs of a failed batch. They are tried block by block, so that only faulty blocks fail.
        self._unbatched: set[Job] = set()

        # Jobs of one replication that have the same training key share their outcome model.
        self._shared_replication = 0
        self._shared_models: dict[str, Future] = {}
        self._fits_to_come: Counter[str] = Counter()

    def run(self, missing: Blocks) -> list[list[Row]]:
        """Compute the missing blocks. Returns the summary's rows, by configuration and learner."""
        with self.pool.cancelling_on_exit(self._fits):
            while missing:
                self._compute(missing)
                # A suspect that finishes ends its streak, so skipped blocks get another try.
                any_finished = self._retry_suspects()
                missing = self._take_skipped() if any_finished else {}
            for (job, block), error in self._skipped.items():
                self.reducer.fail(Failure(*job, block, error=f"{NOT_TRIED} {error}", traceback=""))
            return self._reduce()

    def _compute(self, missing: Blocks, alone: bool = False) -> None:
        """Submit tasks and record their results, until each block is finished, failed or skipped.

        With `alone`, one task is in flight at a time.
        """
        self._waiting = deque(missing.items())
        self._shared_replication = 0
        while self._waiting or self._open or self.pool.watched:
            slots = 0 if alone else self.pool.connection.capacity()
            self._start_jobs(slots)
            self._submit_blocks(slots)
            for batch, outcome in self.pool.finished():
                self._record(batch, outcome)
            self._close_jobs()
            self.tick()

    def _start_jobs(self, slots: int) -> None:
        """Start waiting jobs, until each slot has `JOBS_PER_SLOT` in progress."""
        batches_of_jobs = sum(batch.opened is None for batch in self.pool.watched)
        in_progress = len(self._open) + batches_of_jobs
        for _ in range(max(JOBS_PER_SLOT * slots, 1) - in_progress):
            while self._waiting and self._skip_if_failing(*self._waiting[0]):
                self._waiting.popleft()
            if self._waiting:
                self._start_next(slots)

    def _start_next(self, slots: int) -> None:
        """Submit several short jobs as one task, or else the fit of the next job alone."""
        count = self._jobs_for_one_task(slots)
        if count < 2:
            job, blocks = self._waiting.popleft()
            self._open.append(OpenJob(job, self._submit_fit(job), deque(blocks)))
            return
        jobs = [self._waiting.popleft() for _ in range(count)]
        work = [(self._request(job), self._to_answer(job, blocks)) for job, blocks in jobs]
        batch = TaskBatch(tuple((job, tuple(blocks)) for job, blocks in jobs))
        self.pool.watch(batch, self.pool.submit("fit-infer", tasks.fit_and_infer, work))

    def _jobs_for_one_task(self, slots: int) -> int:
        """How many of the next waiting jobs are together short enough for one task."""
        seconds_left = self.pace.task_seconds(slots)
        blocks_left = self._most_blocks(slots)
        count = 0
        for job, blocks in self._waiting:
            seconds_left -= self.pace.seconds(job, len(blocks), with_fit=True)
            blocks_left -= len(blocks)
            if seconds_left < 0 or blocks_left < 0 or job in self._unbatched:
                break
            count += 1
        return count

    def _submit_fit(self, job: Job) -> Future:
        """Submit a job's fit. An outcome model that later jobs also need gets a task of its own."""
        request = self._request(job)
        if self.tiled:
            return self._submit_fits_for_tiles(request, self.tiled)
        key = self._training_key(job)
        if self._is_shared_later(job, key):
            if key not in self._shared_models and job.learner != plugins.ORACLE:
                model = self.pool.submit("fit-outcome", tasks.fit_outcome_model, request)
                self._shared_models[key] = model
            trained = self._shared_models.get(key)
        else:
            trained = self._shared_models.pop(key, None)
        return self.pool.submit("fit", tasks.fit, request, after=trained)

    def _is_shared_later(self, job: Job, key: str) -> bool:
        """Whether a job that is still waiting trains the same outcome model. Call it once a job.

        Jobs come in order of replication, and only those of one replication can share a model.
        """
        if job.replication != self._shared_replication:
            self._shared_replication = job.replication
            self._shared_models = {}
            waiting = (other for other, _ in self._waiting)
            later = takewhile(lambda other: other.replication == job.replication, waiting)
            self._fits_to_come = Counter([key, *map(self._training_key, later)])
        self._fits_to_come[key] -= 1
        return self._fits_to_come[key] > 0

    def _submit_fits_for_tiles(self, request: tasks.FitRequest, tiled: TiledData) -> Future:
        """Submit a fit for each fold of the sample, and a task that gathers them into one model."""
        experiment = self.manifest.experiment
        name = request.replication.name
        folds = experiment.replications_of(name)
        doses = cast(Data, experiment.data).doses
        fits = []
        for fold in folds:
            of_fold = replace(request, replication=Replication(experiment, name, fold))
            is_last = fold == folds[-1]
            fits.append(
                self.pool.submit(
                    "fit", tile_model.fit_fold, of_fold, doses, tiled.patch_side, is_last
                )
            )
        tile_of = [tile for tile, *_ in self.manifest.layouts[name].tiles or ()]
        return self.pool.submit("fits", tile_model.TileFits, request, tiled, tile_of, after=fits)

    def _submit_blocks(self, slots: int) -> None:
        """Keep a task in flight for every open job, and give the spare room to the oldest jobs."""
        for opened in self._open:
            if self._skip_if_failing(opened.job, opened.waiting):
                opened.waiting.clear()
            while opened.waiting:
                if opened.running and len(self.pool.watched) >= TASKS_PER_SLOT * slots:
                    break
                self._submit_infer(opened, slots)

    def _submit_infer(self, opened: OpenJob, slots: int) -> None:
        """Submit one task that answers the next blocks of an open job."""
        job = opened.job
        count = min(self._blocks_for_one_task(job, slots), len(opened.waiting))
        blocks = [opened.waiting.popleft() for _ in range(count)]
        opened.running += 1
        # Ahead of the fits, so that results are stored and memory is freed as soon as can be.
        future = self.pool.submit(
            "infer", tasks.infer, self._to_answer(job, blocks), after=opened.fitted, priority=1
        )
        self.pool.watch(TaskBatch(((job, tuple(blocks)),), opened), future)

    def _blocks_for_one_task(self, job: Job, slots: int) -> int:
        if job in self._unbatched:
            return 1
        block_seconds = self.pace.seconds(job, 1, with_fit=False)
        count = int(self.pace.task_seconds(slots) / block_seconds)
        return max(min(count, self._most_blocks(slots)), 1)

    def _close_jobs(self) -> None:
        """Forget the open jobs that have no blocks left."""
        ended = [opened for opened in self._open if not (opened.running or opened.waiting)]
        for opened in ended:
            self._open.remove(opened)
            # Release it now: a failure's traceback would otherwise keep the fit on the workers.
            opened.fitted.release()

    def _record(self, batch: TaskBatch, outcome: Any) -> None:
        """Take what a task returned or raised. Bad input ends the run."""
        if isinstance(outcome, InputError):
            raise outcome
        opened = batch.opened
        if opened:
            opened.running -= 1
        job, blocks = batch.parts[0]
        earlier_failure = self._suspects.pop((job, blocks[0]), None)
        if earlier_failure:
            self.reducer.withdraw_failure(earlier_failure)
        if not isinstance(outcome, BaseException):
            self._record_success(batch, [outcome] if opened else outcome)
        elif opened and len(blocks) == 1:
            self._record_failure(opened, blocks[0], outcome)
        else:
            self._retry_block_by_block(batch)

    def _record_success(self, batch: TaskBatch, results: list[Done]) -> None:
        for (job, blocks), done in zip(batch.parts, results, strict=True):
            self.reducer.add(job, done.tally, len(blocks))
            self.pace.learn(job, done)
            self._streaks.finished(job)

    def _record_failure(self, opened: OpenJob, block: int, error: BaseException) -> None:
        job = opened.job
        killed = isinstance(error, KilledWorker)
        reason = f"{type(error).__name__}: {WORKER_DIED if killed else error}"
        failure = Failure(*job, block, reason, "".join(traceback.format_exception(error)))
        self.reducer.fail(failure)
        fit_failed = opened.fitted.status == "error"
        self._streaks.failed(job, job if fit_failed else (job, block), reason)
        if killed:
            self._suspects[job, block] = failure

    def _retry_block_by_block(self, batch: TaskBatch) -> None:
        """Queue the blocks of a failed batch again, to find out which of them are faulty."""
        for job, blocks in reversed(batch.parts):
            self._unbatched.add(job)
            if batch.opened:
                batch.opened.waiting.extend(blocks)
            else:
                self._waiting.appendleft((job, list(blocks)))

    def _retry_suspects(self) -> bool:
        """Try each new suspect with no other task in flight. Returns whether any finished."""
        finished_before = self.reducer.finished
        self._streaks = Streaks(anything_finished=finished_before > 0)
        suspects = _by_job(key for key in self._suspects if key not in self._tried_alone)
        self._tried_alone.update(self._suspects)
        self._compute(suspects, alone=True)
        return self.reducer.finished > finished_before

    def _skip_if_failing(self, job: Job, blocks: Iterable[int]) -> bool:
        """Skip these blocks if a streak applies to their job. Returns whether one does."""
        error = self._streaks.given_up(job)
        if not error:
            return False
        for block in blocks:
            if (job, block) not in self._suspects:
                self._skipped[job, block] = error
        return True

    def _take_skipped(self) -> Blocks:
        skipped = _by_job(self._skipped)
        self._skipped = {}
        return skipped

    def _reduce(self) -> list[list[Row]]:
        """Compute the summary's rows on the workers, or here if their task fails."""
        reductions = list(self.reducer.reductions())
        for number, arguments in enumerate(reductions):
            self.pool.watch(number, self.pool.submit("reduce", summary_rows, *arguments))
        rows: dict[int, Any] = {}
        while self.pool.watched:
            rows.update(self.pool.finished())
        for number, arguments in enumerate(reductions):
            if isinstance(rows[number], BaseException):
                rows[number] = summary_rows(*arguments)
        return [rows[number] for number in range(len(reductions))]

    def _most_blocks(self, slots: int) -> int:
        return self.pace.most_blocks(self.reducer.blocks - self.reducer.finished, slots)

    def _request(self, job: Job) -> tasks.FitRequest:
        return fit_request(self.manifest, self.workspace, job)

    def _to_answer(self, job: Job, blocks: list[int]) -> list[tasks.BlockToAnswer]:
        return [
            tasks.BlockToAnswer(self.manifest.rows(job, block), address(self.manifest, job, block))
            for block in blocks
        ]

    def _training_key(self, job: Job) -> str:
        """Equal for jobs that train the same learner on the same data."""
        replication = Replication(self.manifest.experiment, job.configuration, job.replication)
        return job.learner + training_key(replication)

    def _fits(self) -> list[Future]:
        """The fits that the workers keep for this run."""
        return [*self._shared_models.values(), *(opened.fitted for opened in self._open)]


def fit_request(manifest: Manifest, workspace: tasks.Workspace, job: Job) -> tasks.FitRequest:
    """What a worker needs to fit this job."""
    layout = manifest.layouts[job.configuration]
    return tasks.FitRequest(
        workspace=workspace,
        replication=Replication(manifest.experiment, job.configuration, job.replication),
        learner=job.learner,
        substrate=layout.substrate,
        seen_substrate=layout.seen_substrate,
        strata=layout.strata,
    )


def _by_job(blocks: Iterable[tuple[Job, int]]) -> Blocks:
    grouped: Blocks = {}
    for job, block in blocks:
        grouped.setdefault(job, []).append(block)
    return grouped


class Pace:
    """Sizes tasks, so that the driver's cost for each is small beside the work in it.

    It keeps the latest measured time of a fit and of a block, by configuration and learner. Until
    they are measured, both count as `LONGEST_TASK`, so that nothing is batched.
    """

    def __init__(self) -> None:
        self._latest: dict[tuple[str, str], tuple[float, float]] = {}

    def learn(self, job: Job, done: Done) -> None:
        self._latest[job.configuration, job.learner] = (done.fit_seconds, done.block_seconds)

    def seconds(self, job: Job, blocks: int, with_fit: bool) -> float:
        """The expected time for this many blocks of the job."""
        unmeasured = (LONGEST_TASK, LONGEST_TASK)
        fit_seconds, block_seconds = self._latest.get((job.configuration, job.learner), unmeasured)
        seconds = block_seconds * blocks
        return fit_seconds + seconds if with_fit else seconds

    @staticmethod
    def task_seconds(slots: int) -> float:
        """How long a task should take. With more slots it is longer, so the driver keeps up."""
        return min(max(SHORTEST_TASK, DRIVER_SECONDS * slots), LONGEST_TASK)

    @staticmethod
    def most_blocks(left: int, slots: int) -> int:
        """The most blocks that one task may have, when `left` blocks of the run are unfinished."""
        return min(left // (BATCHES_PER_SLOT * slots), MOST_BLOCKS) if slots else 0


class Streaks:
    """Counts failures, and says which jobs are no longer worth trying.

    A streak is `STREAK` failures of one group whose errors have the same first line, digits aside.
    It ends when a block of the group finishes. A group is one configuration with one learner.
    Until any block has finished, the whole run is a group as well.
    """

    WHOLE_RUN = "the whole run"

    def __init__(self, anything_finished: bool) -> None:
        self._anything_finished = anything_finished
        self._failed: dict[Hashable, dict[str, set[Hashable]]] = {}  # by group and kind of error
        self._given_up: dict[Hashable, str] = {}  # the error, by group

    def finished(self, job: Job) -> None:
        """End the streaks that apply to a job, since one of its blocks has finished."""
        self._anything_finished = True
        for group in ((job.configuration, job.learner), self.WHOLE_RUN):
            self._failed.pop(group, None)
            self._given_up.pop(group, None)

    def failed(self, job: Job, piece: Hashable, error: str) -> None:
        """Count a failure of `piece`: a block, or the job if its fit failed, which counts once."""
        kind = re.sub(r"\d+", "", error.partition("\n")[0])
        groups: list[Hashable] = [(job.configuration, job.learner)]
        if not self._anything_finished:
            groups.append(self.WHOLE_RUN)
        for group in groups:
            pieces = self._failed.setdefault(group, {}).setdefault(kind, set())
            pieces.add(piece)
            if len(pieces) >= STREAK:
                self._given_up[group] = error

    def given_up(self, job: Job) -> str | None:
        """The error of the streak that applies to this job, or None if the job is worth trying."""
        own_error = self._given_up.get((job.configuration, job.learner))
        return own_error or self._given_up.get(self.WHOLE_RUN)
