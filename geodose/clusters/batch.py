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

from geodose.clusters.connection import (
    Connection,
    explaining_scratch,
    quote_log,
    scratch_problem,
)
from geodose.clusters.dask_internals import SLOW_START_IN_LOG, UNREACHABLE_IN_LOG, load_of
from geodose.clusters.jobs import SCRIPT, FailedStart, JobManager
from geodose.clusters.local_pool import make_room_for
from geodose.clusters.profile import Profile
from geodose.clusters.queues import QUEUES, Queue
from geodose.clusters.retries import Say
from geodose.clusters.scheduler import (
    DASHBOARD_PORT,
    LOOPBACK,
    announce_tunnel,
    quiet_dask,
    temporary_credentials,
)
from geodose.clusters.script import lifetime_seconds, script_for
from geodose.errors import InputError, suggest

STEP_SECONDS = 1.0
# A task that is cut short when its worker retires gets the whole lifetime of the next worker.
LIFETIMES_WITHOUT_PROGRESS = 2


class BatchConnection(Connection):
    """A connection to workers in batch jobs.

    It raises once no worker is connected and `attempts` jobs in a row have failed to start.
    """

    def __init__(
        self, client: Client, say: Say, profile: Profile, queue: Queue, attempts: int
    ) -> None:
        super().__init__(client, say, profile.timeout, slots=profile.max_jobs * profile.cores)
        self.keeper = JobManager(queue, profile, self.notes)
        self._profile, self._attempts = profile, attempts
        self._crash: Exception | None = None
        self._worked_in_vain, self._checked_at = 0.0, time.monotonic()

    @contextmanager
    def keeping_jobs(self, cluster: SpecCluster) -> Iterator[None]:
        """Submit and cancel jobs as the load needs, and cancel them all when the context ends.

        This runs in a thread, so that idle jobs are cancelled even while the driver is busy.
        """
        ending = threading.Event()

        def keep() -> None:
            try:
                self.keeper.cancel_leftovers()
                while not ending.is_set():
                    load = cluster.sync(load_of, cluster.scheduler)
                    self.keeper.step(load, self.admission.turned_away, time.monotonic())
                    ending.wait(STEP_SECONDS)
            except Exception as error:  # `check` raises it, where the run can unwind
                self._crash = error

        thread = threading.Thread(target=keep, name="geodose-jobs", daemon=True)
        thread.start()
        try:
            yield
        finally:
            ending.set()
            thread.join()
            self.keeper.cancel_all()

    def jobs(self) -> str:
        queued = self.keeper.queued()
        reason = next((f" ({job.reason})" for job in queued.values() if job.reason), "")
        running = max(len(self.keeper.jobs) - len(queued), 0)
        return f"Jobs: {running} running, {len(queued)} queued{reason}"

    def progressed(self) -> None:
        super().progressed()
        self.keeper.progressed()
        self._worked_in_vain = 0.0

    def check(self) -> None:
        if self._crash:
            raise self._crash
        super().check()
        waited, self._checked_at = time.monotonic() - self._checked_at, time.monotonic()
        if not self._connected_threads():
            self._give_up_if_hopeless()
        else:
            self._worked_in_vain += min(waited, 5)  # a longer pause was spent on something else
            self._give_up_if_tasks_outlast_workers()
        if failed := self.keeper.failed_starts:
            self._note(failed[-1])

    def _note(self, failed: FailedStart) -> None:
        if failed.host and not self.keeper.queue.log(failed.job).exists():
            self.notes.once(
                f"job {failed.job.number} left no log, so {failed.host} may not see the run's "
                "folder. Another job takes its place.",
                subject=failed.host,
            )

    def _give_up_if_tasks_outlast_workers(self) -> None:
        """Raise if no task has finished in two lifetimes of a worker.

        Dask does not count a worker's retirement against its task, so it would restart a task that
        is too long for ever.
        """
        lifetime = lifetime_seconds(self._profile)
        if self._worked_in_vain > LIFETIMES_WITHOUT_PROGRESS * lifetime:
            raise InputError(
                f"No task has finished in {self._worked_in_vain:.0f} s of work, and a worker lives "
                f"for only {lifetime} s, so a fit starts over in each new job. Raise walltime in "
                f"the profile from {self._profile.walltime}. The same command then resumes."
            )

    def _give_up_if_hopeless(self) -> None:
        keeper, failed = self.keeper, self.keeper.failed_starts
        # A permanent rejection after failed starts suggests that every host has been excluded.
        rejected = keeper.rejection and not keeper.rejection.may_pass and not keeper.jobs
        if len(failed) >= self._attempts or (failed and rejected):
            raise InputError(self._diagnose(failed[-1]))
        if rejected and not keeper.accepted_any:
            raise InputError(
                f"{self._rejected()}\n"
                "Correct the profile. `geodose cluster script PROFILE` shows the job."
            )
        queued = keeper.queued()
        for job, listed in queued.items():
            if listed.can_never_start and len(queued) == len(keeper.jobs):
                raise InputError(
                    f"Job {job.number} can never start: {listed.reason}. Correct the profile's "
                    "size, walltime, queue or account."
                )

    def _why_empty(self) -> str:
        keeper, queued = self.keeper, self.keeper.queued()
        if started := [job for job in list(keeper.jobs) if job not in queued]:
            log = keeper.queue.log(started[0])
            return f"Job {started[0].number} has started. {self._advice(log, False)}"
        if keeper.failed_starts:
            return self._diagnose(keeper.failed_starts[-1])
        if keeper.rejection and not queued:
            return f"{self._rejected()}\nThe same command resumes, once that has passed."
        reasons = "; ".join(sorted({job.reason for job in queued.values()} - {""}))
        return (
            f"The jobs ({', '.join(job.number for job in queued) or 'none'}) are still queued"
            f"{reasons and f' ({reasons})'}. "
            "Raise timeout in the profile, or ask for smaller or shorter jobs."
        )

    def _rejected(self) -> str:
        return f"{self.keeper.queue.submit_command} rejected the job: {self.keeper.rejection}"

    def _diagnose(self, failed: FailedStart) -> str:
        if self.admission.arrivals:
            return f"No job can take part. The last {self.admission.last_problem}"
        log = self.keeper.queue.log(failed.job)
        where = failed.host and f" on {failed.host}"
        return f"Job {failed.job.number}{where} ended before its worker connected. " + self._advice(
            log, failed.overdue
        )

    def _advice(self, log: Path, overdue: bool) -> str:
        if not log.exists():
            return (
                "It left no log: either it was cancelled, or compute nodes cannot write to "
                f"{log.parent}. Put --out on a shared file system."
            )
        text = log.read_text(errors="replace")
        if problem := scratch_problem(text):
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


def _check_login_node(profile: Profile) -> None:
    command = QUEUES[profile.system].submit_command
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
    make_room_for(profile.max_jobs * profile.cores, "max_jobs x cores")


def _start_scheduler(profile: Profile, security: Security | None) -> SpecCluster:
    options = {
        "protocol": "tls://" if security else "tcp://",
        "security": security,
        "interface": profile.login_interface,
        "port": profile.port,
        "dashboard_address": f"{LOOPBACK}:{DASHBOARD_PORT}",
    }
    try:
        scheduler = {"cls": Scheduler, "options": options}
        with explaining_scratch():
            return SpecCluster(scheduler=scheduler, security=security, silence_logs=False)
    except RuntimeError as error:
        raise InputError(f"{error}. Check login_interface and port in the profile.") from error


@contextmanager
def start_batch(
    profile: Profile, folder: Path, say: Say, attempts: int = 3
) -> Iterator[Connection]:
    _check_login_node(profile)
    folder = folder.absolute()
    (logs := folder / "logs").mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        stack.enter_context(quiet_dask())
        security, credentials = (
            stack.enter_context(temporary_credentials(folder)) if profile.tls else (None, None)
        )
        cluster = stack.enter_context(closing(_start_scheduler(profile, security)))
        client = stack.enter_context(closing(Client(cluster)))
        port = urlsplit(cluster.dashboard_link).port or DASHBOARD_PORT
        announce_tunnel(socket.gethostname(), port, say)
        script = script_for(profile, folder, cluster.scheduler_address, credentials, say)
        (logs / SCRIPT).write_text(script, "utf-8")
        queue = QUEUES[profile.system](profile, logs)
        connection = BatchConnection(client, say, profile, queue, attempts)
        stack.enter_context(connection.keeping_jobs(cluster))
        yield connection
