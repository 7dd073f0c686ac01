"""Keeps as many batch jobs as the work needs, and asks little of the batch system.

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

from geodose.clusters.dask_internals import Load, WorkerView
from geodose.clusters.profile import Profile
from geodose.clusters.queues import CommandError, JobId, Listed, Queue, State
from geodose.clusters.retries import Backoff, Notes

SCRIPT = "job.sh"
# All in seconds.
IDLE_SECONDS = 60  # a new job may queue for long, so an idle one is not given up at once
FIRST_WAIT, LONGEST_WAIT = 2, 300  # after a job is rejected, or fails to start
LONGEST_BETWEEN_POLLS = 60
# How long a job may be missing from the listings and still count as alive. Some sites answer from
# a cache: NCAR's qstat-cache is updated once a minute.
UNLISTED_GRACE = 180
QUEUED_BEFORE_NOTE = 20
CANCEL_WAITS = (1, 2, 4, 8, 16)
JOBS_A_STEP = 2  # the most jobs that one call of `JobManager.step` submits


@dataclass
class Tracked:
    """What is known of a job that has not ended."""

    submitted_at: float
    listed: Listed | None = None
    listed_at: float = -math.inf  # when a listing last had it
    connected: bool = False  # whether any of its workers has ever connected
    has_workers: bool = False
    silent_since: float | None = None  # since when it has been running without a worker
    idle_since: float | None = None


class FailedStart(NamedTuple):
    """A job that ended before any worker of it connected, or whose worker was turned away."""

    job: JobId
    host: str  # only where the host may be to blame
    overdue: bool  # it was cancelled for taking too long


class JobManager:
    """Submits, watches and cancels the batch jobs of one run."""

    def __init__(self, queue: Queue, profile: Profile, notes: Notes) -> None:
        self.queue, self.profile, self.notes = queue, profile, notes
        self.jobs: dict[JobId, Tracked] = {}
        self.failed_starts: list[FailedStart] = []  # since a task last finished
        self.rejection: CommandError | None = None  # of the latest submission
        self.accepted_any = False
        self._submitting, self._starting = (Backoff(FIRST_WAIT, LONGEST_WAIT) for _ in "ab")
        self._polling = Backoff(FIRST_WAIT, LONGEST_WAIT)
        self._polled_at = self._changed_at = -math.inf
        # A submission that went unanswered may have made a job, which only a listing can reveal.
        self._unanswered_at: float | None = None
        self._ended: set[JobId] = set()
        self._given_up: set[JobId] = set()
        self._to_cancel: set[JobId] = set()

    def step(self, load: Load, turned_away: Collection[str], now: float) -> None:
        """Update what is known of the jobs, and submit or cancel some to match the load.

        Call it about once a second. It blocks while a command of the batch system runs.
        `turned_away` holds the names of the workers that failed the admission check.
        """
        workers = self._note_workers(load, now)
        self._poll({job_number(name) for name in turned_away}, now)
        # The last job stays while it holds results, which have nowhere else to go.
        wanted = max(math.ceil(load.runnable / self.profile.cores), load.has_tasks)
        wanted = min(max(wanted, self.profile.min_jobs), self.profile.max_jobs)
        self._submit(wanted - len(self.jobs), now)
        self._give_up_idle(len(self.jobs) - wanted, workers, now)

    def progressed(self) -> None:
        self.failed_starts = []

    def queued(self) -> dict[JobId, Listed]:
        """A job counts as queued until it is seen to run."""
        return {
            job: known.listed or Listed(State.QUEUED)
            for job, known in list(self.jobs.items())
            if not known.has_workers and (not known.listed or known.listed.state is State.QUEUED)
        }

    def cancel_leftovers(self) -> None:
        """Cancel the jobs of an earlier driver that was killed in this folder.

        They would only start, wait for its scheduler and fail.
        """
        with suppress(CommandError):
            listed = self.queue.look_up([])
            if jobs := [job for job in listed if listed[job].state is not State.ENDED]:
                self._give_up(jobs)

    def cancel_all(self) -> None:
        """Cancel every job that was submitted, whether or not the batch system lists it."""
        left = {*self.jobs, *self._to_cancel}
        self.jobs = {}
        problem = None
        for wait in (0, *CANCEL_WAITS):
            time.sleep(wait)
            try:
                if problem or self._unanswered_at is not None:
                    left = self._not_ended(left)
                if left:
                    self.queue.cancel(sorted(left))
                left = set()
                break
            except CommandError as error:
                problem = error
        if self._ended:  # the batch system may have requeued one, as after a node's failure
            with suppress(CommandError):
                self.queue.cancel(sorted(self._ended))
        if left:
            numbers = " ".join(sorted(job.number for job in left))
            self.notes.once(
                f"jobs could not be cancelled: {problem}\nThey end soon after they start, or at "
                f"once with: {self.queue.cancel_command} {numbers}"
            )

    def _not_ended(self, jobs: set[JobId]) -> set[JobId]:
        """These jobs and any others submitted from here, less those that are listed as ended."""
        try:
            listed = self.queue.look_up(jobs)
        except CommandError:
            if jobs:  # they can be cancelled without a listing
                return jobs
            raise
        ended = {job for job in listed if listed[job].state is State.ENDED}
        return (jobs | listed.keys()) - ended

    def _note_workers(self, load: Load, now: float) -> dict[str, list[WorkerView]]:
        workers = defaultdict(list)
        for worker in load.workers:
            workers[job_number(worker.name)].append(worker)
        for job, known in self.jobs.items():
            if known.has_workers != (job.number in workers):
                known.has_workers, known.connected = job.number in workers, True
                known.listed, known.silent_since, self._changed_at = (
                    Listed(State.RUNNING),
                    None,
                    now,
                )
        return workers

    def _poll(self, turned_away: set[str], now: float) -> None:
        """Ask only about jobs without a worker, and ever more rarely while they wait."""
        silent = [job for job, known in self.jobs.items() if not known.has_workers]
        pause = min(LONGEST_BETWEEN_POLLS, FIRST_WAIT + (now - self._changed_at) / 4)
        if self._unanswered_at is None:
            is_due = bool(silent) and now - self._polled_at >= pause
        else:  # look before the submission is tried again
            is_due = self._polled_at <= self._unanswered_at or now - self._polled_at >= pause
        if not (is_due and self._polling.allows(now)):
            return
        self._polled_at = now
        try:
            listed = self.queue.look_up(self.jobs)
        except CommandError as error:  # a batch system that does not answer has ended nothing
            self._polling.fail(now)
            self.notes.once(f"the batch system does not list jobs just now: {error}")
            return
        self._polling.succeed()
        if self._unanswered_at is not None and now - self._unanswered_at >= UNLISTED_GRACE:
            self._unanswered_at = None
        for job in listed.keys() - self.jobs.keys() - self._given_up:
            if listed[job].state is not State.ENDED:
                self.jobs[job] = Tracked(now, listed[job])
        for job in silent:
            if job in listed:
                self.jobs[job].listed_at = now
            status = listed.get(job) or self._presumed_status(job, now)
            self._review(job, status, job.number in turned_away, now)

    def _presumed_status(self, job: JobId, now: float) -> Listed | None:
        """The status of a job that the listing lacks, or None if it must be taken as gone."""
        known = self.jobs[job]
        unlisted_for = now - max(known.submitted_at, known.listed_at)
        if unlisted_for >= UNLISTED_GRACE or self.queue.log_shows_end(job):
            return None
        if self.queue.log(job).exists():
            return Listed(State.RUNNING)
        return known.listed or Listed(State.QUEUED)

    def _review(self, job: JobId, listed: Listed | None, turned_away: bool, now: float) -> None:
        """Act on what the batch system says of a job that has no worker.

        A job that has ended is forgotten. One that is no longer listed, or has run too long without
        a worker, is cancelled. Each is a failed start, unless it once had an admitted worker.
        """
        known = self.jobs[job]
        known.listed = listed
        if listed and listed.state is State.QUEUED:
            known.silent_since = None
            if listed.reason and now - known.submitted_at >= QUEUED_BEFORE_NOTE:
                self.notes.once(f"job {job.number} is still queued: {listed.reason}")
            return
        overdue = listed is not None and listed.state is State.RUNNING
        if overdue:
            known.silent_since = now if known.silent_since is None else known.silent_since
            # Twice the worker's own timeout, which starts late and never fires on a hung host.
            if now - known.silent_since < 2 * self.profile.start_timeout:
                return
        if listed and listed.state is State.ENDED:
            self._ended.add(job)
            del self.jobs[job]
        else:
            self._give_up([job])
        self._changed_at = now
        self._submitting.cut_short(now)  # if the site limits our jobs, there is room for one again
        if known.connected and not turned_away:
            self._starting.succeed()
            return
        blames_host = turned_away or not self.queue.log(job).exists()
        host = self.queue.avoid(job, listed) if blames_host else ""
        self.failed_starts = [*self.failed_starts, FailedStart(job, host, overdue)]
        self._starting.fail(now)

    def _submit(self, count: int, now: float) -> None:
        for _ in range(min(count, JOBS_A_STEP)):
            if not (self._submitting.allows(now) and self._starting.allows(now)):
                return
            try:
                job = self.queue.submit(SCRIPT)
            except CommandError as error:
                self.rejection = error
                if error.went_unanswered:
                    self._unanswered_at = now
                self._submitting.fail(now)
                if error.may_pass or self.accepted_any:
                    command = self.queue.submit_command
                    self.notes.once(f"{command} will be tried ever less often. It said: {error}")
                return
            self.jobs[job], self._changed_at = Tracked(now), now
            self.rejection, self.accepted_any = None, True
            self._submitting.succeed()

    def _give_up_idle(self, spare: int, workers: dict[str, list[WorkerView]], now: float) -> None:
        """Cancel up to `spare` jobs that have been idle for `IDLE_SECONDS`, queued ones first.

        A job whose workers hold a result stays, because some task still needs that result.
        """
        unused = [
            job for job in self.jobs if not any(w.in_use for w in workers.get(job.number, []))
        ]
        unused = sorted(unused, key=lambda job: self.jobs[job].has_workers)[: max(spare, 0)]
        due = []
        for job, known in self.jobs.items():
            if job not in unused:
                known.idle_since = None
            elif known.idle_since is None:
                known.idle_since = now
            elif now - known.idle_since >= IDLE_SECONDS:
                due.append(job)
        if due:
            self._give_up(due)

    def _give_up(self, jobs: list[JobId]) -> None:
        self._given_up.update(jobs)
        for job in jobs:
            self.jobs.pop(job, None)
        try:
            self.queue.cancel(jobs)
        except CommandError:
            self._to_cancel.update(jobs)  # `cancel_all` tries again


def job_number(worker_name: str) -> str:
    """The job's number, which the job script puts in its workers' names. Empty if absent."""
    found = re.match(r"job-(\d+)", worker_name)
    return found[1] if found else ""
