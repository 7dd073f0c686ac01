"""Puts a report's files in place. Only files that geodose wrote, still unchanged, are replaced.

To recognise them, a hidden file in the report's folder records the hash of each file written.
"""

import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

from geodose.atomic import explaining_failure, replacing_files
from geodose.errors import InputError
from geodose.text import slug

PAGE = "report.html"
FILES = "report"  # the folder of tables and figures, beside the page
HASH_RECORD = ".geodose-report.json"  # the record of hashes, in that folder
OWN_STUDY_PREFIX = "own"  # starts the file names of a researcher's own studies

Hashes = dict[str, list[str]]  # by a file's path from the destination


@dataclass
class ReportDrafts:
    """A scratch folder that mirrors the destination."""

    folder: Path
    stems: set[str] = field(default_factory=set)

    def new(self, name: str) -> Path:
        """A path without a suffix that no other table or figure has."""
        stem = slug(name)
        number = 1
        while stem in self.stems:
            number += 1
            stem = f"{slug(name)}-{number}"
        self.stems.add(stem)
        return self.folder / FILES / stem


@contextmanager
def publishing(out: Path) -> Iterator[ReportDrafts]:
    """Yield a scratch folder for the report's files, and then copy them to `out`.

    If any of them would replace a file of the user's, or cannot be written, none is replaced.
    """
    with (
        explaining_failure("The report's drafts in the temporary folder (TMPDIR)"),
        TemporaryDirectory(prefix="geodose-report-") as scratch,
    ):
        (Path(scratch) / FILES).mkdir()
        yield ReportDrafts(Path(scratch))
        try:
            _publish(Path(scratch), out)
        except OSError as error:
            raise InputError(
                f"Cannot write the report to {out}: {error.strerror}. "
                "Choose another folder with `geodose report --out`."
            ) from error


def _publish(scratch: Path, out: Path) -> None:
    """Copy the drafts to `out`, and remove the files of an earlier report that they outdate."""
    drafts = {
        path.relative_to(scratch).as_posix(): path for path in scratch.rglob("*") if path.is_file()
    }
    ours = _unchanged_files(out)
    _require_replaceable(out, list(drafts), ours)

    # Both the old and the new hashes are recorded, and before any file is replaced. After an
    # interruption, either version of a file then still counts as ours.
    hashes = dict(ours)
    for name, path in drafts.items():
        hashes[name] = [*ours.get(name, []), _hash(path)]
    destinations = [out / FILES / HASH_RECORD, *(out / name for name in drafts)]
    with replacing_files(destinations) as (ledger_draft, *copies):
        ledger_draft.write_text(json.dumps(hashes, indent=1), "utf-8")
        for path, copy in zip(drafts.values(), copies, strict=True):
            shutil.copyfile(path, copy)

    is_whole_report = PAGE in drafts
    if is_whole_report:
        for name in ours.keys() - drafts.keys():
            # The tables of a researcher's own studies stay: only --trust could make them again.
            if not name.startswith(f"{FILES}/{OWN_STUDY_PREFIX}-"):
                (out / name).unlink()


def _unchanged_files(out: Path) -> Hashes:
    """The files of an earlier report that are as geodose wrote them, each with its hash."""
    recorded = _read_ledger(out)
    names = [PAGE, *(f"{FILES}/{path.name}" for path in (out / FILES).glob("*"))]
    unchanged = {}
    for name in names:
        path = out / name
        if path.is_file() and not path.is_symlink():
            current = _hash(path)
            if current in recorded.get(name, []):
                unchanged[name] = [current]
    return unchanged


def _require_replaceable(out: Path, names: list[str], ours: Hashes) -> None:
    """Refuse to replace a file of the user's, or to write through a symbolic link."""
    users_files = [name for name in names if (out / name).exists() and name not in ours]
    links = [
        name for name in (*names, FILES, f"{FILES}/{HASH_RECORD}") if (out / name).is_symlink()
    ]
    in_the_way = users_files + links
    if in_the_way:
        raise InputError(
            f"{out / min(in_the_way)} is in the way: geodose did not write it, or it was edited "
            "since. Move it, or choose another folder with `geodose report --out`."
        )


def _read_ledger(out: Path) -> Hashes:
    """The recorded hashes. A missing or damaged record counts as an empty one."""
    with suppress(OSError, ValueError, AttributeError, TypeError):
        stored = json.loads((out / FILES / HASH_RECORD).read_text("utf-8"))
        return {name: list(hashes) for name, hashes in stored.items()}
    return {}


def _hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
