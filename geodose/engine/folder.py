"""Makes a folder ready for a run, if it is new or holds the same experiment."""

import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from geodose.data.substrate import Substrate
from geodose.data.substrate_store import open_substrate, write_substrate
from geodose.engine import manifest as manifests
from geodose.engine import store
from geodose.engine.lock import LOCK
from geodose.engine.manifest import Manifest, read_manifest
from geodose.engine.plan import Plan
from geodose.engine.reducer import read_failures
from geodose.errors import InputError

SUBSTRATES = "substrates"
TABLES = ("summary.csv", "strata.csv", "refusals.csv")
DRAFTS = ".geodose-*.partial"
# These may change on a resume without changing any stored answer.
INCIDENTAL = {"name", "description", "folder", "studies", "replications"}


def refuse_foreign(folder: Path) -> None:
    if folder.is_dir():
        if all(path.name == LOCK or path.match(DRAFTS) for path in folder.iterdir()):
            return
        if (folder / manifests.NAME).exists():
            read_manifest(folder)
            return
    if folder.exists():
        raise InputError(f"{folder} exists and is not a geodose run. Choose a new or empty folder.")


def adopt(folder: Path, plan: Plan, chunk_size: int, say: Callable[[str], None]) -> Manifest:
    """Make the locked folder ready for this plan, and keep whatever it has finished."""
    manifest = plan.manifest
    _remove_drafts(folder)
    if (folder / manifests.NAME).exists():
        earlier = read_manifest(folder)
        if any((folder / store.NAME / "answers").glob("c.*")) or _has_results(folder, earlier):
            _refuse_change(folder, earlier, manifest)
            if manifest.block_size != earlier.block_size:
                say(f"Note: the run keeps the block size that it began with, {earlier.block_size}.")
            versions = _all_versions(earlier, manifest, say)
            manifest = manifest.model_copy(
                update={"block_size": earlier.block_size, "versions": versions}
            )
        else:  # nothing was finished, so a corrected experiment may take its place
            for part in (store.NAME, SUBSTRATES):
                _remove(folder / part)
        if manifest.layouts != earlier.layouts:
            remove_tables(folder)
    manifest.write(folder)
    for name, substrate in plan.substrates.items():
        if not _is_stored(substrate, path := substrate_path(folder, name)):
            _remove(path)
            write_substrate(substrate, path, chunk_size)
    store.prepare_store(folder, manifest)
    return manifest


def substrate_path(folder: Path, name: str) -> Path:
    return folder / SUBSTRATES / f"{name}.zarr"


def remove_tables(folder: Path) -> None:
    """So that a table in the folder always describes a run that ended."""
    for name in TABLES:
        (folder / name).unlink(missing_ok=True)


def _has_results(folder: Path, earlier: Manifest) -> bool:
    """Whether the tables hold finished work, as they do if only the store was deleted."""
    all_failed = len(read_failures(folder)) == earlier.block_count
    return (folder / TABLES[0]).exists() and not all_failed


def _remove_drafts(folder: Path) -> None:
    """What writers left behind when they were killed."""
    for pattern in (DRAFTS, f"{SUBSTRATES}/.*.partial", f"{store.NAME}/*/*.partial"):
        for draft in folder.glob(pattern):
            _remove(draft)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _is_stored(substrate: Substrate, path: Path) -> bool:
    """By value, for a damaged file may still be readable."""
    try:
        stored = open_substrate(path)
        return (
            all(
                np.array_equal(getattr(stored, name), getattr(substrate, name), equal_nan=True)
                for name in ("coords", "site", "eligible", "row", "columns")
            )
            and all(
                np.array_equal(getattr(stored.graph, name), getattr(substrate.graph, name))
                for name in ("indptr", "indices")
            )
            and _description(stored) == _description(substrate)
        )
    except Exception:  # damaged metadata can fail in any way
        return False


def _description(substrate: Substrate) -> str:
    names = list(substrate.columns), substrate.site_names
    return json.dumps([names, substrate.cell_size, substrate.crs, substrate.attrs], sort_keys=True)


def _all_versions(earlier: Manifest, now: Manifest, say: Callable[[str], None]) -> dict[str, str]:
    """The record keeps every version that computed a block."""
    versions = now.versions | earlier.versions
    for package, version in now.versions.items():
        if version not in versions[package].split(", "):
            say(f"Note: finished blocks used {package} {versions[package]}, and this is {version}.")
            versions[package] += f", {version}"
    return versions


def _refuse_change(folder: Path, earlier: Manifest, now: Manifest) -> None:
    advice = "Restore it to resume, or choose another --out."
    if change := _first_difference(_identity(earlier), _identity(now), ""):
        raise InputError(f"{folder} holds a different experiment: {change}. {advice}")
    changed = [
        *(
            path
            for path, now_is in now.fingerprints.items()
            if now_is not in earlier.fingerprints.values()
        ),
        *(
            path
            for path, was in earlier.fingerprints.items()
            if was not in now.fingerprints.values()
        ),
    ]
    if changed:
        raise InputError(f"The input {changed[0]} has changed since {folder} was started. {advice}")
    for name, layout in earlier.layouts.items():
        if not layout.queries.keys() <= now.layouts[name].queries.keys():
            raise InputError(
                f"{folder} already has {len(layout.queries)} replications of {name}. "
                "A resume can add replications but not drop them: ask for at least those."
            )
        if not layout.queries.items() <= now.layouts[name].queries.items():
            raise InputError(
                f"This geodose picks other targets for {name} than the one that started {folder}. "
                "Resume with the versions in its run.json, or choose another --out."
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
