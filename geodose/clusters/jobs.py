"""Keeps as many batch jobs as the work needs, with few calls to the batch system.

Dask's own scaling counts workers and trusts that every job will arrive. It never replaces a job
that died before connecting, and submits a rejected one again without a pause.
"""

import math
import re
import time
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from geodose.clusters.batch_systems import BatchSystem, CommandError, JobId, JobState, JobStatus
from geodose.clusters.dask_internals import SchedulerLoad, WorkerView
from geodose.clusters.profile import Profile
from geodose.clusters.retries import Backoff, UniqueNotes

SCRIPT = "job.sh"
MAX_JOBS_PER_STEP = 2  # that one call of `JobManager.step` submits

# All in seconds.
IDLE_SECONDS = 60  # a new job may queue for long, so an idle one is not cancelled at once
FIRST_WAIT = 2  # after a job is rejected or fails to start, or a listing fails
LONGEST_WAIT = 300
LONGEST_BETWEEN_POLLS = 60
# How long a job may be missing from the listings and still count as alive. Some sites answer from
# a cache: NCAR's qstat-cache is updated once a minute.
UNLISTED_GRACE = 180
QUEUED_BEFORE_NOTE = 20
CANCEL_WAITS = (1, 2, 4, 8, 16)  # before each further try to cancel the jobs at a run's end


@dataclass
class TrackedJob:
    """What is known of a job that has not ended."""

    submitted_at: float
    status: JobStatus | None = None
    listed_at: float = -math.inf  # when a listing last had it
    ever_connected: bool = False  # whether any of its workers has
    has_workers: bool = False
    workerless_since: float | None = None  # since when it has been running without a worker
    idle_since: float | None = None

    @property
    def is_queued(self) -> bool:
        """A job counts as queued until it is seen to run."""
        if self.has_workers:
            return False
        return self.status is None or self.status.state is JobState.QUEUED


class FailedStart(NamedTuple):
    """A job that ended before any worker of it connected, or whose worker was turned away."""

    job: JobId
    host: str  # only where the host may be to blame
    overdue: bool  # it was cancelled for taking too long


class JobManager:
    """Submits, watches and cancels the batch jobs of one run.

    One thread calls `step`. Another may call `queued` and `progressed`, and read the attributes.

    Attributes:
        jobs: The jobs that are queued or running.
        failed_starts: Those that have failed to start since a task last finished.
        rejection: The error of the latest submission, if it failed.
        accepted_any: Whether any submission has succeeded.
    """

    def __init__(self, system: BatchSystem, profile: Profile, notes: UniqueNotes) -> None:
        self.jobs: dict[JobId, TrackedJob] = {}
        self.failed_starts: list[FailedStart] = []
        self.rejection: CommandError | None = None
        self.accepted_any = False
        self._system = system
        self._profile = profile
        self._notes = notes
        self._submit_backoff = Backoff(FIRST_WAIT, LONGEST_WAIT)
        self._start_backoff = Backoff(FIRST_WAIT, LONGEST_WAIT)
        self._poll_backoff = Backoff(FIRST_WAIT, LONGEST_WAIT)
        self._polled_at = -math.inf
        self._changed_at = -math.inf  # when a job last came, went, connected or disconnected
        # A submission that went unanswered may have made a job, which only a listing can reveal.
        self._unanswered_at: float | None = None
        self._ended: set[JobId] = set()
        self._cancelled: set[JobId] = set()
        self._failed_to_cancel: set[JobId] = set()

    def step(self, load: SchedulerLoad, turned_away: Collection[str], now: float) -> None:
        """Update what is known of the jobs, and submit or cancel some to match the load.

        Call it about once a second. It blocks while a command of the batch system runs.
        `turned_away` holds the names of the workers that failed the admission check.
        """
        workers_by_job: dict[str, list[WorkerView]] = defaultdict(list)
        for worker in load.workers:
            workers_by_job[job_number(worker.name)].append(worker)
        self._record_connections(workers_by_job.keys(), now)
        if self._poll_is_due(now):
            self._poll({job_number(name) for name in turned_away}, now)
        wanted = self._jobs_wanted(load)
        self._submit(wanted - len(self.jobs), now)
        self._cancel_idle(len(self.jobs) - wanted, workers_by_job, now)

    def progressed(self) -> None:
        """Forget the failed starts. Call it when a task has finished."""
        self.failed_starts = []

    def queued(self) -> dict[JobId, JobStatus]:
        """The jobs that have not been seen to run."""
        return {
            job: tracked.status or JobStatus(JobState.QUEUED)
            for job, tracked in list(self.jobs.items())  # a copy, since `step` may be running
            if tracked.is_queued
        }

    def cancel_leftovers(self) -> None:
        """Cancel the jobs of an earlier driver that was killed in this folder.

        They would only start, wait for its scheduler and fail.
        """
        with suppress(CommandError):
            listing = self._system.quantiles_at([])
            alive = [job for job, status in listing.items() if status.state is not JobState.ENDED]
            if alive:
                self._cancel(alive)

    def cancel_all(self) -> None:
        """Cancel every job that was submitted, whether or not the batch system lists it."""
        left = {*self.jobs, *self._failed_to_cancel}
        self.jobs = {}
        problem = None
        for wait in (0, *CANCEL_WAITS):
            time.sleep(wait)
            try:
                if problem or self._unanswered_at is not None:
                    left = self._not_ended(left)
                if left:
                    self._system.cancel(sorted(left))
                left = set()
                break
            except CommandError as error:
                problem = error
        if self._ended:  # the batch system may have requeued one, as after a node's failure
            with suppress(CommandError):
                self._system.cancel(sorted(self._ended))
        if left:
            numbers = " ".join(sorted(job.number for job in left))
            self._notes.once(
                f"jobs could not be cancelled: {problem}\nThey end soon after they start, or at "
                f"once with: {self._system.cancel_command} {numbers}"
            )

    def _not_ended(self, jobs: set[JobId]) -> set[JobId]:
        """These jobs and any others submitted from here, less those that are listed as ended."""
        try:
            listing = self._system.quantiles_at(jobs)
        except CommandError:
            if jobs:  # they can be cancelled without a listing
                return jobs
            raise
        ended = {job for job, status in listing.items() if status.state is JobState.ENDED}
        return (jobs | listing.keys()) - ended

    def _jobs_wanted(self, load: SchedulerLoad) -> int:
        """Enough jobs to give each runnable task a core, within the profile's limits."""
        wanted = math.ceil(load.runnable / self._profile.cores)
        if load.has_tasks:  # the last job stays while it holds results, which have nowhere to go
            wanted = max(wanted, 1)
        wanted = max(wanted, self._profile.min_jobs)
        return min(wanted, self._profile.max_jobs)

    def _record_connections(self, numbers_with_workers: Collection[str], now: float) -> None:
        """Record which jobs have gained their first worker, or lost their last."""
        for job, tracked in self.jobs.items():
            has_workers = job.number in numbers_with_workers
            if has_workers != tracked.has_workers:
                tracked.has_workers = has_workers
                tracked.ever_connected = True
                tracked.status = JobStatus(JobState.RUNNING)
                tracked.workerless_since = None
                self._changed_at = now

    def _poll_is_due(self, now: float) -> bool:
        """Jobs are listed only while one has no worker, and ever more rarely while none changes."""
        if not self._poll_backoff.allows(now):
            return False
        pause = min(LONGEST_BETWEEN_POLLS, FIRST_WAIT + (now - self._changed_at) / 4)
        has_paused = now - self._polled_at >= pause
        if self._unanswered_at is not None:  # look before the submission is tried again
            return has_paused or self._polled_at <= self._unanswered_at
        return has_paused and not all(tracked.has_workers for tracked in self.jobs.values())

    def _poll(self, turned_away_numbers: set[str], now: float) -> None:
        """List the jobs, adopt any new ones of this run, and review those without a worker."""
        without_workers = [job for job, tracked in self.jobs.items() if not tracked.has_workers]
        self._polled_at = now
        try:
            listing = self._system.quantiles_at(self.jobs)
        except CommandError as error:  # a batch system that does not answer has ended nothing
            self._poll_backoff.fail(now)
            self._notes.once(f"the batch system does not list jobs just now: {error}")
            return
        self._poll_backoff.succeed()
        if self._unanswered_at is not None and now - self._unanswered_at >= UNLISTED_GRACE:
            self._unanswered_at = None
        for job in listing.keys() - self.jobs.keys() - self._cancelled:
            if listing[job].state is not JobState.ENDED:
                self.jobs[job] = TrackedJob(submitted_at=now, status=listing[job])
        for job in without_workers:
            tracked = self.jobs[job]
            if job in listing:
                tracked.listed_at = now
                tracked.status = listing[job]
            else:
                tracked.status = self._presumed_status(job, now)
            self._review(job, job.number in turned_away_numbers, now)

    def _presumed_status(self, job: JobId, now: float) -> JobStatus | None:
        """The status of a job that the listing lacks, or None if it must be taken as gone."""
        tracked = self.jobs[job]
        unlisted_for = now - max(tracked.submitted_at, tracked.listed_at)
        if unlisted_for >= UNLISTED_GRACE or self._system.log_shows_end(job):
            return None
        if self._system.log(job).exists():
            return JobStatus(JobState.RUNNING)
        return tracked.status or JobStatus(JobState.QUEUED)

    def _review(self, job: JobId, turned_away: bool, now: float) -> None:
        """Act on the new status of a job that has no worker.

        A job that has ended is forgotten. One that is no longer listed, or has run too long without
        a worker, is cancelled. Each is a failed start, unless it once had an admitted worker.
        """
        tracked = self.jobs[job]
        status = tracked.status
        overdue = False
        if status is None:
            self._cancel([job])
        elif status.state is JobState.QUEUED:
            tracked.workerless_since = None
            if status.reason and now - tracked.submitted_at >= QUEUED_BEFORE_NOTE:
                self._notes.once(f"job {job.number} is still queued: {status.reason}")
            return
        elif status.state is JobState.RUNNING:
            if tracked.workerless_since is None:
                tracked.workerless_since = now
            # Twice the worker's own timeout, which starts late and never fires on a hung host.
            overdue = now - tracked.workerless_since >= 2 * self._profile.start_timeout
            if not overdue:
                return
            self._cancel([job])
        else:
            self._ended.add(job)
            del self.jobs[job]

        self._changed_at = now
        self._submit_backoff.cut_short(now)  # if the site limits our jobs, one fits again
        if tracked.ever_connected and not turned_away:
            self._start_backoff.succeed()
            return
        host = ""
        if turned_away or not self._system.log(job).exists():
            host = self._system.avoid_host(job, status)
        # A new list, since the other thread may be reading the old one.
        self.failed_starts = [*self.failed_starts, FailedStart(job, host, overdue)]
        self._start_backoff.fail(now)

    def _submit(self, count: int, now: float) -> None:
        """Submit up to `count` jobs, unless a recent failure calls for a wait."""
        for _ in range(min(count, MAX_JOBS_PER_STEP)):
            if not (self._submit_backoff.allows(now) and self._start_backoff.allows(now)):
                return
            try:
                job = self._system.submit(SCRIPT)
            except CommandError as error:
                self._record_rejection(error, now)
                return
            self.jobs[job] = TrackedJob(submitted_at=now)
            self._changed_at = now
            self.rejection = None
            self.accepted_any = True
            self._submit_backoff.succeed()

    def _record_rejection(self, error: CommandError, now: float) -> None:
        self.rejection = error
        if error.went_unanswered:
            self._unanswered_at = now
        self._submit_backoff.fail(now)
        if error.may_be_temporary or self.accepted_any:  # otherwise the run is about to stop
            command = self._system.submit_command
            self._notes.once(f"{command} will be tried ever less often. It said: {error}")

    def _cancel_idle(
        self, surplus: int, workers_by_job: dict[str, list[WorkerView]], now: float
    ) -> None:
        """Cancel up to `surplus` jobs that have been idle for `IDLE_SECONDS`, queued ones first.

        A job whose workers hold a result stays, because some task still needs that result.
        """
        unused = [
            job
            for job in self.jobs
            if not any(worker.in_use for worker in workers_by_job.get(job.number, []))
        ]
        unused.sort(key=lambda job: self.jobs[job].has_workers)
        idle = unused[: max(surplus, 0)]
        due = []
        for job, tracked in self.jobs.items():
            if job not in idle:
                tracked.idle_since = None
            elif tracked.idle_since is None:
                tracked.idle_since = now
            elif now - tracked.idle_since >= IDLE_SECONDS:
                due.append(job)
        if due:
            self._cancel(due)

    def _cancel(self, jobs: list[JobId]) -> None:
        """Stop tracking these jobs, and try once to cancel them."""
        self._cancelled.update(jobs)
        for job in jobs:
            self.jobs.pop(job, None)
        try:
            self._system.cancel(jobs)
        except CommandError:
            self._failed_to_cancel.update(jobs)  # `cancel_all` tries again


def job_number(worker_name: str) -> str:
    """The job's number, which the job script puts in its workers' names. Empty if absent."""
    found = re.match(r"job-(\d+)", worker_name)
    return found[1] if found else ""
