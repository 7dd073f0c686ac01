"""Raises the limit on open files, since the scheduler holds a few sockets for each worker.

A scheduler that runs out of them does not stop: it only fills its log with errors.
"""

import sys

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
