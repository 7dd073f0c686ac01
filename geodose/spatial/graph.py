"""Neighbour graphs, as symmetric CSR matrices of ones with an empty diagonal."""

from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from geodose.arrays import Bools, Floats, Ints
from geodose.spatial.quantiser import in_marks

Graph: TypeAlias = sparse.csr_array
POINT_NEIGHBOURS = 6  # the mean degree of a planar triangulation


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
    first, second = [], []
    for members in groups(site).values():
        count = min(POINT_NEIGHBOURS + 1, len(members))
        marks = in_marks(coords[members])
        _, found = KDTree(marks).query(marks, k=list(range(1, count + 1)))
        first.append(np.repeat(members, count))
        second.append(members[found].ravel())
    return from_edges(np.concatenate(first), np.concatenate(second), len(coords))


def groups(labels: Ints) -> dict[int, Ints]:
    """The positions that hold each label, in ascending order."""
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
