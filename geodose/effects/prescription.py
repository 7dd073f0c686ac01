"""The table of `geodose prescribe`: each row's best dose, its gain, and its set there."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from geodose.arrays import Bools
from geodose.effects.doses import (
    checked_reference,
    finite_number,
    level_notes,
    try_instead,
    within_reach,
)
from geodose.effects.model import EffectModel
from geodose.effects.points import Scales
from geodose.effects.policy import Choice, Policy, best
from geodose.effects.trial import TrialData
from geodose.errors import InputError
from geodose.io.encoding import Rows
from geodose.models.fit import Fit
from geodose.models.sample import data_gates
from geodose.models.support import DoseSupport


def checked_prices(price: object, cost: object) -> tuple[float, float]:
    """The price of the outcome and the cost of the dose, as numbers."""
    price = finite_number(price, "The price")
    cost = finite_number(cost, "The cost")
    if price <= 0:
        raise InputError(
            f"The price must be above zero, not {price:g}: it is what one unit of the outcome is "
            "worth. Where less of the outcome is better, use its negative as the outcome."
        )
    return price, cost


def make_choice(
    trial: TrialData,
    support: DoseSupport,
    doses: Sequence[float] | None,
    price: float,
    cost: float,
    reference: float | None,
) -> tuple[Choice, list[str]]:
    """The supported doses to choose from, in rising order, with the prices and the reference.

    A dose needs the recorded doses' `support` for its sets, and must lie within the assigned
    ones for its gain. Also returns notes on doses that were left out, or rounded to a level.
    """
    observed = trial.dose
    if doses is None:
        asked = trial.usual_doses()
    else:
        asked = np.unique(support.snap_to_levels(np.array(doses, float)))
    usable = support.gates(asked) == 0
    usable &= within_reach(trial.within_range(asked), observed, trial.support)
    passed_over = ", ".join(f"{dose:g}" for dose in asked[~usable])
    if not usable.any():
        raise InputError(
            f"The data support none of these doses: {passed_over}. "
            f"{try_instead(observed, trial.support)}"
        )
    notes = level_notes([*(doses or ()), reference], support)
    if passed_over:
        notes.append(f"Passed over doses that the data do not support: {passed_over}.")
    if reference is None:
        reference = float(asked[usable].min())
    elif reference not in asked[usable]:
        reference = checked_reference(reference, asked, observed, trial.support)
    return Choice(tuple(asked[usable].tolist()), float(reference), price, cost), notes


@dataclass(frozen=True, eq=False)
class Prescriber:
    """Turns the sets at every dose into a row for each cell. It is small, and goes to workers."""

    scales: Scales
    choice: Choice
    policy: Policy | None  # None if no cell may get any dose
    warning: str  # why the effects, and so the doses and gains, may be wrong

    @classmethod
    def fitted(
        cls, model: EffectModel, rows: Rows, allowed: Bools, choice: Choice, alpha: float
    ) -> "Prescriber":
        """Learn the rule that chooses each cell's dose.

        `allowed` says which doses each usable row may get, as a (row, dose) mask.
        """
        has_choice = allowed.any(axis=1)
        cells = model.cells(
            rows.coords[has_choice], rows.site[has_choice], rows.features[has_choice]
        )
        policy = None
        if len(cells):
            policy = model.policy(cells, allowed[has_choice], choice, alpha)
        return cls(model.scales, choice, policy, model.warning)

    def __call__(self, sets: pd.DataFrame, rows: Rows) -> pd.DataFrame:
        """Keep each row's set at its best dose, and add its `gain` and any `warning`.

        A row that has a set at no dose gets no dose, and keeps the refusal of the lowest one.
        """
        allowed = returned(sets, self.choice)
        gains = np.zeros(allowed.shape)
        each = np.arange(len(allowed))
        if self.policy and len(rows.row):
            cells = self.scales.points(rows.coords, rows.site, rows.features, None)
            gains[rows.row] = self.policy.rule.gains(cells)
        chosen = best(gains, allowed)
        has_dose = allowed.any(axis=1)
        table = sets.iloc[each * allowed.shape[1] + chosen].reset_index(drop=True)
        table["dose"] = table["dose"].where(has_dose)
        after_dose = cast(int, table.columns.get_loc("dose")) + 1
        table.insert(after_dose, "gain", np.where(has_dose, gains[each, chosen], np.nan))
        table["warning"] = pd.array([self.warning], str).take(np.zeros(len(table), int))
        return table

    def totals(self, cells: int, alpha: float) -> dict[str, Any]:
        """The prescription's `attrs`, such as its total gain, where `cells` cells got a dose."""
        if self.policy is None:
            return {}
        gain = self.policy.gain
        return {
            "alpha": alpha,
            "reference": self.choice.reference,
            "cells": cells,
            "total_gain": cells * gain.value,
            "total_gain_lower": cells * gain.lower,
            "total_gain_upper": cells * gain.upper,
            "flat_dose": self.policy.flat_dose,
            "gain_over_flat": cells * self.policy.gain_over_flat,
            "warning": self.warning,
        }


def returned(sets: pd.DataFrame, choice: Choice) -> Bools:
    """A (row, dose) mask of where there is a set."""
    return (sets["refusal"] == "").to_numpy().reshape(-1, len(choice.doses))


def supported(fit: Fit, rows: Rows, choice: Choice) -> Bools:
    """A (usable row, dose) mask of where the data support the dose. It needs no sets."""
    dose = np.tile(choice.doses, len(rows.site))
    site = rows.site.repeat(len(choice.doses))
    refusal = data_gates(fit.sample.support, fit.sample.observed_sites, dose, site)
    return refusal.reshape(len(rows.site), -1) == 0


def findings(attrs: dict[str, Any]) -> list[str]:
    """What a prescription's `attrs` mean, in sentences."""
    if "cells" not in attrs:
        return ["No row has a set at any of the doses, so none got a dose. See the refusals."]
    return [_on_varying(attrs), _on_the_gain(attrs)]


def _on_varying(attrs: dict[str, Any]) -> str:
    flat = f"{attrs['flat_dose']:g}"
    if np.isnan(attrs["flat_dose"]):
        flat = "in each place the best that its data support"
    if not attrs["gain_over_flat"]:
        return f"One flat dose does as well as a map: {flat}. The data do not bear out varying it."
    return (
        "The dose varies, since held-out cells bear that out. The fit expects this to gain "
        f"{attrs['gain_over_flat'] / attrs['cells']:.4g} a cell over the best flat dose, {flat}."
    )


def _on_the_gain(attrs: dict[str, Any]) -> str:
    cells = attrs["cells"]
    gain = attrs["total_gain"]
    lower = attrs["total_gain_lower"]
    upper = attrs["total_gain_upper"]
    if gain == lower == upper == 0:
        if attrs["warning"]:
            return "That is the reference dose, but a check failed, so another may be better."
        return "That is the reference dose, so there is nothing to gain."
    where = f"over a flat {attrs['reference']:g}, in {cells:,} cells"
    figures = (
        f"{gain:,.6g} ({100 * (1 - attrs['alpha']):g}% interval {lower:,.6g} to {upper:,.6g}), or "
        f"{gain / cells:.4g} a cell."
    )
    if attrs["warning"]:
        return (
            f"The gain is not certain, because a check failed. {attrs['warning']} If the estimate "
            f"is right all the same, the total gain {where} is {figures}"
        )
    sentence = f"Total gain {where}: {figures}"
    if lower <= 0 <= upper:
        sentence += " The interval covers zero, so the gain is not certain."
    return sentence
