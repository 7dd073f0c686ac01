"""Random fields with known laws."""

import numpy as np
from scipy import ndimage

from geodose.arrays import Floats, Ints
from geodose.inference.car import normalised_adjacency
from geodose.spatial.graph import Graph, groups
from geodose.spatial.quantiser import in_marks

WAVES = 64


def car_field(graph: Graph, rho: float, noise: Floats) -> Floats:
    """Turn white noise into a field with precision I - rho S.

    The binomial series of (I - rho S)^-1/2 needs only sparse products, and moves smoothly with
    rho, so configurations that share their noise stay comparable.
    """
    spread = rho * normalised_adjacency(graph)
    field, term, order = noise.copy(), noise, 0
    while np.abs(term).max() > 1e-12:
        order += 1
        term = (spread @ term) * (order - 0.5) / order
        field += term
    return field


def smooth_field(cells: Floats, width: float, rng: np.random.Generator) -> Floats:
    """Gaussian-filtered white noise of variance 1 at these lattice cells. `width` is in cells."""
    margin = int(np.ceil(4 * width))
    index = np.rint(cells - cells.min(axis=0)).astype(int) + margin
    grid = ndimage.gaussian_filter(rng.standard_normal(index.max(axis=0) + margin + 1), width)
    return grid[index[:, 0], index[:, 1]] * 2 * np.sqrt(np.pi) * width


def wave_field(coords: Floats, site: Ints, rng: np.random.Generator) -> Floats:
    """A smooth field on any points, of mean 0 and variance 1: a sum of waves in random directions.

    Its correlation falls to 0.6 over a seventh of each site's extent.
    """
    field = np.zeros(len(site))
    for members in groups(site).values():
        marks = in_marks(coords[members])
        waves = rng.normal(0, 7 / (marks.max() or 1.0), (WAVES, 2))
        for wave, phase in zip(waves, rng.uniform(0, 2 * np.pi, WAVES), strict=True):
            field[members] += np.cos(marks @ wave + phase)
    return (field - field.mean()) / (field.std() or 1.0)


def standardised(values: Floats) -> Floats:
    """Centred on the median and scaled by 1.4826 MAD; by the deviation where the MAD is zero."""
    centred = values - np.nanmedian(values)
    return centred / (1.4826 * np.nanmedian(np.abs(centred)) or np.nanstd(values) or 1.0)
