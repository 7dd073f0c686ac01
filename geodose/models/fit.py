"""One replication's data and models. Each model is fitted when a method first asks for it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
from sklearn.base import clone

from geodose.arrays import Floats, Ints
from geodose.errors import InputError
from geodose.models.car import CarModel, fit_car
from geodose.models.covariance import MaternModel, fit_matern
from geodose.models.dose_space import DoseSpace
from geodose.models.learners import UnitFree
from geodose.models.outcome import OutcomeModel, seeded_copy
from geodose.models.sample import Oracle, Queries, Sample
from geodose.models.treatment import (
    BetaDoseModel,
    ClassifierRatio,
    DesignRatio,
    DoseModel,
    FlexibleDoseModel,
    MarginalDoseModel,
)
from geodose.seeds import Streams
from geodose.spatial.graph import Graph
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Cells, Substrate

TreatmentName = Literal["auto", "beta", "flexible", "marginal", "oracle"]
SpatialName = Literal["auto", "car", "covariance", "oracle"]
RatioName = Literal["auto", "known", "classifier"]

LARGEST_CAR_SITE = 100_000  # units; the precision of a larger site is too costly to factorise
T = TypeVar("T")


@dataclass(eq=False)
class Fit:
    """What `Method.calibrate` is given: one replication's data, and the models fitted to them.

    It holds no target's outcome, except in `fold_mates`.

    Attributes:
        alpha: The share of outcomes that sets may miss.

    Examples:
        >>> class Average(geodose.Method):
        ...     def calibrate(self, fit: geodose.Fit):
        ...         shares = [fit.alpha / 2, 1 - fit.alpha / 2]
        ...         self.ends = np.quantile(fit.observed.outcome, shares)
        ...
        ...     def predict(self, block):
        ...         return geodose.Sets.between(*np.tile(self.ends, (len(block), 1)).T)
        >>> trial = geodose.example_trial()
        >>> model = geodose.ConformalDoseRegressor(method=Average()).fit(trial, "yield")
        >>> sets = model.predict_sets(trial)
        >>> bool(trial["yield"].between(sets["lower"], sets["upper"]).mean() > 0.8)
        True
    """

    sample: Sample
    model: OutcomeModel
    alpha: float
    streams: Streams
    learner: Any = None  # unfitted; None for the oracle
    _original: Fit | None = None  # set in a copy that `with_queries` made
    _shared: dict[Hashable, Any] = field(default_factory=dict)

    def with_queries(self, substrate: Substrate, queries: Queries) -> Fit:
        """This fit with other queries. `substrate` may have new units after the fitted ones."""
        sample = self.sample
        padding = (0, len(substrate) - len(sample.substrate))
        roles = np.pad(sample.roles, padding)
        roles[queries.unit] = Role.TEST
        dose = sample.dose
        if dose is not None:
            dose = np.pad(dose, padding, constant_values=np.nan)
        sample = replace(
            sample,
            substrate=substrate,
            roles=roles,
            dose=dose,
            outcome=np.pad(sample.outcome, padding, constant_values=np.nan),
            queries=queries,
            as_received=False,
        )
        return replace(self, sample=sample, _original=self._original or self)

    def shared(self, key: Hashable, compute: Callable[[Fit], T]) -> T:
        """Do a piece of work once, for all methods and all later queries.

        Args:
            key: A name for the work.
            compute: A function of this Fit. It must not use the queries, and its result must
                survive pickling.

        Returns:
            What `compute` returned when it was first called.
        """
        if key not in self._shared:
            self._shared[key] = compute(self._original or self)
        return self._shared[key]

    @cached_property
    def observed(self) -> Observed:
        """Every unit whose outcome a method may use, whatever its role.

        They have arrays `coords`, `site`, `features`, `dose` (None without a treatment) and
        `outcome`.
        """
        sample = self.sample
        fitting = sample.units(Role.TRAINING, Role.SUPPORT, Role.CALIBRATION)
        units = np.union1d(fitting, sample.buffers)
        return self._with_outcomes(units, sample.outcome)

    @cached_property
    def fold_mates(self) -> Observed | None:
        """Under `predict` with scattered folds, the targets that have an outcome.

        They may serve as neighbours of a target at another place. Nothing may be fitted to them.
        """
        outcome = self.sample.fold_outcome
        if outcome is None:
            return None
        return self._with_outcomes(np.flatnonzero(np.isfinite(outcome)), outcome)

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names of the columns of `observed.features` and of `Block.features`."""
        return self.sample.feature_names

    def new_regressor(self) -> Any:
        """An unfitted, seeded copy of the experiment's learner, for the features and the dose."""
        if self.learner is None:
            raise InputError("This method fits the learner itself, so it cannot use the oracle.")
        return seeded_copy(for_sites(self.learner, self.sample), self.streams.integer("learner"))

    @cached_property
    def calibration(self) -> HeldOut:
        """The units to take conformal scores from. The outcome model never saw them.

        They have arrays `coords`, `site`, `dose`, `outcome`, `location`, `scale` and `residual`,
        which is (outcome - location) / scale.
        """
        return self.held_out(Role.CALIBRATION)

    @cached_property
    def support(self) -> HeldOut:
        """Further held-out units, like `calibration`, for fitting a model of the residuals."""
        return self.held_out(Role.SUPPORT)

    @cached_property
    def graph_safe(self) -> GraphSafe:
        """The calibration units that are kept when no two may be neighbours."""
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
            raise InputError("Only a simulation knows its true models. Remove the oracle option.")
        return self.sample.oracle

    def held_out(self, *roles: Role) -> HeldOut:
        """The units of these roles, with the outcome model's location and scale at each."""
        sample = self.sample
        units = sample.units(*roles)
        cells = sample.cells(units)
        dose = sample.doses(units)
        return HeldOut(
            unit=units,
            coords=sample.substrate.coords[units],
            site=sample.substrate.site[units],
            dose=np.full(len(units), np.nan) if dose is None else dose,
            outcome=sample.outcome[units],
            location=self.model.location(cells, dose),
            scale=self.model.scale(cells, dose),
        )

    def cells(self, units: Ints) -> Cells:
        return self.sample.cells(units)

    def treatment(self, name: TreatmentName = "auto") -> DoseModel:
        """The model of the dose given the features: Beta in a simulation, else flexible."""
        if name == "oracle" or (name == "auto" and self._uses_true_outcome_model):
            return self.oracle.treatment
        if name == "auto":
            name = "beta" if self.sample.oracle else "flexible"
        return self.shared(("treatment", name), lambda fit: fit._fit_treatment(name))

    def spatial(self, name: SpatialName = "auto") -> CarModel | MaternModel:
        """The residuals' model. By default CAR, unless a site is too large to factorise."""
        if name == "oracle" or (name == "auto" and self._uses_true_outcome_model):
            return self.oracle.spatial
        too_large = np.bincount(self.sample.substrate.site).max() > LARGEST_CAR_SITE
        if name == "car" and too_large:
            raise InputError(
                f"The CAR model takes sites of up to {LARGEST_CAR_SITE:,} units. "
                'Use spatial = "covariance".'
            )
        if name == "covariance" or too_large:
            return self.shared("covariance", Fit._fit_matern)
        return self.shared("car", Fit._fit_car)

    def design_ratio(self, name: RatioName = "auto") -> DesignRatio:
        """The design ratio r(u). By default the true one in a simulation, else a classifier's."""
        if name == "known" or (name == "auto" and self.sample.oracle):
            return self.oracle.design
        targets = self.sample.population
        if targets is None:
            targets = np.unique(self.sample.queries.unit)
        return ClassifierRatio(self.cells(self.calibration.unit), self.cells(targets))

    def are_true(self, treatment: DoseModel, spatial: CarModel | MaternModel) -> bool:
        """Whether these models and the outcome model are exactly those that made the data."""
        oracle = self.sample.oracle
        if oracle is None or not (oracle.exact and self._uses_true_outcome_model):
            return False
        return treatment is oracle.treatment and spatial is oracle.spatial

    @property
    def _uses_true_outcome_model(self) -> bool:
        return self.sample.oracle is not None and self.model is self.sample.oracle.outcome

    def _with_outcomes(self, units: Ints, outcome: Floats) -> Observed:
        substrate = self.sample.substrate
        return Observed(
            unit=units,
            coords=substrate.coords[units],
            site=substrate.site[units],
            features=self.cells(units).features,
            dose=self.sample.doses(units),
            outcome=outcome[units],
        )

    def _fit_treatment(self, name: str) -> DoseModel:
        units = self.sample.units(Role.TRAINING)
        space = self.dose_space
        dose = np.asarray(self.sample.doses(units))
        if name == "marginal":
            return MarginalDoseModel(space, dose)
        if name == "beta":
            return BetaDoseModel(space, self.cells(units), dose)
        return FlexibleDoseModel(space, self.cells(units), dose)

    def _fit_car(self) -> CarModel:
        return fit_car(self.sample.substrate, self.support.unit, self.support.residual)

    def _fit_matern(self) -> MaternModel:
        support = self.support
        return fit_matern(support.coords, support.site, support.residual, self.streams("order"))


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Observed units that the outcome model never saw, in spatial order."""

    unit: Ints  # index into the substrate
    coords: Floats  # (unit, 2)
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


@dataclass(frozen=True, eq=False)
class Observed:
    """Units with their outcomes, in spatial order. No target is among them."""

    unit: Ints  # index into the substrate
    coords: Floats  # (unit, 2)
    site: Ints
    features: Floats  # (unit, feature)
    dose: Floats | None  # None without a treatment
    outcome: Floats

    def __len__(self) -> int:
        return len(self.unit)


@dataclass(frozen=True, eq=False)
class GraphSafe:
    """Calibration units of which no two are neighbours: an independent set of the graph."""

    position: Ints  # within the calibration units
    unit: Ints  # index into the substrate

    @classmethod
    def among(cls, units: Ints, graph: Graph) -> GraphSafe:
        """A set of these units of which no two are neighbours, picked greedily in their order."""
        blocked = np.zeros(graph.shape[0], bool)
        chosen = []
        for position, unit in enumerate(units.tolist()):
            if not blocked[unit]:
                chosen.append(position)
                blocked[graph.indices[graph.indptr[unit] : graph.indptr[unit + 1]]] = True
        return cls(np.array(chosen), units[chosen])

    def beside(self, around: Ints) -> Ints:
        """(query, k): the positions in `unit` of each target's graph neighbours, or -1.

        `around` is (query, k): those neighbours as units. A target may not use their scores.
        """
        position = np.minimum(np.searchsorted(self.unit, around), len(self.unit) - 1)
        return np.where(self.unit[position] == around, position, -1)

    def count(self, around: Ints) -> Ints:
        """How many graph-safe units each target may use."""
        return len(self.unit) - (self.beside(around) >= 0).sum(axis=1)


def for_sites(learner: Any, sample: Sample) -> Any:
    """The learner. A built-in one is copied, and told which features are site indicators."""
    if not (isinstance(learner, UnitFree) and sample.site_features):
        return learner
    columns = tuple(map(sample.feature_names.index, sample.site_features))
    return clone(learner).set_params(site_columns=columns)
