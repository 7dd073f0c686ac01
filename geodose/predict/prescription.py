"""The table of `geodose prescribe`: each row's best dose, its gain, and its set there."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats
from geodose.errors import InputError
from geodose.methods.fit import Fit
from geodose.methods.rehearsal.policy import Choice, Policy, best
from geodose.methods.rehearsal.response import Response
from geodose.models.support import DoseSupport
from geodose.predict.doses import checked_reference, finite_number, try_instead, usual_doses
from geodose.predict.inputs import Rows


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
    """Among the supported doses, in rising order, and a note on any others."""
    asked = usual_doses(observed, support) if doses is None else np.unique(doses)
    supported = support.gates(asked) == 0
    passed_over = ", ".join(f"{dose:g}" for dose in asked[~supported])
    if not supported.any():
        raise InputError(
            f"The data support none of these doses: {passed_over}. {try_instead(observed, support)}"
        )
    reference = checked_reference(reference, asked, observed, support)
    notes = [f"Passed over doses that the data do not support: {passed_over}."] * bool(passed_over)
    return Choice(tuple(asked[supported].tolist()), reference, price, cost), notes


def prescription_table(fit: Fit, rows: Rows, sets: pd.DataFrame, choice: Choice) -> pd.DataFrame:
    """`sets` has every row of the table at each of the doses, and `fit` holds out nothing."""
    allowed = (sets["refusal"] == "").to_numpy().reshape(-1, len(choice.doses))
    usable = allowed[rows.row].any(axis=1)
    gains, attrs = np.full(allowed.shape, np.nan), {}
    if usable.any():
        response, row = Response.of(fit), rows.row[usable]
        cells = response.cells(rows.coords[usable], rows.site[usable], rows.features[usable])
        policy = response.policy(cells, allowed[row], choice, fit.alpha)
        gains[row], attrs = policy.rule.gains(cells), policy_attrs(policy, choice, len(row))
    table = chosen_sets(sets, gains, allowed)
    table.attrs = sets.attrs | {"alpha": fit.alpha} | attrs
    return table


def chosen_sets(sets: pd.DataFrame, gains: Floats, allowed: Bools) -> pd.DataFrame:
    """A row that has a set at no dose gets no dose, and keeps the reason at the lowest."""
    chosen, each = best(np.nan_to_num(gains), allowed), np.arange(len(gains))
    table = sets.iloc[each * gains.shape[1] + chosen].reset_index(drop=True)
    table["dose"] = table["dose"].where(allowed.any(axis=1))
    table.insert(cast(int, table.columns.get_loc("dose")) + 1, "gain", gains[each, chosen])
    return table


def policy_attrs(policy: Policy, choice: Choice, cells: int) -> dict[str, float]:
    """Gains are totals over the cells that got a dose."""
    return {
        "reference": choice.reference,
        "cells": cells,
        "total_gain": cells * policy.gain.value,
        "total_gain_lower": cells * policy.gain.lower,
        "total_gain_upper": cells * policy.gain.upper,
        "flat_dose": policy.flat_dose,
        "gain_over_flat": cells * policy.gain_over_flat,
    }


def findings(attrs: dict[str, float]) -> list[str]:
    """What a prescription's `attrs` mean, in sentences."""
    if "cells" not in attrs:
        return ["No row has a set at any of the doses, so none got a dose. See the refusals."]
    cells, flat = attrs["cells"], f"{attrs['flat_dose']:g}"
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
