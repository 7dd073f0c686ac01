"""Checking a SLURM or PBS profile before a run depends on it."""

from pathlib import Path

from geodose.api.messages import Notes, names_arguments
from geodose.clusters.profile import read_profile
from geodose.errors import refuse_address


@names_arguments
def check_cluster(
    profile: str | Path, out: str | Path = ".", *, submit: bool = True, verbose: bool = False
) -> str:
    """Check a SLURM or PBS profile with one job, as `geodose cluster check` does.

    The job's worker must reach this machine and be reached from it, have the same versions of
    Python and the packages, and share the file system of `out`. The job is cancelled afterwards.
    Call this on the cluster's login node, from the main thread.

    Args:
        profile: The TOML file that `run_experiment` takes as `cluster`.
        out: The folder that the run will use. It need not exist, and is not made.
        submit: With False, only read the profile and word its job script, as
            `geodose cluster script` does. That works on any machine.
        verbose: Print each step that passes. By default they go to the "geodose" logger.

    Returns:
        The job script of a run in `out`, with placeholders for the scheduler's address and the
        folder of the TLS key.

    Raises:
        InputError: The profile or its job has a fault. The message says what to change.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("profile.toml").write_text('''
        ... system = "slurm"
        ... cores = 8
        ... memory = "32GiB"
        ... walltime = "01:00:00"
        ... max_jobs = 10
        ... ''')
        >>> script = geodose.check_cluster("profile.toml", "runs/bench", submit=False)
        >>> "#SBATCH --cpus-per-task=8" in script
        True
    """
    from geodose.clusters.script import preview_script  # dask-jobqueue writes a file on import

    refuse_address(out, "--out")
    folder = Path(out).expanduser()
    settings = read_profile(Path(profile))
    script = preview_script(settings, folder)
    if submit:
        from geodose.clusters.check import check_profile
        from geodose.engine.execution.session import TASK_MODULES

        check_profile(settings, folder, Notes(verbose).say, preload=TASK_MODULES)
    return script
