"""The script of a batch job, which dask-jobqueue words from a profile.

The profile wins over Dask's `jobqueue.yaml`, which still applies to any setting that the profile
does not give. dask-jobqueue quotes nothing, so every path is quoted here.
"""

import os
import re
import signal
import sys
import threading
from pathlib import Path
from shlex import quote
from typing import NamedTuple

import dask
from dask.utils import parse_bytes

from geodose.clusters.batch_systems import JOB_NAME, LAST_LOG_LINE, is_torque
from geodose.clusters.local_pool import WORKER_ENVIRONMENT
from geodose.clusters.profile import Profile
from geodose.clusters.retries import Say
from geodose.clusters.scheduler import CERTIFICATE_FILE, CREDENTIALS_PREFIX, KEY_FILE, LOOPBACK
from geodose.errors import InputError

# As it is imported, dask-jobqueue installs a SIGINT handler that exits with status 0, as if the run
# had finished. Only the main thread can install a handler, or put the earlier one back.
_on_main_thread = threading.current_thread() is threading.main_thread()
if not _on_main_thread and "dask_jobqueue" not in sys.modules:
    raise InputError("dask-jobqueue loads only on the main thread. Start the run from there.")

_handler = signal.getsignal(signal.SIGINT)
try:
    from dask_jobqueue.pbs import PBSJob, pbs_format_bytes_ceil
    from dask_jobqueue.slurm import SLURMJob
finally:
    if _on_main_thread and _handler is not None:
        signal.signal(signal.SIGINT, _handler)

_DEFAULT_WORKER_COMMAND = "distributed.cli.dask_worker"
# dask-jobqueue would prefer these keys of jobqueue.yaml to the profile's cores and memory.
_SIZE_KEYS = ("jobqueue.slurm.job-cpu", "jobqueue.slurm.job-mem", "jobqueue.pbs.resource-spec")


class ScriptSyntax(NamedTuple):
    """What differs between the job scripts of SLURM and PBS."""

    job_class: type  # dask-jobqueue's
    directive_prefix: str
    job_id: str  # a shell expression
    log_directives: tuple[str, ...]


_SYNTAX = {
    "slurm": ScriptSyntax(
        job_class=SLURMJob,
        directive_prefix="#SBATCH",
        job_id="$SLURM_JOB_ID",
        log_directives=("--output=job-%j.log", "--open-mode=append"),
    ),
    "pbs": ScriptSyntax(
        job_class=PBSJob,
        directive_prefix="#PBS",
        job_id="${PBS_JOBID:-$SLURM_JOB_ID}",  # some sites' qsub is a wrapper over SLURM
        log_directives=("-j oe",),
    ),
}


def job_script(
    profile: Profile, folder: Path, scheduler: str, credentials: Path | None, say: Say
) -> str:
    """The script of one job, which starts a worker on each of its cores.

    Args:
        profile: What the job asks for.
        folder: The run's folder, as an absolute path. The job's log goes to `folder/logs`.
        scheduler: The address that the workers connect to.
        credentials: The folder with the TLS certificate and key, or None for plain TCP.
        say: Shows a note to the user.
    """
    syntax = _SYNTAX[profile.system]
    added = list(syntax.log_directives)
    skipped = list(profile.skip_directives)
    if any("--mem-per-" in directive for directive in profile.directives):
        skipped.append("--mem")  # SLURM takes only one way of asking
    pbs_options: dict[str, str | None] = {}
    if profile.system == "pbs":
        request = _pbs_request(profile, is_torque(), say)
        pbs_options["resource_spec"] = request
        if request is None:
            skipped.append("-l select")
        if not _gives_umask(profile):  # for the output file that PBS itself writes
            added.append(f"-W umask={_umask()}")
    with dask.config.set(dict.fromkeys(_SIZE_KEYS, None)):
        job = syntax.job_class(
            scheduler,
            name='"job-$geodose_job"',
            job_name=JOB_NAME,
            cores=profile.cores,
            processes=profile.cores,
            memory=profile.memory,
            walltime=profile.walltime,
            queue=profile.queue,
            account=profile.account,
            job_directives_skip=[f"{syntax.directive_prefix} {option}" for option in skipped],
            job_extra_directives=[*added, *profile.directives],
            job_script_prologue=_prologue(profile, folder / "logs", syntax.job_id),
            # -P: a stray random.py in the working folder must not shadow a library.
            python=f"{quote(profile.python or sys.executable)} -P",
            interface=profile.worker_interface,
            protocol="tls" if credentials else "tcp",
            death_timeout=f"{profile.start_timeout:g}",
            worker_extra_args=[quote(word) for word in _worker_arguments(profile, credentials)],
            **pbs_options,
        )
    return str(job.job_script())


def preview_script(profile: Profile, folder: Path) -> str:
    """The script of a run in `folder`, with placeholders for what only a live run knows.

    Any notes follow it as comments.
    """
    folder = folder.absolute()
    protocol = "tls" if profile.tls else "tcp"
    address = f"{protocol}://SCHEDULER:{profile.port or 'PORT'}"
    credentials = folder / f"{CREDENTIALS_PREFIX}XXXX" if profile.tls else None
    notes: list[str] = []
    script = job_script(profile, folder, address, credentials, notes.append)
    return script + "".join(f"# {note}\n" for note in notes)


def lifetime_seconds(profile: Profile) -> int:
    """Workers retire at this age, give or take the stagger, in time to move their results."""
    walltime = profile.walltime_seconds
    margin = min(max(walltime // 10, 30), 300)
    return walltime - margin - _stagger_seconds(profile)


def _stagger_seconds(profile: Profile) -> int:
    return min(profile.walltime_seconds // 25, 120)


def _umask() -> str:
    """The driver's umask, in octal. It can be read only by setting it."""
    mask = os.umask(0o077)
    os.umask(mask)
    return f"{mask:04o}"


def _gives_umask(profile: Profile) -> bool:
    return any("umask=" in directive for directive in profile.directives)


def _prologue(profile: Profile, logs: Path, job_id: str) -> list[str]:
    """The shell lines between the directives and the workers' command."""
    # A worker paused over one large fit would never resume. Past its limit it is restarted.
    variables = WORKER_ENVIRONMENT | {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False"}
    lines = []
    if not _gives_umask(profile):
        # PBS starts a job with umask 077, which would keep colleagues from reading the run.
        lines.append(f"umask {_umask()}")
    lines += [
        f"geodose_job={job_id}",
        'geodose_job="${geodose_job%%.*}"',
        # PBS would hand over its own log only once the job has ended.
        f'exec >>{quote(str(logs))}/"job-$geodose_job.log" 2>&1 || exit',
        # A job may fail before a cached qstat has ever listed it.
        f"trap 'echo {LAST_LOG_LINE}' EXIT",
        f"cd {quote(str(Path.cwd()))}",
        *profile.setup,
        "export " + " ".join(f"{name}={value}" for name, value in variables.items()),
    ]
    own_folders = _own_module_folders()
    if profile.python is None and own_folders:
        lines.append(f'export PYTHONPATH={quote(own_folders)}"${{PYTHONPATH:+:$PYTHONPATH}}"')
    return lines


def _own_module_folders() -> str:
    """Where the driver finds modules outside its Python installation."""
    folders = dict.fromkeys(str(Path(entry).absolute()) for entry in sys.path)
    installed = (sys.prefix + os.sep, sys.base_prefix + os.sep)
    return os.pathsep.join(folder for folder in folders if not folder.startswith(installed))


def _worker_arguments(profile: Profile, credentials: Path | None) -> list[str]:
    """The options of `dask worker` that dask-jobqueue has no argument for, not yet quoted."""
    arguments = ["--lifetime", f"{lifetime_seconds(profile)}s"]
    arguments += ["--lifetime-stagger", f"{_stagger_seconds(profile)}s"]
    arguments += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    command = dask.config.get(f"jobqueue.{profile.system}.worker-command", _DEFAULT_WORKER_COMMAND)
    if command != _DEFAULT_WORKER_COMMAND and profile.cores > 1:
        arguments += ["--nworkers", str(profile.cores)]  # dask-jobqueue would start only one
    if credentials:
        certificate = str(credentials / CERTIFICATE_FILE)
        arguments += ["--tls-ca-file", certificate]
        arguments += ["--tls-cert", certificate]
        arguments += ["--tls-key", str(credentials / KEY_FILE)]
    return arguments


def _pbs_request(profile: Profile, on_torque: bool, say: Say) -> str | None:
    """The `#PBS -l` request for one job's cores and memory, or None if the script needs none."""
    memory = pbs_format_bytes_ceil(parse_bytes(profile.memory))
    torque_request = f"nodes=1:ppn={profile.cores},mem={memory}"
    written = " ".join([profile.resources or "", *profile.directives])
    reserves_on_torque = re.search(r"(?:\b|-l)(nodes|procs)=", written)
    if on_torque and "select=" in written and not reserves_on_torque:
        raise InputError(
            "This batch system is Torque, which accepts select= but reserves nothing for it. "
            f'Remove select= from the profile, or set resources = "{torque_request}".'
        )
    if profile.resources:
        return profile.resources

    configured = dask.config.get("jobqueue.pbs.resource-spec", None)
    if configured and not (on_torque and "select=" in configured):
        if not re.search(r"\b(ncpus|ppn|procs)=", configured):
            say(
                f"Note: the job asks for {configured}, from Dask's jobqueue.pbs.resource-spec, "
                f"which may not reserve the profile's {profile.cores} cores. To replace it, set "
                "resources in the profile."
            )
        return _resized(configured, profile.cores, memory)
    if not on_torque:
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
