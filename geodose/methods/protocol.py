"""What a method is: it calibrates once on a Fit, then turns each Block into Sets."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.methods.block import Block
from geodose.methods.fit import Fit, Observed

# The p-value of one outcome a query. The second argument is the share of ties that counts.
PValue = Callable[[Floats, Any], Floats]


@dataclass(eq=False)
class Sets:
    """A prediction set or a refusal for each query of a block."""

    EMPTY: ClassVar = (np.inf, -np.inf)  # any lower end above the upper one says the same

    intervals: Floats  # (query, component, 2): sorted, disjoint, padded with NaN
    refusal: Ints | None = None  # Refusal codes; zero where the set is returned
    prediction: Floats | None = None  # by default, the outcome model's
    pvalue: PValue | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)  # see metrics/fields.py

    @classmethod
    def between(cls, lower: Floats, upper: Floats, **rest: Any) -> "Sets":
        """One interval a query. An end may be infinite, and NaN only where there is a refusal."""
        return cls(np.column_stack([lower, upper])[:, None, :], **rest)

    @classmethod
    def refused(cls, queries: int, code: int) -> "Sets":
        return cls(np.full((queries, 1, 2), np.nan), np.full(queries, code))


class Method(ABC):
    """The arguments of `__init__` are the method's options in TOML.

    `calibrate` runs once a replication, and keeps on `self` what `predict` needs. That travels to
    the workers, so keep the parts of the Fit that you use and not the Fit itself. A query's answer
    must not depend on which other queries share its block.
    """

    needs_dose: ClassVar[bool] = False
    gates_doses: ClassVar[bool] = False  # whether its refusals depend on `block.centre`
    uses_location: ClassVar[bool] = True  # False saves the fit behind `block.location`
    # Whether `predict` may deal single places to its folds, and show it `fit.fold_mates`.
    scattered_folds: ClassVar[bool] = False
    # Whether it can answer cells that `calibrate` never heard of, from their places, features and
    # doses alone. `predict` then runs it on land of any size.
    answers_tiles: ClassVar[bool] = False

    @abstractmethod
    def calibrate(self, fit: Fit) -> None: ...

    @abstractmethod
    def predict(self, block: Block) -> Sets: ...

    def widened(self, halo: Observed, reach: float) -> "Method":
        """For one tile of large land: a copy that may draw on these observed cells as well.

        None of them was fitted on. A target may use those within `reach`, but for any at its own
        place. By default they are not used.
        """
        return self

    @property
    def claim(self) -> str:
        """What can be said of this method's coverage, for the summary and the report."""
        return "Coverage is measured only."
