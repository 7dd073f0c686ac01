"""Whether a worker runs the driver's code, and sees its files.

This module is pickled by value, because it must run where geodose is missing or differs. So it has
no import statement for geodose.
"""

import hashlib
import os
import platform
import sys
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from pathlib import Path

import cloudpickle

# The packages whose version can change a result.
COMPUTING_MODULES = ("numpy", "scipy", "pandas", "sklearn", "xgboost", "numba")

cloudpickle.register_pickle_by_value(sys.modules[__name__])


def find_problem(
    driver_versions: dict[str, str], paths: dict[str, str], preload: Sequence[str]
) -> tuple[str, str] | None:
    """This host's name and why it cannot work for the run, or None if it can. Run it on a worker.

    Args:
        driver_versions: The driver's `loaded_versions`.
        paths: Each path that must be readable, with its name in a message.
        preload: As for `loaded_versions`.
    """
    host = platform.node()
    own_versions = loaded_versions(preload)
    differences = [
        f"{name} {own_versions[name]} where the run has {version}"
        for name, version in driver_versions.items()
        if own_versions[name] != version
    ]
    if differences:
        return host, (
            f"it has {'; '.join(differences)}. Give the workers the driver's installation. "
            "If that has changed since the driver started, start the driver again."
        )
    for path, name in paths.items():
        if not os.access(path, os.R_OK):
            return host, f"it cannot see {name}. Use a file system that all nodes share."
    return None


def loaded_versions(preload: Sequence[str] = ()) -> dict[str, str]:
    """The versions of Python, geodose and `COMPUTING_MODULES` that this process has loaded.

    In a long-lived process they may differ from those that are installed now. `preload` names the
    modules of geodose that tasks need. They are imported here, so that an upgrade between the check
    and the first task cannot change them.
    """
    versions = {"Python": ".".join(platform.python_version_tuple()[:2])}
    for name in ("geodose", *COMPUTING_MODULES):
        try:
            if name == "geodose":
                versions[name] = _geodose_version(preload)
            else:
                versions[name] = import_module(name).__version__
        except Exception as error:  # a broken installation can fail in any way
            versions[name] = f"unusable ({type(error).__name__}: {error})"
    return versions


def _geodose_version(preload: Sequence[str]) -> str:
    version = import_module("geodose").__version__
    try:
        # On a worker this function is the driver's copy, and the hash must be the worker's own.
        own_source_hash = import_module(__name__).source_hash
    except (ModuleNotFoundError, AttributeError):  # another release keeps it elsewhere
        return f"{version} (source unknown)"
    source = own_source_hash()
    for module in preload:
        import_module(module)
    return f"{version} (source {source})"


@cache
def source_hash() -> str:
    """A hash of geodose's source files as they were at this process's first call.

    It tells apart two copies that have the same version number. A module that holds tasks should
    call it as it is imported, while the files are still those that the process has loaded.
    """
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(path.relative_to(package).as_posix().encode())
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]
