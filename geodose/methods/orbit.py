"""The orbit methods: M3, M4 and the published GeoDose-CP, M6.

A target and its nearest calibration units form a block. Each unit is a slot, which keeps its place
and features, and has a payload: its dose and outcome. The orbit is the set of all permutations of
the payloads over the slots. The three methods differ only in the location, scale and dose density
that a payload gets in each slot, and in their gates.

Matrices are indexed [query, slot, payload], with the target last.

The law of each target's block of residuals, on the exact route and on Vecchia's.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from geodose.arrays import Floats, Ints
from geodose.errors import InputError
from geodose.inference import car, gates
from geodose.inference.gates import Refusal
from geodose.inference.gaussian import BlockDistribution, condition, omitted_information
from geodose.inference.orbit.block import OrbitBatch
from geodose.methods.protocol import Block, Method, Sets
from geodose.methods.transport import SMALLEST_DENSITY, Transport, TransportedScores
from geodose.models.car import CarModel
from geodose.models.covariance import MaternModel
from geodose.models.fit import Fit, HeldOut, SpatialName, TreatmentName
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
    laws: dict[Route, BlockDistribution]
    omitted: Floats  # the information that the sparse route omits (the paper's equation 18)
    omitted_is_exact: bool  # False where a wider neighbourhood stood in for the exact route


@dataclass(frozen=True)
class Conditioner:
    """Finds each target's block, and the law of its residuals given the other calibration units.

    It is hashable and serves as a cache key, so that M3, M4 and M6 share the work.
    """

    law: CarModel | MaternModel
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
        if isinstance(self.law, CarModel):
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
        if isinstance(self.law, CarModel):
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
        exact = isinstance(self.law, CarModel) or whole_site
        laws: dict[Route, BlockDistribution] = {"vecchia": sparse, "exact": full}
        return Orbits(rows, members, laws, omitted_information(sparse, full), exact)

    def _solve(
        self, law: CarModel, block: Block, rows: Ints, members: Ints, near: Ints
    ) -> tuple[Floats, BlockDistribution]:
        """The covariance of the neighbours and the block, and the block's exact law."""
        pool = self.pool
        units = np.column_stack([pool.unit[near], pool.unit[members], block.unit[rows]])
        around, spread = car.window(block.reader.neighbours, units.ravel(), car.reach(law.rho))
        precision = car.unit_precision(spread, law.rho) / law.sigma**2
        local = np.searchsorted(around, units)
        position = np.minimum(np.searchsorted(pool.unit, around), len(pool) - 1)
        observed = np.flatnonzero(pool.unit[position] == around)
        values = law.gaussian(pool.residual[position[observed]])
        exact = car.exact_distribution(precision, observed, values, local[:, near.shape[1] :])
        return car.covariances(precision, local), exact

    def _covariance_law(
        self, law: MaternModel, targets: Floats, members: Ints, given: Ints
    ) -> BlockDistribution:
        observed = self.pool.coords[np.column_stack([given, members])]
        coords = np.concatenate([observed, targets[:, None, :]], axis=1)
        step = max(2_000_000 // coords.shape[1] ** 2, 1)  # bounds the matrices held at once
        parts = [
            condition(
                law.covariances(coords[i : i + step]), self.pool.residual[given[i : i + step]]
            )
            for i in range(0, len(coords), step)
        ]
        return BlockDistribution(
            np.concatenate([part.mean for part in parts]),
            np.concatenate([part.covariance for part in parts]),
        )


Payloads = tuple[Floats, Floats, Floats]  # location, scale and dose density


@dataclass
class ResidualOrbit(Method):
    """M3: permutes residuals among neighbours, and ignores the dose."""

    block_size: Annotated[int, Field(ge=2, le=8)] = 6
    neighbours: Annotated[int, Field(ge=0, le=512)] = USUAL_NEIGHBOURS
    route: Route = "vecchia"
    spatial: SpatialName = "auto"

    def calibrate(self, fit: Fit) -> None:
        self.pool, self.safe, self.law = fit.calibration, fit.graph_safe, fit.spatial(self.spatial)
        self.index = NeighbourIndex(self.pool.coords, self.pool.site)

    def payloads(self, block: Block, orbits: Orbits) -> Payloads:
        """The location, scale and dose density of each payload in each slot.

        In M3 a payload keeps its own location and scale, and so its residual, in every slot.
        """
        location = _in_every_slot(_gather(self.pool.location, block.location, orbits))
        scale = _in_every_slot(_gather(self.pool.scale, block.scale, orbits))
        return location, scale, np.ones(location.shape)

    def predict(self, block: Block) -> Sets:
        needs_exact = self.route == "exact" and not isinstance(self.law, CarModel)
        conditioner = Conditioner(
            self.law, self.pool, self.block_size, self.neighbours, needs_exact
        )
        groups = block.shared(conditioner, lambda: conditioner.orbits(block, self.index))
        batches = [(orbits.rows, self._batch(block, orbits)) for orbits in groups]
        inverted = [batch.sets(block.alpha, block.domain) for _, batch in batches]

        components = max([1, *(found.shape[1] for found, _ in inverted)])
        intervals = np.full((len(block), components, 2), np.nan)
        omitted, omitted_is_exact = np.full((2, len(block)), np.nan)
        sound = np.ones(len(block), bool)
        for orbits, (found, ok) in zip(groups, inverted, strict=True):
            intervals[orbits.rows, : found.shape[1]], sound[orbits.rows] = found, ok
            omitted[orbits.rows] = 0.0 if self.route == "exact" else orbits.omitted
            omitted_is_exact[orbits.rows] = orbits.omitted_is_exact

        def pvalue(outcome: Floats, tie_break: Floats | float) -> Floats:
            result, ties = np.full(len(block), np.nan), np.broadcast_to(tie_break, len(block))
            for rows, batch in batches:
                result[rows] = batch.pvalues(outcome[rows], ties[rows])
            return result

        count = self.safe.count(block.neighbours)
        refusal = gates.first(
            Refusal.NO_LOCAL_CALIBRATION.where(np.isnan(omitted)),
            gates.graph_safe_gate(count),
            Refusal.NUMERICAL.where(~sound),
        )
        diagnostics = {
            "graph_safe_count": count,
            "omitted_information": omitted,
            "omitted_is_exact": omitted_is_exact,
        }
        return Sets(
            _beyond_the_search(intervals, block.domain),
            refusal,
            pvalue=pvalue,
            diagnostics=diagnostics,
        )

    def _batch(self, block: Block, orbits: Orbits) -> OrbitBatch:
        location, scale, dose_density = self.payloads(block, orbits)
        law = orbits.laws[self.route]
        return OrbitBatch(
            location=location,
            scale=scale,
            dose_density=dose_density,
            outcomes=self.pool.outcome[orbits.members],
            precision=law.precision,
            mean=law.mean,
            power=self.law.power if isinstance(self.law, CarModel) else 1.0,
        )

    @property
    def claim(self) -> str:
        return "Valid only if the spatial law is true and residuals do not depend on the dose."


@dataclass
class ProductOrbit(ResidualOrbit):
    """M4: multiplies M3's spatial weights by M2's dose weights (the paper's equation 8)."""

    needs_dose = True
    gates_doses = True

    treatment: TreatmentName = "auto"

    def calibrate(self, fit: Fit) -> None:
        super().calibrate(fit)
        self.space, self.dose_model = fit.dose_space, fit.treatment(self.treatment)
        self.transport = Transport(self.space, self.dose_model)
        self.weights = TransportedScores(
            self.transport,
            self.pool.residual,
            fit.cells(self.pool.unit),
            self.pool.dose,
            fit.centres,
        )

    def payloads(self, block: Block, orbits: Orbits) -> Payloads:
        location, scale, density = super().payloads(block, orbits)
        units, dose = self._units_and_doses(block, orbits)
        centre = np.repeat(block.centre[orbits.rows], units.shape[1])
        ratio = self.transport.weights(block.cells_at(units.ravel()), dose.ravel(), centre)
        density[:, -1, :] = ratio.reshape(units.shape)
        return location, scale, density

    def predict(self, block: Block) -> Sets:
        sets, reading = super().predict(block), self.weights.read(block)
        spatial = np.asarray(sets.refusal)
        sets.refusal = gates.first(
            self.transport.positivity(block.centre),
            Refusal.NO_LOCAL_CALIBRATION.where(spatial == Refusal.NO_LOCAL_CALIBRATION),
            reading.gates,
            spatial,
        )
        sets.diagnostics |= reading.diagnostics
        return sets

    def _units_and_doses(self, block: Block, orbits: Orbits) -> tuple[Ints, Floats]:
        units = _gather(self.pool.unit, block.unit, orbits)
        return units, _gather(self.pool.dose, np.asarray(block.dose), orbits)

    @property
    def claim(self) -> str:
        return "A product of two marginals, which is the true orbit law only in special cases."


class JointOrbit(ProductOrbit):
    """M6: the paper's method, which permutes neighbours' doses and outcomes together."""

    def calibrate(self, fit: Fit) -> None:
        super().calibrate(fit)
        self.true_laws = fit.are_true(self.dose_model, self.law)

    def payloads(self, block: Block, orbits: Orbits) -> Payloads:
        units, dose = self._units_and_doses(block, orbits)
        queries, size = units.shape
        cells = block.cells_at(np.repeat(units.ravel(), size))
        doses = _in_every_slot(dose).ravel()
        # Every slot at every payload's dose, in one call to each model.
        location, scale = block.shared(
            (orbits, "predictions"),
            lambda: (block.model.location(cells, doses), block.model.scale(cells, doses)),
        )
        shape = queries, size, size
        density = np.maximum(self.dose_model.density(cells, doses), SMALLEST_DENSITY).reshape(shape)
        centre = block.centre[orbits.rows, None]
        intervention = self.space.intervention_density(dose, centre)
        density[:, -1, :] = np.where(np.isnan(centre), density[:, -1, :], intervention)
        return location.reshape(shape), scale.reshape(shape), density

    def predict(self, block: Block) -> Sets:
        sets = super().predict(block)
        bound = gates.bound_gate(block.alpha, sets.diagnostics["omitted_information"])
        sets.refusal = gates.first(np.asarray(sets.refusal), bound)
        sets.diagnostics["true_laws"] = float(self.true_laws)
        return sets

    @property
    def claim(self) -> str:
        return "Finite-sample valid under true laws, less the N3 terms, which a fit leaves unknown."


def _beyond_the_search(intervals: Floats, domain: tuple[float, float]) -> Floats:
    """Extend to infinity, in place, each set that touches an end of the domain.

    The search stops at those ends, so the set may go on. A set with no component becomes EMPTY.
    """
    slack = 1e-9 * (domain[1] - domain[0])
    intervals[intervals[..., 0] <= domain[0] + slack, 0] = -np.inf
    intervals[intervals[..., 1] >= domain[1] - slack, 1] = np.inf
    intervals[np.isnan(intervals[:, 0, 0]), 0] = Sets.EMPTY
    return intervals


def _gather(of_pool: np.ndarray, of_block: np.ndarray, orbits: Orbits) -> np.ndarray:
    """(query, payload), from the calibration units' values and the targets'."""
    return np.column_stack([of_pool[orbits.members], of_block[orbits.rows]])


def _in_every_slot(by_payload: Floats) -> Floats:
    return np.repeat(by_payload[:, None, :], by_payload.shape[1], axis=1)
