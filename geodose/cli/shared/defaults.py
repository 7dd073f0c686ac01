"""Default methods. They change between releases, and a run's folder keeps those it began with."""

from pathlib import Path


def methods_of(folder: Path | None, usual: list[str]) -> list[str]:
    from geodose.engine.manifest import NAME, read_manifest
    from geodose.engine.progress import has_blocks

    if folder is None:
        return usual
    folder = folder.expanduser()
    started = (folder / NAME).exists() and has_blocks(folder)
    return read_manifest(folder).experiment.methods if started else usual
