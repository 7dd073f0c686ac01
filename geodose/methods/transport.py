"""Importance weights that make calibration scores at observed doses stand for an intervention's.

Throughout, `centre` is the dose that an intervention aims at, and NaN for doses as observed.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.inference import gates
from geodose.inference.quantiles import WeightedScores
from geodose.methods.protocol import Block
from geodose.models.dose_space import DoseSpace
from geodose.models.treatment import DesignRatio, DoseModel, positivity_gates
from geodose.spatial.substrate import Cells

# A dose that a fitted model calls impossible gets a huge weight, not an undefined one.
SMALLEST_DENSITY = 1e-100


@dataclass(frozen=True, eq=False)
class Transport:
    """The weight r(u) q(a) / g(a | u) of a unit u with dose a (the paper's equation 6).

    r is the design ratio, q the intervention's density and g the dose model's. Without a dose model
    or a design ratio, that factor is 1.
    """

    space: DoseSpace | None = None
    dose_model: DoseModel | None = None
    design: DesignRatio | None = None

    def weights(self, cells: Cells, dose: Floats | None, centre: Floats | float) -> Floats:
        """One weight for each cell. `centre` is one number, or one for each cell."""
        weight = np.ones(len(cells)) if self.design is None else self.design.ratio(cells)
        as_observed = np.isnan(centre)  # then q = g
        if self.space is None or self.dose_model is None or dose is None or as_observed.all():
            return weight
        g = np.maximum(self.dose_model.density(cells, dose), SMALLEST_DENSITY)
        # A dose beyond the data, which the gates refuse, has no kernel mass to normalise by.
        q = np.minimum(self.space.intervention_density(dose, centre), 1 / SMALLEST_DENSITY)
        return weight * np.where(as_observed, 1, q / g)

    def positivity(self, centre: Floats) -> Ints:
        """The refusal code for each dose that is aimed at. An observed dose passes."""
        if self.space is None or self.dose_model is None:
            return np.zeros(len(centre), int)
        return positivity_gates(self.space, self.dose_model, centre)


@dataclass(frozen=True, eq=False)
class WeightedQuantiles:
    """Each query's weighted quantile of the scores, and the diagnostics of its weights."""

    quantile: Floats
    ess: Floats  # the effective sample size
    largest_weight: Floats  # of a calibration unit, normalised
    target_weight: Floats

    @property
    def gates(self) -> Ints:
        """The refusal code of each query whose weights rest on too few units."""
        return gates.weight_gates(self.ess, self.largest_weight)

    @property
    def diagnostics(self) -> dict[str, Floats]:
        return {"ess": self.ess, "largest_weight": self.largest_weight}


class TransportedScores:
    """Calibration scores, weighted once for each dose that will be aimed at.

    Where a function takes `without`, that lists for each query the scores to leave out.
    """

    def __init__(
        self, transport: Transport, scores: Floats, cells: Cells, dose: Floats, centres: list[float]
    ) -> None:
        self.transport = transport
        self.as_observed = WeightedScores(scores, transport.weights(cells, dose, np.nan))
        self.by_centre: dict[float, WeightedScores] = {}
        if transport.dose_model:
            for centre in centres:
                weights = transport.weights(cells, dose, centre)
                self.by_centre[centre] = WeightedScores(scores, weights)

    def for_dependent(self, scores: Floats, alpha: float) -> "TransportedScores":
        """The same weights on other scores; see `WeightedScores.for_dependent`."""
        result = copy(self)
        result.as_observed = self.as_observed.for_dependent(scores, alpha)
        result.by_centre = {
            centre: table.for_dependent(scores, alpha) for centre, table in self.by_centre.items()
        }
        return result

    def read(self, block: Block, without: Ints | None = None) -> WeightedQuantiles:
        """The 1 - alpha quantile for each query of the block."""
        weight = self.transport.weights(block.cells, block.dose, block.centre)
        return self.quantiles_at(block.alpha, block.centre, weight, without)

    def quantiles_at(
        self, alpha: float, centre: Floats, weight: Floats, without: Ints | None = None
    ) -> WeightedQuantiles:
        """As `read`, given each target's own `weight`, which is put on an infinite score."""
        quantile = np.empty(len(centre))
        ess = np.empty(len(centre))
        largest = np.empty(len(centre))
        for scores, rows in self._scores_by_query(centre):
            removed = None if without is None else without[rows]
            quantile[rows] = scores.quantile(alpha, weight[rows], removed)
            ess[rows], largest[rows] = scores.concentration(int(rows.sum()), removed)
        return WeightedQuantiles(quantile, ess, largest, weight)

    def pvalue(
        self,
        centre: Floats,
        score: Floats,
        weight: Floats,
        tie_break: Floats | float,
        without: Ints | None = None,
    ) -> Floats:
        """The share of the weight above each query's `score`, plus `tie_break` of that on ties."""
        pvalue = np.empty(len(score))
        ties = np.broadcast_to(tie_break, score.shape)
        for scores, rows in self._scores_by_query(centre):
            removed = None if without is None else without[rows]
            pvalue[rows] = scores.pvalue(score[rows], weight[rows], ties[rows], removed)
        return pvalue

    def _scores_by_query(self, centre: Floats) -> Iterator[tuple[WeightedScores, Bools]]:
        """Each weighting of the scores, with the mask of the queries that use it."""
        if not self.by_centre:  # the weights do not depend on the dose
            yield self.as_observed, np.ones(len(centre), bool)
            return
        yield self.as_observed, np.isnan(centre)
        for aimed_at, scores in self.by_centre.items():
            yield scores, centre == aimed_at
