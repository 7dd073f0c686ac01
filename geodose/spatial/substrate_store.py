"""A substrate on disk: Zarr arrays in spatial chunks, read whole or a few chunks at a time."""

import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from geodose.arrays import Floats, Ints
from geodose.atomic import writing_output
from geodose.errors import InputError, refuse_address
from geodose.spatial.graph import groups, padded, unpadded
from geodose.spatial.substrate import Substrate
from geodose.zarr_drafts import zarr_draft

FORMAT = 1
CHUNK_SIZE = 4096  # units
CACHED_UNITS = 128 * CHUNK_SIZE  # how much a StoredSubstrate keeps of the chunks that it read
SECOND_DIMENSIONS = {"coords": ["axis"], "columns": ["column"], "neighbours": ["neighbour"]}


def is_substrate(path: Path) -> bool:
    try:
        return "geodose_substrate_format" in zarr.open_group(path, mode="r").attrs
    except (OSError, ValueError):
        return False


def check_destination(path: Path) -> None:
    """Raise if `path` holds anything but a substrate, which alone may be replaced."""
    holds_data = path.is_file() or any(path.glob("*"))
    if not path.name or (holds_data and not is_substrate(path)):
        raise InputError(f"{path} exists and is not a geodose substrate. Choose another path.")


def check_chunk_size(chunk_size: int | None) -> None:
    if chunk_size is not None and chunk_size < 1:
        raise InputError(f"The chunk size must be at least 1, not {chunk_size}.")


def write_substrate(substrate: Substrate, path: str | Path, chunk_size: int = CHUNK_SIZE) -> None:
    """Store a substrate as Zarr, whole or not at all. Every command reads such a store.

    Args:
        substrate: From `build_substrate` or `open_substrate`.
        path: The folder to write. A substrate there is replaced, and anything else is refused.
        chunk_size: Cells in each stored chunk. It changes no result.

    Examples:
        >>> geodose.example_trial().to_csv("points.csv", index=False)
        >>> recipe = {"crs": "EPSG:3035", "points": [{"path": "points.csv"}]}
        >>> cells = geodose.build_substrate(recipe)
        >>> geodose.write_substrate(cells, "cells.zarr")
    """
    refuse_address(path, "The path")
    check_chunk_size(chunk_size)
    check_destination(Path(path))
    with writing_output(Path(path)) as draft:
        arrays = stored_arrays(substrate, padded(substrate.graph))
        create_arrays(draft, arrays, len(substrate), chunk_size)
        fill_arrays(draft, arrays, 0)
        describe_store(draft, substrate)


def stored_arrays(substrate: Substrate, neighbours: Ints) -> dict[str, np.ndarray]:
    """The arrays of a store, by name. `neighbours` is (unit, k), padded with -1."""
    parts = {name: getattr(substrate, name) for name in ("coords", "site", "eligible", "row")}
    return parts | {"columns": substrate.columns.to_numpy(float), "neighbours": neighbours}


def create_arrays(path: Path, like: dict[str, np.ndarray], size: int, chunk_size: int) -> None:
    """Create empty arrays for `size` units, with the types and widths of those in `like`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with zarr_draft(path) as store:
        group = zarr.open_group(store, mode="w")
        for name, values in like.items():
            group.create_array(
                name,
                shape=(size, *values.shape[1:]),
                dtype=values.dtype,
                chunks=(min(chunk_size, size), *(max(n, 1) for n in values.shape[1:])),
                dimension_names=("unit", *SECOND_DIMENSIONS.get(name, ())),
                compressors=[ZstdCodec(), Crc32cCodec()],
                chunk_key_encoding={"name": "default", "separator": "."},
            )


def fill_arrays(path: Path, arrays: dict[str, np.ndarray], start: int) -> None:
    """Write the arrays' rows from the unit `start` on. No two writers may share a chunk."""
    with zarr_draft(path) as store:
        for name, values in arrays.items():
            array = zarr.open_array(store, path=name, mode="r+")
            # Empty chunks are written too, so that a missing file always means damage.
            array = array.with_config({"write_empty_chunks": True})
            array[start : start + len(values)] = np.ascontiguousarray(values)


def describe_store(path: Path, like: Substrate) -> None:
    """Write the store's attributes. Call it last, for they make the folder a valid substrate."""
    zarr.open_group(path, mode="r+").attrs.update(
        geodose_substrate_format=FORMAT,
        column_names=list(like.columns),
        site_names=list(like.site_names),
        cell_size=like.cell_size,
        crs=like.crs,
        about=like.attrs,
    )


def open_substrate(path: str | Path) -> Substrate:
    """Read a stored substrate into memory.

    Args:
        path: A store from `geodose substrate` or `write_substrate`.

    Returns:
        The cells, as from `build_substrate`.

    Examples:
        >>> geodose.example_trial().to_csv("points.csv", index=False)
        >>> recipe = {"crs": "EPSG:3035", "points": [{"path": "points.csv"}]}
        >>> cells = geodose.build_substrate(recipe)
        >>> geodose.write_substrate(cells, "cells.zarr")
        >>> geodose.open_substrate("cells.zarr").cell_size
        10.0
    """
    return StoredSubstrate(Path(path)).load()


class StoredSubstrate:
    """Gives `features` and `neighbours` as a Substrate does, reading only the chunks it needs."""

    def __init__(self, path: Path) -> None:
        if not is_substrate(path):
            raise InputError(
                f"{path} is not a geodose substrate. Make one with `geodose substrate`."
            )
        self.path = path
        group = zarr.open_group(path, mode="r")
        self.attrs: dict[str, Any] = dict(group.attrs)
        if self.attrs["geodose_substrate_format"] > FORMAT:
            raise InputError(f"{path} was written by a newer geodose. Upgrade geodose to open it.")
        self.arrays = dict(group.arrays())
        self.size = self.arrays["site"].shape[0]
        self.chunk_size = self.arrays["site"].chunks[0]
        self.chunk = lru_cache(max(CACHED_UNITS // self.chunk_size, 8))(self._read_chunk)

    def features(self, units: Ints, names: Sequence[str]) -> Floats:
        wanted = [self.attrs["column_names"].index(name) for name in names]
        if not wanted:
            return np.empty((len(units), 0))
        return self._rows("columns", units)[:, wanted]

    def neighbours(self, units: Ints) -> Ints:
        return self._rows("neighbours", units)

    def load(self, units: Ints | None = None) -> Substrate:
        """All of it, or these units in ascending order, with the edges among them."""
        if units is None:
            arrays = {name: self._read_all(name) for name in self.arrays}
        else:
            arrays = {name: self._rows(name, units) for name in self.arrays}
            position = np.searchsorted(units, arrays["neighbours"])
            is_loaded = units.take(position, mode="clip") == arrays["neighbours"]
            arrays["neighbours"] = np.where(is_loaded, position, -1).astype(np.int32)
        return Substrate(
            coords=arrays["coords"],
            site=arrays["site"],
            site_names=tuple(self.attrs["site_names"]),
            columns=pd.DataFrame(arrays["columns"], columns=self.attrs["column_names"], copy=False),
            graph=unpadded(arrays["neighbours"], len(arrays["site"])),
            eligible=arrays["eligible"],
            row=arrays["row"],
            cell_size=self.attrs["cell_size"],
            crs=self.attrs["crs"],
            attrs=self.attrs["about"],
        )

    def _rows(self, name: str, units: Ints) -> np.ndarray:
        """These units' rows of one array, from cached chunks."""
        array = self.arrays[name]
        rows = np.empty((len(units), *array.shape[1:]), array.dtype)
        for number, positions in groups(units // self.chunk_size).items():
            rows[positions] = self.chunk(name, number)[units[positions] % self.chunk_size]
        return rows

    def _read_all(self, name: str) -> np.ndarray:
        return self._read(name, range(math.ceil(self.size / self.chunk_size)))

    def _read_chunk(self, name: str, number: int) -> np.ndarray:
        return self._read(name, range(number, number + 1))

    def _read(self, name: str, chunks: range) -> np.ndarray:
        """Consecutive chunks of one array. A missing or corrupt chunk raises InputError."""
        array = self.arrays[name]
        suffix = ".0" * (array.ndim - 1)
        damaged = InputError(f"The array {name!r} of {self.path} is damaged. Build it again.")
        # Zarr would read a missing chunk as zeros.
        if array.size and not all((self.path / name / f"c.{n}{suffix}").exists() for n in chunks):
            raise damaged
        try:
            return np.asarray(array[chunks.start * self.chunk_size : chunks.stop * self.chunk_size])
        except (RuntimeError, ValueError) as error:
            raise damaged from error
