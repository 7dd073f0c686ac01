"""TLS credentials that last for one run. Workers read them from the run's folder."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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
