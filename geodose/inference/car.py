"""Sparse algebra for the CAR law, whose precision is (I - rho S) / sigma^2."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from geodose.arrays import Floats, Ints
from geodose.data.graph import Graph
from geodose.inference.gaussian import BlockLaw

SOLVE_BATCH = 64  # columns solved at once; more would fall out of the cache


def normalised_adjacency(graph: Graph, degree: Ints | None = None) -> sparse.csr_array:
    """S = D^-1/2 A D^-1/2. A window of a larger graph passes the degrees it has there."""
    degree = np.diff(graph.indptr) if degree is None else degree
    scale = sparse.diags_array(1 / np.sqrt(np.maximum(degree, 1)))
    return (scale @ graph.astype(float) @ scale).tocsr()


def reach(rho: float, tolerance: float = 1e-12) -> int:
    """Hops beyond which no unit matters, by the Demko-Moss-Smith bound on a sparse inverse."""
    decay = rho / (1 + np.sqrt(1 - rho**2))
    return int(np.ceil(np.log(tolerance) / np.log(decay))) if decay > 0 else 0


def window(
    adjacency: Callable[[Ints], Graph], seeds: Ints, hops: int
) -> tuple[Ints, sparse.csr_array]:
    """The units within `hops` of the seeds, in order, and S among them. No other row is read."""
    frontier = np.unique(seeds)
    rows = adjacency(frontier)
    inside = np.zeros(rows.shape[1], bool)
    inside[frontier] = True
    for _ in range(hops):
        frontier = np.unique(rows.indices[~inside[rows.indices]])
        if len(frontier) == 0:
            break
        inside[frontier] = True
        rows = adjacency(frontier)
    units = np.flatnonzero(inside)
    rows = adjacency(units)
    return units, normalised_adjacency(rows[:, units], np.diff(rows.indptr))


def unit_precision(spread: sparse.csr_array, rho: float) -> sparse.csr_array:
    return (sparse.eye_array(spread.shape[0]) - rho * spread).tocsr()


def factorise(precision: sparse.csr_array) -> SuperLU:
    """Without pivoting, which a positive definite matrix does not need."""
    return splu(
        precision.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )


def log_determinant(factor: SuperLU) -> float:
    return float(np.log(factor.U.diagonal()).sum())


def covariances(precision: sparse.csr_array, members: Ints) -> Floats:
    """The marginal covariance within each row of `members`: (query, member, member)."""
    needed, position = np.unique(members, return_inverse=True)
    picker = sparse.eye_array(precision.shape[0], format="csc")[:, needed]
    among = _inverse_form(precision, picker)
    return among[position[:, :, None], position[:, None, :]]


def exact_law(precision: sparse.csr_array, observed: Ints, values: Floats, block: Ints) -> BlockLaw:
    """Each block given all the other observed units, the unobserved ones integrated out.

    `block` is (query, slot): observed units, then one unobserved target.
    """
    size = precision.shape[0]
    hidden = np.setdiff1d(np.arange(size), observed)
    hidden_precision = precision[hidden][:, hidden]
    slots, slot_of = np.unique(block[:, :-1], return_inverse=True)
    targets, target_of = np.unique(block[:, -1], return_inverse=True)

    filled = np.zeros(size)
    filled[observed] = values
    filled[hidden] = -factorise(hidden_precision).solve((precision @ filled)[hidden])
    gradient = (precision @ filled)[block[:, :-1]]

    # One form holds the Schur complement, the kriging weights and the kriging variances.
    picker = sparse.eye_array(size, format="csr")[hidden][:, targets]
    form = _inverse_form(hidden_precision, sparse.hstack([precision[hidden][:, slots], picker]))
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


def _inverse_form(precision: sparse.csr_array, columns: sparse.csc_array) -> Floats:
    """columns' precision^-1 columns, a few columns at a time."""
    factor, columns = factorise(precision), columns.tocsc()
    form = np.empty((columns.shape[1],) * 2)
    for start in range(0, columns.shape[1], SOLVE_BATCH):
        batch = slice(start, start + SOLVE_BATCH)
        form[:, batch] = columns.T @ factor.solve(columns[:, batch].toarray())
    return form
