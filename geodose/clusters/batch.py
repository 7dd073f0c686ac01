"""Workers in SLURM or PBS jobs, around a scheduler in the driver."""

import shutil
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import psutil
from distributed import Client, Scheduler, Security, SpecCluster

from geodose.clusters.batch_systems import BATCH_SYSTEMS, BatchSystem
from geodose.clusters.connection import Connection, quote_log
from geodose.clusters.dask_internals import SLOW_START_IN_LOG, UNREACHABLE_IN_LOG, load_of
from geodose.clusters.jobs import SCRIPT, FailedStart, JobManager
from geodose.clusters.local_pool import raise_open_file_limit
from geodose.clusters.profile import Profile
from geodose.clusters.retries import Say
from geodose.clusters.scheduler import (
    DASHBOARD_PORT,
    LOOPBACK,
    announce_tunnel,
    explaining_scratch,
    quiet_dask,
    scratch_problem,
    temporary_credentials,
)
from geodose.clusters.script import job_script, lifetime_seconds
from geodose.errors import InputError, suggest

STEP_SECONDS = 1.0  # between calls of `JobManager.step`
# A task that is cut short when its worker retires gets the whole lifetime of the next worker.
LIFETIMES_WITHOUT_PROGRESS = 2
# In a longer pause between two checks, the driver was not waiting for tasks.
LONGEST_COUNTED_PAUSE_SECONDS = 5


@contextmanager
def start_batch(
    profile: Profile, folder: Path, say: Say, attempts: int = 3
) -> Iterator[Connection]:
    """Start a scheduler, and keep jobs submitted for it. Leaving the context cancels them.

    The job script and the jobs' logs go to `folder/logs`. See `BatchConnection` for `attempts`.
    """
    _check_login_node(profile)
    folder = folder.absolute()
    logs = folder / "logs"
    logs.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        stack.enter_context(quiet_dask())
        security = None
        credentials = None
        if profile.tls:
            security, credentials = stack.enter_context(temporary_credentials(folder))
        cluster = stack.enter_context(closing(_start_scheduler(profile, security)))
        client = stack.enter_context(closing(Client(cluster)))
        port = urlsplit(cluster.dashboard_link).port or DASHBOARD_PORT
        announce_tunnel(socket.gethostname(), port, say)

        script = job_script(profile, folder, cluster.scheduler_address, credentials, say)
        (logs / SCRIPT).write_text(script, "utf-8")
        system = BATCH_SYSTEMS[profile.system](profile, logs)
        connection = BatchConnection(client, say, profile=profile, system=system, attempts=attempts)
        stack.enter_context(connection.managing_jobs(cluster))
        yield connection


def _check_login_node(profile: Profile) -> None:
    """Raise unless this machine can submit the profile's jobs and serve their workers."""
    command = BATCH_SYSTEMS[profile.system].submit_command
    if shutil.which(command) is None:
        raise InputError(
            f"{command} is not on the PATH. Run this on the cluster's login node, "
            "or correct system in the profile."
        )
    interfaces = psutil.net_if_addrs()
    if profile.login_interface and profile.login_interface not in interfaces:
        raise InputError(
            f"login_interface: this machine has no interface {profile.login_interface!r}. "
            + suggest(profile.login_interface, interfaces)
        )
    raise_open_file_limit(profile.max_jobs * profile.cores, "max_jobs x cores")


def _start_scheduler(profile: Profile, security: Security | None) -> SpecCluster:
    options = {
        "protocol": "tls://" if security else "tcp://",
        "security": security,
        "interface": profile.login_interface,
        "port": profile.port,
        "dashboard_address": f"{LOOPBACK}:{DASHBOARD_PORT}",
    }
    scheduler = {"cls": Scheduler, "options": options}
    try:
        with explaining_scratch():
            return SpecCluster(scheduler=scheduler, security=security, silence_logs=False)
    except RuntimeError as error:
        raise InputError(f"{error}. Check login_interface and port in the profile.") from error


class BatchConnection(Connection):
    """A connection to workers in batch jobs.

    `check` raises once no worker is connected and `attempts` jobs in a row have failed to start.
    """

    def __init__(
        self, client: Client, say: Say, *, profile: Profile, system: BatchSystem, attempts: int
    ) -> None:
        slots = profile.max_jobs * profile.cores
        super().__init__(client, say, timeout=profile.timeout, slots=slots)
        self._manager = JobManager(system, profile, self.notes)
        self._system = system
        self._profile = profile
        self._attempts = attempts
        self._manager_error: Exception | None = None
        self._seconds_without_progress = 0.0  # counted only while a worker is connected
        self._checked_at = time.monotonic()

    @contextmanager
    def managing_jobs(self, cluster: SpecCluster) -> Iterator[None]:
        """Submit and cancel jobs as the load needs, and cancel them all when the context ends.

        This runs in a thread, so that idle jobs are cancelled even while the driver is busy.
        """
        ending = threading.Event()

        def manage() -> None:
            try:
                self._manager.cancel_leftovers()
                while not ending.is_set():
                    load = cluster.sync(load_of, cluster.scheduler)
                    self._manager.step(load, self.admission.turned_away, time.monotonic())
                    ending.wait(STEP_SECONDS)
            except Exception as error:  # `check` raises it, where the run can unwind
                self._manager_error = error

        thread = threading.Thread(target=manage, name="geodose-jobs", daemon=True)
        thread.start()
        try:
            yield
        finally:
            ending.set()
            thread.join()
            self._manager.cancel_all()

    def jobs(self) -> str:
        queued = self._manager.queued()
        running = max(len(self._manager.jobs) - len(queued), 0)
        line = f"Jobs: {running} running, {len(queued)} queued"
        reasons = [status.reason for status in queued.values() if status.reason]
        return f"{line} ({reasons[0]})" if reasons else line

    def progressed(self) -> None:
        super().progressed()
        self._manager.progressed()
        self._seconds_without_progress = 0.0

    def check(self) -> None:
        if self._manager_error:
            raise self._manager_error
        super().check()
        now = time.monotonic()
        pause = now - self._checked_at
        self._checked_at = now
        if self._connected_threads():
            self._seconds_without_progress += min(pause, LONGEST_COUNTED_PAUSE_SECONDS)
            self._raise_if_tasks_outlast_workers()
        else:
            self._raise_if_no_job_can_start()
        failed_starts = self._manager.failed_starts
        if failed_starts:
            self._note_missing_log(failed_starts[-1])

    def _note_missing_log(self, failed: FailedStart) -> None:
        if failed.host and not self._system.log(failed.job).exists():
            self.notes.once(
                f"job {failed.job.number} left no log, so {failed.host} may not see the run's "
                "folder. Another job takes its place.",
                subject=failed.host,
            )

    def _raise_if_tasks_outlast_workers(self) -> None:
        """Raise if no task has finished in two lifetimes of a worker.

        Dask does not count a worker's retirement against its task, so it would restart a task that
        is too long for ever.
        """
        lifetime = lifetime_seconds(self._profile)
        seconds = self._seconds_without_progress
        if seconds > LIFETIMES_WITHOUT_PROGRESS * lifetime:
            raise InputError(
                f"No task has finished in {seconds:.0f} s of work, and a worker lives "
                f"for only {lifetime} s, so a fit starts over in each new job. Raise walltime in "
                f"the profile from {self._profile.walltime}. The same command then resumes."
            )

    def _raise_if_no_job_can_start(self) -> None:
        """Raise before the timeout, where waiting for it cannot help."""
        manager = self._manager
        failed_starts = manager.failed_starts
        rejection = manager.rejection
        is_blocked = rejection is not None and not rejection.may_be_temporary and not manager.jobs
        # A permanent rejection after failed starts suggests that every host has been excluded.
        if len(failed_starts) >= self._attempts or (failed_starts and is_blocked):
            raise InputError(self._explain_failed_start(failed_starts[-1]))
        if is_blocked and not manager.accepted_any:
            raise InputError(
                f"{self._explain_rejection()}\n"
                "Correct the profile. `geodose cluster script PROFILE` shows the job."
            )
        queued = manager.queued()
        all_are_queued = len(queued) == len(manager.jobs)
        for job, status in queued.items():
            if status.can_never_start and all_are_queued:
                raise InputError(
                    f"Job {job.number} can never start: {status.reason}. Correct the profile's "
                    "size, walltime, queue or account."
                )

    def _why_no_worker(self) -> str:
        manager = self._manager
        queued = manager.queued()
        started = [job for job in list(manager.jobs) if job not in queued]
        if started:
            advice = self._advice_from_log(self._system.log(started[0]), overdue=False)
            return f"Job {started[0].number} has started. {advice}"
        if manager.failed_starts:
            return self._explain_failed_start(manager.failed_starts[-1])
        if manager.rejection and not queued:
            return f"{self._explain_rejection()}\nThe same command resumes, once that has passed."
        numbers = ", ".join(job.number for job in queued) or "none"
        reasons = sorted({status.reason for status in queued.values() if status.reason})
        because = f" ({'; '.join(reasons)})" if reasons else ""
        return (
            f"The jobs ({numbers}) are still queued{because}. "
            "Raise timeout in the profile, or ask for smaller or shorter jobs."
        )

    def _explain_rejection(self) -> str:
        return f"{self._system.submit_command} rejected the job: {self._manager.rejection}"

    def _explain_failed_start(self, failed: FailedStart) -> str:
        if self.admission.failed_arrivals:
            return f"No job can take part. The last {self.admission.last_problem}"
        where = f" on {failed.host}" if failed.host else ""
        advice = self._advice_from_log(self._system.log(failed.job), overdue=failed.overdue)
        return f"Job {failed.job.number}{where} ended before its worker connected. {advice}"

    def _advice_from_log(self, log: Path, overdue: bool) -> str:
        """Why a job's worker did not connect, as far as its log shows, and what to change."""
        if not log.exists():
            return (
                "It left no log: either it was cancelled, or compute nodes cannot write to "
                f"{log.parent}. Put --out on a shared file system."
            )
        text = log.read_text(errors="replace")
        problem = scratch_problem(text)
        if problem:
            return (
                f"{problem} In the profile's setup, export DASK_TEMPORARY_DIRECTORY as a folder "
                "that compute nodes can write to, or correct local-directory if your "
                f"jobqueue.yaml gives it. See {log}."
            )
        if any(words in text for words in UNREACHABLE_IN_LOG):
            return (
                f"It cannot reach the scheduler at {self.client.scheduler_info()['address']}. Set "
                f"login_interface, worker_interface or port in the profile. {quote_log(log)}"
            )
        if overdue or any(words in text for words in SLOW_START_IN_LOG):
            return (
                f"It took over {self._profile.start_timeout:g} s to start, as happens where Python "
                f"loads from a slow file system. Raise start_timeout in the profile. See {log}."
            )
        return f"If Python or the shell fails, set python or setup in the profile. {quote_log(log)}"
