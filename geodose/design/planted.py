"""Planted responses: made-up doses and a known effect, added to existing outcomes.

Those outcomes, with their noise, are called the land. The land is taken as the outcome at dose 0,
so a unit's outcome is known at every dose.
"""

from dataclasses import dataclass

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.design.replication import Replication
from geodose.models.outliers import find_outliers
from geodose.simulation import planting
from geodose.simulation.fields import standardised, wave_field
from geodose.simulation.planting import PlantedResponse, TrueResponse
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate


@dataclass(frozen=True, eq=False)
class Planting:
    land: Floats  # by unit; NaN where it is unknown
    dose: Floats  # by unit
    model: TrueResponse

    def outcome(self, units: Ints, dose: Floats) -> Floats:
        return self.land[units] + self.model.response(units, dose)


def plant(
    replication: Replication,
    substrate: Substrate,
    roles: Ints,
    land: Floats,
    features: tuple[str, ...],
) -> Planting:
    """Draw the doses and the response to plant on `land`.

    Neither depends on the land at test units, so other units' data reveal nothing of a target's.
    """
    streams, units = replication.streams, np.flatnonzero(replication.observed(substrate))
    coords, site = substrate.coords[units], substrate.site[units]
    known = roles[units] != Role.TEST
    known &= ~find_outliers(coords, site, np.where(known, land[units], np.nan))

    def by_unit(values: Floats) -> Floats:
        spread = np.full(len(substrate), np.nan)
        spread[units] = values
        return spread

    dose = _doses(replication, substrate, units, land[units], known)
    name = replication.configuration.planted_response or "none"
    response = PlantedResponse(
        name,
        size=float(land[units][known].std()),
        feature=by_unit(_one_feature(substrate, units, features, streams("planted feature"))),
        patches=by_unit(wave_field(coords, site, streams("planted patches"))),
        neighbours_dose=by_unit(
            planting.neighbours_mean(coords, site, dose) if name == "spill-over" else dose
        ),
    )
    return Planting(land, by_unit(dose), TrueResponse(float(land[units][known].mean()), response))


def baseline_sd(substrate: Substrate) -> float:
    """The standard deviation of the real outcomes, less wild ones: the unit of planted effects."""
    land = np.where(substrate.eligible, substrate.column(substrate.attrs["outcome"]), np.nan)
    return float(np.nanstd(land[~find_outliers(substrate.coords, substrate.site, land)]))


def _doses(
    replication: Replication, substrate: Substrate, units: Ints, land: Floats, known: Bools
) -> Floats:
    coords, site = substrate.coords[units], substrate.site[units]
    rng = replication.streams("planted doses")
    match design := replication.configuration.planted_design:
        case "plots" | "strips":
            return planting.trial_doses(design, coords, site, rng)
        case "confounded":
            return planting.confounded_doses(planting.regional_mean(coords, site, land, known), rng)
        case "fine-scale":
            return planting.confounded_doses(
                planting.fine_scale_part(coords, site, land, known), rng
            )
        case _:
            return planting.moved_map(coords, site, replication.own_doses(substrate), rng)


def _one_feature(
    substrate: Substrate, units: Ints, features: tuple[str, ...], rng: np.random.Generator
) -> Floats:
    """One standardised feature, drawn at random among those with over two values.

    A coordinate is used only if there is no other.
    """
    coords = list(substrate.coords[units].T)
    varied = [
        values
        for values in substrate.features(units, features).T
        if len(np.unique(values)) > 2 and not any(np.array_equal(values, axis) for axis in coords)
    ]
    choices = varied or coords
    return standardised(choices[rng.integers(len(choices))])
