"""Split conformal and its weighted kin: M1, M2, M5 and GS."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from geodose.arrays import Floats
from geodose.inference import gates
from geodose.methods.block import Block
from geodose.methods.fit import Fit, TreatmentName
from geodose.methods.protocol import Method, Sets
from geodose.methods.transport import Transport, TransportedScores


@dataclass
class Split(Method):
    """M1: ordinary split conformal prediction, with one width for every cell."""

    answers_tiles = True
    graph_safe: ClassVar[bool] = False

    def transport(self, fit: Fit) -> Transport:
        return Transport()

    def calibrate(self, fit: Fit) -> None:
        pool = fit.calibration
        self.safe = fit.graph_safe if self.graph_safe else None
        used = self.safe.position if self.safe else slice(None)
        self.scores = TransportedScores(
            self.transport(fit),
            np.abs(pool.residual[used]),
            fit.cells(pool.unit[used]),
            pool.dose[used],
            fit.centres,
        )

    def predict(self, block: Block) -> Sets:
        beside = self.safe.beside(block) if self.safe else None
        reading = self.scores.read(block, beside)
        checks, diagnostics = [np.zeros(len(block), int)], reading.diagnostics
        if self.gates_doses:
            checks += [self.scores.transport.positivity(block.centre), reading.gates]
        if self.safe:
            count = self.safe.count(block)
            checks.append(gates.graph_safe_gate(count))
            diagnostics["graph_safe_count"] = count.astype(float)

        def pvalue(outcome: Floats, tie_break: Floats | float) -> Floats:
            score = np.abs(outcome - block.location) / block.scale
            return self.scores.pvalue(block.centre, score, reading.target_weight, tie_break, beside)

        half_width = reading.quantile * block.scale
        return Sets.between(
            block.location - half_width,
            block.location + half_width,
            refusal=gates.first(*checks),
            pvalue=pvalue,
            diagnostics=diagnostics,
        )

    @property
    def claim(self) -> str:
        return "Valid only if calibration units and targets are exchangeable."


@dataclass
class DoseWeighted(Split):
    """M2: split conformal that counts units by how near their doses are to the asked one."""

    needs_dose = True
    gates_doses = True

    treatment: TreatmentName = "auto"

    def transport(self, fit: Fit) -> Transport:
        return Transport(fit.dose_space, fit.treatment(self.treatment))

    @property
    def claim(self) -> str:
        return "Valid only for independent units and a true treatment law."


class GraphSafeSplit(Split):
    """GS: M1 on calibration units of which none is next to another, or to the target."""

    answers_tiles = False
    graph_safe = True


class GraphSafeWeighted(DoseWeighted):
    """M5: M2 on calibration units of which none is next to another, or to the target."""

    answers_tiles = False
    graph_safe = True
