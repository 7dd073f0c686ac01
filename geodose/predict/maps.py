"""Values on the map: as pixels where the cells form a lattice, and as dots where they do not."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from geodose.arrays import Floats
from geodose.io.crs import is_geographic, unwrap
from geodose.io.names import LONGITUDES, axis_name
from geodose.spatial.lattice import find_lattice

MOST_PANELS = 6
PANEL_INCHES = 3.0
WIDEST_INCHES = 12
SPARSEST_LATTICE = 0.02  # of its bounding box; cells any rarer would be too small to see
NO_VALUE = "#d4d4d4"


class Maps:
    """A panel for each dose, or for a spread of them if there are many."""

    def __init__(self, sets: pd.DataFrame) -> None:
        start = list(sets.columns).index("row") + 1
        self.names = [str(name) for name in sets.columns[start : start + 2]]
        sets = sets.dropna(subset=self.names)
        crs = sets.attrs.get("crs")
        self.in_degrees = is_geographic(crs) if crs else axis_name(self.names[0]) in LONGITUDES
        treatment, doses = sets.attrs.get("treatment") or "dose", np.unique(sets["dose"].dropna())
        if len(doses) == 1 or sets["row"].duplicated().any():
            shown = np.unique(np.linspace(0, len(doses) - 1, MOST_PANELS).round().astype(int))
            self.panels = {f"{treatment} = {d:.10g}": sets[sets["dose"] == d] for d in doses[shown]}
        else:
            self.panels = {f"{treatment} by row" if len(doses) else "": sets}
        self.shown = pd.concat(self.panels.values())
        points = self._points(self.shown)
        self.aspect = 1 / np.cos(np.radians(points[:, 1].mean())) if self.in_degrees else 1.0
        width, height = np.ptp(points, axis=0)
        tallness = float(np.clip(height * self.aspect / (width or 1.0), 0.45, 3))
        panel_width = PANEL_INCHES / np.sqrt(tallness)  # so that every shape gets the same area
        self.down = -(-len(self.panels) // int(WIDEST_INCHES / panel_width))
        self.across = -(-len(self.panels) // self.down)
        self.x_ticks = 3 if tallness < 1.5 else 1
        self.inches = (
            max(panel_width * self.across + 1.8, 6.5),
            (panel_width * tallness + 0.3) * self.down + 0.8,
        )

    def draw(self, figure: FigureBase, column: str, **colours: Any) -> ScalarMappable:
        """Cells without a value are grey."""
        grid = figure.subplots(self.down, self.across, sharex=True, sharey=True, squeeze=False)
        for spare in grid.flat[len(self.panels) :]:
            spare.remove()
        for axes, (title, rows) in zip(grid.flat, self.panels.items(), strict=False):
            points, values = self._points(rows), rows[column].to_numpy(float, na_value=np.nan)
            _paint(axes, points, np.zeros(len(points)), cmap=ListedColormap([NO_VALUE]))
            painted = _paint(axes, points, values, **colours)
            axes.set_aspect(self.aspect)
            axes.set_title(title, parse_math=False, fontsize="medium")
            axes.set_xlabel(self.names[0], parse_math=False)
            axes.set_ylabel(self.names[1], parse_math=False)
            axes.ticklabel_format(style="plain", useOffset=False)
            axes.xaxis.set_major_locator(MaxNLocator(self.x_ticks, min_n_ticks=1))
            axes.yaxis.set_major_locator(MaxNLocator(4))
            axes.tick_params(labelsize="small")
            axes.label_outer()
        return painted

    def _points(self, rows: pd.DataFrame) -> Floats:
        points = rows[self.names].to_numpy(float, copy=True)
        if self.in_degrees:
            points[:, 0] = unwrap(points[:, 0])
        return points


def _paint(axes: Axes, points: Floats, values: Floats, **colours: Any) -> ScalarMappable:
    lattice = find_lattice(points)
    if lattice is None or len(points) < SPARSEST_LATTICE * np.prod(lattice.cells.max(axis=0) + 1.0):
        size = float(np.clip(14_000 / len(points), 0.5, 40))
        x, y = points.T
        return axes.scatter(x, y, c=values, s=size, linewidths=0, rasterized=True, **colours)
    counts = lattice.cells.max(axis=0) + 1
    image = np.full(counts[::-1], np.nan)
    image[lattice.cells[:, 1], lattice.cells[:, 0]] = values
    west, south = lattice.origin - lattice.step / 2
    east, north = lattice.origin + lattice.step * (counts - 0.5)
    extent = west, east, south, north
    return axes.imshow(image, origin="lower", extent=extent, interpolation="nearest", **colours)
