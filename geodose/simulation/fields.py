"""Random fields with known distributions."""

import numpy as np
from scipy import ndimage

from geodose.arrays import Floats, Ints
from geodose.inference.car import normalised_adjacency
from geodose.spatial.graph import Graph, groups
from geodose.spatial.quantiser import quantise_coordinates

WAVES = 64
MAD_TO_SD = 1.4826  # for a normal distribution


def car_field(graph: Graph, rho: float, noise: Floats) -> Floats:
    """(I - rho S)^-1/2 noise: a CAR field with precision I - rho S, from one normal draw a unit.

    S is the degree-normalised adjacency. The binomial series is used, whose term k is
    rho S (k - 1/2) / k times the one before. It needs only sparse products, and moves smoothly
    with rho, so configurations that share their noise stay comparable.
    """
    rho_s = rho * normalised_adjacency(graph)
    field = noise.copy()
    term = noise
    order = 0
    while np.abs(term).max() > 1e-12:
        order += 1
        term = (rho_s @ term) * (order - 0.5) / order
        field += term
    return field


def smooth_field(cells: Floats, width: float, rng: np.random.Generator) -> Floats:
    """Gaussian-filtered white noise of variance 1, at the lattice positions `cells`, (cell, 2).

    `width` is the filter's SD in cells. Filtering leaves a variance of 1 / (4 pi width^2), which
    is scaled back to 1.
    """
    margin = int(np.ceil(4 * width))  # keeps the cells clear of the filter's edge effects
    index = np.rint(cells - cells.min(axis=0)).astype(int) + margin
    noise = rng.standard_normal(index.max(axis=0) + margin + 1)
    grid = ndimage.gaussian_filter(noise, width)
    return grid[index[:, 0], index[:, 1]] * 2 * np.sqrt(np.pi) * width


def wave_field(coords: Floats, site: Ints, rng: np.random.Generator) -> Floats:
    """A smooth field on any points, of mean 0 and variance 1, from random Fourier features.

    It is the standardised sum over k of cos(w_k . x + p_k), with normal frequencies w and uniform
    phases p. Its correlation falls to 0.6 over a seventh of each site's extent.
    """
    field = np.zeros(len(site))
    for units in groups(site).values():
        quantised = quantise_coordinates(coords[units])
        extent = quantised.max() or 1.0
        frequencies = rng.normal(0, 7 / extent, (WAVES, 2))
        phases = rng.uniform(0, 2 * np.pi, WAVES)
        for frequency, phase in zip(frequencies, phases, strict=True):
            field[units] += np.cos(quantised @ frequency + phase)
    return (field - field.mean()) / (field.std() or 1.0)


def standardised(values: Floats) -> Floats:
    """(values - median) / (1.4826 MAD). Where the MAD is zero, the SD takes its place."""
    centred = values - np.nanmedian(values)
    robust_sd = MAD_TO_SD * np.nanmedian(np.abs(centred))
    return centred / (robust_sd or np.nanstd(values) or 1.0)


def rotation(angle: float) -> Floats:
    """The (2, 2) matrix of a rotation by `angle` radians."""
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
