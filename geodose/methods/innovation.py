"""Innovation calibration, our extension of the published method. docs/m7.md derives it."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from geodose.arrays import Floats, Ints
from geodose.data.cells import Cells
from geodose.data.graph import groups
from geodose.data.splits import Role
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.methods.block import Block
from geodose.methods.error_size import SizeTerms, local_level, tamed
from geodose.methods.fit import Fit, TreatmentName
from geodose.methods.matching import Matcher
from geodose.methods.protocol import Method, Sets
from geodose.methods.transport import Transport, TransportedScores
from geodose.models.covariance import CovarianceLaw, fit_covariance, predecessors
from geodose.models.treatment import FlexibleLaw

MOST_SCORED = 20_000  # an even sample of a larger pool; the quantile's error is then below 0.3%


@dataclass
class Innovation(Method):
    """M7: residuals are whitened, so that every held-out unit can be compared with the target."""

    scores: Literal["matched", "ordered"] = "matched"
    transport: Literal["none", "dose", "balanced", "full"] = "balanced"
    treatment: TreatmentName = "auto"  # the g of the full transport
    neighbours: Annotated[int, Field(ge=1, le=256)] = 16
    covariance: CovarianceLaw | None = None  # fitted, unless it is known

    def calibrate(self, fit: Fit) -> None:
        ordered = self.scores == "ordered"
        # The proof for ordered scores needs a law that was fitted on other units than the scored.
        pool = self.pool = (
            fit.calibration if ordered else fit.held_out(Role.SUPPORT, Role.CALIBRATION)
        )
        self.values = pool.residual if ordered else tamed(pool.residual)
        fitted_on = fit.support if ordered else pool
        self.law = self.covariance or fit_covariance(
            fitted_on.coords, fitted_on.site, tamed(fitted_on.residual), fit.streams("order")
        )
        self.matcher = Matcher(pool, self.neighbours)
        scored = np.arange(0, len(pool), -(-len(pool) // MOST_SCORED))
        cells, dose = fit.cells(pool.unit[scored]), pool.dose[scored]
        self.dose_law = (
            None if fit.sample.dose is None else FlexibleLaw(fit.dose_space, cells, dose)
        )
        self.support = Transport(fit.sample.dose_space, self.dose_law)
        self.weighting = self._weighting(fit)
        self.terms: SizeTerms | None = None
        if ordered:
            earlier = predecessors(pool.coords, pool.site, self.neighbours, fit.streams("order"))
            scores = self._scores(scored, earlier[scored])
            self.tables = {0: TransportedScores(self.weighting, scores, cells, dose, fit.centres)}
        else:
            self._match(fit, scored, cells)

    def predict(self, block: Block) -> Sets:
        found, octave = self.matcher.around(block.coords, block.site)
        mean, spread = self.law.condition(self.pool.coords, self.values, block.coords, found)
        if self.terms:
            slopes = np.array([self.slopes[each] for each in octave.tolist()])
            growth = (self.terms(block.coords, block.site, block.dose) * slopes).sum(axis=1)
            spread *= np.exp(growth) * local_level(self.sizes, found, octave)
        centre, spread = block.location + block.scale * mean, block.scale * spread
        tables = [
            (self.tables[key], rows) for key, rows in groups(octave * bool(self.terms)).items()
        ]

        weight = self.weighting.weights(block.cells, block.dose, block.centre)
        quantile, ess, largest = np.empty((3, len(block)))
        for table, rows in tables:
            reading = table.look_up(block.alpha, block.centre[rows], weight[rows])
            quantile[rows], ess[rows] = reading.quantile, reading.ess
            largest[rows] = reading.largest_weight

        def pvalue(outcome: Floats, tie_break: Floats | float) -> Floats:
            score = np.abs(outcome - centre) / spread
            result = np.empty_like(score)
            ties = np.broadcast_to(tie_break, len(block))
            for table, rows in tables:
                result[rows] = table.pvalue(
                    block.centre[rows], score[rows], weight[rows], ties[rows]
                )
            return result

        refusal = gates.first(
            self.support.positivity(block.centre),
            Refusal.NO_LOCAL_CALIBRATION.where(found[:, 0] < 0),
            gates.weight_gates(ess, largest),
            Refusal.UNBOUNDED.where(np.isinf(quantile)),
        )
        diagnostics = {"ess": ess, "largest_weight": largest}
        if self.dose_law and block.dose is not None:
            diagnostics["local_positivity"] = self.dose_law.tilt(block.cells, block.dose)
        return Sets.between(
            centre - quantile * spread,
            centre + quantile * spread,
            refusal=refusal,
            prediction=centre,
            pvalue=pvalue,
            diagnostics=diagnostics,
        )

    @property
    def claim(self) -> str:
        if self.scores == "matched":
            return "Matched scores overlap, so coverage is empirical: measured, not proved."
        return "Finite-sample valid only if the innovations are independent and the weights true."

    def _weighting(self, fit: Fit) -> Transport:
        if self.dose_law is None or self.transport == "none":
            return Transport()
        if self.transport == "full":
            return Transport(fit.dose_space, fit.treatment(self.treatment), fit.design_ratio())
        law = self.dose_law.marginal if self.transport == "dose" else self.dose_law.bounded()
        return Transport(fit.dose_space, law)

    def _match(self, fit: Fit, scored: Ints, cells: Cells) -> None:
        """One table of scores for each octave of distance at which there are targets."""
        pool, matcher = self.pool, self.matcher
        self.terms = SizeTerms(fit, pool, scored, matcher.step)
        nearest, _ = matcher.around(pool.coords, pool.site)
        close = self._scores(np.arange(len(pool)), nearest)
        # What the terms explain must not be counted again in the local level.
        terms = self.terms(pool.coords, pool.site, pool.dose)
        self.sizes = tamed(close / np.exp(terms @ self.terms.slopes(close[scored])))
        self.sizes /= self.sizes.mean() or 1.0

        substrate, targets = fit.sample.substrate, np.unique(fit.sample.queries.unit)
        _, octaves = matcher.around(substrate.coords[targets], substrate.site[targets], 1)
        weights = TransportedScores(
            self.weighting, close[scored], cells, pool.dose[scored], fit.centres
        )
        self.tables, self.slopes = {}, {}
        for octave in np.unique(octaves).tolist():
            given = matcher.from_afar(scored, octave, nearest) if octave else nearest[scored]
            scores = self._scores(scored, given) if octave else close[scored]
            scores = scores / local_level(self.sizes, given, octave)
            self.slopes[octave] = self.terms.slopes(scores)
            scores /= np.exp(self.terms.of_scored @ self.slopes[octave])
            self.tables[octave] = weights.for_dependent(scores, fit.alpha)

    def _scores(self, units: Ints, given: Ints) -> Floats:
        pool = self.pool
        mean, deviation = self.law.condition(pool.coords, self.values, pool.coords[units], given)
        return np.abs(pool.residual[units] - mean) / deviation
