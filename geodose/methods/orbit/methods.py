"""The orbit methods: M3, M4 and the published GeoDose-CP, M6.

A target and its nearest calibration units form a block. Each unit is a slot, which keeps its place
and features, and has a payload: its dose and outcome. The orbit is the set of all permutations of
the payloads over the slots. The three methods differ only in the location, scale and dose density
that a payload gets in each slot, and in their gates.

Matrices are indexed [query, slot, payload], with the target last.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from geodose.arrays import Floats, Ints
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.inference.orbit.block import OrbitBatch
from geodose.methods.block import Block
from geodose.methods.fit import Fit, SpatialName, TreatmentName
from geodose.methods.orbit.routes import USUAL_NEIGHBOURS, Conditioner, Orbits, Route
from geodose.methods.protocol import Method, Sets
from geodose.methods.transport import SMALLEST_DENSITY, Transport, TransportedScores
from geodose.models.car import CarLaw
from geodose.spatial.neighbours import NeighbourIndex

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
        needs_exact = self.route == "exact" and not isinstance(self.law, CarLaw)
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

        count = self.safe.count(block)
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
            power=self.law.power if isinstance(self.law, CarLaw) else 1.0,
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
        self.space, self.dose_law = fit.dose_space, fit.treatment(self.treatment)
        self.transport = Transport(self.space, self.dose_law)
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
        self.true_laws = fit.are_true(self.dose_law, self.law)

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
        density = np.maximum(self.dose_law.density(cells, doses), SMALLEST_DENSITY).reshape(shape)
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
