"""Checks of what an estimate of average effects assumes, and the warning that each one gives."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from geodose.arrays import Bools, Floats
from geodose.effects.average import FEWEST_DEGREES_OF_FREEDOM, MeanCurve
from geodose.effects.by_scale import EffectByScale, p_value_text
from geodose.effects.estimates import Caution, Effects
from geodose.effects.regression import ResponseFit
from geodose.effects.terms import INTERCEPT, TermGroup
from geodose.effects.trial import TrialData
from geodose.models.dose_space import usual_span

SCALES_LEVEL = 0.05  # of the test across scales, and so about the share of sound trials that warn
LEAST_DISAGREEMENT = 0.1  # between two scales, as a share of the larger effect
SMOOTH = 0.25  # a dose map with a lower `Assignment.roughness` is smooth

EDGE_SHARE = 0.03  # of the cells; at least these count as the outermost
SAME_RATE = 0.03  # of the doses' span
LEAST_SHARE_OF_EDGE = 0.45  # that has one dose, which is about half if only the ends are headlands
LEAST_EXCESS = 0.25  # of that share, over the dose's share of the other cells
LEAST_SHARE_INSIDE = 0.02  # that has the edge's dose, or the edge can be compared with nothing
WHOLE_EDGE = 0.8  # a smaller share may have one dose by chance, as two outer strips may
WHOLE_EDGE_LEVEL = 0.1  # of the test that the edge's outcome differs
PART_OF_EDGE_LEVEL = 0.01
MOST_LISTED = 5


def check_scales(scales: EffectByScale, randomised: bool, alpha: float) -> Caution | None:
    """Warn if the scales disagree by more than noise, and by enough to matter."""
    estimate = scales.effects.estimate
    matters = np.ptp(estimate) > LEAST_DISAGREEMENT * np.abs(estimate).max()
    if scales.p_value >= SCALES_LEVEL or not matters:
        return None
    causes = (
        "Error in the recorded dose weakens the fine scales; if doses were given by plot, name the "
        "plots with --assignment-unit. Spillover between cells adds to the broad scales; "
        "--spillover estimates it."
    )
    if randomised:
        causes = f"The doses were randomised, which leaves two causes. {causes}"
    else:
        causes = (
            "The data cannot tell three causes apart. A hidden confounder that is smooth in space "
            f"biases the broad scales. {causes}"
        )
    return Caution(
        "The effect differs between spatial scales.",
        f"The effect differs between spatial scales ({p_value_text(scales.p_value)}), so the "
        f"estimate may be wrong. {_listed_by_scale(scales, alpha)} {causes}",
    )


def agreement_note(scales: EffectByScale) -> str:
    """What it means that `check_scales` has passed."""
    return (
        f"The effect of {scales.high:.4g} against {scales.low:.4g} does not clearly differ between "
        f"spatial scales. This check often misses a difference below {scales.detectable:.2g}, as "
        "from spillover or a weak confounder."
    )


def _listed_by_scale(scales: EffectByScale, alpha: float) -> str:
    half_widths = scales.effects.half_width(alpha)
    parts = zip(scales.labels, scales.effects.estimate, half_widths, strict=True)
    listed = "; ".join(f"{label}, {value:.3g} ± {half:.2g}" for label, value, half in parts)
    return (
        f"By the distance between the cells compared, the effect of {scales.high:.4g} against "
        f"{scales.low:.4g} is: {listed}."
    )


def check_smoothness(trial: TrialData) -> Caution | None:
    """Warn if the dose has so few contrasts between neighbours that no scale can be trusted."""
    roughness = trial.dosed.assignment.roughness
    if roughness >= SMOOTH:
        return None
    found = (
        f"The dose is smooth in space: only {roughness:.0%} of its variance lies between "
        "neighbours."
    )
    error = (
        "The estimate leans on those small differences, so even a small error in the recorded dose "
        "biases it towards zero."
    )
    if trial.design.randomised:
        return Caution(
            "The dose is smooth in space, so this design cannot check for error in the dose.",
            f"{found} {error}",
        )
    return Caution(
        "The dose is smooth in space, so this design cannot check for confounding.",
        f"{found} So this design cannot check for confounding: a hidden factor that is as smooth "
        f"would pass for an effect, and the result rests wholly on there being none. {error}",
    )


def check_replicates(curve: MeanCurve) -> Caution | None:
    if curve.replicates >= FEWEST_DEGREES_OF_FREEDOM:
        return None
    return Caution(
        "Too few plots, strips or regions replicate the doses.",
        "Too few plots, strips or regions replicate the doses, so the effect cannot be told from "
        "whatever else differs between them. The intervals may be far too narrow. If adjacent "
        "plots were randomised separately and share a dose, name them with --assignment-unit.",
    )


def check_spillover(trial: TrialData) -> Caution | None:
    """Warn if the dose around a cell, which gives the indirect effect, may be confounded."""
    if not trial.design.spillover or trial.design.randomised or trial.has_units:
        return None
    return Caution(
        "The indirect effect cannot be told from a hidden confounder.",
        "The indirect effect comes from the dose around a cell. A hidden confounder that is smooth "
        "in space would look the same, and would bias the total too. If the doses were assigned "
        "at random, say so with --randomised.",
    )


@dataclass(frozen=True, eq=False)
class Headland:
    """An edge of the field that has one dose."""

    width: float
    dose: float
    cells: Bools  # (observed unit,)
    share_of_edge: float  # of the outermost cells, that have its dose
    share_inside: float  # of the other cells, that have its dose


def find_headland(trial: TrialData) -> Headland | None:
    """The edge in which the outermost cells' commonest dose prevails, if it is rarer inside."""
    distance = trial.distance_to_edge[trial.observed.unit]
    distance = (distance / (distance.max() or 1.0)).round(6) * distance.max()  # keeps ties
    is_outermost = distance <= np.quantile(distance, EDGE_SHARE)
    tolerance = SAME_RATE * usual_span(trial.dose)
    dose = _commonest(trial.dose[is_outermost], tolerance)
    has_dose = np.abs(trial.dose - dose) <= tolerance
    share_of_edge = has_dose[is_outermost].mean()
    is_inner = distance > np.median(distance)
    if share_of_edge < LEAST_SHARE_OF_EDGE or not is_inner.any():
        return None
    share_inside = has_dose[is_inner].mean()
    if share_of_edge - share_inside < LEAST_EXCESS:
        return None

    # The edge ends where the dose's share falls below halfway between those two.
    distances, ring = np.unique(distance, return_inverse=True)
    excess = np.bincount(ring, has_dose - (share_of_edge + share_inside) / 2).cumsum()
    width = float(distances[excess[:-1].argmax() + 1])
    in_edge = distance < width
    return Headland(
        width, dose, in_edge & has_dose, share_of_edge, float(has_dose[~in_edge].mean())
    )


def _commonest(dose: Floats, tolerance: float) -> float:
    """The dose with the most others within `tolerance`."""
    dose = np.sort(dose)
    near = np.searchsorted(dose, dose + tolerance, "right") - np.searchsorted(
        dose, dose - tolerance
    )
    return float(dose[near.argmax()])


def check_headland(response: ResponseFit, trial: TrialData) -> Caution | None:
    """Warn if the field's edge has one dose, and another outcome than that dose gives inside."""
    headland = find_headland(trial)
    if headland is None:
        return None
    if headland.share_inside < LEAST_SHARE_INSIDE:
        difference = "Hardly any other cell has that dose, so its effect may be that of the edge."
    else:
        indicator = TermGroup(headland.cells[response.fitted, None].astype(float), INTERCEPT)
        curve = MeanCurve(response, trial, further=[indicator])
        level = curve.estimate(curve.last_coefficients(1))
        t = abs(level.estimate[0]) / level.error[0]
        p_value = 2 * stats.t.sf(t, level.degrees_of_freedom)
        is_whole = headland.share_of_edge >= WHOLE_EDGE
        if p_value >= (WHOLE_EDGE_LEVEL if is_whole else PART_OF_EDGE_LEVEL):
            return None
        direction = "lower" if level.estimate[0] < 0 else "higher"
        difference = (
            f"Its outcome is {abs(level.estimate[0]):.3g} {direction} than at that dose inside, "
            "and the estimate takes part of this for an effect of the dose."
        )
    return Caution(
        "The field's edge has one dose, and its outcome may differ for other reasons.",
        f"Much of the field's edge has the dose {headland.dose:.4g}, as a headland would. "
        f"{difference} To leave the edge out, add --headland {headland.width:.3g}.",
    )


def on_typing_errors(
    values: Floats, scales: EffectByScale, without: Effects, with_them: Effects, alpha: float
) -> tuple[str, Caution | None]:
    """A note on the outcomes that were left out, and a warning if they would change the result.

    `without` and `with_them` are the effect of `scales.high` against `scales.low`.
    """
    distinct = np.unique(values)
    listed = ", ".join(f"{value:.6g}" for value in distinct[:MOST_LISTED])
    if len(distinct) > MOST_LISTED:
        listed += ", ..."
    one = len(values) == 1
    what = "1 outcome that lies" if one else f"{len(values):,} outcomes that lie"
    note = (
        f"Left out {what} far beyond all others, as a typing error would: {listed}. The effect of "
        f"{scales.high:.4g} against {scales.low:.4g} is {without.estimate[0]:.4g}, and would be "
        f"{with_them.estimate[0]:.4g} with {'it' if one else 'them'}."
    )
    if abs(with_them.estimate[0] - without.estimate[0]) <= without.half_width(alpha)[0]:
        return note, None
    return note, Caution(
        "An extreme outcome was left out, and would change the effect.",
        "The effect depends on whether the extreme outcomes that were left out are errors. Check "
        "them, and correct or remove any that are. If they are real, the estimate is wrong.",
    )
