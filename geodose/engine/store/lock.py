"""Allows one live run in a folder, and lets other processes see whose it is.

The operating system's lock decides where there is one. Some cluster file systems have none, or one
that each machine keeps to itself. So a driver also holds a lease: a file `live-ID.json` that names
it, and whose modification time it renews every few seconds. Each renewal is a beat.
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
BEAT_SECONDS = 5.0
MISSED_BEATS = 3  # after which a driver on another machine counts as dead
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
        driver = Driver(socket.gethostname(), os.getpid(), dashboard, _start_of(os.getpid()))
        with replacing(self.path) as draft:
            draft.write_text(json.dumps(driver._asdict()))


@contextmanager
def locked(folder: Path) -> Iterator[Lease]:
    """Hold the folder's lock and a lease, or raise if another run is live there.

    What a dead run left behind is no obstacle.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lease, ending = Lease(folder / LEASES.replace("*", uuid4().hex)), threading.Event()
    with (folder / LOCK).open("ab") as file:
        has_lock = _take(file)
        if has_lock is False:
            raise _taken(folder, next(iter(_leases(folder).values()), None))
        try:
            # Before looking for others, so that of two that start together at least one backs off.
            lease.write()
            threading.Thread(target=_beat, args=(lease.path, ending), daemon=True).start()
            for path in set(folder.glob(LEASES)) - {lease.path}:
                driver = _read(path)
                if driver and _may_be_alive(path, driver, has_lock) and _beats(path, driver):
                    raise _taken(folder, driver, f" If it is not, delete {path}.")
                path.unlink(missing_ok=True)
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
    return is_free is False or any(
        _may_be_alive(path, driver, is_free) for path, driver in _leases(folder).items()
    )


def read_driver(folder: Path) -> Driver | None:
    """The driver with the newest lease, if any. It may be dead: a kill leaves the lease."""
    return next(iter(_leases(folder).values()), None)


def _taken(folder: Path, driver: Driver | None, way_out: str = "") -> InputError:
    who = f" (process {driver.pid} on {driver.host})" if driver else ""
    return InputError(
        f"Another run is live in {folder}{who}. Wait for it, stop it, or choose another --out."
        + way_out
    )


def _take(file: BinaryIO) -> bool | None:
    deadline = time.monotonic() + 1  # `is_live` holds it for an instant
    while (taken := _try_lock(file, shared=False)) is False and time.monotonic() < deadline:
        time.sleep(0.05)
    return taken


def _try_lock(file: BinaryIO, shared: bool) -> bool | None:
    """False if someone else has it, and None if the file system has no locks."""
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
    if driver.started is None:
        return False
    if driver.host == socket.gethostname():
        return not lock_is_free and _start_of(driver.pid) == driver.started
    return time.time() - _touched(path) < STALE_SECONDS


def _beats(path: Path, driver: Driver) -> bool:
    """Whether a driver that may be alive is so. On another machine, wait for a beat to tell."""
    if driver.host == socket.gethostname():
        return True
    before, deadline = _touched(path), time.monotonic() + MISSED_BEATS * BEAT_SECONDS
    while _touched(path) == before and time.monotonic() < deadline:
        time.sleep(BEAT_SECONDS / 10)
    return _touched(path) > before


def _beat(path: Path, ending: threading.Event) -> None:
    while not ending.wait(BEAT_SECONDS):
        with suppress(OSError):
            os.utime(path)


def _touched(path: Path) -> float:
    try:
        with path.open("rb") as file:  # opening makes NFS ask its server
            return os.fstat(file.fileno()).st_mtime
    except OSError:
        return 0.0


def _start_of(pid: int) -> float | None:
    """When the process started, or None if it has ended.

    It is in seconds from the machine's boot, so that setting the clock does not change it.
    """
    import psutil

    with suppress(psutil.Error):
        if (process := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
            return round(process.create_time() - psutil.boot_time(), 1)
    return None


def _leases(folder: Path) -> dict[Path, Driver]:
    """The latest first."""
    paths = sorted(folder.glob(LEASES), key=_touched, reverse=True)
    return {path: driver for path in paths if (driver := _read(path))}


def _read(path: Path) -> Driver | None:
    with suppress(OSError, ValueError, TypeError):
        return Driver(**json.loads(path.read_text()))
    return None
