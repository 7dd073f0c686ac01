"""From a recipe to a substrate."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from geodose.errors import require
from geodose.gridding.measurements import Measurements
from geodose.gridding.recipe import Recipe, read_recipe, validate
from geodose.spatial.graph import queen
from geodose.spatial.substrate import Substrate, coarsen

if TYPE_CHECKING:
    from geodose.gridding.cells import SiteCells
    from geodose.gridding.vector.layers import LayerRows

GEO_PACKAGES = ("geopandas", "rasterio", "netCDF4", "pystac_client")


def build_substrate(recipe: str | Path | Mapping[str, Any]) -> Substrate:
    """Grid footprints, rasters, points and polygons to cells, as `geodose substrate` does.

    It works in memory, and needs the `geo` extra.

    Args:
        recipe: A TOML file, a bundled recipe's name, or a dictionary with the same keys. Relative
            paths start from the file's folder, or else from the current one.

    Returns:
        The cells, with `coords`, `columns`, `site`, `graph`, `eligible`, `cell_size`, `crs`, and
            `attrs` that record how they were made.

    Examples:
        >>> geodose.example_trial().to_csv("points.csv", index=False)
        >>> layer = {"path": "points.csv", "columns": ["yield"]}
        >>> recipe = {"crs": "EPSG:3035", "cell_size": 20, "points": [layer]}
        >>> cells = geodose.build_substrate(recipe)
        >>> len(cells), list(cells.columns)
        (300, ['inside', 'yield', 'yield_count'])
    """
    if isinstance(recipe, Mapping):
        return build_in(Path(), validate(recipe, "The recipe"))[0]
    settings, folder = read_recipe(recipe)
    return build_in(folder, validate(settings, str(recipe)))[0]


def build_in(folder: Path, recipe: Recipe) -> tuple[Substrate, list["LayerRows"]]:
    """Of a recipe whose relative paths start from `folder`. Its points and polygons come too."""
    require_packages()
    from geodose.gridding.measure import (
        measure_cells,  # only now that its packages are known to be there
    )

    cells, measured, features, notes = measure_cells(recipe, folder)
    substrate = as_substrate(recipe, cells, measured)
    counts = {"sites": _site_counts(substrate), "screened": len(cells), "failed": measured.failed}
    if features:
        counts["layers"] = [layer.counts() for layer in features]
    attrs = describe(recipe, measured.years, measured.quality, counts, notes)
    return replace(substrate, attrs=attrs), features


def require_packages() -> None:
    for package in GEO_PACKAGES:
        require(package, "Building a substrate")


def as_substrate(recipe: Recipe, cells: "SiteCells", measured: Measurements) -> Substrate:
    site = np.unique(cells.site, return_inverse=True)[1]
    substrate = Substrate.build(
        cells.centres,
        measured.columns,
        site=cells.site,
        graph=queen(cells.centres, site, cells.lattice.step),
        eligible=np.all([np.ones(len(cells), bool), *measured.passes.values()], axis=0),
        cell_size=cells.lattice.cell_size,
        crs=cells.lattice.crs.to_string(),
    )
    return coarsen(substrate, recipe.coarsen) if recipe.coarsen > 1 else substrate


def describe(
    recipe: Recipe,
    years: dict[str, int],
    quality: list[str],
    counts: dict[str, Any],
    notes: list[str],
) -> dict[str, Any]:
    """A built substrate's `attrs`."""
    return {
        "label": recipe.label,
        "recipe": recipe.model_dump(mode="json", exclude_none=True),
        "years": years,
        "quality_columns": quality,
        "counts": counts,
        "notes": notes,
    }


def _site_counts(substrate: Substrate) -> dict[str, dict[str, int]]:
    degree = np.diff(substrate.graph.indptr)
    weights = {"cells": None, "eligible": substrate.eligible, "edges": degree / 2}
    totals = {key: np.bincount(substrate.site, weight) for key, weight in weights.items()}
    return {
        name: {key: int(total[code]) for key, total in totals.items()}
        for code, name in enumerate(substrate.site_names)
    }
