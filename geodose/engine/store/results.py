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
from geodose.engine.store.progress import STORE, chunk_names
from geodose.metrics.fields import FIELDS

# A set is stored as its two outer ends, and the gaps between its intervals (its components).
MOST_GAPS = 15
JOB_DIMS = ("configuration", "learner", "replication")
# Chunks lie in nested folders, one level for each dimension. In this order the folders are few.
CHUNKED_DIMS = ("configuration", "learner", "query", "replication")
METHOD = "conformal_method"  # xarray would take sel(method=...) as its own option, silently
# Positions along the dimension `field`.
UNIT = list(FIELDS).index("unit")
COMPONENTS = list(FIELDS).index("components")
LOWER = list(FIELDS).index("lower")
UPPER = list(FIELDS).index("upper")

Address = tuple[int, int, int, int]  # configuration, learner, replication and block, from 0


def address(manifest: Manifest, job: Job, block: int) -> Address:
    """Where a job's block lies in the store."""
    configuration = list(manifest.layouts).index(job.configuration)
    learner = manifest.experiment.learners.index(job.learner)
    return configuration, learner, job.replication - 1, block


def stored_addresses(folder: Path) -> set[Address]:
    """The addresses of the blocks that have a chunk on disk, damaged or not."""
    found = set()
    for name in chunk_names(folder / STORE / "answers"):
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
            path = folder / STORE / draft.relative_to(scratch)
            if not path.is_file() or path.read_bytes() != draft.read_bytes():
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.replace(path)


def _write_metadata(path: Path, manifest: Manifest) -> None:
    """Write a store without blocks: its labels, and the shapes of `answers` and `gaps`."""
    experiment = manifest.experiment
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

    chunked_shape = (
        len(manifest.layouts),
        len(experiment.learners),
        manifest.block_size * manifest.most_blocks,
        len(numbers),
    )
    for name, inner in (
        ("answers", {"field": len(FIELDS)}),
        ("gaps", {"gap": MOST_GAPS, "end": 2}),
    ):
        whole_shape = (len(experiment.methods), *inner.values())  # every chunk has all of these
        group.create_array(
            name,
            shape=(*whole_shape, *chunked_shape),
            chunks=(*whole_shape, 1, 1, manifest.block_size, 1),
            dtype="float64",
            fill_value=np.nan,
            compressors=[ZstdCodec(level=1), Crc32cCodec()],
            dimension_names=[METHOD, *inner, *CHUNKED_DIMS],
            attributes={"meanings": FIELDS} if name == "answers" else {},
        )


class ResultStore:
    """Reads and writes a run's blocks. `mode` is "r" to read, or "r+" to write as well."""

    def __init__(self, folder: Path, mode: Any = "r") -> None:
        self.answers = zarr.open_array(folder / STORE / "answers", mode=mode)
        self.gaps = zarr.open_array(folder / STORE / "gaps", mode=mode)
        self.block_size = self.answers.chunks[_dimensions(self.answers).index("query")]
        self._chunks = folder / STORE / "answers/c/0/0"

    def write(self, where: Address, answers: Floats, intervals: list[Floats]) -> None:
        """Store one block. `answers` is (method, field, query).

        `intervals` has a (query, component, 2) array for each method.
        """
        if np.nanmax(answers[:, COMPONENTS], initial=0) > MOST_GAPS + 1:
            raise ValueError(
                f"A set has over {MOST_GAPS + 1} components, which a run cannot store."
            )
        if (answers[:, COMPONENTS] > 1).any():
            self._put(self.gaps, where, _gaps_between(intervals, queries=answers.shape[-1]))
        self._put(self.answers, where, answers)  # last, for it marks the block as finished

    def has_chunk(self, where: Address) -> bool:
        """Whether the block's file exists, damaged or not. For the current format only."""
        configuration, learner, replication, block = where
        return (self._chunks / f"{configuration}/{learner}/{block}/{replication}").exists()

    def read(self, where: Address) -> Floats | None:
        """A block's answers as (method, field, query), or None if it is missing or damaged."""
        try:
            answers = self._get(self.answers, where)
            has_gaps = (answers[:, COMPONENTS] > 1).any()
            if has_gaps and np.isnan(self._get(self.gaps, where)).all():
                return None
        except (ValueError, RuntimeError):
            return None
        queries = int(np.isfinite(answers[0, UNIT]).sum())  # the rest of the chunk is padding
        if not queries:
            return None
        answers = answers[..., :queries]
        absent_fields = len(FIELDS) - answers.shape[1]  # earlier formats lack the last ones
        if absent_fields:
            return np.pad(answers, [(0, 0), (0, absent_fields), (0, 0)], constant_values=np.nan)
        return answers

    def finished(
        self, manifest: Manifest, jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Address, Floats]]:
        """The answers of each intact block of these jobs."""
        for job in jobs:
            for block in manifest.blocks(job):
                where = address(manifest, job, block)
                answers = self.read(where)
                if answers is not None:
                    yield job, where, answers

    def intervals(self, where: Address, answers: Floats) -> Floats:
        """Every component of a finished block's sets: (method, query, component, 2).

        A set's outer ends and the ends of its gaps, once sorted, pair up into its components.
        NaN pads the sets that have fewer components than others.
        """
        methods, _, queries = answers.shape
        components = int(np.nanmax(answers[:, COMPONENTS], initial=1))
        ends = [answers[:, LOWER, None], answers[:, UPPER, None]]
        if components > 1:
            gaps = self._get(self.gaps, where)[:, : components - 1, :, :queries]
            ends.append(gaps.reshape(methods, -1, queries))
        ordered = np.sort(np.concatenate(ends, axis=1), axis=1)
        return ordered.transpose(0, 2, 1).reshape(methods, -1, components, 2)

    def _get(self, array: zarr.Array, where: Address) -> Floats:
        return np.asarray(array[self._region(array, where)])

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


def _gaps_between(intervals: list[Floats], queries: int) -> Floats:
    """The gaps between each set's components: (method, gap, 2, query), padded with NaN."""
    gaps = np.full((len(intervals), MOST_GAPS, 2, queries), np.nan)
    for method, components in enumerate(intervals):
        starts = components[:, :-1, 1]  # a gap starts where a component ends
        stops = components[:, 1:, 0]
        between = np.stack([starts, stops], axis=-1)[:, :MOST_GAPS]
        between[np.isnan(between).any(axis=-1)] = np.nan
        gaps[method, : between.shape[1]] = between.transpose(1, 2, 0)
    return gaps


def _dimensions(array: Any) -> list[str]:
    return list(array.metadata.dimension_names)


def open_dataset(folder: Path) -> xr.Dataset:
    """The store as a lazy Dataset, with a variable for each field."""
    stored = xr.open_zarr(folder / STORE, consolidated=False).transpose(*JOB_DIMS, ..., "query")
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
