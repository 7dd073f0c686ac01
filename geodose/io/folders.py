"""Checks of a folder that may not exist yet."""

import os
from pathlib import Path

from geodose.errors import InputError


def nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.parents) if place.exists())


def check_writable(folder: Path, option: str) -> None:
    existing = nearest_existing(folder)
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"{existing} is not a folder that you can write in. Choose another {option}."
        )
