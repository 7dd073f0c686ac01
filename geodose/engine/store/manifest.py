"""run.json: what a run is. With it the stored blocks can be read, without inputs or user code."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from geodose.atomic import replacing
from geodose.design.config import Experiment
from geodose.engine.store.progress import has_blocks, is_slow_to_read
from geodose.errors import InputError
from geodose.metrics.strata import Strata

FORMAT = 3
# Raised by every change that gives other sets for the same settings, so that no run mixes the two.
RESULTS_REVISION = 4
SUBSTRATES = "substrates"
NAME = "run.json"
BLOCK_SIZE = 1024  # queries, unless the user says otherwise


class Job(NamedTuple):
    """One fit, and the queries that it answers. It is not a SLURM or PBS job.

    A query asks what one unit would give at one dose. A job's queries are cut into blocks: runs of
    consecutive queries, each of which is answered, stored and resumed as a whole.
    """

    configuration: str
    learner: str
    replication: int


class Layout(BaseModel):
    """One configuration's part of the run."""

    substrate: str  # a folder under substrates/
    seen_substrate: str  # the same units, with the graph that methods get
    label: str
    strata: Strata
    queries: dict[int, int]  # by replication
    # Only where large data are answered by tiles, as one replication: each block's tile, and where
    # it starts and stops among that tile's queries. The substrate is then the sample.
    tiles: list[tuple[int, int, int]] | None = None


class Manifest(BaseModel):
    """The contents of run.json. docs/formats.md describes each key."""

    geodose_run_format: int = FORMAT
    results_revision: int = 1  # format 1 did not record it
    experiment: Experiment
    fingerprints: dict[str, str]  # of each input, by its path
    modules: dict[str, str] = {}  # the hash of each of the user's own modules, by its name
    layouts: dict[str, Layout]
    claims: dict[str, str]  # what each method says of its coverage
    block_size: int
    sampled: bool = False  # whether the substrates hold only a sample of the user's data
    versions: dict[str, str]

    def jobs(self) -> Iterator[Job]:
        """Replication by replication, so that a partial run has some of every configuration."""
        for replication in range(1, self.last_replication + 1):
            for learner in self.experiment.learners:
                for name, layout in self.layouts.items():
                    if layout.queries.get(replication):
                        yield Job(name, learner, replication)

    def blocks(self, job: Job) -> range:
        """The numbers of a job's blocks."""
        layout = self.layouts[job.configuration]
        return range(self._blocks_for(layout, layout.queries[job.replication]))

    def rows(self, job: Job, block: int) -> slice:
        """The queries that a block answers: of its job, or of its tile."""
        layout = self.layouts[job.configuration]
        if layout.tiles:
            _, start, stop = layout.tiles[block]
            return slice(start, stop)
        queries = layout.queries[job.replication]
        return slice(block * self.block_size, min((block + 1) * self.block_size, queries))

    def _blocks_for(self, layout: Layout, queries: int) -> int:
        """The number of blocks in a job with this many queries."""
        return len(layout.tiles) if layout.tiles else math.ceil(queries / self.block_size)

    @property
    def most_blocks(self) -> int:
        """The largest number of blocks that any job has."""
        return max(
            self._blocks_for(layout, max(layout.queries.values()))
            for layout in self.layouts.values()
        )

    @property
    def is_slow_to_read(self) -> bool:
        return is_slow_to_read(self.block_count, self.query_count * len(self.experiment.methods))

    @property
    def last_replication(self) -> int:
        return max(max(layout.queries) for layout in self.layouts.values())

    @property
    def block_count(self) -> int:
        per_learner = sum(
            self._blocks_for(layout, queries)
            for layout in self.layouts.values()
            for queries in layout.queries.values()
        )
        return per_learner * len(self.experiment.learners)

    @property
    def query_count(self) -> int:
        """The number of queries that each method answers."""
        per_learner = sum(sum(layout.queries.values()) for layout in self.layouts.values())
        return per_learner * len(self.experiment.learners)

    def write(self, folder: Path) -> None:
        with replacing(folder / NAME) as draft:
            draft.write_text(self.model_dump_json(indent=1), "utf-8")


def read_manifest(folder: Path) -> Manifest:
    """Read a run's run.json. Raises InputError if it has none, or one of a newer format."""
    not_a_run = InputError(f"{folder} is not a geodose run: it has no readable {NAME}.")
    try:
        stored: Any = json.loads((folder / NAME).read_text("utf-8"))
        version = int(stored["geodose_run_format"])
    except (OSError, ValueError, KeyError, TypeError):
        raise not_a_run from None
    if version > FORMAT:
        raise InputError(f"{folder} was written by a newer geodose. Upgrade geodose to open it.")
    try:
        return Manifest.model_validate(stored)
    except ValidationError:
        raise not_a_run from None


def substrate_path(folder: Path, name: str) -> Path:
    return folder / SUBSTRATES / f"{name}.zarr"


def started_manifest(folder: Path) -> Manifest | None:
    """The manifest of the run in the folder, if that has stored a block. Takes no lock."""
    folder = folder.expanduser()
    is_started = (folder / NAME).exists() and has_blocks(folder)
    return read_manifest(folder) if is_started else None
