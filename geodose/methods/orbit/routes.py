"""The law of each target's block of residuals, on the exact route and on Vecchia's."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.errors import InputError
from geodose.inference import car
from geodose.inference.gaussian import BlockLaw, condition, omitted_information
from geodose.methods.block import Block
from geodose.methods.fit import HeldOut
from geodose.models.car import CarLaw
from geodose.models.covariance import CovarianceLaw
from geodose.spatial.graph import groups
from geodose.spatial.neighbours import NeighbourIndex

Route = Literal["vecchia", "exact"]

USUAL_NEIGHBOURS = 64
WIDER = 3  # the covariance law's stand-in for the exact route has this many times the neighbours
LARGEST_DENSE = 2000  # calibration units a site, on the covariance law's exact route
QUERIES_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Orbits:
    """The orbit blocks (a target and its nearest calibration units) of some targets of one site."""

    rows: Ints  # which queries of the Block
    members: Ints  # (query, slot): the block's calibration units, as positions in the pool
    laws: dict[Route, BlockLaw]
    omitted: Floats  # the information that the sparse route omits (the paper's equation 18)
    omitted_is_exact: bool  # False where a wider neighbourhood stood in for the exact route


@dataclass(frozen=True)
class Conditioner:
    """Finds each target's block, and the law of its residuals given the other calibration units.

    It is hashable and serves as a cache key, so that M3, M4 and M6 share the work.
    """

    law: CarLaw | CovarianceLaw
    pool: HeldOut
    size: int
    neighbours: int
    exact: bool  # whether a covariance law must condition on all of the site's calibration units

    def orbits(self, block: Block, index: NeighbourIndex) -> list[Orbits]:
        """The queries' blocks, in batches. Targets at a site without calibration are left out."""
        result = []
        for site, rows in groups(block.site).items():
            available = int(np.diff(np.searchsorted(self.pool.site, [site, site + 1]))[0])
            wanted = self._wanted(available)
            for start in range(0, len(rows) if available else 0, QUERIES_AT_ONCE):
                some = rows[start : start + QUERIES_AT_ONCE]
                found, _ = index.nearest(block.coords[some], block.site[some], wanted)
                result.append(self._condition(block, some, found, wanted == available))
        return result

    def _wanted(self, available: int) -> int:
        """How many calibration units to find for each target, of those `available` at its site."""
        neighbours = max(self.neighbours, USUAL_NEIGHBOURS)
        if isinstance(self.law, CarLaw):
            return min(available, self.size - 1 + neighbours)
        if self.exact and available > LARGEST_DENSE:
            raise InputError(
                f"The covariance law's exact route takes up to {LARGEST_DENSE:,} calibration units "
                'a site. Use route = "vecchia", or spatial = "car".'
            )
        return available if self.exact else min(available, self.size - 1 + WIDER * neighbours)

    def _condition(self, block: Block, rows: Ints, found: Ints, whole_site: bool) -> Orbits:
        members, rest = found[:, : self.size - 1], found[:, self.size - 1 :]
        near = rest[:, : self.neighbours]
        if isinstance(self.law, CarLaw):
            law = self.law
            # The solves are the main cost. Any `neighbours` up to USUAL_NEIGHBOURS shares them.
            key = law, self.pool, members.shape, found.shape, rows[0]
            joint, full = block.shared(key, lambda: self._solve(law, block, rows, members, rest))
            kept = np.r_[: near.shape[1], rest.shape[1] : joint.shape[1]]
            sparse = condition(
                joint[:, kept[:, None], kept], law.gaussian(self.pool.residual[near])
            )
        else:
            sparse, full = (
                self._covariance_law(self.law, block.coords[rows], members, given)
                for given in (near, rest)
            )
        exact = isinstance(self.law, CarLaw) or whole_site
        laws: dict[Route, BlockLaw] = {"vecchia": sparse, "exact": full}
        return Orbits(rows, members, laws, omitted_information(sparse, full), exact)

    def _solve(
        self, law: CarLaw, block: Block, rows: Ints, members: Ints, near: Ints
    ) -> tuple[Floats, BlockLaw]:
        """The covariance of the neighbours and the block, and the block's exact law."""
        pool = self.pool
        units = np.column_stack([pool.unit[near], pool.unit[members], block.unit[rows]])
        around, spread = car.window(block.reader.neighbours, units.ravel(), car.reach(law.rho))
        precision = car.unit_precision(spread, law.rho) / law.sigma**2
        local = np.searchsorted(around, units)
        position = np.minimum(np.searchsorted(pool.unit, around), len(pool) - 1)
        observed = np.flatnonzero(pool.unit[position] == around)
        values = law.gaussian(pool.residual[position[observed]])
        exact = car.exact_law(precision, observed, values, local[:, near.shape[1] :])
        return car.covariances(precision, local), exact

    def _covariance_law(
        self, law: CovarianceLaw, targets: Floats, members: Ints, given: Ints
    ) -> BlockLaw:
        observed = self.pool.coords[np.column_stack([given, members])]
        coords = np.concatenate([observed, targets[:, None, :]], axis=1)
        step = max(2_000_000 // coords.shape[1] ** 2, 1)  # bounds the matrices held at once
        parts = [
            condition(
                law.covariances(coords[i : i + step]), self.pool.residual[given[i : i + step]]
            )
            for i in range(0, len(coords), step)
        ]
        return BlockLaw(
            np.concatenate([part.mean for part in parts]),
            np.concatenate([part.covariance for part in parts]),
        )
