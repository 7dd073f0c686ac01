"""Writing a file or folder so that it appears whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft path, which takes the place of `path` if the block ends without an error."""
    path = path.resolve()  # write through a link, not over it
    path.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".geodose-", suffix=".partial", dir=path.parent) as scratch:
        draft = Path(scratch, path.name)
        yield draft
        if not (draft.is_dir() and path.is_dir()):
            draft.replace(path)
            return
        # No system call replaces a folder that has files in it.
        previous = path.rename(Path(scratch, f"previous-{path.name}"))
        try:
            draft.rename(path)
        except BaseException:
            previous.rename(path)
            raise
