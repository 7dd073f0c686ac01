"""Sparse algebra for the CAR law, whose precision is (I - rho S) / sigma^2."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from geodose.arrays import Floats, Ints
from geodose.inference.cholesky import SparseCholesky
from geodose.inference.gaussian import BlockLaw
from geodose.spatial.graph import Graph, unpadded


def normalised_adjacency(graph: Graph, degree: Ints | None = None) -> sparse.csr_array:
    """S = D^-1/2 A D^-1/2. For part of a larger graph, pass the `degree` in that graph."""
    degree = np.diff(graph.indptr) if degree is None else degree
    scale = sparse.diags_array(1 / np.sqrt(np.maximum(degree, 1)))
    return (scale @ graph.astype(float) @ scale).tocsr()


def reach(rho: float, tolerance: float = 1e-12) -> int:
    """Hops beyond which no unit matters, by the Demko-Moss-Smith bound on a sparse inverse."""
    decay = rho / (1 + np.sqrt(1 - rho**2))
    return int(np.ceil(np.log(tolerance) / np.log(decay))) if decay > 0 else 0


def window(
    neighbours: Callable[[Ints], Ints], seeds: Ints, hops: int
) -> tuple[Ints, sparse.csr_array]:
    """The units within `hops` of the seeds, in order, and S among them. No other row is read."""
    frontier = np.unique(seeds)
    rings, previous = [frontier], frontier[:0]
    for _ in range(hops):
        # A ring's neighbours lie in the ring before it, in itself, or in the next.
        known = np.concatenate([[-1], previous, frontier])
        previous, frontier = frontier, np.setdiff1d(neighbours(frontier), known)
        if len(frontier) == 0:
            break
        rings.append(frontier)
    units = np.sort(np.concatenate(rings))
    table = neighbours(units)
    local = np.minimum(np.searchsorted(units, table), len(units) - 1)
    inside = unpadded(np.where(units[local] == table, local, -1), len(units))
    return units, normalised_adjacency(inside, (table >= 0).sum(axis=1))


def unit_precision(adjacency: sparse.csr_array, rho: float) -> sparse.csr_array:
    """I - rho S, the precision for sigma = 1. `adjacency` is S."""
    return (sparse.eye_array(adjacency.shape[0]) - rho * adjacency).tocsr()


def covariances(precision: sparse.csr_array, members: Ints) -> Floats:
    """The marginal covariance within each row of `members`: (query, member, member)."""
    needed, position = np.unique(members, return_inverse=True)
    picker = sparse.eye_array(precision.shape[0], format="csc")[:, needed]
    among = SparseCholesky(precision).inverse_form(picker)
    return among[position[:, :, None], position[:, None, :]]


def exact_law(precision: sparse.csr_array, observed: Ints, values: Floats, block: Ints) -> BlockLaw:
    """The law of each block given all other observed units, with unobserved ones integrated out.

    `block` is (query, slot): observed units, then one unobserved target.
    """
    size = precision.shape[0]
    hidden = np.setdiff1d(np.arange(size), observed)
    hidden_rows = precision[hidden]
    factor = SparseCholesky(hidden_rows[:, hidden])
    slots, slot_of = np.unique(block[:, :-1], return_inverse=True)
    targets, target_of = np.unique(block[:, -1], return_inverse=True)

    filled = np.zeros(size)
    filled[observed] = values
    filled[hidden] = -factor.solve((precision @ filled)[hidden])
    gradient = (precision @ filled)[block[:, :-1]]

    # One form holds the Schur complement, the kriging weights and the kriging variances.
    picker = sparse.eye_array(size, format="csr")[hidden][:, targets]
    form = factor.inverse_form(sparse.hstack([hidden_rows[:, slots], picker]))
    target_of = target_of + len(slots)
    pairs = slot_of[:, :, None], slot_of[:, None, :]
    slot_covariance = np.linalg.inv(precision[slots][:, slots].toarray()[pairs] - form[pairs])
    weights = -form[slot_of, target_of[:, None]]

    shift = -np.einsum("qab,qb->qa", slot_covariance, gradient)
    mean = filled[block] + np.column_stack([shift, (weights * shift).sum(axis=1)])
    identity = np.broadcast_to(np.eye(weights.shape[1]), slot_covariance.shape)
    lift = np.concatenate([identity, weights[:, None, :]], axis=1)
    covariance = lift @ slot_covariance @ lift.transpose(0, 2, 1)
    covariance[:, -1, -1] += form[target_of, target_of]
    return BlockLaw(mean, covariance)
