"""Whether a plan may continue a run that has finished blocks, and what it inherits."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from geodose.engine.manifest import Manifest
from geodose.engine.reducer import Reducer
from geodose.errors import InputError

# These may change on a resume without changing any stored answer.
INCIDENTAL = {"name", "description", "folder", "studies", "replications"}


def resumed(folder: Path, earlier: Manifest, now: Manifest, say: Callable[[str], None]) -> Manifest:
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


def kept_if_finished(
    folder: Path, earlier: Manifest, now: Manifest, say: Callable[[str], None]
) -> Manifest | None:
    """Handle a run with another results revision, whose sets this geodose would not reproduce.

    If it is finished, return its manifest, so that it is served unchanged. Otherwise return None,
    so that it is computed afresh, or raise if a later geodose began it.
    """
    _refuse_change(folder, earlier, now)
    is_later = earlier.results_revision > now.results_revision
    which = "a later" if is_later else "an earlier"
    origin = f"{folder} was computed by {which} geodose ({earlier.versions['geodose']})"
    added = any(
        layout.queries.keys() - earlier.layouts[name].queries.keys()
        for name, layout in now.layouts.items()
    )
    if added or Reducer(earlier).recover(folder):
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
    advice = "Restore it to resume, or choose another --out."
    if change := _first_difference(_identity(earlier), _identity(now), ""):
        raise InputError(f"{folder} holds a different experiment: {change}. {advice}")
    before, after = earlier.fingerprints, now.fingerprints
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
    if not (isinstance(before, dict) and isinstance(after, dict)):
        return "" if before == after else f"{key} was {before!r} and is now {after!r}"
    changes = (
        _first_difference(before.get(name), after.get(name), f"{key}.{name}".lstrip("."))
        for name in before | after
    )
    return next(filter(None, changes), "")
