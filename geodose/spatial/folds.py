"""Cross-fitting: which fit answers a row, so that no set has seen its own outcome."""

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.spatial import splits
from geodose.spatial.neighbours import NeighbourIndex, spacing

TILED_FOLDS = 5
SCATTERED_FOLDS = 4  # fewer will do, since a fold's places still serve as each other's neighbours
SAME_PLACE = 0.2501  # of the spacing: coordinates that were rounded still find their cell


class Folds:
    """The places that have an outcome, cut into compact tiles that are dealt to the folds.

    Folds are made of places, so that a second row of a cell cannot give its outcome away.
    """

    def __init__(
        self, coords: Floats, site: Ints, rng: np.random.Generator, scattered: bool = False
    ) -> None:
        """Takes the observed units, in spatial order. If `scattered`, each place is a tile."""
        moved = np.diff(np.column_stack([coords, site]), axis=0).any(axis=1)
        is_first = np.append(True, moved)
        self.place_of = np.cumsum(is_first) - 1  # of each observed unit
        self.coords, self.site = coords[is_first], site[is_first]
        self.tile = (
            np.arange(len(self.site)) if scattered else splits.tiles(self.coords, self.site, rng)
        )
        self.count = SCATTERED_FOLDS if scattered else TILED_FOLDS
        self.fold = splits.folds(self.tile, self.site, self.count, rng)
        self._index = NeighbourIndex(self.coords, self.site)
        self._reach = SAME_PLACE * spacing(self.coords, self.site)

    def answering(self, coords: Floats, site: Ints) -> Ints:
        """The fit for each of these rows: the one that never saw an outcome at its place.

        Fit n holds out fold n, and the last fit holds out none.
        """
        found = self._index.nearest(coords, site, 1, within=self._reach)[0][:, 0]
        return np.where(found >= 0, self.fold[found], self.count)

    def fitting_roles(self, fit: int, rng: np.random.Generator) -> Ints:
        """The role of each observed unit in one fit. The fit's own fold is left unused."""
        rest = self.fold != fit
        roles = np.zeros(len(rest), np.int8)
        roles[rest] = splits.deal(self.tile[rest], self.site[rest], splits.FITTING_SHARES, rng)
        return roles[self.place_of]
