"""Planted responses: made-up doses and a known effect, added to existing outcomes.

The existing outcomes, noise included, are taken as the baseline: the outcome at dose 0. So each
unit's outcome is known at every dose. docs/planted.md defines the designs and the responses.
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
class PlantedTruth:
    """All that is known of a planted replication. Arrays have an entry for each unit."""

    baseline: Floats  # NaN where it is unknown
    dose: Floats
    model: TrueResponse

    def outcome(self, units: Ints, dose: Floats) -> Floats:
        """baseline + response(dose), at these units."""
        return self.baseline[units] + self.model.response(units, dose)


def plant(
    replication: Replication,
    substrate: Substrate,
    roles: Ints,
    baseline: Floats,
    features: tuple[str, ...],
) -> PlantedTruth:
    """Draw the doses, and the response to add to `baseline`.

    Neither depends on the baseline at test units, so other units' data reveal nothing of a
    target's outcome.
    """
    streams = replication.streams
    units = np.flatnonzero(replication.observed(substrate))
    coords = substrate.coords[units]
    site = substrate.site[units]
    # Of `units`, those whose baseline may be used: neither test units nor outliers.
    usable = roles[units] != Role.TEST
    usable &= ~find_outliers(coords, site, np.where(usable, baseline[units], np.nan))
    usable_baseline = baseline[units][usable]

    def for_all_units(values: Floats) -> Floats:
        padded = np.full(len(substrate), np.nan)
        padded[units] = values
        return padded

    dose = _doses(replication, substrate, units, baseline[units], usable)
    name = replication.configuration.planted_response or "none"
    neighbours_dose = dose
    if name == "spill-over":
        neighbours_dose = planting.neighbours_mean(coords, site, dose)
    feature = _random_feature(substrate, units, features, streams("planted feature"))
    patches = wave_field(coords, site, streams("planted patches"))
    response = PlantedResponse(
        name,
        size=float(usable_baseline.std()),
        feature=for_all_units(feature),
        patches=for_all_units(patches),
        neighbours_dose=for_all_units(neighbours_dose),
    )
    model = TrueResponse(level=float(usable_baseline.mean()), response=response)
    return PlantedTruth(baseline, for_all_units(dose), model)


def baseline_sd(substrate: Substrate) -> float:
    """The standard deviation of the real outcomes without outliers: the unit of planted effects."""
    outcome = substrate.column(substrate.attrs["outcome"])
    baseline = np.where(substrate.eligible, outcome, np.nan)
    is_outlier = find_outliers(substrate.coords, substrate.site, baseline)
    return float(np.nanstd(baseline[~is_outlier]))


def _doses(
    replication: Replication, substrate: Substrate, units: Ints, baseline: Floats, usable: Bools
) -> Floats:
    """The planted design's dose in [0, 1] for each of `units`, which the other arrays follow."""
    coords = substrate.coords[units]
    site = substrate.site[units]
    rng = replication.streams("planted doses")
    design = replication.configuration.planted_design
    match design:
        case "plots" | "strips":
            return planting.trial_doses(design, coords, site, rng)
        case "confounded":
            confounder = planting.regional_mean(coords, site, baseline, usable)
            return planting.confounded_doses(confounder, rng)
        case "fine-scale":
            confounder = planting.fine_scale_part(coords, site, baseline, usable)
            return planting.confounded_doses(confounder, rng)
        case _:  # "own"
            return planting.shifted_doses(coords, site, replication.own_doses(substrate), rng)


def _random_feature(
    substrate: Substrate, units: Ints, features: tuple[str, ...], rng: np.random.Generator
) -> Floats:
    """One standardised feature, drawn at random among those with over two values.

    A coordinate is used only if there is no other.
    """
    axes = list(substrate.coords[units].T)
    candidates = []
    for values in substrate.features(units, features).T:
        is_coordinate = any(np.array_equal(values, axis) for axis in axes)
        if len(np.unique(values)) > 2 and not is_coordinate:
            candidates.append(values)
    if not candidates:
        candidates = axes
    return standardised(candidates[rng.integers(len(candidates))])
