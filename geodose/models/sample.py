"""One replication's data: the `Sample` that methods see, and the `Truth` they are scored on."""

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
    """Pairs of a target unit and a dose, whose outcomes are to be predicted.

    They come in spatial order, so that a slice is a compact block.
    """

    unit: Ints
    dose: Floats  # the realised dose; NaN without a treatment
    centre: Floats  # the dose that the intervention aims at; NaN where doses are as observed

    def __len__(self) -> int:
        return len(self.unit)

    def __getitem__(self, chosen: slice | Ints) -> "Queries":
        return Queries(self.unit[chosen], self.dose[chosen], self.centre[chosen])


@dataclass(frozen=True, eq=False)
class Oracle:
    """The true models, where a simulation knows them."""

    outcome: OutcomeModel
    treatment: DoseModel
    spatial: CarModel
    design: DesignRatio
    exact: bool  # False where the data hold something that these models leave out


@dataclass(frozen=True, eq=False)
class TrialDesign:
    """What is known of how the doses were assigned, and of how far they act.

    Attributes:
        assignment_unit: (unit,). For each unit of the substrate, the number of the plot, strip or
            region that was given one dose, or -1 if it is in none. None if that is not known.
        randomised: Whether the doses were assigned at random.
        headland: The width of the field's edge that is no part of the trial.
        spillover: The radius within which a dose may affect other cells. Like `headland`, it is in
            the unit of the planar coordinates.
    """

    assignment_unit: Ints | None = None
    randomised: bool = False
    headland: float = 0.0
    spillover: float = 0.0


@dataclass(frozen=True, eq=False)
class Sample:
    """The units with their roles, doses and outcomes, and the queries to answer.

    Attributes:
        roles: (unit,): a `Role` for each unit of the substrate.
        dose: (unit,). None without a treatment.
        outcome: (unit,). NaN at every test unit.
        domain: The lowest and the highest outcome that sets are searched and scored over.
        oracle: The true models, in a simulation.
        site_features: Those of `feature_names` that are site indicators.
        buffers: Units that are observed, but have no role.
        population: The targets that a design ratio aims at. By default, all of them.
        support: Which doses real data support.
        observed_sites: If given, a query at any other site is refused.
        fold_outcome: (unit,): the outcomes of a scattered fold; see `Fit.fold_mates`.
        planted_doses: Under a planted response, the doses that each target is asked about.
        asks_anywhere: The queries name only doses. The cells will come with the tiles.
        patch_side: Set if the units are only sampled patches of the study area: a patch's side.
        as_received: The queries are at the doses received. Their centres serve only the gates.
        cut_to: The interval that sets are cut to, if it is not the domain.
        outliers: (unit,): the outcomes that were taken out of `outcome` as outliers, else NaN.
        design: Under a planted response, the true design, for methods that ask to be told it.
    """

    substrate: Substrate
    feature_names: tuple[str, ...]
    roles: Ints
    dose: Floats | None
    outcome: Floats
    dose_space: DoseSpace | None
    domain: tuple[float, float]
    queries: Queries
    oracle: Oracle | None = None
    site_features: tuple[str, ...] = ()
    buffers: Ints = field(default_factory=lambda: np.empty(0, int))
    population: Ints | None = None
    support: DoseSupport | None = None
    observed_sites: Ints | None = None
    fold_outcome: Floats | None = None
    planted_doses: tuple[float, ...] = ()
    asks_anywhere: bool = False
    patch_side: float | None = None
    as_received: bool = False
    cut_to: tuple[float, float] | None = None
    outliers: Floats | None = None
    design: TrialDesign = field(default_factory=TrialDesign)

    def units(self, *roles: Role) -> Ints:
        """The units that have any of these roles, in spatial order."""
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
    """A refusal code for each query whose dose lacks support, or whose site has no outcomes."""
    dose_codes = np.zeros(len(site), int)
    if support is not None:
        dose_codes = support.gates(dose, site)
    is_unobserved_site = np.zeros(len(site), bool)
    if observed_sites is not None:
        is_unobserved_site = ~np.isin(site, observed_sites)
    return gates.first(dose_codes, Refusal.NO_LOCAL_CALIBRATION.where(is_unobserved_site))


@dataclass(frozen=True, eq=False)
class Truth:
    """Each query's outcome, for scoring alone. NaN where nobody knows it."""

    observed: Floats
    latent: Floats  # before measurement error
    model: OutcomeModel | None = None  # the true one, for the oracle learner
    expected: Floats | None = None  # under a planted response, the mean of the outcome


def without_targets(outcome: Floats, roles: Ints, buffers: Ints | None = None) -> Floats:
    """The outcomes that methods may see: NaN at test units, and at unused ones but `buffers`."""
    hidden = np.isin(roles, (Role.TEST, Role.UNUSED))
    if buffers is not None:
        hidden[buffers] = False
    return np.where(hidden, np.nan, outcome)
