"""Cross-fitting: which fit answers a row, so that no set has seen its own outcome.

Spatial splits: which units train, support, calibrate and test.
"""

from enum import IntEnum

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.spatial.graph import edges, groups
from geodose.spatial.neighbours import NeighbourIndex, spacing
from geodose.spatial.quantiser import in_marks
from geodose.spatial.substrate import Substrate


class Role(IntEnum):
    UNUSED = 0  # a buffer, or ineligible
    TRAINING = 1
    SUPPORT = 2
    CALIBRATION = 3
    TEST = 4


BAND_ENDS = (0.30, 0.36, 0.50, 0.56, 0.80)
BAND_ROLES = (Role.TRAINING, Role.UNUSED, Role.SUPPORT, Role.UNUSED, Role.CALIBRATION, Role.TEST)
FITTING_SHARES = {Role.TRAINING: 0.40, Role.SUPPORT: 0.15, Role.CALIBRATION: 0.25}
SHARES = FITTING_SHARES | {Role.TEST: 0.20}
TILES_PER_SITE = (9, 100)
SMALLEST_TILE = 9
FEWEST_IN_ROLE = 5


def axis_rank(coords: Floats, site: Ints, turn: float = 0.0) -> Floats:
    """Rank in (0, 1) along each site's first principal axis, rotated by `turn` of a circle."""
    rank = np.empty(len(coords))
    for members in groups(site).values():
        centred = _centred(coords[members])
        (xx, xy), (_, yy) = centred.T @ centred
        angle = 0.5 * np.arctan2(2 * xy, xx - yy) + 2 * np.pi * turn
        rank[members] = _rank(_along(centred, angle))
    return rank


def band(substrate: Substrate, turn: float = 0.0) -> Ints:
    """Each unit's role, by bands across each site with unused buffers between them.

    Only calibration and test units may touch.
    """
    units = np.flatnonzero(substrate.eligible)
    rank = axis_rank(substrate.coords[units], substrate.site[units], turn)
    roles = _spread(substrate, np.array(BAND_ROLES)[np.searchsorted(BAND_ENDS, rank)])
    # On a small site a buffer can be thinner than a cell. Where two roles then touch, the unit of
    # the earlier role becomes unused.
    pairs = np.array(edges(substrate.graph))
    earlier = np.take_along_axis(pairs, roles[pairs].argmin(axis=0)[None], axis=0)[0]
    touching = (roles[pairs[0]] != roles[pairs[1]]) & (roles[earlier] < Role.CALIBRATION)
    apart = roles.copy()
    apart[earlier[touching]] = Role.UNUSED
    # Among a few scattered points nearly all touch, and then the buffers alone must do.
    fewest = min((apart == Role.TRAINING).sum(), (apart == Role.SUPPORT).sum())
    return apart if fewest >= FEWEST_IN_ROLE else roles


def interleaved(substrate: Substrate, rng: np.random.Generator) -> Ints:
    """The band split, with its calibration and test units mixed at random."""
    roles = band(substrate)
    mixed = np.flatnonzero(roles >= Role.CALIBRATION)
    for members in groups(substrate.site[mixed]).values():
        roles[mixed[members]] = rng.permutation(roles[mixed[members]])
    return roles


def random(substrate: Substrate, rng: np.random.Generator) -> Ints:
    site = substrate.site[substrate.eligible]
    return _spread(substrate, deal(np.arange(len(site)), site, SHARES, rng))


def blocks(substrate: Substrate, rng: np.random.Generator) -> Ints:
    """Compact tiles of each role, mixed over each site."""
    site = substrate.site[substrate.eligible]
    tile = tiles(substrate.coords[substrate.eligible], site, rng)
    return _spread(substrate, deal(tile, site, SHARES, rng))


def masked(substrate: Substrate, hidden: Bools, rng: np.random.Generator) -> Ints:
    """The hidden units are the test units, and tiles of the others are dealt to the other roles."""
    roles = _spread(substrate, np.full(substrate.eligible.sum(), Role.TEST))
    rest = substrate.eligible & ~hidden
    site = substrate.site[rest]
    roles[rest] = deal(tiles(substrate.coords[rest], site, rng), site, FITTING_SHARES, rng)
    return roles


def leave_site_out(substrate: Substrate, site: int) -> Ints:
    """The band split, with every test unit in one site and nothing else there."""
    roles = band(substrate)
    roles[(substrate.site == site) != (roles == Role.TEST)] = Role.UNUSED
    return roles


def tiles(
    coords: Floats, site: Ints, rng: np.random.Generator, count_each: int | None = None
) -> Ints:
    """Cut each site into tiles of equal count, always across a piece's longer side."""
    tile, made = np.empty(len(coords), np.int64), 0
    for members in groups(site).values():
        angle = rng.uniform(0, np.pi)
        centred = _centred(coords[members])
        frame = np.column_stack([_along(centred, angle), _along(centred, angle + np.pi / 2)])
        count = count_each or int(np.clip(len(members) // SMALLEST_TILE, *TILES_PER_SITE))
        pieces = [(np.arange(len(members)), min(count, len(members)))]
        while pieces:
            piece, count = pieces.pop()
            if count == 1:
                tile[members[piece]], made = made, made + 1
                continue
            longer = frame[piece].std(axis=0).argmax()
            piece = piece[np.argsort(frame[piece, longer], kind="stable")]
            middle = len(piece) * (count // 2) // count
            pieces += [(piece[:middle], count // 2), (piece[middle:], count - count // 2)]
    return tile


def deal(lot: Ints, site: Ints, shares: dict[Role, float], rng: np.random.Generator) -> Ints:
    """Each unit's role, at random and in these shares within each site.

    Units with the same number in `lot`, such as those of one tile, get the same role.
    """
    ends = np.cumsum(list(shares.values())) / sum(shares.values())
    return np.array(list(shares), np.int8)[np.searchsorted(ends, _shuffled(lot, site, rng))]


def folds(lot: Ints, site: Ints, count: int, rng: np.random.Generator) -> Ints:
    """Each unit's fold, at random and evenly within each site. Units of one `lot` share a fold."""
    return (_shuffled(lot, site, rng) * count).astype(int)


def _shuffled(lot: Ints, site: Ints, rng: np.random.Generator) -> Floats:
    """The rank in (0, 1) of each unit's lot, in a random order of its site's lots."""
    rank = np.empty(len(lot))
    for members in groups(site).values():
        lots, lot_of = np.unique(lot[members], return_inverse=True)
        rank[members] = ((rng.permutation(len(lots)) + rng.random()) / len(lots))[lot_of]
    return rank


def _centred(coords: Floats) -> Floats:
    marks = in_marks(coords)
    return marks - marks.mean(axis=0)


def _along(centred: Floats, angle: float) -> Floats:
    position = centred @ np.array([np.cos(angle), np.sin(angle)])
    # Rounding makes the ties of a lattice real ties, which break by index on every machine.
    step = 1e-9 * (np.abs(centred).max() or 1.0)
    return np.rint(position / step)


def _rank(values: Floats) -> Floats:
    rank = np.empty(len(values))
    rank[np.argsort(values, kind="stable")] = (np.arange(len(values)) + 0.5) / len(values)
    return rank


def _spread(substrate: Substrate, eligible_roles: Ints) -> Ints:
    roles = np.zeros(len(substrate), np.int8)
    roles[substrate.eligible] = eligible_roles
    return roles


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
        self.tile = np.arange(len(self.site)) if scattered else tiles(self.coords, self.site, rng)
        self.count = SCATTERED_FOLDS if scattered else TILED_FOLDS
        self.fold = folds(self.tile, self.site, self.count, rng)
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
        roles[rest] = deal(self.tile[rest], self.site[rest], FITTING_SHARES, rng)
        return roles[self.place_of]
