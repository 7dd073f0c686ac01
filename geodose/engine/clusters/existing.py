"""Joining a Dask cluster that someone else runs."""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from distributed import Client
from distributed.comm import get_address_host

from geodose.engine.clusters.connection import Connection
from geodose.engine.clusters.patience import Say
from geodose.engine.clusters.scheduler import announce_tunnel, quiet_dask
from geodose.errors import InputError

_CONNECT_SECONDS = 5


@contextmanager
def join(scheduler: str, say: Say) -> Iterator[Connection]:
    address = _address_of(scheduler)
    with quiet_dask(), closing(_open_client(address)) as client:
        if port := client.scheduler_info()["services"].get("dashboard"):
            announce_tunnel(get_address_host(address), port, say)
        yield Connection(client, say)


def _address_of(scheduler: str) -> str:
    if ":" in scheduler and not Path(scheduler).is_file():
        return scheduler
    try:
        return str(json.loads(Path(scheduler).read_text())["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"--scheduler {scheduler!r} is neither an address, such as tcp://host:8786, "
            "nor a file written by `dask scheduler --scheduler-file`."
        ) from error


def _try_to_connect(address: str) -> None:
    """Close the trial client even if it fails to start.

    Left to the garbage collector, it could be closed while another client starts, and deadlock.
    """
    client = Client.__new__(Client)
    try:
        Client.__init__(client, address, timeout=_CONNECT_SECONDS, set_as_default=False)
    finally:
        with suppress(AttributeError, RuntimeError):  # it failed before it had anything to close
            client.close()


def _open_client(address: str) -> Client:
    try:
        # A client keeps its time-out for later calls, which a busy scheduler answers slowly.
        _try_to_connect(address)
        return Client(address)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the Dask scheduler at {address}: {str(error).rstrip('.')}. Check that it "
            "is running and that the address is right. A tls:// address needs its certificates "
            "in Dask's configuration, under distributed.comm.tls."
        ) from error
