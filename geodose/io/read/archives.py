"""Which of an archive's files holds the data.

Compressed files and archives, unpacked into a scratch folder and nowhere else.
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

from geodose.errors import InputError
from geodose.io import limits
from geodose.io.names import find_layer, matches
from geodose.io.read.images import GEOTIFF

# zipfile unpacks at once all the LZMA data that it reads, so only small reads bound its memory.
READ_SIZE = 1 << 12
SAMPLE_SIZE = 1 << 22
ZIPS = (".zip", ".kmz")
COMPRESSED_TARS = {".tgz": ".gz", ".tbz2": ".bz2", ".tbz": ".bz2", ".txz": ".xz", ".tzst": ".zst"}
Member = tuple[str, Any]  # a file's name in the archive, and its content as a stream


def _open_zstandard(file: IO[bytes]) -> Any:
    import pyarrow

    return pyarrow.input_stream(file, compression="zstd")


COMPRESSIONS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": _open_zstandard,
}
SUFFIXES = (*ZIPS, ".tar", *COMPRESSIONS, *COMPRESSED_TARS)


def is_archive(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and path.is_file()


class _SizeGuard:
    """Counts the bytes that come out of an archive, and refuses too many."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self._path = path
        self._file = file
        self._packed = 0
        self._unpacked = 0
        self._sample = bytearray()

    def read(self, stream: IO[bytes], size: int) -> bytes:
        block = stream.read(size)
        self._unpacked += len(block)
        _check_unpacked(self._path, self._unpacked)
        self._sample += block
        if len(self._sample) >= SAMPLE_SIZE:
            self._check_expansion()
            self._sample.clear()
        return block

    def _check_expansion(self) -> None:
        self._packed = max(self._packed, self._file.tell())
        if self._unpacked <= max(limits.SMALL_UNPACKED_BYTES, limits.MAX_EXPANSION * self._packed):
            return
        # A real table may compress as well as endless repetition does, but its rows differ.
        lines = bytes(self._sample).splitlines()
        if len(set(lines)) < max(10, len(lines) / 10):
            raise _expands_too_much(self._path, "Unpack it yourself, if it really holds data.")


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """A folder with the archive's plain files. Links and devices are passed over."""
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
            folder.joinpath(*parts[:-1]).mkdir(parents=True, exist_ok=True)
            with folder.joinpath(*parts).open("wb") as file:
                while block := guard.read(stream, READ_SIZE):
                    file.write(block)
        yield folder


def _members(path: Path, file: IO[bytes]) -> Iterator[Member]:
    suffix = path.suffix.lower()
    if suffix in ZIPS:
        yield from _zip_members(path, file)
        return
    opener = COMPRESSIONS.get(COMPRESSED_TARS.get(suffix, suffix))
    with opener(file) if opener else file as stream:
        if suffix in COMPRESSIONS and not path.stem.lower().endswith(".tar"):
            yield path.stem, stream
            return
        # tarfile holds headers in memory and reads through skipped files, so those count too.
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
            if member.flag_bits & 1:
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


def check_workbook_size(path: Path, parts: list[zipfile.ZipInfo]) -> None:
    """A workbook is a zip file. It is judged by the sizes that it states for these parts."""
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


OFTEN_NOTES = ("", ".txt", ".dat", ".json")


def chosen_in(
    folder: Path, archive: str, layer: str | None, suffixes: Set[str]
) -> tuple[Path, str | None]:
    """The data in the folder of an unpacked archive, and the layer that is still to be chosen.

    `suffixes` are those that can be read.
    """
    every = {data.relative_to(folder).as_posix(): data for data in _data_under(folder, suffixes)}
    named = [d for name, d in every.items() if layer and matches(layer, [name, d.name, d.stem])]
    if len(named) == 1:
        return named[0], None
    sizes = [
        d.stat().st_size
        for d in every.values()
        if d.is_dir() or d.suffix.lower() not in OFTEN_NOTES
    ]
    found = {name: d for name, d in every.items() if not _is_a_note(d, min(sizes, default=0))}
    if not found:
        raise InputError(f"{archive} holds no table, vector file or raster. Check it.")
    if len(found) == 1:
        return found.popitem()[1], layer
    places = {data.parent for data in found.values()}
    if len(places) == 1 and not layer and all(d.suffix.lower() in GEOTIFF for d in found.values()):
        return places.pop(), None
    return found[find_layer(archive, "file", list(found), layer)], None


def _is_a_note(path: Path, least_data: int) -> bool:
    """`least_data` is the size of the smallest file beside it that can only be data."""
    if path.is_dir() or path.suffix.lower() not in OFTEN_NOTES:
        return False
    return (
        path.stem.lower().startswith(("readme", "licen")) or path.stat().st_size < least_data / 10
    )


def _data_under(folder: Path, suffixes: Set[str]) -> list[Path]:
    found = []
    for parent, folders, files in os.walk(folder):
        if is_one_data_set(Path(parent)):
            found.append(Path(parent))
            folders.clear()
            continue
        visible = (Path(parent, name) for name in files if not name.startswith("."))
        found += [file for file in visible if file.suffix.lower() in suffixes]
    return sorted(found)


def is_one_data_set(folder: Path) -> bool:
    return is_zarr(folder) or any(folder.glob("*.gdbtable"))


def is_zarr(folder: Path) -> bool:
    return (folder / "zarr.json").exists() or (folder / ".zgroup").exists()
