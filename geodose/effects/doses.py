"""Which doses to ask about, and to compare with, where the user does not say."""

import math
from typing import Any

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.rates import find_target_rates
from geodose.errors import InputError
from geodose.io.units import Units
from geodose.models.dose_space import DoseSpace
from geodose.models.support import NEAR_A_LEVEL, DoseSupport
from geodose.spatial.graph import groups

MOST_STEPS = 12
ROUND_STEPS = (1, 2, 2.5, 5, 10)
MOST_LISTED = 14


def usual_doses(observed: Floats, support: DoseSupport, steps: int = MOST_STEPS) -> Floats:
    """The default doses: a trial's levels, and round numbers across any other observed doses.

    A level is a dose that many rows share, or a target rate that they scatter about. Only doses
    that the data support are returned.
    """
    targets = find_target_rates(observed)
    if targets and not support.gates(targets.rates).any():
        return targets.rates
    space = support.space
    doses = list(space.atoms)
    between = observed[~space.is_atom(observed)]
    low, high = np.quantile(between, [0.01, 0.99]) if len(between) else (0.0, 0.0)
    if high > low:
        span = np.ptp(np.quantile(observed, [0.01, 0.99])) or high - low
        step = round_step(float(span / steps))
        grid = multiples_around(step, low, high)
        doses += [dose for dose in grid if all(abs(dose - at) > step / 2 for at in space.atoms)]
    found = np.unique(doses)
    found = found[support.gates(found) == 0]
    if len(found) < 2:  # the doses lie in a few narrow clumps, which no round number meets
        found = np.unique(np.quantile(observed, np.linspace(0, 1, steps), method="nearest"))
        found = found[support.gates(found) == 0]
    if len(found) < 2:
        raise InputError(
            "Too few rows share a dose, or lie near one, to compare two doses. Add rows."
        )
    return found


def multiples_around(step: float, low: float, high: float) -> Floats:
    """The multiples of `step`, from the last at or below `low` to the first above `high`."""
    multiples = range(int(low // step), int(high // step) + 2)
    return np.array([float(f"{multiple * step:.12g}") for multiple in multiples])


def round_step(least: float) -> float:
    """The smallest of 1, 2, 2.5 and 5, times a power of ten, that is at least `least`."""
    power = 10.0 ** np.floor(np.log10(least))
    return float(power * next(size for size in ROUND_STEPS if size * power >= least * (1 - 1e-9)))


def check_doses_vary(observed: Floats, site: Ints) -> None:
    """Raise unless some site received two different doses."""
    if not any(np.ptp(observed[units]) for units in groups(site).values()):
        raise InputError(
            "Every site received a single dose, so its effect cannot be told from the sites' own "
            "differences. If the sites are the plots of one field, leave the site column out."
        )


def within_reach(doses: Floats, observed: Floats, support: DoseSupport) -> Bools:
    """Whether each dose is supported, or lies between two that are."""
    given = np.unique(observed)
    given = given[support.gates(given) == 0]
    between = (doses >= given.min(initial=np.inf)) & (doses <= given.max(initial=-np.inf))
    return between | (support.gates(doses) == 0)


def checked_reference(
    reference: float | None, doses: Floats, observed: Floats, support: DoseSupport
) -> float:
    """The dose that effects are measured from. One beyond the supported doses is refused.

    By default it is the lowest supported one of `doses`, or if there is none, of `usual_doses`.
    """
    if reference is None:
        supported = doses[support.gates(doses) == 0]
        return float((supported if len(supported) else usual_doses(observed, support)).min())
    reference = float(
        support.snap_to_levels(np.array([finite_number(reference, "The reference")]))[0]
    )
    if not within_reach(np.array([reference]), observed, support)[0]:
        raise InputError(
            f"The reference dose {reference:g} lies beyond the doses that the data support, so "
            f"nothing can be compared with it. {try_instead(observed, support)}"
        )
    return reference


def level_notes(asked: Any, support: DoseSupport) -> list[str]:
    """A note on the asked doses that were rounded to a trial's level, or an empty list."""
    doses = pd.to_numeric(pd.Series(np.ravel(asked)), errors="coerce").dropna().unique()
    pairs = zip(doses, support.snap_to_levels(doses.astype(float)), strict=True)
    taken = [f"{dose:.10g} as {level:.10g}" for dose, level in pairs if dose != level]
    if not taken:
        return []
    listed = ", ".join(taken if len(taken) <= MOST_LISTED else [*taken[:MOST_LISTED], "..."])
    note = (
        f"Took {listed}: a dose within {NEAR_A_LEVEL:.0%} of the range of a level means that level."
    )
    return [note]


def try_instead(observed: Floats, support: DoseSupport) -> str:
    doses = usual_doses(observed, support)
    shown = doses[:: math.ceil(len(doses) / MOST_LISTED)]
    return f"Supported doses include {', '.join(f'{dose:g}' for dose in shown)}."


def finite_number(value: object, what: str) -> float:
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return number + 0.0  # adding 0 turns -0 into 0


def observed_doses(units: Units) -> Floats:
    """The doses of the rows that also have an outcome. Empty without a treatment."""
    if units.treatment is None:
        return np.empty(0)
    dose = units.substrate.column(units.treatment)
    return dose[np.isfinite(dose) & np.isfinite(units.substrate.column(units.outcome))]


def dose_support(observed: Floats, bandwidth: float) -> DoseSupport:
    """Which doses the observed ones support, with all sites taken as one."""
    return DoseSupport(DoseSpace.of(observed, bandwidth), observed, np.zeros(len(observed), int))
