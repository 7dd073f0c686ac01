"""Units as M8 sees them: rescaled, so that no number depends on the units of measurement.

Squares of the land, by which M8 holds out its units when they are patches of a larger land.

Nearly every target then lies far from all patches. A unit that was predicted by trees grown on the
rest of its patch would look easier than such a target, and the sets would come out too narrow. So
a whole square counts as one place: the trees and the regressor that predict a point never saw it.
"""

from dataclasses import dataclass, fields

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.models.fit import Observed
from geodose.models.learners import Rescaling
from geodose.spatial.neighbours import spacing
from geodose.spatial.quantiser import Quantiser

NEAREST = 16
# Units within this many spacings are at a point's own place. It must not be below SAME_PLACE in
# spatial/splits.py, or an outcome could enter its own set.
OWN_PLACE = 0.26
NEW = -1  # in place of a number, where nothing was fitted
PATCHES_ACROSS = 4  # squares do not line up with patches, so they are wide enough to cut few
LARGEST_SHARE = 0.2  # of the units in one square: holding out more would leave too little to fit


@dataclass(frozen=True, eq=False)
class Squares:
    """The squares that hold observed units."""

    side: float
    keys: Ints  # ascending
    numbers: Ints  # by size, so that `number % k` gives folds of like size

    @classmethod
    def around(cls, position: Floats, patch_side: float) -> "Squares | None":
        """The squares of these units, or None if they fill too few."""
        side = PATCHES_ACROSS * patch_side
        keys, sizes = np.unique(_keys(position, side), return_counts=True)
        if sizes.max() > LARGEST_SHARE * len(position):
            return None
        return cls(side, keys, np.argsort(np.argsort(-sizes, kind="stable")))

    def __call__(self, position: Floats) -> Ints:
        """The number of each point's square, or NEW."""
        keys = _keys(position, self.side)
        at = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[at] == keys, self.numbers[at], NEW)


def _keys(position: Floats, side: float) -> Ints:
    # The offset keeps the cells of a lattice off the squares' edges, where rounding would decide.
    column, row = np.floor((position + 0.25) / side).astype(np.int64).T
    return column * 2**32 + row


@dataclass(frozen=True, eq=False)
class Points:
    position: Floats  # (point, 2), in spacings, with the sites laid side by side
    site: Ints
    covariates: Floats  # rescaled; neither coordinates nor sites are among them
    dose: Floats  # rescaled; zero without a treatment
    design: Floats  # the features as they came, for the user's regressor
    outcome: Floats  # rescaled; NaN for a target
    place: Ints  # the number of a place, or square, that the members are fitted on, or NEW

    def __len__(self) -> int:
        return len(self.site)

    def __getitem__(self, chosen: Ints | Bools) -> "Points":
        return Points(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def joined(self, other: "Points") -> "Points":
        names = (field.name for field in fields(self))
        return Points(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def distinct_cells(self) -> tuple[Ints, Ints]:
        """The index of one point for each distinct cell, and each point's number among those cells.

        Points that differ only in dose or outcome are one cell.
        """
        order = np.lexsort((self.place, *self.position.T))
        keys = np.column_stack([self.position, self.place, self.design])[order]
        is_new = np.append(True, (keys[1:] != keys[:-1]).any(axis=1))[: len(self)]
        # Cells keep the points' spatial order, so that the forest's nodes stay in the CPU cache.
        first, kind = np.unique(order[is_new], return_inverse=True)
        kinds = np.empty(len(self), int)
        kinds[order] = kind[np.cumsum(is_new) - 1]
        return first, kinds


class Scales:
    """Makes Points, and turns their outcomes back into the user's unit."""

    def __init__(
        self, observed: Observed, site_columns: list[int], patch_side: float | None
    ) -> None:
        self.quantiser = Quantiser.of(observed.coords, observed.site)
        marks = self.quantiser.marks(observed.coords, observed.site)
        self.step = spacing(marks, observed.site)
        self.site_width = 1.5 * marks.max() / self.step + 10
        self.sites_across = int(np.ceil(np.sqrt(observed.site.max() + 1)))
        self.columns = [
            number
            for number, values in enumerate(observed.features.T)
            if number not in site_columns
            and np.ptp(values) > 0
            and not any(np.array_equal(values, axis) for axis in observed.coords.T)
        ]
        self.covariates = Rescaling.of(observed.features[:, self.columns])
        self.outcome = Rescaling.of(observed.outcome)
        self.dose = None if observed.dose is None else Rescaling.of(observed.dose)
        self.squares: Squares | None = None
        if patch_side:
            position = self._position(observed.coords, observed.site)
            self.squares = Squares.around(position, self.in_spacings(patch_side))

    def in_spacings(self, distance: float) -> float:
        return distance / self.quantiser.mark / self.step

    def points(
        self,
        coords: Floats,
        site: Ints,
        features: Floats,
        dose: Floats | None,
        outcome: Floats | None = None,
    ) -> Points:
        position = self._position(coords, site)
        return Points(
            position=position,
            site=site,
            covariates=self.covariates(features[:, self.columns]),
            dose=self.dose(dose) if self.dose and dose is not None else np.zeros(len(site)),
            design=features,
            outcome=np.full(len(site), np.nan) if outcome is None else self.outcome(outcome),
            place=self.squares(position) if self.squares else np.full(len(site), NEW),
        )

    def observed(self, units: Observed) -> Points:
        return self.points(units.coords, units.site, units.features, units.dose, units.outcome)

    def _position(self, coords: Floats, site: Ints) -> Floats:
        corner = np.column_stack(np.divmod(site, self.sites_across)) * self.site_width
        return self.quantiser.marks(coords, site) / self.step + corner
