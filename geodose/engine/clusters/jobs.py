"""One batch job: how it is submitted, found in the queue and cancelled."""

import getpass
import os
import re
from abc import abstractmethod
from pathlib import Path
from typing import Any

from distributed.deploy.spec import ProcessInterface

from geodose.engine.clusters.jobqueue import Job, PBSCluster, PBSJob, SLURMCluster, SLURMJob


class WorkerJob(Job):
    """A job that keeps its submission error, which dask-jobqueue would only log."""

    id_in_shell: str
    log_directives: tuple[str, ...]

    def __init__(
        self, scheduler: str, name: str, logs: Path, security: object = None, **options: Any
    ) -> None:
        # Dask numbers a job's workers only if there are several. Left with its job's name, a
        # lone worker's exit would have Dask cancel the next job of that name.
        name += "-0" if options["processes"] == 1 else ""
        # `security` is dropped because its paths would go into the script unquoted.
        super().__init__(scheduler, name, **options)
        self._logs = logs
        self.rejection: str | None = None

    @property
    def log(self) -> Path:
        return self._logs / f"job-{self.job_id}.log"

    async def start(self) -> None:
        try:
            await super().start()
        except (RuntimeError, ValueError, OSError) as error:
            self.rejection = str(error).rpartition("stdout:\n")[2].replace("stderr:\n", "").strip()
            await ProcessInterface.start(self)

    async def close(self) -> None:
        await super().close()
        await ProcessInterface.close(self)

    async def _submit_job(self, script_filename: str) -> str:
        # Submitting from the log folder keeps its name out of the directives, which have no
        # dependable quoting. In its own session, Ctrl-C cannot lose us a new job's id.
        command = [self.submit_command, script_filename]
        if {"%", "\\"} & set(str(self._logs.resolve())):
            # SLURM expands these even in the working folder. The script still writes its own log.
            command[1:1] = ["-o", os.devnull, "-e", os.devnull]
        return await self._call(command, cwd=self._logs, start_new_session=True)

    @classmethod
    @abstractmethod
    async def live_ids(cls) -> set[str]:
        """The user's jobs that wait or run."""


class SlurmWorkerJob(WorkerJob, SLURMJob):
    id_in_shell = "$SLURM_JOB_ID"
    log_directives = ("--output=job-%j.log", "--open-mode=append")
    # Sites may print a banner with other numbers first.
    job_id_regexp = r"(?m)^(Submitted batch job )?(?P<job_id>\d+)(;\S+| on cluster \S+)?$"

    @classmethod
    async def live_ids(cls) -> set[str]:
        command = ["squeue", "--all", "--noheader", "--format=%i", "--user", getpass.getuser()]
        return set((await cls._call(command)).split())


class PbsWorkerJob(WorkerJob, PBSJob):
    id_in_shell = "${PBS_JOBID:-$SLURM_JOB_ID}"  # some sites' qsub is a wrapper over SLURM
    log_directives = ("-j oe",)
    job_id_regexp = r"(?m)^(?P<job_id>\d+)(\.\S+)?$"

    @classmethod
    async def live_ids(cls) -> set[str]:
        table = await cls._call(["qstat", "-u", getpass.getuser()])
        # The state is the last column but one. Torque goes on listing completed jobs.
        rows = re.findall(r"(?m)^(\d+)\S* .* ([A-Z]) +\S+ *$", table)
        return {job_id for job_id, state in rows if state not in "CF"}


JOBS: dict[str, type[WorkerJob]] = {"slurm": SlurmWorkerJob, "pbs": PbsWorkerJob}
CLUSTERS: dict[str, Any] = {"slurm": SLURMCluster, "pbs": PBSCluster}
