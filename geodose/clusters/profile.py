"""The TOML file that describes a site's batch jobs."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from dask.utils import parse_bytes
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from geodose.errors import InputError, explain, suggest
from geodose.settings import read_toml

_MIN_BYTES_PER_CORE = 500e6
# The directives that the other keys make, and that a site may forbid or want in another form.
SKIPPABLE = {"slurm": ("-n", "--cpus-per-task", "--mem", "-t"), "pbs": ("-l select", "-l walltime")}


def _check_word(text: str) -> str:
    if not re.fullmatch(r"[\w@][\w.,:@/+=-]*", text):
        raise ValueError("Use letters, digits and . , : @ / + = - only")
    return text


def _check_directive(text: str) -> str:
    if not text.startswith("-") or not text.isprintable():
        raise ValueError('Write one option on one line, such as "--qos=long" or "-l place=free"')
    return text


# Values of these types go into the job script unquoted.
Word = Annotated[str, AfterValidator(_check_word)]
Directive = Annotated[str, AfterValidator(_check_directive)]


class Profile(BaseModel):
    """A site's batch jobs. `cluster/slurm.toml` and `cluster/pbs.toml` explain the keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    system: Literal["slurm", "pbs"]
    cores: int = Field(ge=1)
    memory: str
    walltime: str
    max_jobs: int = Field(ge=1)
    min_jobs: int = Field(default=0, ge=0)
    queue: Word | None = None
    account: Word | None = None
    resources: Word | None = None
    directives: list[Directive] = []
    skip_directives: list[Directive] = []
    setup: list[str] = []
    python: str | None = Field(default=None, min_length=1)
    login_interface: Word | None = None
    worker_interface: Word | None = None
    port: int = Field(default=0, ge=0, le=65535)
    tls: bool = True
    timeout: float = Field(default=3600, gt=0)
    start_timeout: float = Field(default=120, gt=0)

    @field_validator("memory", mode="before")
    @classmethod
    def _has_a_unit(cls, memory: object) -> object:
        if not (isinstance(memory, str) and re.fullmatch(r"(?i)\d+(\.\d+)? ?[MGT](i?B)?", memory)):
            raise ValueError('Give the memory of one job with its unit, such as "16GiB"')
        return memory

    @field_validator("walltime", mode="before")
    @classmethod
    def _is_unambiguous(cls, walltime: object) -> object:
        # SLURM reads "90" as minutes and PBS as seconds.
        if not (isinstance(walltime, str) and re.fullmatch(r"\d+:[0-5]\d:[0-5]\d", walltime)):
            raise ValueError('Write hours, minutes and seconds in quotes, such as "48:00:00"')
        return walltime

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.min_jobs > self.max_jobs:
            raise ValueError("min_jobs exceeds max_jobs. Lower it.")
        if self.walltime_seconds < 60:
            raise ValueError("walltime is too short for a worker to start. Give a minute or more.")
        if parse_bytes(self.memory) / self.cores < _MIN_BYTES_PER_CORE:
            raise ValueError(
                f"memory is for the whole job, and {self.memory} leaves its {self.cores} "
                "workers under 500MB each. Raise it."
            )
        if self.resources and self.system != "pbs":
            raise ValueError("resources is for PBS only. Put SLURM options in directives.")
        skippable = SKIPPABLE[self.system]
        for skipped in self.skip_directives:
            if skipped not in skippable:
                hint = suggest(skipped, skippable)
                raise ValueError(f"skip_directives: {skipped!r} is no default. {hint}")
        return self

    @property
    def walltime_seconds(self) -> int:
        hours, minutes, seconds = map(int, self.walltime.split(":"))
        return 3600 * hours + 60 * minutes + seconds


def read_profile(path: Path) -> Profile:
    """Read and check a profile. An `InputError` names the first fault."""
    if not path.is_file():
        raise InputError(
            f"Cannot read the cluster profile {path}: there is no such file. "
            "Start from cluster/slurm.toml or cluster/pbs.toml in the geodose repository."
        )
    try:
        return Profile.model_validate(read_toml(path))
    except ValidationError as error:
        raise explain(error, str(path), Profile.model_fields) from error
