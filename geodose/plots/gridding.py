"""Figures of what a build of a substrate kept, and what it left out."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from geodose.gridding.recipe import Rates
from geodose.gridding.vector.layers import KEPT, LayerRows
from geodose.plots.maps import ColourScale, draw_dots, paint
from geodose.plots.style import PALE_GREY, drawing, save_figures, shortened
from geodose.spatial.substrate import Substrate
from geodose.text import slug

LEFT_OUT_COLOURS = ("#D53E00", "#0057A8", "#E69F00", "#7B52AB", "#009E73", "#000000")
STRADDLING_COLOUR = "#D53E00"
MAX_DOTS = 200_000  # of the kept rows, and of those left out for each reason
FEW_ROWS = 2000  # a layer with no more than these gets large dots


def save_gridding_plots(substrate: Substrate, layers: Sequence[LayerRows], folder: Path) -> None:
    """Write a figure for each layer of points or polygons, named after its first column."""
    with drawing():
        figures = {slug(layer.main): _rows_beside_cells(substrate, layer) for layer in layers}
        save_figures(figures, folder)


def _rows_beside_cells(substrate: Substrate, layer: LayerRows) -> Figure:
    cell_size = cast(float, substrate.cell_size)  # gridded layers always have one
    west, south = substrate.coords.min(axis=0) - 2 * cell_size
    east, north = substrate.coords.max(axis=0) + 2 * cell_size
    height_to_width = (north - south) / (east - west)
    panel_height = float(np.clip(5 * height_to_width, 2.5, 8))
    figure_width = 11.0
    if height_to_width > 1:
        figure_width = max(2 * panel_height / height_to_width + 2.5, 8)

    figure = Figure((figure_width, panel_height + 1.8))
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    _draw_rows(left, layer)
    _draw_cells(right, substrate, layer)
    for axes in (left, right):
        axes.set(xlim=(west, east), ylim=(south, north), aspect="equal")
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.locator_params(axis="x", nbins=2)
    left.set_ylabel("metres")
    return figure


def _draw_rows(axes: Axes, layer: LayerRows) -> None:
    """Draw the kept rows in grey, and over them those left out, in a colour for each reason."""
    left_out_colours = cycle(LEFT_OUT_COLOURS)
    handles = []
    for fate, count in layer.fates().items():
        is_kept = fate == KEPT
        colour = PALE_GREY if is_kept else next(left_out_colours)
        area = 2 if is_kept else 5
        if len(layer.fate) <= FEW_ROWS:
            area = 14
        stride = count // MAX_DOTS + 1
        points = layer.points[layer.fate == fate][::stride]
        draw_dots(axes, points, area, color=colour, zorder=1 if is_kept else 2)
        handles.append(Patch(color=colour, label=f"{fate}: {count:,}"))
    kind = "points" if layer.polygons is None else "centroids"
    axes.set_title(f"{shortened(layer.name)}: {kind}")
    _legend(axes, handles)


def _draw_cells(axes: Axes, substrate: Substrate, layer: LayerRows) -> None:
    """Draw the layer's first column on the cells, and mark those that straddle two rates."""
    values = substrate.column(layer.main)
    straddles = np.zeros(len(values), bool)
    if isinstance(layer.settings, Rates):
        straddles = substrate.column(f"{layer.main}_straddles") > 0
    scale = ColourScale("viridis", Normalize(), flagged=STRADDLING_COLOUR)
    painted = paint(
        axes, substrate.coords, values, scale, flagged=straddles, cell_size=substrate.cell_size
    )
    axes.figure.colorbar(painted, ax=axes, label=shortened(layer.main), shrink=0.6)

    missing = ~np.isfinite(values) & ~straddles
    handles = []
    if missing.any():
        handles.append(Patch(color=scale.missing, label=f"no value: {missing.sum():,}"))
    if straddles.any():
        label = f"straddling two rates: {straddles.sum():,}"
        handles.append(Patch(color=scale.flagged, label=label))
    axes.set_title(f"cells of {substrate.cell_size:g} m")
    _legend(axes, handles)


def _legend(axes: Axes, handles: list[Patch]) -> None:
    axes.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=2.5)
