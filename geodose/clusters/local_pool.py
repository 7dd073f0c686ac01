"""Worker processes on this machine. Importing this is quick, so that they can start early.

They are plain subprocesses. Dask's own go through `multiprocessing`, which runs the caller's
script again unless it has a `__main__` guard, and lets Ctrl-C reach every worker.

Raises the limit on open files, since the scheduler holds a few sockets for each worker.

A scheduler that runs out of them does not stop: it only fills its log with errors.

The environment variables of every worker that geodose starts.
"""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import nullcontext, suppress
from pathlib import Path

from dask.system import cpu_count

from geodose.clusters.retries import Backoff
from geodose.errors import InputError

FILES_A_WORKER, OTHER_FILES = 4, 200
GENEROUS = 65_536  # some systems refuse to go up to a hard limit that they report as unlimited


def make_room_for(workers: int, setting: str) -> None:
    """Raise this process's soft limit, or refuse. `setting` is what the user would lower."""
    if sys.platform == "win32":
        return
    import resource

    needed = FILES_A_WORKER * workers + OTHER_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    most = sys.maxsize if hard == resource.RLIM_INFINITY else hard
    for wanted in (max(GENEROUS, needed), needed):
        if soft == resource.RLIM_INFINITY or soft >= wanted:
            return
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, most), hard))
            soft = min(wanted, most)
        except (ValueError, OSError):
            continue
    if soft < needed:
        raise InputError(
            f"{workers:,} workers need about {needed:,} open files here, and the limit is "
            f"{soft:,} (`ulimit -Hn`). Lower {setting} to "
            f"{max(soft - OTHER_FILES, 0) // FILES_A_WORKER:,} workers, or have the limit raised."
        )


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


_SETTLED_SECONDS = 30  # a worker that lived this long is replaced at once


class WorkerPool:
    """Keeps worker processes alive, by default one for each usable core.

    They do their imports at once, and then wait for `serve` to name their scheduler and their log.
    """

    def __init__(self, count: int | None) -> None:
        self.count = count or cpu_count()  # honours CPU affinity and cgroup quotas
        make_room_for(self.count, "--workers")
        self._closing = threading.Event()
        self._replacing = threading.Lock()
        # One that dies before it has a log is replaced by one that has, and fails alike.
        self._processes = [_start(None) for _ in range(self.count)]

    def serve(self, address: str, log: Path) -> None:
        for process in self._processes:
            _introduce(process, address, log)
        threading.Thread(target=self._replace_dead, args=(address, log), daemon=True).start()

    def close(self) -> None:
        self._closing.set()
        with self._replacing:
            for process in self._processes:
                process.kill()
            while self._processes:
                self._processes.pop().communicate()

    def _replace_dead(self, address: str, log: Path) -> None:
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
                        self._processes[index], started[index] = _start(log), now
                        _introduce(self._processes[index], address, log)


def _start(log: Path | None) -> subprocess.Popen[bytes]:
    # Workers import what the driver can, a user's own modules included.
    search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    with log.open("ab") if log else nullcontext(subprocess.DEVNULL) as output:
        return subprocess.Popen(
            [sys.executable, "-P", "-u", "-m", "geodose.clusters.local_worker"],
            env=os.environ | WORKER_ENVIRONMENT | {"PYTHONPATH": search_path},
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )


def _introduce(process: subprocess.Popen[bytes], address: str, log: Path) -> None:
    if process.stdin:
        with suppress(BrokenPipeError):  # it died already, and will be replaced
            os.write(process.stdin.fileno(), f"{json.dumps([address, str(log)])}\n".encode())
