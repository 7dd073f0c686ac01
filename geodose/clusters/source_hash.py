"""Tells two copies of geodose apart, even where they bear the same version."""

import hashlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1]


def hash_of_source() -> str:
    digest = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py")):
        digest.update(path.relative_to(PACKAGE).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:8]
