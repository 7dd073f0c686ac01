"""A trial of a profile with one worker, before a run depends on it."""

import platform
import shutil
import socket
import tempfile
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from distributed import Client

from geodose.atomic import nearest_existing
from geodose.clusters.batch import start_batch
from geodose.clusters.profile import Profile
from geodose.clusters.retries import Say
from geodose.clusters.worker_check import loaded_versions
from geodose.errors import InputError

# Whatever computes a result, or travels between driver and worker inside one.
SHARED_PACKAGES = (
    "dask",
    "distributed",
    "cloudpickle",
    "numpy",
    "scipy",
    "numba",
    "pandas",
    "pydantic",
    "scikit-learn",
    "xgboost",
    "xgboost-cpu",
    "xarray",
    "zarr",
)
# A network file system may take a while to show another machine's new file.
_VISIBLE_SECONDS = 65

Runner = Callable[..., Any]  # run(function, *arguments) calls it on the worker or in the driver


def check_profile(profile: Profile, out: Path, say: Say, preload: Sequence[str] = ()) -> None:
    """Submit one job and test its worker. Say what works, and raise with what does not.

    The worker must share the file system of `out`, and be able to import the modules in `preload`.
    """
    folder = _scratch_folder(out)
    one_job = profile.model_copy(update={"min_jobs": 1, "max_jobs": 1})

    def say_notes(line: str) -> None:
        if line.startswith("Note:"):  # and not the address of a dashboard that is about to close
            say(line)

    try:
        with start_batch(one_job, folder, say_notes, attempts=1) as connection:
            say(f"Submitting one job, and waiting up to {profile.timeout:g} s for its worker.")
            connection.wait_for_threads(1)
            _check_worker(connection.client, folder, say, preload)
    except BaseException:
        if not any(folder.glob("logs/*.log")):  # keep any logs, since the error message names them
            shutil.rmtree(folder, ignore_errors=True)
        raise
    shutil.rmtree(folder, ignore_errors=True)


def _scratch_folder(out: Path) -> Path:
    """A new folder on the file system that `out` is or will be on."""
    parent = nearest_existing(out.absolute())
    try:
        return Path(tempfile.mkdtemp(prefix="geodose-check-", dir=parent))
    except OSError as error:
        raise InputError(
            f"store: cannot write to {parent}: {error.strerror}. Choose another --out."
        ) from error


def _check_worker(client: Client, folder: Path, say: Say, preload: Sequence[str]) -> None:
    """Test the network, then the versions and the shared folder, on the client's first worker."""
    address = next(iter(client.nthreads()))

    def run_on_worker(function: Callable[..., Any], *arguments: object) -> Any:
        # Nothing that is sent may need geodose, for the worker may lack it.
        return client.run(function, *arguments, workers=[address])[address]

    try:
        host = run_on_worker(platform.node)
    except OSError as error:
        raise InputError(
            f"network: the worker reached the scheduler, but {socket.gethostname()} cannot reach "
            f"the worker at {address}. Set worker_interface, or run inside one allocation."
        ) from error
    say(f"ok  network: the scheduler and {host} reach each other ({address})")

    version_problem = _version_problem(run_on_worker, preload)
    if not version_problem:
        say("ok  versions: Python and the packages agree")
    store_problem = _store_problem(run_on_worker, folder)
    if not store_problem:
        say(f"ok  store: both sides read and write {folder.parent}")
    problems = [problem for problem in (version_problem, store_problem) if problem]
    if problems:
        raise InputError("\n".join(problems))


def _version_problem(run_on_worker: Runner, preload: Sequence[str] = ()) -> str | None:
    on_driver = _versions(_run_here, preload)
    on_worker = _versions(run_on_worker, preload)
    differences = [
        f"{name} is {version} here and {on_worker[name]} on the worker"
        for name, version in on_driver.items()
        if version != on_worker[name]
    ]
    if not differences:
        return None
    return f"versions: {'; '.join(differences)}. Point python or setup at the same environment."


def _run_here(function: Callable[..., Any], *arguments: object) -> Any:
    return function(*arguments)


def _versions(run: Runner, preload: Sequence[str]) -> dict[str, str]:
    versions = {"Python": ".".join(run(platform.python_version_tuple)[:2])}
    for package in SHARED_PACKAGES:
        try:
            versions[package] = run(metadata.version, package)
        except metadata.PackageNotFoundError:
            versions[package] = "missing"
    versions["geodose"] = run(loaded_versions, preload)["geodose"]
    return versions


def _store_problem(run_on_worker: Runner, folder: Path) -> str | None:
    """Have the worker copy a file of the driver's, and wait until the driver sees the copy."""
    original = folder / "from-driver"
    copy = folder / "from-worker"
    original.write_text(folder.name)
    advice = "Put --out on a file system that login and compute nodes share."
    try:
        run_on_worker(shutil.copyfile, str(original), str(copy))
    except OSError as error:
        return f"store: the worker cannot use {folder.parent}: {error.strerror}. {advice}"
    deadline = time.monotonic() + _VISIBLE_SECONDS
    while not (copy.exists() and copy.read_text() == folder.name):
        if time.monotonic() > deadline:
            return f"store: what the worker wrote to {folder.parent} is not visible here. {advice}"
        time.sleep(0.2)
    return None
