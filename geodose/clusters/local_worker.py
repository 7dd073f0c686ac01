"""The program of a local worker, which `local_pool.WorkerPool` starts.

Its arguments name modules to import at once, while the driver is still starting its scheduler. A
line of JSON on standard input then gives the scheduler's address and the path of the log.
"""

import asyncio
import json
import os
import sys
import threading
from importlib import import_module
from pathlib import Path

from distributed import Worker

from geodose.clusters.scheduler import LOOPBACK


def main() -> None:
    for module in sys.argv[1:]:
        import_module(module)
    line = sys.stdin.readline()
    if not line:  # the driver ended without needing this worker
        return
    address, log = json.loads(line)
    write_output_to(log)
    threading.Thread(target=exit_with_driver, daemon=True).start()
    asyncio.run(work(address))


def exit_with_driver() -> None:
    """Block until the driver ends, and then end this process.

    The driver holds our standard input open, and the system closes it however the driver ends.
    """
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def write_output_to(log: str) -> None:
    with Path(log).open("ab") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())


async def work(address: str) -> None:
    """Serve the scheduler with one thread, and end the process when the worker closes."""
    # With a memory limit Dask would pause a worker over one large fit, and never resume it.
    worker = await Worker(
        address, nthreads=1, memory_limit=0, host=LOOPBACK, dashboard_address=f"{LOOPBACK}:0"
    )
    await worker.finished()
    os._exit(0)  # without waiting for a task that nobody wants any more


if __name__ == "__main__":
    main()
