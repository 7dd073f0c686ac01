"""A Dask client, with what a run needs to know about the workers behind it."""

import math
import time
from pathlib import Path

from distributed import Client

from geodose.clusters.admission import Admission
from geodose.clusters.retries import Say, UniqueNotes
from geodose.errors import InputError

MAX_FAILED_ARRIVALS = 3  # in a row, while no worker is connected
_REFRESH_SECONDS = 1.0
_SCHEDULER_LOST = "The Dask scheduler went away. Run the same command to resume."


class Connection:
    """A Dask client that notices when no worker is connected.

    It is used as it is for a cluster that someone else runs. The subclasses, for clusters that
    geodose starts, can also say why no worker has come.

    Args:
        client: An open client.
        say: Shows a line to the user.
        timeout: The seconds without any worker after which `check` raises.
        slots: How many tasks the cluster can run at its full size, if that is known.
    """

    def __init__(
        self, client: Client, say: Say, timeout: float = 600, slots: int | None = None
    ) -> None:
        self.client = client
        self.notes = UniqueNotes(say)
        self.admission = Admission(client, self.notes)
        self._timeout = timeout
        self._slots = slots
        self._threads = 0
        self._threads_counted_at = -math.inf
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
        """Forget earlier failures of workers. Call it when a task has finished."""
        self.admission.failed_arrivals = 0

    def check(self) -> None:
        """Raise if the run cannot expect a worker any more. Call it while waiting."""
        if self._connected_threads():
            self._empty_since = None
        elif self.admission.failed_arrivals >= MAX_FAILED_ARRIVALS:
            raise InputError(f"No worker can take part. The last {self.admission.last_problem}")
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
        elif time.monotonic() - self._empty_since > self._timeout:
            reason = self._why_no_worker()
            raise InputError(f"No worker connected for {self._timeout:g} s. {reason}")

    def wait_for_threads(self, count: int) -> None:
        """Block until the connected workers have this many threads, or until `check` raises."""
        while self._connected_threads(max_age=0) < count:
            self.check()
            time.sleep(0.05)

    def _why_no_worker(self) -> str:
        return "Start workers for this scheduler, then run the same command again."

    def _connected_threads(self, max_age: float = _REFRESH_SECONDS) -> int:
        """The workers' threads. The scheduler is asked if the last count is `max_age` s old."""
        if time.monotonic() - self._threads_counted_at < max_age:
            return self._threads
        if self.client.status != "running":
            raise InputError(_SCHEDULER_LOST)
        try:
            # Unlike `scheduler_info`, this lists every worker.
            self._threads = sum(self.client.nthreads().values())
            self.admission.read_events()
        except OSError as error:
            raise InputError(_SCHEDULER_LOST) from error
        self._threads_counted_at = time.monotonic()
        return self._threads


def quote_log(log: Path, lines: int = 12) -> str:
    """The end of a worker's log, to close an error message with."""
    text = log.read_text(errors="replace").strip() if log.is_file() else ""
    if not text:
        return f"Nothing was written to {log}."
    # The indented frames of chained tracebacks would crowd out the first cause.
    messages = [line for line in text.splitlines() if line.strip() and not line.startswith("  ")]
    return "\n  ".join([f"{log} ends with:", *messages[-lines:]])
