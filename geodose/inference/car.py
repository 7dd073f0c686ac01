"""Sparse linear algebra for the CAR model, whose precision is (I - rho S) / sigma^2.

S is the graph's normalised adjacency matrix.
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


def normalised_adjacency(graph: Graph, degree: Ints | None = None) -> sparse.csr_array:
    """S = D^-1/2 A D^-1/2. For part of a larger graph, pass the `degree` in that graph."""
    degree = np.diff(graph.indptr) if degree is None else degree
    scale = sparse.diags_array(1 / np.sqrt(np.maximum(degree, 1)))
    return (scale @ graph.astype(float) @ scale).tocsr()


def hops_needed(rho: float, tolerance: float = 1e-12) -> int:
    """The hops beyond which a unit's effect is below `tolerance`.

    By the Demko-Moss-Smith bound, the entries of (I - rho S)^-1 shrink with each hop by the factor
    rho / (1 + sqrt(1 - rho^2)).
    """
    decay = rho / (1 + np.sqrt(1 - rho**2))
    return int(np.ceil(np.log(tolerance) / np.log(decay))) if decay > 0 else 0


def window(
    neighbours: Callable[[Ints], Ints], seeds: Ints, hops: int
) -> tuple[Ints, sparse.csr_array]:
    """The units within `hops` of the seeds, in order, and S among them. No other row is read."""
    frontier = np.unique(seeds)
    rings = [frontier]
    previous = frontier[:0]
    for _ in range(hops):
        # A ring's neighbours lie in the ring before it, in itself, or in the next.
        known = np.concatenate([[-1], previous, frontier])
        previous = frontier
        frontier = np.setdiff1d(neighbours(frontier), known)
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


def covariances(precision: sparse.csr_array, units: Ints) -> Floats:
    """The marginal covariance (query, k, k) within each row of `units` (query, k)."""
    needed, position = np.unique(units, return_inverse=True)
    selection = sparse.eye_array(precision.shape[0], format="csc")[:, needed]
    among = SparseCholesky(precision).inverse_form(selection)
    return among[position[:, :, None], position[:, None, :]]


def exact_distribution(
    precision: sparse.csr_array, observed: Ints, values: Floats, block: Ints
) -> BlockDistribution:
    """The distribution of each block given all other observed units (the paper's equation 12).

    `observed` and `values` are (observed unit,). `block` is (query, slot): observed units b, then
    one unobserved target t. Integrating out the unobserved units u leaves the observed ones with
    the precision P = Q_oo - Q_ou Q_uu^-1 Q_uo. Given the other observed values,

        Cov(z_b) = P_bb^-1,    E(z_b) = z_b - P_bb^-1 (P z)_b.

    Given all observed values, the target has the mean -(Q_uu^-1 Q_uo z)_t, which is linear in z_b,
    and the variance (Q_uu^-1)_tt.
    """
    size = precision.shape[0]
    unobserved = np.setdiff1d(np.arange(size), observed)
    unobserved_rows = precision[unobserved]
    factor = SparseCholesky(unobserved_rows[:, unobserved])
    slots, slot_of = np.unique(block[:, :-1], return_inverse=True)
    targets, target_of = np.unique(block[:, -1], return_inverse=True)

    # With the unobserved units at their conditional means, Q z equals P z on the observed ones.
    filled = np.zeros(size)
    filled[observed] = values
    filled[unobserved] = -factor.solve((precision @ filled)[unobserved])
    gradient = (precision @ filled)[block[:, :-1]]

    # One form holds the Schur complement, the kriging weights and the kriging variances.
    selection = sparse.eye_array(size, format="csr")[unobserved][:, targets]
    form = factor.inverse_form(sparse.hstack([unobserved_rows[:, slots], selection]))
    target_of = target_of + len(slots)
    pairs = slot_of[:, :, None], slot_of[:, None, :]
    slot_precision = precision[slots][:, slots].toarray()[pairs] - form[pairs]
    slot_covariance = np.linalg.inv(slot_precision)
    weights = -form[slot_of, target_of[:, None]]

    shift = -np.einsum("qab,qb->qa", slot_covariance, gradient)
    mean = filled[block] + np.column_stack([shift, (weights * shift).sum(axis=1)])
    identity = np.broadcast_to(np.eye(weights.shape[1]), slot_covariance.shape)
    loadings = np.concatenate([identity, weights[:, None, :]], axis=1)
    covariance = loadings @ slot_covariance @ loadings.transpose(0, 2, 1)
    covariance[:, -1, -1] += form[target_of, target_of]
    return BlockDistribution(mean, covariance)


class SparseCholesky:
    """The factors L D L' of a sparse positive definite matrix, by SuperLU without pivoting."""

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
        """C' M^-1 C, (column, column), for the factored matrix M and sparse columns C.

        It is H' H with H = D^-1/2 L^-1 C. Only the few rows of H that are not zero are computed.
        """
        lower = self.factor.L
        entries = columns.tocoo()
        rows = self.factor.perm_r[entries.row]
        is_nonzero = np.zeros(lower.shape[0], bool)
        is_nonzero[rows] = True
        _mark_nonzero_rows(lower.indptr, lower.indices, is_nonzero)
        position = np.cumsum(is_nonzero) - 1
        whitened = np.zeros((int(is_nonzero.sum()), columns.shape[1]))
        whitened[position[rows], entries.col] = entries.data
        nonzero = np.flatnonzero(is_nonzero)
        _forward_substitute(lower.indptr, lower.indices, lower.data, nonzero, position, whitened)
        whitened /= np.sqrt(self.factor.U.diagonal()[is_nonzero])[:, None]
        return whitened.T @ whitened


class BandedPrecision:
    """I - rho S for many values of rho: S is put in band order once, and each factor is cheap."""

    def __init__(self, adjacency: sparse.csr_array) -> None:
        self.order = reverse_cuthill_mckee(adjacency, symmetric_mode=True)
        below = sparse.tril(adjacency[self.order][:, self.order]).tocoo()
        diagonals = (below.row - below.col).max(initial=0) + 1
        self.band = np.zeros((diagonals, len(self.order)), order="F")
        self.band[below.row - below.col, below.col] = below.data

    def log_determinant_and_form(self, rho: float, vector: Floats) -> tuple[float, float]:
        """log det Q and vector' Q^-1 vector, for Q = I - rho S."""
        band = -rho * self.band
        band[0] = 1.0
        factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        ordered = vector[self.order]
        solved = cho_solve_banded((factor, True), ordered, check_finite=False)
        return float(2 * np.log(factor[0]).sum()), float(ordered @ solved)


@kernel()
def _mark_nonzero_rows(starts: Ints, rows: Ints, is_nonzero: Bools) -> None:
    """Extend `is_nonzero`, in place, to every row that forward substitution fills in.

    `starts` and `rows` are the CSC structure of the lower triangular factor.
    """
    for column in range(len(is_nonzero)):
        if is_nonzero[column]:
            for entry in range(starts[column], starts[column + 1]):
                is_nonzero[rows[entry]] = True


@kernel(fastmath={"contract"})
def _forward_substitute(
    starts: Ints, rows: Ints, values: Floats, nonzero: Ints, position: Ints, right: Floats
) -> None:
    """Replace `right` by L^-1 right, for a unit lower triangular L in CSC form.

    `right` has only the `nonzero` rows, and row i is at `position[i]`. Leading and trailing zeros
    of a row are skipped.
    """
    for column in nonzero:
        source = right[position[column]]
        first = 0
        last = len(source)
        while first < last and source[first] == 0:
            first += 1
        while first < last and source[last - 1] == 0:
            last -= 1
        source = source[first:last]
        for entry in range(starts[column], starts[column + 1]):
            if rows[entry] != column:
                target = right[position[rows[entry]], first:last]
                value = values[entry]
                for index in range(len(source)):
                    target[index] -= value * source[index]
