"""The table of `geodose response`: the mean outcome at each dose, and its effect.

This module chooses the doses, splits the cells into zones and lays out the rows. The numbers come
from `EffectModel.effects` and `EffectModel.mean_outcome`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.average import NO_ZONE, MeanCurve, Part
from geodose.effects.doses import checked_reference, finite_number, usual_doses, within_reach
from geodose.effects.model import EffectModel
from geodose.effects.points import OWN_PLACE, Points
from geodose.errors import InputError
from geodose.inference.gates import Refusal
from geodose.io.columns import as_labels, as_numbers
from geodose.io.encoding import Encoding, Rows
from geodose.io.names import column_name, matches
from geodose.io.table import Table
from geodose.models.fit import Fit
from geodose.models.support import DoseSupport
from geodose.spatial.neighbours import NeighbourIndex
from geodose.text import printable

COLUMNS = (
    "dose",
    "mean",
    "effect",
    "effect_lower",
    "effect_upper",
    "refusal",
    "band_lower",
    "band_upper",
    "confounder_strength",
    "interpolated",
    "cells",
    "extrapolated",
    "warning",
)
SPILLOVER_PARTS: tuple[Part, ...] = (
    "direct",
    "indirect",
)  # each has three columns, which come last
BAND_STEPS = 40  # doses across the range at which the simultaneous band must cover
MOST_AT_ONE_PLACE = 16
FEWEST_IN_ZONE = 30
MOST_ZONES = 60
BEYOND_ZONE = "This dose lies beyond those that this zone received."


@dataclass(frozen=True, eq=False)
class Population:
    """The cells that a response curve averages over.

    `received`, `outcome` and `zones` have a value for each row of the table, usable or not.
    """

    rows: Rows
    received: Floats  # the dose that the row received, or NaN
    outcome: Floats  # NaN where it is missing, and everywhere unless `with_outcomes` was given
    zones: pd.Series | None  # each row's zone; the Series has the name of the zones' column

    @classmethod
    def of(
        cls, table: Table, encoding: Encoding, by: str | None, with_outcomes: bool = False
    ) -> "Population":
        names = encoding.names
        unknown = np.full(len(table.frame), np.nan)
        dose_columns = matches(names.treatment or "", table.frame.columns)
        return cls(
            rows=encoding.rows(table, keep_unknown=True),
            received=as_numbers(table, dose_columns[0]) if dose_columns else unknown,
            outcome=as_numbers(table, names.outcome) if with_outcomes else unknown,
            zones=None if by is None else _zone_labels(table, column_name(table, by)),
        )


def _zone_labels(table: Table, name: str) -> pd.Series:
    """Each row's zone. Numbers stay numbers, so that zone 10 sorts after zone 9."""
    if pd.api.types.is_numeric_dtype(table.frame[name]):
        return table.frame[name]
    return pd.Series(as_labels(table, name), name=name).astype(object)


class Question(NamedTuple):
    """What each zone's rows of the table answer."""

    doses: Floats
    reference: float
    alpha: float


def response_table(
    fit: Fit,
    model: EffectModel,
    population: Population,
    doses: Sequence[float] | None,
    reference: float | None,
    is_extrapolated: np.ndarray,
    fitted: Population | None = None,
) -> pd.DataFrame:
    """A row for each dose and zone, with the population's mean outcome and the dose's effect.

    Args:
        fit: The fit that holds out no fold.
        model: Its effects.
        population: The cells to average over. Those in a stated headland are left out.
        doses: By default `usual_doses`.
        reference: The dose that effects are measured from; by default the lowest supported one.
        is_extrapolated: For each usable row of the population, whether it is unlike those fitted.
        fitted: The fitted cells with their zones, if they are not among the population's.
    """
    trial = model.trial
    support = trial.support
    observed = trial.dose
    asked = trial.usual_doses() if doses is None else np.array(doses, float)
    taken = support.snap_to_levels(trial.within_range(asked))
    if reference is not None:
        reference = trial.within_range(np.array([finite_number(reference, "The reference")]))[0]
    reference = checked_reference(reference, taken, observed, support)
    question = Question(taken, reference, fit.alpha)

    cells, zones = _cells_of(population, model, fit)
    is_extrapolated = is_extrapolated[_is_counted(population, model, fit)]
    if zones is None:
        table = _curve_rows(model, question, cells, observed, support)
        table["extrapolated"] = int(is_extrapolated.sum())
    else:
        zone, labels = _numbered_zones(zones)
        zone_of_unit = _zones_of_fitted_units(fitted or population, labels, model, fit)
        dose_of_unit = observed[model.response.fitted]
        table = _rows_by_zone(model, question, cells, zone, zone_of_unit, dose_of_unit, support)
        counts = np.bincount(zone[is_extrapolated & (zone >= 0)], minlength=len(labels))
        table["extrapolated"] = np.repeat(counts, len(asked))
        name = "zone" if zones.name in COLUMNS else str(zones.name)
        table.insert(0, name, np.repeat(np.asarray(labels), len(asked)))
    table["dose"] = np.resize(asked, len(table))  # as asked, even if rounded to a level
    table["warning"] = model.warning
    table.attrs = {
        "reference": reference,
        "alpha": fit.alpha,
        "randomised": trial.design.randomised,
        "notes": list(model.notes),
        "explanations": [caution.explanation for caution in model.cautions],
        "by_scale": model.by_scale.as_record(fit.alpha)
        | {"overall": float(model.checked_effect.estimate[0])},
    }
    return table


def _curve_rows(
    model: EffectModel,
    question: Question,
    cells: Points,
    observed: Floats,
    support: DoseSupport,
    curve: MeanCurve | None = None,
    zone: int = NO_ZONE,
) -> pd.DataFrame:
    """These cells' row for each dose. `observed` and `support` are of their zone's doses.

    The mean at a dose is the mean at the reference plus the effect. The interval and the band are
    the effect plus and minus their half-widths.
    """
    # The band is for the whole curve, whichever of its doses are asked about.
    doses = np.append(question.doses, usual_doses(observed, support, BAND_STEPS))
    is_answered = within_reach(doses, observed, support)
    effects = model.effects(cells, doses[is_answered], question.reference, curve, zone)
    mean_at_reference = model.mean_outcome(cells, question.reference, observed, curve, zone)
    effect = effects.estimate
    interval = effects.half_width(question.alpha)
    band = effects.band_half_width(question.alpha)
    numbers = {
        "mean": mean_at_reference + effect,
        "effect": effect,
        "effect_lower": effect - interval,
        "effect_upper": effect + interval,
        "band_lower": effect - band,
        "band_upper": effect + band,
        "confounder_strength": effects.confounder_strength,
    }
    columns = list(COLUMNS)
    for part in SPILLOVER_PARTS if model.trial.design.spillover else ():
        of_part = model.effects(cells, doses[is_answered], question.reference, curve, zone, part)
        half_width = of_part.half_width(question.alpha)
        numbers[part] = of_part.estimate
        numbers[f"{part}_lower"] = of_part.estimate - half_width
        numbers[f"{part}_upper"] = of_part.estimate + half_width
        columns += [part, f"{part}_lower", f"{part}_upper"]
    asked = len(question.doses)
    rows = pd.DataFrame(numbers, index=np.flatnonzero(is_answered)).reindex(range(asked))
    beyond = Refusal.BEYOND_DATA.sentence if zone == NO_ZONE else BEYOND_ZONE
    rows["dose"] = question.doses
    rows["refusal"] = np.where(is_answered[:asked], "", beyond)
    rows["interpolated"] = is_answered[:asked] & (support.gates(question.doses) != 0)
    rows["cells"] = len(cells)
    return rows.reindex(columns=columns)


def _is_counted(population: Population, model: EffectModel, fit: Fit) -> Bools:
    """Whether each usable row counts: not at a site without outcomes, nor in a stated headland."""
    rows = population.rows
    is_counted = np.isin(rows.site, model.trial.observed.site)
    headland = model.trial.headland_units
    if len(headland):
        substrate = fit.sample.substrate
        index = NeighbourIndex(substrate.coords, substrate.site)
        nearest, distance = index.nearest(rows.coords, rows.site, 1)
        is_in_field = distance[:, 0] <= model.trial.design.headland
        is_counted &= ~(np.isin(nearest[:, 0], headland) & is_in_field)
    return is_counted


def _cells_of(
    population: Population, model: EffectModel, fit: Fit
) -> tuple[Points, pd.Series | None]:
    """The population's cells as the regression sees them, and their zones."""
    rows = population.rows
    usable = _is_counted(population, model, fit)
    if not usable.any():
        where = " outside the headland" if model.trial.design.headland else ""
        raise InputError(
            f"No row{where} is complete and at a site with outcomes. Check the columns."
        )
    row = rows.row[usable]
    cells = model.scales.points(
        rows.coords[usable],
        rows.site[usable],
        rows.features[usable],
        population.received[row],
        population.outcome[row],
    )
    return cells, None if population.zones is None else population.zones.iloc[row]


def _numbered_zones(zones: pd.Series) -> tuple[Ints, pd.Index]:
    """Each cell's zone as a number, or -1 if it has none, and the zones' labels."""
    zone, labels = pd.factorize(zones, sort=True)
    if not 0 < len(labels) <= MOST_ZONES:
        raise InputError(
            f"{zones.name!r} names {len(labels):,} zones, and there must be 1 to {MOST_ZONES}. "
            "Name a column that puts the cells into a few groups."
        )
    return zone, labels


def _zones_of_fitted_units(
    labelled: Population, labels: pd.Index, model: EffectModel, fit: Fit
) -> Ints:
    """Each fitted unit's zone: that of the `labelled` cell at its place, or else `NO_ZONE`.

    Where several cells share the place, as the years of one plot do, the one nearest in covariates
    and dose is taken.
    """
    units = model.response.sample
    cells, zones = _cells_of(labelled, model, fit)
    zone = labels.get_indexer(pd.Index(cast(pd.Series, zones)))
    index = NeighbourIndex(cells.position, cells.site)
    found, distance = index.nearest(units.position, units.site, MOST_AT_ONE_PLACE)
    differences = [
        np.abs(cells.covariates[near] - units.covariates).sum(axis=1) for near in found.T
    ]
    unlike = np.array(differences).T
    unlike += np.nan_to_num(np.abs(cells.dose[found] - units.dose[:, None]), nan=1e9)
    best = np.where(distance <= OWN_PLACE, unlike, np.inf).argmin(axis=1)
    matched = found[np.arange(len(found)), best]
    return np.where(distance[:, 0] <= OWN_PLACE, zone[matched], NO_ZONE)


def _rows_by_zone(
    model: EffectModel,
    question: Question,
    cells: Points,
    zone: Ints,
    zone_of_unit: Ints,
    dose_of_unit: Floats,
    support: DoseSupport,
) -> pd.DataFrame:
    """Each zone's curve, or the reason that it has none.

    `zone` is of `cells`. The other two arrays are of the units that the regression was fitted on.
    """
    doses_by_zone = [dose_of_unit[zone_of_unit == number] for number in range(zone.max() + 1)]
    reasons = [_why_no_curve(given, support, question.reference) for given in doses_by_zone]
    estimated = [number for number, reason in enumerate(reasons) if not reason]
    curve = None
    if estimated:
        curve = model.curve_by_zone(pd.Index(estimated).get_indexer(pd.Index(zone_of_unit)))
    tables = []
    for number, (given, reason) in enumerate(zip(doses_by_zone, reasons, strict=True)):
        in_zone = cells[zone == number]
        if reason:
            refused = {"dose": question.doses, "refusal": reason, "interpolated": False}
            rows = pd.DataFrame(refused).assign(cells=len(in_zone)).reindex(columns=COLUMNS)
        else:
            own = _support_of(given, support)
            rows = _curve_rows(model, question, in_zone, given, own, curve, estimated.index(number))
        tables.append(rows)
    return pd.concat(tables, ignore_index=True)


def _support_of(given: Floats, whole: DoseSupport) -> DoseSupport:
    return DoseSupport(whole.space, given, np.zeros(len(given), int))


def _why_no_curve(given: Floats, support: DoseSupport, reference: float) -> str:
    """Why a zone whose fitted units got these doses has no curve. Empty if it has one."""
    if len(given) < FEWEST_IN_ZONE:
        return (
            f"This zone is too small to judge: {len(given)} of its cells were fitted on, and "
            f"{FEWEST_IN_ZONE} are needed."
        )
    own = _support_of(given, support)
    if np.sum(own.gates(np.unique(given)) == 0) < 2:
        return "This zone's cells did not receive two doses that could be compared."
    if not within_reach(np.array([reference]), given, own)[0]:
        return "The reference dose lies beyond those that this zone received."
    return ""


def zone_column(curve: pd.DataFrame) -> str | None:
    """The name of a response table's column of zones, if it has one."""
    return None if curve.columns[0] == "dose" else curve.columns[0]


def curve_title(curve: pd.DataFrame) -> str:
    return (
        f"The mean of {curve.attrs['outcome']!r}, and its change from "
        f"{curve.attrs['treatment']!r} = {curve.attrs['reference']:g}"
    )


def conclusion(curve: pd.DataFrame) -> str:
    """Whether a response table shows an effect, and what confounder would explain it away.

    If a check failed, it says that instead.
    """
    clear = curve[(curve["band_lower"] > 0) | (curve["band_upper"] < 0)]
    if curve["warning"].any():
        return f"These estimates may be wrong. {curve['warning'].iloc[0]}"
    if clear.empty:
        return "The band covers zero at every dose shown, so the data show no clear effect there."
    if curve.attrs.get("randomised"):
        return "The doses were assigned at random, so no confounder can lie behind this."
    largest = clear.loc[clear["effect"].abs().idxmax()]
    zone = zone_column(curve)
    where = f" in zone {printable(str(largest[zone]))}" if zone else ""
    compared = "neighbours" if "by_scale" in curve.attrs else "plots"
    return (
        "Unless the doses were given at random, a hidden confounder may lie behind this. To erase "
        f"the effect at {largest['dose']:g}{where}, it would have to explain "
        f"{largest['confounder_strength']:.0%} of the differences between {compared}, in both dose "
        "and outcome, that the features leave."
    )
