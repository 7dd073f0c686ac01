"""A substrate of any size: workers measure it square by square, and write its chunks and graph."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geodose import __version__
from geodose.arrays import Ints
from geodose.earth.build import describe
from geodose.earth.cells import check_count, no_cells
from geodose.earth.layers import check_class_count, no_data
from geodose.earth.measurements import as_notes
from geodose.earth.pieces import Pieces, Report, Square, absent_class, class_prefixes
from geodose.earth.recipe import Recipe
from geodose.earth.recipe_file import locate
from geodose.earth.survey import Extent, Sources
from geodose.errors import InputError
from geodose.io.read.bands import reading
from geodose.io.read.source import source_files
from geodose.seeds import digest
from geodose.spatial import substrate_store
from geodose.spatial.graph import from_edges
from geodose.spatial.substrate import Substrate, z_order

SIDE = 256
CHUNK_SIZE, CHUNKS_A_TASK = 65_536, 4
MAX_STORED_CELLS = 2_000_000_000  # neighbours are stored in 32 bits
AROUND = np.array([step for step in product((-1, 0, 1), repeat=2) if any(step)])

Each = Callable[[str, Callable[..., Any], Sequence[tuple[Any, ...]]], Iterator[Any]]


class Run(NamedTuple):
    """One site's cells in one square, which lie together in the piece and in the store."""

    square: Square
    site: int
    in_piece: int  # where they start
    in_store: int
    size: int
    columns: list[str]  # of the piece


@reading()
def find_extent(recipe: Recipe, folder: Path) -> Extent:
    extent = Sources(recipe, folder).extent()
    check_count(extent.cell_count, MAX_STORED_CELLS)
    return extent


def build_large(recipe: Recipe, folder: Path, extent: Extent, work: Path, each: Each) -> Path:
    """The finished store, in the folder `work`. That keeps the pieces, for a build that resumes."""
    folder = folder.absolute()  # workers have a current folder of their own
    with reading():
        sources = Sources(recipe, folder)
    side, name = max(SIDE // recipe.coarsen, 1), _fingerprint(recipe, folder)
    pieces = Pieces(recipe, folder, extent, side, work / name)
    squares = [(square,) for square in pieces.squares()]
    reports: dict[Square, Report] = dict(sorted(each("measure cells", pieces.measure, squares)))
    with_data = {name for report in reports.values() for name in report["with_data"]}
    for covariate in sources.covariates:
        if covariate.name not in with_data:
            raise no_data(covariate.bands[0].source)
    reports = {square: report for square, report in reports.items() if report["sites"]}
    if not reports:
        raise no_cells(extent.lattice, recipe.min_inside)
    if all("no_scenes" in report for report in reports.values()):
        raise InputError(next(iter(reports.values()))["no_scenes"])

    sites = sorted({site for report in reports.values() for site in report["sites"]})
    runs = _in_spatial_order(reports, sites)
    size, columns = (
        runs[-1].in_store + runs[-1].size,
        _all_columns(reports, class_prefixes(sources)),
    )
    joiner = Joiner(pieces, columns, tuple(sites), work / "substrate.zarr")
    nothing, no_neighbours = joiner.empty(), np.empty((0, len(AROUND)), np.int32)
    like = substrate_store.stored_arrays(nothing, no_neighbours)
    substrate_store.create_arrays(joiner.path, like, size, CHUNK_SIZE)
    totals = sum(each("write cells", joiner.write, list(_shares_of_work(runs, size))))
    attrs = _description(recipe, reports, dict(zip(sites, np.asarray(totals), strict=True)), extent)
    substrate_store.describe_store(joiner.path, replace(nothing, attrs=attrs))
    return joiner.path


@dataclass(frozen=True, eq=False)
class Joiner:
    pieces: Pieces
    columns: list[str]
    sites: tuple[str, ...]
    path: Path

    def empty(self) -> Substrate:
        lattice, none = self.pieces.extent.lattice, np.empty(0, np.int64)
        return Substrate(
            coords=np.empty((0, 2)),
            site=none.astype(np.int32),
            site_names=self.sites,
            columns=pd.DataFrame(columns=self.columns, dtype=float),
            graph=from_edges(none, none, 0),
            eligible=none.astype(bool),
            row=none,
            cell_size=lattice.cell_size * self.pieces.recipe.coarsen,
            crs=lattice.crs.to_string(),
        )

    def write(self, units: range, own: list[Run], beside: list[Run]) -> Ints:
        """These units, which lie in `own`. Gives each site's cells, eligible cells and degrees."""
        parts = [self._cells(run) for run in own]
        wanted = slice(units.start - own[0].in_store, units.stop - own[0].in_store)
        arrays = {name: np.concatenate([part[name] for part in parts])[wanted] for name in parts[0]}
        arrays["row"] = np.arange(units.start, units.stop)
        arrays["neighbours"] = self._neighbours(arrays["coords"], arrays["site"], beside)
        substrate_store.fill_arrays(self.path, arrays, units.start)
        weights = None, arrays["eligible"], (arrays["neighbours"] >= 0).sum(axis=1)
        counts = [np.bincount(arrays["site"], weight, len(self.sites)) for weight in weights]
        return np.column_stack(counts).astype(np.int64)

    def _cells(self, run: Run) -> dict[str, np.ndarray]:
        piece = self.pieces.load(run.square, "coords", "eligible", "columns")
        cells = {name: v[run.in_piece : run.in_piece + run.size] for name, v in piece.items()}
        known = dict(zip(run.columns, cells["columns"].T, strict=True))
        columns = [
            known[n] if n in known else absent_class(known, n, run.size) for n in self.columns
        ]
        return cells | {
            "columns": np.column_stack(columns),
            "site": np.full(run.size, run.site, np.int32),
        }

    def _neighbours(self, coords: np.ndarray, site: Ints, beside: list[Run]) -> Ints:
        """In ascending order, and then -1."""
        theirs = [
            self.pieces.load(r.square, "coords")["coords"][r.in_piece :][: r.size] for r in beside
        ]
        cells = self.pieces.cell_of(np.concatenate(theirs))
        their_site = np.repeat([run.site for run in beside], [run.size for run in beside])
        unit = np.concatenate([np.arange(run.size) + run.in_store for run in beside])
        low = cells.min(axis=0) - 1
        shape = len(self.sites), *(cells.max(axis=0) - low + 2)
        known = pd.Index(np.ravel_multi_index((their_site, *(cells - low).T), shape))
        own = self.pieces.cell_of(coords) - low
        keys = [np.ravel_multi_index((site, *(own + step).T), shape) for step in AROUND]
        found = np.column_stack([known.get_indexer(pd.Index(key)) for key in keys])
        ordered = np.sort(np.where(found >= 0, unit[found], MAX_STORED_CELLS), axis=1)
        return np.where(ordered < MAX_STORED_CELLS, ordered, -1).astype(np.int32)


def _in_spatial_order(reports: dict[Square, Report], sites: list[str]) -> list[Run]:
    squares, runs, stored = list(reports), [], 0
    along = [
        squares[number] for number in np.argsort(z_order(np.array(squares, float)), kind="stable")
    ]
    found = []
    for rank, square in enumerate(along):
        in_piece = 0
        for name, size in reports[square]["sites"].items():
            found.append((sites.index(name), rank, square, in_piece, size))
            in_piece += size
    for site, _, square, in_piece, size in sorted(found):
        runs.append(Run(square, site, in_piece, stored, size, reports[square]["columns"]))
        stored += size
    return runs


def _shares_of_work(runs: list[Run], size: int) -> Iterator[tuple[range, list[Run], list[Run]]]:
    """Whole chunks, the runs that fill them, and the runs that their neighbours may lie in."""
    starts, at = [run.in_store for run in runs], {(run.site, run.square): run for run in runs}
    for start in range(0, size, CHUNK_SIZE * CHUNKS_A_TASK):
        units = range(start, min(start + CHUNK_SIZE * CHUNKS_A_TASK, size))
        own = runs[bisect_right(starts, units[0]) - 1 : bisect_right(starts, units[-1])]
        near = {
            (run.site, (run.square[0] + across, run.square[1] + up))
            for run in own
            for across, up in product((-1, 0, 1), repeat=2)
        }
        yield units, own, [at[key] for key in sorted(near & at.keys())]


def _all_columns(reports: dict[Square, Report], prefixes: list[str]) -> list[str]:
    """Squares differ in the classes that they hold. A layer's classes stay together, in order."""
    fullest_first = sorted(
        (report["columns"] for report in reports.values()), key=len, reverse=True
    )
    by_layer: dict[str, set[str]] = {}
    for name in dict.fromkeys(name for columns in fullest_first for name in columns):
        by_layer.setdefault(next(filter(name.startswith, prefixes), name), set()).add(name)
    for layer, names in by_layer.items():
        check_class_count(layer.removesuffix("_is_"), len(names))
    return [
        name for names in by_layer.values() for name in sorted(names, key=lambda n: (len(n), n))
    ]


def _description(
    recipe: Recipe, reports: dict[Square, Report], totals: dict[str, Ints], extent: Extent
) -> dict[str, Any]:
    failed: Counter[str] = Counter()
    counted: Counter[str] = Counter()
    skipped_items: set[str] = set()  # an item may reach into many squares
    years: dict[str, int] = {}
    for report in reports.values():
        failed.update(report["failed"])
        counted.update(report["counted"])
        skipped_items.update(report.get("skipped_items", ()))
        years |= report["years"]
    sites = {
        site: {"cells": int(cells), "eligible": int(eligible), "edges": int(degrees) // 2}
        for site, (cells, eligible, degrees) in totals.items()
    }
    screened = sum(report["screened"] for report in reports.values())
    counts = {"sites": sites, "screened": screened, "failed": dict(failed)}
    quality = max((report["quality"] for report in reports.values()), key=len)
    notes = extent.notes_given(sites) + as_notes(counted, skipped_items)
    return describe(recipe, years, quality, counts, notes)


def _fingerprint(recipe: Recipe, folder: Path) -> str:
    """Of the recipe, and of its files' sizes and times, so that no stale piece is ever used."""
    tables = [recipe.footprints, *recipe.layers, *recipe.stacks, recipe.dea]
    paths = [locate(table.path, folder) for table in tables if table and table.path]
    if recipe.dea and recipe.dea.stac and (catalogue := folder / recipe.dea.stac).exists():
        paths.append(catalogue)
    files = sorted(file for path in paths for file in source_files(path).values())
    about = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    return digest(__version__, recipe.model_dump_json(), about)
