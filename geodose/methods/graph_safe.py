"""Calibration units of which no two are neighbours."""

from dataclasses import dataclass

import numpy as np

from geodose.arrays import Ints
from geodose.methods.block import Block
from geodose.spatial.graph import Graph


@dataclass(frozen=True, eq=False)
class GraphSafe:
    position: Ints  # within the calibration units
    unit: Ints

    @classmethod
    def among(cls, units: Ints, graph: Graph) -> "GraphSafe":
        """A set of these units of which no two are neighbours, picked greedily in their order."""
        blocked = np.zeros(graph.shape[0], bool)
        chosen = []
        for position, unit in enumerate(units.tolist()):
            if not blocked[unit]:
                chosen.append(position)
                blocked[graph.indices[graph.indptr[unit] : graph.indptr[unit + 1]]] = True
        return cls(np.array(chosen), units[chosen])

    def beside(self, block: Block) -> Ints:
        """(query, k): the positions in `unit` of each target's graph neighbours, or -1.

        A target may not use the scores of those units.
        """
        around = block.reader.neighbours(block.unit)
        member = np.minimum(np.searchsorted(self.unit, around), len(self.unit) - 1)
        return np.where(self.unit[member] == around, member, -1)

    def count(self, block: Block) -> Ints:
        """How many graph-safe units each target may use."""
        return len(self.unit) - (self.beside(block) >= 0).sum(axis=1)
