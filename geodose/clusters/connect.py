"""From the choice of where to run to a live connection.

Joining a Dask cluster that someone else runs.

A scheduler in the driver's process with workers on this machine, all on loopback.
"""

import json
from collections.abc import Iterator
from contextlib import (
    AbstractContextManager,
    ExitStack,
    closing,
    contextmanager,
    nullcontext,
    suppress,
)
from pathlib import Path

from distributed import Client, LocalCluster
from distributed.comm import get_address_host

from geodose.clusters.compute import Compute
from geodose.clusters.connection import Connection, explaining_scratch, quote_log
from geodose.clusters.local_pool import WorkerPool
from geodose.clusters.profile import read_profile
from geodose.clusters.retries import Say
from geodose.clusters.scheduler import (
    DASHBOARD_PORT,
    LOOPBACK,
    announce_tunnel,
    quiet_dask,
    remove_stale_credentials,
)
from geodose.errors import InputError

_CONNECT_SECONDS = 5


@contextmanager
def join(scheduler: str, say: Say) -> Iterator[Connection]:
    address = _address_of(scheduler)
    with quiet_dask(), closing(_open_client(address)) as client:
        if port := client.scheduler_info()["services"].get("dashboard"):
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


def _try_to_connect(address: str) -> None:
    """Close the trial client even if it fails to start.

    Left to the garbage collector, it could be closed while another client starts, and deadlock.
    """
    client = Client.__new__(Client)
    try:
        Client.__init__(client, address, timeout=_CONNECT_SECONDS, set_as_default=False)
    finally:
        with suppress(AttributeError, RuntimeError):  # it failed before it had anything to close
            client.close()


def _open_client(address: str) -> Client:
    try:
        # A client keeps its time-out for later calls, which a busy scheduler answers slowly.
        _try_to_connect(address)
        return Client(address)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the Dask scheduler at {address}: {str(error).rstrip('.')}. Check that it "
            "is running and that the address is right. A tls:// address needs its certificates "
            "in Dask's configuration, under distributed.comm.tls."
        ) from error


_TIMEOUT_SECONDS = 120


class LocalConnection(Connection):
    def __init__(self, client: Client, say: Say, workers: int, log: Path) -> None:
        super().__init__(client, say, _TIMEOUT_SECONDS, slots=workers)
        self._log = log

    def _why_empty(self) -> str:
        return f"The local workers fail to start. {quote_log(self._log)}"


@contextmanager
def start_local(pool: WorkerPool, folder: Path, say: Say) -> Iterator[Connection]:
    """Give the pool's workers a scheduler. Leaving the context stops both."""
    with ExitStack() as stack:
        stack.enter_context(quiet_dask())
        stack.callback(pool.close)  # in case the scheduler fails to start
        log = folder / "logs" / "local-workers.log"
        log.parent.mkdir(parents=True, exist_ok=True)
        with explaining_scratch():
            cluster = LocalCluster(
                n_workers=0,
                host=LOOPBACK,
                dashboard_address=f"{LOOPBACK}:{DASHBOARD_PORT}",
                silence_logs=False,
            )
        stack.callback(cluster.close)
        stack.callback(pool.close)  # before the scheduler, which would wait for their tasks
        pool.serve(cluster.scheduler_address, log)
        client = stack.enter_context(closing(Client(cluster)))
        say(f"Dashboard: {cluster.dashboard_link}")
        connection = LocalConnection(client, say, pool.count, log)
        connection.wait_for_threads(pool.count)
        yield connection


@contextmanager
def connect(
    compute: Compute,
    folder: Path,
    say: Say,
    mark: Path | None = None,
    pool: WorkerPool | None = None,
) -> Iterator[Connection]:
    """Start or join the cluster. Leaving the context stops only what was started here.

    Workers' logs go to `folder/logs`. `say` prints a line, such as the dashboard's address.
    `mark` is a file in `folder` that a worker must see. The caller must be the only live run there.
    `pool` holds the local workers, if they were started ahead.
    """
    remove_stale_credentials(folder)
    with (
        _open(compute, folder, say, pool) as connection,
        connection.admission.guarding(folder, (mark or folder).absolute()),
    ):
        yield connection


def _open(
    compute: Compute, folder: Path, say: Say, pool: WorkerPool | None
) -> AbstractContextManager[Connection]:
    if compute.client is not None:
        if compute.client.status != "running" or compute.client.asynchronous:
            raise InputError("The Dask client is closed or asynchronous. Pass an open Client().")
        return nullcontext(Connection(compute.client, say))
    if compute.scheduler is not None:
        return join(str(compute.scheduler), say)
    if compute.profile is not None:
        # dask-jobqueue writes a file on import.
        from geodose.clusters.batch import start_batch

        return start_batch(read_profile(Path(compute.profile)), folder, say)
    return start_local(pool or WorkerPool(compute.workers), folder, say)
