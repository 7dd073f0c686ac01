"""Points and polygons as columns of cells: a robust summary and a count for each.

There is a function for each kind of layer: a yield monitor, rates, samples and zones. The helpers
that they share are at the end. docs/raw-layers.md states the rules.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import InputError
from geodose.gridding.cells import NO_CELL, Measurements, SiteCells
from geodose.gridding.recipe import Monitor, PointLayer, Rates
from geodose.gridding.vector.layers import LayerRows
from geodose.models.dose_space import usual_span

SLIVER = 1e-6  # of a cell: what rounding leaves where a polygon ends on the cell's edge
# The default search radii, in units of the layer's own spacing:
RATE_RADIUS = 0.75  # half a swath, and a margin for GPS error
SAMPLE_RADIUS = 1.5
MONITOR_RADIUS_IN_CELLS = 2.5  # for a monitor's other columns; its outcome is never interpolated
INTERPOLATION_NEIGHBOURS = 8
# The spans of the middle 90% and 50% of a normal distribution, in standard deviations:
NORMAL_SPAN_90 = 3.29
NORMAL_SPAN_50 = 1.349
POINTS_PER_QUERY = 100_000


class WeightedValues(NamedTuple):
    """Values with their cells and weights. Each array is (entry,), and a cell has any number."""

    cell: Ints
    value: Floats
    weight: Floats


def measure_vector_layers(
    layers: Sequence[LayerRows], cells: SiteCells, into: Measurements
) -> None:
    """Add every layer's columns. Monitors must come first: rates are checked at their points."""
    yield_points = np.empty((0, 2))
    for layer in layers:
        if isinstance(layer.settings, Monitor):
            _measure_monitor(layer, layer.settings, cells, into)
            yield_points = np.vstack([yield_points, layer.points[layer.kept]])
        elif isinstance(layer.settings, Rates):
            _measure_rates(layer, layer.settings, cells, yield_points, into)
        elif isinstance(layer.settings, PointLayer):
            _measure_samples(layer, layer.settings, cells, into)
        else:
            _measure_zones(layer, cells, into)
        if not layer.kept.any():
            fates = ", ".join(f"{count:,} {fate}" for fate, count in layer.fates().items())
            raise InputError(
                f"{layer.name} has nothing left in any cell: {fates}. Check its "
                "column and its `crs`, and that it covers the same ground as the other inputs."
            )


def _measure_monitor(
    layer: LayerRows, rules: Monitor, cells: SiteCells, into: Measurements
) -> None:
    """The median of each cell's cleaned outcomes, and of all its readings of the other columns."""
    cell = cells.cell_of(layer.points)
    layer.leave_out(cell == NO_CELL, "outside the cells")
    layer.leave_out(np.isnan(layer.numbers[layer.main]), "no value")
    _clean_outcome(layer, rules)

    cell_if_kept = np.where(layer.kept, cell, NO_CELL)
    outcome, count = _summarise_points(layer, layer.main, cell_if_kept, len(cells))
    outcome[count < rules.min_points] = np.nan
    has_points = np.bincount(cell[cell != NO_CELL], minlength=len(cells)) > 0
    layer.cell_counts = {
        "measured": int(np.isfinite(outcome).sum()),
        "too few points kept": int((has_points & np.isnan(outcome)).sum()),
        "no point": int((~has_points).sum()),
    }
    _add_column(into, layer, layer.main, outcome, count)

    # These use every point: a bad yield does not discredit the elevation logged with it.
    radius = MONITOR_RADIUS_IN_CELLS * cells.lattice.cell_size
    for name, values in layer.columns.items():
        if name == layer.main:
            continue
        summary, count = _summarise_points(layer, name, cell, len(cells))
        known = layer.placed & np.isfinite(values)
        empty = count == 0
        targets = cells.centres[empty]
        summary[empty] = _interpolate(layer.points[known], values[known], targets, radius)
        _add_column(into, layer, name, summary, count)


def _clean_outcome(monitor: LayerRows, rules: Monitor) -> None:
    """Leave out zeros, global outliers and local outliers, each among the readings still kept.

    A global outlier has |y - median(y)| > global_limit * SD(y), with the SD of `_robust_sd`.
    """
    values = monitor.numbers[monitor.main]
    if rules.drop_zeros:
        monitor.leave_out(values == 0, "zero")

    if rules.global_limit and monitor.kept.any():
        readings = values[monitor.kept]
        limit = rules.global_limit * _robust_sd(readings)
        if limit > 0:  # else nearly all are equal, and give no scale to judge the others by
            monitor.leave_out(np.abs(values - np.median(readings)) > limit, "global outlier")

    kept = monitor.kept
    if rules.local_limit and kept.sum() > rules.neighbours:
        is_outlier = np.zeros(len(values), bool)
        is_outlier[kept] = _local_outliers(monitor.points[kept], values[kept], rules)
        monitor.leave_out(is_outlier, "local outlier")


def _robust_sd(values: Floats) -> float:
    """(95th percentile - 5th percentile) / 3.29, which is the SD of a normal distribution.

    With a narrower span, such as the quartiles', untreated strips would count as outliers.
    """
    return float(np.ptp(np.quantile(values, [0.05, 0.95]))) / NORMAL_SPAN_90


def _local_outliers(points: Floats, values: Floats, rules: Monitor) -> Bools:
    """Which of the (point,) values are far from those at their nearest (point, 2) neighbours.

    With the residual r_i = y_i - the median of i's neighbours, an outlier has
    |r_i| > local_limit * max(SD(r), the neighbours' interquartile range / 1.349).
    The second term is large at the border of two plots, so a true step in yield is kept.
    """
    order = np.lexsort((values, *points.T))  # so that ties do not follow the file's order
    points = points[order]
    values = values[order]
    tree = KDTree(points)
    residual = np.empty(len(values))
    neighbours_sd = np.empty(len(values))
    for start in range(0, len(values), POINTS_PER_QUERY):
        batch = slice(start, start + POINTS_PER_QUERY)
        _, nearest = tree.query(points[batch], rules.neighbours + 1)
        # Drop the point itself. Among points at one location, it need not be the first found.
        is_itself = nearest == np.arange(len(values))[batch, None]
        itself_last = is_itself.argsort(axis=1, kind="stable")
        neighbours = np.take_along_axis(nearest, itself_last[:, :-1], axis=1)
        low, median, high = np.quantile(values[neighbours], [0.25, 0.5, 0.75], axis=1)
        residual[batch] = values[batch] - median
        neighbours_sd[batch] = (high - low) / NORMAL_SPAN_50
    scale = np.maximum(_robust_sd(residual), neighbours_sd)
    is_outlier = (np.abs(residual) > rules.local_limit * scale) & (scale > 0)
    return is_outlier[np.argsort(order)]


def _measure_rates(
    layer: LayerRows, rules: Rates, cells: SiteCells, yield_points: Floats, into: Measurements
) -> None:
    """Each cell's rate, and whether it straddles two.

    A cell straddles if, in any of the checks, more than `max_mixed` of its weight has no rate, or
    one that differs from the cell's by more than `tolerance` times the range of the rates.
    """
    values = layer.numbers[layer.main]
    layer.leave_out(np.isnan(values), "no value")
    if layer.polygons is None:
        rate, count, checks = _rates_from_points(layer, rules, cells, yield_points)
    else:
        rate, count, checks = _rates_from_plots(layer, cells)

    tolerance = rules.tolerance * _range_of_rates(values, rate)
    straddles = np.zeros(len(cells), bool)
    for check in checks:
        agrees = np.abs(check.value - rate[check.cell]) <= tolerance
        agreeing_share = np.bincount(check.cell[agrees], check.weight[agrees], len(cells))
        is_mixed = np.isfinite(rate) & (agreeing_share < 1 - rules.max_mixed - SLIVER)
        straddles[check.cell] |= is_mixed[check.cell]  # a check says nothing of other cells

    fate = "kept" if rules.keep_straddling else "left out"
    layer.cell_counts = {
        "one rate": int((np.isfinite(rate) & ~straddles).sum()),
        f"straddling two rates, {fate}": int(straddles.sum()),
        "no rate": int(np.isnan(rate).sum()),
    }
    if not rules.keep_straddling:
        rate = np.where(straddles, np.nan, rate)  # no fit uses such a cell, but the maps show it
    _add_column(into, layer, layer.main, rate, count)
    into.add(f"{layer.main}_straddles", straddles.astype(float), quality=True)


def _rates_from_plots(
    layer: LayerRows, cells: SiteCells
) -> tuple[Floats, Ints, list[WeightedValues]]:
    """Each cell's median rate by area, its number of plots, and one check: the plots by area."""
    cell, row, share = _polygon_overlaps(layer, cells)
    rates = layer.numbers[layer.main][row]
    rate = _weighted_median(WeightedValues(cell, rates, share), len(cells))
    count = np.bincount(cell, minlength=len(cells))
    # Ground in no plot counts as another rate. Where plots overlap, the weights still sum to 1.
    covered = np.maximum(np.bincount(cell, share, len(cells)), 1)
    return rate, count, [WeightedValues(cell, rates, share / covered[cell])]


def _rates_from_points(
    layer: LayerRows, rules: Rates, cells: SiteCells, yield_points: Floats
) -> tuple[Floats, Ints, list[WeightedValues]]:
    """Each cell's median rate, its number of points, and two checks.

    One check has the rates logged in the cell, and the other the rates nearest to its yield points.
    """
    cell = cells.cell_of(layer.points)
    rate, count = _summarise_points(layer, layer.main, cell, len(cells))
    inside = layer.kept & (cell != NO_CELL)
    logged = _equally_weighted(cell[inside], layer.numbers[layer.main][inside])
    nearest = _nearest_rates(layer, rules, cells, cell, yield_points)

    # A cell between two of the spreader's passes contains none of its points.
    lower_median = pd.Series(nearest.value).groupby(nearest.cell).quantile(interpolation="lower")
    rate = np.where(count > 0, rate, lower_median.reindex(range(len(cells))))
    return rate, count, [logged, nearest]


def _nearest_rates(
    layer: LayerRows, rules: Rates, cells: SiteCells, cell_of_row: Ints, yield_points: Floats
) -> WeightedValues:
    """The rate nearest to each yield point, or NaN if none is within the search radius.

    A cell with neither a yield point nor a rate point uses its centre.
    """
    cell_of_yield = cells.cell_of(yield_points)
    in_a_cell = cell_of_yield != NO_CELL
    occupied = np.append(cell_of_yield, cell_of_row[layer.kept])
    empty = np.setdiff1d(np.arange(len(cells)), occupied)
    targets = np.vstack([yield_points[in_a_cell], cells.centres[empty]])
    cell_of_target = np.append(cell_of_yield[in_a_cell], empty)
    radius = RATE_RADIUS * layer.spacing if rules.reach is None else rules.reach
    if not radius:
        targets = targets[:0]
        cell_of_target = cell_of_target[:0]

    values = layer.numbers[layer.main]
    rows = np.flatnonzero(layer.kept)
    rows = rows[np.lexsort((values[rows], *layer.points[rows].T))]  # ties ignore the file's order
    _, nearest = KDTree(layer.points[rows]).query(targets, distance_upper_bound=radius)
    found = nearest < len(rows)
    nearest_rows = rows[nearest[found]]
    rates = np.full(len(targets), np.nan)
    rates[found] = values[nearest_rows]

    is_used = np.isin(np.arange(len(values)), nearest_rows)
    layer.leave_out(~is_used & (cell_of_row == NO_CELL), "outside the cells")
    return _equally_weighted(cell_of_target, rates)


def _range_of_rates(logged: Floats, by_cell: Floats) -> float:
    """The range of the logged rates, capped at the 95th percentile of the cells' nonzero rates.

    The cap keeps outliers among the readings from widening it.
    """
    nonzero = np.abs(by_cell[np.isfinite(by_cell) & (by_cell != 0)])
    cap = np.quantile(nonzero, 0.95) if len(nonzero) else np.inf
    return float(min(usual_span(logged), cap))


def _measure_samples(
    layer: LayerRows, rules: PointLayer, cells: SiteCells, into: Measurements
) -> None:
    """The median of each cell's samples. A cell without one is interpolated.

    A sample outside the cells is kept if it is within the search radius of a cell's centre.
    """
    cell = cells.cell_of(layer.points)
    radius = SAMPLE_RADIUS * layer.spacing if rules.reach is None else rules.reach
    has_a_value = np.logical_or.reduce([~np.isnan(values) for values in layer.columns.values()])
    layer.leave_out(~has_a_value, "no value")
    kept = layer.kept
    distance, _ = KDTree(cells.centres).query(layer.points[kept])
    is_far = np.zeros(len(cell), bool)
    is_far[kept] = distance > radius
    layer.leave_out(is_far & (cell == NO_CELL), "outside the cells")

    for name, values in layer.columns.items():
        summary, count = _summarise_points(layer, name, cell, len(cells))
        known = layer.kept & np.isfinite(values)
        empty = count == 0
        targets = cells.centres[empty]
        summary[empty] = _interpolate(layer.points[known], values[known], targets, radius)
        if name == layer.main:
            layer.cell_counts = {
                "measured": int((~empty).sum()),
                f"interpolated within {radius:.3g} m": int((empty & np.isfinite(summary)).sum()),
                "no point within reach": int(np.isnan(summary).sum()),
            }
        _add_column(into, layer, name, summary, count)


def _measure_zones(layer: LayerRows, cells: SiteCells, into: Measurements) -> None:
    """The median by area of each numeric column, and the share by area of each label."""
    cell, row, share = _polygon_overlaps(layer, cells)
    for name, values in layer.columns.items():
        known = np.isfinite(values[row])
        parts = WeightedValues(cell[known], values[row[known]], share[known])
        if name in layer.classes:
            summary = _weighted_mean(parts, len(cells))
        else:
            summary = _weighted_median(parts, len(cells))
        if name == layer.main:
            covered = int(np.isfinite(summary).sum())
            layer.cell_counts = {"measured": covered, "in no polygon": len(cells) - covered}
        _add_column(into, layer, name, summary, np.bincount(parts.cell, minlength=len(cells)))


def _polygon_overlaps(layer: LayerRows, cells: SiteCells) -> tuple[Ints, Ints, Floats]:
    """For each cell and kept polygon that overlap: the cell, the row, and the share of the cell.

    Polygons that overlap no cell are left out.
    """
    cell_shapes = cells.shapes()
    polygons = cast(np.ndarray, layer.polygons).copy()
    polygons[~layer.kept] = None
    row, cell = shapely.STRtree(cell_shapes).query(polygons, "intersects")
    shapely.prepare(polygons)
    is_partial = ~shapely.covers(polygons[row], cell_shapes[cell])
    partly_covered = cell_shapes[cell[is_partial]]
    common = shapely.intersection(polygons[row[is_partial]], partly_covered)
    share = np.ones(len(cell))
    share[is_partial] = shapely.area(common) / shapely.area(partly_covered)
    overlaps = share > SLIVER
    layer.leave_out(~np.isin(np.arange(len(polygons)), row[overlaps]), "outside the cells")
    return cell[overlaps], row[overlaps], share[overlaps]


def _summarise_points(
    layer: LayerRows, name: str, cell_of_row: Ints, cell_count: int
) -> tuple[Floats, Ints]:
    """Each cell's median of a column, or share of a label, and the number of points behind it."""
    values = layer.columns[name]
    used = (cell_of_row != NO_CELL) & np.isfinite(values)
    by_cell = pd.Series(values[used]).groupby(cell_of_row[used])
    summary = by_cell.mean() if name in layer.classes else by_cell.median()
    count = np.bincount(cell_of_row[used], minlength=cell_count)
    return summary.reindex(range(cell_count)).to_numpy(copy=True), count


def _interpolate(points: Floats, values: Floats, targets: Floats, radius: float) -> Floats:
    """Inverse distance weighting of (point,) values to (target, 2) locations.

    The estimate is sum(v / d^2) / sum(1 / d^2) over the eight nearest points within the radius,
    and NaN if there is none.
    """
    tree = KDTree(points)
    distance, nearest = tree.query(targets, INTERPOLATION_NEIGHBOURS, distance_upper_bound=radius)
    # A missing neighbour has an infinite distance, so no weight, and the index len(points).
    weight = 1 / np.maximum(distance, 1e-9) ** 2
    neighbour_values = np.append(values, 0.0)[nearest]
    total = weight.sum(axis=1)
    return (weight * neighbour_values).sum(axis=1) / np.where(total, total, np.nan)


def _equally_weighted(cell: Ints, values: Floats) -> WeightedValues:
    """The values, with weights that sum to 1 in each cell."""
    return WeightedValues(cell, values, weight=1 / np.bincount(cell)[cell])


def _weighted_mean(parts: WeightedValues, cell_count: int) -> Floats:
    total = np.bincount(parts.cell, parts.weight, cell_count)
    weighted_sum = np.bincount(parts.cell, parts.weight * parts.value, cell_count)
    return weighted_sum / np.where(total, total, np.nan)


def _weighted_median(parts: WeightedValues, cell_count: int) -> Floats:
    """Each cell's least value with half of the weight at or below it. It is never an average."""
    table = pd.DataFrame(parts._asdict()).sort_values("value")
    weights = table.groupby("cell")["weight"]
    upper_half = table[weights.cumsum() >= weights.transform("sum") * (0.5 - SLIVER)]
    return upper_half.groupby("cell")["value"].first().reindex(range(cell_count)).to_numpy(float)


def _add_column(
    into: Measurements, layer: LayerRows, name: str, summary: Floats, count: Ints
) -> None:
    """Add a column, and for a numeric one also `NAME_count`."""
    into.add(name, summary)
    if name in layer.numbers:
        into.add(f"{name}_count", count.astype(float), quality=True)
