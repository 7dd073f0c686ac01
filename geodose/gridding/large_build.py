"""A substrate that is too large for memory, which workers build in two passes.

1. Each task measures one square of the lattice with the steps of `build`, and saves it as a file:
   a piece. A build that was stopped keeps its pieces, and does not measure them again.
2. Each task fills a few chunks of the Zarr store from the pieces, and finds the neighbours of
   their cells, across the squares' borders too.

The driver only sees each square's report. Cells are stored by site, then by square in Morton order.
"""

import json
import zipfile
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from geodose import __version__
from geodose.arrays import Floats, Ints
from geodose.atomic import replacing
from geodose.gridding.build import (
    SquareReport,
    absent_column,
    check_squares,
    describe,
    measure_square,
    site_totals,
)
from geodose.gridding.cells import SiteCells, check_class_count, check_count, class_order
from geodose.gridding.recipe import Recipe, input_paths
from geodose.gridding.sources import Extent, Sources
from geodose.io.read.bands import reading
from geodose.io.read.source import source_files
from geodose.seeds import digest
from geodose.spatial import substrate_store
from geodose.spatial.graph import from_edges
from geodose.spatial.substrate import Substrate, z_order

SIDE = 256  # of a square, in cells before coarsening
CHUNK_SIZE = 65_536  # cells
CHUNKS_PER_TASK = 4
MAX_STORED_CELLS = 2_000_000_000  # neighbours are stored in 32 bits
QUEEN_STEPS = np.array([step for step in product((-1, 0, 1), repeat=2) if any(step)])
# What reading a missing, truncated or foreign piece raises.
UNUSABLE_PIECE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)

Square = tuple[int, int]  # its column and row among the squares
# As `Session.each`: (name, task, the arguments of each call) -> the results, in any order.
RunTasks = Callable[[str, Callable[..., Any], Sequence[tuple[Any, ...]]], Iterator[Any]]


def build_in_squares(
    written: Recipe, sources: Sources, work: Path, run_tasks: RunTasks
) -> tuple[Path, Substrate]:
    """Build a Zarr store in the folder `work`, which also keeps the pieces.

    `written` is the recipe as the user gave it, for the record. Returns the store's path, and a
    substrate that has the store's description but no cells.
    """
    recipe = sources.recipe
    side = max(SIDE // recipe.coarsen, 1)
    pieces = Pieces(recipe, sources.extent, side, folder=work / _fingerprint(recipe))
    squares = [(square,) for square in pieces.squares()]
    reports: dict[Square, SquareReport] = dict(run_tasks("measure cells", pieces.measure, squares))
    reports = dict(sorted(reports.items()))
    check_squares(sources, list(reports.values()))
    reports = {square: report for square, report in reports.items() if report.sites}

    sites = sorted({site for report in reports.values() for site in report.sites})
    segments = _in_stored_order(reports, sites)
    size = sum(segment.size for segment in segments)
    columns = _all_columns(list(reports.values()), sources.class_prefixes)
    writer = PieceJoiner(pieces, columns, tuple(sites), store=work / "substrate.zarr")
    writer.create_store(size)
    totals = np.sum(list(run_tasks("write cells", writer.write, _write_tasks(segments, size))), 0)

    by_site = dict(zip(sites, totals, strict=True))
    attrs = describe(written, sources, list(reports.values()), by_site)
    description = replace(writer.without_cells(), attrs=attrs)
    substrate_store.describe_store(writer.store, description)
    return writer.store, description


def check_stored_count(cell_count: float) -> None:
    """Raise if a store cannot have this many cells."""
    check_count(cell_count, MAX_STORED_CELLS)


@dataclass(frozen=True, eq=False)
class Pieces:
    """The squares of a lattice, and the files that keep their measured cells.

    A square is `side` stored cells wide. Those are the coarse cells if the recipe coarsens, so
    that no coarse cell straddles two squares.
    """

    recipe: Recipe  # resolved, so a worker needs neither the driver's variables nor its folder
    extent: Extent
    side: int
    folder: Path

    def squares(self) -> list[Square]:
        """Those that may contain a cell."""
        corners = np.reshape(self.extent.bounds, (2, 2))
        low, high = self.stored_cell_of(corners) // self.side
        axes = (range(first - 1, last + 2) for first, last in zip(low, high, strict=True))
        candidates = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        tree = shapely.STRtree(self._boxes_with_halo(candidates))
        _, overlapping = tree.query(self.extent.shapes, "intersects")
        return [(int(i), int(j)) for i, j in candidates[np.unique(overlapping)]]

    def measure(self, square: Square) -> tuple[Square, SquareReport]:
        """The task of the first pass. An intact piece from an earlier attempt is reused."""
        try:
            piece = self.load(square)  # every array, so that damage to any of them shows
            return square, SquareReport(**json.loads(str(piece["report"])))
        except UNUSABLE_PIECE:
            pass
        with reading():
            sources = Sources(self.recipe, self.extent)
            substrate, report = measure_square(sources, self._cells(square), is_only_square=False)
        arrays: dict[str, Any] = {"report": json.dumps(asdict(report))}
        if substrate is not None:
            arrays["coords"] = substrate.coords
            arrays["eligible"] = substrate.eligible
            arrays["columns"] = substrate.columns.to_numpy(float)
        with replacing(self._file(square)) as draft:
            np.savez(draft, allow_pickle=False, **arrays)
        return square, report

    def load(self, square: Square, *names: str) -> dict[str, np.ndarray]:
        """These arrays of a piece, or else all of them."""
        with np.load(self._file(square)) as piece:
            return {name: piece[name] for name in names or piece}

    def stored_cell_of(self, points: Floats) -> Ints:
        """The (column, row) of the stored cell that contains each point."""
        origin, step = self._stored_lattice()
        return np.floor((points - origin) / step).astype(int)

    def _stored_lattice(self) -> tuple[Floats, Floats]:
        """The origin and the step of the stored cells."""
        lattice = self.extent.lattice
        if self.recipe.coarsen > 1:
            return np.zeros(2), np.full(2, self.recipe.coarsen * lattice.cell_size)
        return np.array(lattice.origin), np.array(lattice.step)

    def _cells(self, square: Square) -> SiteCells:
        """The cells whose centres lie in the square."""
        extent = self.extent
        box = self._boxes_with_halo(np.array([square]))[0]
        if extent.outlines is None:
            shared = box.intersection(shapely.box(*extent.bounds))
            cells = SiteCells.within_bounds(extent.lattice, shared.bounds)
        else:
            parts = {site: outline.intersection(box) for site, outline in extent.outlines.items()}
            parts = {site: part for site, part in parts.items() if part.area}
            cells = SiteCells.within_sites(extent.lattice, parts, self.recipe.min_inside)
        square_of_cell = self.stored_cell_of(cells.centres) // self.side
        return cells[(square_of_cell == square).all(axis=1)]

    def _boxes_with_halo(self, squares: Ints) -> np.ndarray:
        """The squares with a halo of one stored cell, so that each of their cells lies within."""
        origin, step = self._stored_lattice()
        low = squares * self.side - 1
        high = (squares + 1) * self.side + 1
        return shapely.box(*(origin + low * step).T, *(origin + high * step).T)

    def _file(self, square: Square) -> Path:
        return self.folder / str(square[0]) / f"{square[1]}.npz"


class PieceSegment(NamedTuple):
    """One site's cells in one square. They are consecutive both in the piece and in the store."""

    square: Square
    site: int
    start_in_piece: int
    start_in_store: int
    size: int
    columns: list[str]  # of the piece


@dataclass(frozen=True, eq=False)
class PieceJoiner:
    """Copies the pieces' cells into one Zarr store, and adds their graph."""

    pieces: Pieces
    columns: list[str]
    sites: tuple[str, ...]
    store: Path

    def without_cells(self) -> Substrate:
        """A substrate with the store's sites, columns, types and CRS, but no cell."""
        lattice = self.pieces.extent.lattice
        empty = np.empty(0, np.int64)
        return Substrate(
            coords=np.empty((0, 2)),
            site=empty.astype(np.int32),
            site_names=self.sites,
            columns=pd.DataFrame(columns=self.columns, dtype=float),
            graph=from_edges(empty, empty, 0),
            eligible=empty.astype(bool),
            row=empty,
            cell_size=lattice.cell_size * self.pieces.recipe.coarsen,
            crs=lattice.crs.to_string(),
        )

    def create_store(self, size: int) -> None:
        """Create empty arrays for `size` cells, in place of any from an earlier attempt."""
        no_neighbours = np.empty((0, len(QUEEN_STEPS)), np.int32)
        like = substrate_store.stored_arrays(self.without_cells(), no_neighbours)
        substrate_store.create_arrays(self.store, like, size, CHUNK_SIZE)

    def write(self, units: range, own: list[PieceSegment], nearby: list[PieceSegment]) -> Ints:
        """The task of the second pass: store these units, and return their `site_totals`.

        The units lie in the segments `own`, and their neighbours in the segments `nearby`.
        """
        parts = [self._stored_arrays(segment) for segment in own]
        first = own[0].start_in_store
        wanted = slice(units.start - first, units.stop - first)
        arrays = {name: np.concatenate([part[name] for part in parts])[wanted] for name in parts[0]}
        arrays["row"] = np.arange(units.start, units.stop)
        arrays["neighbours"] = self._neighbours(arrays["coords"], arrays["site"], nearby)
        substrate_store.fill_arrays(self.store, arrays, units.start)
        degree = (arrays["neighbours"] >= 0).sum(axis=1)
        return site_totals(arrays["site"], arrays["eligible"], degree, len(self.sites))

    def _load(self, segment: PieceSegment, *names: str) -> dict[str, np.ndarray]:
        rows = slice(segment.start_in_piece, segment.start_in_piece + segment.size)
        piece = self.pieces.load(segment.square, *names)
        return {name: values[rows] for name, values in piece.items()}

    def _stored_arrays(self, segment: PieceSegment) -> dict[str, np.ndarray]:
        """The segment's arrays, with all the store's columns in the store's order."""
        arrays = self._load(segment, "coords", "eligible", "columns")
        measured = dict(zip(segment.columns, arrays["columns"].T, strict=True))
        columns = [
            measured[name] if name in measured else absent_column(measured, name, segment.size)
            for name in self.columns
        ]
        arrays["columns"] = np.column_stack(columns)
        arrays["site"] = np.full(segment.size, segment.site, np.int32)
        return arrays

    def _neighbours(self, coords: Floats, site: Ints, nearby: list[PieceSegment]) -> Ints:
        """A (cell, 8) array: each cell's queen neighbours in its site, ascending, and then -1."""
        sizes = [segment.size for segment in nearby]
        nearby_coords = np.concatenate([self._load(one, "coords")["coords"] for one in nearby])
        nearby_cell = self.pieces.stored_cell_of(nearby_coords)
        nearby_site = np.repeat([segment.site for segment in nearby], sizes)
        nearby_unit = np.concatenate([np.arange(one.size) + one.start_in_store for one in nearby])

        # Each (site, column, row) gets one integer key, with a margin of a cell on every side.
        low = nearby_cell.min(axis=0) - 1
        shape = (len(self.sites), *(nearby_cell.max(axis=0) - low + 2))

        def keys(sites: Ints, cells: Ints) -> pd.Index:
            return pd.Index(np.ravel_multi_index((sites, *(cells - low).T), shape))

        known = keys(nearby_site, nearby_cell)
        cell = self.pieces.stored_cell_of(coords)
        found = np.column_stack([known.get_indexer(keys(site, cell + s)) for s in QUEEN_STEPS])
        # A missing neighbour gets a number above every unit's, so that it sorts last.
        ordered = np.sort(np.where(found >= 0, nearby_unit[found], MAX_STORED_CELLS), axis=1)
        return np.where(ordered < MAX_STORED_CELLS, ordered, -1).astype(np.int32)


def _in_stored_order(reports: dict[Square, SquareReport], sites: list[str]) -> list[PieceSegment]:
    """Every segment: by site, and within a site by the Morton order of the squares."""
    squares = list(reports)
    order = np.argsort(z_order(np.array(squares, float)), kind="stable")
    site_code = {name: code for code, name in enumerate(sites)}
    by_square = []
    for position in order:
        square = squares[position]
        report = reports[square]
        start = 0
        for name, size in report.sites.items():
            segment = PieceSegment(
                square=square,
                site=site_code[name],
                start_in_piece=start,
                start_in_store=0,  # known once they are sorted
                size=size,
                columns=report.columns,
            )
            by_square.append(segment)
            start += size

    segments = []
    start = 0
    for segment in sorted(by_square, key=lambda segment: segment.site):  # a stable sort
        segments.append(segment._replace(start_in_store=start))
        start += segment.size
    return segments


def _write_tasks(
    segments: list[PieceSegment], size: int
) -> list[tuple[range, list[PieceSegment], list[PieceSegment]]]:
    """The arguments of each `PieceJoiner.write`. Each has whole chunks, so no two share one."""
    starts = [segment.start_in_store for segment in segments]
    by_place = {(segment.site, segment.square): segment for segment in segments}
    units_per_task = CHUNK_SIZE * CHUNKS_PER_TASK
    tasks = []
    for start in range(0, size, units_per_task):
        units = range(start, min(start + units_per_task, size))
        first = bisect_right(starts, units[0]) - 1
        last = bisect_right(starts, units[-1]) - 1
        own = segments[first : last + 1]
        places = {
            (segment.site, (segment.square[0] + across, segment.square[1] + up))
            for segment in own
            for across, up in product((-1, 0, 1), repeat=2)
        }
        nearby = [by_place[place] for place in sorted(places & by_place.keys())]
        tasks.append((units, own, nearby))
    return tasks


def _all_columns(reports: list[SquareReport], class_prefixes: tuple[str, ...]) -> list[str]:
    """The columns of all squares, which differ in their classes. A layer's classes are adjacent."""
    fullest_first = sorted((report.columns for report in reports), key=len, reverse=True)
    every_name = dict.fromkeys(name for columns in fullest_first for name in columns)
    by_layer: dict[str, list[str]] = {}
    for name in every_name:
        layer = next(filter(name.startswith, class_prefixes), name)
        by_layer.setdefault(layer, []).append(name)
    for layer, names in by_layer.items():
        check_class_count(layer.removesuffix("_is_"), len(names))
    return [name for names in by_layer.values() for name in sorted(names, key=class_order)]


def _fingerprint(recipe: Recipe) -> str:
    """A hash of the release, the resolved recipe, and its files' sizes and times.

    It names the pieces' folder, so that pieces from other inputs or releases are never used.
    """
    files = sorted(file for path in input_paths(recipe) for file in source_files(path).values())
    states = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    return digest(__version__, recipe.model_dump_json(), states)
