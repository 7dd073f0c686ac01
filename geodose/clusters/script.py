"""What goes into a job's script. dask-jobqueue quotes nothing, so every path is quoted here."""

import os
import sys
from pathlib import Path
from shlex import quote

import dask

from geodose.clusters.local_pool import WORKER_ENVIRONMENT
from geodose.clusters.profile import Profile
from geodose.clusters.queues import JOB_NAME, LAST_LOG_LINE, is_torque
from geodose.clusters.retries import Say
from geodose.clusters.scheduler import CERTIFICATE, KEY, LOOPBACK, PREFIX
from geodose.clusters.site_settings import PBSJob, SLURMJob, pbs_request

# For each system: dask-jobqueue's class, the mark of a directive, the job's id, and its log.
_SYSTEMS = {
    "slurm": (SLURMJob, "#SBATCH", "$SLURM_JOB_ID", ["--output=job-%j.log", "--open-mode=append"]),
    # Some sites' qsub is a wrapper over SLURM.
    "pbs": (PBSJob, "#PBS", "${PBS_JOBID:-$SLURM_JOB_ID}", ["-j oe"]),
}
_DASK_WORKER = "distributed.cli.dask_worker"


def script_for(
    profile: Profile, folder: Path, scheduler: str, credentials: Path | None, say: Say
) -> str:
    kind, mark, job_id, log_directives = _SYSTEMS[profile.system]
    skipped = list(profile.skip_directives)
    if any("--mem-per-" in directive for directive in profile.directives):
        skipped.append("--mem")  # SLURM takes only one way of asking
    pbs_options: dict[str, str | None] = {}
    if profile.system == "pbs":
        request = pbs_request(profile, is_torque(), say)
        pbs_options["resource_spec"] = request
        if request is None:
            skipped.append("-l select")
        if not _gives_umask(profile):  # for the output file that PBS itself writes
            log_directives = [*log_directives, f"-W umask={_umask()}"]
    # dask-jobqueue would prefer these keys of jobqueue.yaml to the profile's cores and memory.
    sizes = ("jobqueue.slurm.job-cpu", "jobqueue.slurm.job-mem", "jobqueue.pbs.resource-spec")
    with dask.config.set(dict.fromkeys(sizes)):
        job = kind(
            scheduler,
            name='"job-$geodose_job"',
            job_name=JOB_NAME,
            cores=profile.cores,
            processes=profile.cores,
            memory=profile.memory,
            walltime=profile.walltime,
            queue=profile.queue,
            account=profile.account,
            job_directives_skip=[f"{mark} {option}" for option in skipped],
            job_extra_directives=[*log_directives, *profile.directives],
            job_script_prologue=_prologue(profile, folder / "logs", job_id),
            # -P: a stray random.py in the working folder must not shadow a library.
            python=f"{quote(profile.python or sys.executable)} -P",
            interface=profile.worker_interface,
            protocol="tls" if credentials else "tcp",
            death_timeout=f"{profile.start_timeout:g}",
            worker_extra_args=[
                quote(str(word)) for word in _worker_arguments(profile, credentials)
            ],
            **pbs_options,
        )
    return str(job.job_script())


def job_script(profile: Profile, folder: Path) -> str:
    """The script of a run in `folder`, with placeholders for what only a live run knows."""
    folder = folder.absolute()
    address = f"{'tls' if profile.tls else 'tcp'}://SCHEDULER:{profile.port or 'PORT'}"
    credentials = folder / f"{PREFIX}XXXX" if profile.tls else None
    notes: list[str] = []
    script = script_for(profile, folder, address, credentials, notes.append)
    return script + "".join(f"# {note}\n" for note in notes)


def lifetime_seconds(profile: Profile) -> int:
    """Workers retire at this age, give or take the stagger, in time to move their results."""
    walltime = profile.walltime_seconds
    return walltime - min(max(walltime // 10, 30), 300) - _stagger_seconds(profile)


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
    # A worker paused over one large fit would never resume. Past its limit it is restarted.
    variables = WORKER_ENVIRONMENT | {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False"}
    # PBS starts a job with umask 077, which would keep colleagues from reading the run.
    lines = [] if _gives_umask(profile) else [f"umask {_umask()}"]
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
    if profile.python is None and (own := _own_module_folders()):
        lines.append(f'export PYTHONPATH={quote(own)}"${{PYTHONPATH:+:$PYTHONPATH}}"')
    return lines


def _own_module_folders() -> str:
    """Where the driver finds modules outside its Python installation."""
    folders = dict.fromkeys(str(Path(entry).absolute()) for entry in sys.path)
    installed = (sys.prefix + os.sep, sys.base_prefix + os.sep)
    return os.pathsep.join(folder for folder in folders if not folder.startswith(installed))


def _worker_arguments(profile: Profile, credentials: Path | None) -> list[object]:
    arguments: list[object] = [
        *("--lifetime", f"{lifetime_seconds(profile)}s"),
        *("--lifetime-stagger", f"{_stagger_seconds(profile)}s"),
        *("--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"),
    ]
    command = dask.config.get(f"jobqueue.{profile.system}.worker-command", _DASK_WORKER)
    if command != _DASK_WORKER and profile.cores > 1:  # dask-jobqueue would start only one worker
        arguments += ["--nworkers", profile.cores]
    if credentials:
        certificate, key = credentials / CERTIFICATE, credentials / KEY
        arguments += ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
    return arguments
