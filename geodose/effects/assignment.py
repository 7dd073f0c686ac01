"""What was assigned to what: the plots, strips or regions that each got one dose, and that dose.

A cell's recorded dose may be off by an error of the log. Contrasts between neighbours would keep
that error and lose the true differences, which biases the effect towards zero. So each cell is
taken to have received the mean dose of its assignment unit, or the target rate that this is near.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geodose.arrays import Floats, Ints
from geodose.effects.patches import NO_PATCH, adjacent_pairs, find_patches, group_means, roughness
from geodose.effects.rates import SD_PER_MAD, TargetRates, find_target_rates
from geodose.errors import InputError
from geodose.spatial.graph import groups

NO_UNIT = NO_PATCH
LARGEST_SHARE_WITHIN = 0.6  # of the dose's variance, that may lie within the named units
CLIPPED_QUANTILE = 0.95  # a dose is clipped at CLIP_FACTOR times this quantile of the deviations
CLIP_FACTOR = 4.0
FEWEST_REPLICATES = 3
STRIP_ELONGATION = 6.0  # length over width


@dataclass(frozen=True, eq=False)
class Assignment:
    """The assignment units of some cells, and the dose that each cell is taken to have received.

    Attributes:
        unit: (cell,). From 0, or NO_UNIT for a cell that was given a dose of its own.
        dose: (cell,).
        rates: The target rates that the recorded doses scatter about, if they do.
        scatter: The SD of the recorded doses about `dose`.
        roughness: Near 0 if the dose changes only gradually; see `patches.roughness`.
        notes: Sentences that say what was found.
    """

    unit: Ints
    dose: Floats
    rates: Floats | None
    scatter: float
    roughness: float
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls, coords: Floats, site: Ints, recorded: Floats, named: Ints | None, randomised: bool
    ) -> "Assignment":
        """From the units that the user `named`, or else from the patches in the map of doses."""
        pairs = adjacent_pairs(coords, site)
        if named is None:
            unit = find_patches(pairs, coords, site, recorded, randomised)
        else:
            unit = _renumbered(named)
        dose = recorded if unit is None else _unit_doses(unit, recorded)
        if named is not None:
            _check_one_dose_each(recorded, dose)
        rates = find_target_rates(dose, _error_of_unit_dose(unit, recorded - dose))
        if rates:
            dose = rates.snapped(dose)
            if named is None:  # without the scatter, the patches are exact
                unit = find_patches(pairs, coords, site, dose, randomised)
        if unit is not None and unit.max() == NO_UNIT:
            unit = None

        scatter = float(np.sqrt(np.mean((recorded - dose) ** 2)))
        notes = [_on_units(coords, dose, unit, is_named=named is not None)]
        if scatter:
            notes.append(_on_scatter(scatter, rates))
        return cls(
            unit=np.full(len(dose), NO_UNIT) if unit is None else unit,
            dose=dose,
            rates=rates.rates if rates else None,
            scatter=scatter,
            roughness=roughness(pairs, site, dose, unit),
            notes=tuple(notes),
        )


def _renumbered(named: Ints) -> Ints:
    """Units from 0, in the order of their first cells. A unit of one cell becomes NO_UNIT."""
    _, unit, sizes = np.unique(named, return_inverse=True, return_counts=True)
    is_shared = (named >= 0) & (sizes[unit] > 1)
    return pd.factorize(np.where(is_shared, named, np.nan))[0]


def _unit_doses(unit: Ints, recorded: Floats) -> Floats:
    """(cell,): the mean recorded dose of each cell's unit. A mistyped dose is clipped first."""
    in_unit = unit != NO_UNIT
    if not in_unit.any():
        return recorded
    values = recorded[in_unit]
    median = pd.Series(values).groupby(unit[in_unit]).transform("median").to_numpy()
    limit = CLIP_FACTOR * np.quantile(np.abs(values - median), CLIPPED_QUANTILE)
    dose = recorded.copy()
    dose[in_unit] = median + group_means(unit[in_unit], np.clip(values - median, -limit, limit))
    return dose


def _error_of_unit_dose(unit: Ints | None, deviation: Floats) -> float:
    """The standard error of the mean dose of a typical unit. 0 without units."""
    if unit is None or unit.max() == NO_UNIT:
        return 0.0
    in_unit = unit != NO_UNIT
    size = np.median(np.bincount(unit[in_unit]))
    return float(SD_PER_MAD * np.median(np.abs(deviation[in_unit])) / np.sqrt(size))


def _check_one_dose_each(recorded: Floats, unit_dose: Floats) -> None:
    low, high = np.quantile(recorded, [0.01, 0.99])
    within = np.mean((np.clip(recorded, low, high) - unit_dose) ** 2)
    share = within / (within + unit_dose.var() or 1.0)
    if share > LARGEST_SHARE_WITHIN:
        raise InputError(
            f"{share:.0%} of the dose's variance lies within the assignment units, so these were "
            "not each given one dose. Name the column of plots, strips or regions, and not that of "
            "blocks. If plot numbers repeat in each block, combine the two columns."
        )


def _on_units(coords: Floats, dose: Floats, unit: Ints | None, is_named: bool) -> str:
    if unit is None:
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
    axes = np.array([np.linalg.eigvalsh(np.cov(coords[cells].T)) for cells in members])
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
