"""A substrate on disk: Zarr arrays in spatial chunks, read whole or a few chunks at a time."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from geodose.arrays import Floats, Ints
from geodose.atomic import replacing
from geodose.errors import InputError
from geodose.spatial.graph import groups, padded, unpadded
from geodose.spatial.substrate import Substrate

FORMAT = 1
CHUNK_SIZE = 4096
CACHED_CHUNKS = 128


def is_substrate(path: Path) -> bool:
    try:
        return "geodose_substrate_format" in zarr.open_group(path, mode="r").attrs
    except (OSError, ValueError):
        return False


def check_destination(path: Path) -> None:
    """Only another substrate is ever replaced."""
    holds_data = path.is_file() or any(path.glob("*"))
    if not path.name or (holds_data and not is_substrate(path)):
        raise InputError(f"{path} exists and is not a geodose substrate. Choose another path.")


def write_substrate(substrate: Substrate, path: str | Path, chunk_size: int = CHUNK_SIZE) -> None:
    """Store a substrate, all of it or none."""
    check_destination(Path(path))
    with replacing(Path(path)) as draft:
        _write(substrate, zarr.open_group(draft, mode="w"), chunk_size)


def _write(substrate: Substrate, group: zarr.Group, chunk_size: int) -> None:
    arrays = {
        "coords": (substrate.coords, ("unit", "axis")),
        "site": (substrate.site, ("unit",)),
        "eligible": (substrate.eligible, ("unit",)),
        "row": (substrate.row, ("unit",)),
        "columns": (substrate.columns.to_numpy(float), ("unit", "column")),
        "neighbours": (padded(substrate.graph), ("unit", "neighbour")),
    }
    for name, (values, dimensions) in arrays.items():
        group.create_array(
            name,
            data=np.ascontiguousarray(values),
            chunks=(min(chunk_size, len(values)), *(max(n, 1) for n in values.shape[1:])),
            dimension_names=dimensions,
            compressors=[ZstdCodec(), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
            config={"write_empty_chunks": True},  # so that a missing file always means damage
        )
    group.attrs.update(
        geodose_substrate_format=FORMAT,
        column_names=list(substrate.columns),
        site_names=list(substrate.site_names),
        cell_size=substrate.cell_size,
        crs=substrate.crs,
        about=substrate.attrs,
    )


def open_substrate(path: str | Path) -> Substrate:
    """Read a stored substrate into memory."""
    return StoredSubstrate(Path(path)).load()


class StoredSubstrate:
    """Answers `features` and `neighbours` as a Substrate does, from only the chunks they touch."""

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
        self.size, self.chunk_size = self.arrays["site"].shape[0], self.arrays["site"].chunks[0]
        self.chunk = lru_cache(CACHED_CHUNKS)(self._read_chunk)

    def features(self, units: Ints, names: Sequence[str]) -> Floats:
        wanted = [self.attrs["column_names"].index(name) for name in names]
        return self._rows("columns", units)[:, wanted] if wanted else np.empty((len(units), 0))

    def neighbours(self, units: Ints) -> Ints:
        return self._rows("neighbours", units)

    def load(self) -> Substrate:
        whole = {name: self._read_all(name) for name in self.arrays}
        return Substrate(
            coords=whole["coords"],
            site=whole["site"],
            site_names=tuple(self.attrs["site_names"]),
            columns=pd.DataFrame(whole["columns"], columns=self.attrs["column_names"], copy=False),
            graph=unpadded(whole["neighbours"], self.size),
            eligible=whole["eligible"],
            row=whole["row"],
            cell_size=self.attrs["cell_size"],
            crs=self.attrs["crs"],
            attrs=self.attrs["about"],
        )

    def _rows(self, name: str, units: Ints) -> np.ndarray:
        array = self.arrays[name]
        rows = np.empty((len(units), *array.shape[1:]), array.dtype)
        for number, members in groups(units // self.chunk_size).items():
            rows[members] = self.chunk(name, number)[units[members] % self.chunk_size]
        return rows

    def _read_all(self, name: str) -> np.ndarray:
        return self._read(name, range(-(-self.size // self.chunk_size)))

    def _read_chunk(self, name: str, number: int) -> np.ndarray:
        return self._read(name, range(number, number + 1))

    def _read(self, name: str, chunks: range) -> np.ndarray:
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
