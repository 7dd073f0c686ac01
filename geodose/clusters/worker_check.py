"""Whether a worker runs the driver's code, and sees its files.

This module is pickled by value, because it must run where geodose is missing or differs.
"""

import os
import platform
import sys
from importlib import import_module

import cloudpickle

# The packages whose version can change a result.
COMPUTING_MODULES = ("numpy", "scipy", "pandas", "sklearn", "xgboost", "numba")

cloudpickle.register_pickle_by_value(sys.modules[__name__])


def running_code() -> dict[str, str]:
    """The versions of Python, geodose and `COMPUTING_MODULES` that this process has loaded.

    In a long-lived process they may differ from those that are installed now.
    """
    code = {"Python": ".".join(platform.python_version_tuple()[:2])}
    for name in ("geodose", *COMPUTING_MODULES):
        try:
            code[name] = import_module(name).__version__
            if name == "geodose":
                source = getattr(
                    import_module("geodose.engine.execution.tasks"), "SOURCE_HASH", "unknown"
                )
                code[name] += f" (source {source})"
        except Exception as error:  # a broken installation can fail in any way
            code[name] = f"unusable ({type(error).__name__}: {error})"
    return code


def problem_here(code: dict[str, str], paths: dict[str, str]) -> tuple[str, str] | None:
    """This host's name and why it cannot work for the run, or None if it can.

    `code` is the driver's `running_code()`. `paths` maps each path that must be readable to its
    name in a message.
    """
    own = running_code()
    differences = [f"{n} {own[n]} where the run has {code[n]}" for n in code if own[n] != code[n]]
    if differences:
        return platform.node(), (
            f"it has {'; '.join(differences)}. Give the workers the driver's installation. "
            "If that has changed since the driver started, start the driver again."
        )
    for path, name in paths.items():
        if not os.access(path, os.R_OK):
            return platform.node(), f"it cannot see {name}. Use a file system that all nodes share."
    return None
