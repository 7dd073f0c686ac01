"""Innovation calibration, our extension of the published method. docs/m7.md derives it."""

from copy import copy
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from geodose.arrays import Floats, Ints
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.methods.block import Block
from geodose.methods.fit import Fit, Observed, TreatmentName
from geodose.methods.innovation.error_size import (
    SizeTerms,
    clipped_to_bulk,
    in_sample_factor,
    local_level,
)
from geodose.methods.innovation.matching import Matcher
from geodose.methods.protocol import Method, Sets
from geodose.methods.transport import Transport, TransportedScores
from geodose.models.covariance import CovarianceLaw, fit_covariance, predecessors
from geodose.models.treatment import FlexibleLaw
from geodose.spatial.cells import Cells
from geodose.spatial.graph import groups
from geodose.spatial.splits import Role

MOST_SCORED = 20_000  # an even sample of a larger pool; the quantile's error is then below 0.3%


@dataclass(frozen=True, eq=False)
class Octave:
    """What calibration found for the targets in one octave of distance; see `Matcher`."""

    scores: TransportedScores
    slopes: Floats | float = 0.0  # of the log error size on the SizeTerms
    roughness: float = 1.0  # the mean size of a neighbour's innovation


@dataclass
class Innovation(Method):
    """M7: kriges the residuals, and calibrates on what kriging could not foresee."""

    gates_doses = True
    answers_tiles = True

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
        self.outcome_model = fit.model
        self.values = pool.residual if ordered else clipped_to_bulk(pool.residual)
        fitted_on = fit.support if ordered else pool
        self.law = self.covariance or fit_covariance(
            fitted_on.coords,
            fitted_on.site,
            clipped_to_bulk(fitted_on.residual),
            fit.streams("order"),
        )
        self.matcher, self.sites = Matcher(pool, self.neighbours), np.unique(pool.site)
        scored = np.arange(0, len(pool), -(-len(pool) // MOST_SCORED))
        cells, dose = fit.cells(pool.unit[scored]), pool.dose[scored]
        self.dose_law = (
            None if fit.sample.dose is None else FlexibleLaw(fit.dose_space, cells, dose)
        )
        self.support = Transport(fit.sample.dose_space, self.dose_law)
        self.weighting = self._weighting(fit)
        weights = TransportedScores(self.weighting, pool.residual[scored], cells, dose, fit.centres)
        self.terms = None if ordered else SizeTerms(fit, pool, scored, self.matcher.step)
        if self.terms:
            self.octaves = {
                octave: self._matched(octave, scored, self.terms, weights, fit.alpha)
                for octave in self._octaves_of_targets(fit)
            }
        else:
            earlier = predecessors(pool.coords, pool.site, self.neighbours, fit.streams("order"))
            scores, _ = self._scores(scored, earlier[scored])
            self.octaves = {
                0: Octave(TransportedScores(self.weighting, scores, cells, dose, fit.centres))
            }

    def predict(self, block: Block) -> Sets:
        found, octave = self.matcher.around(block.coords, block.site)
        # Ordered scores: the target comes last, so units at its own place count too.
        if not self.terms:
            found, _ = self.matcher.index.nearest(block.coords, block.site, self.neighbours)
        mean, spread, roughness = self.law.condition(
            self.matcher.coords, self.values, block.coords, found
        )
        rows_of = groups(octave) if self.terms else {0: np.arange(len(block))}
        if self.terms:
            terms = self.terms(block.coords, block.site, block.dose)
            for number, rows in rows_of.items():
                known = self.octaves[number]
                spread[rows] *= np.exp((terms[rows] * known.slopes).sum(axis=1))
                spread[rows] *= local_level(roughness[rows], known.roughness, found[rows], number)
        centre, spread = block.location + block.scale * mean, block.scale * spread
        tables = [(self.octaves[number].scores, rows) for number, rows in rows_of.items()]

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
            Refusal.NO_LOCAL_CALIBRATION.where(~np.isin(block.site, self.sites)),
            gates.weight_gates(ess, largest),
            Refusal.UNBOUNDED.where(np.isinf(quantile)),
        )
        diagnostics: dict[str, Floats] = {"ess": ess, "largest_weight": largest}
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

    def widened(self, halo: Observed, reach: float) -> "Innovation":
        cells, model, method = Cells(halo.unit, halo.features), self.outcome_model, copy(self)
        residual = (halo.outcome - model.location(cells, halo.dose)) / model.scale(cells, halo.dose)
        method.values = np.append(self.values, clipped_to_bulk(residual, like=self.pool.residual))
        method.matcher = self.matcher.widened(halo.coords, halo.site, reach)
        return method

    @property
    def claim(self) -> str:
        claim = "Finite-sample valid only if the innovations are independent and the weights true."
        if self.scores == "matched":
            claim = "Matched scores overlap, so coverage is empirical: measured, not proved."
        if self.transport == "full":
            claim += " Each set depends on which other rows of the data are asked about."
        return claim

    def _weighting(self, fit: Fit) -> Transport:
        if self.dose_law is None or self.transport == "none":
            return Transport()
        if self.transport == "full":
            return Transport(fit.dose_space, fit.treatment(self.treatment), fit.design_ratio())
        law = self.dose_law.marginal if self.transport == "dose" else self.dose_law.bounded()
        return Transport(fit.dose_space, law)

    def _octaves_of_targets(self, fit: Fit) -> list[int]:
        if fit.sample.asks_anywhere:
            return list(range(int(np.log2(self.matcher.farthest / self.matcher.step) + 1e-6) + 1))
        substrate, targets = fit.sample.substrate, np.unique(fit.sample.queries.unit)
        _, octaves = self.matcher.around(substrate.coords[targets], substrate.site[targets], 1)
        return np.unique(octaves).tolist()

    def _matched(
        self, octave: int, scored: Ints, terms: SizeTerms, weights: TransportedScores, alpha: float
    ) -> Octave:
        given = self.matcher.as_a_target(scored, octave)
        scores, roughness = self._scores(scored, given)
        usual = roughness.sum() / max((given >= 0).sum(), 1) or np.sqrt(self.law.variance)
        scores /= local_level(roughness, usual, given, octave)
        slopes = terms.slopes(scores)
        scores /= np.exp(terms.of_scored @ slopes)
        return Octave(
            weights.for_dependent(scores * in_sample_factor(len(scores)), alpha), slopes, usual
        )

    def _scores(self, units: Ints, given: Ints) -> tuple[Floats, Floats]:
        """The absolute innovations of `units` given these neighbours, and their roughness."""
        coords = self.pool.coords
        mean, deviation, roughness = self.law.condition(coords, self.values, coords[units], given)
        return np.abs(self.pool.residual[units] - mean) / deviation, roughness
