"""Sparse algebra for the CAR law, whose precision is (I - rho S) / sigma^2.

Factors of sparse positive definite matrices.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from geodose.arrays import Bools, Floats, Ints
from geodose.inference.gaussian import BlockDistribution
from geodose.jit import kernel
from geodose.spatial.graph import Graph, unpadded


class SparseCholesky:
    """L D L', by SuperLU without pivoting."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.factor = splu(
            matrix.tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )

    def solve(self, right: Floats) -> Floats:
        return self.factor.solve(right)

    def inverse_form(self, columns: sparse.csc_array) -> Floats:
        """C' M^-1 C, for the factored matrix M and sparse columns C.

        Only the few rows of L^-1 C that are not zero are computed.
        """
        lower, entries = self.factor.L, columns.tocoo()
        rows = self.factor.perm_r[entries.row]
        reached = np.zeros(lower.shape[0], bool)
        reached[rows] = True
        _spread(lower.indptr, lower.indices, reached)
        position = np.cumsum(reached) - 1
        half = np.zeros((int(reached.sum()), columns.shape[1]))
        half[position[rows], entries.col] = entries.data
        _eliminate(lower.indptr, lower.indices, lower.data, np.flatnonzero(reached), position, half)
        half /= np.sqrt(self.factor.U.diagonal()[reached])[:, None]
        return half.T @ half


class BandedFamily:
    """I - rho S for many values of rho: S is put in band order once, and each factor is cheap."""

    def __init__(self, adjacency: sparse.csr_array) -> None:
        self.order = reverse_cuthill_mckee(adjacency, symmetric_mode=True)
        below = sparse.tril(adjacency[self.order][:, self.order]).tocoo()
        self.band = np.zeros(
            ((below.row - below.col).max(initial=0) + 1, len(self.order)), order="F"
        )
        self.band[below.row - below.col, below.col] = below.data

    def measure(self, rho: float, vector: Floats) -> tuple[float, float]:
        """The matrix's log determinant, and vector' matrix^-1 vector."""
        band = -rho * self.band
        band[0] = 1.0
        factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        ordered = vector[self.order]
        solved = cho_solve_banded((factor, True), ordered, check_finite=False)
        return float(2 * np.log(factor[0]).sum()), float(ordered @ solved)


@kernel()
def _spread(starts: Ints, rows: Ints, reached: Bools) -> None:
    """Extend `reached`, in place, to every row that forward substitution makes nonzero."""
    for column in range(len(reached)):
        if reached[column]:
            for entry in range(starts[column], starts[column + 1]):
                reached[rows[entry]] = True


@kernel(fastmath={"contract"})
def _eliminate(
    starts: Ints, rows: Ints, values: Floats, reached: Ints, position: Ints, right: Floats
) -> None:
    """Forward substitution in place, over the span of each row that is not zero."""
    for column in reached:
        source = right[position[column]]
        first, last = 0, len(source)
        while first < last and source[first] == 0:
            first += 1
        while first < last and source[last - 1] == 0:
            last -= 1
        source = source[first:last]
        for entry in range(starts[column], starts[column + 1]):
            if rows[entry] != column:
                target, value = right[position[rows[entry]], first:last], values[entry]
                for index in range(len(source)):
                    target[index] -= value * source[index]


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


def exact_distribution(
    precision: sparse.csr_array, observed: Ints, values: Floats, block: Ints
) -> BlockDistribution:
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
    return BlockDistribution(mean, covariance)
