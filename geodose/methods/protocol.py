"""A method calibrates once on a `Fit`, then turns each `Block` of queries into `Sets`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np

from geodose.arrays import Bools, Floats, Ints, unmasked
from geodose.effects.estimates import Effects, Estimate
from geodose.models.fit import Fit, Observed
from geodose.models.outcome import OutcomeModel
from geodose.spatial.substrate import Cells

T = TypeVar("T")
# Takes one outcome for each query and the share of ties that counts, and returns the p-values.
PValue = Callable[[Floats, Any], Floats]


class UnitReader(Protocol):
    """A substrate in memory, or one on disk that is read chunk by chunk."""

    def features(self, units: Ints, names: Sequence[str]) -> Floats: ...
    def neighbours(self, units: Ints) -> Ints: ...


@dataclass(eq=False)
class Block:
    """The queries that `Method.predict` is given. It never holds their outcomes.

    Each array has an entry for each query, and `len(block)` counts them.

    Attributes:
        coords: (query, 2). Places on a plane.
        site: The number of each query's site.
        dose: The dose to give a set at. None without a treatment.
        centre: The dose that the intervention aims at. NaN where doses are as they were received.
        alpha: The share of outcomes that sets may miss.
        domain: The lowest and the highest outcome that is considered.

    Examples:
        >>> class Fixed(geodose.Method):
        ...     def calibrate(self, fit):
        ...         pass
        ...
        ...     def predict(self, block: geodose.Block):
        ...         half = 1 + block.dose / 80
        ...         return geodose.Sets.between(block.location - half, block.location + half)
        >>> trial = geodose.example_trial()
        >>> model = geodose.ConformalDoseRegressor(treatment="nitrogen", method=Fixed())
        >>> model.fit(trial, "yield").predict_sets(trial[:2], dose=80)["width"].round(6).tolist()
        [4.0, 4.0]
    """

    unit: Ints
    coords: Floats
    site: Ints
    dose: Floats | None
    centre: Floats
    alpha: float
    domain: tuple[float, float]
    model: OutcomeModel
    reader: UnitReader
    feature_names: tuple[str, ...]
    cut_to: tuple[float, float] | None = None  # what sets are cut to, if not to the domain
    _shared: dict[Hashable, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.unit)

    @cached_property
    def cells(self) -> Cells:
        """The targets with their features, as the fitted models take them."""
        return self.cells_at(self.unit)

    @property
    def features(self) -> Floats:
        """(query, feature), in the order of `feature_names`."""
        return self.cells.features

    @cached_property
    def location(self) -> Floats:
        """The outcome model's prediction at each query's cell and dose."""
        return self.model.location(self.cells, self.dose)

    @cached_property
    def scale(self) -> Floats:
        """What residuals are divided by there. It is 1 unless the experiment fits a scale."""
        return self.model.scale(self.cells, self.dose)

    @cached_property
    def neighbours(self) -> Ints:
        """(query, k): each target's neighbours in the graph, as units, padded with -1."""
        return self.reader.neighbours(self.unit)

    def cells_at(self, units: Ints) -> Cells:
        """Any units of the substrate with their features, as the fitted models take them."""
        return Cells(units, self.reader.features(units, self.feature_names))

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The result of `compute`, cached under `key` for all methods that answer this block."""
        if key not in self._shared:
            self._shared[key] = compute()
        return self._shared[key]


@dataclass(eq=False)
class Sets:
    """What a method returns: a prediction set or a refusal for each query of a block.

    Most methods make one with `Sets.between`.

    Attributes:
        intervals: (query, component, 2). Each set's pieces, sorted, disjoint and padded with NaN.
            A lower end above the upper one is the empty set.
        refusal: A `Refusal` code for each query, and zero where the set is returned.
        prediction: A point prediction for each query; by default the outcome model's.
        pvalue: If the method has p-values, a function of one outcome a query, and of the share of
            ties that counts.
        diagnostics: Further numbers for each query, under the names of a run's fields.

    Examples:
        >>> sets = geodose.Sets.between(np.array([1.0, 2.0]), np.array([3.0, np.inf]))
        >>> sets.intervals.tolist()
        [[[1.0, 3.0]], [[2.0, inf]]]
    """

    EMPTY: ClassVar = (np.inf, -np.inf)  # any lower end above the upper one says the same

    intervals: Floats
    refusal: Ints | None = None
    prediction: Floats | None = None
    pvalue: PValue | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.intervals = unmasked(self.intervals)
        self.prediction = unmasked(self.prediction)

    @classmethod
    def between(cls, lower: Floats, upper: Floats, **rest: Any) -> "Sets":
        """One interval for each query.

        Args:
            lower: The lower ends. One may be infinite, and NaN only where there is a refusal.
            upper: The upper ends, likewise.
            **rest: `refusal`, `prediction` or any other attribute.

        Returns:
            The sets.
        """
        bounds = np.column_stack([unmasked(lower), unmasked(upper)])
        return cls(bounds[:, None, :], **rest)

    @classmethod
    def refused(cls, queries: int, code: int) -> "Sets":
        """The same refusal for a whole block.

        Args:
            queries: The block's length.
            code: A `Refusal`.

        Returns:
            Sets of which none is returned.
        """
        return cls(np.full((queries, 1, 2), np.nan), np.full(queries, code))


class Method(ABC):
    """The base of every conformal method. Subclass it, and define `calibrate` and `predict`.

    The arguments of your `__init__` become the method's options in an experiment's TOML file.

    Attributes:
        needs_dose: Set it if the method cannot work without a treatment. It then refuses such data.
        gates_doses: Set it if the method's refusals depend on the asked dose, `block.centre`, so
            that `geodose evaluate` counts them.
        uses_location: Unset it if the method fits its own model, and never reads `block.location`
            or a residual. That saves fitting the outcome model.
        scattered_folds: Set it if `geodose predict` may hold out single places rather than tiles.
            The held-out fold's outcomes are then in `fit.fold_mates`.
        answers_tiles: Set it if the method can answer cells that `calibrate` did not see, from
            their places, features and doses alone. It then runs on data of any size.

    Examples:
        >>> class Plain(geodose.Method):
        ...     def calibrate(self, fit):
        ...         scores = np.sort(np.abs(fit.calibration.residual))
        ...         self.quantile = scores[int(np.ceil((len(scores) + 1) * (1 - fit.alpha))) - 1]
        ...
        ...     def predict(self, block):
        ...         half = self.quantile * block.scale
        ...         return geodose.Sets.between(block.location - half, block.location + half)
        >>> trial = geodose.example_trial()
        >>> model = geodose.ConformalDoseRegressor(treatment="nitrogen", method=Plain())
        >>> int(model.fit(trial, "yield").predict_sets(trial, dose=80)["lower"].count())
        1200
    """

    needs_dose: ClassVar[bool] = False
    gates_doses: ClassVar[bool] = False
    uses_location: ClassVar[bool] = True
    scattered_folds: ClassVar[bool] = False
    answers_tiles: ClassVar[bool] = False

    @abstractmethod
    def calibrate(self, fit: Fit) -> None:
        """Learn whatever `predict` needs, and keep it on `self`. It runs once a replication.

        What you keep travels to the workers, so keep the parts of `fit` that you use, and not
        `fit` itself.

        Args:
            fit: The held-out units, the observed ones, and the fitted models.
        """

    @abstractmethod
    def predict(self, block: Block) -> Sets:
        """Answer one block of queries. It runs many times, perhaps on many workers.

        A query's answer must not depend on which other queries share its block.

        Args:
            block: The cells and doses that are asked about, without their outcomes.

        Returns:
            A set or a refusal for each query, in the block's order.
        """

    def widened(self, halo: Observed, reach: float) -> "Method":
        """Optional: add the observed cells of one tile of large data, as further neighbours.

        It is called only if `answers_tiles` is set, and must leave `self` unchanged.

        Args:
            halo: The observed cells in and around the tile. None of them was fitted on.
            reach: A target may use those within this distance, except any at its own place.

        Returns:
            A copy of the method that uses them. By default it is the method itself.
        """
        return self

    @property
    def claim(self) -> str:
        """Optional: a sentence on what is known of its coverage, for the summary and the report."""
        return "Coverage is measured only."


class Advice(NamedTuple):
    """A method's effects and best doses on a planted response.

    Both are measured against the lowest dose, and a dose costs nothing.
    """

    effects: Effects
    chosen: Ints  # the index of each cell's best dose
    gain: Estimate  # the mean gain per cell from the chosen doses
    warning: str = ""  # why the effects may be wrong; empty if the method sees no reason


@runtime_checkable
class Advises(Protocol):
    """A calibrated method that can also estimate average effects and choose doses."""

    def advise(self, fit: Fit, units: Ints, doses: Floats, allowed: Bools) -> Advice | None:
        """The advice for these units, or None if the method has no fit.

        `allowed` is (unit, dose), with at least one dose for each unit.
        """
