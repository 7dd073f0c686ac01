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
from geodose.engine.store.manifest import FORMAT, Job, Manifest
from geodose.engine.store.progress import STORE as NAME
from geodose.engine.store.progress import chunk_names
from geodose.metrics.fields import FIELDS

# A set is stored as its two outer ends, and the gaps between its intervals (its components).
MOST_GAPS = 15
JOB_DIMS = ("configuration", "learner", "replication")
# Chunks lie in nested folders, one level for each dimension. In this order the folders are few.
CHUNKED_DIMS = ("configuration", "learner", "query", "replication")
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


def stored_addresses(folder: Path) -> set[Address]:
    """The addresses of the blocks that have a chunk on disk, sound or not."""
    found = set()
    for name in chunk_names(folder / NAME / "answers"):
        if name.startswith("c."):  # format 1
            configuration, learner, replication, *_, block = map(int, name.split(".")[1:])
        else:
            *_, configuration, learner, block, replication = map(int, name.split("/")[1:])
        found.add((configuration, learner, replication, block))
    return found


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

    sizes = (
        len(manifest.layouts),
        len(experiment.learners),
        size * manifest.most_blocks,
        len(numbers),
    )
    for name, inner in (
        ("answers", {"field": len(FIELDS)}),
        ("gaps", {"gap": MOST_GAPS, "end": 2}),
    ):
        block = len(experiment.methods), *inner.values()
        group.create_array(
            name,
            shape=(*block, *sizes),
            chunks=(*block, 1, 1, size, 1),
            dtype="float64",
            fill_value=np.nan,
            compressors=[ZstdCodec(level=1), Crc32cCodec()],
            dimension_names=[METHOD, *inner, *CHUNKED_DIMS],
            attributes={"meanings": FIELDS} if name == "answers" else {},
        )


class ResultStore:
    def __init__(self, folder: Path, mode: Any = "r") -> None:
        self.answers = zarr.open_array(folder / NAME / "answers", mode=mode)
        self._chunks = folder / NAME / "answers/c/0/0"
        self.gaps = zarr.open_array(folder / NAME / "gaps", mode=mode)
        self.block_size = self.answers.chunks[_dimensions(self.answers).index("query")]

    def write(self, where: Address, answers: Floats, intervals: list[Floats]) -> None:
        """Store one block. `answers` is (method, field, query).

        `intervals` has a (query, component, 2) array for each method.
        """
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

    def has_chunk(self, where: Address) -> bool:
        """Whether the block's file exists, sound or not. For the current format only."""
        configuration, learner, replication, block = where
        return (self._chunks / f"{configuration}/{learner}/{block}/{replication}").exists()

    def read(self, where: Address) -> Floats | None:
        """A finished block's answers, or None if it is missing or damaged."""
        try:
            answers = np.asarray(self.answers[self._region(self.answers, where)])
            gapped = answers[:, COMPONENTS] > 1
            if (
                gapped.any()
                and np.isnan(np.asarray(self.gaps[self._region(self.gaps, where)])).all()
            ):
                return None
        except (ValueError, RuntimeError):
            return None
        queries = int(np.isfinite(answers[0, UNIT]).sum())
        later = (0, 0), (0, len(FIELDS) - answers.shape[1]), (0, 0)  # fields that format 1 lacks
        if not queries:
            return None
        answers = answers[..., :queries]
        return np.pad(answers, later, constant_values=np.nan) if later[1][1] else answers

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
            padded = np.asarray(self.gaps[self._region(self.gaps, where)])
            gaps = padded[:, : count - 1, :, : answers.shape[-1]]
            ends.append(gaps.reshape(len(answers), -1, answers.shape[-1]))
        ordered = np.sort(np.concatenate(ends, axis=1), axis=1)
        return ordered.transpose(0, 2, 1).reshape(len(answers), -1, count, 2)

    def _put(self, array: zarr.Array, where: Address, values: Floats) -> None:
        # Always the whole chunk: for a part, Zarr would first read the damaged one.
        if values.shape[-1] < self.block_size:
            chunk = np.full((*values.shape[:-1], self.block_size), np.nan)
            chunk[..., : values.shape[-1]] = values
            values = chunk
        # No chunk is all NaN, and Zarr need not look.
        array.with_config({"write_empty_chunks": True})[self._region(array, where)] = values

    def _region(self, array: zarr.Array, where: Address) -> tuple[Any, ...]:
        """The index of a block's chunk. It goes by dimension name, as formats differ in order."""
        *job, block = where
        chosen: dict[str, Any] = dict(zip(JOB_DIMS, job, strict=True))
        chosen["query"] = slice(block * self.block_size, (block + 1) * self.block_size)
        return tuple(chosen.get(name, slice(None)) for name in _dimensions(array))


def _dimensions(array: Any) -> list[str]:
    return list(array.metadata.dimension_names)


def open_dataset(folder: Path) -> xr.Dataset:
    """The store as a lazy Dataset, with a variable for each field."""
    stored = xr.open_zarr(folder / NAME, consolidated=False).transpose(*JOB_DIMS, ..., "query")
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
