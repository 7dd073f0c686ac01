"""What a run writes for people to read: its CSV tables, and failures.json."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import pandas as pd

from geodose.atomic import replacing
from geodose.engine.store.manifest import Job
from geodose.engine.store.progress import FAILURES, TABLES
from geodose.io.write.tables import write_csv

# Starts the error of a block that was skipped.
NOT_TRIED = "Not tried, since several like it failed with"


@dataclass(frozen=True)
class Failure:
    """A block that raised an error. A query that a method refuses is not a failure."""

    configuration: str
    learner: str
    replication: int
    block: int
    error: str
    traceback: str

    @property
    def job(self) -> Job:
        return Job(self.configuration, self.learner, self.replication)


def write_failures(folder: Path, failures: list[Failure]) -> None:
    """Write failures.json, or delete it if there are none."""
    if not failures:
        (folder / FAILURES).unlink(missing_ok=True)
        return
    with replacing(folder / FAILURES) as draft:
        draft.write_text(json.dumps([asdict(failure) for failure in failures], indent=1), "utf-8")


def read_failures(folder: Path) -> list[Failure]:
    """The failures in failures.json. There are none if it is missing or damaged."""
    with suppress(OSError, ValueError, TypeError):
        return [Failure(**entry) for entry in json.loads((folder / FAILURES).read_text("utf-8"))]
    return []


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV with six significant digits. Further digits are only rounding error."""
    floats = table.select_dtypes("float").map(lambda value: float(f"{value:.6g}"))
    write_csv(table.assign(**floats), path)


def remove_tables(folder: Path) -> None:
    """Delete the tables, so that any table in the folder describes a run that has ended."""
    for name in TABLES:
        (folder / name).unlink(missing_ok=True)
