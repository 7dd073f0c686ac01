"""A trial of a profile with one worker, before a run depends on it."""

import platform
import shutil
import socket
import tempfile
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

from distributed import Client

from geodose.atomic import nearest_existing
from geodose.clusters.batch import start_batch
from geodose.clusters.profile import Profile
from geodose.clusters.retries import Say
from geodose.clusters.worker_check import running_code
from geodose.errors import InputError

# Whatever computes a result, or travels between driver and worker inside one.
SHARED_PACKAGES = (
    *("dask", "distributed", "cloudpickle", "numpy", "scipy", "numba", "pandas"),
    *("pydantic", "scikit-learn", "xgboost", "xgboost-cpu", "xarray", "zarr"),
)
# A network file system may take a while to show another machine's new file.
_VISIBLE_SECONDS = 65


def check_profile(profile: Profile, out: Path, say: Say) -> None:
    """Submit one job and test its worker. Say what works, and raise with what does not."""
    folder = _scratch_folder(out)
    one_job = profile.model_copy(update={"min_jobs": 1, "max_jobs": 1})

    def say_notes(line: str) -> None:
        if line.startswith("Note:"):  # and not the address of a dashboard that is about to close
            say(line)

    try:
        with start_batch(one_job, folder, say_notes, attempts=1) as connection:
            say(f"Submitting one job, and waiting up to {profile.timeout:g} s for its worker.")
            connection.wait_for_threads(1)
            check_worker(connection.client, folder, say)
    except BaseException:
        if not any(folder.glob("logs/*.log")):  # keep any logs, since the error message names them
            shutil.rmtree(folder, ignore_errors=True)
        raise
    shutil.rmtree(folder, ignore_errors=True)


def check_worker(client: Client, folder: Path, say: Say) -> None:
    address = next(iter(client.nthreads()))

    def ask(function: Callable[..., Any], *arguments: object) -> Any:
        # Nothing that is sent may need geodose, for the worker may lack it.
        return client.run(function, *arguments, workers=[address])[address]

    try:
        host = ask(platform.node)
    except OSError as error:
        raise InputError(
            f"network: the worker reached the scheduler, but {socket.gethostname()} cannot reach "
            f"the worker at {address}. Set worker_interface, or run inside one allocation."
        ) from error
    say(f"ok  network: the scheduler and {host} reach each other ({address})")
    findings = {
        "versions: Python and the packages agree": _version_problem(ask),
        f"store: both sides read and write {folder.parent}": _store_problem(ask, folder),
    }
    for success, problem in findings.items():
        if not problem:
            say(f"ok  {success}")
    if problems := [problem for problem in findings.values() if problem]:
        raise InputError("\n".join(problems))


def _scratch_folder(out: Path) -> Path:
    """A new folder on the file system that `out` is or will be on."""
    parent = nearest_existing(out.absolute())
    try:
        return Path(tempfile.mkdtemp(prefix="geodose-check-", dir=parent))
    except OSError as error:
        raise InputError(
            f"store: cannot write to {parent}: {error.strerror}. Choose another --out."
        ) from error


def _versions(ask: Callable[..., Any]) -> dict[str, str]:
    versions = {"Python": ".".join(ask(platform.python_version_tuple)[:2])}
    for package in SHARED_PACKAGES:
        try:
            versions[package] = ask(metadata.version, package)
        except metadata.PackageNotFoundError:
            versions[package] = "missing"
    return versions | {"geodose": ask(running_code)["geodose"]}


def _version_problem(ask: Callable[..., Any]) -> str | None:
    here = _versions(lambda function, *arguments: function(*arguments))
    there = _versions(ask)
    differences = [
        f"{name} is {here[name]} here and {there[name]} on the worker"
        for name in here
        if here[name] != there[name]
    ]
    if not differences:
        return None
    return f"versions: {'; '.join(differences)}. Point python or setup at the same environment."


def _store_problem(ask: Callable[..., Any], folder: Path) -> str | None:
    sent, returned = folder / "from-driver", folder / "from-worker"
    sent.write_text(folder.name)
    advice = "Put --out on a file system that login and compute nodes share."
    try:
        ask(shutil.copyfile, str(sent), str(returned))
    except OSError as error:
        return f"store: the worker cannot use {folder.parent}: {error.strerror}. {advice}"
    deadline = time.monotonic() + _VISIBLE_SECONDS
    while not (returned.exists() and returned.read_text() == folder.name):
        if time.monotonic() > deadline:
            return f"store: what the worker wrote to {folder.parent} is not visible here. {advice}"
        time.sleep(0.2)
    return None
