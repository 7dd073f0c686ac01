"""What goes into a job's script. dask-jobqueue quotes nothing, so every path is quoted here."""

import os
import sys
from pathlib import Path
from shlex import quote
from typing import Any

from geodose.engine.clusters.credentials import CERTIFICATE, KEY, PREFIX
from geodose.engine.clusters.jobs import JOBS
from geodose.engine.clusters.profile import Profile
from geodose.engine.clusters.scheduler import LOOPBACK
from geodose.engine.clusters.threads import ONE_THREAD

# A job that starts after its driver has died gives up after this long.
_DEATH_TIMEOUT_SECONDS = 60


def job_options(profile: Profile, folder: Path, credentials: Path | None) -> dict[str, Any]:
    """The keyword arguments of a `WorkerJob`."""
    logs = folder / "logs"
    options = {
        "logs": logs,
        "job_name": "geodose",
        "cores": profile.cores,
        "processes": profile.cores,
        "memory": profile.memory,
        "walltime": profile.walltime,
        "queue": profile.queue,
        "account": profile.account,
        "job_extra_directives": [*JOBS[profile.system].log_directives, *profile.directives],
        "job_script_prologue": _prologue(profile, logs),
        # -P: a stray random.py in the working folder must not shadow a library.
        "python": f"{quote(profile.python or sys.executable)} -P",
        "interface": profile.worker_interface,
        "protocol": "tls" if credentials else "tcp",
        "death_timeout": _DEATH_TIMEOUT_SECONDS,
        "worker_extra_args": [quote(str(word)) for word in _worker_arguments(profile, credentials)],
    }
    return options | ({"resource_spec": profile.resources} if profile.resources else {})


def job_script(profile: Profile, folder: Path) -> str:
    """The script of a run in `folder`, with placeholders for what only a live run knows."""
    folder = folder.absolute()
    options = job_options(profile, folder, folder / f"{PREFIX}XXXX" if profile.tls else None)
    address = f"{options['protocol']}://SCHEDULER:{profile.port or 'PORT'}"
    return JOBS[profile.system](address, name="geodose-0", **options).job_script()


def _prologue(profile: Profile, logs: Path) -> list[str]:
    # A worker paused over one large fit would never resume. Past its limit it is restarted.
    variables = ONE_THREAD | {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False"}
    lines = [
        f"job={JOBS[profile.system].id_in_shell}",
        # PBS would hand over its own log only once the job has ended.
        f'exec >>{quote(str(logs))}/"job-${{job%%.*}}.log" 2>&1',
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
    # Workers retire at lifetime +- stagger. The margin pays for start-up and for moving results.
    walltime = profile.walltime_seconds
    margin = min(max(walltime // 10, 30), 300)
    stagger = min(walltime // 25, 120)
    arguments: list[object] = [
        *("--lifetime", f"{walltime - margin - stagger}s", "--lifetime-stagger", f"{stagger}s"),
        *("--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"),
    ]
    if credentials:
        certificate, key = credentials / CERTIFICATE, credentials / KEY
        arguments += ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
    return arguments
