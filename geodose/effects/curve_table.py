"""The table of `geodose response`: the mean outcome at each dose, and its effect.

The cells that an average is taken over.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from geodose.arrays import Floats, Ints
from geodose.effects.average import NO_ZONE, MeanCurve
from geodose.effects.doses import check_doses_vary, checked_reference, usual_doses, within_reach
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
        cls, table: Table, encoding: Encoding, by: str | int | None, with_outcomes: bool = False
    ) -> "Population":
        names, unknown = encoding.names, np.full(len(table.frame), np.nan)
        given = matches(names.treatment or "", table.frame.columns)
        return cls(
            encoding.rows(table, keep_unknown=True),
            as_numbers(table, given[0]) if given else unknown,
            as_numbers(table, names.outcome) if with_outcomes else unknown,
            None if by is None else _zone_labels(table, column_name(table, by)),
        )


def _zone_labels(table: Table, name: str) -> pd.Series:
    """Each row's zone. Numbers stay numbers, so that zone 10 sorts after zone 9."""
    if pd.api.types.is_numeric_dtype(table.frame[name]):
        return table.frame[name]
    return pd.Series(as_labels(table, name), name=name).astype(object)


NUMBERS = ("mean", "effect", "effect_lower", "effect_upper")
MORE_NUMBERS = ("band_lower", "band_upper", "confounder_strength")
COLUMNS = ("dose", *NUMBERS, "refusal", *MORE_NUMBERS, "interpolated", "cells")
BAND_STEPS = 40
MOST_AT_ONE_PLACE = 16
FEWEST_IN_ZONE, MOST_ZONES = 30, 60
BEYOND_ZONE = "This dose lies beyond those that this zone received."


def response_table(
    fit: Fit,
    population: Population,
    doses: Sequence[float] | None,
    reference: float | None,
    fitted: Population | None = None,
) -> pd.DataFrame:
    """A row for each dose and zone, with the population's mean outcome and the dose's effect.

    `fit` is the fit that holds out no fold. If its units are not in `population`, as on large land,
    `fitted` holds them, to give their zones.
    """
    support, observed = cast(DoseSupport, fit.sample.support), cast(Floats, fit.observed.dose)
    check_doses_vary(observed, fit.observed.site)
    asked = usual_doses(observed, support) if doses is None else np.array(doses, float)
    reference = checked_reference(reference, support.meant(asked), observed, support)
    response = EffectModel.of(fit)

    def cells_of(some: Population) -> tuple[Points, pd.Series | None]:
        rows = some.rows
        usable = np.isin(rows.site, fit.observed.site)  # other sites' mean outcomes are unknown
        if not usable.any():
            raise InputError("No row is complete and at a site with outcomes. Check the columns.")
        row, place = rows.row[usable], (rows.coords[usable], rows.site[usable])
        cells = response.scales.points(
            *place, rows.features[usable], some.received[row], some.outcome[row]
        )
        return cells, None if some.zones is None else some.zones.iloc[row]

    curves, (cells, zones) = (
        _Curves(response, support.meant(asked), reference, fit.alpha),
        cells_of(population),
    )
    if zones is None:
        table = curves.of(cells, observed, support)
    else:
        zone, labels = pd.factorize(zones, sort=True)
        if not 0 < len(labels) <= MOST_ZONES:
            raise InputError(
                f"{zones.name!r} names {len(labels):,} zones, and there must be 1 to {MOST_ZONES}. "
                "Name a column that puts the cells into a few groups."
            )
        labelled, their_zones = cells_of(fitted or population)
        of_units = _zones_at(
            response.fitted.sample,
            labelled,
            labels.get_indexer(pd.Index(cast(pd.Series, their_zones))),
        )
        table = _by_zone(curves, cells, zone, of_units, observed[response.fitted.fitted], support)
        name = "zone" if zones.name in COLUMNS else str(zones.name)
        table.insert(0, name, np.repeat(np.asarray(labels), len(asked)))
    table["dose"] = np.resize(asked, len(table))  # as asked, even if rounded to a level
    table.attrs = {"reference": reference, "alpha": fit.alpha}
    return table


class _Curves:
    """The rows of the table, for any cells."""

    def __init__(
        self, response: EffectModel, doses: Floats, reference: float, alpha: float
    ) -> None:
        self.response, self.doses, self.reference, self.alpha = response, doses, reference, alpha

    def of(
        self,
        cells: Points,
        observed: Floats,
        support: DoseSupport,
        curve: MeanCurve | None = None,
        zone: int = NO_ZONE,
    ) -> pd.DataFrame:
        """These cells' row for each dose. `observed` and `support` are of their zone's doses."""
        doses = self.doses
        # The band is for the whole curve, whichever of its doses are asked about.
        whole = np.append(doses, usual_doses(observed, support, BAND_STEPS))
        answered = within_reach(whole, observed, support)
        effects = self.response.effects(cells, whole[answered], self.reference, curve, zone)
        effect, reach = effects.estimate, effects.half_width(self.alpha)
        band = effects.band_half_width(self.alpha)
        level = self.response.level(cells, self.reference, observed, curve, zone)
        numbers = np.full((len(whole), len(NUMBERS) + len(MORE_NUMBERS)), np.nan)
        numbers[answered] = np.column_stack(
            [
                *(level + effect, effect, effect - reach, effect + reach),
                *(effect - band, effect + band, cast(Floats, effects.confounder_strength)),
            ]
        )
        answered = answered[: len(doses)]
        beyond = Refusal.BEYOND_DATA.sentence if zone == NO_ZONE else BEYOND_ZONE
        return pd.DataFrame(numbers[: len(doses)], columns=[*NUMBERS, *MORE_NUMBERS]).assign(
            dose=doses,
            refusal=np.where(answered, "", beyond),
            interpolated=answered & (support.gates(doses) != 0),
            cells=len(cells),
        )[list(COLUMNS)]

    def refused(self, cells: int, reason: str) -> pd.DataFrame:
        given = {"dose": self.doses, "refusal": reason, "interpolated": False, "cells": cells}
        return pd.DataFrame(given).reindex(columns=COLUMNS)


def _by_zone(
    curves: _Curves,
    cells: Points,
    zone: Ints,
    zone_of_unit: Ints,
    dose: Floats,
    support: DoseSupport,
) -> pd.DataFrame:
    """Each zone's curve, or the reason that it has none.

    `zone` is of `cells`. `zone_of_unit` and `dose` are of the units that the regression was fitted
    on.
    """
    fitted, count = curves.response.fitted, zone.max() + 1
    supports, reasons = {}, {}
    for number in range(count):
        given = dose[zone_of_unit == number]
        if len(given) < FEWEST_IN_ZONE:
            reasons[number] = (
                f"This zone is too small to judge: {len(given)} of its cells were fitted on, and "
                f"{FEWEST_IN_ZONE} are needed."
            )
            continue
        own = DoseSupport(support.space, given, np.zeros(len(given), int))
        if np.sum(own.gates(np.unique(given)) == 0) < 2:
            reasons[number] = "This zone's cells did not receive two doses that could be compared."
        elif not within_reach(np.array([curves.reference]), given, own)[0]:
            reasons[number] = "The reference dose lies beyond those that this zone received."
        else:
            supports[number] = given, own
    judged = pd.Index(supports, dtype=int)
    curve = MeanCurve(fitted, judged.get_indexer(pd.Index(zone_of_unit))) if supports else None
    tables = [
        curves.refused(int(np.sum(zone == number)), reasons[number])
        if number in reasons
        else curves.of(cells[zone == number], *supports[number], curve, list(judged).index(number))
        for number in range(count)
    ]
    return pd.concat(tables, ignore_index=True)


def _zones_at(units: Points, cells: Points, zone: Ints) -> Ints:
    """Each fitted unit's zone: that of the cell at its place, or `NO_ZONE` if there is none.

    Where several cells share the place, as the years of one plot do, the one nearest in covariates
    and dose is taken.
    """
    index = NeighbourIndex(cells.position, cells.site)
    found, distance = index.nearest(units.position, units.site, MOST_AT_ONE_PLACE)
    unlike = np.array([np.abs(cells.covariates[f] - units.covariates).sum(1) for f in found.T]).T
    unlike += np.nan_to_num(np.abs(cells.dose[found] - units.dose[:, None]), nan=1e9)
    best = np.where(distance <= OWN_PLACE, unlike, np.inf).argmin(axis=1)
    return np.where(distance[:, 0] <= OWN_PLACE, zone[found[np.arange(len(found)), best]], NO_ZONE)
