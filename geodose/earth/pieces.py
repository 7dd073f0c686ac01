"""One square of a large lattice, measured by a worker and kept on disk until all are joined."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from geodose.arrays import Floats, Ints
from geodose.atomic import replacing
from geodose.earth.build import as_substrate
from geodose.earth.cells import SiteCells
from geodose.earth.composites import NoScenes
from geodose.earth.measurements import Measurements
from geodose.earth.recipe import Recipe
from geodose.earth.survey import Extent, Sources
from geodose.io.read.bands import reading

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
