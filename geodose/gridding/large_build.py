"""A substrate of any size: workers measure it square by square, and write its chunks and graph.

One square of a large lattice, measured by a worker and kept on disk until all are joined.
"""

import json
import zipfile
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from geodose import __version__
from geodose.arrays import Floats, Ints
from geodose.atomic import replacing
from geodose.errors import InputError
from geodose.gridding.build import as_substrate, describe
from geodose.gridding.cells import SiteCells, check_count, no_cells
from geodose.gridding.measure import Extent, Sources
from geodose.gridding.measurements import Measurements, as_notes
from geodose.gridding.raster.composites import NoScenes
from geodose.gridding.raster.layers import check_class_count, no_data
from geodose.gridding.recipe import Recipe, locate
from geodose.io.read.bands import reading
from geodose.io.read.source import source_files
from geodose.seeds import digest
from geodose.spatial import substrate_store
from geodose.spatial.graph import from_edges
from geodose.spatial.substrate import Substrate, z_order

Square = tuple[int, int]
Report = dict[str, Any]  # JSON: what a piece holds


@dataclass(frozen=True, eq=False)
class Pieces:
    """Squares of `side` stored cells. No coarse cell straddles two."""

    recipe: Recipe
    recipe_folder: Path
    extent: Extent
    side: int
    folder: Path

    @property
    def _grid(self) -> tuple[Floats, Floats]:
        """The corner and the size of the stored cells."""
        lattice = self.extent.lattice
        if self.recipe.coarsen > 1:
            return np.zeros(2), np.full(2, self.recipe.coarsen * lattice.cell_size)
        return np.array(lattice.origin), np.array(lattice.step)

    def cell_of(self, points: Floats) -> Ints:
        corner, size = self._grid
        return np.floor((points - corner) / size).astype(int)

    def squares(self) -> list[Square]:
        """Those that may hold a cell."""
        low, high = self.cell_of(np.reshape(self.extent.bounds, (2, 2))) // self.side
        axes = (range(first - 1, last + 2) for first, last in zip(low, high, strict=True))
        every = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        land = list((self.extent.outlines or {"": shapely.box(*self.extent.bounds)}).values())
        met = shapely.STRtree(self._boxes(every)).query(land, "intersects")[1]
        return [(int(i), int(j)) for i, j in every[np.unique(met)]]

    def measure(self, square: Square) -> tuple[Square, Report]:
        """A sound piece from an earlier attempt is kept."""
        try:
            return square, json.loads(str(self.load(square)["report"]))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            with reading():
                report, arrays = self._measured(square)
        with replacing(self._file(square)) as draft:
            np.savez(draft, allow_pickle=False, report=json.dumps(report), **arrays)
        return square, report

    def load(self, square: Square, *names: str) -> dict[str, np.ndarray]:
        with np.load(self._file(square)) as piece:
            return {name: piece[name] for name in names or piece}

    def _measured(self, square: Square) -> tuple[Report, dict[str, np.ndarray]]:
        sources, cells = Sources(self.recipe, self.recipe_folder), self._cells(square)
        if not len(cells):
            return {"sites": {}, "with_data": []}, {}
        cells, measured = sources.measure_layers(cells)
        with_data = {c.name for c in sources.covariates} - measured.without_data.keys()
        report: Report = {"sites": {}, "with_data": sorted(with_data)}
        if not len(cells):
            return report, {}
        self._add_absent_classes(measured, class_prefixes(sources), len(cells))
        try:
            sources.measure_the_rest(cells, measured)
        except NoScenes as error:  # other squares may have some
            report["no_scenes"] = str(error)
            measured.passes["has scenes"] = np.zeros(len(cells), bool)
        land = as_substrate(self.recipe, cells, measured)
        report |= {
            "sites": dict(zip(land.site_names, np.bincount(land.site).tolist(), strict=True)),
            "columns": list(land.columns),
            "screened": len(cells),
            "failed": measured.failed,
            "counted": measured.counted,
            "skipped_items": sorted(measured.skipped_items),
            "years": measured.years,
            "quality": measured.quality,
        }
        values = land.columns.to_numpy(float)
        return report, {"coords": land.coords, "eligible": land.eligible, "columns": values}

    def _cells(self, square: Square) -> SiteCells:
        extent, box = self.extent, self._boxes(np.array([square]))[0]
        if extent.outlines is None:
            shared = box.intersection(shapely.box(*extent.bounds))
            cells = SiteCells.within_bounds(extent.lattice, shared.bounds)
        else:
            near = {site: outline.intersection(box) for site, outline in extent.outlines.items()}
            near = {site: part for site, part in near.items() if part.area}
            cells = SiteCells.within_sites(extent.lattice, near, self.recipe.min_inside)
        return cells[(self.cell_of(cells.centres) // self.side == square).all(axis=1)]

    def _boxes(self, squares: Ints) -> np.ndarray:
        """A cell wider than the squares, so that each of their cells lies wholly within."""
        corner, size = self._grid
        low, high = squares * self.side - 1, (squares + 1) * self.side + 1
        return shapely.box(*(corner + low * size).T, *(corner + high * size).T)

    def _add_absent_classes(self, measured: Measurements, prefixes: list[str], size: int) -> None:
        """A derived column may need a class that this square lacks."""
        for rule in self.recipe.derived.values():
            for name in rule.difference or rule.mean or rule.max or ():
                if name not in measured.columns and name.startswith(tuple(prefixes)):
                    measured.add(name, absent_class(measured.columns, name, size))

    def _file(self, square: Square) -> Path:
        return self.folder / str(square[0]) / f"{square[1]}.npz"


def class_prefixes(sources: Sources) -> list[str]:
    return [f"{c.name}_is_" for c in sources.covariates if c.settings.kind == "categorical"]


def absent_class(columns: dict[str, Floats], name: str, size: int) -> Floats:
    """A class's share is zero wherever its layer has data. Any other column is unknown."""
    layer = name.rpartition("_is_")[0]
    others = (values for other, values in columns.items() if other.startswith(f"{layer}_is_"))
    return 0 * next(others, np.full(size, np.nan))


SIDE = 256
CHUNK_SIZE, CHUNKS_A_TASK = 65_536, 4
MAX_STORED_CELLS = 2_000_000_000  # neighbours are stored in 32 bits
AROUND = np.array([step for step in product((-1, 0, 1), repeat=2) if any(step)])

Each = Callable[[str, Callable[..., Any], Sequence[tuple[Any, ...]]], Iterator[Any]]


class CellRun(NamedTuple):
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

    def write(self, units: range, own: list[CellRun], beside: list[CellRun]) -> Ints:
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

    def _cells(self, run: CellRun) -> dict[str, np.ndarray]:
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

    def _neighbours(self, coords: np.ndarray, site: Ints, beside: list[CellRun]) -> Ints:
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


def _in_spatial_order(reports: dict[Square, Report], sites: list[str]) -> list[CellRun]:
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
        runs.append(CellRun(square, site, in_piece, stored, size, reports[square]["columns"]))
        stored += size
    return runs


def _shares_of_work(
    runs: list[CellRun], size: int
) -> Iterator[tuple[range, list[CellRun], list[CellRun]]]:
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
