"""Other views of a lattice substrate: coarser cells, or fewer edges."""

from dataclasses import replace

import numpy as np
import pandas as pd

from geodose.errors import InputError
from geodose.spatial import graph as graphs
from geodose.spatial.substrate import Substrate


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
    keep = rng.permutation(substrate.graph.nnz // 2) % 2 == 0
    return replace(substrate, graph=graphs.keep_edges(substrate.graph, keep))


def _cell_size(substrate: Substrate, purpose: str) -> float:
    if substrate.cell_size is None:
        raise InputError(f"{purpose} needs cells on a square lattice, and these units are not.")
    return substrate.cell_size
