"""The plots or strips of a trial, as the doses themselves show them."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from geodose.arrays import Ints
from geodose.methods.rehearsal.points import Points
from geodose.models.dose_space import usual_span
from geodose.spatial.graph import from_edges
from geodose.spatial.neighbours import NeighbourIndex

NEIGHBOURS = 8
SAME_DOSE = 0.01  # of the doses' range, since a spreader misses its rate a little
FEWEST_UNITS, MOST_PLOTS = 4, 300
LEAST_SHARE = 0.5  # with a smaller share of the units in plots, equal doses are taken for chance
NO_PLOT = -1


def find_plots(sample: Points) -> Ints:
    """Each unit's plot, or NO_PLOT.

    A plot is a connected patch of units with one dose. Plots are numbered from the largest.
    """
    index = NeighbourIndex(sample.position, sample.site)
    found, _ = index.nearest(sample.position, sample.site, NEIGHBOURS + 1)
    tolerance = SAME_DOSE * usual_span(sample.dose)
    alike = np.abs(sample.dose[found] - sample.dose[:, None]) <= tolerance
    unit, column = np.nonzero(alike & (found >= 0) & (found != np.arange(len(found))[:, None]))
    patch = connected_components(from_edges(unit, found[unit, column], len(found)))[1]
    sizes = np.bincount(patch)
    large = np.argsort(-sizes, kind="stable")[: (sizes >= FEWEST_UNITS).sum()]
    number = np.full(len(sizes), NO_PLOT)
    if sizes[large].sum() >= LEAST_SHARE * len(sample):
        number[large[:MOST_PLOTS]] = np.arange(len(large))[:MOST_PLOTS]
    return number[patch]
