"""What was assigned to what: the plots, strips or regions that each got one dose, and that dose.

A cell's recorded dose may be off by an error of the log. Contrasts between neighbours would keep
that error and lose the true differences, which biases the effect towards zero. So each cell is
taken to have received the mean dose of its assignment unit, or the target rate that this is near.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.patches import NO_PATCH, adjacent_pairs, find_patches, group_means, roughness
from geodose.effects.rates import SD_PER_MAD, TargetRates, find_target_rates
from geodose.errors import InputError
from geodose.models.dose_space import usual_span
from geodose.spatial.graph import groups

NO_UNIT = NO_PATCH
LARGEST_SHARE_WITHIN = 0.6  # of the dose's variance, that may lie within the named units
FAR_SDS = 4.0  # from a named unit's median dose, plus this share of the doses' span:
LEAST_FAR = 0.03
MOST_MISTYPED = 2  # doses at each end
FEWEST_REPLICATES = 3
STRIP_ELONGATION = 6.0  # length over width


@dataclass(frozen=True, eq=False)
class Assignment:
    """The assignment units of some cells, and the dose that each cell is taken to have received.

    Attributes:
        unit: (cell,). From 0, or NO_UNIT for a cell that was given a dose of its own.
        dose: (cell,).
        is_used: (cell,). False on a ramp between plots, where it is not known whether the dose or
            only its record lagged, and for a dose that seems mistyped.
        rates: The target rates that the recorded doses scatter about, if they do.
        scatter: The SD of the recorded doses about `dose`.
        roughness: Near 0 if the dose changes only gradually; see `patches.roughness`.
        notes: Sentences that say what was found.
    """

    unit: Ints
    dose: Floats
    is_used: Bools
    rates: Floats | None
    scatter: float
    roughness: float
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls, coords: Floats, site: Ints, recorded: Floats, named: Ints | None, randomised: bool
    ) -> "Assignment":
        """From the units that the user `named`, or else from the patches in the map of doses."""
        is_mistyped = _mistyped(recorded)
        plausible = np.clip(recorded, recorded[~is_mistyped].min(), recorded[~is_mistyped].max())
        pairs = adjacent_pairs(coords, site)
        unit = np.full(len(site), NO_UNIT)
        is_transition = np.zeros(len(site), bool)
        if named is not None:
            unit = _renumbered(named)
            _check_one_dose_each(unit, plausible)
            is_transition = _unlike_their_unit(unit, plausible)
        elif patches := find_patches(pairs, coords, site, plausible, randomised):
            unit, is_transition = patches
        is_used = ~is_transition & ~is_mistyped
        dose, error = _unit_doses(unit, plausible, is_used)

        rates = find_target_rates(dose[is_used], error[is_used])
        if rates:
            dose = rates.snapped(dose)
            # Without the scatter, patches are found more surely.
            if named is None and (patches := find_patches(pairs, coords, site, dose, randomised)):
                unit = patches.number
                is_transition |= patches.is_transition
                is_used &= ~is_transition

        scatter = float(np.sqrt(np.mean((recorded - dose)[is_used] ** 2)))
        notes = [_on_units(coords, dose, np.where(is_used, unit, NO_UNIT), named is not None)]
        if scatter:
            notes.append(_on_scatter(scatter, rates))
        transitions = int(np.sum(is_transition & ~is_mistyped))
        notes += _on_cells_left_out(recorded[is_mistyped], transitions)
        return cls(
            unit=unit,
            dose=dose,
            is_used=is_used,
            rates=rates.rates if rates else None,
            scatter=scatter,
            roughness=roughness(pairs, site, dose, unit, is_used),
            notes=tuple(notes),
        )


def _mistyped(dose: Floats) -> Bools:
    """One or two doses at either end that lie farther from the others than these span."""
    ordered = np.sort(dose)
    low = ordered[MOST_MISTYPED]
    high = ordered[-1 - MOST_MISTYPED]
    if low == high:  # the few others are all that was treated
        return np.zeros(len(dose), bool)
    return (dose < low - (high - low)) | (dose > high + (high - low))


def _renumbered(named: Ints) -> Ints:
    """Units from 0, in the order of their first cells. A unit of one cell becomes NO_UNIT."""
    _, unit, sizes = np.unique(named, return_inverse=True, return_counts=True)
    is_shared = (named >= 0) & (sizes[unit] > 1)
    return pd.factorize(np.where(is_shared, named, np.nan))[0]


def _unlike_their_unit(unit: Ints, recorded: Floats) -> Bools:
    """The few cells whose dose is far from their unit's median, as on a ramp from the last plot.

    Far is in units of the scatter, which is the larger of the unit's own and the usual one.
    """
    in_unit = unit != NO_UNIT
    if not in_unit.any():
        return in_unit
    distance = np.abs(recorded - _unit_medians(unit, recorded))
    usual = np.maximum(_unit_medians(unit, distance), np.median(distance[in_unit]))
    limit = FAR_SDS * SD_PER_MAD * usual + LEAST_FAR * usual_span(recorded)
    return in_unit & (distance > limit)


def _unit_medians(unit: Ints, values: Floats) -> Floats:
    return pd.Series(values).groupby(unit).transform("median").to_numpy()


def _unit_doses(unit: Ints, recorded: Floats, is_used: Bools) -> tuple[Floats, Floats]:
    """(cell,): the mean recorded dose of the used cells of each one's unit, and its standard error.

    Cells that are in no unit, or are not used, keep their own dose.
    """
    dose = recorded.copy()
    error = np.zeros(len(dose))
    cells = is_used & (unit != NO_UNIT)
    if cells.any():
        number = unit[cells]
        median = _unit_medians(number, recorded[cells])  # about which equal doses stay exact
        dose[cells] = median + group_means(number, recorded[cells] - median)
        variance = group_means(number, (recorded - dose)[cells] ** 2)
        error[cells] = np.sqrt(variance / np.maximum(np.bincount(number)[number] - 1, 1))
    return dose, error


def _check_one_dose_each(unit: Ints, recorded: Floats) -> None:
    unit_dose, _ = _unit_doses(unit, recorded, np.ones(len(unit), bool))
    within = np.mean((recorded - unit_dose) ** 2)
    share = within / (within + unit_dose.var() or 1.0)
    if share > LARGEST_SHARE_WITHIN:
        raise InputError(
            f"{share:.0%} of the dose's variance lies within the assignment units, so these were "
            "not each given one dose. Name the column of plots, strips or regions, and not that of "
            "blocks. If plot numbers repeat in each block, combine the two columns."
        )


def _on_units(coords: Floats, dose: Floats, unit: Ints, is_named: bool) -> str:
    if unit.max() == NO_UNIT:
        return "Found no plots, strips or regions, so each cell counts as given a dose of its own."
    members = [cells for number, cells in groups(unit).items() if number != NO_UNIT]
    size = f"typically of {np.median([len(cells) for cells in members]):,.0f} cells"
    if is_named:
        return f"Doses were assigned to {len(members):,} units, {size}. These are the replicates."
    return (
        f"Found {len(members):,} {_kind(coords, dose, members)} of one dose each, {size}. These "
        "are the replicates. Adjacent ones with the same dose count as one."
    )


def _kind(coords: Floats, dose: Floats, members: list[Ints]) -> str:
    """Strips are long and thin. Regions differ from plots in that hardly any share a dose."""
    axes = np.array([np.linalg.eigvalsh(np.cov(coords[cells].T, bias=True)) for cells in members])
    if np.mean(axes[:, 1] >= STRIP_ELONGATION**2 * axes[:, 0]) > 0.5:
        return "strips"
    _, replicates = np.unique([dose[cells[0]] for cells in members], return_counts=True)
    return "regions" if replicates.max() < FEWEST_REPLICATES else "plots"


def _on_scatter(scatter: float, rates: TargetRates | None) -> str:
    if rates is None:
        return (
            f"The recorded doses scatter by {scatter:.2g} (SD) within those. Each cell counts as "
            "given the mean of its own."
        )
    listed = ", ".join(f"{rate:g}" for rate in rates.rates)
    return (
        f"The recorded doses scatter by {scatter:.2g} (SD) about the target rates {listed}. "
        "Each cell counts as given its target rate."
    )


def _on_cells_left_out(mistyped: Floats, transitions: int) -> list[str]:
    notes = []
    if transitions:
        notes.append(
            f"Left out {transitions:,} cells whose dose is not that of a plot, as where an "
            "applicator changes its rate."
        )
    if len(mistyped):
        listed = ", ".join(f"{dose:g}" for dose in mistyped)
        notes.append(f"Left out the cells with a dose far beyond all others: {listed}.")
    return notes
