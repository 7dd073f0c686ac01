"""results.zarr: every query's answer, with one chunk, and so one writer, for each block.

A chunk is its own completion mark. It is renamed into place whole, carries a checksum, and is
never all NaN, so a chunk that is missing, cut short or altered reads as an unfinished block.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from geodose.arrays import Floats
from geodose.atomic import scratch_in
from geodose.engine.manifest import FORMAT, Job, Manifest
from geodose.metrics.fields import FIELDS

NAME = "results.zarr"
MOST_GAPS = 15
JOB_DIMS = ("configuration", "learner", "replication")
METHOD = "conformal_method"  # xarray would take sel(method=...) as its own option, silently
UNIT, COMPONENTS = list(FIELDS).index("unit"), list(FIELDS).index("components")

Address = tuple[int, int, int, int]  # configuration, learner, replication and block, from 0


def address(manifest: Manifest, job: Job, block: int) -> Address:
    configuration = list(manifest.layouts).index(job.configuration)
    return (
        configuration,
        manifest.experiment.learners.index(job.learner),
        job.replication - 1,
        block,
    )


def has_blocks(folder: Path) -> bool:
    return any((folder / NAME / "answers").glob("c.*"))


def prepare_store(folder: Path, manifest: Manifest) -> None:
    """Create, grow or mend the metadata. The blocks' chunks are left as they are."""
    with scratch_in(folder) as scratch:
        _write_metadata(Path(scratch), manifest)
        for draft in [path for path in Path(scratch).rglob("*") if path.is_file()]:
            path = folder / NAME / draft.relative_to(scratch)
            if not path.is_file() or path.read_bytes() != draft.read_bytes():
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.replace(path)


def _write_metadata(path: Path, manifest: Manifest) -> None:
    experiment, size = manifest.experiment, manifest.block_size
    group = zarr.open_group(path, mode="w", attributes={"geodose_run_format": FORMAT})
    flat: dict[str, Any] = {"chunk_key_encoding": {"name": "default", "separator": "."}}
    labels = {
        "configuration": list(manifest.layouts),
        "learner": experiment.learners,
        METHOD: experiment.methods,
        "field": list(FIELDS),
    }
    for name, values in labels.items():
        array = group.create_array(
            name, shape=len(values), dtype=str, dimension_names=[name], **flat
        )
        array[:] = values
    numbers = np.arange(1, manifest.last_replication + 1)
    group.create_array("replication", data=numbers, dimension_names=["replication"], **flat)

    jobs = len(manifest.layouts), len(experiment.learners), len(numbers)
    queries = size * max(len(manifest.blocks(job)) for job in manifest.jobs())
    for name, inner in (
        ("answers", {"field": len(FIELDS)}),
        ("gaps", {"gap": MOST_GAPS, "end": 2}),
    ):
        block = len(experiment.methods), *inner.values()
        group.create_array(
            name,
            shape=(*jobs, *block, queries),
            chunks=(1, 1, 1, *block, size),
            dtype="float64",
            fill_value=np.nan,
            compressors=[ZstdCodec(level=1), Crc32cCodec()],
            dimension_names=[*JOB_DIMS, METHOD, *inner, "query"],
            attributes={"meanings": FIELDS} if name == "answers" else {},
            **flat,
        )


class ResultStore:
    def __init__(self, folder: Path, mode: Any = "r") -> None:
        self.answers = zarr.open_array(folder / NAME / "answers", mode=mode)
        self.gaps = zarr.open_array(folder / NAME / "gaps", mode=mode)
        self.block_size = self.answers.chunks[-1]

    def write(self, where: Address, answers: Floats, intervals: list[Floats]) -> None:
        """`answers` is (method, field, query), and `intervals` holds each method's components."""
        if np.nanmax(answers[:, COMPONENTS], initial=0) > MOST_GAPS + 1:
            raise ValueError(f"A set has over {MOST_GAPS + 1} components, which a run cannot hold.")
        if (answers[:, COMPONENTS] > 1).any():
            gaps = np.full((len(answers), MOST_GAPS, 2, answers.shape[-1]), np.nan)
            for method, pieces in enumerate(intervals):
                between = np.stack([pieces[:, :-1, 1], pieces[:, 1:, 0]], axis=-1)[:, :MOST_GAPS]
                between[np.isnan(between).any(axis=-1)] = np.nan
                gaps[method, : between.shape[1]] = between.transpose(1, 2, 0)
            self._put(self.gaps, where, gaps)
        self._put(self.answers, where, answers)  # last, for it marks the block as finished

    def read(self, where: Address) -> Floats | None:
        """A finished block's answers, or None if it is missing or damaged."""
        try:
            answers = np.asarray(self.answers[self._region(where)])
            gapped = answers[:, COMPONENTS] > 1
            if gapped.any() and np.isnan(np.asarray(self.gaps[self._region(where)])).all():
                return None
        except (ValueError, RuntimeError):
            return None
        queries = int(np.isfinite(answers[0, UNIT]).sum())
        later = (0, 0), (0, len(FIELDS) - answers.shape[1]), (0, 0)  # fields that format 1 lacks
        return np.pad(answers[..., :queries], later, constant_values=np.nan) if queries else None

    def finished(
        self, manifest: Manifest, jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Address, Floats]]:
        """The answers of each sound block of these jobs."""
        for job in jobs:
            for block in manifest.blocks(job):
                where = address(manifest, job, block)
                if (answers := self.read(where)) is not None:
                    yield job, where, answers

    def intervals(self, where: Address, answers: Floats) -> Floats:
        """Every component of a finished block's sets: (method, query, component, 2)."""
        count = int(np.nanmax(answers[:, COMPONENTS], initial=1))
        lower, upper = (answers[:, list(FIELDS).index(name), None] for name in ("lower", "upper"))
        ends = [lower, upper]
        if count > 1:
            padded = np.asarray(self.gaps[self._region(where)])
            gaps = padded[:, : count - 1, :, : answers.shape[-1]]
            ends.append(gaps.reshape(len(answers), -1, answers.shape[-1]))
        ordered = np.sort(np.concatenate(ends, axis=1), axis=1)
        return ordered.transpose(0, 2, 1).reshape(len(answers), -1, count, 2)

    def _put(self, array: zarr.Array, where: Address, values: Floats) -> None:
        # Always the whole chunk: for a part, Zarr would first read the damaged one.
        chunk = np.full((*values.shape[:-1], self.block_size), np.nan)
        chunk[..., : values.shape[-1]] = values
        array[self._region(where)] = chunk

    def _region(self, where: Address) -> tuple[Any, ...]:
        *job, block = where
        return *job, ..., slice(block * self.block_size, (block + 1) * self.block_size)


def as_pairs(intervals: Floats) -> list[list[tuple[float, float]]]:
    """Each set's (low, high) pairs, from a (query, component, 2) array padded with NaN."""
    return [[(low, high) for low, high in pieces if low <= high] for pieces in intervals.tolist()]


def open_dataset(folder: Path) -> xr.Dataset:
    """Lazily, with a variable for each field."""
    stored = xr.open_zarr(folder / NAME, consolidated=False)
    stored = stored.assign_coords(
        {
            name: stored[name].to_numpy().astype(object)
            for name in stored.coords
            if name != "replication"
        }
    )
    dataset = stored["answers"].to_dataset("field").assign(gaps=stored["gaps"])
    for name, meaning in stored["answers"].attrs["meanings"].items():
        dataset[name].attrs = {"long_name": meaning}
    dataset.attrs = stored.attrs
    return dataset
