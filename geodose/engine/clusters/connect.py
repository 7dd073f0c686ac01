"""From the choice of where to run to a live connection."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from geodose.engine.clusters.compute import Compute
from geodose.engine.clusters.connection import Connection
from geodose.engine.clusters.credentials import remove_stale_credentials
from geodose.engine.clusters.existing import join
from geodose.engine.clusters.local import start_local
from geodose.engine.clusters.local_pool import WorkerPool
from geodose.engine.clusters.patience import Say
from geodose.engine.clusters.profile import read_profile
from geodose.errors import InputError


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
        from geodose.engine.clusters.batch import start_batch

        return start_batch(read_profile(Path(compute.profile)), folder, say)
    return start_local(pool or WorkerPool(compute.workers), folder, say)
