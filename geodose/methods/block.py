"""A block of queries, as a method sees it. It holds no target's outcome."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeVar

from geodose.arrays import Floats, Ints
from geodose.models.outcome import OutcomeModel
from geodose.spatial.cells import Cells

T = TypeVar("T")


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

    def cells_at(self, units: Ints) -> Cells:
        return Cells(units, self.reader.features(units, self.feature_names))

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The result of `compute`, cached under `key` for all methods that answer this block."""
        if key not in self._shared:
            self._shared[key] = compute()
        return self._shared[key]
