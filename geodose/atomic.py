"""Writing a file or folder so that it appears whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

DRAFTS = ".geodose-*.partial"  # what a killed writer leaves behind


def put_in_place(draft: Path, path: Path) -> None:
    """A folder that is replaced goes beside the draft, to be removed with it."""
    if not (path.is_dir() or (draft.is_dir() and path.exists())):
        draft.replace(path)
        return
    # No system call replaces a folder that has files in it.
    previous = path.rename(draft.with_name(f"previous-{path.name}"))
    try:
        draft.rename(path)
    except BaseException:
        previous.rename(path)
        raise


def scratch_in(folder: Path) -> TemporaryDirectory[str]:
    """On the folder's own file system, so that a draft can be renamed into place."""
    prefix, suffix = DRAFTS.split("*")
    # After a failed write Zarr's other writes may still land, and that must not hide the cause.
    return TemporaryDirectory(suffix, prefix, folder, ignore_cleanup_errors=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft path, which takes the place of `path` if the block ends without an error."""
    path = path.resolve()  # write through a link, not over it
    path.parent.mkdir(parents=True, exist_ok=True)
    with scratch_in(path.parent) as scratch:
        draft = Path(scratch, path.name)
        yield draft
        if draft.is_dir() and path.is_dir():
            put_in_place(draft, path)
        else:  # a file never takes a folder's place unasked
            draft.replace(path)
