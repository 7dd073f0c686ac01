"""One draw from a scenario: every unit's dose, its whole outcome curve, and the true laws."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from geodose.arrays import Bools, Floats, Ints
from geodose.models.dose_space import DoseSpace
from geodose.models.treatment import DoseLaw, beta_mixture_density
from geodose.seeds import Streams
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
        chances, shapes = scenario.dose_law(self.drivers, self.hidden)
        # By inverse distribution functions, so that a family of configurations shares its draws.
        which, where = streams("dose").random((2, len(substrate)))
        interior = np.clip(betaincinv(*shapes.T, where), 1e-6, 1 - 1e-6)
        self.dose = np.select([which < chances[:, 0], which < 1 - chances[:, 2]], [0, 1], interior)

    def outcomes(self, units: Ints, dose: Floats) -> tuple[Floats, Floats]:
        """What these units give at these doses: as measured, and before measurement error."""
        scenario, drivers = self.scenario, self.drivers.iloc[units]
        latent = scenario.mean(drivers, dose) + scenario.hidden_effect * self.hidden[units]
        latent = np.asarray(latent + scenario.scale(drivers, dose) * self.residual[units])
        error = scenario.measurement_error(drivers, dose, self.normal[units])
        return latent + np.asarray(error), latent


@dataclass(frozen=True, eq=False)
class TrueLaws(DoseLaw):
    """The scenario's outcome, treatment and design laws. A hidden confounder stays hidden."""

    scenario: Scenario
    drivers: pd.DataFrame
    space: DoseSpace

    def location(self, cells: Cells, dose: Floats | None) -> Floats:
        return np.asarray(self.scenario.mean(self.drivers.iloc[cells.unit], np.asarray(dose)))

    def scale(self, cells: Cells, dose: Floats | None) -> Floats:
        return np.asarray(self.scenario.scale(self.drivers.iloc[cells.unit], np.asarray(dose)))

    def density(self, cells: Cells, dose: Floats) -> Floats:
        chances, shapes = self.scenario.dose_law(self.drivers.iloc[cells.unit])
        return beta_mixture_density(self.space, chances, shapes, dose)

    def ratio(self, cells: Cells) -> Floats:
        return self.scenario.design_ratio(self.drivers.iloc[cells.unit])

    def supports(self, dose: Floats) -> Bools:
        return ~self.space.is_atom(dose) | (self.scenario.atoms != "none")
