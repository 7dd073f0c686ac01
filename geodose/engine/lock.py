"""One live run a folder, and how others can tell who it is."""

import json
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from geodose.atomic import replacing
from geodose.errors import InputError

LOCK = "run.lock"
LEASES = "live-*.json"


class Driver(NamedTuple):
    """The process behind a live run."""

    host: str
    pid: int
    dashboard: str | None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system frees the lock when its holder dies, so a dead run never blocks."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / LOCK).acquire(timeout=1)  # `is_live` holds it for an instant
    except Timeout:
        driver = read_driver(folder)
        who = f" (process {driver.pid} on {driver.host})" if driver else ""
        raise InputError(
            f"Another run is live in {folder}{who}. Wait for it, stop it, or choose another --out."
        ) from None
    with lock:
        _revoke_leases(folder)
        try:
            yield
        finally:
            with suppress(OSError):
                _revoke_leases(folder)


def is_live(folder: Path) -> bool:
    """Needs no right to write, and several callers at once do not mistake each other for a run."""
    if sys.platform == "win32":  # which has no shared lock to probe with
        return read_driver(folder) is not None
    import fcntl

    try:
        with (folder / LOCK).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def write_lease(folder: Path, attempt: str, dashboard: str | None = None) -> Path:
    """Names the driver. Its tasks, which may outlive it, store nothing once this file is gone."""
    path = folder / LEASES.replace("*", attempt)
    with replacing(path) as draft:
        draft.write_text(json.dumps(Driver(socket.gethostname(), os.getpid(), dashboard)._asdict()))
    return path


def read_driver(folder: Path) -> Driver | None:
    """The latest driver that has not ended in good order. It may be dead."""
    for path in folder.glob(LEASES):
        with suppress(OSError, ValueError, TypeError):
            return Driver(**json.loads(path.read_text()))
    return None


def _revoke_leases(folder: Path) -> None:
    for path in folder.glob(LEASES):
        path.unlink(missing_ok=True)
