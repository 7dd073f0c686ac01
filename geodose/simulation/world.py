"""One draw from a scenario: every unit's dose, its whole outcome curve, and the true laws."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from geodose.arrays import Bools, Floats, Ints
from geodose.models.dose_space import DoseSpace
from geodose.models.treatment import DoseLaw, beta_mixture_density
from geodose.seeds import Streams
from geodose.simulation import trials
from geodose.simulation.fields import wave_field
from geodose.simulation.scenario import Scenario
from geodose.spatial.cells import Cells
from geodose.spatial.substrate import Substrate


class World:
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
        self.dose = self._doses(streams)

    def _doses(self, streams: Streams) -> Floats:
        scenario, substrate, rng = self.scenario, self.substrate, streams("dose")
        coords, site = substrate.coords, substrate.site
        if scenario.assignment == "confounded":
            land = self.outcomes(np.arange(len(substrate)), np.zeros(len(substrate)))[1]
            return trials.confounded_doses(
                trials.regional_mean(coords, site, land, substrate.eligible), rng
            )
        if scenario.assignment != "independent":
            return trials.trial_doses(scenario.assignment, coords, site, rng, scenario.plot_count)
        chances, shapes = scenario.dose_law(self.drivers, self.hidden)
        # By inverse distribution functions, so that a family of configurations shares its draws.
        which, where = rng.random((2, len(substrate)))
        interior = np.clip(betaincinv(*shapes.T, where), 1e-6, 1 - 1e-6)
        return np.select([which < chances[:, 0], which < 1 - chances[:, 2]], [0, 1], interior)

    def outcomes(self, units: Ints, dose: Floats) -> tuple[Floats, Floats]:
        """What these units give at these doses: as measured, and before measurement error."""
        scenario, drivers = self.scenario, self.drivers.iloc[units]
        latent = scenario.mean(drivers, dose) + scenario.hidden_effect * self.hidden[units]
        latent = latent + self.slope[units] * dose
        latent = np.asarray(latent + scenario.scale(drivers, dose) * self.residual[units])
        error = scenario.measurement_error(drivers, dose, self.normal[units])
        return latent + np.asarray(error), latent


@dataclass(frozen=True, eq=False)
class TrueLaws(DoseLaw):
    """The scenario's outcome, treatment and design laws, without hidden fields."""

    scenario: Scenario
    drivers: pd.DataFrame
    space: DoseSpace

    def location(self, cells: Cells, dose: Floats | None) -> Floats:
        return np.asarray(self.scenario.mean(self.drivers.iloc[cells.unit], np.asarray(dose)))

    def scale(self, cells: Cells, dose: Floats | None) -> Floats:
        return np.asarray(self.scenario.scale(self.drivers.iloc[cells.unit], np.asarray(dose)))

    def density(self, cells: Cells, dose: Floats) -> Floats:
        if self.scenario.assignment != "independent":  # even over its levels, or over [0, 1]
            return self.supports(dose) / max(len(self.space.atoms), 1)
        chances, shapes = self.scenario.dose_law(self.drivers.iloc[cells.unit])
        return beta_mixture_density(self.space, chances, shapes, dose)

    def ratio(self, cells: Cells) -> Floats:
        return self.scenario.design_ratio(self.drivers.iloc[cells.unit])

    def supports(self, dose: Floats) -> Bools:
        if self.scenario.assignment != "independent":
            return self.space.is_atom(dose) | (not self.space.atoms)
        return ~self.space.is_atom(dose) | (self.scenario.atoms != "none")
