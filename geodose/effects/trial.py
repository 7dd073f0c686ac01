"""The data that average effects are estimated from, and what is known of their design.

They differ from the units that prediction sets are fitted on in three ways. Doses are those of
`Assignment`. A headland is left out, and so are ramps between plots. And extreme outcomes count,
since they are part of the mean, unless they look like typing errors.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from geodose.arrays import Floats, Ints
from geodose.effects.assignment import NO_UNIT, Assignment
from geodose.effects.doses import check_doses_vary, dose_support, usual_doses
from geodose.errors import InputError
from geodose.models.dose_space import usual_span
from geodose.models.fit import Fit, Observed
from geodose.models.outliers import typing_errors
from geodose.models.sample import TrialDesign
from geodose.models.support import DoseSupport
from geodose.spatial.graph import groups
from geodose.spatial.outline import distance_to_edge

FEWEST_AT_A_LEVEL = 3  # cells
FEWEST_INSIDE_HEADLAND = 40
LARGEST_SHARE_IN_RADIUS = 0.3  # of a site's cells
ROUNDING = 1e-9  # relative; it keeps a lattice's cells off the limit of a distance
PAIRS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class DosedCells:
    """All cells whose dose is known, in spatial order. Some may have no outcome."""

    unit: Ints  # index into the substrate
    coords: Floats
    site: Ints
    assignment: Assignment

    @classmethod
    def of(cls, fit: Fit, design: TrialDesign) -> "DosedCells":
        substrate = fit.sample.substrate
        recorded = np.asarray(fit.sample.dose)
        unit = np.flatnonzero(np.isfinite(recorded) & substrate.eligible)
        coords = substrate.coords[unit]
        site = substrate.site[unit]
        named = None if design.assignment_unit is None else design.assignment_unit[unit]
        assignment = Assignment.of(coords, site, recorded[unit], named, design.randomised)
        return cls(unit, coords, site, assignment)


class TrialData:
    """The observed units for effects.

    Args:
        fit: Has the data.
        design: What the user says of the trial.
        keep_typing_errors: Use every outcome, to show what leaving some out has changed.

    Attributes:
        dosed: The cells with a known dose.
        observed: The units to fit on, with their assigned doses.
        cell: (observed unit,). Indices into `dosed`.
        support: Which doses the assigned ones support.
        typing_errors: The outcomes that were left out as typing errors.
        headland_units: The indices into the substrate of the cells in the stated headland.
    """

    def __init__(self, fit: Fit, design: TrialDesign, keep_typing_errors: bool = False) -> None:
        sample = fit.sample
        substrate = sample.substrate
        recorded = np.asarray(fit.observed.dose)
        check_doses_vary(recorded, fit.observed.site)
        self.design = design
        self.dosed = DosedCells.of(fit, design)
        self._substrate_size = len(substrate)

        outcome = np.full(len(substrate), np.nan)
        outcome[fit.observed.unit] = fit.observed.outcome
        is_typing_error = np.zeros(len(substrate), bool)
        if sample.outliers is not None:
            is_outlier = np.isfinite(sample.outliers)
            outcome[is_outlier] = sample.outliers[is_outlier]
            if not keep_typing_errors:
                is_typing_error = typing_errors(
                    substrate.coords, substrate.site, outcome, is_outlier
                )
        self.typing_errors = outcome[is_typing_error]

        is_headland = np.zeros(len(substrate), bool)
        if design.headland:
            is_headland = self.distance_to_edge < design.headland * (1 - ROUNDING)
        self.headland_units = np.flatnonzero(is_headland)

        is_used = np.isfinite(outcome) & ~is_typing_error & ~is_headland
        self.cell = np.flatnonzero(is_used[self.dosed.unit] & self.dosed.assignment.is_used)
        unit = self.dosed.unit[self.cell]
        self._extremes_kept = len(np.setdiff1d(unit, fit.observed.unit))
        self.observed = Observed(
            unit=unit,
            coords=substrate.coords[unit],
            site=substrate.site[unit],
            features=fit.cells(unit).features,
            dose=self.dose,
            outcome=outcome[unit],
        )
        if design.headland:
            self._check_enough_is_left()
        check_doses_vary(self.dose, self.observed.site)
        space = fit.dose_space
        relative_bandwidth = space.bandwidth / (usual_span(recorded) or np.ptp(recorded))
        self.support: DoseSupport = dose_support(self.dose, relative_bandwidth)

    @property
    def dose(self) -> Floats:
        """(observed unit,): the assigned dose."""
        return self.dosed.assignment.dose[self.cell]

    @property
    def assignment_unit(self) -> Ints:
        """(observed unit,): its plot, strip or region, or NO_UNIT."""
        return self.dosed.assignment.unit[self.cell]

    @property
    def has_units(self) -> bool:
        return bool((self.assignment_unit != NO_UNIT).any())

    @property
    def notes(self) -> list[str]:
        """Sentences on the headland, and on the extreme outcomes that were kept."""
        notes = []
        if self.design.headland:
            notes.append(
                f"Left out {len(self.headland_units):,} cells within {self.design.headland:g} of "
                "the field's edge."
            )
        if self._extremes_kept:
            notes.append(
                "Extreme outcomes count towards the mean, unless a few lie far beyond all others. "
                f"Kept {self._extremes_kept:,} that prediction sets are not fitted on."
            )
        return notes

    @cached_property
    def distance_to_edge(self) -> Floats:
        """(substrate unit,): the distance from the outermost dosed cells. Other cells have inf."""
        distance = np.full(self._substrate_size, np.inf)
        distance[self.dosed.unit] = distance_to_edge(self.dosed.coords, self.dosed.site)
        return distance

    def usual_doses(self) -> Floats:
        """The default doses: the target rates, if there are any, and no level of a cell or two."""
        rates = self.dosed.assignment.rates
        if rates is not None and np.sum(self.support.gates(rates) == 0) >= 2:
            return rates[self.support.gates(rates) == 0]
        doses = usual_doses(self.dose, self.support)
        cells = (self.dose == doses[:, None]).sum(axis=1)
        is_stray = self.support.space.is_atom(doses) & (cells < FEWEST_AT_A_LEVEL)
        return doses[~is_stray] if np.sum(~is_stray) >= 2 else doses

    def within_range(self, dose: Floats) -> Floats:
        """The doses, where one that passes the assigned ones by under the scatter is moved back."""
        clipped = np.clip(dose, self.dose.min(), self.dose.max())
        return np.where(np.abs(dose - clipped) <= self.dosed.assignment.scatter, clipped, dose)

    def spillover_basis(self, dose: Floats) -> Floats:
        """(dose, 2): a line and a parabola in the user's doses. No columns without a radius."""
        if not self.design.spillover:
            return np.empty((len(dose), 0))
        line = (
            np.clip(dose, self.dose.min(), self.dose.max()) - self.dose.mean()
        ) / self.dose.std()
        return np.column_stack([line, (line**2 - 1) / 2])

    def spillover_terms(self, units: Ints) -> Floats:
        """(unit, term): the mean of `spillover_basis` over the other cells within the radius.

        `units` are indices into `observed`. A cell with no other in reach counts as its own
        surroundings, so that its dose has the total effect.
        """
        dosed = self.dosed
        basis = self.spillover_basis(dosed.assignment.dose)
        cell = self.cell[units]
        terms = basis[cell]
        if not self.design.spillover:
            return terms
        radius = self.design.spillover * (1 + ROUNDING)
        count = np.zeros(len(cell))
        site_size = np.bincount(dosed.site)[dosed.site[cell]]
        members = groups(dosed.site)
        for site, rows in groups(dosed.site[cell]).items():
            cells = members[site]
            tree = KDTree(dosed.coords[cells])
            reached = tree.query_ball_point(dosed.coords[cell[rows]], radius, return_length=True)
            count[rows] = reached - 1
            for batch in np.array_split(rows, math.ceil(reached.sum() / PAIRS_AT_ONCE)):
                found = tree.query_ball_point(dosed.coords[cell[batch]], radius)
                sums = np.array([basis[cells[near]].sum(axis=0) for near in found])
                others = count[batch, None]
                mean = (sums - terms[batch]) / np.maximum(others, 1)
                terms[batch] = np.where(others > 0, mean, terms[batch])
        _check_radius(self.design.spillover, count, site_size)
        return terms

    def _check_enough_is_left(self) -> None:
        if len(self.observed) < FEWEST_INSIDE_HEADLAND or not np.ptp(self.dose):
            farthest = self.distance_to_edge[self.dosed.unit].max()
            raise InputError(
                f"A headland of {self.design.headland:g} leaves {len(self.observed):,} observed "
                "cells, which are too few or have one dose. No cell is farther than "
                f"{farthest:.3g} from the edge. Give a smaller width."
            )


def _check_radius(radius: float, count: Floats, site_size: Ints) -> None:
    if np.median(count) == 0:
        raise InputError(
            f"Most cells have no other within the spillover radius of {radius:g}. Give a larger "
            "one, in the coordinates' unit, or in metres if they are degrees."
        )
    if np.median(count / site_size) > LARGEST_SHARE_IN_RADIUS:
        raise InputError(
            f"The spillover radius of {radius:g} takes in {np.median(count / site_size):.0%} of "
            "the field, so all cells have nearly the same surroundings. Give a smaller one."
        )
