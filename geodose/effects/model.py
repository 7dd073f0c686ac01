"""The fitted regression's answers about many cells, in the user's units.

`EffectModel` gives average effects, mean outcomes and policies. It converts doses and outcomes, and
leaves the estimation to `average` and `policy`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.effects import checks
from geodose.effects.average import NO_ZONE, MeanCurve, Part
from geodose.effects.by_scale import EffectByScale, effect_by_scale
from geodose.effects.estimates import Caution, Effects
from geodose.effects.points import KRIGING_NEIGHBOURS, OWN_PLACE, Points
from geodose.effects.policy import Choice, HeldOutCheck, Policy, ResponseSurface, find_policy
from geodose.effects.regression import FULL_REGRESSION, RegressionOptions, ResponseFit
from geodose.effects.trial import TrialData
from geodose.models.fit import Fit
from geodose.models.learners import Rescaling
from geodose.models.sample import TrialDesign
from geodose.spatial.neighbours import NeighbourIndex

CELLS_AT_ONCE = 10_000
DOSE_QUANTILES = 200  # that stand for the distribution of the received doses
OUTLIER_FACTOR = 2.0  # a residual over this many times the observed units' largest is a data error
# The p-value across scales below which only the finest is used. A looser one would switch in many
# sound trials, and just when the finest scale is off by chance.
PLAINLY_DIFFERENT = 0.001
MOST_POLICY_CELLS = 20_000  # spread evenly, they stand for all cells when a policy is chosen


class EffectModel:
    """Average effects, mean outcomes and policies, for any cells, and the checks on them.

    Doses and results are in the user's units. Cells are `Points`, as `cells` makes them.

    Attributes:
        trial: The data, and what was found of their design.
        response: The regression on them.
        scales: Converts from the user's units.
        by_scale: The effect at each spatial scale.
        curve: The estimator of average effects, without zones.
        notes: Sentences on what was found and done.
        cautions: The checks that failed.
    """

    def __init__(self, fit: Fit, design: TrialDesign, options: RegressionOptions) -> None:
        # Huber's weights would estimate the effect on something nearer to the median.
        options = replace(options, robust_weights=False)
        self.trial = TrialData(fit, design)
        self.response = ResponseFit(fit, options, self.trial)
        self.scales = self.response.scales
        self._regression = self.response.regression
        self._rescale_dose = cast(Rescaling, self.scales.dose)

        self.curve = MeanCurve(self.response, self.trial)
        self.by_scale = effect_by_scale(self.response, self.trial, self.curve)
        self._with_controls = _may_be_confounded(self.trial, self.by_scale)
        if self._with_controls:
            self.curve = self.curve_by_zone(None)
        self.notes = [*self.trial.dosed.assignment.notes, *self.trial.notes]
        self.cautions: list[Caution] = []
        self._run_checks(fit)

    @classmethod
    def of(
        cls, fit: Fit, design: TrialDesign, options: RegressionOptions = FULL_REGRESSION
    ) -> "EffectModel":
        """The model of this fit. It is fitted on first use, and then shared."""
        units = None if design.assignment_unit is None else design.assignment_unit.tobytes()
        key = ("effects", options, units, design.randomised, design.headland, design.spillover)
        return fit.shared(key, lambda fit: cls(fit, design, options))

    @property
    def warning(self) -> str:
        """Why the effects may be wrong. Empty if all checks pass."""
        return " ".join(caution.warning for caution in self.cautions)

    @property
    def checked_effect(self) -> Effects:
        """The estimate for the fitted cells of the change of dose that `by_scale` is about."""
        return self.effects(self.response.sample, np.array([self.by_scale.high]), self.by_scale.low)

    def curve_by_zone(self, zone: Ints | None) -> MeanCurve:
        """The estimator with a curve for each zone. `zone` is as for `MeanCurve`."""
        return MeanCurve(self.response, self.trial, zone, with_controls=self._with_controls)

    @cached_property
    def _held_out(self) -> HeldOutCheck:
        return HeldOutCheck(self.response)

    def _run_checks(self, fit: Fit) -> None:
        trial = self.trial
        across_scales = checks.check_scales(self.by_scale, trial.design.randomised, fit.alpha)
        smoothness = checks.check_smoothness(trial)
        if not (across_scales or smoothness):
            self.notes.append(checks.agreement_note(self.by_scale))
        found = [
            checks.check_replicates(self.curve),
            smoothness,
            checks.check_spillover(trial),
            # Patches that were sampled from a larger area do not show its edge.
            None if fit.sample.patch_side else checks.check_headland(self.response, trial),
            across_scales,
        ]
        if len(trial.typing_errors):
            note, caution = self._on_typing_errors(fit)
            self.notes.append(note)
            found.append(caution)
        self.cautions = [caution for caution in found if caution]

    def _on_typing_errors(self, fit: Fit) -> tuple[str, Caution | None]:
        """Fit again with the outcomes that were left out, to say what they would change."""
        whole = TrialData(fit, self.trial.design, keep_typing_errors=True)
        response = ResponseFit(fit, self.response.options, whole)
        curve = MeanCurve(response, whole, with_controls=self._with_controls)
        moderators = response.regression.terms.moderators(response.sample).mean(axis=0)
        dose = np.array([self.by_scale.high])
        with_them = curve.effects(moderators, dose, self.by_scale.low)
        values = self.trial.typing_errors
        return checks.on_typing_errors(
            values, self.by_scale, self.checked_effect, with_them, fit.alpha
        )

    def cells(self, coords: Floats, site: Ints, features: Floats) -> Points:
        """These rows as rescaled cells, with neither dose nor outcome."""
        return self.scales.points(coords, site, features, None)

    def effects(
        self,
        cells: Points,
        doses: Floats,
        reference: float,
        curve: MeanCurve | None = None,
        zone: int = NO_ZONE,
        part: Part = "total",
    ) -> Effects:
        """The effects of `doses` against `reference`, on average over these cells.

        The response is linear in a cell's moderators, so the average effect is the effect at their
        mean. `MeanCurve.effects` has the formula. For a zone, give a `curve_by_zone`.
        """
        terms = self._regression.terms
        sums = [terms.moderators(batch).sum(axis=0) for batch in _in_batches(cells)]
        mean_moderators = np.sum(sums, axis=0) / len(cells)
        return (curve or self.curve).effects(mean_moderators, doses, reference, zone, part)

    def mean_outcome(
        self, cells: Points, dose: float, received: Floats, curve: MeanCurve | None, zone: int
    ) -> float:
        """The cells' mean outcome if all got this dose. `received` are doses that such cells got.

        `_outcomes_at` moves each cell from its received dose to `dose` along the regression's
        response. The effects that are added to this mean come from `curve`, so that move is
        replaced with the one along `curve`:

            result = mean of _outcomes_at(dose) + mean over received a of (f(a) - g(a))

        Here f and g are the effects of a against `dose`, by the regression and by `curve`.
        """
        levels = (np.arange(DOSE_QUANTILES) + 0.5) / DOSE_QUANTILES
        typical_doses = np.quantile(received, levels, method="nearest")
        rescaled = self._rescale_dose(np.append(typical_doses, dose))
        some_cells = cells[np.arange(0, len(cells), len(cells) // CELLS_AT_ONCE + 1)]
        response = ResponseSurface.of(self._regression).curves(some_cells, rescaled).mean
        by_regression = self.scales.outcome.spread * (response[:-1] - response[-1])
        by_curve = self.effects(cells, typical_doses, dose, curve, zone).estimate
        return float(self._outcomes_at(cells, dose).mean() + (by_regression - by_curve).mean())

    def policy(self, cells: Points, allowed: Bools, choice: Choice, alpha: float) -> Policy:
        """The policy for these cells. `allowed` is (cell, dose), with a dose or more for each."""
        by_place = np.lexsort((*cells.covariates.T, *cells.position.T))
        some = by_place[:: math.ceil(len(cells) / MOST_POLICY_CELLS)]
        return find_policy(
            self.response,
            curve=self.curve,
            check=self._held_out,
            cells=cells[some],
            allowed=allowed[some],
            choice=choice,
            alpha=alpha,
        )

    def _outcomes_at(self, cells: Points, dose: float) -> Floats:
        """(cell,): each cell's outcome at this dose, as the regression's trend plus a residual.

        The residual is the cell's own if its dose and outcome are known and it is no outlier.
        Otherwise it comes from the observed units.
        """
        pool = self.response.pool
        trend = self._regression.trend
        observed = np.concatenate([batch.outcome - trend(batch) for batch in _in_batches(pool)])
        mean = observed.mean()
        outlier_limit = OUTLIER_FACTOR * np.abs(observed - mean).max()
        index = NeighbourIndex(pool.position, pool.site)
        rescaled_dose = self._rescale_dose(np.array([dose]))

        outcomes = []
        for batch in _in_batches(cells):
            neighbours, weights = self._residual_weights(batch, index)
            residual = mean + (weights * (observed[neighbours] - mean)).sum(axis=1)
            known = np.isfinite(batch.outcome + batch.dose)
            if known.any():
                own = batch.outcome[known] - trend(batch[known])
                is_outlier = np.abs(own - mean) > outlier_limit
                residual[known] = np.where(is_outlier, residual[known], own)
            at_dose = replace(batch, dose=rescaled_dose.repeat(len(batch)))
            outcomes.append(trend(at_dose) + residual)
        return self.scales.outcome.undo(np.concatenate(outcomes))

    def _residual_weights(self, cells: Points, index: NeighbourIndex) -> tuple[Ints, Floats]:
        """(cell, neighbour): each cell's nearest observed units, and their weights.

        Any units at the cell's own place share the weight equally. If there is none, it is kriged.
        """
        neighbours, distance = index.nearest(cells.position, cells.site, KRIGING_NEIGHBOURS)
        field = self._regression.field
        weights, _ = field.weights(self.response.pool.position, cells.position, neighbours)
        is_observed = distance[:, 0] <= OWN_PLACE
        at_own_place = distance[is_observed] <= OWN_PLACE
        weights[is_observed] = at_own_place / at_own_place.sum(axis=1, keepdims=True)
        return neighbours, weights


def _may_be_confounded(trial: TrialData, by_scale: EffectByScale) -> bool:
    """Whether to estimate from the finest scale alone, and not from all scales.

    Plots, strips and regions are trusted at all scales, unless the data plainly say otherwise. An
    indirect effect lies in the broader scales, so it cannot do without them.
    """
    if trial.design.randomised or trial.design.spillover:
        return False
    return not trial.has_units or by_scale.p_value < PLAINLY_DIFFERENT


def _in_batches(points: Points) -> Iterator[Points]:
    for start in range(0, len(points), CELLS_AT_ONCE):
        stop = min(start + CELLS_AT_ONCE, len(points))
        yield points[np.arange(start, stop)]
