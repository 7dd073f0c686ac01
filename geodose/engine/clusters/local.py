"""Worker processes on this machine, all on loopback.

They are plain subprocesses. Dask's own go through `multiprocessing`, which runs the caller's
script again unless it has a `__main__` guard, and lets Ctrl-C reach every worker.
"""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from dask.system import cpu_count
from distributed import Client, LocalCluster

from geodose.engine.clusters.connection import Connection, quote_log
from geodose.engine.clusters.open_files import make_room_for
from geodose.engine.clusters.patience import Backoff, Say
from geodose.engine.clusters.scheduler import DASHBOARD_PORT, LOOPBACK, quiet_dask
from geodose.engine.clusters.worker_environment import WORKER_ENVIRONMENT

_TIMEOUT_SECONDS = 120
_SETTLED_SECONDS = 30  # a worker that lived this long is replaced at once


class WorkerPool:
    """Keeps a number of worker processes alive."""

    def __init__(self, count: int, log: Path) -> None:
        self._log = log
        self._closing = threading.Event()
        self._replacing = threading.Lock()
        self._processes = [self._start() for _ in range(count)]

    def serve(self, address: str) -> None:
        for process in self._processes:
            self._introduce(process, address)
        threading.Thread(target=self._replace_dead, args=(address,), daemon=True).start()

    def close(self) -> None:
        self._closing.set()
        with self._replacing:
            for process in self._processes:
                process.kill()
            while self._processes:
                self._processes.pop().communicate()

    def _start(self) -> subprocess.Popen[bytes]:
        # Workers import what the driver can, a user's own modules included.
        search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        with self._log.open("ab") as log:
            return subprocess.Popen(
                [sys.executable, "-P", "-u", "-m", "geodose.engine.clusters.local_worker"],
                env=os.environ | WORKER_ENVIRONMENT | {"PYTHONPATH": search_path},
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    @staticmethod
    def _introduce(process: subprocess.Popen[bytes], address: str) -> None:
        if process.stdin:
            with suppress(BrokenPipeError):  # it died already, and will be replaced
                os.write(process.stdin.fileno(), f"{address}\n".encode())

    def _replace_dead(self, address: str) -> None:
        waits = [Backoff(first=0.25, longest=8) for _ in self._processes]
        started = [time.monotonic() for _ in self._processes]
        while not self._closing.wait(0.5):
            with self._replacing:
                now = time.monotonic()
                for index, process in enumerate(self._processes):
                    if process.poll() is None:
                        if now - started[index] > _SETTLED_SECONDS:
                            waits[index].succeed()
                    elif waits[index].allows(now) and not self._closing.is_set():
                        process.communicate()
                        waits[index].fail(now)
                        self._processes[index], started[index] = self._start(), now
                        self._introduce(self._processes[index], address)


class LocalConnection(Connection):
    def __init__(self, client: Client, say: Say, workers: int, log: Path) -> None:
        super().__init__(client, say, _TIMEOUT_SECONDS, slots=workers)
        self._log = log

    def _why_empty(self) -> str:
        return f"The local workers fail to start. {quote_log(self._log)}"


@contextmanager
def start_local(workers: int | None, folder: Path, say: Say) -> Iterator[Connection]:
    workers = workers or cpu_count()  # honours CPU affinity and cgroup quotas
    make_room_for(workers, "--workers")
    log = folder / "logs" / "local-workers.log"
    log.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        stack.enter_context(quiet_dask())
        # Workers go first, to do their imports while the scheduler does its own.
        pool = stack.enter_context(closing(WorkerPool(workers, log)))
        cluster = LocalCluster(
            n_workers=0,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:{DASHBOARD_PORT}",
            silence_logs=False,
        )
        stack.callback(cluster.close)
        stack.callback(pool.close)  # before the scheduler, which would wait for their tasks
        pool.serve(cluster.scheduler_address)
        client = stack.enter_context(closing(Client(cluster)))
        say(f"Dashboard: {cluster.dashboard_link}")
        connection = LocalConnection(client, say, workers, log)
        connection.wait_for_threads(workers)
        yield connection
