"""Allows one live run in a folder, and lets other processes see whose it is.

The operating system's lock decides where there is one. Some cluster file systems have none, or one
that each machine keeps to itself. So a driver also holds a lease: a file `live-ID.json` that names
it, and whose modification time it renews every few seconds. Each renewal is a heartbeat.
"""

import json
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple
from uuid import uuid4

from geodose.atomic import replacing
from geodose.errors import InputError

LOCK = "run.lock"
LEASES = "live-*.json"
HEARTBEAT_SECONDS = 5.0
MISSED_HEARTBEATS = 3  # after which a driver on another machine counts as dead
STALE_SECONDS = 120  # a lease this old is dead; generous, since machines' clocks differ


class Driver(NamedTuple):
    """The process behind a live run."""

    host: str
    pid: int
    dashboard: str | None
    # Its start time, to tell it from a later process with its id. A lease without one counts as
    # dead.
    started: float | None = None


class Lease(NamedTuple):
    """The file that names the driver.

    Tasks, which may outlive it, store nothing once it is gone.
    """

    path: Path

    def write(self, dashboard: str | None = None) -> None:
        """Name this process as the driver, with the address of its dashboard page."""
        pid = os.getpid()
        driver = Driver(socket.gethostname(), pid, dashboard, started=_start_time(pid))
        with replacing(self.path) as draft:
            draft.write_text(json.dumps(driver._asdict()))


@contextmanager
def locked(folder: Path) -> Iterator[Lease]:
    """Hold the folder's lock and a lease, or raise if another run is live there.

    What a dead run left behind is no obstacle.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lease = Lease(folder / LEASES.replace("*", uuid4().hex))
    ending = threading.Event()
    with (folder / LOCK).open("ab") as file:
        has_lock = _take_lock(file)
        if has_lock is False:
            raise _in_use_error(folder, read_driver(folder))
        try:
            # Before looking for others, so that of two that start together at least one backs off.
            lease.write()
            threading.Thread(target=_keep_renewing, args=(lease.path, ending), daemon=True).start()
            _remove_other_leases(lease, has_lock)
            yield lease
        finally:
            ending.set()
            with suppress(OSError):
                lease.path.unlink(missing_ok=True)


def is_live(folder: Path) -> bool:
    """Whether a live run holds the folder.

    It needs no right to write, and several callers at once do not mistake each other for a run.
    """
    try:
        with (folder / LOCK).open("rb") as file:
            is_free = _try_lock(file, shared=True)
    except OSError:
        is_free = None
    if is_free is False:
        return True
    return any(_may_be_alive(path, driver, is_free) for path, driver in _leases(folder).items())


def read_driver(folder: Path) -> Driver | None:
    """The driver with the newest lease, if any. It may be dead: a kill leaves the lease."""
    return next(iter(_leases(folder).values()), None)


def _remove_other_leases(own: Lease, lock_was_free: bool | None) -> None:
    """Delete the leases of dead drivers, and raise if another driver is alive."""
    folder = own.path.parent
    for path in set(folder.glob(LEASES)) - {own.path}:
        driver = _read_lease(path)
        if driver and _may_be_alive(path, driver, lock_was_free) and _is_alive(path, driver):
            raise _in_use_error(folder, driver, f" If it is not, delete {path}.")
        path.unlink(missing_ok=True)


def _in_use_error(folder: Path, driver: Driver | None, advice: str = "") -> InputError:
    who = f" (process {driver.pid} on {driver.host})" if driver else ""
    return InputError(
        f"Another run is live in {folder}{who}. Wait for it, stop it, or choose another --out."
        + advice
    )


def _take_lock(file: BinaryIO) -> bool | None:
    """Try for the exclusive lock for a second, since `is_live` may have it for an instant."""
    deadline = time.monotonic() + 1
    taken = _try_lock(file, shared=False)
    while taken is False and time.monotonic() < deadline:
        time.sleep(0.05)
        taken = _try_lock(file, shared=False)
    return taken


def _try_lock(file: BinaryIO, shared: bool) -> bool | None:
    """True if the lock was taken, False if another has it, and None where there are no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _may_be_alive(path: Path, driver: Driver, lock_is_free: bool | None) -> bool:
    """Judge a driver without waiting: here by its process, and elsewhere by its lease's age."""
    if driver.started is None:
        return False
    if driver.host == socket.gethostname():
        return not lock_is_free and _start_time(driver.pid) == driver.started
    return time.time() - _modified_time(path) < STALE_SECONDS


def _is_alive(path: Path, driver: Driver) -> bool:
    """Confirm a driver that passed `_may_be_alive`. On another machine, wait for a heartbeat."""
    if driver.host == socket.gethostname():
        return True
    before = _modified_time(path)
    deadline = time.monotonic() + MISSED_HEARTBEATS * HEARTBEAT_SECONDS
    while _modified_time(path) == before and time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 10)
    return _modified_time(path) > before


def _keep_renewing(path: Path, ending: threading.Event) -> None:
    while not ending.wait(HEARTBEAT_SECONDS):
        with suppress(OSError):
            os.utime(path)


def _modified_time(path: Path) -> float:
    try:
        with path.open("rb") as file:  # opening makes NFS ask its server
            return os.fstat(file.fileno()).st_mtime
    except OSError:
        return 0.0


def _start_time(pid: int) -> float | None:
    """When the process started, or None if it has ended.

    It is in seconds from the machine's boot, so that setting the clock does not change it.
    """
    import psutil

    with suppress(psutil.Error):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return round(process.create_time() - psutil.boot_time(), 1)
    return None


def _leases(folder: Path) -> dict[Path, Driver]:
    """The driver of each readable lease, the most recently renewed first."""
    paths = sorted(folder.glob(LEASES), key=_modified_time, reverse=True)
    drivers = {path: _read_lease(path) for path in paths}
    return {path: driver for path, driver in drivers.items() if driver}


def _read_lease(path: Path) -> Driver | None:
    with suppress(OSError, ValueError, TypeError):
        return Driver(**json.loads(path.read_text()))
    return None
