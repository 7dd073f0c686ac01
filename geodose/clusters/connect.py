"""From the choice of where to run to a live connection.

Local clusters are started here, and running ones joined. `batch.py` starts those in batch jobs.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from distributed import Client, LocalCluster
from distributed.comm import get_address_host

from geodose.clusters.compute import Compute
from geodose.clusters.connection import Connection, quote_log
from geodose.clusters.local_pool import WorkerPool
from geodose.clusters.profile import read_profile
from geodose.clusters.retries import Say
from geodose.clusters.scheduler import (
    DASHBOARD_PORT,
    LOOPBACK,
    announce_tunnel,
    explaining_scratch,
    quiet_dask,
    remove_stale_credentials,
)
from geodose.errors import InputError

_CONNECT_SECONDS = 5  # to reach a running scheduler
_LOCAL_TIMEOUT_SECONDS = 120  # without any local worker


@contextmanager
def connect(
    compute: Compute,
    folder: Path,
    say: Say,
    marker: Path | None = None,
    pool: WorkerPool | None = None,
    preload: Sequence[str] = (),
) -> Iterator[Connection]:
    """Start or join the cluster. Leaving the context stops only what was started for this run.

    Args:
        compute: Where to run.
        folder: The run's folder, where no other run may be live. Logs go to `folder/logs`.
        say: Shows a line to the user, such as the dashboard's address.
        marker: A file in `folder` that a worker must see; by default the folder itself.
        pool: The local workers, if the caller started them ahead. The caller then closes the pool.
        preload: The modules of geodose that each worker imports before it takes a task.
    """
    remove_stale_credentials(folder)
    with ExitStack() as stack:
        if compute.client is not None:
            connection = _use_client(compute.client, say)
        elif compute.scheduler is not None:
            connection = stack.enter_context(_join(str(compute.scheduler), say))
        elif compute.profile is not None:
            from geodose.clusters.batch import start_batch  # dask-jobqueue writes a file on import

            profile = read_profile(Path(compute.profile))
            connection = stack.enter_context(start_batch(profile, folder, say))
        else:
            if pool is None:
                pool = stack.enter_context(closing(WorkerPool(compute.workers, preload)))
            connection = stack.enter_context(_start_local(pool, folder, say))
        marker = (marker or folder).absolute()
        stack.enter_context(connection.admission.checking_workers(folder, marker, preload))
        yield connection


class LocalConnection(Connection):
    """A connection to worker processes on this machine, which all print to `log`."""

    def __init__(self, client: Client, say: Say, workers: int, log: Path) -> None:
        super().__init__(client, say, timeout=_LOCAL_TIMEOUT_SECONDS, slots=workers)
        self._log = log

    def _why_no_worker(self) -> str:
        return f"The local workers fail to start. {quote_log(self._log)}"


@contextmanager
def _start_local(pool: WorkerPool, folder: Path, say: Say) -> Iterator[Connection]:
    """Give the pool's workers a scheduler in this process, on loopback."""
    log = folder / "logs" / "local-workers.log"
    log.parent.mkdir(parents=True, exist_ok=True)
    with (
        quiet_dask(),
        closing(_start_local_scheduler()) as cluster,
        # The workers stop before the scheduler, which would wait for their tasks.
        pool.serving(cluster.scheduler_address, log),
        closing(Client(cluster)) as client,
    ):
        say(f"Dashboard: {cluster.dashboard_link}")
        connection = LocalConnection(client, say, pool.count, log)
        connection.wait_for_threads(pool.count)
        yield connection


def _start_local_scheduler() -> LocalCluster:
    with explaining_scratch():
        return LocalCluster(
            n_workers=0,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:{DASHBOARD_PORT}",
            silence_logs=False,
        )


def _use_client(client: Client, say: Say) -> Connection:
    if client.status != "running" or client.asynchronous:
        raise InputError("The Dask client is closed or asynchronous. Pass an open Client().")
    return Connection(client, say)


@contextmanager
def _join(scheduler: str, say: Say) -> Iterator[Connection]:
    """Join a cluster that someone else runs. `scheduler` is an address or a scheduler file."""
    address = _address_of(scheduler)
    with quiet_dask(), closing(_open_client(address)) as client:
        port = client.scheduler_info()["services"].get("dashboard")
        if port:
            announce_tunnel(get_address_host(address), port, say)
        yield Connection(client, say)


def _address_of(scheduler: str) -> str:
    if ":" in scheduler and not Path(scheduler).is_file():
        return scheduler
    try:
        return str(json.loads(Path(scheduler).read_text())["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"--scheduler {scheduler!r} is neither an address, such as tcp://host:8786, "
            "nor a file written by `dask scheduler --scheduler-file`."
        ) from error


def _open_client(address: str) -> Client:
    try:
        # A client keeps its time-out for later calls, which a busy scheduler answers slowly.
        # So only a trial client gets the short one.
        _try_to_connect(address)
        return Client(address)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the Dask scheduler at {address}: {str(error).rstrip('.')}. Check that it "
            "is running and that the address is right. A tls:// address needs its certificates "
            "in Dask's configuration, under distributed.comm.tls."
        ) from error


def _try_to_connect(address: str) -> None:
    """Open a trial client, and close it even if it fails to start.

    Left to the garbage collector, it could be closed while another client starts, and deadlock.
    """
    client = Client.__new__(Client)
    try:
        Client.__init__(client, address, timeout=_CONNECT_SECONDS, set_as_default=False)
    finally:
        with suppress(AttributeError, RuntimeError):  # it failed before it had anything to close
            client.close()
