"""The commands of SLURM and PBS: submit a job, look jobs up, and cancel them."""

import getpass
import os
import re
import subprocess
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from geodose.clusters.profile import Profile

JOB_NAME = "geodose"
COMMAND_SECONDS = 60
LAST_LOG_LINE = "The job script has ended."

# What the commands say, by its meaning.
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

# These variables filter what the commands list or cancel, and users set them for their own views.
_FILTER_PREFIXES = ("SQUEUE_", "SCANCEL_")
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


class CommandError(Exception):
    """A command of the batch system failed. The text is what the command itself said."""

    @property
    def went_unanswered(self) -> bool:
        """Whether the batch system gave no answer. The command may still have taken effect."""
        return bool(_UNANSWERED.search(str(self)))

    @property
    def may_be_temporary(self) -> bool:
        """Whether there was no answer, or a limit on the number of jobs was reached."""
        return self.went_unanswered or bool(_AT_LIMIT.search(str(self)))


class JobId(NamedTuple):
    """The id of a SLURM or PBS job."""

    number: str
    server: str = ""  # the SLURM cluster or PBS server that knows it, where the site has several


class JobState(Enum):
    QUEUED = auto()
    RUNNING = auto()
    ENDED = auto()


class JobStatus(NamedTuple):
    """What `squeue` or `qstat` says of a job."""

    state: JobState
    reason: str = ""  # why it is queued
    host: str = ""

    @property
    def can_never_start(self) -> bool:
        return self.state is JobState.QUEUED and bool(_CAN_NEVER_START.search(self.reason))


class BatchSystem(ABC):
    """The batch system's commands, for the jobs of one run. One that fails raises `CommandError`.

    Jobs are submitted from the run's log folder, so their working directory tells them from the
    user's other jobs. That also keeps the folder's name out of the directives, which have no
    dependable quoting.
    """

    submit_command: str
    cancel_command: str

    def __init__(self, profile: Profile, logs: Path) -> None:
        self.profile = profile
        self.logs = logs.resolve()

    @abstractmethod
    def submit(self, script: str) -> JobId:
        """Submit one job. `script` is the name of a file in the log folder."""

    @abstractmethod
    def quantiles_at(self, known: Collection[JobId]) -> dict[JobId, JobStatus]:
        """Those of `known` that are listed, and any other job that was submitted from here."""

    @abstractmethod
    def cancel(self, jobs: Collection[JobId]) -> None:
        """Cancel the jobs. It is no error if some have ended already."""

    @abstractmethod
    def avoid_host(self, job: JobId, status: JobStatus | None) -> str:
        """Keep later jobs off this one's host, if that can be done. Return the host, if known."""

    def log(self, job: JobId) -> Path:
        return self.logs / f"job-{job.number}.log"

    def log_shows_end(self, job: JobId) -> bool:
        """Whether the job's script has ended. A script that was killed outright cannot say so."""
        try:
            return self.log(job).read_bytes().rstrip().endswith(LAST_LOG_LINE.encode())
        except OSError:
            return False

    def _run_submit(self, script: str, id_pattern: str, *options: str) -> re.Match[str]:
        """Run the submit command, and find the new job's id in what it prints."""
        if {"%", "\\"} & set(str(self.logs)):
            # SLURM expands these even in the working folder. The script still writes its own log.
            options += ("-o", os.devnull, "-e", os.devnull)
        unset = _overriding_variables(self.profile)
        printed = run_command(self.submit_command, *options, script, folder=self.logs, unset=unset)
        # Sites may print a banner with other numbers first.
        found = re.search(id_pattern, printed, re.MULTILINE)
        if not found:
            raise CommandError(f"it printed no job id, but {printed.strip()!r}")
        return found

    def _run_cancel(self, *arguments: str) -> None:
        try:
            run_command(self.cancel_command, *arguments)
        except CommandError as error:
            # The command tries every job, and prints a line for each one that it cannot cancel.
            if not all(_ALREADY_ENDED.search(line) for line in str(error).splitlines()):
                raise

    def _directive_value(self, *names: str) -> str:
        """The last value that the profile's directives give to an option with one of these names.

        It is empty if they give none.
        """
        pattern = rf"(?:^|\s)(?:{'|'.join(names)})[= ]*(\S+)"
        values = re.findall(pattern, " ".join(self.profile.directives))
        return values[-1] if values else ""


class Slurm(BatchSystem):
    """sbatch, squeue and scancel."""

    submit_command = "sbatch"
    cancel_command = "scancel"
    _QUEUED = ("PENDING", "CONFIGURING", "REQUEUED", "REQUEUE_HOLD", "REQUEUE_FED", "RESV_DEL_HOLD")
    _RUNNING = ("RUNNING", "SUSPENDED", "STOPPED", "RESIZING", "SIGNALING")

    def __init__(self, profile: Profile, logs: Path) -> None:
        super().__init__(profile, logs)
        self._avoided_hosts: list[str] = []

    def submit(self, script: str) -> JobId:
        options = []
        if self._avoided_hosts:
            # The option replaces the script's directive, so it must repeat the profile's hosts.
            hosts = [self._directive_value("--exclude", "-x"), *self._avoided_hosts]
            options.append("--exclude=" + ",".join(host for host in hosts if host))
        id_pattern = r"^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?$"
        number, cluster = self._run_submit(script, id_pattern, *options).groups(default="")
        return JobId(number, cluster)

    def quantiles_at(self, known: Collection[JobId]) -> dict[JobId, JobStatus]:
        named = set(self._directive_value("--clusters", "--cluster", "-M").split(",")) - {"all"}
        clusters = named | {job.server for job in known}
        known_numbers = {job.number for job in known}
        listing = {}
        for cluster in sorted(clusters):
            for number, state, host, reason, name_and_folder in self._squeue(cluster):
                job = JobId(number, cluster)
                is_from_here = name_and_folder == f"{JOB_NAME}|{self.logs}"
                # Under SLURM_CLUSTERS, a named cluster's jobs are also listed without its name.
                if job in known or (is_from_here and number not in known_numbers):
                    listing[job] = JobStatus(self._state(state), reason.replace("None", ""), host)
        return listing

    def cancel(self, jobs: Collection[JobId]) -> None:
        numbers_by_cluster = defaultdict(list)
        for job in jobs:
            numbers_by_cluster[job.server].append(job.number)
        for cluster, numbers in numbers_by_cluster.items():
            self._run_cancel(*self._cluster_options(cluster), *numbers)

    def avoid_host(self, job: JobId, status: JobStatus | None) -> str:
        host = status.host if status else ""
        if host and host not in self._avoided_hosts:
            self._avoided_hosts.append(host)
        return host

    def _squeue(self, cluster: str) -> list[tuple[str, ...]]:
        """The user's jobs: the number, state, host, reason and "name|working folder" of each."""
        printed = run_command(
            "squeue",
            "--all",
            "--noheader",
            "--states=all",
            "--user",
            getpass.getuser(),
            "--format=%i|%T|%N|%r|%j|%Z",
            *self._cluster_options(cluster),
        )
        return re.findall(r"(?m)^(\d+)\|(\w+)\|(.*?)\|(.*?)\|(.*)$", printed)

    def _state(self, word: str) -> JobState:
        if word in self._QUEUED:
            return JobState.QUEUED
        if word in self._RUNNING:
            return JobState.RUNNING
        return JobState.ENDED

    @staticmethod
    def _cluster_options(cluster: str) -> list[str]:
        return [f"--clusters={cluster}"] if cluster else []


class Pbs(BatchSystem):
    """qsub, qstat and qdel, of PBS Pro, OpenPBS or Torque."""

    submit_command = "qsub"
    cancel_command = "qdel"
    _QUEUED_LETTERS = "QHWTM"
    _ENDED_LETTERS = "CFEX"  # Torque goes on listing completed jobs

    def __init__(self, profile: Profile, logs: Path) -> None:
        super().__init__(profile, logs)
        destination = self._directive_value("-q") or profile.queue or ""  # queue@server
        self._server = destination.partition("@")[2]
        self._id_suffixes: dict[str, str] = {}  # by number: the rest of the id that qsub printed
        self._numbers_of_other_runs: set[str] = set()

    def submit(self, script: str) -> JobId:
        number, suffix = self._run_submit(script, r"^(\d+)(\.\S+)?$").groups(default="")
        self._id_suffixes[number] = suffix
        return JobId(number, self._server)

    def quantiles_at(self, known: Collection[JobId]) -> dict[JobId, JobStatus]:
        listing = self._read_table(known)
        # The table leaves out both finished jobs and, if it is cached, new ones. The server's
        # history tells them apart. The jobs after the first that it lacks are probably new too.
        for job in sorted(set(known) - listing.keys(), key=lambda job: int(job.number)):
            if not re.search(r"job_state(?: = |>)[CF]", self._details(job, "-x")):
                break
            listing[job] = JobStatus(JobState.ENDED)
        return listing

    def cancel(self, jobs: Collection[JobId]) -> None:
        self._run_cancel(*(self._full_id(job) for job in jobs))

    def avoid_host(self, job: JobId, status: JobStatus | None) -> str:
        """Only look up the job's host: no PBS option to exclude a host works at every site."""
        host = re.search(r"exec_host(?: = |>)([^/\s<]+)", self._details(job, "-x"))
        return host[1] if host else ""

    def _read_table(self, known: Collection[JobId]) -> dict[JobId, JobStatus]:
        """This run's jobs in the table that `qstat -u` prints."""
        destination = [f"@{self._server}"] if self._server else []
        table = run_command("qstat", "-u", getpass.getuser(), *destination)
        listing = {}
        needs_reason = True  # a reason costs a call, and one job's will do
        # The state is the last column but one.
        for number, columns, letter in re.findall(r"(?m)^(\d+)\S* (.*) ([A-Z]) +\S+ *$", table):
            job = JobId(number, self._server)
            is_ours = job in known or (JOB_NAME in columns.split() and self._is_from_here(job))
            if not is_ours:
                continue
            state = self._state(letter)
            reason = ""
            if state is JobState.QUEUED and needs_reason:
                reason = self._why_queued(job, letter)
                needs_reason = False
            listing[job] = JobStatus(state, reason)
        return listing

    def _state(self, letter: str) -> JobState:
        if letter in self._QUEUED_LETTERS:
            return JobState.QUEUED
        if letter in self._ENDED_LETTERS:
            return JobState.ENDED
        return JobState.RUNNING

    def _why_queued(self, job: JobId, letter: str) -> str:
        comment = re.search(r"(?m)^\s*comment = (.*)", self._details(job))
        if comment:
            return comment[1]
        return "it is held" if letter == "H" else ""

    def _is_from_here(self, job: JobId) -> bool:
        """Whether the job was submitted from this run's log folder."""
        if job.number in self._numbers_of_other_runs:
            return False
        details = self._details(job)
        if re.search(f"PBS_O_WORKDIR={re.escape(str(self.logs))}(,|$)", details, re.MULTILINE):
            return True
        if details:
            self._numbers_of_other_runs.add(job.number)
        return False

    def _details(self, job: JobId, *options: str) -> str:
        """What `qstat -f` prints, with its wrapped lines joined, or nothing if it fails.

        The option -x adds finished jobs in PBS Pro, and means XML in Torque.
        """
        try:
            return run_command("qstat", "-f", *options, self._full_id(job)).replace("\n\t", "")
        except CommandError:  # the job has probably ended, and callers can do without the details
            return ""

    def _full_id(self, job: JobId) -> str:
        printed_id = job.number + self._id_suffixes.get(job.number, "")
        return f"{printed_id}@{job.server}" if job.server else printed_id


BATCH_SYSTEMS: dict[str, type[BatchSystem]] = {"slurm": Slurm, "pbs": Pbs}


def is_torque() -> bool:
    """Whether this machine's PBS commands are Torque's. False if it has none."""
    try:
        printed = run_command("qstat", "--version", with_stderr=True)
    except CommandError:
        return False
    # Torque prints "Version: 6.1.3". PBS Pro and OpenPBS print "pbs_version = 23.06.06".
    return "pbs_version" not in printed and bool(re.search(r"(?im)^version: *\d", printed))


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
        if name not in unset and not name.startswith(_FILTER_PREFIXES)
    }
    if folder:
        environment["PWD"] = str(folder)
    try:
        done = subprocess.run(
            words,
            cwd=folder,
            env=environment,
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
    if with_stderr:
        return done.stdout + done.stderr
    return done.stdout


def _overriding_variables(profile: Profile) -> set[str]:
    """The environment variables that would override a directive of the profile's job script.

    They are unset for a submission. The others stay, for settings that the profile does not give.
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
