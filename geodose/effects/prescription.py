"""The table of `geodose prescribe`: each row's best dose, its gain, and its set there."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats
from geodose.effects.doses import (
    check_doses_vary,
    checked_reference,
    finite_number,
    level_notes,
    try_instead,
    usual_doses,
)
from geodose.effects.model import EffectModel
from geodose.effects.points import Scales
from geodose.effects.policy import Choice, Policy, best
from geodose.errors import InputError
from geodose.io.encoding import Rows
from geodose.models.fit import Fit
from geodose.models.sample import data_gates
from geodose.models.support import DoseSupport


def checked_prices(price: object, cost: object) -> tuple[float, float]:
    price, cost = finite_number(price, "The price"), finite_number(cost, "The cost")
    if price <= 0:
        raise InputError(
            f"The price must be above zero, not {price:g}: it is what one unit of the outcome is "
            "worth. Where less of the outcome is better, use its negative as the outcome."
        )
    return price, cost


def make_choice(
    observed: Floats,
    support: DoseSupport,
    doses: Sequence[float] | None,
    price: float,
    cost: float,
    reference: float | None,
) -> tuple[Choice, list[str]]:
    """The supported doses to choose from, in rising order, with the prices and the reference.

    Also returns notes on the doses that were left out, or rounded to a trial's level.
    """
    asked = (
        usual_doses(observed, support)
        if doses is None
        else np.unique(support.meant(np.array(doses, float)))
    )
    usable = support.gates(asked) == 0
    passed_over = ", ".join(f"{dose:g}" for dose in asked[~usable])
    if not usable.any():
        raise InputError(
            f"The data support none of these doses: {passed_over}. {try_instead(observed, support)}"
        )
    notes = level_notes([*(doses or ()), reference], support)
    notes += [f"Passed over doses that the data do not support: {passed_over}."] * bool(passed_over)
    reference = checked_reference(reference, asked, observed, support)
    return Choice(tuple(asked[usable].tolist()), reference, price, cost), notes


@dataclass(frozen=True, eq=False)
class Prescriber:
    """Turns the sets at every dose into a row for each cell. It is small, and goes to workers."""

    scales: Scales
    choice: Choice
    policy: Policy | None  # None if no cell may get any dose

    @classmethod
    def fitted(cls, fit: Fit, rows: Rows, allowed: Bools, choice: Choice) -> "Prescriber":
        """Learn the rule that chooses each cell's dose, from the fit that holds out no fold.

        `allowed` says which doses each usable row may get, as a (row, dose) mask.
        """
        check_doses_vary(cast(Floats, fit.observed.dose), fit.observed.site)
        response, some = EffectModel.of(fit), allowed.any(axis=1)
        cells = response.cells(rows.coords[some], rows.site[some], rows.features[some])
        policy = response.policy(cells, allowed[some], choice, fit.alpha) if len(cells) else None
        return cls(response.scales, choice, policy)

    def __call__(self, sets: pd.DataFrame, rows: Rows) -> pd.DataFrame:
        """Keep each row's set at its best dose, and add its `gain`.

        A row that has a set at no dose gets no dose, and keeps the refusal of the lowest one.
        """
        allowed = returned(sets, self.choice)
        gains, each = np.zeros(allowed.shape), np.arange(len(allowed))
        if self.policy and len(rows.row):
            cells = self.scales.points(rows.coords, rows.site, rows.features, None)
            gains[rows.row] = self.policy.rule.gains(cells)
        chosen, has_dose = best(gains, allowed), allowed.any(axis=1)
        table = sets.iloc[each * allowed.shape[1] + chosen].reset_index(drop=True)
        table["dose"] = table["dose"].where(has_dose)
        after_dose = cast(int, table.columns.get_loc("dose")) + 1
        table.insert(after_dose, "gain", np.where(has_dose, gains[each, chosen], np.nan))
        return table

    def totals(self, cells: int, alpha: float) -> dict[str, float]:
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
        }


def returned(sets: pd.DataFrame, choice: Choice) -> Bools:
    """A (row, dose) mask of where there is a set."""
    return (sets["refusal"] == "").to_numpy().reshape(-1, len(choice.doses))


def supported(fit: Fit, rows: Rows, choice: Choice) -> Bools:
    """A (usable row, dose) mask of where the data support the dose. It needs no sets."""
    dose, site = np.tile(choice.doses, len(rows.site)), rows.site.repeat(len(choice.doses))
    refusal = data_gates(fit.sample.support, fit.sample.observed_sites, dose, site)
    return refusal.reshape(len(rows.site), -1) == 0


def prescription_table(fit: Fit, rows: Rows, sets: pd.DataFrame, choice: Choice) -> pd.DataFrame:
    """The prescription, with its totals in `attrs`. `sets` has every row at every dose."""
    prescriber = Prescriber.fitted(fit, rows, returned(sets, choice)[rows.row], choice)
    table = prescriber(sets, rows)
    table.attrs = sets.attrs | prescriber.totals(int(table["dose"].count()), fit.alpha)
    return table


def findings(attrs: dict[str, float]) -> list[str]:
    """What a prescription's `attrs` mean, in sentences."""
    if "cells" not in attrs:
        return ["No row has a set at any of the doses, so none got a dose. See the refusals."]
    cells, flat = attrs["cells"], f"{attrs['flat_dose']:g}"
    if np.isnan(attrs["flat_dose"]):
        flat = "in each place the best that its data support"
    variation = (
        f"One flat dose does as well as a map: {flat}. The data do not bear out varying it."
        if not attrs["gain_over_flat"]
        else f"The dose varies, since held-out land bears that out. The fit expects this to gain "
        f"{attrs['gain_over_flat'] / cells:.4g} a cell over the best flat dose, {flat}."
    )
    gain, lower, upper = (attrs[f"total_gain{end}"] for end in ("", "_lower", "_upper"))
    if gain == lower == upper == 0:
        return [variation, "That is the reference dose, so there is nothing to gain."]
    return [
        variation,
        f"Total gain over a flat {attrs['reference']:g}, in {cells:,} cells: {gain:,.6g} "
        f"({100 * (1 - attrs['alpha']):g}% interval {lower:,.6g} to {upper:,.6g}), or "
        f"{gain / cells:.4g} a cell. It is estimated on cells that did not choose the doses."
        + " The interval holds zero, so the gain is not certain."
        * (lower <= 0 <= upper),
    ]
