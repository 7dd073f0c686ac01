"""The setting of a scheduler in the driver: its dashboard, log, scratch folder and TLS keys."""

import getpass
import logging
import os
import re
import shutil
import tempfile
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
from distributed import Security

from geodose.clusters.dask_internals import SCRATCH_FUNCTIONS
from geodose.clusters.retries import Say
from geodose.errors import InputError

LOOPBACK = "127.0.0.1"
DASHBOARD_PORT = 8787  # Dask moves to a free port when this one is taken
# By default the scheduler profiles and times itself a hundred times a second, which wastes the
# processor of a shared login node.
LOW_OVERHEAD_CONFIG = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}
CREDENTIALS_PREFIX = ".geodose-tls-"  # of the private folder inside the run's folder
CERTIFICATE_FILE = "certificate.pem"
KEY_FILE = "key.pem"


def announce_tunnel(host: str, port: int, say: Say) -> None:
    """Show the dashboard's address, and the ssh command that reaches it from another machine."""
    say(f"Dashboard: http://{LOOPBACK}:{port}/status")
    say(f"From your own machine: ssh -N -L {port}:{LOOPBACK}:{port} {getpass.getuser()}@{host}")


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Keep Dask's log off the terminal: lost workers are routine, and failures are raised."""
    loggers = [logging.getLogger(name) for name in ("distributed", "bokeh", "tornado")]
    # A logger with a level of its own ignores its parent's.
    for name, logger in list(logging.root.manager.loggerDict.items()):
        is_child = name.startswith(("distributed.", "tornado."))
        if is_child and isinstance(logger, logging.Logger) and logger.level:
            loggers.append(logger)
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", message=r"Port \d+ is already in use", module="distributed")
    try:
        with dask.config.set(LOW_OVERHEAD_CONFIG):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def explaining_scratch() -> Iterator[None]:
    """Turn a scheduler's failure to make its scratch folder into one message."""
    try:
        yield
    except (RuntimeError, OSError) as error:
        problem = scratch_problem("".join(traceback.format_exception(error)))
        if problem:
            raise InputError(
                f"{problem} Set DASK_TEMPORARY_DIRECTORY to a folder that you can write to."
            ) from error
        raise


def scratch_problem(text: str) -> str | None:
    """The cause, if `text` has a traceback from Dask's failure to make its scratch folder."""
    functions = "|".join(SCRATCH_FUNCTIONS)
    found = re.search(rf"(?s), in (?:{functions})\n.*?Error: \[Errno \d+\] ([^\n]*)", text)
    return f"Dask cannot use its temporary-directory ({found[1]})." if found else None


@contextmanager
def temporary_credentials(folder: Path) -> Iterator[tuple[Security, Path]]:
    """New TLS credentials, and a private folder that holds them until the context ends.

    The private folder is inside the run's `folder`, so that workers can read it.
    """
    if "\n" in str(folder):  # Dask takes any such path for the text of a key
        raise InputError(
            f"TLS cannot work in {str(folder)!r}. Remove the line break from its name."
        )
    security = Security.temporary()
    with tempfile.TemporaryDirectory(prefix=CREDENTIALS_PREFIX, dir=folder) as private:
        certificate = Path(private, CERTIFICATE_FILE)
        key = Path(private, KEY_FILE)
        _write_private_file(certificate, security.tls_ca_file)
        _write_private_file(key, security.tls_worker_key)
        # Given keys in memory, dask-jobqueue would write copies of its own.
        security.tls_ca_file = str(certificate)
        security.tls_worker_cert = str(certificate)
        security.tls_worker_key = str(key)
        yield security, Path(private)


def remove_stale_credentials(folder: Path) -> None:
    """Remove the credentials that a killed driver left in the run's folder."""
    for private in folder.glob(f"{CREDENTIALS_PREFIX}*"):
        shutil.rmtree(private, ignore_errors=True)


def _write_private_file(path: Path, text: str) -> None:
    """Create a file that only its owner can read, from its first moment."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with os.fdopen(descriptor, "w") as file:
        file.write(text)
