"""A client, with what the engine needs to know about the workers behind it."""

import math
import re
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distributed import Client

from geodose.clusters.admission import Admission
from geodose.clusters.dask_internals import SCRATCH_FUNCTIONS
from geodose.clusters.retries import Notes, Say
from geodose.errors import InputError

MOST_TURNED_AWAY = 3  # arrivals in a row, while no worker is connected
_REFRESH_SECONDS = 1.0


class Connection:
    """A Dask client, with a watch on whether any worker is connected.

    It is used as it is for a cluster that someone else runs. The subclasses, for clusters that
    geodose starts, can also say why no worker has come.
    """

    def __init__(
        self, client: Client, say: Say, timeout: float = 600, slots: int | None = None
    ) -> None:
        self.client, self.notes = client, Notes(say)
        self.admission = Admission(client, self.notes)
        self._timeout = timeout
        self._slots = slots
        self._threads = 0
        self._asked_at = -math.inf
        self._empty_since: float | None = None

    def capacity(self) -> int:
        """The number of slots: how many tasks the cluster can run at once.

        It is at least one, so that a task is already waiting when the first worker arrives.
        """
        return self._slots or max(1, self._connected_threads())

    def jobs(self) -> str:
        """A line for the progress display that says how many cores or batch jobs are at work."""
        return f"Cores at work: {self._connected_threads()}"

    def progressed(self) -> None:
        """Call it when a task has finished."""
        self.admission.arrivals = 0

    def check(self) -> None:
        """Raise if the run cannot expect a worker any more. Call it while waiting."""
        if self._connected_threads():
            self._empty_since = None
        elif self.admission.arrivals >= MOST_TURNED_AWAY:
            raise InputError(f"No worker can take part. The last {self.admission.last_problem}")
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
        elif time.monotonic() - self._empty_since > self._timeout:
            raise InputError(f"No worker connected for {self._timeout:g} s. {self._why_empty()}")

    def wait_for_threads(self, count: int) -> None:
        while self._connected_threads(max_age=0) < count:
            self.check()
            time.sleep(0.05)

    def _why_empty(self) -> str:
        return "Start workers for this scheduler, then run the same command again."

    def _connected_threads(self, max_age: float = _REFRESH_SECONDS) -> int:
        if time.monotonic() - self._asked_at >= max_age:
            lost = InputError("The Dask scheduler went away. Run the same command to resume.")
            if self.client.status != "running":
                raise lost
            try:
                # Unlike `scheduler_info`, this lists every worker.
                self._threads = sum(self.client.nthreads().values())
                self.admission.listen()
            except OSError as error:
                raise lost from error
            self._asked_at = time.monotonic()
        return self._threads


def scratch_problem(text: str) -> str | None:
    """The cause, if `text` has a traceback from Dask's failure to make its scratch folder."""
    functions = "|".join(SCRATCH_FUNCTIONS)
    found = re.search(rf"(?s), in (?:{functions})\n.*?Error: \[Errno \d+\] ([^\n]*)", text)
    return f"Dask cannot use its temporary-directory ({found[1]})." if found else None


@contextmanager
def explaining_scratch() -> Iterator[None]:
    """Turns a scheduler's failure to make its scratch folder into one message."""
    try:
        yield
    except (RuntimeError, OSError) as error:
        if problem := scratch_problem("".join(traceback.format_exception(error))):
            raise InputError(
                f"{problem} Set DASK_TEMPORARY_DIRECTORY to a folder that you can write to."
            ) from error
        raise


def quote_log(log: Path, lines: int = 12) -> str:
    """The end of a worker's log, to close an error message with."""
    text = log.read_text(errors="replace").strip() if log.is_file() else ""
    if not text:
        return f"Nothing was written to {log}."
    # The indented frames of chained tracebacks would crowd out the first cause.
    messages = [line for line in text.splitlines() if line.strip() and not line.startswith("  ")]
    return "\n  ".join([f"{log} ends with:", *messages[-lines:]])
