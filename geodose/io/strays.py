"""Stray GPS fixes: a few places that lie far from all the land."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geodose.arrays import Bools, Floats
from geodose.errors import NAMED_ROWS
from geodose.io.crs import unwrap
from geodose.io.table import Table

FAR = 20  # diagonals of the box that holds the middle 80% of the places
FEWEST_PLACES = 20  # from which to tell where the land is
FEWEST_IN_A_FIELD = 10  # far places that lie together are another field


@dataclass(frozen=True, eq=False)
class Fence:
    """A wide circle around most of the places."""

    middle: Floats
    radius: float
    in_degrees: bool
    # However wide the land, 0 N 0 E is at sea, unless a global lattice passes through it.
    excludes_origin: bool

    @classmethod
    def around(cls, points: Floats, in_degrees: bool) -> "Fence":
        places = distinct_places(points)
        excludes_origin = in_degrees and bool(((places[:, 0] == 0) == (places[:, 1] == 0)).all())
        if len(places) < FEWEST_PLACES:
            return cls(np.zeros(2), np.inf, in_degrees, excludes_origin)
        east = unwrap(places[:, 0]) if in_degrees else places[:, 0]
        low, high = np.quantile(np.column_stack([east, places[:, 1]]), [0.1, 0.9], axis=0)
        radius = FAR * float(np.linalg.norm(high - low))
        return cls((low + high) / 2, radius, in_degrees, excludes_origin)

    def excludes(self, points: Floats) -> Bools:
        east, north = (points - self.middle).T
        east = (east + 180) % 360 - 180 if self.in_degrees else east
        at_origin = self.excludes_origin & (points == 0).all(axis=1)
        return at_origin | (np.hypot(east, north) > self.radius)

    def strays(self, far: Floats, of_a_far_site: Bools) -> Floats:
        """Those of these excluded points that are no land, each once."""
        places = distinct_places(far)
        if not len(places):
            return places
        alone = KDTree(places).query(places, [FEWEST_IN_A_FIELD])[0][:, 0] > self.radius
        # A receiver without a fix reports zeros, and may do so many times.
        alone |= self.in_degrees & ((places[:, 0] == 0) | (places[:, 1] == 0))
        at_zero = np.abs(places).max(axis=1) < 0.01
        return places[at_zero | (alone & ~is_among(places, far[of_a_far_site]))]


def distinct_places(points: Floats) -> Floats:
    return pd.DataFrame(points).dropna().drop_duplicates().to_numpy(float)


def is_among(points: Floats, places: Floats) -> Bools:
    return np.isin(points[:, 0] + 1j * points[:, 1], places[:, 0] + 1j * places[:, 1])


def find_strays(points: Floats, in_degrees: bool, site: pd.Categorical | None = None) -> Floats:
    """The stray places among these points."""
    fence = Fence.around(points, in_degrees)
    far = fence.excludes(points)
    codes = np.zeros(len(points), int) if site is None else site.codes
    return fence.strays(points[far], ~np.isin(codes[far], codes[~far]))


def without_places(table: Table, coords: tuple[str, str], rows: Bools) -> Table:
    """These rows stay, for the output has a row for each, but nothing is drawn or laid there."""
    if not rows.any():
        return table
    frame = table.frame.assign(**{name: table.frame[name].mask(rows) for name in coords})
    geometry = table.geometry
    if geometry is not None:
        geometry = geometry.copy()
        geometry[rows] = None
    return replace(table, frame=frame, geometry=geometry, strays=rows)


def stray_notes(points: Floats, rows: np.ndarray | None = None) -> list[str]:
    """`rows` are those of the `points`, where they are known."""
    if not len(points):
        return []
    named = [f"({x:.10g}, {y:.10g})" for x, y in points[:NAMED_ROWS]]
    if rows is not None:
        named = [f"data row {row + 1} at {place}" for row, place in zip(rows, named, strict=False)]
    rest = f", and {len(points) - len(named):,} more" * (len(points) > len(named))
    return [
        f"Warning: left out stray fixes, which lie far from the land: {', '.join(named)}{rest}. "
        "If they are real places, give --keep-strays."
    ]
