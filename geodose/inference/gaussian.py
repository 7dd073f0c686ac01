"""Gaussian conditioning for batches of blocks, and the information that Vecchia omits (N2)."""

from dataclasses import dataclass

import numpy as np

from geodose.arrays import Floats


@dataclass(frozen=True, eq=False)
class BlockDistribution:
    """The conditional Gaussian distribution of each block's residuals. The target is last."""

    mean: Floats  # (query, slot)
    covariance: Floats  # (query, slot, slot)

    @property
    def precision(self) -> Floats:
        inverse = np.linalg.inv(self.covariance)
        return (inverse + inverse.transpose(0, 2, 1)) / 2


def condition(covariance: Floats, given: Floats) -> BlockDistribution:
    """The last entries b of each zero-mean Gaussian vector, given its first entries a.

        mean = C_ba C_aa^-1 z_a,    covariance = C_bb - C_ba C_aa^-1 C_ab

    `covariance` is (query, a + b, a + b), and `given` is (query, a).
    """
    known = given.shape[1]
    cross = covariance[:, :known, known:]
    weights = np.linalg.solve(covariance[:, :known, :known], cross)
    return BlockDistribution(
        mean=np.einsum("qk,qkb->qb", given, weights),
        covariance=covariance[:, known:, known:] - cross.transpose(0, 2, 1) @ weights,
    )


def omitted_information(sparse: BlockDistribution, full: BlockDistribution) -> Floats:
    """What the omitted residuals would still say about each block, in nats (equation 18).

    L = log(det Cov_sparse / det Cov_full) / 2
    """
    gap = np.linalg.slogdet(sparse.covariance)[1] - np.linalg.slogdet(full.covariance)[1]
    # Rounding leaves about 1e-15 where nothing is omitted, and a square root would magnify it.
    return np.where(gap > 1e-12, gap / 2, 0.0)
