"""Random fields with known laws."""

import numpy as np
from scipy import ndimage

from geodose.arrays import Floats
from geodose.inference.car import normalised_adjacency
from geodose.spatial.graph import Graph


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
    """White noise under a Gaussian filter of `width`, with unit variance, at lattice positions."""
    margin = int(np.ceil(4 * width))
    index = np.rint(cells - cells.min(axis=0)).astype(int) + margin
    grid = ndimage.gaussian_filter(rng.standard_normal(index.max(axis=0) + margin + 1), width)
    return grid[index[:, 0], index[:, 1]] * 2 * np.sqrt(np.pi) * width


def standardised(values: Floats) -> Floats:
    """Centred on the median and scaled by 1.4826 MAD; by the deviation where the MAD is zero."""
    centred = values - np.nanmedian(values)
    return centred / (1.4826 * np.nanmedian(np.abs(centred)) or np.nanstd(values) or 1.0)
