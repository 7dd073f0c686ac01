"""The steps of every build: measure the cells square by square, check the squares, describe them.

A build in memory has a single square, which contains every cell. `large_build` gives many squares
to workers, and joins them on disk.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import InputError
from geodose.gridding.cells import Measurements, SiteCells
from geodose.gridding.raster.composites import NoScenes
from geodose.gridding.raster.dea import skipped_item_notes
from geodose.gridding.recipe import Recipe
from geodose.gridding.sources import Sources
from geodose.spatial.graph import queen
from geodose.spatial.substrate import Substrate, coarsen


@dataclass
class SquareReport:
    """What was found in one square. Every field can be stored as JSON."""

    # The raster layers that have no data here. None if the square had no cell to measure.
    without_data: list[str] | None = None
    no_scenes: str | None = None  # why a composite could not be made here
    sites: dict[str, int] = field(default_factory=dict)  # the cells of each, in the square's order
    columns: list[str] = field(default_factory=list)
    absent_classes: list[str] = field(default_factory=list)  # columns that were added as zeros
    screened: int = 0  # the number of cells before coarsening
    # The rest are as in Measurements.
    failed: dict[str, int] = field(default_factory=dict)
    counted: dict[str, int] = field(default_factory=dict)
    skipped_items: list[str] = field(default_factory=list)
    years: dict[str, int] = field(default_factory=dict)
    quality: list[str] = field(default_factory=list)


def build_in_memory(written: Recipe, sources: Sources) -> Substrate:
    """The substrate as one square. `written` is the recipe as the user gave it, for the record."""
    substrate, report = measure_square(sources, sources.all_cells(), is_only_square=True)
    check_squares(sources, [report])
    assert substrate is not None  # the check has raised otherwise
    degree = np.diff(substrate.graph.indptr)
    totals = site_totals(substrate.site, substrate.eligible, degree, len(substrate.site_names))
    by_site = dict(zip(substrate.site_names, totals, strict=True))
    return replace(substrate, attrs=describe(written, sources, [report], by_site))


def measure_square(
    sources: Sources, cells: SiteCells, *, is_only_square: bool
) -> tuple[Substrate | None, SquareReport]:
    """Measure every column in these cells. There is no substrate if no cell is kept.

    What one square lacks, another may have. So a lack of cells, data or scenes is only reported
    here, and `check_squares` raises the error.
    """
    if not len(cells):
        return None, SquareReport()
    cells, measured = sources.measure_layers(cells)
    if not len(cells) or (is_only_square and measured.without_data):
        return None, SquareReport(without_data=measured.without_data)
    absent_classes = [] if is_only_square else _add_absent_classes(sources, measured, len(cells))
    no_scenes = None
    try:
        sources.measure_the_rest(cells, measured)
    except NoScenes as error:
        no_scenes = str(error)
        measured.passes["has scenes"] = np.zeros(len(cells), bool)

    substrate = _as_substrate(cells, measured)
    if sources.recipe.coarsen > 1:
        substrate = coarsen(substrate, sources.recipe.coarsen)
    site_sizes = np.bincount(substrate.site).tolist()
    return substrate, SquareReport(
        without_data=measured.without_data,
        no_scenes=no_scenes,
        sites=dict(zip(substrate.site_names, site_sizes, strict=True)),
        columns=list(substrate.columns),
        absent_classes=absent_classes,
        screened=len(cells),
        failed=measured.failed,
        counted=dict(measured.counted),
        skipped_items=sorted(measured.skipped_items),
        years=measured.years,
        quality=measured.quality,
    )


def check_squares(sources: Sources, reports: Sequence[SquareReport]) -> None:
    """Raise if every square lacks a layer's data, cells, scenes, or a class that is needed."""
    lacking = [report.without_data for report in reports if report.without_data is not None]
    for covariate in sources.covariates:
        if lacking and all(covariate.name in names for names in lacking):
            raise InputError(
                f"{covariate.bands[0].source} has no data in any cell. "
                "Check that it covers the same ground as the other inputs, and check its `crs`."
            )
    with_cells = [report for report in reports if report.sites]
    if not with_cells:
        raise InputError(
            f"No cell of {sources.extent.lattice.step[0]:g} m lies "
            f"{sources.recipe.min_inside:.0%} inside the footprints or rasters. "
            "Check that they overlap, or lower cell_size or min_inside."
        )
    if all(report.no_scenes for report in with_cells):
        raise InputError(with_cells[0].no_scenes)
    for name in with_cells[0].absent_classes:
        if all(name in report.absent_classes for report in with_cells):
            raise InputError(
                f"A derived column needs {name!r}, but no cell has that class. Check its name."
            )


def site_totals(site: Ints, eligible: Bools, degree: Ints, site_count: int) -> Ints:
    """A (site, 3) array: the cells, the eligible cells, and the sum of the cells' degrees."""
    totals = [np.bincount(site, weight, site_count) for weight in (None, eligible, degree)]
    return np.column_stack(totals).astype(np.int64)


def describe(
    written: Recipe, sources: Sources, reports: Sequence[SquareReport], totals: Mapping[str, Ints]
) -> dict[str, Any]:
    """The substrate's `attrs`, from the squares that have cells and each site's `site_totals`.

    The recipe is recorded as written, since the value of a $VARIABLE in it may be secret.
    """
    failed: Counter[str] = Counter()
    counted: Counter[str] = Counter()
    skipped_items: set[str] = set()  # a set, since an item may overlap many squares
    years: dict[str, int] = {}
    for report in reports:
        failed.update(report.failed)
        counted.update(report.counted)
        skipped_items.update(report.skipped_items)
        years |= report.years

    counts: dict[str, Any] = {
        "sites": {
            site: {"cells": int(cells), "eligible": int(eligible), "edges": int(degrees) // 2}
            for site, (cells, eligible, degrees) in totals.items()
        },
        "screened": sum(report.screened for report in reports),
        "failed": dict(failed),
    }
    if sources.vector_layers:
        counts["layers"] = [layer.counts() for layer in sources.vector_layers]

    notes = [note for layer in sources.vector_layers for note in layer.notes]
    notes += sources.extent.notes_given(totals)
    notes += [sentence.format(f"{count:,}") for sentence, count in counted.items() if count]
    notes += skipped_item_notes(skipped_items)
    return {
        "label": written.label,
        "recipe": written.model_dump(mode="json", exclude_none=True),
        "years": years,
        # A square without scenes lacks the composites' columns.
        "quality_columns": max((report.quality for report in reports), key=len),
        "counts": counts,
        "notes": notes,
    }


def absent_column(columns: Mapping[str, Floats], name: str, size: int) -> Floats:
    """The values of a column that a square with these `columns` lacks.

    A class's share is zero wherever its layer has data. Any other column is unknown.
    """
    layer = name.rpartition("_is_")[0]
    for other, values in columns.items():
        if other.startswith(f"{layer}_is_"):
            return 0 * values  # NaN stays NaN
    return np.full(size, np.nan)


def _add_absent_classes(sources: Sources, measured: Measurements, size: int) -> list[str]:
    """A derived column may need the share of a class that occurs only in other squares.

    Returns the names of the columns that were added.
    """
    added = []
    for rule in sources.recipe.derived.values():
        for name in rule.inputs:
            if name not in measured.columns and name.startswith(sources.class_prefixes):
                measured.add(name, absent_column(measured.columns, name, size))
                added.append(name)
    return added


def _as_substrate(cells: SiteCells, measured: Measurements) -> Substrate:
    """The cells with a queen graph within each site. Those that pass every screen are eligible."""
    _, site_codes = np.unique(cells.site, return_inverse=True)
    eligible = np.ones(len(cells), bool)
    for passed in measured.passes.values():
        eligible &= passed
    return Substrate.build(
        cells.centres,
        measured.columns,
        site=cells.site,
        graph=queen(cells.centres, site_codes, cells.lattice.step),
        eligible=eligible,
        cell_size=cells.lattice.cell_size,
        crs=cells.lattice.crs.to_string(),
    )
