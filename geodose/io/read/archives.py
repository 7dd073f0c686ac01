"""Compressed files and archives, unpacked into a scratch folder and nowhere else."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from geodose.errors import InputError
from geodose.io import limits

BLOCK = 1 << 22
ZIPS = (".zip", ".kmz")
COMPRESSED_TARS = {".tgz": ".gz", ".tbz2": ".bz2", ".tbz": ".bz2", ".txz": ".xz", ".tzst": ".zst"}
Member = tuple[str, Any]  # a file's name in the archive, and its content as a stream


def _open_zstandard(path: Path) -> Any:
    import pyarrow

    return pyarrow.input_stream(path, compression="zstd")


COMPRESSIONS: dict[str, Callable[[Path], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": _open_zstandard,
}
SUFFIXES = (*ZIPS, ".tar", *COMPRESSIONS, *COMPRESSED_TARS)


def is_archive(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and path.is_file()


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """A folder with the archive's plain files. Links and devices are passed over."""
    with TemporaryDirectory(prefix="geodose-") as scratch:
        folder, total = Path(scratch, path.stem), 0
        folder.mkdir()
        for count, (name, stream) in enumerate(_members(path), 1):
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
                while block := stream.read(BLOCK):
                    _check_unpacked(path, total := total + len(block))
                    file.write(block)
        yield folder


def _members(path: Path) -> Iterator[Member]:
    suffix = path.suffix.lower()
    if suffix in ZIPS:
        yield from _zip_members(path)
        return
    opener = COMPRESSIONS.get(COMPRESSED_TARS.get(suffix, suffix))
    with opener(path) if opener else path.open("rb") as stream:
        if suffix in COMPRESSIONS and not path.stem.lower().endswith(".tar"):
            yield path.stem, stream
            return
        with tarfile.open(fileobj=stream, mode="r|") as archive:
            for member in archive:
                _check_unpacked(path, member.offset_data + member.size)
                if member.isfile():
                    yield member.name, archive.extractfile(member)


def _zip_members(path: Path) -> Iterator[Member]:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        _check_unpacked(path, sum(member.file_size for member in members))
        for member in members:
            if member.flag_bits & 1:
                raise InputError(f"{path.name} needs a password. Unpack it first.")
            with archive.open(member) as stream:
                yield member.filename, stream


def _check_unpacked(path: Path, size: int) -> None:
    if size > limits.MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path.name} unpacks to over {limits.MAX_UNPACKED_BYTES / 1e9:g} GB, which is the "
            "limit. Unpack it yourself, and give the file that it holds."
        )
