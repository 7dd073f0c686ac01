"""M8 behind the method protocol: its conformal step and its gates. docs/m8.md derives it.

Floors and ceilings that outcomes pile up against, as counts do at zero.

All of M8 that is fitted before any query is known.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.model import EffectModel
from geodose.effects.parts import Part, Without
from geodose.effects.policy import Choice, best
from geodose.effects.regression import ResponseFit
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.inference.quantiles import WeightedScores
from geodose.methods.protocol import Advice, Block, Method, Sets
from geodose.methods.rehearsal.base_learners import Members, Neighbourhood, UsersRegressor
from geodose.methods.rehearsal.cross_validation import Stacking, Stage, rehearse
from geodose.methods.rehearsal.half_widths import WEIGHT_OF_KIND, Sides, score_of
from geodose.methods.transport import Transport
from geodose.models.fit import Fit, Observed
from geodose.models.learners import STEPS_PER_SPREAD
from geodose.models.support import DoseSupport
from geodose.models.treatment import FlexibleDoseModel

FEWEST_TIED, TIED_SHARE = 3, 0.02
# A start is abrupt if the lowest PILE_SHARE of the outcomes lie within PILE_SPAN of the way from
# the minimum to the median.
PILE_SHARE, PILE_SPAN = 0.04, 0.12
SKEW = 2.5  # the far tail's length, over the near one's


def piled_ends(outcome: Floats, one_site: bool) -> tuple[float, float]:
    """The floor and the ceiling of the outcomes, each infinite unless outcomes pile up there.

    The observed range alone is no limit, since another dose may give outcomes beyond it.
    """
    return _floor(outcome, one_site), -_floor(-outcome, one_site)


def _floor(outcome: Floats, one_site: bool) -> float:
    """The floor, if many outcomes equal the lowest or a skewed outcome starts abruptly, or -inf."""
    end, inner, median, far = np.quantile(outcome, [0, PILE_SHARE, 0.5, 0.98])
    if (outcome == end).sum() >= max(FEWEST_TIED, TIED_SHARE * len(outcome)):
        return float(end)
    # A mix of sites with different levels can look both abrupt and skewed, hence `one_site`.
    abrupt, skewed = inner - end < PILE_SPAN * (median - end), far - median > SKEW * (median - end)
    return float(end - (inner - end) / 2) if one_site and abrupt and skewed else -np.inf


def limits_for(lower: Floats, upper: Floats, ends: tuple[float, float]) -> tuple[Floats, Floats]:
    """The floor and ceiling for each set. A limit is dropped for a set wholly beyond it."""
    return np.where(upper < ends[0], -np.inf, ends[0]), np.where(lower > ends[1], np.inf, ends[1])


TREES, REGRESSOR_FOLDS = 100, 2


class RehearsedModel:
    """The regression, the members, and the weights and error sizes learnt from rehearsals."""

    def __init__(self, fit: Fit, without: Without) -> None:
        observed, streams = fit.observed, fit.streams
        response = ResponseFit.of(fit, without)
        self.scales, self.sites = response.scales, np.unique(observed.site)
        pool, fitted, scored = response.pool, response.fitted, response.scored
        sample, whitening = response.sample, response.whitening
        users = None
        if fit.learner is not None and "regressor" not in without:
            usual_dose = None if observed.dose is None else float(np.median(observed.dose))
            users = UsersRegressor(
                fit.new_regressor(),
                self.scales.outcome,
                observed.outcome.min(),
                observed.outcome.max(),
                usual_dose,
            )
        self.members = Members(
            whitening.regression,
            whitening.coefficients,
            sample,
            users,
            without,
            streams("M8", "members"),
            trees=TREES,
            folds=REGRESSOR_FOLDS,
        )
        self.field = whitening.field

        stage = Stage(pool, fitted, scored, whitening, users, without)
        rehearsed = rehearse(stage, self.members, streams("M8", "rehearsals"))
        self.stack = Stacking(rehearsed, fitted="stacking" not in without)
        forecast, prediction = self.stack(rehearsed.forecast)
        self.sides = Sides(replace(rehearsed, forecast=forecast), prediction, fit.alpha, without)
        self.limits = (
            (-np.inf, np.inf)
            if "pile-up" in without
            else piled_ends(observed.outcome, len(self.sites) == 1)
        )

        # For the conformal step: the units that were scored, and each score's unit and weight.
        self.cells = fit.cells(observed.unit[scored])
        self.dose = None if observed.dose is None else observed.dose[scored]
        self.dose_model = (
            None if self.dose is None else FlexibleDoseModel(fit.dose_space, self.cells, self.dose)
        )
        self.unit_of_score, self.weight_of_score = rehearsed.unit, WEIGHT_OF_KIND[rehearsed.kind]

        if mates := fit.fold_mates:
            pool = pool.joined(self.scales.observed(mates))[
                np.argsort(np.append(observed.unit, mates.unit))
            ]
        self.neighbourhood = Neighbourhood(pool)

    def predict(
        self, coords: Floats, site: Ints, features: Floats, dose: Floats | None
    ) -> tuple[Floats, Floats]:
        """Each point's prediction, and its reach below and above, in the outcome's unit."""
        points = self.scales.points(coords, site, features, dose)
        forecast = self.members.forecast(points, self.neighbourhood, self.field)
        (forecast, prediction), outcome = self.stack(forecast), self.scales.outcome
        unit = outcome.undo(np.ones(1)) - outcome.undo(np.zeros(1))
        return outcome.undo(prediction), np.maximum(
            self.sides(forecast, prediction), 1 / STEPS_PER_SPREAD
        ) * unit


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
        if model.dose_model and "dose-weights" not in without:
            self.transport = Transport(fit.dose_space, model.dose_model.bounded())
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
        if model.dose_model and block.dose is not None:
            diagnostics["local_positivity"] = model.dose_model.tilt(block.cells, block.dose)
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
        response, substrate = EffectModel.of(fit, frozenset(self.without)), fit.sample.substrate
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
