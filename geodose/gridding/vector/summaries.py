"""Points and polygons as columns of cells: a robust summary and a count for each."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import InputError
from geodose.gridding.cells import NOWHERE, SiteCells
from geodose.gridding.measurements import Measurements
from geodose.gridding.recipe import Monitor, PointLayer, Rates
from geodose.gridding.vector.layers import LayerRows, clean
from geodose.models.dose_space import usual_span

SLIVER = 1e-6  # of a cell: what rounding leaves where a polygon ends on its edge
# By default, in units of the layer's own spacing:
REACH_OF_A_RATE = 0.75  # half a swath, and some play
REACH_OF_A_SAMPLE = 1.5
SAMPLES_AVERAGED = 8
CELLS_BESIDE_A_PASS = 2.5  # within which a monitor's features, but not its outcome, are filled in


def measure_features(layers: Sequence[LayerRows], cells: SiteCells, into: Measurements) -> None:
    """Monitors must come first, since rates are judged where the outcome was measured."""
    spots = np.empty((0, 2))
    for layer in layers:
        if isinstance(layer.settings, Monitor):
            _measure_monitor(layer, layer.settings, cells, into)
            spots = np.vstack([spots, layer.points[layer.kept]])
        elif isinstance(layer.settings, Rates):
            _measure_rates(layer, layer.settings, cells, spots, into)
        elif isinstance(layer.settings, PointLayer):
            _measure_samples(layer, layer.settings, cells, into)
        else:
            _measure_polygons(layer, cells, into)
        if not layer.kept.any():
            fates = ", ".join(f"{count:,} {fate}" for fate, count in layer.fates().items())
            raise InputError(
                f"{layer.name} has nothing left in any cell: {fates}. Check its "
                "column and its `crs`, and that it covers the same ground as the other inputs."
            )


def _measure_monitor(
    layer: LayerRows, rules: Monitor, cells: SiteCells, into: Measurements
) -> None:
    cell, outcome = cells.holding(layer.points), layer.numbers[layer.main]
    layer.leave_out(cell == NOWHERE, "outside the cells")
    layer.leave_out(np.isnan(outcome), "no value")
    clean(layer, rules)
    # A bad reading of the yield says nothing against the elevation that was logged with it.
    for name, values in (layer.numbers | layer.classes).items():
        summary, count = _summary(
            layer, name, cell, cells, layer.kept if values is outcome else None
        )
        if values is outcome:
            summary[count < rules.min_points] = np.nan
            logged = np.bincount(cell[cell != NOWHERE], minlength=len(cells)) > 0
            layer.cell_counts = {
                "measured": int(np.isfinite(summary).sum()),
                "too few points kept": int((logged & np.isnan(summary)).sum()),
                "no point": int((~logged).sum()),
            }
        else:
            known, empty = layer.placed & np.isfinite(values), count == 0
            reach = CELLS_BESIDE_A_PASS * cells.lattice.cell_size
            summary[empty] = _interpolated(
                layer.points[known], values[known], cells.centres[empty], reach
            )
        _add(into, layer, name, summary, count)


def _measure_samples(
    layer: LayerRows, rules: PointLayer, cells: SiteCells, into: Measurements
) -> None:
    """A sample outside the cells still speaks of those beside it."""
    cell = cells.holding(layer.points)
    reach = REACH_OF_A_SAMPLE * layer.spacing if rules.reach is None else rules.reach
    columns = layer.numbers | layer.classes
    layer.leave_out(np.isnan(np.fmax.reduce(list(columns.values()))), "no value")
    kept, far = layer.kept, np.zeros(len(cell), bool)
    far[kept] = KDTree(cells.centres).query(layer.points[kept])[0] > reach
    layer.leave_out(far & (cell == NOWHERE), "outside the cells")
    for name, values in columns.items():
        summary, count = _summary(layer, name, cell, cells)
        known, empty = layer.kept & np.isfinite(values), count == 0
        summary[empty] = _interpolated(
            layer.points[known], values[known], cells.centres[empty], reach
        )
        if name == layer.main:
            layer.cell_counts = {
                "measured": int((~empty).sum()),
                f"interpolated within {reach:.3g} m": int((empty & np.isfinite(summary)).sum()),
                "no point within reach": int(np.isnan(summary).sum()),
            }
        _add(into, layer, name, summary, count)


def _interpolated(points: Floats, values: Floats, at: Floats, reach: float) -> Floats:
    """By inverse squared distance, from the nearest points within reach."""
    distance, found = KDTree(points).query(at, SAMPLES_AVERAGED, distance_upper_bound=reach)
    weight = 1 / np.maximum(distance, 1e-9) ** 2  # one out of reach is at infinity
    total = weight.sum(axis=1)
    return (weight * np.append(values, 0.0)[found]).sum(axis=1) / np.where(total, total, np.nan)


def _measure_polygons(layer: LayerRows, cells: SiteCells, into: Measurements) -> None:
    cell, row, share = _overlaps(layer, cells)
    for name, values in (layer.numbers | layer.classes).items():
        known = np.isfinite(values[row])
        some = cell[known], values[row[known]], share[known], len(cells)
        summary = _weighted_mean(*some) if name in layer.classes else _weighted_median(*some)
        if name == layer.main:
            covered = int(np.isfinite(summary).sum())
            layer.cell_counts = {"measured": covered, "in no polygon": len(cells) - covered}
        _add(into, layer, name, summary, np.bincount(cell[known], minlength=len(cells)))


def _measure_rates(
    layer: LayerRows, rules: Rates, cells: SiteCells, spots: Floats, into: Measurements
) -> None:
    """`spots` are the monitors' kept points."""
    name, values = layer.main, layer.numbers[layer.main]
    layer.leave_out(np.isnan(values), "no value")
    if layer.polygons is None:
        own = cells.holding(layer.points)
        rate, count = _summary(layer, name, own, cells)
        inside = layer.kept & (own != NOWHERE)
        cell, given = _rates_at_spots(layer, rules, cells, own, spots)
        # A cell between two of the spreader's passes holds none of its points.
        between = pd.Series(given).groupby(cell).quantile(interpolation="lower")
        rate = np.where(count > 0, rate, between.reindex(range(len(cells))))
        at_points = (own[inside], values[inside]), (cell, given)
        evidence = [(cell, given, 1 / np.bincount(cell)[cell]) for cell, given in at_points]
    else:
        cell, row, share = _overlaps(layer, cells)
        rate = _weighted_median(cell, values[row], share, len(cells))
        count = np.bincount(cell, minlength=len(cells))
        # Ground in no plot is at another rate too, and ground in two counts once.
        covered = np.maximum(np.bincount(cell, share, len(cells)), 1)
        evidence = [(cell, values[row], share / covered[cell])]
    tolerance, straddles = rules.tolerance * _range_of(values, rate), np.zeros(len(cells), bool)
    for cell, given, share in evidence:
        alike = np.bincount(cell, share * (np.abs(given - rate[cell]) <= tolerance), len(cells))
        straddles[cell] |= (np.isfinite(rate) & (alike < 1 - rules.max_mixed - SLIVER))[cell]
    fate = "kept" if rules.keep_straddling else "left out"
    layer.cell_counts = {
        "one rate": int((np.isfinite(rate) & ~straddles).sum()),
        f"straddling two rates, {fate}": int(straddles.sum()),
        "no rate": int(np.isnan(rate).sum()),
    }
    # Without a dose a cell is fitted on by nothing, but is still on the maps.
    _add(
        into,
        layer,
        name,
        rate if rules.keep_straddling else np.where(straddles, np.nan, rate),
        count,
    )
    into.add(f"{name}_straddles", straddles * 1.0, quality=True)


def _range_of(given: Floats, by_cell: Floats) -> float:
    """The rates' range. A few wild readings must not widen it beyond a high rate of the cells."""
    dosed = np.abs(by_cell[np.isfinite(by_cell) & (by_cell != 0)])
    high = np.quantile(dosed, 0.95) if len(dosed) else np.inf
    return float(min(usual_span(given), high))


def _rates_at_spots(
    layer: LayerRows, rules: Rates, cells: SiteCells, own: Ints, spots: Floats
) -> tuple[Ints, Floats]:
    """Each spot's cell, and its nearest rate or NaN. A cell without any point uses its centre.

    `own` is the cell of each of the layer's points.
    """
    cell = cells.holding(spots)
    bare = np.setdiff1d(np.arange(len(cells)), np.append(cell, own[layer.kept]))
    spots = np.vstack([spots[cell != NOWHERE], cells.centres[bare]])
    cell = np.append(cell[cell != NOWHERE], bare)
    reach = REACH_OF_A_RATE * layer.spacing if rules.reach is None else rules.reach
    if not reach:
        spots, cell = spots[:0], cell[:0]
    rows, values = np.flatnonzero(layer.kept), layer.numbers[layer.main]
    rows = rows[np.lexsort((values[rows], *layer.points[rows].T))]
    nearest = KDTree(layer.points[rows]).query(spots, distance_upper_bound=reach)[1]
    used = np.isin(np.arange(len(values)), np.append(rows, NOWHERE)[nearest])
    layer.leave_out(~used & (own == NOWHERE), "outside the cells")
    return cell, np.append(values[rows], np.nan)[nearest]


def _overlaps(layer: LayerRows, cells: SiteCells) -> tuple[Ints, Ints, Floats]:
    """Each cell and kept polygon that share ground, and that ground's share of the cell."""
    supports, shapes = cells.supports(), cast(np.ndarray, layer.polygons).copy()
    shapes[~layer.kept] = None
    row, cell = shapely.STRtree(supports).query(shapes, "intersects")
    shapely.prepare(shapes)
    share, cut = np.ones(len(cell)), ~shapely.covers(shapes[row], supports[cell])
    common = shapely.intersection(shapes[row[cut]], supports[cell[cut]])
    share[cut] = shapely.area(common) / shapely.area(supports[cell[cut]])
    real = share > SLIVER
    layer.leave_out(~np.isin(np.arange(len(shapes)), row[real]), "outside the cells")
    return cell[real], row[real], share[real]


def _summary(
    layer: LayerRows, name: str, cell: Ints, cells: SiteCells, rows: Bools | None = None
) -> tuple[Floats, Ints]:
    """Each cell's median, or share of a label, and the number of points behind it."""
    values = (layer.numbers | layer.classes)[name]
    used = (cell != NOWHERE) & np.isfinite(values) & (True if rows is None else rows)
    by_cell = pd.Series(values[used]).groupby(cell[used])
    summary = by_cell.mean() if name in layer.classes else by_cell.median()
    count = np.bincount(cell[used], minlength=len(cells))
    return summary.reindex(range(len(cells))).to_numpy(copy=True), count


def _weighted_mean(cell: Ints, values: Floats, weight: Floats, size: int) -> Floats:
    total = np.bincount(cell, weight, size)
    return np.bincount(cell, weight * values, size) / np.where(total, total, np.nan)


def _weighted_median(cell: Ints, values: Floats, weight: Floats, size: int) -> Floats:
    """The lower one, so that it is a value that was given."""
    table = pd.DataFrame({"cell": cell, "value": values, "weight": weight}).sort_values("value")
    weights = table.groupby("cell")["weight"]
    upper_half = table[weights.cumsum() >= weights.transform("sum") * (0.5 - SLIVER)]
    return upper_half.groupby("cell")["value"].first().reindex(range(size)).to_numpy(float)


def _add(into: Measurements, layer: LayerRows, name: str, summary: Floats, count: Ints) -> None:
    into.add(name, summary)
    if name in layer.numbers:
        into.add(f"{name}_count", count * 1.0, quality=True)
