"""Adaptive scaling in whole jobs.

Dask's default counts workers and trusts that every job it submitted will arrive. It never replaces
a job of several workers or one that died before connecting, and it sizes the cluster by the
duration of the submitted tasks, of which the engine shows it only a few at a time.
"""

import math
import time
from collections import defaultdict
from typing import Any

from distributed.deploy import Adaptive
from distributed.scheduler import WorkerState

from geodose.engine.clusters.jobqueue import JobQueueCluster
from geodose.engine.clusters.jobs import WorkerJob

# A new job may queue for long, so an idle one is not given up at once.
IDLE_SECONDS = 60
_RETRY_SECONDS = 60


class JobScaler(Adaptive):
    """Keeps a core for each runnable task, within the limits. It runs on the scheduler's loop."""

    cluster: Any  # a JobQueueCluster of WorkerJobs, whose attributes are untyped

    def __init__(self, cluster: JobQueueCluster, cores: int, **limits: Any) -> None:
        self.failed: list[WorkerJob] = []  # rejected or ended unseen, since a job last connected
        self._cores = cores
        self._seen: set[str] = set()
        self._silent: set[str] = set()
        self._silent_since = self._polled_at = self._retry_at = -math.inf
        super().__init__(cluster, interval="1s", wait_count=IDLE_SECONDS, **limits)

    @property
    def plan(self) -> set[Any]:
        return set(self.cluster.worker_spec)

    @property
    def requested(self) -> set[Any]:
        return set(self.cluster.workers)

    @property
    def observed(self) -> set[Any]:
        return set(self._workers_by_job())

    async def safe_target(self) -> int:
        await self._forget_ended_jobs()
        target = await super().safe_target()
        # While some jobs work and new ones fail, as at a site's job limit, submit only rarely.
        if self.observed and time.monotonic() < self._retry_at:
            return min(target, len(self.plan))
        return target

    async def target(self) -> int:
        scheduler = self.cluster.scheduler
        running = sum(len(worker.processing) for worker in scheduler.workers.values())
        wanted = math.ceil(
            (running + len(scheduler.queued) + len(scheduler.unrunnable)) / self._cores
        )
        # The last job stays while it holds results, which have nowhere else to go.
        return max(wanted, 1 if scheduler.tasks else 0)

    async def workers_to_close(self, target: int) -> list[str]:
        jobs = self._workers_by_job()
        idle = [job for job in sorted(jobs) if not any(worker.processing for worker in jobs[job])]
        return idle[: max(0, len(jobs) - target)]

    async def scale_up(self, n: Any) -> None:
        self.cluster.scale(jobs=n)

    async def scale_down(self, workers: Any) -> None:
        by_job = self._workers_by_job()
        if addresses := [worker.address for job in workers for worker in by_job.get(job, [])]:
            await self.cluster.scheduler.retire_workers(addresses, close_workers=True)
        await self.cluster.scale_down(workers)

    def _workers_by_job(self) -> dict[str, list[WorkerState]]:
        jobs = defaultdict(list)
        for worker in self.cluster.scheduler.workers.values():
            job = str(worker.name).rpartition("-")[0]
            if job in self.cluster.worker_spec:
                jobs[job].append(worker)
        return jobs

    async def _forget_ended_jobs(self) -> None:
        jobs: dict[str, WorkerJob] = dict(self.cluster.workers)
        connected = {jobs[name].job_id for name in self.observed if name in jobs}
        if connected - self._seen:
            self.failed = []
        self._seen |= connected
        silent = {name: job for name, job in jobs.items() if job.job_id not in connected}
        gone = await self._left_the_queue({job.job_id for job in silent.values() if job.job_id})
        ended = {name: job for name, job in silent.items() if job.rejection or job.job_id in gone}
        if ended:
            await self.cluster.scale_down(list(ended))
        if failed := [job for job in ended.values() if job.job_id not in self._seen]:
            self.failed = self.failed + failed
            self._retry_at = time.monotonic() + _RETRY_SECONDS

    async def _left_the_queue(self, silent: set[str]) -> set[str]:
        """Ask the batch system about jobs without a worker, ever more rarely while they wait."""
        now = time.monotonic()
        if silent != self._silent:
            self._silent, self._silent_since = silent, now
        if not silent or now - self._polled_at < min(60, 2 + (now - self._silent_since) / 4):
            return set()
        self._polled_at = now
        try:
            return silent - await self.cluster.job_cls.live_ids()
        except (RuntimeError, OSError):  # a batch system that does not answer has ended nothing
            return set()
