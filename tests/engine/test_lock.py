"""One run a folder, also where the file system has no locks, or none that machines share."""

import errno
import fcntl
import json
import os
import subprocess
import sys
import threading
import time

import pytest

from geodose import InputError
from geodose.engine.store import lock
from geodose.engine.store.lock import is_live, locked

HOLDER = """
import fcntl, pathlib, sys
from geodose.engine.store.lock import locked
def flock(*arguments): raise OSError(38, "Function not implemented")
fcntl.flock = flock
with locked(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_locks_a_live_run_shows_and_blocks_and_a_dead_one_does_neither(
    tmp_path, monkeypatch, code
):
    def flock(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    words = [sys.executable, "-c", HOLDER, tmp_path]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        (lease,) = tmp_path.glob("live-*")
        assert is_live(tmp_path)
        with pytest.raises(InputError, match=f"{holder.pid}.*delete {lease}"), locked(tmp_path):
            pass
        assert list(tmp_path.glob("live-*")) == [lease]
        holder.kill()
    assert not is_live(tmp_path)
    with locked(tmp_path):
        assert is_live(tmp_path) and not lease.exists()
    assert not is_live(tmp_path)


def test_a_driver_on_another_machine_is_known_by_its_heartbeat(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.2)
    lease, ending = tmp_path / "live-other.json", threading.Event()
    lease.write_text(json.dumps({"host": "far", "pid": 1, "dashboard": None, "started": 1.0}))
    beating = threading.Thread(target=lock._keep_renewing, args=(lease, ending))
    beating.start()
    try:
        assert is_live(tmp_path)
        with pytest.raises(InputError, match="process 1 on far"), locked(tmp_path):
            pass
    finally:
        ending.set()
        beating.join()
    long_ago = time.time() - lock.STALE_SECONDS
    os.utime(lease, (long_ago, long_ago))
    assert not is_live(tmp_path)
    os.utime(lease)
    with locked(tmp_path):
        assert not lease.exists()
