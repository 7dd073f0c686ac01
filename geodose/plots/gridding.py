"""Pictures of what a build of a substrate kept, and what it left out."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from geodose.arrays import Floats
from geodose.gridding.recipe import Rates
from geodose.gridding.vector.layers import KEPT, LayerRows
from geodose.plots.style import drawing, save_figures, short
from geodose.spatial.substrate import Substrate
from geodose.text import slug

LEFT_OUT = ("#D53E00", "#0057A8", "#E69F00", "#7B52AB", "#009E73", "#000000")
PALE, STRADDLING = "#cfcfcf", "#D53E00"
MOST_POINTS = 200_000  # drawn of each kind
SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def save_gridding_plots(substrate: Substrate, layers: Sequence[LayerRows], folder: Path) -> None:
    """A figure for each layer of points or polygons, named after its first column."""
    with drawing():
        save_figures({slug(layer.main): _figure(substrate, layer) for layer in layers}, folder)


def _figure(substrate: Substrate, layer: LayerRows) -> Figure:
    size = cast(float, substrate.cell_size)
    low, high = substrate.coords.min(axis=0) - 2 * size, substrate.coords.max(axis=0) + 2 * size
    across, up = high - low
    height = float(np.clip(5 * up / across, 2.5, 8))
    figure = Figure((max(2 * height * across / up + 2.5, 8) if up > across else 11, height + 1.8))
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    _draw_rows(left, layer)
    _draw_cells(right, substrate, layer, size)
    for axes in (left, right):
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.locator_params(axis="x", nbins=2)
    left.set_ylabel("metres")
    return figure


def _draw_rows(axes: Axes, layer: LayerRows) -> None:
    colours, handles = cycle(LEFT_OUT), []
    for fate, count in layer.fates().items():
        points = layer.points[layer.fate == fate][:: count // MOST_POINTS + 1]
        colour, area = (PALE, 2) if fate == KEPT else (next(colours), 5)
        area = area if len(layer.fate) > 2000 else 14
        axes.scatter(
            points[:, 0],
            points[:, 1],
            s=area,
            color=colour,
            linewidths=0,
            zorder=1 + (fate != KEPT),
        )
        handles.append(Patch(color=colour, label=f"{fate}: {count:,}"))
    axes.set_title(f"{short(layer.name)}: {'points' if layer.polygons is None else 'centroids'}")
    _legend(axes, handles)


def _draw_cells(axes: Axes, substrate: Substrate, layer: LayerRows, size: float) -> None:
    values = substrate.column(layer.main)
    corners: Floats = substrate.coords[:, None] + size * SQUARE
    known, straddles = np.isfinite(values), np.zeros(len(values), bool)
    if isinstance(layer.settings, Rates):
        straddles = substrate.column(f"{layer.main}_straddles") > 0
    cells = PolyCollection(
        list(corners[known]), array=values[known], linewidths=0, antialiased=False
    )
    axes.add_collection(cells)
    axes.figure.colorbar(cells, ax=axes, label=short(layer.main), shrink=0.6)
    handles = []
    for label, chosen, colour in (
        ("no value", ~known & ~straddles, PALE),
        ("straddling two rates", straddles, STRADDLING),
    ):
        if chosen.any():
            axes.add_collection(PolyCollection(list(corners[chosen]), color=colour, linewidths=0))
            handles.append(Patch(color=colour, label=f"{label}: {chosen.sum():,}"))
    axes.set_title(f"cells of {size:g} m")
    _legend(axes, handles)


def _legend(axes: Axes, handles: list[Patch]) -> None:
    axes.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=2.5)
