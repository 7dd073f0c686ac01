"""What goes into a job's script. dask-jobqueue quotes nothing, so every path is quoted here."""

import os
import sys
from pathlib import Path
from shlex import quote

from geodose.engine.clusters.credentials import CERTIFICATE, KEY, PREFIX
from geodose.engine.clusters.jobqueue import PBSJob, SLURMJob
from geodose.engine.clusters.profile import Profile
from geodose.engine.clusters.queues import JOB_NAME
from geodose.engine.clusters.scheduler import LOOPBACK
from geodose.engine.clusters.worker_environment import WORKER_ENVIRONMENT

# For each system: dask-jobqueue's class, the mark of a directive, the job's id, and its log.
_SYSTEMS = {
    "slurm": (SLURMJob, "#SBATCH", "$SLURM_JOB_ID", ["--output=job-%j.log", "--open-mode=append"]),
    # Some sites' qsub is a wrapper over SLURM.
    "pbs": (PBSJob, "#PBS", "${PBS_JOBID:-$SLURM_JOB_ID}", ["-j oe"]),
}


def script_for(profile: Profile, folder: Path, scheduler: str, credentials: Path | None) -> str:
    kind, mark, job_id, log_directives = _SYSTEMS[profile.system]
    skipped = list(profile.skip_directives)
    if any("--mem-per-" in directive for directive in profile.directives):
        skipped.append("--mem")  # SLURM takes only one way of asking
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
        worker_extra_args=[quote(str(word)) for word in _worker_arguments(profile, credentials)],
        **({"resource_spec": profile.resources} if profile.resources else {}),
    )
    return str(job.job_script())


def job_script(profile: Profile, folder: Path) -> str:
    """The script of a run in `folder`, with placeholders for what only a live run knows."""
    folder = folder.absolute()
    address = f"{'tls' if profile.tls else 'tcp'}://SCHEDULER:{profile.port or 'PORT'}"
    return script_for(profile, folder, address, folder / f"{PREFIX}XXXX" if profile.tls else None)


def lifetime_seconds(profile: Profile) -> int:
    """Workers retire at this age, give or take the stagger, in time to move their results."""
    walltime = profile.walltime_seconds
    return walltime - min(max(walltime // 10, 30), 300) - _stagger_seconds(profile)


def _stagger_seconds(profile: Profile) -> int:
    return min(profile.walltime_seconds // 25, 120)


def _prologue(profile: Profile, logs: Path, job_id: str) -> list[str]:
    # A worker paused over one large fit would never resume. Past its limit it is restarted.
    variables = WORKER_ENVIRONMENT | {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False"}
    lines = [
        f"geodose_job={job_id}",
        'geodose_job="${geodose_job%%.*}"',
        # PBS would hand over its own log only once the job has ended.
        f'exec >>{quote(str(logs))}/"job-$geodose_job.log" 2>&1 || exit',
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
    if credentials:
        certificate, key = credentials / CERTIFICATE, credentials / KEY
        arguments += ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
    return arguments
