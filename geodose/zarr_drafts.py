"""Writing to a Zarr store so that no write lands after a failure has been reported."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore


class DraftStore(LocalStore):
    """Records the first error in `failure` instead of raising it, and skips all later writes.

    Zarr writes chunks concurrently, and raises the first error while the others are still being
    written. They would make the draft's folder again after it had been removed.
    """

    failure: OSError | None = None

    async def set(self, key: str, value: Buffer) -> None:
        if self._may_write():
            with self._recording_failure():
                await super().set(key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if self._may_write():
            with self._recording_failure():
                await super().set_if_not_exists(key, value)

    def _may_write(self) -> bool:
        # The driver removes the scratch folder as soon as one worker fails.
        if self.failure is None and not self.root.parent.exists():
            self.failure = FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), self.root)
        return self.failure is None

    @contextmanager
    def _recording_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error


@contextmanager
def zarr_draft(path: Path) -> Iterator[DraftStore]:
    """A store at `path`, whose parent must exist. A failed write is raised as the block ends."""
    path.mkdir(exist_ok=True)
    store = DraftStore(path)
    try:
        yield store
    except Exception:
        if store.failure is None:  # otherwise this error only follows from the failed write
            raise
    if store.failure is not None:
        raise store.failure
