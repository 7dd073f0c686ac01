"""Split conformal prediction and its weighted variants: M1, M2, M5, GS and E1-E3.

A calibration unit's score is its absolute residual, |y - location| / scale. A query's set is
location +- scale * Q. Q is the weighted 1 - alpha quantile of the scores, with the target's own
weight on an infinite score. The methods differ in their weights and in which units they use.

E1-E3 are one method of each family that the paper compares itself with. They have no dose gates.
"""

from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy.stats import norm
from sklearn.linear_model import Ridge

from geodose.arrays import Bools, Floats
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.methods.protocol import Block, Method, Sets
from geodose.methods.transport import Transport, TransportedScores
from geodose.models.fit import Fit, RatioName, TreatmentName
from geodose.models.treatment import DoseModel, Standardiser
from geodose.spatial.neighbours import NeighbourIndex
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Cells


@dataclass
class Split(Method):
    """M1: ordinary split conformal prediction, with one width for every cell."""

    answers_tiles = True
    graph_safe: ClassVar[bool] = False

    def transport(self, fit: Fit) -> Transport:
        """The weights of the scores, which subclasses change. Here they are equal."""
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
        adjacent = self.safe.beside(block.neighbours) if self.safe else None
        weighted = self.scores.read(block, without=adjacent)
        diagnostics = weighted.diagnostics
        checks = [np.zeros(len(block), int)]
        if self.gates_doses:
            checks += [self.scores.transport.positivity(block.centre), weighted.gates]
        if self.safe:
            count = self.safe.count(block.neighbours)
            checks.append(gates.graph_safe_gate(count))
            diagnostics["graph_safe_count"] = count.astype(float)

        def pvalue(outcome: Floats, tie_break: Floats | float) -> Floats:
            score = np.abs(outcome - block.location) / block.scale
            return self.scores.pvalue(
                block.centre, score, weighted.target_weight, tie_break, without=adjacent
            )

        half_width = weighted.quantile * block.scale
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
        return "Valid only for independent units and a true treatment model."


class GraphSafeSplit(Split):
    """GS: M1 on calibration units of which none is next to another, or to the target."""

    answers_tiles = False
    graph_safe = True


class GraphSafeWeighted(DoseWeighted):
    """M5: M2 on calibration units of which none is next to another, or to the target."""

    answers_tiles = False
    graph_safe = True


class NormalDoseModel(DoseModel):
    """The usual generalised propensity score: g(a | u) is normal, with a ridge mean and one SD."""

    def __init__(self, cells: Cells, dose: Floats) -> None:
        self.standardise = Standardiser.of(cells.features)
        features = self.standardise(cells.features)
        self.mean = Ridge().fit(features, dose)
        self.sd = float(np.std(dose - self.mean.predict(features))) or 1.0

    def density(self, cells: Cells, dose: Floats) -> Floats:
        mean = self.mean.predict(self.standardise(cells.features))
        return norm.pdf(dose, mean, self.sd)

    def supports(self, dose: Floats) -> Bools:
        return np.ones(len(dose), bool)


class ContinuousTreatment(Split):
    """E1: a kernel over a generalised propensity score, taking every dose as continuous."""

    needs_dose = True

    def transport(self, fit: Fit) -> Transport:
        self.space = fit.dose_space
        units = fit.sample.units(Role.TRAINING)
        dose_model = NormalDoseModel(fit.cells(units), np.asarray(fit.sample.doses(units)))
        return Transport(replace(self.space, atoms=()), dose_model)

    def predict(self, block: Block) -> Sets:
        at_atom = self.space.is_atom(np.asarray(block.dose))
        return replace(super().predict(block), refusal=Refusal.NOT_APPLICABLE.where(at_atom))

    @property
    def claim(self) -> str:
        return "Valid only for independent units whose doses are normal given their features."


@dataclass
class ShiftWeighted(DoseWeighted):
    """E2: M2, also weighted by how much a unit's features resemble the targets'."""

    answers_tiles = False  # its weights need all the targets
    gates_doses = False

    ratio: RatioName = "auto"

    def transport(self, fit: Fit) -> Transport:
        return replace(super().transport(fit), design=fit.design_ratio(self.ratio))

    @property
    def claim(self) -> str:
        return (
            "Valid only for independent units and true weights. The weights aim at the targets as "
            "a whole, so each set depends on which other rows of the data are asked about."
        )


@dataclass
class LocalSpatial(Method):
    """E3: the residuals of the nearest calibration units, whatever their doses.

    Their weights are 1 or, with the Gaussian kernel, exp(-(d / D)^2 / 2) at the distance d, where D
    is the distance to the farthest of them.
    """

    neighbours: Annotated[int, Field(ge=1, le=2000)] = 50
    kernel: Literal["uniform", "gaussian"] = "uniform"

    def calibrate(self, fit: Fit) -> None:
        self.index = NeighbourIndex(fit.calibration.coords, fit.calibration.site)
        self.scores = np.abs(fit.calibration.residual)

    def predict(self, block: Block) -> Sets:
        found, distance = self.index.nearest(block.coords, block.site, self.neighbours)
        weights = (found >= 0).astype(float)  # (query, neighbour)
        if self.kernel == "gaussian":
            distance = np.where(found >= 0, distance, 0)
            farthest = distance.max(axis=1, keepdims=True) + 1e-300  # never zero
            weights *= np.exp(-0.5 * (distance / farthest) ** 2)
        # The target has weight 1, and an infinite score.
        scores = np.column_stack([self.scores[found], np.full(len(block), np.inf)])
        weights = np.column_stack([weights, np.ones(len(block))])
        weights /= weights.sum(axis=1, keepdims=True)

        order = np.argsort(scores, axis=1)
        cumulative = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
        rank = (cumulative >= 1 - block.alpha - 1e-12).argmax(axis=1)
        rows = np.arange(len(block))
        half_width = block.scale * scores[rows, order[rows, rank]]

        def pvalue(outcome: Floats, tie_break: Floats | float) -> Floats:
            score = (np.abs(outcome - block.location) / block.scale)[:, None]
            tied = (scores == score) | np.isinf(scores)  # the target ties with itself
            above = (scores > score) & ~tied
            return (weights * above).sum(axis=1) + tie_break * (weights * tied).sum(axis=1)

        return Sets.between(
            block.location - half_width,
            block.location + half_width,
            refusal=Refusal.NO_LOCAL_CALIBRATION.where(found[:, 0] < 0),
            pvalue=pvalue,
        )

    @property
    def claim(self) -> str:
        return "Valid only in the limit of dense sampling, at the observed doses."
