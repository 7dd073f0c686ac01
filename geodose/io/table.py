"""What every reader returns, and the options that they share."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, field_validator

from geodose.arrays import Bools, Floats, Ints
from geodose.spatial.substrate import Substrate

FAILED_SCREEN = "failed a quality screen"
STRAY = "lying far from the land"
ROW_FAULTS = (FAILED_SCREEN, STRAY)


class ReadOptions(BaseModel):
    """Options for reading a file, for what it does not state or states wrongly."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    encoding: str | None = None  # of a text file or a shapefile's attributes
    decimal: Literal[".", ","] | None = None
    layer: str | None = None  # a workbook's sheet, a GeoPackage's layer or an archive's file
    crs: str | None = None  # takes the place of the file's own; nothing is reprojected
    nodata: tuple[float, ...] = ()  # besides those that the file declares
    header: bool = True  # without one, a sheet's columns are named 1, 2, 3 and so on
    keep_strays: bool = False  # keep rows that lie far from the study area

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
    """The pixel centres of a raster. Its table has the pixels in row-major (y, x) order."""

    x: Floats
    y: Floats
    # The precision of each axis, if it was stored as float32.
    x_rounding: float = 0.0
    y_rounding: float = 0.0

    def coordinates(self) -> dict[str, Floats]:
        """The x and y of every pixel."""
        return {"x": np.tile(self.x, len(self.y)), "y": np.repeat(self.y, len(self.x))}


@dataclass(frozen=True, eq=False)
class Table:
    """A source's rows, numbered from 0, and what the source says about where they lie."""

    frame: pd.DataFrame
    name: str = "The table"
    crs: str | None = None
    path: Path | None = None
    given_crs: str | None = None  # by the user; `crs` is this or else `stated_crs`
    stated_crs: str | None = None  # by the file
    coords: tuple[str, str] | None = None  # the columns made from the geometry or grid
    geometry: np.ndarray[Any, np.dtype[np.object_]] | None = None  # a shapely object a row
    grid: Grid | None = None
    substrate: Substrate | None = None  # where the source is a stored substrate
    eligible: Bools | None = None  # whether each row of a substrate passed its quality screens
    about: dict[str, Any] = field(default_factory=dict)  # a substrate's attributes
    strays: Bools | None = None  # the rows whose coordinates were erased, as stray GPS fixes
    source_rows: Ints | None = None  # where this is a part of the source, its rows there
    unusable: dict[str, str] = field(default_factory=dict)  # variables left out, and why
    aliases: dict[str, str] = field(default_factory=dict)  # a column for each alternative name
    notes: tuple[str, ...] = ()

    def faults(self) -> dict[str, Bools]:
        """The rows that no analysis can use, by reason."""
        faults = {}
        if self.eligible is not None:
            faults[FAILED_SCREEN] = ~self.eligible
        if self.strays is not None:
            faults[STRAY] = self.strays
        return faults

    def in_source(self, rows: Ints) -> Ints:
        """The numbers that these rows have in the whole source."""
        return rows if self.source_rows is None else self.source_rows[rows]


@dataclass(frozen=True)
class Part:
    """What to read of a large source: a window of a grid, or some rows of a table."""

    rows: range
    across: range | None = None  # the columns of a grid's pixels
    names: frozenset[str] | None = None  # the variables; by default, all
    # The variables whose text is never parsed as numbers. None means all of them.
    labels: frozenset[str] | None = frozenset()

    def wants(self, name: str) -> bool:
        return self.names is None or name in self.names

    @property
    def slices(self) -> list[slice]:
        """The slice of the rows, followed for a grid by that of the columns."""
        return [slice(run.start, run.stop) for run in (self.rows, self.across) if run is not None]
