"""Which of a yield monitor's readings are faults of the machine, and no yields."""

import numpy as np
from scipy.spatial import KDTree

from geodose.arrays import Bools, Floats
from geodose.earth.recipe import Monitor
from geodose.earth.vector_layers import Features

DEVIATIONS_IN_90_PER_CENT = 3.29  # of a normal law, as the next is
DEVIATIONS_IN_50_PER_CENT = 1.349
POINTS_AT_ONCE = 100_000


def clean(monitor: Features, rules: Monitor) -> None:
    """Each rule judges only the readings that the rules before it have kept."""
    values = monitor.numbers[monitor.main]
    if rules.drop_zeros:
        monitor.leave_out(values == 0, "zero")
    if rules.global_limit and monitor.kept.any():
        readings = values[monitor.kept]
        limit = rules.global_limit * _deviation(readings) or np.inf
        monitor.leave_out(np.abs(values - np.median(readings)) > limit, "global outlier")
    if rules.local_limit and (kept := monitor.kept).sum() > rules.neighbours:
        odd = np.zeros(len(values), bool)
        odd[kept] = _unlike_their_neighbours(monitor.points[kept], values[kept], rules)
        monitor.leave_out(odd, "local outlier")


def _deviation(values: Floats) -> float:
    """From the 5th and 95th percentiles. A narrower span would call untreated strips outliers."""
    return float(np.ptp(np.quantile(values, [0.05, 0.95]))) / DEVIATIONS_IN_90_PER_CENT


def _unlike_their_neighbours(points: Floats, values: Floats, rules: Monitor) -> Bools:
    """Far from their neighbours' median, by the field's usual noise and by their own spread."""
    order = np.lexsort((values, *points.T))  # so that ties do not follow the file's order
    points, values, tree = points[order], values[order], KDTree(points[order])
    gap, spread = np.empty((2, len(values)))
    for start in range(0, len(values), POINTS_AT_ONCE):
        some = slice(start, start + POINTS_AT_ONCE)
        found = tree.query(points[some], rules.neighbours + 1)[1]
        # Among twins at one place, a point need not be the first that is found.
        is_own = found == np.arange(len(values))[some, None]
        found = np.take_along_axis(found, is_own.argsort(axis=1, kind="stable")[:, :-1], axis=1)
        # At the end of a plot the quartiles span the step, so that is no fault.
        low, usual, high = np.quantile(values[found], [0.25, 0.5, 0.75], axis=1)
        gap[some], spread[some] = values[some] - usual, (high - low) / DEVIATIONS_IN_50_PER_CENT
    scale = np.maximum(_deviation(gap), spread)
    return ((np.abs(gap) > rules.local_limit * scale) & (scale > 0))[np.argsort(order)]
