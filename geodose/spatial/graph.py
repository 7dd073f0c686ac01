"""Neighbour graphs of lattice cells, polygons or scattered points.

A graph is a symmetric CSR matrix of ones with an empty diagonal.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from geodose.arrays import Bools, Floats, Ints
from geodose.spatial.lattice import Lattice, find_lattice
from geodose.spatial.quantiser import quantise_coordinates

Graph: TypeAlias = sparse.csr_array
POINT_NEIGHBOURS = 6  # the mean degree of a planar triangulation
MAX_POLYGON_NEIGHBOURS = 32  # the stored table of neighbours is as wide as the largest degree


@dataclass(frozen=True, eq=False)
class Adjacency:
    """The units' graph, their cell size if they are square cells, and notes for the user."""

    graph: Graph
    cell_size: float | None
    notes: list[str]


def find_adjacency(
    native: Floats, planar: Floats, site: Ints, shapes: np.ndarray | None, in_degrees: bool
) -> Adjacency:
    """The graph that suits the units: queen on a lattice, contiguity, or nearest neighbours.

    Lattices are sought in the `native` coordinates, and distances are taken in the `planar` ones.
    Both are (unit, 2). `shapes` has the units' geometries, if they have any.
    """
    lattices = _site_lattices(native, site)
    positions = native if lattices is None else lattices[0]
    first, place_of = _distinct_places(positions, site)
    cell_size = None
    if lattices is not None:
        cells, found = lattices
        graph = queen(cells[first], site[first], 1.0)
        cell_size, kind = _describe_lattices(found, in_degrees)
        note = f"The units are {kind}, each joined to the up to eight around it."
    elif shapes is not None and _are_polygons(shapes):
        graph = _contiguity(shapes[first], planar[first], site[first])
        note = "The units are polygons, each joined to those it touches, or else to the nearest."
    else:
        graph = nearest_neighbours(planar[first], site[first])
        note = f"The units are scattered points, each joined to its {POINT_NEIGHBOURS} nearest."
    notes = [note]
    repeats = len(native) - len(first)
    if repeats:
        notes.append(f"{repeats:,} row(s) repeat the place of another. Each is kept as a unit.")
    return Adjacency(_graph_of_units(graph, place_of), cell_size, notes)


def from_edges(first: Ints, second: Ints, size: int) -> Graph:
    """The undirected graph with these edges. Repeats and loops are dropped."""
    apart = first != second
    rows = np.concatenate([first[apart], second[apart]]).astype(np.int32)
    columns = np.concatenate([second[apart], first[apart]]).astype(np.int32)
    graph = sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), (size, size)).tocsr()
    return graph.astype(np.int8)


def edges(graph: Graph) -> tuple[Ints, Ints]:
    """Each edge once, lower index first."""
    upper = sparse.triu(graph, k=1).tocoo()
    return upper.row, upper.col


def keep_edges(graph: Graph, keep: Bools) -> Graph:
    """The graph with only those of `edges(graph)` for which `keep` is true."""
    first, second = edges(graph)
    return from_edges(first[keep], second[keep], graph.shape[0])


def queen(coords: Floats, site: Ints, cell_size: float | tuple[float, float]) -> Graph:
    """Lattice cells of one site that share a side or a corner."""
    cells = np.rint((coords - coords.min(axis=0)) / np.asarray(cell_size))
    # A third axis keeps the sites apart.
    pairs = KDTree(np.column_stack([cells, 3.0 * site])).query_pairs(1.5, output_type="ndarray")
    return from_edges(pairs[:, 0], pairs[:, 1], len(coords))


def nearest_neighbours(coords: Floats, site: Ints) -> Graph:
    """Scattered points, each joined to the nearest few of its site."""
    first = []
    second = []
    for site_units in groups(site).values():
        count = min(POINT_NEIGHBOURS + 1, len(site_units))
        quantised = quantise_coordinates(coords[site_units])
        _, found = KDTree(quantised).query(quantised, k=list(range(1, count + 1)))
        first.append(np.repeat(site_units, count))
        second.append(site_units[found].ravel())
    return from_edges(np.concatenate(first), np.concatenate(second), len(coords))


def groups(labels: Ints) -> dict[int, Ints]:
    """The positions of each label, in ascending order."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts[1:]), strict=False))


def padded(graph: Graph) -> Ints:
    """A row of neighbours for each unit, padded with -1."""
    degree = np.diff(graph.indptr)
    table = np.full((len(degree), max(degree.max(), 1)), -1, np.int32)
    table[np.arange(table.shape[1]) < degree[:, None]] = graph.indices
    return table


def unpadded(table: Ints, size: int) -> Graph:
    """The graph of a table of neighbours that is padded with -1: the inverse of `padded`."""
    present = table >= 0
    starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))]).astype(np.int32)
    ones = np.ones(starts[-1], np.int8)
    return sparse.csr_array((ones, table[present], starts), shape=(len(table), size))


def _site_lattices(points: Floats, site: Ints) -> tuple[Floats, list[Lattice]] | None:
    """Each unit's cell and the sites' lattices, or None if some site is no lattice."""
    cells = np.zeros(points.shape)
    found = []
    for site_units in groups(site).values():
        lattice = find_lattice(points[site_units])
        if lattice is not None:
            cells[site_units] = lattice.cells
            found.append(lattice)
        elif np.ptp(points[site_units], axis=0).any():
            return None
    return (cells, found) if found else None


def _describe_lattices(lattices: list[Lattice], in_degrees: bool) -> tuple[float | None, str]:
    """The cell size if all cells are squares of one length, and a phrase for the user."""
    width, height = max(lattices, key=lambda lattice: len(lattice.cells)).step
    if not all(
        np.allclose(lattice.step, (width, height), rtol=0.01, atol=0) for lattice in lattices
    ):
        return None, "cells of lattices that differ by site"
    if in_degrees:
        return None, f"cells of {width:.6g} by {height:.6g} degrees"
    if all(lattice.is_square for lattice in lattices):
        return float(width), f"square cells of size {width:.6g}"
    return None, f"cells of {width:.6g} by {height:.6g}"


def _distinct_places(points: Floats, site: Ints) -> tuple[Ints, Ints]:
    """One unit of each distinct place, and each unit's place. Places sort by site, x and y."""
    order = np.lexsort((points[:, 1], points[:, 0], site))
    is_new = np.append(True, np.diff(np.column_stack([points, site])[order], axis=0).any(axis=1))
    place_of = np.empty(len(order), np.int64)
    place_of[order] = np.cumsum(is_new) - 1
    return order[is_new], place_of


def _graph_of_units(graph: Graph, place_of: Ints) -> Graph:
    """The graph of units from that of places, with at most two more neighbours each.

    A place's units form a chain, and its nth is joined to the nth of each neighbouring place.
    """
    units = np.argsort(place_of, kind="stable")
    count = np.bincount(place_of)
    start = np.cumsum(count) - count
    here, there = edges(graph)
    edges_per_pair = np.minimum(count[here], count[there])
    nth = np.arange(edges_per_pair.sum()) - np.repeat(
        np.cumsum(edges_per_pair) - edges_per_pair, edges_per_pair
    )
    chained = np.flatnonzero(np.diff(place_of[units]) == 0)
    first = np.concatenate([np.repeat(start[here], edges_per_pair) + nth, chained])
    second = np.concatenate([np.repeat(start[there], edges_per_pair) + nth, chained + 1])
    return from_edges(units[first], units[second], len(units))


def _are_polygons(shapes: np.ndarray) -> bool:
    import shapely

    return bool((shapely.get_dimensions(shapes) == 2).all())


def _contiguity(shapes: np.ndarray, centres: Floats, site: Ints) -> Graph:
    """Polygons that touch, keeping each one's MAX_POLYGON_NEIGHBOURS nearest.

    A polygon that touches no other is joined to the nearest of its site.
    """
    import shapely

    shapes = shapely.make_valid(shapes)
    # Borders that were computed apart miss each other in the last digits.
    slack = 1e-6 * np.sqrt(np.median(shapely.area(shapes)))
    pairs = shapely.STRtree(shapes).query(shapes, "dwithin", distance=slack)
    in_one_site = site[pairs[0]] == site[pairs[1]]
    first, second = pairs[:, (pairs[0] != pairs[1]) & in_one_site]
    distance = pd.Series(np.linalg.norm(centres[first] - centres[second], axis=1))
    rank_at_first = distance.groupby(first).rank(method="first")
    rank_at_second = distance.groupby(second).rank(method="first")
    rank = np.maximum(rank_at_first, rank_at_second)
    near = np.asarray(rank <= MAX_POLYGON_NEIGHBOURS)
    firsts = [first[near]]
    seconds = [second[near]]
    joined = np.isin(np.arange(len(shapes)), [first[near], second[near]])
    for site_units in groups(site).values():
        islands = site_units[~joined[site_units]]
        if len(site_units) > 1 and len(islands):
            # The nearest centre is the island's own, so take the second.
            _, nearest = KDTree(centres[site_units]).query(centres[islands], k=[2])
            firsts.append(islands)
            seconds.append(site_units[nearest[:, 0]])
    return from_edges(np.concatenate(firsts), np.concatenate(seconds), len(shapes))
