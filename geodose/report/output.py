"""Puts a report's files in place. Only files that geodose wrote, still unchanged, are replaced."""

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

LEDGER = ".geodose-report.json"  # the hash of each file that was written
PAGE = "report.html"
FILES = "report"
OWN_STUDY = "own"  # starts the file names of a researcher's own studies


@dataclass
class Drafts:
    """A scratch folder that mirrors the destination."""

    folder: Path
    stems: set[str] = field(default_factory=set)

    def new(self, name: str) -> Path:
        """A path without a suffix that no other table or figure has."""
        stem, number = slug(name), 1
        while stem in self.stems:
            number += 1
            stem = f"{slug(name)}-{number}"
        self.stems.add(stem)
        return self.folder / FILES / stem


@contextmanager
def publishing(out: Path) -> Iterator[Drafts]:
    """Yield a scratch folder for the report's files, and then copy them to `out`.

    If any of them would replace a file of the user's, or cannot be written, none is replaced.
    """
    with (
        explaining_failure("The report's drafts in the temporary folder (TMPDIR)"),
        TemporaryDirectory(prefix="geodose-report-") as scratch,
    ):
        (Path(scratch) / FILES).mkdir()
        yield Drafts(Path(scratch))
        try:
            _publish(Path(scratch), out)
        except OSError as error:
            raise InputError(
                f"Cannot write the report to {out}: {error.strerror}. "
                "Choose another folder with `geodose report --out`."
            ) from error


def _publish(scratch: Path, out: Path) -> None:
    drafts = {p.relative_to(scratch).as_posix(): p for p in scratch.rglob("*") if p.is_file()}
    ledger = _read_ledger(out)

    def is_ours(name: str) -> bool:
        path = out / name
        return path.is_file() and not path.is_symlink() and _hash(path) in ledger.get(name, [])

    taken = [name for name in drafts if (out / name).exists() and not is_ours(name)]
    links = [name for name in (*drafts, FILES, f"{FILES}/{LEDGER}") if (out / name).is_symlink()]
    if in_the_way := taken + links:
        raise InputError(
            f"{out / min(in_the_way)} is in the way: geodose did not write it, or it was edited "
            "since. Move it, or choose another folder with `geodose report --out`."
        )
    present = [PAGE, *(f"{FILES}/{path.name}" for path in (out / FILES).glob("*"))]
    ours = {name: [_hash(out / name)] for name in present if is_ours(name)}
    # Record old and new hashes first, so that after an interruption both still count as ours.
    ledger = ours | {name: [*ours.get(name, []), _hash(path)] for name, path in drafts.items()}
    destinations = [out / FILES / LEDGER, *(out / name for name in drafts)]
    with replacing_files(destinations) as (ledger_draft, *copies):
        ledger_draft.write_text(json.dumps(ledger, indent=1), "utf-8")
        for path, copy in zip(drafts.values(), copies, strict=True):
            shutil.copyfile(path, copy)
    outdated = ours.keys() - drafts.keys() if PAGE in drafts else set()
    for name in outdated:
        if not name.startswith(f"{FILES}/{OWN_STUDY}-"):  # those need --trust to be made again
            (out / name).unlink()


def _read_ledger(out: Path) -> dict[str, list[str]]:
    with suppress(OSError, ValueError, AttributeError, TypeError):
        stored = json.loads((out / FILES / LEDGER).read_text("utf-8"))
        return {name: list(hashes) for name, hashes in stored.items()}
    return {}


def _hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
