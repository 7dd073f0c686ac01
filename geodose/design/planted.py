"""Planted responses: made-up doses and a known effect, on top of existing outcomes.

The existing outcomes, noise included, are taken as the baseline. The effect is added to them, or
they set the mean of another kind of outcome. Either way each unit's outcome is known at every dose.
docs/planted.md defines the designs, the responses and the kinds of outcome.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr

from geodose.arrays import Bools, Floats, Ints
from geodose.design.replication import Replication
from geodose.models.outliers import find_outliers
from geodose.models.sample import TrialDesign
from geodose.simulation import planting
from geodose.simulation.fields import standardised, wave_field
from geodose.simulation.outcome_kinds import outcome_distribution
from geodose.simulation.planting import PlantedResponse, TrueResponse
from geodose.spatial.neighbours import mean_within, spacing
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate

# In SDs. The standardised baseline is clipped here, since most kinds of outcome exponentiate it.
LAND_LIMIT = 3.0


@dataclass(frozen=True, eq=False)
class PlantedTruth:
    """All that is known of a planted replication. Arrays have an entry for each unit."""

    baseline: Floats  # NaN where it is unknown; standardised, unless the outcome is additive
    uniform: Floats  # the quantile at which a unit's outcome is drawn, if that is not additive
    received_gain: Floats  # the response to the doses that were really applied
    recorded_dose: Floats
    design: TrialDesign
    model: TrueResponse

    def received_outcome(self) -> Floats:
        """Each unit's outcome in the trial as it was run."""
        units = np.flatnonzero(np.isfinite(self.recorded_dose))
        outcome = np.full(len(self.baseline), np.nan)
        outcome[units] = self._outcome(units, self.received_gain[units])
        return outcome

    def outcome(self, units: Ints, dose: Floats) -> Floats:
        """These units' outcomes at these doses. Under interference their neighbours get it too."""
        return self._outcome(units, self.model.response(units, dose))

    def expected_outcome(self, units: Ints, dose: Floats) -> Floats:
        """The mean of `outcome`, given the baseline."""
        return self.model.mean(self.baseline[units], self.model.response(units, dose))

    def _outcome(self, units: Ints, gain: Floats) -> Floats:
        if self.model.kind == "additive":
            return self.baseline[units] + gain
        distribution = outcome_distribution(self.model.kind, self.baseline[units], gain)
        return distribution.quantile(self.uniform[units])


@dataclass(frozen=True, eq=False)
class Assignment:
    """The doses of a design, and what comes with them. Arrays follow the observed units."""

    dose: Floats
    design: TrialDesign = field(default_factory=TrialDesign)
    shift: Floats | float = 0.0  # added to the baseline, in its standard deviations


def plant(
    replication: Replication,
    substrate: Substrate,
    roles: Ints,
    baseline: Floats,
    features: tuple[str, ...],
) -> PlantedTruth:
    """Draw the doses, and the response to put on `baseline`.

    Neither depends on the baseline at test units, so other units' data reveal nothing of a
    target's outcome.
    """
    configuration = replication.configuration
    streams = replication.streams
    units = np.flatnonzero(replication.observed(substrate))
    coords = substrate.coords[units]
    site = substrate.site[units]
    # Of `units`, those whose baseline may be used: neither test units nor outliers.
    usable = roles[units] != Role.TEST
    usable &= ~find_outliers(coords, site, np.where(usable, baseline[units], np.nan))

    def for_all_units(values: Floats | float) -> Floats:
        padded = np.full(len(substrate), np.nan)
        padded[units] = values
        return padded

    assignment = _assign(replication, substrate, units, baseline[units], usable)
    dose = assignment.dose
    recorded_dose = dose
    if configuration.planted_design in ("dose-error", "smooth-dose-error"):
        error = streams("planted dose errors").normal(0, planting.DOSE_ERROR_SD, len(units))
        recorded_dose = dose + error

    level = float(baseline[units][usable].mean())
    size = float(baseline[units][usable].std())
    if configuration.planted_outcome != "additive":
        baseline = np.clip((baseline - level) / (size or 1.0), -LAND_LIMIT, LAND_LIMIT)
        level = 0.0
        size = 1.0

    name = configuration.planted_response or "none"
    neighbours_dose = dose
    if name == "spill-over":
        neighbours_dose = planting.neighbours_mean(coords, site, dose)
    feature = _random_feature(substrate, units, features, streams("planted feature"))
    patches = wave_field(coords, site, streams("planted patches"))
    response = PlantedResponse(
        name,
        size=size,
        feature=for_all_units(feature),
        patches=for_all_units(patches),
        neighbours_dose=for_all_units(neighbours_dose),
    )

    design = assignment.design
    gain = response(units, dose)
    if design.spillover:
        dose_around = mean_within(coords, site, dose, design.spillover)
        gain = (gain + response(units, dose_around)) / 2
    if design.assignment_unit is not None:
        assignment_unit = np.full(len(substrate), -1)
        assignment_unit[units] = design.assignment_unit
        design = replace(design, assignment_unit=assignment_unit)
    return PlantedTruth(
        baseline=baseline + size * for_all_units(assignment.shift),
        uniform=streams("planted outcomes").random(len(substrate)),
        received_gain=for_all_units(gain),
        recorded_dose=for_all_units(recorded_dose),
        design=design,
        model=TrueResponse(level, response, configuration.planted_outcome),
    )


def baseline_sd(substrate: Substrate) -> float:
    """The standard deviation of the real outcomes without outliers: the unit of planted effects."""
    outcome = substrate.column(substrate.attrs["outcome"])
    baseline = np.where(substrate.eligible, outcome, np.nan)
    is_outlier = find_outliers(substrate.coords, substrate.site, baseline)
    return float(np.nanstd(baseline[~is_outlier]))


def _assign(
    replication: Replication, substrate: Substrate, units: Ints, baseline: Floats, usable: Bools
) -> Assignment:
    """The planted design's dose in [0, 1] for each of `units`, which the other arrays follow."""
    coords = substrate.coords[units]
    site = substrate.site[units]
    rng = replication.streams("planted doses")
    by_cell = TrialDesign(assignment_unit=np.arange(len(units)))
    name = replication.configuration.planted_design
    match name:
        case "plots" | "strips":
            return _randomised(planting.trial(name, coords, site, rng))
        case "dose-error":
            return _randomised(planting.trial("plots", coords, site, rng))
        case "checkerboard":
            return _with_own_levels(planting.trial("squares", coords, site, rng), rng)
        case "regions":
            return _with_own_levels(planting.regions(coords, site, rng), rng)
        case "interference":
            plots = planting.trial("plots", coords, site, rng)
            radius = planting.SPILLOVER_SPACINGS * spacing(coords, site)
            design = TrialDesign(plots.plot, randomised=True, spillover=radius)
            return Assignment(plots.dose, design)
        case "headland":
            width, in_headland = replication.headland(substrate)
            return _with_headland(coords, site, in_headland[units], width, rng)
        case "smooth" | "smooth-dose-error":
            return Assignment(ndtr(wave_field(coords, site, rng)))
        case "smooth-confounded":
            confounder = wave_field(coords, site, rng)
            dose = planting.confounded_doses(confounder, rng, noise=wave_field(coords, site, rng))
            return Assignment(dose, shift=planting.LEVEL_SD * confounder)
        case "confounded":
            confounder = planting.regional_mean(coords, site, baseline, usable)
            return Assignment(planting.confounded_doses(confounder, rng), by_cell)
        case "fine-scale":
            confounder = planting.fine_scale_part(coords, site, baseline, usable)
            return Assignment(planting.confounded_doses(confounder, rng), by_cell)
        case _:  # "own"
            own_doses = replication.own_doses(substrate)
            return Assignment(planting.shifted_doses(coords, site, own_doses, rng))


def _randomised(trial: planting.Trial) -> Assignment:
    return Assignment(trial.dose, TrialDesign(trial.plot, randomised=True))


def _with_own_levels(trial: planting.Trial, rng: np.random.Generator) -> Assignment:
    """The trial, in which all units of a plot also share a random shift of their baseline."""
    levels = rng.normal(0, planting.LEVEL_SD, trial.plot.max() + 1)
    return replace(_randomised(trial), shift=levels[trial.plot])


def _with_headland(
    coords: Floats, site: Ints, in_headland: Bools, width: float, rng: np.random.Generator
) -> Assignment:
    """Plots inside a headland, which gets one usual dose and has a lower baseline."""
    inside = ~in_headland
    plots = planting.trial("plots", coords[inside], site[inside], rng)
    dose = np.full(len(site), planting.HEADLAND_DOSE)
    dose[inside] = plots.dose
    plot = np.full(len(site), -1)
    plot[inside] = plots.plot
    design = TrialDesign(plot, randomised=True, headland=width)
    return Assignment(dose, design, shift=np.where(in_headland, -planting.HEADLAND_LOSS, 0.0))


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
