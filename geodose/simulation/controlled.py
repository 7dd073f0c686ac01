"""The controlled experiments: a square lattice whose covariates are drawn anew each time."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
from pydantic import Field

from geodose.arrays import Floats, Ints
from geodose.seeds import Streams
from geodose.simulation.fields import car_field
from geodose.simulation.scenario import Scenario
from geodose.spatial import graph as graphs
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate

CELL_SIZE = 90.0


def controlled_lattice(side: int) -> Substrate:
    """A square lattice, with each cell's role in the column `role`.

    From west to east lie training, support and calibration cells, then one line of test cells. The
    rest are unused.
    """
    x, y = np.indices((side, side)).reshape(2, -1)
    training_width = round(0.4 * side)
    band_width = round(0.2 * side)
    starts = training_width + band_width * np.arange(3)  # of support, calibration and test
    zone = Role.TRAINING + np.searchsorted(starts, x, side="right")
    coords = (np.column_stack([x, y]) + 0.5) * CELL_SIZE
    # Calibration and test share a component of the graph; training and support have their own.
    graph = graphs.queen(coords, np.minimum(zone, Role.CALIBRATION), CELL_SIZE)
    return Substrate.build(
        coords,
        {"role": np.where(x > starts[-1], Role.UNUSED, zone)},
        graph=graph,
        cell_size=CELL_SIZE,
        attrs={"label": f"generated {side} x {side} lattice"},
    )


class Controlled(Scenario):
    """The scenario of the controlled experiments, with the covariates x1 to x4."""

    domain: ClassVar[tuple[float, float]] = (-8.0, 8.0)
    hidden_effect: ClassVar[float] = 0.8

    sigma: float = Field(0.35, gt=0)
    spatial_covariates: bool = True

    def mean(self, units: pd.DataFrame, dose: Floats) -> Floats:
        u = units
        a = dose
        if self.linear:
            return 0.20 + 0.45 * u.x1 - 0.25 * u.x2 + 0.15 * u.x3 + 0.50 * a
        baseline = 0.25 + 0.60 * u.x1 - 0.38 * u.x2 + 0.22 * (u.x3**2 - 1) + 0.10 * u.x4
        response = 0.55 * a - 0.35 * a**2 + 0.25 * np.sin(2 * np.pi * a) + 0.20 * a * u.x1
        return baseline + 0.18 * np.sin(np.pi * u.axis) + response

    def covariates(self, substrate: Substrate, roles: Ints, streams: Streams) -> Substrate:
        """New covariates: x1 and x2 are CAR fields, and x3, x4 and ue are independent noise."""
        size = len(substrate)
        columns = {}
        for name, spatial_rho in (("x1", 0.45), ("x2", 0.25)):
            rho = spatial_rho if self.spatial_covariates else 0.0
            noise = streams(name).standard_normal(size)
            columns[name] = 0.8 * car_field(substrate.graph, rho, noise)
        columns["x3"] = streams("x3").standard_normal(size)
        columns["x3"][roles == Role.TEST] += self.design_shift
        columns["x4"] = streams("x4").uniform(-1, 1, size)
        x = substrate.coords[:, 0]
        columns["axis"] = 2 * (x - x.min()) / np.ptp(x) - 1  # from -1 in the west to 1 in the east
        columns["ue"] = np.clip(14 + 3 * streams("ue").standard_normal(size), 0, 50)
        return replace(substrate, columns=pd.DataFrame(columns))

    def driver_table(self, substrate: Substrate) -> pd.DataFrame:
        """The covariates, also under the names that the inherited dose model reads."""
        u = substrate.columns
        return u.assign(
            pv=u.x1, rain=u.x2, soc=u.x3, slope=u.x4, roughness=u.x4, noise=0.035 + 0.006 * u.ue
        )

    def target_weights(self, units: pd.DataFrame) -> None:
        """The design shift moves the targets' x3, not the choice of targets."""
        return None

    def design_ratio(self, units: pd.DataFrame) -> Floats:
        """exp(s x3), which is proportional to the density of N(s, 1) over that of N(0, 1)."""
        return np.exp(self.design_shift * units.x3.to_numpy())


class DoseOnly(Controlled):
    """The mean ignores the cell, so a (dose, outcome) pair has the same residual at every cell."""

    def mean(self, units: pd.DataFrame, dose: Floats) -> Floats:
        return 0.55 * dose - 0.35 * dose**2 + 0.25 * np.sin(2 * np.pi * dose)
