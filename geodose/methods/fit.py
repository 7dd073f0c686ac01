"""One replication's nuisances. Each is fitted when a method first asks for it, then frozen."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.errors import InputError
from geodose.methods.graph_safe import GraphSafe
from geodose.models.car import CarLaw, fit_car
from geodose.models.covariance import CovarianceLaw, fit_covariance
from geodose.models.design_ratio import ClassifierRatio, DesignRatio
from geodose.models.dose_space import DoseSpace
from geodose.models.outcome import OutcomeModel
from geodose.models.sample import Oracle, Sample
from geodose.models.treatment import BetaLaw, DoseLaw, FlexibleLaw, MarginalLaw
from geodose.seeds import Streams
from geodose.spatial.cells import Cells
from geodose.spatial.splits import Role

TreatmentName = Literal["auto", "beta", "flexible", "marginal", "oracle"]
SpatialName = Literal["auto", "car", "covariance", "oracle"]
RatioName = Literal["auto", "known", "classifier"]

LARGEST_CAR_SITE = 100_000


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Observed units that the outcome model never saw, in spatial order."""

    unit: Ints
    coords: Floats
    site: Ints
    dose: Floats  # NaN without a treatment
    outcome: Floats
    location: Floats
    scale: Floats

    def __len__(self) -> int:
        return len(self.unit)

    @cached_property
    def residual(self) -> Floats:
        """Standardised: (outcome - location) / scale."""
        return (self.outcome - self.location) / self.scale


@dataclass(eq=False)
class Fit:
    sample: Sample
    model: OutcomeModel
    alpha: float
    streams: Streams
    _treatments: dict[str, DoseLaw] = field(default_factory=dict)

    @cached_property
    def calibration(self) -> HeldOut:
        return self.held_out(Role.CALIBRATION)

    @cached_property
    def support(self) -> HeldOut:
        return self.held_out(Role.SUPPORT)

    @cached_property
    def graph_safe(self) -> GraphSafe:
        return GraphSafe.among(self.calibration.unit, self.sample.substrate.graph)

    @cached_property
    def centres(self) -> list[float]:
        """The doses that this replication's interventions aim at."""
        centre = self.sample.queries.centre
        return np.unique(centre[~np.isnan(centre)]).tolist()

    @property
    def dose_space(self) -> DoseSpace:
        if self.sample.dose_space is None:
            raise InputError("This method needs a treatment. Set needs_dose = True on its class.")
        return self.sample.dose_space

    @property
    def oracle(self) -> Oracle:
        if self.sample.oracle is None:
            raise InputError("Only a simulation knows its true laws. Remove the oracle option.")
        return self.sample.oracle

    def held_out(self, *roles: Role) -> HeldOut:
        sample, units = self.sample, self.sample.units(*roles)
        cells, dose = sample.cells(units), sample.doses(units)
        return HeldOut(
            units,
            sample.substrate.coords[units],
            sample.substrate.site[units],
            np.full(len(units), np.nan) if dose is None else dose,
            sample.outcome[units],
            self.model.location(cells, dose),
            self.model.scale(cells, dose),
        )

    def cells(self, units: Ints) -> Cells:
        return self.sample.cells(units)

    def treatment(self, name: TreatmentName = "auto") -> DoseLaw:
        """g(a | u). By default the published Beta model if simulated, and the flexible if not."""
        if name == "oracle" or (name == "auto" and self._on_oracle_track):
            return self.oracle.treatment
        if name == "auto":
            name = "beta" if self.sample.oracle else "flexible"
        if name not in self._treatments:
            units = self.sample.units(Role.TRAINING)
            space, dose = self.dose_space, np.asarray(self.sample.doses(units))
            if name == "marginal":
                self._treatments[name] = MarginalLaw(space, dose)
            else:
                law = BetaLaw if name == "beta" else FlexibleLaw
                self._treatments[name] = law(space, self.cells(units), dose)
        return self._treatments[name]

    def spatial(self, name: SpatialName = "auto") -> CarLaw | CovarianceLaw:
        """The law of the residuals. By default CAR, unless a site is too large to factorise."""
        if name == "oracle" or (name == "auto" and self._on_oracle_track):
            return self.oracle.spatial
        too_large = np.bincount(self.sample.substrate.site).max() > LARGEST_CAR_SITE
        if name == "car" and too_large:
            raise InputError(
                f"The CAR law takes sites of up to {LARGEST_CAR_SITE:,} units. "
                'Use spatial = "covariance".'
            )
        return self._covariance if name == "covariance" or too_large else self._car

    def design_ratio(self, name: RatioName = "auto") -> DesignRatio:
        """r(u). By default the known one in a simulation, and a classifier's if not."""
        if name == "known" or (name == "auto" and self.sample.oracle):
            return self.oracle.design
        targets = np.unique(self.sample.queries.unit)
        return ClassifierRatio(self.cells(self.calibration.unit), self.cells(targets))

    def are_true(self, treatment: DoseLaw, spatial: CarLaw | CovarianceLaw) -> bool:
        """Whether these laws and the outcome model are exactly those that made the data."""
        oracle = self.sample.oracle
        if oracle is None or not (oracle.exact and self._on_oracle_track):
            return False
        return treatment is oracle.treatment and spatial is oracle.spatial

    @property
    def _on_oracle_track(self) -> bool:
        return self.sample.oracle is not None and self.model is self.sample.oracle.outcome

    @cached_property
    def _car(self) -> CarLaw:
        return fit_car(self.sample.substrate, self.support.unit, self.support.residual)

    @cached_property
    def _covariance(self) -> CovarianceLaw:
        support = self.support
        return fit_covariance(support.coords, support.site, support.residual, self.streams("order"))
