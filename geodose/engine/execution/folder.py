"""Makes a folder ready for a run: a new one, or the continuation of the one that is there.

Finished blocks are kept only if this experiment, with these inputs and this geodose, would give
the same ones. A changed experiment or input is refused.
"""

import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from geodose.atomic import DRAFTS
from geodose.engine.execution.plan import Plan
from geodose.engine.store import manifest as manifests
from geodose.engine.store import progress
from geodose.engine.store.manifest import SUBSTRATES, Manifest, read_manifest, substrate_path
from geodose.engine.store.records import TABLES, read_failures, remove_tables
from geodose.engine.store.reducer import Reducer
from geodose.engine.store.results import prepare_store
from geodose.errors import InputError
from geodose.spatial.substrate import Substrate
from geodose.spatial.substrate_store import open_substrate, write_substrate

# These may change on a resume without changing any stored answer.
INCIDENTAL = {"name", "description", "folder", "studies", "replications"}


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
        if not (progress.has_blocks(folder) or _has_results(folder, earlier)):
            # Nothing was finished, so a corrected experiment may take its place.
            _remove(folder / progress.STORE)
            _remove(folder / SUBSTRATES)
        elif _can_share_a_store(earlier, manifest):
            manifest = _resumed(folder, earlier, manifest, say)
        else:
            finished = _kept_if_finished(folder, earlier, manifest, say)
            if finished:
                return finished
            _set_aside(folder, earlier, say)
        has_new_layout = manifest.layouts != earlier.layouts
        if has_new_layout:
            remove_tables(folder)
        if has_new_layout or not progress.has_blocks(folder):
            (folder / progress.PROGRESS).unlink(missing_ok=True)
    manifest.write(folder)
    for name, substrate in plan.substrates.items():
        path = substrate_path(folder, name)
        if not _is_stored(substrate, path):
            _remove(path)
            write_substrate(substrate, path, chunk_size)
    prepare_store(folder, manifest)
    return manifest


def _can_share_a_store(earlier: Manifest, now: Manifest) -> bool:
    """Whether new blocks would have the same sets as the earlier ones, and the same fields."""
    same_format = earlier.geodose_run_format == now.geodose_run_format
    return same_format and earlier.results_revision == now.results_revision


def _resumed(
    folder: Path, earlier: Manifest, now: Manifest, say: Callable[[str], None]
) -> Manifest:
    """The manifest to go on with. A changed experiment or input is refused."""
    _refuse_change(folder, earlier, now)
    for name, layout in earlier.layouts.items():
        if not layout.queries.items() <= now.layouts[name].queries.items():
            raise InputError(
                f"This geodose picks other targets for {name} than the one that started {folder}. "
                "Resume with the versions in its run.json, or choose another --out."
            )
    if now.block_size != earlier.block_size:
        say(f"Note: the run keeps the block size that it began with, {earlier.block_size}.")
    versions = _all_versions(earlier, now, say)
    return now.model_copy(update={"block_size": earlier.block_size, "versions": versions})


def _kept_if_finished(
    folder: Path, earlier: Manifest, now: Manifest, say: Callable[[str], None]
) -> Manifest | None:
    """Handle a run of another results revision or format, whose blocks this geodose cannot make.

    If it is finished, return its manifest, so that it is served unchanged. Otherwise return None,
    so that it is computed afresh, or raise if a later geodose began it.
    """
    _refuse_change(folder, earlier, now)
    is_later = earlier.results_revision > now.results_revision
    which = "a later" if is_later else "an earlier"
    origin = f"{folder} was computed by {which} geodose ({earlier.versions['geodose']})"
    adds_replications = any(
        layout.queries.keys() - earlier.layouts[name].queries.keys()
        for name, layout in now.layouts.items()
    )
    if adds_replications or Reducer(earlier).recover(folder):  # which gives the missing blocks
        if is_later:
            raise InputError(f"{origin}, so this one cannot add to it. Upgrade geodose.")
        return None
    say(
        f"Note: {origin}. Its sets are kept as they are, though corrections between the two "
        "versions change results. Choose another folder to compute them afresh."
    )
    # Studies only read a run, so the same command may name others.
    studies = {"studies": now.experiment.studies, "folder": now.experiment.folder}
    return earlier.model_copy(update={"experiment": earlier.experiment.model_copy(update=studies)})


def _all_versions(earlier: Manifest, now: Manifest, say: Callable[[str], None]) -> dict[str, str]:
    """For each package, every version that the run has used, joined by commas."""
    versions = now.versions | earlier.versions
    for package, version in now.versions.items():
        if version not in versions[package].split(", "):
            say(f"Note: finished blocks used {package} {versions[package]}, and this is {version}.")
            versions[package] += f", {version}"
    return versions


def _refuse_change(folder: Path, earlier: Manifest, now: Manifest) -> None:
    """Raise if a setting, an input or a module has changed, or if replications were dropped."""
    advice = "Restore it to resume, or choose another --out."
    change = _first_difference(_identity(earlier), _identity(now), key="")
    if change:
        raise InputError(f"{folder} holds a different experiment: {change}. {advice}")
    before = earlier.fingerprints
    after = now.fingerprints
    changed = [path for path, content in after.items() if content not in before.values()]
    changed += [path for path, content in before.items() if content not in after.values()]
    if changed:
        raise InputError(f"The input {changed[0]} has changed since {folder} was started. {advice}")
    for name, content in earlier.modules.items():
        if now.modules.get(name, content) != content:
            raise InputError(f"The module {name} has changed since {folder} was started. {advice}")
    for name, layout in earlier.layouts.items():
        if not layout.queries.keys() <= now.layouts[name].queries.keys():
            raise InputError(
                f"{folder} already has {len(layout.queries)} replications of {name}. "
                "A resume can add replications but not drop them: ask for at least those."
            )


def _identity(manifest: Manifest) -> dict[str, Any]:
    """The settings that must be equal for a resume."""
    exclude: Any = dict.fromkeys(INCIDENTAL, True) | {
        "data": {"path"},  # the file may move, since its content is compared
        "configurations": {"__all__": {"replications"}},
    }
    settings = manifest.experiment.model_dump(mode="json", exclude=exclude)
    return {"the list of configurations": list(manifest.layouts), **settings}


def _first_difference(before: Any, after: Any, key: str) -> str:
    """A phrase that names the first setting under `key` that differs, or "" if none does."""
    if not (isinstance(before, dict) and isinstance(after, dict)):
        return "" if before == after else f"{key} was {before!r} and is now {after!r}"
    for name in before | after:
        change = _first_difference(before.get(name), after.get(name), f"{key}.{name}".lstrip("."))
        if change:
            return change
    return ""


def _set_aside(folder: Path, earlier: Manifest, say: Callable[[str], None]) -> None:
    """Move the earlier results into a subfolder that opens as a run of its own.

    The store moves last, so that if the process is killed midway, the next resume does this again.
    """
    aside = folder / f"results-revision-{earlier.results_revision}"
    aside.mkdir(exist_ok=True)
    shutil.copy2(folder / manifests.NAME, aside)
    for name in (*TABLES, progress.FAILURES, "report", "report.html", SUBSTRATES, progress.STORE):
        if (folder / name).exists():
            (folder / name).rename(aside / name)
    say(
        f"Note: geodose {earlier.versions['geodose']} began this run, and corrections since then "
        "change results. Blocks of the two must not be mixed, so all are computed afresh. The "
        f"earlier ones are kept, as a run of their own, in {aside}."
    )


def _has_results(folder: Path, earlier: Manifest) -> bool:
    """Whether the tables describe finished work, as they do if only the store was deleted."""
    all_failed = len(read_failures(folder)) == earlier.block_count
    return (folder / TABLES[0]).exists() and not all_failed


def _remove_drafts(folder: Path) -> None:
    """Delete what writers left behind when they were killed."""
    for pattern in (DRAFTS, f"{SUBSTRATES}/.*.partial", f"{progress.STORE}/**/*.partial"):
        for draft in folder.glob(pattern):
            _remove(draft)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _is_stored(substrate: Substrate, path: Path) -> bool:
    """Whether `path` contains this substrate. Values are compared, as damage may be readable."""
    try:
        stored = open_substrate(path)
        same_arrays = all(
            np.array_equal(getattr(stored, name), getattr(substrate, name), equal_nan=True)
            for name in ("coords", "site", "eligible", "row", "columns")
        )
        same_graph = all(
            np.array_equal(getattr(stored.graph, name), getattr(substrate.graph, name))
            for name in ("indptr", "indices")
        )
        return same_arrays and same_graph and _description(stored) == _description(substrate)
    except Exception:  # damaged metadata can fail in any way
        return False


def _description(substrate: Substrate) -> str:
    """All that a substrate has besides its arrays, as text that can be compared."""
    names = [list(substrate.columns), substrate.site_names]
    return json.dumps([names, substrate.cell_size, substrate.crs, substrate.attrs], sort_keys=True)
