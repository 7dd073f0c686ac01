"""The commands of SLURM and PBS: submit a job, look jobs up, and cancel them."""

import getpass
import os
import re
import subprocess
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection
from enum import Enum
from pathlib import Path
from typing import NamedTuple

from geodose.clusters.profile import Profile
from geodose.clusters.site_settings import overriding_variables

JOB_NAME = "geodose"
COMMAND_SECONDS = 60
LAST_LOG_LINE = "The job script has ended."
# These filter what the commands list or cancel, and users set them for their own views.
FILTERS = ("SQUEUE_", "SCANCEL_")
_UNANSWERED = re.compile(
    r"(?i)time[d ]*out|unable to contact|cannot connect|connection (refused|reset)|try again"
    r"|temporarily|end of file|zero bytes|communication failure"
)
_AT_LIMIT = re.compile(r"(?i)(max|grp)(submit|jobs)|maximum number of jobs|would exceed")
_ALREADY_ENDED = re.compile(
    r"(?i)unknown job id|nonexistent job id|invalid job id|job has finished|already complet"
    r"|invalid state for job - (complete|exiting)"
)
_CAN_NEVER_START = re.compile(
    r"(?i)can never run|NeverSatisfied|BadConstraints|Invalid(Account|QOS)|PerJob"
    r"|Partition(Config|TimeLimit)"
)


class CommandError(Exception):
    """Its text is what the command itself said."""

    @property
    def went_unanswered(self) -> bool:
        """Whether the batch system gave no answer. The command may still have taken effect."""
        return bool(_UNANSWERED.search(str(self)))

    @property
    def may_pass(self) -> bool:
        """Whether the error may be temporary: no answer, or a limit on the number of jobs."""
        return self.went_unanswered or bool(_AT_LIMIT.search(str(self)))


class JobId(NamedTuple):
    """The id of a SLURM or PBS job."""

    number: str
    place: str = ""  # the cluster or server that knows it, where the site has several


class State(Enum):
    QUEUED, RUNNING, ENDED = range(3)


class Listed(NamedTuple):
    """What `squeue` or `qstat` says of a job."""

    state: State
    reason: str = ""  # why it is queued
    host: str = ""

    @property
    def can_never_start(self) -> bool:
        return self.state is State.QUEUED and bool(_CAN_NEVER_START.search(self.reason))


def run_command(
    *words: str, folder: Path | None = None, unset: Collection[str] = (), with_stderr: bool = False
) -> str:
    """Run a command without the variables in `unset`. Return its output, or raise `CommandError`.

    It runs in a process session of its own, so that Ctrl-C cannot kill a submission before it has
    printed the new job's id.
    """
    environment = {
        name: value
        for name, value in os.environ.items()
        if name not in unset and not name.startswith(FILTERS)
    }
    try:
        done = subprocess.run(
            words,
            cwd=folder,
            env=environment | ({"PWD": str(folder)} if folder else {}),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=COMMAND_SECONDS,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise CommandError(f"{words[0]} timed out after {COMMAND_SECONDS} s") from None
    except OSError as error:
        raise CommandError(f"{words[0]}: {error.strerror}") from error
    if done.returncode:
        said = done.stderr.strip() or done.stdout.strip()
        raise CommandError(said or f"{words[0]} exited with status {done.returncode}")
    return done.stdout + done.stderr if with_stderr else done.stdout


def is_torque() -> bool:
    """Whether this machine's PBS commands are Torque's. False if it has none."""
    try:
        printed = run_command("qstat", "--version", with_stderr=True)
    except CommandError:
        return False
    # Torque prints "Version: 6.1.3". PBS Pro and OpenPBS print "pbs_version = 23.06.06".
    return "pbs_version" not in printed and bool(re.search(r"(?im)^version: *\d", printed))


class Queue(ABC):
    """The batch system's commands, for the jobs of one run.

    Jobs are submitted from the run's log folder, so their working directory tells them from the
    user's other jobs. That also keeps the folder's name out of the directives, which have no
    dependable quoting.
    """

    submit_command: str
    cancel_command: str

    def __init__(self, profile: Profile, logs: Path) -> None:
        self.profile, self.logs = profile, logs.resolve()

    def log(self, job: JobId) -> Path:
        return self.logs / f"job-{job.number}.log"

    def log_shows_end(self, job: JobId) -> bool:
        """Whether the job's script has ended. A script that was killed outright cannot say so."""
        try:
            return self.log(job).read_bytes().rstrip().endswith(LAST_LOG_LINE.encode())
        except OSError:
            return False

    @abstractmethod
    def submit(self, script: str) -> JobId:
        """`script` is the name of a file in the log folder."""

    @abstractmethod
    def look_up(self, known: Collection[JobId]) -> dict[JobId, Listed]:
        """Those of `known` that are listed, and any other job that was submitted from here."""

    @abstractmethod
    def cancel(self, jobs: Collection[JobId]) -> None:
        """It is no error if some of the jobs have ended already."""

    @abstractmethod
    def avoid(self, job: JobId, listed: Listed | None) -> str:
        """Keep later jobs off this one's host, if that can be done. Gives the host, if known."""

    def _submit(self, script: str, pattern: str, *options: str) -> re.Match[str]:
        if {"%", "\\"} & set(str(self.logs)):
            # SLURM expands these even in the working folder. The script still writes its own log.
            options += ("-o", os.devnull, "-e", os.devnull)
        unset = overriding_variables(self.profile)
        printed = run_command(self.submit_command, *options, script, folder=self.logs, unset=unset)
        # Sites may print a banner with other numbers first.
        if not (found := re.search(pattern, printed, re.MULTILINE)):
            raise CommandError(f"it printed no job id, but {printed.strip()!r}")
        return found

    def _cancel(self, *arguments: str) -> None:
        try:
            run_command(self.cancel_command, *arguments)
        except CommandError as error:
            # The command tries every job, and prints a line for each one that it cannot cancel.
            if not all(_ALREADY_ENDED.search(line) for line in str(error).splitlines()):
                raise

    def _directive(self, *names: str) -> str:
        """The value that the profile's directives give to an option, or else nothing."""
        pattern = rf"(?:^|\s)(?:{'|'.join(names)})[= ]*(\S+)"
        values = re.findall(pattern, " ".join(self.profile.directives))
        return values[-1] if values else ""


class Slurm(Queue):
    submit_command, cancel_command = "sbatch", "scancel"
    _QUEUED = ("PENDING", "CONFIGURING", "REQUEUED", "REQUEUE_HOLD", "REQUEUE_FED", "RESV_DEL_HOLD")
    _RUNNING = ("RUNNING", "SUSPENDED", "STOPPED", "RESIZING", "SIGNALING")

    def __init__(self, profile: Profile, logs: Path) -> None:
        super().__init__(profile, logs)
        self._avoided: list[str] = []

    def submit(self, script: str) -> JobId:
        excluded = filter(None, [self._directive("--exclude", "-x"), *self._avoided])
        options = [f"--exclude={','.join(excluded)}"] if self._avoided else []
        pattern = r"^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?$"
        found = self._submit(script, pattern, *options)
        return JobId(found[1], found[2] or "")

    def look_up(self, known: Collection[JobId]) -> dict[JobId, Listed]:
        asked = self._directive("--clusters", "--cluster", "-M").split(",")
        listed = {}
        for place in sorted({job.place for job in known} | set(asked) - {"all"}):
            printed = run_command(
                *("squeue", "--all", "--noheader", "--states=all", "--user", getpass.getuser()),
                *("--format=%i|%T|%N|%r|%j|%Z", *self._on(place)),
            )
            for number, word, host, reason, origin in re.findall(
                r"(?m)^(\d+)\|(\w+)\|(.*?)\|(.*?)\|(.*)$", printed
            ):
                job = JobId(number, place)
                # Under SLURM_CLUSTERS the unnamed cluster is a named one over again.
                is_new = all(other.number != number for other in known)
                if job in known or (is_new and origin == f"{JOB_NAME}|{self.logs}"):
                    listed[job] = Listed(self._state(word), reason.replace("None", ""), host)
        return listed

    def cancel(self, jobs: Collection[JobId]) -> None:
        numbers = defaultdict(list)
        for job in jobs:
            numbers[job.place].append(job.number)
        for place, some in numbers.items():
            self._cancel(*self._on(place), *some)

    def avoid(self, job: JobId, listed: Listed | None) -> str:
        if listed and listed.host and listed.host not in self._avoided:
            self._avoided.append(listed.host)
        return listed.host if listed else ""

    def _state(self, word: str) -> State:
        if word in self._QUEUED:
            return State.QUEUED
        return State.RUNNING if word in self._RUNNING else State.ENDED

    @staticmethod
    def _on(place: str) -> list[str]:
        return [f"--clusters={place}"] if place else []


class Pbs(Queue):
    submit_command, cancel_command = "qsub", "qdel"

    def __init__(self, profile: Profile, logs: Path) -> None:
        super().__init__(profile, logs)
        self._server = (self._directive("-q") or profile.queue or "").partition("@")[2]
        self._suffixes: dict[str, str] = {}  # by number: the rest of the id that qsub printed
        self._strangers: set[str] = set()  # numbers of geodose jobs that belong to other runs

    def submit(self, script: str) -> JobId:
        number, suffix = self._submit(script, r"^(\d+)(\.\S+)?$").groups("")
        self._suffixes[number] = suffix
        return JobId(number, self._server)

    def look_up(self, known: Collection[JobId]) -> dict[JobId, Listed]:
        where = [f"@{self._server}"] if self._server else []
        table = run_command("qstat", "-u", getpass.getuser(), *where)
        listed, explained = {}, False
        # The state is the last column but one. Torque goes on listing completed jobs.
        for number, middle, letter in re.findall(r"(?m)^(\d+)\S* (.*) ([A-Z]) +\S+ *$", table):
            job = JobId(number, self._server)
            if job not in known and not (JOB_NAME in middle.split() and self._is_from_here(job)):
                continue
            state = State.QUEUED if letter in "QHWTM" else State.RUNNING
            listed[job] = Listed(State.ENDED if letter in "CFEX" else state)
            if listed[job].state is State.QUEUED and not explained:  # one job's reason will do
                explained = True
                comment = re.search(r"(?m)^\s*comment = (.*)", self._details(job))
                listed[job] = Listed(
                    state, comment[1] if comment else "it is held" * (letter == "H")
                )
        # The table leaves out both finished jobs and, if it is cached, new ones. The server's
        # history tells them apart. The jobs after the first that it lacks are probably new too.
        for job in sorted(set(known) - listed.keys(), key=lambda job: int(job.number)):
            if not re.search(r"job_state(?: = |>)[CF]", self._details(job, "-x")):
                break
            listed[job] = Listed(State.ENDED)
        return listed

    def cancel(self, jobs: Collection[JobId]) -> None:
        self._cancel(*map(self._whole_id, jobs))

    def avoid(self, job: JobId, listed: Listed | None) -> str:
        """Only look up the job's host: no PBS option to exclude a host works at every site."""
        # -x adds finished jobs in PBS Pro, and means XML in Torque.
        host = re.search(r"exec_host(?: = |>)([^/\s<]+)", self._details(job, "-x"))
        return host[1] if host else ""

    def _is_from_here(self, job: JobId) -> bool:
        if job.number not in self._strangers:
            details = self._details(job)
            if re.search(f"PBS_O_WORKDIR={re.escape(str(self.logs))}(,|$)", details, re.MULTILINE):
                return True
            if details:
                self._strangers.add(job.number)
        return False

    def _details(self, job: JobId, *options: str) -> str:
        try:
            return run_command("qstat", "-f", *options, self._whole_id(job)).replace("\n\t", "")
        except CommandError:  # the job has probably ended, and callers can do without the details
            return ""

    def _whole_id(self, job: JobId) -> str:
        return job.number + self._suffixes.get(job.number, "") + (job.place and f"@{job.place}")


QUEUES: dict[str, type[Queue]] = {"slurm": Slurm, "pbs": Pbs}
