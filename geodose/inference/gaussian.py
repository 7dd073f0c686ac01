"""Gaussian conditioning for batches of blocks, and the information that Vecchia omits (N2)."""

from dataclasses import dataclass

import numpy as np

from geodose.arrays import Floats


@dataclass(frozen=True, eq=False)
class BlockDistribution:
    """The law of each block's residuals, given what was conditioned on. The target is last."""

    mean: Floats  # (query, slot)
    covariance: Floats  # (query, slot, slot)

    @property
    def precision(self) -> Floats:
        inverse = np.linalg.inv(self.covariance)
        return (inverse + inverse.transpose(0, 2, 1)) / 2


def condition(covariance: Floats, given: Floats) -> BlockDistribution:
    """The last members of each zero-mean vector, given the values of the first ones."""
    known = given.shape[1]
    cross = covariance[:, :known, known:]
    weights = np.linalg.solve(covariance[:, :known, :known], cross)
    return BlockDistribution(
        np.einsum("qk,qkb->qb", given, weights),
        covariance[:, known:, known:] - cross.transpose(0, 2, 1) @ weights,
    )


def omitted_information(sparse: BlockDistribution, full: BlockDistribution) -> Floats:
    """L: what the omitted residuals would still say about the block, in nats."""
    gap = np.linalg.slogdet(sparse.covariance)[1] - np.linalg.slogdet(full.covariance)[1]
    # Rounding leaves about 1e-15 where nothing is omitted, and a square root would magnify it.
    return np.where(gap > 1e-12, gap / 2, 0.0)
