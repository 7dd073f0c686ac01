"""Where a scheduler's dashboard listens, and what reaches the terminal."""

import getpass
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import dask

LOOPBACK = "127.0.0.1"
# Dask moves to a free port when this one is taken.
DASHBOARD_PORT = 8787
# By default the scheduler profiles and times itself a hundred times a second, which wastes the
# processor of a shared login node.
IDLING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}


def announce_tunnel(host: str, port: int, say: Callable[[str], None]) -> None:
    say(f"Dashboard: http://{LOOPBACK}:{port}/status")
    say(f"From your own machine: ssh -N -L {port}:{LOOPBACK}:{port} {getpass.getuser()}@{host}")


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Keep Dask's log off the terminal: lost workers are routine, and failures are raised."""
    loggers = [logging.getLogger(name) for name in ("distributed", "bokeh", "tornado")]
    loggers += [
        logger
        for name, logger in list(logging.root.manager.loggerDict.items())
        if name.startswith(("distributed.", "tornado."))
        and isinstance(logger, logging.Logger)
        and logger.level
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", message=r"Port \d+ is already in use", module="distributed")
    try:
        with dask.config.set(IDLING):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
