"""The MineDoseBench generator: doses and outcomes from known distributions, on any substrate.

A `Scenario` defines the distributions, a `Realisation` is one draw from them, and `TrueModels`
offers them to the oracle learner in place of fitted models.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, field_validator
from scipy.special import betaincinv, expit, softmax

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import InputError, suggest
from geodose.models.dose_space import DoseSpace
from geodose.models.treatment import DoseModel, beta_mixture_density
from geodose.seeds import Streams
from geodose.simulation import planting
from geodose.simulation.fields import car_field, smooth_field, standardised, wave_field
from geodose.simulation.planting import LEVELS
from geodose.spatial.graph import groups
from geodose.spatial.splits import Role, axis_rank
from geodose.spatial.substrate import Cells, Substrate

# Concentration, then what is added to the logits of the interior mean, atom 0 and atom 1.
OVERLAPS = {
    "good": (6, 0.0, 0.0, 0.0),
    "moderate": (10, 0.0, 0.0, 0.0),
    "poor": (24, -1.4, 0.6, -2.0),
    "severe": (45, -2.2, 1.0, -3.5),
}
# What is added to the logits of atom 0 and atom 1.
ATOM_SHIFTS = {"usual": (0.0, 0.0), "more": (0.75, 0.55), "none": (-np.inf, -np.inf)}
# The column that each driver is read from, unless the scenario's `drivers` names another.
DRIVER_COLUMNS = {
    "pv": "pv_2024",
    "pv_before": "pv_2023",
    "rain": "rain_2024",
    "soc": "soc",
    "slope": "slope",
    "awc": "awc",
    "ue": "ue_2024",
    "roughness": "roughness",
}
HIDDEN_RHO = 0.6  # of the hidden confounder's CAR field
YEAR_TO_YEAR = 0.5  # the correlation of a unit's residuals in consecutive years
LONG_RANGE_WIDTH = 2.5  # the SD of the long-range field's smoothing kernel, in cells


class Scenario(BaseModel):
    """The model that generates a simulation's doses and outcomes: by default, MineDoseBench's.

    Subclass it, and override `mean`, `scale` or `residual`. Its fields are the keys of a
    configuration, which the page on experiments lists, and a subclass may add more.

    Examples:
        >>> class Line(geodose.Scenario):
        ...     slope: float = 0.1
        ...
        ...     def mean(self, units, dose):
        ...         return self.slope * dose
        >>> Line(slope=0.2, rho=0.8).mean(None, np.array([0.0, 1.0])).tolist()
        [0.0, 0.2]
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    domain: ClassVar[tuple[float, float]] = (-1.0, 1.0)
    hidden_effect: ClassVar[float] = 0.05

    rho: float = Field(0.4, ge=0, le=0.999)
    sigma: float = Field(0.04, gt=0)
    power: float = Field(1.0, ge=1, le=3)
    field: Literal["car", "long-range", "temporal"] = "car"
    overlap: Literal["good", "moderate", "poor", "severe"] = "moderate"
    confounding: Literal["none", "usual", "strong", "hidden"] = "usual"
    atoms: Literal["usual", "more", "none"] = "usual"
    linear: bool = False
    dose_noise: bool = False
    measurement_noise: bool = False
    dose_bias: float = 0.0
    substrate_bias: float = 0.0
    design_shift: float = 0.0
    assignment: Literal["independent", "plots", "strips", "confounded"] = "independent"
    plot_count: int | None = Field(None, ge=1)
    varying_slope: float = 0.0
    drivers: dict[str, str] = {}

    @field_validator("drivers")
    @classmethod
    def _known_drivers(cls, drivers: dict[str, str]) -> dict[str, str]:
        for name in drivers:
            if name not in DRIVER_COLUMNS:
                raise ValueError(f"There is no driver {name!r}. {suggest(name, DRIVER_COLUMNS)}")
        return drivers

    def mean(self, units: pd.DataFrame, dose: Floats) -> Floats:
        """The outcome's mean.

        Args:
            units: A row for each unit, with standardised drivers such as `pv`, `rain` and `soc`.
            dose: A dose from 0 to 1 for each.

        Returns:
            A number for each unit.
        """
        u = units
        a = dose
        if self.linear:
            return 0.60 * u.trend + 0.030 * u.pv - 0.018 * u.rain + 0.010 * u.soc + 0.050 * a
        baseline = 0.65 * u.trend + 0.032 * u.pv - 0.020 * u.rain + 0.012 * (u.soc**2 - 1)
        terrain = 0.015 * np.sin(np.pi * u.axis) - 0.010 * u.slope + 0.008 * u.awc
        response = 0.055 * a - 0.035 * a**2 + 0.025 * np.sin(2 * np.pi * a) + 0.020 * a * u.pv
        return baseline + terrain + response

    def scale(self, units: pd.DataFrame, dose: Floats) -> Floats:
        """What each unit's residual is multiplied by. The arguments are those of `mean`."""
        return 0.5 + 1.5 * dose**2 if self.dose_noise else np.ones(len(units))

    def residual(self, substrate: Substrate, roles: Ints, streams: Streams) -> Floats:
        """The part of the outcome that the drivers and the dose do not explain.

        Args:
            substrate: The units, with their `coords` and `graph`.
            roles: Each unit's role in this replication.
            streams: `streams("a name")` gives a seeded NumPy generator.

        Returns:
            One value for each unit, which it keeps at every dose.
        """
        noise = streams("residual").standard_normal(len(substrate))
        if self.field == "long-range":
            field = np.sqrt(0.9) * _long_range(substrate, streams) + np.sqrt(0.1) * noise
        else:
            field = car_field(substrate.graph, self.rho, noise)
        if self.field == "temporal":
            # An AR(1) process over three years. Training sees the first, and targets the third.
            years = [field]
            for year in (2, 3):
                noise = streams("residual", year).standard_normal(len(substrate))
                fresh = car_field(substrate.graph, self.rho, noise)
                years.append(YEAR_TO_YEAR * years[-1] + np.sqrt(1 - YEAR_TO_YEAR**2) * fresh)
            first, second, third = years
            field = np.select(
                [roles == Role.TRAINING, roles == Role.TEST], [first, third], default=second
            )
        return np.sign(field) * np.abs(self.sigma * field) ** self.power

    def covariates(self, substrate: Substrate, roles: Ints, streams: Streams) -> Substrate:
        """The substrate of one replication. Here its columns are fixed."""
        return substrate

    def driver_table(self, substrate: Substrate) -> pd.DataFrame:
        """The `units` that `mean`, `scale` and `dose_model` are given.

        It has the drivers, which are the standardised columns that doses and outcomes depend on,
        the change in cover as `trend`, and the SD of the measurement error as `noise`.
        """
        raw = {}
        for driver, column in (DRIVER_COLUMNS | self.drivers).items():
            if column not in substrate.columns:
                raise InputError(
                    f"The driver {driver!r} needs the column {column!r}, which is not there. "
                    f"Map it to another with drivers.{driver}. {suggest(column, substrate.columns)}"
                )
            raw[driver] = np.where(substrate.eligible, substrate.column(column), np.nan)
        raw["slope"] = np.log1p(np.abs(raw["slope"]))
        raw["axis"] = axis_rank(substrate.coords, substrate.site)
        table = pd.DataFrame({name: standardised(values) for name, values in raw.items()})
        # Cover comes in percent from DEA, and as a proportion from an index such as NDVI.
        full_cover = 100 if np.nanmax(np.abs(raw["pv"])) > 1 else 1
        table["trend"] = (raw["pv"] - raw["pv_before"]) / full_cover
        table["noise"] = 0.012 + 0.0015 * np.clip(raw["ue"], 0, 50)
        return table.fillna(0.0)

    def hidden_field(self, substrate: Substrate, streams: Streams) -> Floats:
        """Each unit's unmeasured confounder: a standardised CAR field, or zero without one."""
        if self.confounding != "hidden":
            return np.zeros(len(substrate))
        noise = streams("hidden").standard_normal(len(substrate))
        return standardised(car_field(substrate.graph, HIDDEN_RHO, noise))

    def dose_model(
        self, units: pd.DataFrame, hidden: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """Each unit's dose distribution: atoms at 0 and 1, and a Beta distribution between them.

        With the logits `eta`, `zero` and `one` linear in the drivers, the three parts have the
        probabilities softmax(zero, one, 0). The Beta's mean is m = expit(eta), and its shapes are
        k m and k (1 - m), clipped to [1, 100], where k is the overlap's concentration.

        Args:
            units: A row for each unit, as in `mean`.
            hidden: Each unit's unmeasured confounder.

        Returns:
            The probabilities of atom 0, atom 1 and the interior, (unit, 3), and the Beta shapes,
                (unit, 2).
        """
        u = units
        c = 0.65 if self.confounding == "usual" else 1.0  # the strength of confounding
        eta = -0.10 + c * (0.80 * u.pv - 0.50 * u.rain + 0.35 * u.soc + 0.20 * u.axis) + hidden
        zero = -1.60 + c * (0.45 * u.pv - 0.30 * u.soc + 0.10 * u.axis) - 0.55 * hidden
        one = -1.80 + c * (-0.35 * u.pv + 0.50 * u.rain + 0.20 * u.slope) + 0.55 * hidden
        logits = np.column_stack([eta, zero, one])
        if self.confounding == "none":
            logits[:] = 0.0, -1.55, -1.70
        concentration, *shifts = OVERLAPS[self.overlap]
        logits = logits + shifts + [0.0, *ATOM_SHIFTS[self.atoms]]
        beta_mean = expit(logits[:, 0])
        shapes = np.clip(concentration * np.column_stack([beta_mean, 1 - beta_mean]), 1, 100)
        probabilities = softmax(np.column_stack([logits[:, 1:], np.zeros(len(u))]), axis=1)
        return probabilities, shapes

    def measurement_error(self, units: pd.DataFrame, dose: Floats, normal: Floats) -> Floats:
        """The measured outcome less the latent one, given a standard `normal` draw a unit."""
        noise = units.noise * normal if self.measurement_noise else 0.0
        bias = self.substrate_bias * (0.7 * units.roughness - 0.3 * units.soc)
        return noise + bias + self.dose_bias * (dose - 0.5)

    def target_weights(self, units: pd.DataFrame) -> Floats | None:
        """How likely each test unit is to be a target; None if all are alike."""
        return self.design_ratio(units) if self.design_shift else None

    def design_ratio(self, units: pd.DataFrame) -> Floats:
        """r(u) = exp(design_shift * pv): the targets' density over the others', up to a factor."""
        return np.exp(self.design_shift * units.pv.to_numpy())

    @property
    def dose_atoms(self) -> tuple[float, ...]:
        """The doses that can have a probability of their own."""
        if self.assignment == "independent":
            return (0.0, 1.0)
        if self.assignment == "confounded":
            return ()
        return LEVELS

    @property
    def oracle_is_exact(self) -> bool:
        """Whether `mean`, `scale`, `dose_model` and the CAR model fully describe the data."""
        hooks = ("residual", "measurement_error", "hidden_field")
        overridden = any(getattr(type(self), hook) is not getattr(Scenario, hook) for hook in hooks)
        mismeasured = self.measurement_noise or self.dose_bias or self.substrate_bias
        hidden = self.confounding == "hidden" or self.varying_slope
        if overridden or mismeasured or hidden:
            return False
        return self.field == "car" and self.assignment == "independent"


def _long_range(substrate: Substrate, streams: Streams) -> Floats:
    """A smooth field of variance 1, independent between sites."""
    if substrate.cell_size is None:
        raise InputError('field = "long-range" needs a lattice substrate. Use field = "car".')
    field = np.empty(len(substrate))
    for site, units in groups(substrate.site).items():
        cells = substrate.coords[units] / substrate.cell_size
        field[units] = smooth_field(cells, LONG_RANGE_WIDTH, streams("long range", site))
    return field


class Realisation:
    """One draw from a scenario: each unit's dose, and what fixes its outcome at every dose."""

    def __init__(
        self, scenario: Scenario, substrate: Substrate, roles: Ints, streams: Streams
    ) -> None:
        self.scenario = scenario
        self.substrate = scenario.covariates(substrate, roles, streams)
        self.drivers = scenario.driver_table(self.substrate)
        self.hidden = scenario.hidden_field(self.substrate, streams)
        self.residual = np.asarray(scenario.residual(self.substrate, roles, streams))
        self.normal = streams("measurement").standard_normal(len(substrate))
        self.slope: Floats = np.zeros(len(substrate))
        if scenario.varying_slope:
            field = wave_field(substrate.coords, substrate.site, streams("slope"))
            self.slope = scenario.varying_slope * field
        self.dose = self._draw_doses(streams("dose"))

    def outcomes(self, units: Ints, dose: Floats) -> tuple[Floats, Floats]:
        """These units' outcomes at these doses: as measured, and before measurement error.

        latent = mean(u, a) + hidden_effect * hidden + slope * a + scale(u, a) * residual
        """
        scenario = self.scenario
        drivers = self.drivers.iloc[units]
        latent = scenario.mean(drivers, dose) + scenario.hidden_effect * self.hidden[units]
        latent = latent + self.slope[units] * dose
        latent = np.asarray(latent + scenario.scale(drivers, dose) * self.residual[units])
        error = scenario.measurement_error(drivers, dose, self.normal[units])
        return latent + np.asarray(error), latent

    def _draw_doses(self, rng: np.random.Generator) -> Floats:
        """Each unit's dose in [0, 1], by the scenario's `assignment`."""
        scenario = self.scenario
        size = len(self.substrate)
        coords = self.substrate.coords
        site = self.substrate.site
        if scenario.assignment == "confounded":
            _, baseline = self.outcomes(np.arange(size), np.zeros(size))
            confounder = planting.regional_mean(coords, site, baseline, self.substrate.eligible)
            return planting.confounded_doses(confounder, rng)
        if scenario.assignment != "independent":
            return planting.trial(scenario.assignment, coords, site, rng, scenario.plot_count).dose

        probabilities, shapes = scenario.dose_model(self.drivers, self.hidden)
        # By inverse distribution functions, so that a family of configurations shares its draws.
        part_uniform, beta_uniform = rng.random((2, size))
        interior = np.clip(betaincinv(shapes[:, 0], shapes[:, 1], beta_uniform), 1e-6, 1 - 1e-6)
        at_zero = part_uniform < probabilities[:, 0]
        at_an_atom = part_uniform < 1 - probabilities[:, 2]
        return np.select([at_zero, at_an_atom], [0, 1], default=interior)


@dataclass(frozen=True, eq=False)
class TrueModels(DoseModel):
    """The scenario's outcome model, treatment model and design ratio, without hidden fields."""

    scenario: Scenario
    drivers: pd.DataFrame
    space: DoseSpace

    def location(self, cells: Cells, dose: Floats | None) -> Floats:
        return np.asarray(self.scenario.mean(self.drivers.iloc[cells.unit], np.asarray(dose)))

    def scale(self, cells: Cells, dose: Floats | None) -> Floats:
        return np.asarray(self.scenario.scale(self.drivers.iloc[cells.unit], np.asarray(dose)))

    def density(self, cells: Cells, dose: Floats) -> Floats:
        """g(a | u): a probability at an atom, and a density elsewhere."""
        if self.scenario.assignment != "independent":  # uniform over its levels, or over [0, 1]
            return self.supports(dose) / max(len(self.space.atoms), 1)
        probabilities, shapes = self.scenario.dose_model(self.drivers.iloc[cells.unit])
        return beta_mixture_density(self.space, probabilities, shapes, dose)

    def ratio(self, cells: Cells) -> Floats:
        return self.scenario.design_ratio(self.drivers.iloc[cells.unit])

    def supports(self, dose: Floats) -> Bools:
        """Whether the scenario can assign each dose."""
        is_atom = self.space.is_atom(dose)
        if self.scenario.assignment != "independent" and self.space.atoms:
            return is_atom  # a trial has only its levels
        if self.scenario.assignment == "independent" and self.scenario.atoms == "none":
            return ~is_atom
        return np.ones_like(is_atom)
