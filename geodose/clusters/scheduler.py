"""Where a scheduler's dashboard listens, and what reaches the terminal.

TLS credentials that last for one run. Workers read them from the run's folder.
"""

import getpass
import logging
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
from distributed import Security

from geodose.errors import InputError

PREFIX = ".geodose-tls-"
CERTIFICATE = "certificate.pem"
KEY = "key.pem"


@contextmanager
def temporary_credentials(folder: Path) -> Iterator[tuple[Security, Path]]:
    """New credentials, and a private folder that holds them until the context ends."""
    if "\n" in str(folder):  # Dask takes any such path for the text of a key
        raise InputError(
            f"TLS cannot work in {str(folder)!r}. Remove the line break from its name."
        )
    security = Security.temporary()
    with tempfile.TemporaryDirectory(prefix=PREFIX, dir=folder) as private:
        for name, text in {CERTIFICATE: security.tls_ca_file, KEY: security.tls_worker_key}.items():
            descriptor = os.open(Path(private, name), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with os.fdopen(descriptor, "w") as file:
                file.write(text)
        certificate, key = str(Path(private, CERTIFICATE)), str(Path(private, KEY))
        # Given keys in memory, dask-jobqueue would write copies of its own.
        security.tls_ca_file = security.tls_worker_cert = certificate
        security.tls_worker_key = key
        yield security, Path(private)


def remove_stale_credentials(folder: Path) -> None:
    """Clear up after a driver that was killed."""
    for private in folder.glob(f"{PREFIX}*"):
        shutil.rmtree(private, ignore_errors=True)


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
