"""How a profile combines with the user's other settings for the batch system.

The profile wins over Dask's `jobqueue.yaml` and over `SBATCH_*` variables. They still apply to any
setting that the profile does not give.

dask-jobqueue, imported without its side effect on Ctrl-C.
"""

import os
import re
import signal
import sys
import threading

import dask
from dask.utils import parse_bytes

from geodose.clusters.profile import Profile
from geodose.clusters.retries import Say
from geodose.errors import InputError

__all__ = ["PBSJob", "SLURMJob", "pbs_format_bytes_ceil"]

_on_main_thread = threading.current_thread() is threading.main_thread()
if not _on_main_thread and "dask_jobqueue" not in sys.modules:
    raise InputError("dask-jobqueue loads only on the main thread. Start the run from there.")

# It installs a SIGINT handler that exits with status 0, as if the run had finished.
_handler = signal.getsignal(signal.SIGINT)
try:
    from dask_jobqueue.pbs import PBSJob, pbs_format_bytes_ceil
    from dask_jobqueue.slurm import SLURMJob
finally:
    if _on_main_thread and _handler is not None:
        signal.signal(signal.SIGINT, _handler)


# sbatch's variables are named after its long options, except these. See sbatch(1).
_OPTION_OF_VARIABLE = {
    "SBATCH_ARRAY_INX": "array",
    "SBATCH_DEBUG": "verbose",
    "SBATCH_MEM_PER_NODE": "mem",
    "SBATCH_REQ_SWITCH": "switches",
    "SBATCH_TIMELIMIT": "time",
    "SBATCH_WAIT4SWITCH": "switches",
    "SLURM_CLUSTERS": "clusters",
    "SLURM_HINT": "hint",
}
# The short options that have a variable.
_LONG_OPTION = {
    "A": "account",
    "C": "constraint",
    "c": "cpus-per-task",
    "e": "error",
    "G": "gpus",
    "i": "input",
    "k": "no-kill",
    "M": "clusters",
    "m": "distribution",
    "O": "overcommit",
    "p": "partition",
    "q": "qos",
    "S": "core-spec",
    "s": "oversubscribe",
    "t": "time",
}
# Options that give the same setting in different ways.
_ALTERNATIVES = (
    {"mem", "mem-per-cpu", "mem-per-gpu"},
    {"cpus-per-task", "cpus-per-gpu"},
    {"requeue", "no-requeue"},
    {"exclusive", "oversubscribe"},
    {"cluster", "clusters"},
)
# geodose finds a job by its name and its log, and needs sbatch to return one job's id at once.
_RESERVED_OPTIONS = {"job-name", "output", "open-mode", "array", "wait"}


def overriding_variables(profile: Profile) -> set[str]:
    """The environment variables that would override a directive of the profile's job script.

    `SBATCH_*` count for PBS too, because some sites' qsub is a wrapper over SLURM.
    """
    given = _sbatch_options(profile)
    overriding = {"PBS_DPREFIX"}  # it makes qsub skip every #PBS line
    for name in os.environ:
        option = _OPTION_OF_VARIABLE.get(name)
        if option is None and name.startswith("SBATCH_"):
            option = name.removeprefix("SBATCH_").lower().replace("_", "-")
        if option in given:
            overriding.add(name)
    return overriding


def _sbatch_options(profile: Profile) -> set[str]:
    """The long names of the sbatch options that the profile decides."""
    skipped = set(profile.skip_directives)
    given = set(_RESERVED_OPTIONS)
    if not skipped & {"-t", "-l walltime"}:
        given.add("time")
    if not skipped & {"--mem", "-l select"}:
        given.add("mem")
    if not skipped & {"--cpus-per-task", "-l select"}:
        given.add("cpus-per-task")
    if profile.queue:
        given.add("partition")
    if profile.account:
        given.add("account")
    if profile.system == "slurm":
        for word in " ".join(profile.directives).split():
            if word.startswith("--"):
                given.add(word[2:].partition("=")[0])
            elif word.startswith("-") and word[1:2] in _LONG_OPTION:
                given.add(_LONG_OPTION[word[1]])
    for alternatives in _ALTERNATIVES:
        if given & alternatives:
            given |= alternatives
    return given


def pbs_request(profile: Profile, is_torque: bool, say: Say) -> str | None:
    """The `#PBS -l` request for one job's cores and memory, or None if the script needs none."""
    memory = pbs_format_bytes_ceil(parse_bytes(profile.memory))
    torque_request = f"nodes=1:ppn={profile.cores},mem={memory}"
    written = " ".join([profile.resources or "", *profile.directives])
    reserves_on_torque = re.search(r"(?:\b|-l)(nodes|procs)=", written)
    if is_torque and "select=" in written and not reserves_on_torque:
        raise InputError(
            "This batch system is Torque, which accepts select= but reserves nothing for it. "
            f'Remove select= from the profile, or set resources = "{torque_request}".'
        )
    if profile.resources:
        return profile.resources

    configured = dask.config.get("jobqueue.pbs.resource-spec", None)
    if configured and not (is_torque and "select=" in configured):
        if not re.search(r"\b(ncpus|ppn|procs)=", configured):
            say(
                f"Note: the job asks for {configured}, from Dask's jobqueue.pbs.resource-spec, "
                f"which may not reserve the profile's {profile.cores} cores. To replace it, set "
                "resources in the profile."
            )
        return _resized(configured, profile.cores, memory)
    if not is_torque:
        return f"select=1:ncpus={profile.cores}:mem={memory}"
    if reserves_on_torque or "-l select" in profile.skip_directives:
        return None
    return torque_request


def _resized(request: str, cores: int, memory: str) -> str:
    """The request for one node with these cores and memory, keeping its syntax and other parts."""
    request = re.sub(r"\b(select|nodes)=\d+\b", r"\1=1", request)
    request = re.sub(r"\b(ncpus|ppn|procs)=\d+", rf"\1={cores}", request)
    request = re.sub(r"\bmem=[\w.]+", f"mem={memory}", request)
    # These were chosen for another number of cores, and workers use neither MPI nor OpenMP.
    return re.sub(r":(mpiprocs|ompthreads)=\d+", "", request)
