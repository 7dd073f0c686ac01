"""Unpacking compressed files and archives, and choosing the file in them that holds the data.

Files are written only inside a temporary folder, and their total size is limited.
"""

import bz2
import copy
import gzip
import lzma
import os
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import IO, Any

import pyarrow

from geodose.errors import InputError
from geodose.io import limits
from geodose.io.names import find_layer, matches
from geodose.io.read.images import GEOTIFF

Member = tuple[str, Any]  # a file's name in the archive, and its content as a stream

# zipfile unpacks at once all the LZMA data that it reads, so only small reads bound its memory.
READ_SIZE = 1 << 12
SAMPLE_SIZE = 1 << 22  # the expansion is checked each time that this many bytes have been unpacked
ZIPS = (".zip", ".kmz")
COMPRESSED_TARS = {".tgz": ".gz", ".tbz2": ".bz2", ".tbz": ".bz2", ".txz": ".xz", ".tzst": ".zst"}
COMPRESSIONS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": partial(pyarrow.input_stream, compression="zstd"),
}
SUFFIXES = (*ZIPS, ".tar", *COMPRESSIONS, *COMPRESSED_TARS)
NOTE_SUFFIXES = ("", ".txt", ".dat", ".json")  # such a file may be data, or only notes on the data


def is_archive(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and path.is_file()


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """A temporary folder with the archive's plain files. Links and devices are skipped."""
    with TemporaryDirectory(prefix="geodose-") as scratch, path.open("rb") as archive:
        folder = Path(scratch, path.stem)
        folder.mkdir()
        guard = _SizeGuard(path, archive)
        for count, (name, stream) in enumerate(_members(path, archive), 1):
            if count > limits.MAX_ARCHIVED_FILES:
                raise InputError(
                    f"{path.name} holds over {limits.MAX_ARCHIVED_FILES:,} files. Unpack it first."
                )
            parts = [part for part in re.split(r"[/\\]", name) if part not in ("", ".", "..")]
            if not parts or "__MACOSX" in parts or parts[-1].startswith("._"):
                continue
            if parts[-1] == path.name:  # pandas may name the file after its archive
                parts[-1] = path.stem.removesuffix(".tar")
            target = folder.joinpath(*parts)
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("wb") as file:
                while block := guard.read(stream, READ_SIZE):
                    file.write(block)
        yield folder


def _members(path: Path, file: IO[bytes]) -> Iterator[Member]:
    """The files in a zip or tar archive, or the one file that is merely compressed."""
    suffix = path.suffix.lower()
    if suffix in ZIPS:
        yield from _zip_members(path, file)
        return
    opener = COMPRESSIONS.get(COMPRESSED_TARS.get(suffix, suffix))
    stream = opener(file) if opener else file
    with stream:
        if suffix in COMPRESSIONS and not path.stem.lower().endswith(".tar"):
            yield path.stem, stream
            return
        # tarfile keeps headers in memory and reads through skipped files, so those count too.
        guarded: Any = SimpleNamespace(read=partial(_SizeGuard(path, file).read, stream))
        with tarfile.open(fileobj=guarded, mode="r|") as archive:
            for member in archive:
                _check_unpacked(path, member.offset_data + member.size)
                if member.isfile():
                    yield member.name, archive.extractfile(member)


def _zip_members(path: Path, file: IO[bytes]) -> Iterator[Member]:
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        _check_unpacked(path, sum(member.file_size for member in members))
        for member in members:
            is_encrypted = member.flag_bits & 1
            if is_encrypted:
                raise InputError(f"{path.name} needs a password. Unpack it first.")
            with open_zip_member(archive, member) as stream:
                yield member.filename, stream


@contextmanager
def open_zip_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[Any]:
    """Like `archive.open`, which would unpack a few kilobytes of bzip2 to gigabytes at once."""
    if member.compress_type != zipfile.ZIP_BZIP2:
        with archive.open(member) as stream:
            yield stream
        return
    packed = copy.copy(member)
    packed.compress_type = zipfile.ZIP_STORED
    packed.file_size = member.compress_size
    del packed.CRC  # it is that of the unpacked bytes, which bzip2 checks itself
    with archive.open(packed) as raw, bz2.open(raw) as stream:
        yield stream


class _SizeGuard:
    """Counts the bytes that come out of an archive, and refuses too many."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self._path = path
        self._file = file
        self._packed = 0
        self._unpacked = 0
        self._sample = bytearray()

    def read(self, stream: IO[bytes], size: int) -> bytes:
        """As `stream.read(size)`, for a stream of the archive's unpacked bytes."""
        block = stream.read(size)
        self._unpacked += len(block)
        _check_unpacked(self._path, self._unpacked)
        self._sample += block
        if len(self._sample) >= SAMPLE_SIZE:
            self._check_expansion()
            self._sample.clear()
        return block

    def _check_expansion(self) -> None:
        """Raise if the content is far larger than the archive, and its latest lines repeat."""
        self._packed = max(self._packed, self._file.tell())
        if self._unpacked <= max(limits.SMALL_UNPACKED_BYTES, limits.MAX_EXPANSION * self._packed):
            return
        # A real table may compress as well as endless repetition does, but its rows differ.
        lines = bytes(self._sample).splitlines()
        if len(set(lines)) < max(10, len(lines) / 10):
            raise _expands_too_much(self._path, "Unpack it yourself, if it really holds data.")


def check_workbook_size(path: Path, parts: list[zipfile.ZipInfo]) -> None:
    """Raise if a workbook, which is a zip file, states too large a size for these parts."""
    fix = "Save its table as CSV, if it really holds data."
    size = sum(part.file_size for part in parts)
    _check_unpacked(path, size, fix)
    packed = min(path.stat().st_size, sum(part.compress_size for part in parts))
    if size > max(limits.SMALL_WORKBOOK_BYTES, limits.MAX_EXPANSION * packed):
        raise _expands_too_much(path, fix)


def _check_unpacked(
    path: Path, size: int, fix: str = "Unpack it yourself, and give the file that it holds."
) -> None:
    if size > limits.MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path.name} unpacks to over {limits.MAX_UNPACKED_BYTES / 1e9:g} GB, which is the "
            f"limit. {fix}"
        )


def _expands_too_much(path: Path, fix: str) -> InputError:
    return InputError(
        f"{path.name} unpacks to over {limits.MAX_EXPANSION} times its size, which is the limit "
        f"for content that only repeats itself. {fix}"
    )


def chosen_in(
    folder: Path, archive: str, layer: str | None, suffixes: Set[str]
) -> tuple[Path, str | None]:
    """The data in an unpacked archive, and the layer that is still to be chosen within them.

    Args:
        folder: Where the archive was unpacked.
        archive: Its name, for messages.
        layer: The user's choice: a file in the archive, or a layer of its only data file.
        suffixes: Those of the files that can be read.
    """
    readable = {path.relative_to(folder).as_posix(): path for path in _data_under(folder, suffixes)}
    if layer:
        named = [
            path for name, path in readable.items() if matches(layer, [name, path.name, path.stem])
        ]
        if len(named) == 1:
            return named[0], None
    sizes = [path.stat().st_size for path in readable.values() if not _may_be_a_note(path)]
    smallest_data = min(sizes, default=0)
    data = {name: path for name, path in readable.items() if not _is_a_note(path, smallest_data)}
    if not data:
        raise InputError(f"{archive} holds no table, vector file or raster. Check it.")
    if len(data) == 1:
        return next(iter(data.values())), layer
    parents = {path.parent for path in data.values()}
    only_geotiffs = all(path.suffix.lower() in GEOTIFF for path in data.values())
    if only_geotiffs and len(parents) == 1 and not layer:
        return parents.pop(), None
    return data[find_layer(archive, "file", list(data), layer)], None


def _may_be_a_note(path: Path) -> bool:
    return not path.is_dir() and path.suffix.lower() in NOTE_SUFFIXES


def _is_a_note(path: Path, smallest_data: int) -> bool:
    """Whether the file is a readme or the like, by its name or by its size.

    `smallest_data` is the size of the archive's smallest file that can only be data.
    """
    if not _may_be_a_note(path):
        return False
    is_named_so = path.stem.lower().startswith(("readme", "licen"))
    return is_named_so or path.stat().st_size < smallest_data / 10


def _data_under(folder: Path, suffixes: Set[str]) -> list[Path]:
    """The files with these suffixes at any depth, and the folders that are one data set each."""
    found = []
    for parent, folders, files in os.walk(folder):
        if is_one_data_set(Path(parent)):
            found.append(Path(parent))
            folders.clear()  # so that the walk does not enter them
            continue
        visible = (Path(parent, name) for name in files if not name.startswith("."))
        found += [file for file in visible if file.suffix.lower() in suffixes]
    return sorted(found)


def is_one_data_set(folder: Path) -> bool:
    """Whether the folder is a Zarr store or a file geodatabase."""
    return is_zarr(folder) or any(folder.glob("*.gdbtable"))


def is_zarr(folder: Path) -> bool:
    return (folder / "zarr.json").exists() or (folder / ".zgroup").exists()
