"""Workers in SLURM or PBS jobs, around a scheduler in the driver."""

import shutil
import socket
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import psutil
from distributed import Client

from geodose.engine.clusters.connection import Connection, Say, quote_log
from geodose.engine.clusters.credentials import temporary_credentials
from geodose.engine.clusters.jobs import CLUSTERS, JOBS, WorkerJob
from geodose.engine.clusters.profile import Profile
from geodose.engine.clusters.scaling import JobScaler
from geodose.engine.clusters.scheduler import DASHBOARD_PORT, LOOPBACK, announce_tunnel, quiet_dask
from geodose.engine.clusters.script import job_options
from geodose.errors import InputError, suggest


class BatchConnection(Connection):
    def __init__(self, client: Client, profile: Profile, scaler: JobScaler, attempts: int) -> None:
        super().__init__(client, profile.timeout, slots=profile.max_jobs * profile.cores)
        self._scaler = scaler
        self._attempts = attempts

    def check(self) -> None:
        failed = self._scaler.failed
        if failed and not self._connected_threads():
            rejected = [job for job in failed if job.rejection]
            ended = [job for job in failed if not job.rejection]
            # Jobs beyond a site's limit are rejected too, which is no reason to drop the others.
            if rejected and not self._submitted():
                raise InputError(
                    f"{rejected[-1].submit_command} rejected the job: {rejected[-1].rejection}\n"
                    "Correct the profile. `geodose cluster script PROFILE` shows the job."
                )
            if len(ended) >= self._attempts:
                raise InputError(
                    f"Job {ended[-1].job_id} ended before its worker connected. "
                    + _diagnose(ended[-1])
                )
        super().check()

    def _submitted(self) -> list[WorkerJob]:
        return [job for job in list(self._scaler.cluster.workers.values()) if job.job_id]

    def _why_empty(self) -> str:
        jobs = self._submitted()
        if started := [job for job in jobs if job.log.exists()]:
            return f"Job {started[0].job_id} has started. {_diagnose(started[0])}"
        if self._scaler.failed and not self._scaler.failed[-1].rejection:
            return f"An earlier job ended early. {_diagnose(self._scaler.failed[-1])}"
        return (
            f"The jobs ({', '.join(job.job_id for job in jobs) or 'none'}) are still queued. "
            "Raise timeout in the profile, or ask for smaller or shorter jobs."
        )


def _diagnose(job: WorkerJob) -> str:
    if not job.log.exists():
        return (
            "It left no log: either it was cancelled, or compute nodes cannot write to "
            f"{job.log.parent}. Put --out on a shared file system."
        )
    return (
        f"If it cannot reach the scheduler at {job.scheduler}, set login_interface, "
        "worker_interface or port in the profile; if Python fails, set python or setup. "
        + quote_log(job.log)
    )


def _check_login_node(profile: Profile) -> None:
    command = str(JOBS[profile.system].submit_command)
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


@contextmanager
def start_batch(
    profile: Profile, folder: Path, say: Say, attempts: int = 3
) -> Iterator[Connection]:
    """The connection gives up once `attempts` jobs in a row have ended without connecting."""
    _check_login_node(profile)
    folder = folder.absolute()
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        stack.enter_context(quiet_dask())
        security, credentials = (
            stack.enter_context(temporary_credentials(folder)) if profile.tls else (None, None)
        )
        try:
            cluster = CLUSTERS[profile.system](
                job_cls=JOBS[profile.system],
                name="geodose",
                security=security,
                silence_logs=False,
                scheduler_options={
                    "interface": profile.login_interface,
                    "port": profile.port,
                    "dashboard_address": f"{LOOPBACK}:{DASHBOARD_PORT}",
                },
                **job_options(profile, folder, credentials),
            )
        except RuntimeError as error:
            raise InputError(f"{error}. Check login_interface and port in the profile.") from error
        stack.callback(cluster.close)
        client = stack.enter_context(closing(Client(cluster)))
        announce_tunnel(socket.gethostname(), cluster.scheduler.http_server.port, say)
        scaler = cluster.adapt(
            Adaptive=JobScaler,
            cores=profile.cores,
            minimum=profile.min_jobs,
            maximum=profile.max_jobs,
        )
        yield BatchConnection(client, profile, scaler, attempts)
