"""Writing a file or folder so that it appears whole or not at all.

Every writer takes the same steps: write a draft beside the destination, flush it to the disk, and
only then rename it. `writing_output` does that for a user's output, and explains any failure.
"""

import errno
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import mkdtemp

from geodose.errors import InputError, WriteFailed

DRAFTS = ".geodose-*.partial"  # the folders that hold drafts, which a killed writer leaves behind
REMOVAL_ATTEMPTS = 5
CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)  # from a file system that has no fsync


@contextmanager
def writing_output(path: Path, scratch_name: str | None = None) -> Iterator[Path]:
    """A draft path, which takes the place of `path` if the block ends without an error.

    A failure to write is an InputError that names `path`. Whatever is at `path` is replaced, even
    a folder, so the caller must have checked it. The writer may keep other files beside the draft.
    """
    with explaining_failure(path):
        target = path.resolve()  # write through a link, not over it
        target.parent.mkdir(parents=True, exist_ok=True)
        with scratch_in(target.parent, scratch_name) as scratch:
            draft = Path(scratch, path.name)  # a link's own suffix names the format
            yield draft
            put_in_place(draft, target)


@contextmanager
def explaining_failure(output: Path | str) -> Iterator[None]:
    """Turn an OSError into a `WriteFailed` that names the output and what to check."""
    try:
        yield
    except BrokenPipeError:  # of the terminal, and not the output
        raise
    except WriteFailed:  # explained already
        raise
    except OSError as error:
        number = _system_errno(error)
        reason = os.strerror(number) if number else str(error)
        raise WriteFailed(
            f"{output} could not be written: {reason.rstrip('.')}. Check the path, the free disk "
            "space, your quota and the file size limit (ulimit -f)."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft of one file, for callers that handle an OSError themselves."""
    with replacing_files([path]) as (draft,):
        yield draft


@contextmanager
def replacing_files(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """A draft for each of several files. None is replaced until all the drafts are on the disk."""
    paths = [path.resolve() for path in paths]  # write through a link, not over it
    with ExitStack() as stack:
        scratches = {}
        for folder in {path.parent for path in paths}:
            folder.mkdir(parents=True, exist_ok=True)
            scratches[folder] = stack.enter_context(scratch_in(folder))
        drafts = [Path(scratches[path.parent], path.name) for path in paths]
        yield drafts
        for draft in drafts:
            flush_to_disk(draft)
        for draft, path in zip(drafts, paths, strict=True):
            draft.replace(path)


def write_and_verify(draft: Path, write: Callable[[], object], matches: Callable[[], bool]) -> None:
    """Call `write`, and raise an OSError unless `matches` then reads back what was written.

    This is for formats that GDAL or HDF5 write. GDAL can ignore a write that fails while a file is
    closed, and both report other failed writes in exception classes of their own.
    """
    try:
        write()
        flush_to_disk(draft)
        is_complete = matches()
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if _system_errno(error):
            raise
        raise OSError(f"the file came out incomplete ({_shortened(error)})") from error
    if not is_complete:
        raise OSError("the file came out incomplete")


def _system_errno(error: Exception) -> int | None:
    """The operating system's number for the error, if it has one. Libraries use negative ones."""
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return error.errno
    return None


def _shortened(error: Exception) -> str:
    """The start and end of the message, on one line. GDAL's can run to several lines of SQL."""
    text = " ".join(str(error).split())
    return text if len(text) <= 100 else f"{text[:45]} ... {text[-50:]}"


def put_in_place(draft: Path, path: Path) -> None:
    """Flush the draft, and rename it to `path`.

    If either is a folder, the earlier output is moved beside the draft, for the caller to remove.
    """
    flush_to_disk(draft)
    involves_folder = path.is_dir() or draft.is_dir()
    if not (involves_folder and path.exists()):
        draft.replace(path)
        return
    # No system call replaces a folder that has files in it.
    previous = path.rename(draft.with_name(f"previous-{path.name}"))
    try:
        draft.rename(path)
    except BaseException:
        previous.rename(path)
        raise


def flush_to_disk(path: Path) -> None:
    """Sync a file, or each file in a folder. NFS and quotas may report a failed write only now."""
    files: Iterable[Path] = [path]
    if path.is_dir():
        files = (file for file in path.rglob("*") if file.is_file())
    for file in files:
        with file.open("r+b") as opened:
            try:
                os.fsync(opened.fileno())
            except OSError as error:
                if error.errno not in CANNOT_SYNC:
                    raise


@contextmanager
def scratch_in(folder: Path, name: str | None = None) -> Iterator[str]:
    """A temporary folder on this one's file system, so that a draft can be renamed into place.

    With a `name`, what a killed writer left under the same name is cleared first.
    """
    prefix, suffix = DRAFTS.split("*")
    if name is None:
        scratch = Path(mkdtemp(prefix=prefix, suffix=suffix, dir=folder))
    else:
        scratch = folder / f"{prefix}{name}{suffix}"
        _remove(scratch)
        scratch.mkdir(exist_ok=True)
    try:
        yield str(scratch)
    finally:
        _remove(scratch)


def _remove(folder: Path) -> None:
    """Remove a folder, in several tries: after one worker fails, others may still add files."""
    for _ in range(REMOVAL_ATTEMPTS):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return


def nearest_existing(path: Path) -> Path:
    """The path if it exists, and otherwise its nearest parent that does."""
    return next(place for place in (path, *path.parents) if place.exists())


def check_writable(folder: Path, option: str) -> None:
    """Raise unless the folder can be written in, or made. The message names `option`."""
    existing = nearest_existing(folder)
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"{existing} is not a folder that you can write in. Choose another {option}."
        )
