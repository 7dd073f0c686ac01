"""Which of an archive's files holds the data."""

import os
from collections.abc import Set
from pathlib import Path

from geodose.errors import InputError
from geodose.io.names import find_layer, matches
from geodose.io.read.images import GEOTIFF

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
