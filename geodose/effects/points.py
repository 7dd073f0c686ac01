"""Units and targets as the regression sees them: rescaled, so that no number depends on a unit.

Distances are in spacings, that is, in multiples of the usual distance between neighbouring units.
Covariates, doses and outcomes are centred on their median and divided by their interquartile range.
"""

from dataclasses import dataclass, fields

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.models.fit import Observed
from geodose.models.learners import Rescaling
from geodose.spatial.neighbours import spacing
from geodose.spatial.quantiser import Quantiser

KRIGING_NEIGHBOURS = 16
# Units within this many spacings are at a point's own place. It must not be below SAME_PLACE in
# spatial/splits.py, or an outcome could enter its own set.
OWN_PLACE = 0.26
NEW = -1  # the number of a place, or of a square, where nothing was fitted
PATCHES_ACROSS = 4  # squares do not line up with patches, so they are wide enough to cut few
LARGEST_SHARE = 0.2  # of the units in one square: holding out more would leave too little to fit


@dataclass(frozen=True, eq=False)
class Points:
    """Rescaled cells, each at one dose. Indexing by an array selects some, as a copy.

    Attributes:
        position: (point, 2). In spacings, with the sites laid side by side.
        site: (point,).
        covariates: (point, covariate). Neither coordinates nor site indicators are among them.
        dose: (point,). Zero without a treatment.
        design: (point, feature). The features as they came, for the user's regressor.
        outcome: (point,). NaN for a target.
        place: (point,). The number of the place, or square, in M8's training data, or NEW. M8's
            base learners hold out all units of one number together.
    """

    position: Floats
    site: Ints
    covariates: Floats
    dose: Floats
    design: Floats
    outcome: Floats
    place: Ints

    def __len__(self) -> int:
        return len(self.site)

    def __getitem__(self, chosen: Ints | Bools) -> "Points":
        return Points(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def joined(self, other: "Points") -> "Points":
        """These points, followed by the others."""
        names = (field.name for field in fields(self))
        return Points(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def distinct_cells(self) -> tuple[Ints, Ints]:
        """The index of one point for each distinct cell, and each point's number among those cells.

        Points that differ only in dose or outcome are one cell.
        """
        order = np.lexsort((self.place, *self.position.T))
        keys = np.column_stack([self.position, self.place, self.design])[order]
        starts_cell = np.ones(len(self), bool)
        starts_cell[1:] = (keys[1:] != keys[:-1]).any(axis=1)
        # Cells keep the points' spatial order, so that the forest's nodes stay in the CPU cache.
        first_points, cell_numbers = np.unique(order[starts_cell], return_inverse=True)
        cell_of_point = np.empty(len(self), int)
        cell_of_point[order] = cell_numbers[np.cumsum(starts_cell) - 1]
        return first_points, cell_of_point


class Scales:
    """The rescaling that is learnt from the observed units. It makes `Points`.

    Args:
        observed: The units.
        site_columns: The features that are site indicators.
        patch_side: If the units are patches sampled from a larger area, the side of one.

    Attributes:
        outcome: The outcome's rescaling. Its `undo` returns to the user's unit.
        dose: The dose's rescaling, or None without a treatment.
        squares: What counts as one place if the units are patches, or else None.
    """

    def __init__(
        self, observed: Observed, site_columns: list[int], patch_side: float | None
    ) -> None:
        self._quantiser = Quantiser.of(observed.coords, observed.site)
        quantised = self._quantiser.quantise(observed.coords, observed.site)
        self._spacing = spacing(quantised, observed.site)
        # The sites are laid out on a square grid, with gaps between them.
        self._site_width = 1.5 * quantised.max() / self._spacing + 10
        self._sites_across = int(np.ceil(np.sqrt(observed.site.max() + 1)))

        self._covariate_columns = _covariate_columns(observed, site_columns)
        self._covariates = Rescaling.of(observed.features[:, self._covariate_columns])
        self.outcome = Rescaling.of(observed.outcome)
        self.dose = None if observed.dose is None else Rescaling.of(observed.dose)
        self.squares: Squares | None = None
        if patch_side:
            position = self._position(observed.coords, observed.site)
            self.squares = Squares.around(position, self.in_spacings(patch_side))

    def in_spacings(self, distance: float) -> float:
        """A distance in the coordinates' unit, converted to spacings."""
        return distance / self._quantiser.mark / self._spacing

    def points(
        self,
        coords: Floats,
        site: Ints,
        features: Floats,
        dose: Floats | None,
        outcome: Floats | None = None,
    ) -> Points:
        """The points for these rows, which are in the user's units."""
        count = len(site)
        position = self._position(coords, site)
        return Points(
            position=position,
            site=site,
            covariates=self._covariates(features[:, self._covariate_columns]),
            dose=self.dose(dose) if self.dose and dose is not None else np.zeros(count),
            design=features,
            outcome=np.full(count, np.nan) if outcome is None else self.outcome(outcome),
            place=self.squares(position) if self.squares else np.full(count, NEW),
        )

    def observed(self, units: Observed) -> Points:
        """The points for these units, each at the dose that it received."""
        return self.points(units.coords, units.site, units.features, units.dose, units.outcome)

    def _position(self, coords: Floats, site: Ints) -> Floats:
        site_corner = np.column_stack(np.divmod(site, self._sites_across)) * self._site_width
        return self._quantiser.quantise(coords, site) / self._spacing + site_corner


def _covariate_columns(observed: Observed, site_columns: list[int]) -> list[int]:
    """The features that vary, and are neither site indicators nor coordinates."""
    columns = []
    for column, values in enumerate(observed.features.T):
        is_coordinate = any(np.array_equal(values, axis) for axis in observed.coords.T)
        if column not in site_columns and np.ptp(values) > 0 and not is_coordinate:
            columns.append(column)
    return columns


@dataclass(frozen=True, eq=False)
class Squares:
    """The squares by which M8 holds out units, when those are patches sampled from a larger area.

    Nearly every target then lies far from all patches. A unit that was predicted by trees grown on
    the rest of its patch would look easier than such a target, and the sets would be too narrow. So
    a whole square counts as one place: the trees and the regressor that predict a point were not
    fitted on its square.

    Attributes:
        side: In spacings.
        keys: (square,). The ascending keys of the squares that contain units.
        numbers: (square,). Their ranks by size, so that `number % k` gives folds of similar size.
    """

    side: float
    keys: Ints
    numbers: Ints

    @classmethod
    def around(cls, position: Floats, patch_side: float) -> "Squares | None":
        """The squares of these units, or None if they fill too few."""
        side = PATCHES_ACROSS * patch_side
        keys, sizes = np.unique(_square_keys(position, side), return_counts=True)
        if sizes.max() > LARGEST_SHARE * len(position):
            return None
        largest_first = np.argsort(-sizes, kind="stable")
        return cls(side, keys, numbers=np.argsort(largest_first))

    def __call__(self, position: Floats) -> Ints:
        """The number of each point's square, or NEW."""
        keys = _square_keys(position, self.side)
        index = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[index] == keys, self.numbers[index], NEW)


def _square_keys(position: Floats, side: float) -> Ints:
    # The offset keeps the cells of a lattice off the squares' edges, where rounding would decide.
    column, row = np.floor((position + 0.25) / side).astype(np.int64).T
    return column * 2**32 + row
