"""Spatial splits: which units train, support, calibrate and test, and the folds of a cross-fit.

A split returns a `Role` for each unit of the substrate. A tile here is a compact group of units
that get the same role or fold.
"""

from enum import IntEnum

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.spatial.graph import edges, groups
from geodose.spatial.neighbours import NeighbourIndex, spacing
from geodose.spatial.quantiser import quantise_coordinates
from geodose.spatial.substrate import Substrate


class Role(IntEnum):
    """What a unit is used for in one fit."""

    UNUSED = 0  # a buffer, or ineligible
    TRAINING = 1  # fits the location of the outcome, and the treatment model
    SUPPORT = 2  # fits the scale of the outcome, and the spatial model
    CALIBRATION = 3  # gives the conformal scores
    TEST = 4  # a target


BAND_ENDS = (0.30, 0.36, 0.50, 0.56, 0.80)  # as shares of the units along the axis
BAND_ROLES = (Role.TRAINING, Role.UNUSED, Role.SUPPORT, Role.UNUSED, Role.CALIBRATION, Role.TEST)
FITTING_SHARES = {Role.TRAINING: 0.40, Role.SUPPORT: 0.15, Role.CALIBRATION: 0.25}
SHARES = FITTING_SHARES | {Role.TEST: 0.20}
TILES_PER_SITE = (9, 100)  # the fewest and the most
SMALLEST_TILE = 9  # units, unless that gives too few tiles
FEWEST_IN_ROLE = 5

TILED_FOLDS = 5
SCATTERED_FOLDS = 4  # fewer will do, since a fold's places still serve as each other's neighbours
SAME_PLACE = 0.2501  # of the spacing: coordinates that were rounded still find their cell


def axis_rank(coords: Floats, site: Ints, turn: float = 0.0) -> Floats:
    """Each unit's rank in (0, 1) along its site's first principal axis.

    The axis is rotated by `turn` of a full circle. `coords` is (unit, 2).
    """
    rank = np.empty(len(coords))
    for site_units in groups(site).values():
        centred = _centred(coords[site_units])
        (xx, xy), (_, yy) = centred.T @ centred
        angle = 0.5 * np.arctan2(2 * xy, xx - yy) + 2 * np.pi * turn
        rank[site_units] = _rank(_along(centred, angle))
    return rank


def band(substrate: Substrate, turn: float = 0.0) -> Ints:
    """Each unit's role, by bands across each site with unused buffers between them.

    Only calibration and test units may touch.
    """
    units = np.flatnonzero(substrate.eligible)
    rank = axis_rank(substrate.coords[units], substrate.site[units], turn)
    roles = _over_all_units(substrate, np.array(BAND_ROLES)[np.searchsorted(BAND_ENDS, rank)])
    # On a small site a buffer can be thinner than a cell. Where two roles then touch, the unit of
    # the earlier role becomes unused.
    pairs = np.array(edges(substrate.graph))
    earlier = np.where(roles[pairs[0]] <= roles[pairs[1]], pairs[0], pairs[1])
    touching = (roles[pairs[0]] != roles[pairs[1]]) & (roles[earlier] < Role.CALIBRATION)
    separated = roles.copy()
    separated[earlier[touching]] = Role.UNUSED
    # Among a few scattered points nearly all touch, and then the buffers alone must do.
    fewest = min((separated == Role.TRAINING).sum(), (separated == Role.SUPPORT).sum())
    return separated if fewest >= FEWEST_IN_ROLE else roles


def interleaved(substrate: Substrate, rng: np.random.Generator) -> Ints:
    """The band split, with its calibration and test units mixed at random."""
    roles = band(substrate)
    mixed = np.flatnonzero(roles >= Role.CALIBRATION)
    for site_units in groups(substrate.site[mixed]).values():
        roles[mixed[site_units]] = rng.permutation(roles[mixed[site_units]])
    return roles


def random(substrate: Substrate, rng: np.random.Generator) -> Ints:
    """Roles at random, unit by unit."""
    site = substrate.site[substrate.eligible]
    return _over_all_units(substrate, assign_roles(np.arange(len(site)), site, SHARES, rng))


def blocks(substrate: Substrate, rng: np.random.Generator) -> Ints:
    """Compact tiles of each role, mixed over each site."""
    site = substrate.site[substrate.eligible]
    tile = tiles(substrate.coords[substrate.eligible], site, rng)
    return _over_all_units(substrate, assign_roles(tile, site, SHARES, rng))


def masked(substrate: Substrate, hidden: Bools, rng: np.random.Generator) -> Ints:
    """The hidden units are the test units. Tiles of the others get the other roles at random."""
    roles = _over_all_units(substrate, np.full(substrate.eligible.sum(), Role.TEST))
    rest = substrate.eligible & ~hidden
    site = substrate.site[rest]
    roles[rest] = assign_roles(tiles(substrate.coords[rest], site, rng), site, FITTING_SHARES, rng)
    return roles


def leave_site_out(substrate: Substrate, site: int) -> Ints:
    """The band split, with every test unit in one site and nothing else there."""
    roles = band(substrate)
    roles[(substrate.site == site) != (roles == Role.TEST)] = Role.UNUSED
    return roles


def tiles(
    coords: Floats, site: Ints, rng: np.random.Generator, count_each: int | None = None
) -> Ints:
    """Each unit's tile. Recursive bisection cuts each site into tiles of equal count.

    The cuts follow two axes at a random angle, and each goes across the piece's longer side.
    `count_each` is the number of tiles in a site, which by default follows its size.
    """
    tile = np.empty(len(coords), np.int64)
    tiles_made = 0
    for site_units in groups(site).values():
        angle = rng.uniform(0, np.pi)
        centred = _centred(coords[site_units])
        rotated = np.column_stack([_along(centred, angle), _along(centred, angle + np.pi / 2)])
        count = count_each or int(np.clip(len(site_units) // SMALLEST_TILE, *TILES_PER_SITE))
        pieces = [(np.arange(len(site_units)), min(count, len(site_units)))]
        while pieces:
            piece, count = pieces.pop()
            if count == 1:
                tile[site_units[piece]] = tiles_made
                tiles_made = tiles_made + 1
                continue
            longer_axis = rotated[piece].std(axis=0).argmax()
            piece = piece[np.argsort(rotated[piece, longer_axis], kind="stable")]
            middle = len(piece) * (count // 2) // count
            pieces.append((piece[:middle], count // 2))
            pieces.append((piece[middle:], count - count // 2))
    return tile


def assign_roles(
    group: Ints, site: Ints, shares: dict[Role, float], rng: np.random.Generator
) -> Ints:
    """Each unit's role, at random and in these shares within each site.

    Units with the same number in `group`, such as those of one tile, get the same role.
    """
    ends = np.cumsum(list(shares.values())) / sum(shares.values())
    roles = np.array(list(shares), np.int8)
    return roles[np.searchsorted(ends, _random_rank(group, site, rng))]


def folds(group: Ints, site: Ints, count: int, rng: np.random.Generator) -> Ints:
    """Each unit's fold, at random and evenly within each site. A `group` shares one fold."""
    return (_random_rank(group, site, rng) * count).astype(int)


class Folds:
    """The folds of a cross-fit, so that no prediction set has seen its own outcome.

    The places that have an outcome are cut into compact tiles, which go to the folds at random.
    Folds are made of places, so that a second row of a cell cannot leak its outcome.
    """

    def __init__(
        self, coords: Floats, site: Ints, rng: np.random.Generator, scattered: bool = False
    ) -> None:
        """Takes the observed units, in spatial order. If `scattered`, each place is a tile."""
        moved = np.diff(np.column_stack([coords, site]), axis=0).any(axis=1)
        is_first = np.append(True, moved)
        self.place_of = np.cumsum(is_first) - 1  # of each observed unit
        self.coords = coords[is_first]
        self.site = site[is_first]
        self.tile = np.arange(len(self.site)) if scattered else tiles(self.coords, self.site, rng)
        self.count = SCATTERED_FOLDS if scattered else TILED_FOLDS
        self.fold = folds(self.tile, self.site, self.count, rng)
        self._index = NeighbourIndex(self.coords, self.site)
        self._same_place_distance = SAME_PLACE * spacing(self.coords, self.site)

    def answering(self, coords: Floats, site: Ints) -> Ints:
        """The fit for each of these rows: the one that never saw an outcome at its place.

        Fit n holds out fold n, and the last fit holds out none.
        """
        found, _ = self._index.nearest(coords, site, 1, within=self._same_place_distance)
        place = found[:, 0]
        return np.where(place >= 0, self.fold[place], self.count)

    def fitting_roles(self, fit: int, rng: np.random.Generator) -> Ints:
        """The role of each observed unit in one fit. The fit's own fold is left unused."""
        rest = self.fold != fit
        roles = np.zeros(len(rest), np.int8)
        roles[rest] = assign_roles(self.tile[rest], self.site[rest], FITTING_SHARES, rng)
        return roles[self.place_of]


def _random_rank(group: Ints, site: Ints, rng: np.random.Generator) -> Floats:
    """The rank in (0, 1) of each unit's group, in a random order of its site's groups."""
    rank = np.empty(len(group))
    for site_units in groups(site).values():
        distinct, group_of = np.unique(group[site_units], return_inverse=True)
        group_rank = (rng.permutation(len(distinct)) + rng.random()) / len(distinct)
        rank[site_units] = group_rank[group_of]
    return rank


def _centred(coords: Floats) -> Floats:
    quantised = quantise_coordinates(coords)
    return quantised - quantised.mean(axis=0)


def _along(centred: Floats, angle: float) -> Floats:
    """Each point's position in the direction `angle`, as a whole number on an arbitrary scale."""
    position = centred @ np.array([np.cos(angle), np.sin(angle)])
    # Rounding makes the ties of a lattice real ties, which break by index on every machine.
    step = 1e-9 * (np.abs(centred).max() or 1.0)
    return np.rint(position / step)


def _rank(values: Floats) -> Floats:
    rank = np.empty(len(values))
    rank[np.argsort(values, kind="stable")] = (np.arange(len(values)) + 0.5) / len(values)
    return rank


def _over_all_units(substrate: Substrate, eligible_roles: Ints) -> Ints:
    """The roles of the eligible units, with UNUSED for all the others."""
    roles = np.zeros(len(substrate), np.int8)
    roles[substrate.eligible] = eligible_roles
    return roles
