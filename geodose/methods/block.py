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
    unit: Ints
    coords: Floats
    site: Ints
    dose: Floats | None  # None without a treatment
    centre: Floats  # the dose that the intervention aims at; NaN where doses are as observed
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
        return self.model.location(self.cells, self.dose)

    @cached_property
    def scale(self) -> Floats:
        return self.model.scale(self.cells, self.dose)

    def cells_at(self, units: Ints) -> Cells:
        return Cells(units, self.reader.features(units, self.feature_names))

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Work that several methods need is done once a block."""
        if key not in self._shared:
            self._shared[key] = compute()
        return self._shared[key]
