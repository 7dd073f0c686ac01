"""Factors of sparse positive definite matrices."""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from geodose.arrays import Bools, Floats, Ints
from geodose.jit import kernel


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
