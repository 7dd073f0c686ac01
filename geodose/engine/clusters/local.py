"""A scheduler in the driver's process with workers on this machine, all on loopback."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from distributed import Client, LocalCluster

from geodose.engine.clusters.connection import Connection, explaining_scratch, quote_log
from geodose.engine.clusters.local_pool import WorkerPool
from geodose.engine.clusters.patience import Say
from geodose.engine.clusters.scheduler import DASHBOARD_PORT, LOOPBACK, quiet_dask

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
