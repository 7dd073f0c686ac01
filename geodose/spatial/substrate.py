"""The substrate: spatial units, what is known of them, and their graph.

Studies also use variants of a lattice substrate, with coarser cells or with fewer edges.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import InputError, suggest
from geodose.spatial import graph as graphs
from geodose.spatial.graph import Graph


@dataclass(frozen=True, eq=False)
class Cells:
    """The units that a model is asked about, with their pretreatment features. Units may repeat."""

    unit: Ints  # index into the substrate
    features: Floats  # (cell, feature)

    def __len__(self) -> int:
        return len(self.unit)

    def __getitem__(self, chosen: Ints | Bools | slice) -> "Cells":
        return Cells(self.unit[chosen], self.features[chosen])

    def with_dose(self, dose: Floats | None) -> Floats:
        """The matrix that an outcome model sees: the features, then the dose."""
        return self.features if dose is None else np.column_stack([self.features, dose])


@dataclass(frozen=True, eq=False)
class Substrate:
    """Units in spatial order, so that any run of indices is a compact patch of one site."""

    coords: Floats  # (unit, 2), on a plane
    site: Ints  # index into site_names
    site_names: tuple[str, ...]
    columns: pd.DataFrame  # float64; NaN where unknown
    graph: Graph
    eligible: Bools  # passed every quality screen
    row: Ints  # position in the user's source
    cell_size: float | None = None  # None for scattered points and polygons
    crs: str | None = None
    attrs: dict[str, Any] = field(default_factory=dict)  # JSON; "label" names it in results

    @classmethod
    def build(
        cls,
        coords: Floats,
        columns: Mapping[str, Any] | pd.DataFrame,
        *,
        site: Sequence[Any] | np.ndarray | None = None,
        graph: Graph | None = None,
        eligible: Bools | None = None,
        row: Ints | None = None,
        cell_size: float | None = None,
        crs: str | None = None,
        attrs: Mapping[str, Any] | None = None,
        framing: Bools | None = None,
    ) -> "Substrate":
        """A substrate from arrays in any order, which it puts in spatial order.

        Args:
            coords: (unit, 2), on a plane.
            columns: Numeric columns by name, each (unit,).
            site: Each unit's site label. By default there is one site.
            graph: By default queen contiguity if there is a `cell_size`, else nearest neighbours.
            eligible: Whether each unit passed the quality screens. By default all did.
            row: Each unit's position in the user's source. By default its position here.
            cell_size: The side of a cell, if the units lie on a square lattice.
            crs: The coordinate reference system of `coords`.
            attrs: Metadata that JSON can hold.
            framing: Marks the units whose bounding box anchors the spatial order, so that the
                others cannot change their order. By default all.
        """
        coords = np.asarray(coords, float)
        size = len(coords)
        if size == 0:
            raise InputError("There are no units to work on. Check the input and its filters.")
        labels = np.full(size, "site") if site is None else np.asarray(site)
        codes, names = pd.factorize(labels, sort=True)
        if graph is None and cell_size:
            graph = graphs.queen(coords, codes, cell_size)
        elif graph is None:
            graph = graphs.nearest_neighbours(coords, codes)
        unordered = cls(
            coords=coords,
            site=codes.astype(np.int32),
            site_names=tuple(map(str, names)),
            columns=pd.DataFrame(
                {name: np.asarray(columns[name], float) for name in columns}, index=range(size)
            ),
            graph=graph,
            eligible=np.ones(size, bool) if eligible is None else np.asarray(eligible, bool),
            row=np.arange(size) if row is None else np.asarray(row),
            cell_size=cell_size,
            crs=crs,
            attrs=dict(attrs or {}),
        )
        return unordered.take(np.lexsort((z_order(coords, framing), codes)))

    def __len__(self) -> int:
        return len(self.coords)

    def take(self, units: Ints) -> "Substrate":
        """These units, and the edges among them."""
        graph = self.graph[units][:, units]
        graph.sort_indices()
        return replace(
            self,
            coords=self.coords[units],
            site=self.site[units],
            columns=self.columns.iloc[units].reset_index(drop=True),
            graph=graph,
            eligible=self.eligible[units],
            row=self.row[units],
        )

    def column(self, name: str) -> Floats:
        if name not in self.columns:
            raise InputError(f"The substrate has no column {name!r}. {suggest(name, self.columns)}")
        return self.columns[name].to_numpy()

    def features(self, units: Ints, names: Sequence[str]) -> Floats:
        """A (unit, feature) matrix."""
        values = np.empty((len(units), len(names)))
        for position, name in enumerate(names):
            values[:, position] = self.column(name)[units]
        return values

    def first_alike(self, units: Ints, names: Sequence[str]) -> Ints:
        """For each of `units`, the first of those with the same place and values of `names`.

        Only consecutive units are compared, so `units` must ascend.
        """
        differs = np.diff(self.coords[units], axis=0).any(axis=1) | (np.diff(self.site[units]) != 0)
        same_place = np.flatnonzero(~differs)
        before = self.features(units[same_place], names)
        after = self.features(units[same_place + 1], names)
        both_missing = np.isnan(before) & np.isnan(after)
        differs[same_place] = ((before != after) & ~both_missing).any(axis=1)
        starts = np.append(True, differs)[: len(units)]
        return units[starts][np.cumsum(starts) - 1]

    def neighbours(self, units: Ints) -> Ints:
        """A row of neighbours for each of these units, padded with -1."""
        return self._neighbour_table[units]

    @cached_property
    def _neighbour_table(self) -> Ints:
        return graphs.padded(self.graph)


def z_order(coords: Floats, framing: Bools | None = None) -> Ints:
    """Each point's position along a Morton curve, which keeps near points near in the order.

    The position interleaves the bits of the two coordinates, counted within the bounding box of the
    points that `framing` marks.
    """
    frame = coords if framing is None else coords[framing]
    span = float(np.ptp(frame, axis=0).max()) or 1.0
    # 24 bits span the frame, and the other seven leave room for points far outside it.
    cells = np.floor((coords - frame.min(axis=0)) / span * (2**24 - 1)) + 2**30
    east, north = np.clip(cells, 0, 2**31 - 1).astype(np.int64).T
    return _spaced_out(east) | (_spaced_out(north) << 1)


def coarsen(substrate: Substrate, factor: int = 2) -> Substrate:
    """Cells `factor` times as wide, anchored at the origin of the CRS.

    A cell takes the mean of the children it has, and is eligible only if all of them are.
    """
    size = factor * _cell_size(substrate, "coarsen")
    keys = np.column_stack([substrate.site, np.floor(substrate.coords / size)])
    parents, parent_of = np.unique(keys, axis=0, return_inverse=True)
    return Substrate.build(
        (parents[:, 1:] + 0.5) * size,
        substrate.columns.groupby(parent_of).mean(),
        site=np.array(substrate.site_names)[parents[:, 0].astype(int)],
        eligible=pd.Series(substrate.eligible).groupby(parent_of).all().to_numpy(),
        cell_size=size,
        crs=substrate.crs,
        attrs=substrate.attrs,
    )


def with_rook_graph(substrate: Substrate) -> Substrate:
    """The same cells without their corner edges."""
    first, second = graphs.edges(substrate.graph)
    steps = np.abs(substrate.coords[first] - substrate.coords[second])
    shares_side = steps.min(axis=1) < _cell_size(substrate, "the rook graph") / 2
    return replace(substrate, graph=graphs.keep_edges(substrate.graph, shares_side))


def with_half_the_edges(substrate: Substrate, rng: np.random.Generator) -> Substrate:
    """The same cells with a random half of their edges."""
    keep = rng.permutation(substrate.graph.nnz // 2) % 2 == 0
    return replace(substrate, graph=graphs.keep_edges(substrate.graph, keep))


def _spaced_out(bits: Ints) -> Ints:
    """The numbers with a zero inserted between each two bits, ready to be interleaved."""
    for shift, mask in (
        (16, 0x0000FFFF0000FFFF),
        (8, 0x00FF00FF00FF00FF),
        (4, 0x0F0F0F0F0F0F0F0F),
        (2, 0x3333333333333333),
        (1, 0x5555555555555555),
    ):
        bits = (bits | bits << shift) & mask
    return bits


def _cell_size(substrate: Substrate, purpose: str) -> float:
    if substrate.cell_size is None:
        raise InputError(f"{purpose} needs cells on a square lattice, and these units are not.")
    return substrate.cell_size
