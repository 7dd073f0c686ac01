"""Worker processes on this machine. Importing this is quick, so that they can start early.

They are plain subprocesses that run `local_worker.py`. Dask's own go through `multiprocessing`,
which runs the caller's script again unless it has a `__main__` guard, and lets Ctrl-C reach every
worker.
"""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from dask.system import cpu_count

from geodose.clusters.retries import Backoff
from geodose.errors import InputError

# For every worker that geodose starts, in batch jobs too.
WORKER_ENVIRONMENT = {
    # One worker has one core, so the numerical libraries in it get one thread.
    "OMP_NUM_THREADS": "1",  # XGBoost and scikit-learn
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    # Dask's profiler walks the stack of a running task from another thread. Python 3.11 can crash
    # if it collects garbage during that walk.
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    # Each tick takes the interpreter from the task, and by default there are fifty a second.
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
}
FILES_PER_WORKER = 4  # the scheduler's sockets
OTHER_FILES = 200
# Some systems refuse to go up to a hard limit that they report as unlimited.
PREFERRED_FILE_LIMIT = 65_536
_STABLE_SECONDS = 30  # a worker that lived this long is replaced without a wait


class WorkerPool:
    """Keeps worker processes alive. Whoever makes a pool must `close` it.

    The processes start at once and do their imports. They then wait for `serving` to name their
    scheduler and their log.

    Args:
        count: The number of workers; by default one for each usable core.
        preload: The modules that they import while they wait.
    """

    def __init__(self, count: int | None, preload: Sequence[str] = ()) -> None:
        self.count = count or cpu_count()  # honours CPU affinity and cgroup quotas
        raise_open_file_limit(self.count, "--workers")
        self._preload = preload
        self._closing = threading.Event()
        self._lock = threading.Lock()  # held while `_processes` changes
        # If one fails before it has a log, its replacement fails alike and logs the reason.
        self._processes = [self._start_process(log=None) for _ in range(self.count)]

    @contextmanager
    def serving(self, address: str, log: Path) -> Iterator[None]:
        """Have the workers serve this scheduler, and replace any that die, until the context ends.

        A worker cannot move to another scheduler, so the workers end with the context.
        """
        try:
            for process in self._processes:
                _send_address(process, address, log)
            threading.Thread(target=self._replace_dead, args=(address, log), daemon=True).start()
            yield
        finally:
            self.close()

    def close(self) -> None:
        """Kill the workers that are left, and wait until they have ended."""
        self._closing.set()
        with self._lock:
            for process in self._processes:
                process.kill()
            while self._processes:
                self._processes.pop().communicate()

    def _replace_dead(self, address: str, log: Path) -> None:
        backoffs = [Backoff(first=0.25, longest=8) for _ in self._processes]
        started_at = [time.monotonic() for _ in self._processes]
        while not self._closing.wait(0.5):
            with self._lock:
                now = time.monotonic()
                for index, process in enumerate(self._processes):
                    backoff = backoffs[index]
                    if process.poll() is None:  # it is alive
                        if now - started_at[index] > _STABLE_SECONDS:
                            backoff.succeed()
                    elif backoff.allows(now) and not self._closing.is_set():
                        process.communicate()  # closes its pipe
                        backoff.fail(now)
                        self._processes[index] = self._start_process(log)
                        started_at[index] = now
                        _send_address(self._processes[index], address, log)

    def _start_process(self, log: Path | None) -> subprocess.Popen[bytes]:
        # Workers import what the driver can, a user's own modules included.
        search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        destination = log.open("ab") if log else nullcontext(subprocess.DEVNULL)
        with destination as output:
            return subprocess.Popen(
                [sys.executable, "-P", "-u", "-m", "geodose.clusters.local_worker", *self._preload],
                env=os.environ | WORKER_ENVIRONMENT | {"PYTHONPATH": search_path},
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )


def _send_address(process: subprocess.Popen[bytes], address: str, log: Path) -> None:
    """Tell a waiting worker its scheduler and its log, in one line on its standard input."""
    line = json.dumps([address, str(log)]) + "\n"
    if process.stdin:
        with suppress(BrokenPipeError):  # it died already, and will be replaced
            os.write(process.stdin.fileno(), line.encode())


def raise_open_file_limit(workers: int, setting: str) -> None:
    """Raise this process's soft limit on open files to suit this many workers, or refuse them.

    A scheduler that runs out of sockets does not stop: it only fills its log with errors.
    `setting` is what the user would lower.
    """
    if sys.platform == "win32":
        return
    import resource

    needed = FILES_PER_WORKER * workers + OTHER_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    highest = sys.maxsize if hard == resource.RLIM_INFINITY else hard
    for wanted in (max(PREFERRED_FILE_LIMIT, needed), needed):
        if soft == resource.RLIM_INFINITY or soft >= wanted:
            return
        allowed = min(wanted, highest)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
            soft = allowed
    if soft < needed:
        possible = max(soft - OTHER_FILES, 0) // FILES_PER_WORKER
        raise InputError(
            f"{workers:,} workers need about {needed:,} open files here, and the limit is "
            f"{soft:,} (`ulimit -Hn`). Lower {setting} to {possible:,} workers, "
            "or have the limit raised."
        )
