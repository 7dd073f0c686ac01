"""The orbit methods: M3, M4 and the published GeoDose-CP, M6.

A target and its nearest calibration units form an orbit block. Each of its units is a slot, which
keeps its place and features, and has a payload: its dose and outcome. The orbit is the set of all
permutations of the payloads over the slots. The three methods differ only in the location, scale
and dose density that a payload gets in each slot, and in their gates. docs/method.md gives a
permutation's weight, and `inference.orbit` turns the weights into sets.

Matrices are indexed [query, slot, payload], with the target last.
"""

from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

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
# Under a covariance model, the omitted information is measured against this many times the
# neighbours, as the exact route would cost too much.
WIDER = 3
LARGEST_DENSE = 2000  # calibration units a site, on the covariance model's exact route
QUERIES_AT_ONCE = 256
COVARIANCES_AT_ONCE = 2_000_000  # matrix entries


class Payloads(NamedTuple):
    """What each payload would have in each slot. All are (query, slot, payload)."""

    location: Floats
    scale: Floats
    dose_density: Floats


@dataclass(frozen=True, eq=False)
class Orbits:
    """The orbit blocks (a target and its nearest calibration units) of some targets of one site."""

    rows: Ints  # which queries of the Block
    slots: Ints  # (query, slot): the calibration units, as positions in the pool
    distributions: dict[Route, BlockDistribution]  # of each orbit block's residuals
    omitted: Floats  # the information that the Vecchia route omits (the paper's equation 18)
    omitted_is_exact: bool  # False where a wider neighbourhood stood in for the exact route


@dataclass
class ResidualOrbit(Method):
    """M3: permutes residuals among neighbours, and ignores the dose."""

    block_size: Annotated[int, Field(ge=2, le=8)] = 6
    neighbours: Annotated[int, Field(ge=0, le=512)] = USUAL_NEIGHBOURS
    route: Route = "vecchia"
    spatial: SpatialName = "auto"

    def calibrate(self, fit: Fit) -> None:
        self.pool = fit.calibration
        self.safe = fit.graph_safe
        self.spatial_model = fit.spatial(self.spatial)
        self.index = NeighbourIndex(self.pool.coords, self.pool.site)

    def payloads(self, block: Block, orbits: Orbits) -> Payloads:
        """In M3 a payload keeps its own location and scale, and so its residual, in every slot."""
        location = _in_every_slot(_gather(self.pool.location, block.location, orbits))
        scale = _in_every_slot(_gather(self.pool.scale, block.scale, orbits))
        return Payloads(location, scale, dose_density=np.ones(location.shape))

    def predict(self, block: Block) -> Sets:
        conditioner = Conditioner(
            model=self.spatial_model,
            pool=self.pool,
            size=self.block_size,
            neighbours=self.neighbours,
            exact=self.route == "exact" and not isinstance(self.spatial_model, CarModel),
        )
        all_orbits = block.shared(conditioner, lambda: conditioner.orbits(block, self.index))
        batches = [self._batch(block, orbits) for orbits in all_orbits]
        inverted = [batch.sets(block.alpha, block.domain) for batch in batches]

        # Targets at a site without calibration units are in no batch, and keep their NaN.
        components = max([1, *(found.shape[1] for found, _ in inverted)])
        intervals = np.full((len(block), components, 2), np.nan)
        omitted = np.full(len(block), np.nan)
        omitted_is_exact = np.full(len(block), np.nan)
        succeeded = np.ones(len(block), bool)
        for orbits, (found, passed_checks) in zip(all_orbits, inverted, strict=True):
            intervals[orbits.rows, : found.shape[1]] = found
            succeeded[orbits.rows] = passed_checks
            omitted[orbits.rows] = 0.0 if self.route == "exact" else orbits.omitted
            omitted_is_exact[orbits.rows] = orbits.omitted_is_exact

        def pvalue(outcome: Floats, tie_break: Floats | float) -> Floats:
            result = np.full(len(block), np.nan)
            ties = np.broadcast_to(tie_break, len(block))
            for orbits, batch in zip(all_orbits, batches, strict=True):
                result[orbits.rows] = batch.pvalues(outcome[orbits.rows], ties[orbits.rows])
            return result

        count = self.safe.count(block.neighbours)
        refusal = gates.first(
            Refusal.NO_LOCAL_CALIBRATION.where(np.isnan(omitted)),
            gates.graph_safe_gate(count),
            Refusal.NUMERICAL.where(~succeeded),
        )
        diagnostics = {
            "graph_safe_count": count,
            "omitted_information": omitted,
            "omitted_is_exact": omitted_is_exact,
        }
        return Sets(
            _extended_to_infinity(intervals, block.domain),
            refusal,
            pvalue=pvalue,
            diagnostics=diagnostics,
        )

    def _batch(self, block: Block, orbits: Orbits) -> OrbitBatch:
        payloads = self.payloads(block, orbits)
        distribution = orbits.distributions[self.route]
        return OrbitBatch(
            location=payloads.location,
            scale=payloads.scale,
            dose_density=payloads.dose_density,
            outcomes=self.pool.outcome[orbits.slots],
            precision=distribution.precision,
            mean=distribution.mean,
            power=self.spatial_model.power if isinstance(self.spatial_model, CarModel) else 1.0,
        )

    @property
    def claim(self) -> str:
        return "Valid only if the spatial model is true and residuals do not depend on the dose."


@dataclass
class ProductOrbit(ResidualOrbit):
    """M4: multiplies M3's spatial weights by M2's dose weights (the paper's equation 8)."""

    needs_dose = True
    gates_doses = True

    treatment: TreatmentName = "auto"

    def calibrate(self, fit: Fit) -> None:
        super().calibrate(fit)
        self.space = fit.dose_space
        self.dose_model = fit.treatment(self.treatment)
        self.transport = Transport(self.space, self.dose_model)
        # Only for the gates and diagnostics of the dose weights; its quantiles are not used.
        self.weights = TransportedScores(
            self.transport,
            self.pool.residual,
            fit.cells(self.pool.unit),
            self.pool.dose,
            fit.centres,
        )

    def payloads(self, block: Block, orbits: Orbits) -> Payloads:
        """M3's, but in the target's slot a payload has the weight q / g of its own unit."""
        payloads = super().payloads(block, orbits)
        units, dose = self._units_and_doses(block, orbits)
        centre = np.repeat(block.centre[orbits.rows], units.shape[1])
        ratio = self.transport.weights(block.cells_at(units.ravel()), dose.ravel(), centre)
        payloads.dose_density[:, -1, :] = ratio.reshape(units.shape)
        return payloads

    def predict(self, block: Block) -> Sets:
        sets = super().predict(block)
        weighted = self.weights.read(block)
        spatial_refusal = np.asarray(sets.refusal)
        sets.refusal = gates.first(
            self.transport.positivity(block.centre),
            Refusal.NO_LOCAL_CALIBRATION.where(spatial_refusal == Refusal.NO_LOCAL_CALIBRATION),
            weighted.gates,
            spatial_refusal,
        )
        sets.diagnostics |= weighted.diagnostics
        return sets

    def _units_and_doses(self, block: Block, orbits: Orbits) -> tuple[Ints, Floats]:
        """Each payload's own unit and its dose, both (query, payload)."""
        units = _gather(self.pool.unit, block.unit, orbits)
        dose = _gather(self.pool.dose, np.asarray(block.dose), orbits)
        return units, dose

    @property
    def claim(self) -> str:
        return (
            "A product of two marginals, which is the orbit's distribution only in special cases."
        )


class JointOrbit(ProductOrbit):
    """M6: the paper's method, which permutes neighbours' doses and outcomes together."""

    def calibrate(self, fit: Fit) -> None:
        super().calibrate(fit)
        self.models_are_true = fit.are_true(self.dose_model, self.spatial_model)

    def payloads(self, block: Block, orbits: Orbits) -> Payloads:
        """The models at each slot's features u and each payload's dose a.

        The dose density is g(a | u), except in the target's slot under an intervention: q(a).
        """
        units, dose = self._units_and_doses(block, orbits)
        queries, size = units.shape
        shape = (queries, size, size)
        # Every slot at every payload's dose, in one call to each model.
        cells = block.cells_at(np.repeat(units.ravel(), size))
        doses = _in_every_slot(dose).ravel()
        location, scale = block.shared(
            (orbits, "predictions"),
            lambda: (block.model.location(cells, doses), block.model.scale(cells, doses)),
        )
        density = np.maximum(self.dose_model.density(cells, doses), SMALLEST_DENSITY).reshape(shape)
        centre = block.centre[orbits.rows, None]
        intervention = self.space.intervention_density(dose, centre)
        density[:, -1, :] = np.where(np.isnan(centre), density[:, -1, :], intervention)
        return Payloads(location.reshape(shape), scale.reshape(shape), density)

    def predict(self, block: Block) -> Sets:
        sets = super().predict(block)
        bound = gates.bound_gate(block.alpha, sets.diagnostics["omitted_information"])
        sets.refusal = gates.first(np.asarray(sets.refusal), bound)
        sets.diagnostics["true_laws"] = float(self.models_are_true)
        return sets

    @property
    def claim(self) -> str:
        return (
            "Finite-sample valid under true models, less the N3 terms, which a fit leaves unknown."
        )


@dataclass(frozen=True)
class Conditioner:
    """Finds each target's orbit block, and the distribution of its residuals given the others'.

    The Vecchia route conditions on the next nearest `neighbours` calibration units, and the exact
    route on all. It is hashable and serves as a cache key, so that M3, M4 and M6 share the work.

    Below, `slots`, `outside` and `given` are (query, unit), as positions in the pool.
    """

    model: CarModel | MaternModel
    pool: HeldOut
    size: int  # of an orbit block, with its target
    neighbours: int
    exact: bool  # whether a covariance model must condition on all of the site's calibration units

    def orbits(self, block: Block, index: NeighbourIndex) -> list[Orbits]:
        """The orbit blocks, in batches. Targets at a site without calibration are left out."""
        result = []
        for site, rows in groups(block.site).items():
            first, end = np.searchsorted(self.pool.site, [site, site + 1])
            available = int(end - first)
            if not available:
                continue
            wanted = self._units_to_find(available)
            for start in range(0, len(rows), QUERIES_AT_ONCE):
                batch = rows[start : start + QUERIES_AT_ONCE]
                found, _ = index.nearest(block.coords[batch], block.site[batch], wanted)
                result.append(self._condition(block, batch, found, whole_site=wanted == available))
        return result

    def _units_to_find(self, available: int) -> int:
        """How many calibration units to find for each target, of those `available` at its site."""
        neighbours = max(self.neighbours, USUAL_NEIGHBOURS)
        if isinstance(self.model, CarModel):
            return min(available, self.size - 1 + neighbours)
        if not self.exact:
            return min(available, self.size - 1 + WIDER * neighbours)
        if available > LARGEST_DENSE:
            raise InputError(
                f"The covariance model's exact route takes up to {LARGEST_DENSE:,} calibration "
                'units a site. Use route = "vecchia", or spatial = "car".'
            )
        return available

    def _condition(self, block: Block, rows: Ints, found: Ints, whole_site: bool) -> Orbits:
        """The orbit blocks of these queries. `found` has their calibration units, nearest first."""
        model = self.model
        slots = found[:, : self.size - 1]
        outside = found[:, self.size - 1 :]
        given = outside[:, : self.neighbours]
        if isinstance(model, CarModel):
            # The solves are the main cost. Any `neighbours` up to USUAL_NEIGHBOURS shares them.
            key = (model, self.pool, slots.shape, found.shape, rows[0])
            joint, exact = block.shared(
                key, lambda: self._solve_car(model, block, rows, slots, outside)
            )
            # Keep the rows and columns of the given units, and those of the orbit block.
            of_given = np.arange(given.shape[1])
            of_block = np.arange(outside.shape[1], joint.shape[1])
            kept = np.concatenate([of_given, of_block])
            values = model.gaussian(self.pool.residual[given])
            vecchia = condition(joint[:, kept[:, None], kept], values)
        else:
            vecchia = self._condition_matern(model, block.coords[rows], slots, given)
            exact = self._condition_matern(model, block.coords[rows], slots, outside)
        return Orbits(
            rows=rows,
            slots=slots,
            distributions={"vecchia": vecchia, "exact": exact},
            omitted=omitted_information(vecchia, exact),
            omitted_is_exact=isinstance(model, CarModel) or whole_site,
        )

    def _solve_car(
        self, model: CarModel, block: Block, rows: Ints, slots: Ints, outside: Ints
    ) -> tuple[Floats, BlockDistribution]:
        """The joint covariance of `outside`, `slots` and the target, and the exact distribution.

        Both come from the precision (I - rho S) / sigma^2 on a window of the graph, which is wide
        enough that the rest of the graph has no effect.
        """
        pool = self.pool
        units = np.column_stack([pool.unit[outside], pool.unit[slots], block.unit[rows]])
        window, adjacency = car.window(
            block.reader.neighbours, units.ravel(), car.hops_needed(model.rho)
        )
        precision = car.unit_precision(adjacency, model.rho) / model.sigma**2
        in_window = np.searchsorted(window, units)

        # The calibration units in the window are the ones whose residuals are observed.
        in_pool = np.minimum(np.searchsorted(pool.unit, window), len(pool) - 1)
        observed = np.flatnonzero(pool.unit[in_pool] == window)
        values = model.gaussian(pool.residual[in_pool[observed]])
        orbit_blocks = in_window[:, outside.shape[1] :]
        exact = car.exact_distribution(precision, observed, values, orbit_blocks)
        return car.covariances(precision, in_window), exact

    def _condition_matern(
        self, model: MaternModel, targets: Floats, slots: Ints, given: Ints
    ) -> BlockDistribution:
        """Each orbit block's distribution, conditioned on `given`. `targets` is (query, 2)."""
        observed = self.pool.coords[np.column_stack([given, slots])]
        coords = np.concatenate([observed, targets[:, None, :]], axis=1)  # (query, unit, 2)
        step = max(COVARIANCES_AT_ONCE // coords.shape[1] ** 2, 1)
        parts = []
        for start in range(0, len(coords), step):
            batch = slice(start, start + step)
            covariances = model.covariances(coords[batch])
            parts.append(condition(covariances, self.pool.residual[given[batch]]))
        return BlockDistribution(
            np.concatenate([part.mean for part in parts]),
            np.concatenate([part.covariance for part in parts]),
        )


def _extended_to_infinity(intervals: Floats, domain: tuple[float, float]) -> Floats:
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
    return np.column_stack([of_pool[orbits.slots], of_block[orbits.rows]])


def _in_every_slot(by_payload: Floats) -> Floats:
    """(query, slot, payload), from (query, payload)."""
    return np.repeat(by_payload[:, None, :], by_payload.shape[1], axis=1)
