"""Which of a run's blocks are stored and sound, that is, readable with a correct checksum.

On a large run the workers do the reading.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from geodose.engine.manifest import Job, Manifest
from geodose.engine.store import Address, ResultStore, address, stored_addresses
from geodose.metrics.strata import Strata
from geodose.metrics.tally import Tally, merged, tally

Blocks = dict[Job, list[int]]


class Check(NamedTuple):
    job: Job
    where: Address
    strata: Strata


class Checked(NamedTuple):
    job: Job
    tally: Tally | None  # of the sound blocks
    sound: int
    damaged: list[int]


def listed_blocks(folder: Path, manifest: Manifest) -> tuple[Blocks, Blocks]:
    """The blocks that have a chunk on disk, and those that have none. No chunk is read."""
    try:
        ResultStore(folder)
        addresses = stored_addresses(folder)
    except (FileNotFoundError, ValueError, KeyError, TypeError):  # no store yet, or damaged
        addresses = set()
    stored: Blocks = {}
    missing: Blocks = {}
    for job in manifest.jobs():
        within = address(manifest, job, 0)[:-1]
        for block in manifest.blocks(job):
            (stored if (*within, block) in addresses else missing).setdefault(job, []).append(block)
    return stored, missing


def checks(manifest: Manifest, stored: Blocks) -> Iterator[Check]:
    for job, blocks in stored.items():
        strata = manifest.layouts[job.configuration].strata
        yield from (Check(job, address(manifest, job, block), strata) for block in blocks)


def check_blocks(folder: Path, wanted: Iterable[Check]) -> Iterator[Checked]:
    """Read the wanted blocks. Yields, by job, the sound ones' tally and the damaged ones."""
    store = None
    for job, group in groupby(wanted, key=lambda check: check.job):
        store = store or ResultStore(folder)
        total, sound, damaged = None, 0, []
        for check in group:
            if (answers := store.read(check.where)) is None:
                damaged.append(check.where[-1])
            else:
                total, sound = merged(total, tally(answers, check.strata)), sound + 1
        yield Checked(job, total, sound, damaged)


def check_batch(folder: Path, wanted: list[Check]) -> list[Checked]:
    """`check_blocks` as a Dask task, which cannot return a generator."""
    return list(check_blocks(folder, wanted))


def in_order(manifest: Manifest, blocks: Blocks) -> Blocks:
    return {job: sorted(blocks[job]) for job in manifest.jobs() if job in blocks}
