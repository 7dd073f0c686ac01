"""M8 behind the method protocol: its fit, its conformal step and its refusals.

A target's set is [prediction - q lower half-width, prediction + q upper half-width]. The factor q
is the 1 - alpha quantile of the cross-validated scores, weighted for the dose that is asked about.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.model import EffectModel
from geodose.effects.points import Points
from geodose.effects.policy import Choice, best
from geodose.effects.regression import RegressionOptions, ResponseFit
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.inference.quantiles import WeightedScores
from geodose.methods.protocol import Advice, Block, Method, Sets
from geodose.methods.rehearsal.base_learners import BaseLearners, Neighbourhood, UsersRegressor
from geodose.methods.rehearsal.cross_validation import Stacking, cross_validate
from geodose.methods.rehearsal.half_widths import WEIGHT_OF_KIND, HalfWidthModel, score_of
from geodose.methods.rehearsal.residual_field import ResidualField, fit_residual_field
from geodose.methods.transport import Transport
from geodose.models.fit import Fit, Observed
from geodose.models.learners import STEPS_PER_SPREAD
from geodose.models.sample import TrialDesign
from geodose.models.support import DoseSupport
from geodose.models.treatment import FlexibleDoseModel

# What the option `without` can leave out, to measure what each part gives.
Part = Literal[
    "whitening",  # the response is fitted to the units themselves, not to their contrasts
    "neighbours-dose",  # no control for the dose around a unit
    "varying-response",  # one response curve for all cells
    "random-slope",  # the kriging weights do not depend on the dose
    "robust-weights",  # no Huber weights on the contrasts
    "smooth-land",  # the regression has no smooth functions of place
    "forest",
    "regressor",
    "stacking",  # the base learners count equally
    "far-rehearsals",  # cross-validation holds out only single units
    "clues",  # no scale covariates: half-widths follow the kriging variance alone
    "sides",  # sets are symmetric
    "pile-up",  # sets may pass a floor or ceiling at which the outcomes have mass
    "patch-margin",  # no allowance for misses that cluster in space
    "dose-weights",  # the scores are not weighted for the asked dose
]
# What the option `told` can pass from a planted design to the estimate of effects, as a user might.
Fact = Literal["assignment-unit", "randomised", "headland", "spillover"]

TREES = 100
REGRESSOR_FOLDS = 2

# Dose weights must leave an effective sample of this many units, or of this share if that is fewer.
ENOUGH_UNITS = 300
ENOUGH_SHARE = 0.7
HEAVIEST_TARGET = 4.0  # the cap on a target's weight, as a multiple of the average unit's

# The lowest outcome is a floor if this many outcomes, and this share of them, equal it.
FEWEST_TIED = 3
TIED_SHARE = 0.02
# A distribution starts abruptly if its lowest LOW_SHARE lies within ABRUPT_SPAN of the way from the
# minimum to the median. It is skewed if its upper tail is SKEW times as long as that way.
LOW_SHARE = 0.04
ABRUPT_SPAN = 0.12
SKEW = 2.5


@dataclass
class Rehearsal(Method):
    """M8: the default. It contrasts neighbours, and sizes sets by spatial cross-validation."""

    gates_doses = True
    scattered_folds = True
    uses_location = False
    answers_tiles = True

    without: tuple[Part, ...] = ()
    told: tuple[Fact, ...] = ()

    def calibrate(self, fit: Fit) -> None:
        without = frozenset(self.without)
        self.model = fit.shared(("M8", without), lambda fit: StackedModel(fit, without))
        self.transport = Transport()
        if self.model.dose_model and "dose-weights" not in without:
            self.transport = Transport(fit.dose_space, self.model.dose_model.bounded())
        self.support = None
        if fit.observed.dose is not None and fit.sample.support is None:
            # Real doses have their gates already, from all the data.
            self.support = DoseSupport(fit.dose_space, fit.observed.dose, fit.observed.site)
        self.as_observed = self._weighted_scores(np.nan)
        self.by_centre = {centre: self._weighted_scores(centre) for centre in fit.centres}

    def predict(self, block: Block) -> Sets:
        model = self.model
        prediction, half_widths = model.predict(
            block.coords, block.site, block.features, block.dose
        )

        # The conformal quantile, for each dose that the block's queries aim at.
        tables = [(self.as_observed, np.isnan(block.centre))]
        for centre in self.by_centre.keys() & set(block.centre.tolist()):
            tables.append((self.by_centre[centre], block.centre == centre))
        ratio = self.transport.weights(block.cells, block.dose, block.centre)
        # Each unit has several scores, and the target weighs as much as all scores of one unit.
        unit_weight = model.weight_of_score.sum() / len(model.cells)
        target_weight = np.empty(len(block))
        quantile = np.empty(len(block))
        ess = np.empty(len(block))
        for table, rows in tables:
            relative_weight = table.intercept + table.slope * ratio[rows]
            target_weight[rows] = unit_weight * np.minimum(relative_weight, HEAVIEST_TARGET)
            quantile[rows] = table.scores.quantile(block.alpha, target_weight[rows])
            ess[rows] = table.ess

        lower = prediction - quantile * half_widths[:, 0]
        upper = prediction + quantile * half_widths[:, 1]
        # A set that lies wholly beyond the floor or the ceiling is not cut there.
        floor = np.where(upper < model.floor, -np.inf, model.floor)
        ceiling = np.where(lower > model.ceiling, np.inf, model.ceiling)

        def pvalue(outcome: Floats, tie_break: Floats | float) -> Floats:
            score = score_of(outcome - prediction, half_widths)
            ties = np.broadcast_to(tie_break, len(block))
            result = np.empty(len(block))
            for table, rows in tables:
                result[rows] = table.scores.pvalue(score[rows], target_weight[rows], ties[rows])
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
        scales = self.model.scales
        method = copy(self)
        method.model = copy(self.model)
        method.model.neighbourhood = self.model.neighbourhood.with_halo(
            scales.observed(halo), radius=scales.in_spacings(reach)
        )
        return method

    def advise(self, fit: Fit, units: Ints, doses: Floats, allowed: Bools) -> Advice:
        """The effects and the best doses for these units, against the first of `doses`."""
        true = fit.sample.design
        design = TrialDesign(
            assignment_unit=true.assignment_unit if "assignment-unit" in self.told else None,
            randomised=true.randomised and "randomised" in self.told,
            headland=true.headland if "headland" in self.told else 0.0,
            spillover=true.spillover if "spillover" in self.told else 0.0,
        )
        model = EffectModel.of(fit, design, _regression_options(frozenset(self.without)))
        substrate = fit.sample.substrate
        features = fit.cells(units).features
        cells = model.cells(substrate.coords[units], substrate.site[units], features)
        policy = model.policy(cells, allowed, Choice(tuple(doses), reference=doses[0]), fit.alpha)
        chosen = best(policy.rule.gains(cells), allowed)
        effects = model.effects(cells, doses, reference=doses[0])
        return Advice(effects, chosen, policy.gain, model.warning)

    @property
    def claim(self) -> str:
        return "Its scores come from cross-validation, so its coverage is measured, not proved."

    def _weighted_scores(self, centre: float) -> "DoseWeightedScores":
        """The scores, weighted for an intervention at `centre`, or for observed doses if NaN.

        With r the units' density ratios q / g, a unit's weight is (1 - s) + s r / mean(r). If r has
        the coefficient of variation c, n units then count as n / (1 + (s c)^2). The share s is the
        largest, up to 1, that leaves enough. The scores are already scaled for the dose, so a rare
        dose may borrow from the others.
        """
        model = self.model
        ratio = self.transport.weights(model.cells, model.dose, centre)
        units = len(ratio)
        mean_ratio = ratio.mean()
        intercept = 1.0
        slope = 0.0
        ess = 0.0
        if mean_ratio > 0:
            variation = float((ratio / mean_ratio).std())
            most_variation = np.sqrt(units / min(ENOUGH_UNITS, ENOUGH_SHARE * units) - 1)
            share = min(1.0, most_variation / (variation + 1e-12))
            intercept = 1 - share
            slope = share / mean_ratio
            ess = units / (1 + variation**2)
        weights = (intercept + slope * ratio)[model.unit_of_score] * model.weight_of_score
        scores = WeightedScores(model.half_widths.scores, weights)
        return DoseWeightedScores(scores, intercept, slope, ess)


@dataclass(frozen=True, eq=False)
class DoseWeightedScores:
    """The cross-validated scores, weighted for one dose.

    A unit's weight is `intercept + slope * ratio`, where `ratio` is its q / g. `ess` is the
    effective number of units under the ratios alone.
    """

    scores: WeightedScores
    intercept: float
    slope: float
    ess: float


class StackedModel:
    """All of M8 that is fitted before any query is known.

    Attributes:
        learners: The base learners.
        stacking: Their weights.
        half_widths: The model of the half-widths, which has the conformal scores.
        neighbourhood: The observed units that kriging draws on.
        floor: The lowest possible outcome, or -inf if the outcomes show none.
        ceiling: The highest, or inf.
        cells: The units that were scored.
        dose: (scored unit,). Their doses, or None without a treatment.
        dose_model: The distribution g of the dose given the features, or None.
        unit_of_score: (score,). Indices into `cells`.
        weight_of_score: (score,). Before any weighting for the dose.
    """

    def __init__(self, fit: Fit, without: frozenset[Part]) -> None:
        observed = fit.observed
        options = _regression_options(without)
        response = ResponseFit(fit, options)
        regression = response.regression
        self.scales = response.scales
        self.sites = np.unique(observed.site)
        self.field = ResidualField(regression.field)
        if not without & {"random-slope", "varying-response"}:
            self.field = fit_residual_field(response, fit.streams("M8", "random slope"))
        self.neighbourhood = Neighbourhood(_with_fold_mates(fit, response))

        regressor = None
        if fit.learner is not None and "regressor" not in without:
            regressor = UsersRegressor(
                unfitted=fit.new_regressor(),
                outcome=self.scales.outcome,
                lowest=observed.outcome.min(),
                highest=observed.outcome.max(),
                dose=None if observed.dose is None else float(np.median(observed.dose)),
            )
        self.learners = BaseLearners(
            regression.design,
            regression.coefficients,
            response.sample,
            fit.streams("M8", "members"),
            with_forest="forest" not in without,
            trees=TREES,
            regressor=regressor,
            regressor_folds=REGRESSOR_FOLDS,
        )

        held_out = cross_validate(
            response,
            self.learners,
            self.field,
            fit.streams("M8", "rehearsals"),
            with_blocks="far-rehearsals" not in without,
        )
        self.stacking = Stacking(held_out, equal_weights="stacking" in without)
        forecast, prediction = self.stacking(held_out.forecast)
        self.half_widths = HalfWidthModel(
            replace(held_out, forecast=forecast),
            prediction,
            fit.alpha,
            with_covariates="clues" not in without,
            symmetric="sides" in without,
            with_margin="patch-margin" not in without,
        )

        self.floor = -np.inf
        self.ceiling = np.inf
        if "pile-up" not in without:
            one_site = len(self.sites) == 1
            self.floor = _floor(observed.outcome, one_site)
            self.ceiling = -_floor(-observed.outcome, one_site)

        self.cells = fit.cells(observed.unit[response.scored])
        self.dose = None
        self.dose_model = None
        if observed.dose is not None:
            self.dose = observed.dose[response.scored]
            self.dose_model = FlexibleDoseModel(fit.dose_space, self.cells, self.dose)
        self.unit_of_score = held_out.unit.astype(np.int32)
        self.weight_of_score = WEIGHT_OF_KIND[held_out.kind]

    def predict(
        self, coords: Floats, site: Ints, features: Floats, dose: Floats | None
    ) -> tuple[Floats, Floats]:
        """The (point,) predictions and (point, side) half-widths, in the outcome's unit."""
        points = self.scales.points(coords, site, features, dose)
        forecast = self.learners.forecast(points, self.neighbourhood, self.field)
        forecast, prediction = self.stacking(forecast)
        # No half-width is below the step to which outcomes were rounded.
        half_widths = np.maximum(self.half_widths(forecast, prediction), 1 / STEPS_PER_SPREAD)
        outcome = self.scales.outcome
        outcome_unit = outcome.undo(np.ones(1)) - outcome.undo(np.zeros(1))
        return outcome.undo(prediction), half_widths * outcome_unit


def _regression_options(without: frozenset[Part]) -> RegressionOptions:
    return RegressionOptions(
        whitening="whitening" not in without,
        dose_controls="neighbours-dose" not in without,
        heterogeneous_effects="varying-response" not in without,
        robust_weights="robust-weights" not in without,
        smooth_baseline="smooth-land" not in without,
    )


def _with_fold_mates(fit: Fit, response: ResponseFit) -> Points:
    """The observed units and any held-out ones that may serve as neighbours, in spatial order."""
    mates = fit.fold_mates
    if not mates:
        return response.pool
    both = response.pool.joined(response.scales.observed(mates))
    return both[np.argsort(np.append(fit.observed.unit, mates.unit))]


def _floor(outcome: Floats, one_site: bool) -> float:
    """The lowest possible outcome, or -inf unless the outcomes have mass at or near their minimum.

    That is so if many equal the minimum, as counts do at zero, or if a skewed distribution starts
    abruptly. The minimum alone is no limit, since another dose may give outcomes below it.
    """
    minimum, low, median, high = np.quantile(outcome, [0, LOW_SHARE, 0.5, 0.98])
    if (outcome == minimum).sum() >= max(FEWEST_TIED, TIED_SHARE * len(outcome)):
        return float(minimum)
    is_abrupt = low - minimum < ABRUPT_SPAN * (median - minimum)
    is_skewed = high - median > SKEW * (median - minimum)
    # A mix of sites with different levels can look both abrupt and skewed.
    if one_site and is_abrupt and is_skewed:
        return float(minimum - (low - minimum) / 2)
    return -np.inf
