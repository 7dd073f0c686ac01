"""M7: calibration on innovations, so that every held-out unit can be compared with the target."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from geodose.data.graph import groups
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.inference.neighbours import NeighbourIndex
from geodose.methods.block import Block
from geodose.methods.fit import Fit
from geodose.methods.protocol import Method, Sets
from geodose.methods.transport import Transport, TransportedScores
from geodose.models.covariance import spacing
from geodose.models.treatment import MarginalLaw


@dataclass
class Innovation(Method):
    transport: Literal["none", "dose", "full"] = "dose"
    neighbours: int = 16

    def calibrate(self, fit: Fit) -> None:
        pool = self.pool = fit.calibration
        self.law = fit.spatial("covariance")
        self.index = NeighbourIndex(pool.coords, pool.site)
        self.step = spacing(pool.coords, pool.site)
        self.carry = Transport()
        if fit.sample.dose is not None:
            self.carry = Transport(fit.dose_space, MarginalLaw(fit.dose_space, pool.dose))
        units, substrate = fit.sample.queries.unit, fit.sample.substrate
        distance = self.index.nearest(substrate.coords[units], substrate.site[units], 1)[1][:, 0]
        self.scores = {}
        for octave in np.unique(self._octave(distance)).tolist():
            radius = self.step * 2.0**octave * 0.999 if octave else 0.0
            found, _ = self.index.nearest(pool.coords, pool.site, self.neighbours, beyond=radius)
            mean, deviation = self.law.condition(pool.coords, pool.residual, pool.coords, found)
            self.scores[octave] = TransportedScores(
                self.carry,
                np.abs(pool.residual - mean) / deviation,
                fit.cells(pool.unit),
                pool.dose,
                fit.centres,
            )

    def _octave(self, distance):
        return np.floor(np.log2(np.clip(distance / self.step, 1, 2**20)) + 1e-9).astype(int)

    def predict(self, block: Block) -> Sets:
        found, distance = self.index.nearest(block.coords, block.site, self.neighbours)
        mean, deviation = self.law.condition(
            self.pool.coords, self.pool.residual, block.coords, found
        )
        quantile = np.empty(len(block))
        for octave, rows in groups(self._octave(distance[:, 0])).items():
            quantile[rows] = self.scores[octave].read(block).quantile[rows]
        centre, half = block.location + block.scale * mean, block.scale * deviation * quantile
        refusal = gates.first(
            self.carry.positivity(block.centre), Refusal.UNBOUNDED.where(np.isinf(quantile))
        )
        return Sets.between(centre - half, centre + half, refusal=refusal, prediction=centre)
