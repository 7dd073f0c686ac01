"""M8 behind the method protocol: its conformal step and its gates. docs/m8.md derives it."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.inference.quantiles import WeightedScores
from geodose.methods.block import Block
from geodose.methods.effects import Advice
from geodose.methods.fit import Fit, Observed
from geodose.methods.protocol import Method, Sets
from geodose.methods.rehearsal.model import RehearsedModel
from geodose.methods.rehearsal.parts import Part
from geodose.methods.rehearsal.pile_up import limits_for
from geodose.methods.rehearsal.policy import Choice, best
from geodose.methods.rehearsal.response import Response
from geodose.methods.rehearsal.sides import score_of
from geodose.methods.transport import Transport
from geodose.models.support import DoseSupport

ENOUGH_UNITS, ENOUGH_SHARE = 300, 0.7  # the effective sample that dose weights must leave
HEAVIEST_TARGET = 4.0  # the cap on a target's weight, as a multiple of the average unit's


@dataclass(frozen=True, eq=False)
class DoseTable:
    """The rehearsed scores, weighted for one dose.

    A unit's weight is `even + slope * ratio`, where `ratio` is its q / g.
    """

    scores: WeightedScores
    even: float
    slope: float
    # the effective number of units under the ratios alone, before even weights are mixed in
    ess: float


@dataclass
class Rehearsal(Method):
    """M8: the default. It contrasts neighbours, and sizes sets by errors on hidden cells."""

    gates_doses = True
    scattered_folds = True
    uses_location = False
    answers_tiles = True

    without: tuple[Part, ...] = ()

    def calibrate(self, fit: Fit) -> None:
        without = frozenset(self.without)
        model = self.model = fit.shared(("M8", without), lambda fit: RehearsedModel(fit, without))
        self.transport, self.support = Transport(), None
        if model.dose_law and "dose-weights" not in without:
            self.transport = Transport(fit.dose_space, model.dose_law.bounded())
        if fit.observed.dose is not None and fit.sample.support is None:
            # Real doses have their gates already, from all the data.
            self.support = DoseSupport(fit.dose_space, fit.observed.dose, fit.observed.site)
        self.as_observed = self._table(np.nan)
        self.by_centre = {centre: self._table(centre) for centre in fit.centres}

    def predict(self, block: Block) -> Sets:
        model = self.model
        prediction, reach = model.predict(block.coords, block.site, block.features, block.dose)
        ratio = self.transport.weights(block.cells, block.dose, block.centre)
        tables = [(self.as_observed, np.isnan(block.centre))]
        tables += [
            (self.by_centre[c], block.centre == c)
            for c in self.by_centre.keys() & set(block.centre.tolist())
        ]
        # Each unit has several scores, and the target weighs as much as all scores of one unit.
        unit_weight = model.weight_of_score.sum() / len(model.cells)
        weight, quantile, ess = np.empty((3, len(block)))
        for table, rows in tables:
            own = np.minimum(table.even + table.slope * ratio[rows], HEAVIEST_TARGET)
            weight[rows], ess[rows] = unit_weight * own, table.ess
            quantile[rows] = table.scores.quantile(block.alpha, weight[rows])
        lower, upper = prediction - quantile * reach[:, 0], prediction + quantile * reach[:, 1]
        floor, ceiling = limits_for(lower, upper, model.limits)

        def pvalue(outcome: Floats, tie_break: Floats | float) -> Floats:
            score, result = score_of(outcome - prediction, reach), np.empty(len(block))
            ties = np.broadcast_to(tie_break, len(block))
            for table, rows in tables:
                result[rows] = table.scores.pvalue(score[rows], weight[rows], ties[rows])
            return np.where((outcome < floor) | (outcome > ceiling), 0.0, result)

        refusal = gates.first(
            self.support.gates(block.centre) if self.support else np.zeros(len(block), int),
            Refusal.NO_LOCAL_CALIBRATION.where(~np.isin(block.site, model.sites)),
            Refusal.UNBOUNDED.where(np.isinf(quantile)),
        )
        diagnostics: dict[str, Floats] = {"ess": ess}
        if model.dose_law and block.dose is not None:
            diagnostics["local_positivity"] = model.dose_law.tilt(block.cells, block.dose)
        return Sets.between(
            np.clip(lower, floor, ceiling),
            np.clip(upper, floor, ceiling),
            refusal=refusal,
            prediction=np.clip(prediction, floor, ceiling),
            pvalue=pvalue,
            diagnostics=diagnostics,
        )

    def widened(self, halo: Observed, reach: float) -> "Rehearsal":
        method, scales = copy(self), self.model.scales
        model = method.model = copy(self.model)
        added = scales.observed(halo)
        model.neighbourhood = model.neighbourhood.widened(added, scales.in_spacings(reach))
        return method

    def advise(self, fit: Fit, units: Ints, doses: Floats, allowed: Bools) -> Advice:
        response, substrate = Response.of(fit, frozenset(self.without)), fit.sample.substrate
        features = fit.cells(units).features
        cells = response.cells(substrate.coords[units], substrate.site[units], features)
        policy = response.policy(cells, allowed, Choice(tuple(doses), doses[0]), fit.alpha)
        chosen = best(policy.rule.gains(cells), allowed)
        return Advice(response.effects(cells, doses, doses[0]), chosen, policy.gain)

    @property
    def claim(self) -> str:
        return "Its scores come from rehearsals, so its coverage is measured, not proved."

    def _table(self, centre: float) -> DoseTable:
        """The scores, weighted for an intervention at `centre`, or for observed doses if NaN.

        The ratios q / g are mixed with even weights until the effective sample is large enough. The
        scores are already scaled for the dose, so a rare dose may borrow from the others.
        """
        model = self.model
        ratio = self.transport.weights(model.cells, model.dose, centre)
        units, mean = len(ratio), ratio.mean()
        even, slope, ess = 1.0, 0.0, 0.0
        if mean > 0:
            variation = float((ratio / mean).std())
            allowed = np.sqrt(units / min(ENOUGH_UNITS, ENOUGH_SHARE * units) - 1)
            share = min(1.0, allowed / (variation + 1e-12))
            even, slope, ess = 1 - share, share / mean, units / (1 + variation**2)
        weights = (even + slope * ratio)[model.unit_of_score] * model.weight_of_score
        return DoseTable(WeightedScores(model.sides.scores, weights), even, slope, ess)
