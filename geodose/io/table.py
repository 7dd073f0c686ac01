"""What every reader returns, and the options that they share."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, field_validator

from geodose.arrays import Bools, Floats, Ints
from geodose.spatial.substrate import Substrate


class ReadOptions(BaseModel):
    """What a file may leave unsaid."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    encoding: str | None = None  # of a text file or a shapefile's attributes
    decimal: Literal[".", ","] | None = None
    layer: str | None = None  # a workbook's sheet, a GeoPackage's layer or an archive's file
    crs: str | None = None  # takes the place of the file's own; nothing is reprojected
    nodata: tuple[float, ...] = ()  # besides those that the file declares
    header: bool = True  # without one, a sheet's columns are named 1, 2, 3 and so on
    keep_strays: bool = False  # rows that lie far from all the land

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError("Name a text encoding, such as utf-8, cp1252 or shift_jis") from None
        return name


DEFAULT_OPTIONS = ReadOptions()


@dataclass(frozen=True, eq=False)
class Grid:
    """The pixel centres of a raster. Its table runs through x for each y in turn."""

    x: Floats
    y: Floats
    # How far apart the numbers of each axis's stored type lie, where that type is float32.
    x_rounding: float = 0.0
    y_rounding: float = 0.0

    def coordinates(self) -> dict[str, Floats]:
        return {"x": np.tile(self.x, len(self.y)), "y": np.repeat(self.y, len(self.x))}


@dataclass(frozen=True, eq=False)
class Table:
    """A source as rows, numbered from 0, and what it says of their place."""

    frame: pd.DataFrame
    name: str = "The table"
    crs: str | None = None
    path: Path | None = None
    given_crs: str | None = None  # by the user; `crs` is this or else the next
    stated_crs: str | None = None  # by the file
    coords: tuple[str, str] | None = None  # the columns made from the geometry or grid
    geometry: np.ndarray[Any, np.dtype[np.object_]] | None = None  # a shapely object a row
    grid: Grid | None = None
    substrate: Substrate | None = None  # where the source is a stored substrate
    eligible: Bools | None = None  # there, whether each row passed its quality screens
    about: dict[str, Any] = field(default_factory=dict)  # and its attributes
    strays: Bools | None = None  # the rows whose place was erased, for it lay far from the land
    source_rows: Ints | None = None  # where this is a part of the source, its rows there
    unusable: dict[str, str] = field(default_factory=dict)  # variables left out, and why
    aliases: dict[str, str] = field(default_factory=dict)  # other names of columns, as x and y had
    notes: tuple[str, ...] = ()

    def faults(self) -> dict[str, Bools]:
        """The rows that no analysis can use, by reason."""
        faults = {} if self.eligible is None else {"failed a quality screen": ~self.eligible}
        return faults if self.strays is None else faults | {"lying far from the land": self.strays}

    def in_source(self, rows: Ints) -> Ints:
        return rows if self.source_rows is None else self.source_rows[rows]


@dataclass(frozen=True)
class Part:
    """What to read of a large source: a window of a grid, or some rows of a table."""

    rows: range
    across: range | None = None  # of a grid
    names: frozenset[str] | None = None  # the columns; by default, all
    labels: frozenset[str] | None = frozenset()  # whose text is never read as numbers; None for all

    def wants(self, name: str) -> bool:
        return self.names is None or name in self.names

    @property
    def slices(self) -> list[slice]:
        return [slice(run.start, run.stop) for run in (self.rows, self.across) if run is not None]
