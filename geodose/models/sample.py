"""One replication's data: what methods may see, and apart from it, what they are scored on."""

from dataclasses import dataclass, field

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.models.car import CarModel
from geodose.models.dose_space import DoseSpace
from geodose.models.outcome import OutcomeModel
from geodose.models.support import DoseSupport
from geodose.models.treatment import DesignRatio, DoseModel
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Cells, Substrate


@dataclass(frozen=True, eq=False)
class Queries:
    """What would `unit` give at `dose`? In spatial order, so that a slice is a compact block."""

    unit: Ints
    dose: Floats  # the realised dose; NaN without a treatment
    centre: Floats  # the dose that the intervention aims at; NaN where doses are as observed

    def __len__(self) -> int:
        return len(self.unit)

    def __getitem__(self, chosen: slice | Ints) -> "Queries":
        return Queries(self.unit[chosen], self.dose[chosen], self.centre[chosen])


@dataclass(frozen=True, eq=False)
class Oracle:
    """The true laws, where a simulation knows them."""

    outcome: OutcomeModel
    treatment: DoseModel
    spatial: CarModel
    design: DesignRatio
    exact: bool  # False where the data hold something that these laws leave out


@dataclass(frozen=True, eq=False)
class Sample:
    substrate: Substrate
    feature_names: tuple[str, ...]
    roles: Ints
    dose: Floats | None  # by unit; None without a treatment
    outcome: Floats  # by unit; NaN at every test unit
    dose_space: DoseSpace | None
    domain: tuple[float, float]
    queries: Queries
    oracle: Oracle | None = None
    site_features: tuple[str, ...] = ()  # those of the features that mark a site
    buffers: Ints = field(default_factory=lambda: np.empty(0, int))  # observed, but in no role
    population: Ints | None = None  # the targets that a design ratio aims at; by default, all
    support: DoseSupport | None = None  # of real doses
    observed_sites: Ints | None = None  # where given, a query at any other site is refused
    fold_outcome: Floats | None = None  # by unit, of a scattered fold; see `Fit.fold_mates`
    planted_doses: tuple[float, ...] = ()  # under a planted response, what each target is asked
    asks_anywhere: bool = False  # the queries name only doses; the cells will come with the tiles
    patch_side: float | None = None  # where the units are only patches of the observed land
    as_received: bool = False  # queries are at received doses; their centres are only for the gates
    cut_to: tuple[float, float] | None = None  # what sets are cut to, if not to the domain

    def units(self, *roles: Role) -> Ints:
        return np.flatnonzero(np.isin(self.roles, roles))

    def cells(self, units: Ints) -> Cells:
        return Cells(units, self.substrate.features(units, self.feature_names))

    def doses(self, units: Ints) -> Floats | None:
        return None if self.dose is None else self.dose[units]

    def gates(self) -> Ints:
        """A refusal code for each query that the data do not support, whatever the method."""
        site = self.substrate.site[self.queries.unit]
        return data_gates(self.support, self.observed_sites, self.queries.dose, site)


def data_gates(
    support: DoseSupport | None, observed_sites: Ints | None, dose: Floats, site: Ints
) -> Ints:
    passed = np.zeros(len(site), int)
    unknown_site = passed if observed_sites is None else ~np.isin(site, observed_sites)
    return gates.first(
        support.gates(dose, site) if support else passed,
        Refusal.NO_LOCAL_CALIBRATION.where(unknown_site > 0),
    )


@dataclass(frozen=True, eq=False)
class Truth:
    """Each query's outcome, for scoring alone. NaN where nobody knows it."""

    observed: Floats
    latent: Floats  # before measurement error
    model: OutcomeModel | None = None  # the true one, for the oracle learner


def without_targets(outcome: Floats, roles: Ints, buffers: Ints | None = None) -> Floats:
    """The outcomes that methods may see: NaN at test units, and at unused ones but `buffers`."""
    hidden = np.isin(roles, (Role.TEST, Role.UNUSED))
    if buffers is not None:
        hidden[buffers] = False
    return np.where(hidden, np.nan, outcome)
