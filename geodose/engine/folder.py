"""Makes a folder ready for a run, if it is new or holds the same experiment."""

import json
import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np

from geodose.atomic import DRAFTS
from geodose.engine import manifest as manifests
from geodose.engine import progress, store
from geodose.engine.failures import read_failures
from geodose.engine.manifest import Manifest, read_manifest
from geodose.engine.plan import Plan
from geodose.engine.resume import kept_if_finished, resumed
from geodose.engine.tables import TABLES, remove_tables
from geodose.spatial.substrate import Substrate
from geodose.spatial.substrate_store import open_substrate, write_substrate

SUBSTRATES = "substrates"


def prepare_folder(
    folder: Path, plan: Plan, chunk_size: int, say: Callable[[str], None]
) -> Manifest:
    """Make the locked folder ready for this plan, and keep whatever it has finished.

    Returns the manifest to go on with, which on a resume keeps the earlier block size.
    """
    manifest = plan.manifest
    _remove_drafts(folder)
    if (folder / manifests.NAME).exists():
        earlier = read_manifest(folder)
        if progress.has_blocks(folder) or _has_results(folder, earlier):
            if earlier.results_revision == manifest.results_revision:
                manifest = resumed(folder, earlier, manifest, say)
            elif finished := kept_if_finished(folder, earlier, manifest, say):
                return finished
            else:
                _set_aside(folder, earlier, say)
        else:  # nothing was finished, so a corrected experiment may take its place
            for part in (store.NAME, SUBSTRATES):
                _remove(folder / part)
        if manifest.layouts != earlier.layouts:
            remove_tables(folder)
        if manifest.layouts != earlier.layouts or not progress.has_blocks(folder):
            (folder / progress.NAME).unlink(missing_ok=True)
    manifest.write(folder)
    for name, substrate in plan.substrates.items():
        if not _is_stored(substrate, path := substrate_path(folder, name)):
            _remove(path)
            write_substrate(substrate, path, chunk_size)
    store.prepare_store(folder, manifest)
    return manifest


def substrate_path(folder: Path, name: str) -> Path:
    return folder / SUBSTRATES / f"{name}.zarr"


def _set_aside(folder: Path, earlier: Manifest, say: Callable[[str], None]) -> None:
    """Move the earlier results into a subfolder that opens as a run of its own.

    The store moves last, so that if the process is killed midway, the next resume does this again.
    """
    aside = folder / f"results-revision-{earlier.results_revision}"
    aside.mkdir(exist_ok=True)
    shutil.copy2(folder / manifests.NAME, aside)
    for name in (*TABLES, progress.FAILURES, "report", "report.html", SUBSTRATES, store.NAME):
        if (folder / name).exists():
            (folder / name).rename(aside / name)
    say(
        f"Note: geodose {earlier.versions['geodose']} began this run, and corrections since then "
        "change results. Blocks of the two must not be mixed, so all are computed afresh. The "
        f"earlier ones are kept, as a run of their own, in {aside}."
    )


def _has_results(folder: Path, earlier: Manifest) -> bool:
    """Whether the tables hold finished work, as they do if only the store was deleted."""
    all_failed = len(read_failures(folder)) == earlier.block_count
    return (folder / TABLES[0]).exists() and not all_failed


def _remove_drafts(folder: Path) -> None:
    """What writers left behind when they were killed."""
    for pattern in (DRAFTS, f"{SUBSTRATES}/.*.partial", f"{store.NAME}/**/*.partial"):
        for draft in folder.glob(pattern):
            _remove(draft)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _is_stored(substrate: Substrate, path: Path) -> bool:
    """Whether `path` holds this substrate. Values are compared, as damage may be readable."""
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
