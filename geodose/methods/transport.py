"""Weights that carry calibration scores from the observed doses to an intervention's."""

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

# A dose that a fitted law calls impossible gets a huge weight, not an undefined one.
SMALLEST_DENSITY = 1e-100


@dataclass(frozen=True, eq=False)
class Transport:
    """The weight r(u) q(a) / g(a | u). Without a dose law or a design ratio, that factor is 1."""

    space: DoseSpace | None = None
    law: DoseModel | None = None
    design: DesignRatio | None = None

    def weights(self, cells: Cells, dose: Floats | None, centre: Floats | float) -> Floats:
        weight = np.ones(len(cells)) if self.design is None else self.design.ratio(cells)
        observed = np.isnan(centre)  # then q = g
        if self.space is None or self.law is None or dose is None or observed.all():
            return weight
        density = np.maximum(self.law.density(cells, dose), SMALLEST_DENSITY)
        # A dose beyond the data, which the gates refuse, has no kernel mass to normalise by.
        aimed = np.minimum(self.space.intervention_density(dose, centre), 1 / SMALLEST_DENSITY)
        return weight * np.where(observed, 1, aimed / density)

    def positivity(self, centre: Floats) -> Ints:
        """The gates on the dose that is aimed at. An observed dose passes."""
        if self.space is None or self.law is None:
            return np.zeros(len(centre), int)
        return positivity_gates(self.space, self.law, centre)


@dataclass(frozen=True, eq=False)
class Reading:
    """Each query's weighted quantile of the scores, and the diagnostics of its weights."""

    quantile: Floats
    ess: Floats
    largest_weight: Floats
    target_weight: Floats

    @property
    def gates(self) -> Ints:
        return gates.weight_gates(self.ess, self.largest_weight)

    @property
    def diagnostics(self) -> dict[str, Floats]:
        return {"ess": self.ess, "largest_weight": self.largest_weight}


class TransportedScores:
    """Calibration scores, weighted once for each dose that will be aimed at."""

    def __init__(
        self, transport: Transport, scores: Floats, cells: Cells, dose: Floats, centres: list[float]
    ) -> None:
        self.transport = transport
        self.as_observed = WeightedScores(scores, transport.weights(cells, dose, np.nan))
        self.by_centre = {
            centre: WeightedScores(scores, transport.weights(cells, dose, centre))
            for centre in (centres if transport.law else [])
        }

    def for_dependent(self, scores: Floats, alpha: float) -> "TransportedScores":
        """The same weights on other scores; see `WeightedScores.for_dependent`."""
        result = copy(self)
        result.as_observed = self.as_observed.for_dependent(scores, alpha)
        result.by_centre = {
            centre: table.for_dependent(scores, alpha) for centre, table in self.by_centre.items()
        }
        return result

    def read(self, block: Block, without: Ints | None = None) -> Reading:
        weight = self.transport.weights(block.cells, block.dose, block.centre)
        return self.look_up(block.alpha, block.centre, weight, without)

    def look_up(
        self, alpha: float, centre: Floats, weight: Floats, without: Ints | None = None
    ) -> Reading:
        quantile, ess, largest = np.empty((3, len(centre)))
        for scores, rows in self._tables(centre):
            removed = None if without is None else without[rows]
            quantile[rows] = scores.quantile(alpha, weight[rows], removed)
            ess[rows], largest[rows] = scores.concentration(int(rows.sum()), removed)
        return Reading(quantile, ess, largest, weight)

    def pvalue(
        self,
        centre: Floats,
        score: Floats,
        weight: Floats,
        tie_break: Floats | float,
        without: Ints | None = None,
    ) -> Floats:
        pvalue, ties = np.empty(len(score)), np.broadcast_to(tie_break, score.shape)
        for scores, rows in self._tables(centre):
            removed = None if without is None else without[rows]
            pvalue[rows] = scores.pvalue(score[rows], weight[rows], ties[rows], removed)
        return pvalue

    def _tables(self, centre: Floats) -> Iterator[tuple[WeightedScores, Bools]]:
        yield self.as_observed, np.isnan(centre) | (not self.by_centre)
        for aimed_at, scores in self.by_centre.items():
            yield scores, centre == aimed_at
