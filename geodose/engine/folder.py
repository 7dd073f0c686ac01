"""Who may write to a run's folder: one live run, of the experiment that the folder holds."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from geodose.data.substrate_store import open_substrate, write_substrate
from geodose.engine import manifest as manifests
from geodose.engine import store
from geodose.engine.manifest import Manifest, read_manifest
from geodose.engine.plan import Plan
from geodose.errors import InputError

LOCK = "run.lock"
SUBSTRATES = "substrates"
DRAFTS = ".geodose-*.partial"
# These may change on a resume without changing any stored answer.
INCIDENTAL = {"name", "description", "folder", "studies", "replications"}


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system frees the lock when its holder dies, so a dead run never blocks."""
    _refuse_foreign(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / LOCK).acquire(timeout=1)  # `is_live` holds it for an instant
    except Timeout:
        raise InputError(
            f"Another run is live in {folder}. Wait for it, stop it, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another --out."
        ) from error
    with lock:
        yield


def is_live(folder: Path) -> bool:
    try:
        with FileLock(folder / LOCK).acquire(timeout=0):
            return False
    except Timeout:
        return True
    except OSError:  # someone else's folder, or a read-only copy
        return False


def adopt(folder: Path, plan: Plan, chunk_size: int) -> Manifest:
    """Make the locked folder ready for this plan, and keep whatever it has finished."""
    manifest = plan.manifest
    if (folder / manifests.NAME).exists():
        earlier = read_manifest(folder)
        if any((folder / store.NAME / "answers").glob("c.*")):
            _refuse_change(folder, earlier, manifest)
            manifest = manifest.model_copy(update={"block_size": earlier.block_size})
        else:  # nothing was finished, so a corrected experiment may take its place
            for part in (store.NAME, SUBSTRATES):
                shutil.rmtree(folder / part, ignore_errors=True)
    for draft in folder.glob(DRAFTS):
        shutil.rmtree(draft, ignore_errors=True)
    manifest.write(folder)
    for name, substrate in plan.substrates.items():
        path = substrate_path(folder, name)
        with suppress(InputError, OSError, ValueError, KeyError):
            open_substrate(path)
            continue
        shutil.rmtree(path, ignore_errors=True)
        write_substrate(substrate, path, chunk_size)
    store.prepare_store(folder, manifest)
    return manifest


def substrate_path(folder: Path, name: str) -> Path:
    return folder / SUBSTRATES / f"{name}.zarr"


def _refuse_foreign(folder: Path) -> None:
    if folder.is_dir():
        if set(folder.iterdir()) <= {folder / LOCK, *folder.glob(DRAFTS)}:
            return
        if (folder / manifests.NAME).exists():
            read_manifest(folder)
            return
    if folder.exists():
        raise InputError(f"{folder} exists and is not a geodose run. Choose a new or empty folder.")


def _refuse_change(folder: Path, earlier: Manifest, now: Manifest) -> None:
    advice = "Restore it to resume, or choose another --out."
    if change := _first_difference(_identity(earlier), _identity(now), ""):
        raise InputError(f"{folder} holds a different experiment: {change}. {advice}")
    for before, (path, after) in zip(
        earlier.fingerprints.values(), now.fingerprints.items(), strict=False
    ):
        if before != after:
            raise InputError(f"The input {path} has changed since {folder} was started. {advice}")
    for name, layout in earlier.layouts.items():
        if not layout.queries.keys() <= now.layouts[name].queries.keys():
            raise InputError(
                f"{folder} already has {len(layout.queries)} replications of {name}. "
                "A resume can add replications but not drop them: ask for at least those."
            )


def _identity(manifest: Manifest) -> dict[str, Any]:
    exclude: Any = dict.fromkeys(INCIDENTAL, True) | {
        "data": {"path"},  # known by its content
        "configurations": {"__all__": {"replications"}},
    }
    settings = manifest.experiment.model_dump(mode="json", exclude=exclude)
    return {"the list of configurations": list(manifest.layouts), **settings}


def _first_difference(before: Any, after: Any, key: str) -> str:
    if not (isinstance(before, dict) and isinstance(after, dict)):
        return "" if before == after else f"{key} was {before!r} and is now {after!r}"
    changes = (
        _first_difference(before.get(name), after.get(name), f"{key}.{name}".lstrip("."))
        for name in before | after
    )
    return next(filter(None, changes), "")
