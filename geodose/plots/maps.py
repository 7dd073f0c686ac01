"""Values on the map: as pixels where the cells form a lattice, and as dots where they do not."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from geodose.arrays import Bools, Floats
from geodose.io.crs import is_geographic, unwrap
from geodose.io.names import LONGITUDES, axis_name
from geodose.spatial.lattice import find_lattice

MOST_DOSES = 6
MOST_PANELS = 24
PANEL_INCHES = 3.0
WIDEST_INCHES = 12
SPARSEST_LATTICE = 0.02  # of its bounding box; cells any rarer would be too small to see
NO_VALUE, UNBOUNDED = "#d4d4d4", "#8c510a"


class Maps:
    """A panel for each site and dose, or for a spread of the doses if there are many."""

    def __init__(self, sets: pd.DataFrame) -> None:
        start = list(sets.columns).index("row") + 1
        self.names = [str(name) for name in sets.columns[start : start + 2]]
        sets = sets.dropna(subset=self.names)
        crs = sets.attrs.get("crs")
        self.in_degrees = is_geographic(crs) if crs else axis_name(self.names[0]) in LONGITUDES
        sites = self._by_site(sets)
        self.one_site = len(sites) == 1
        doses = _dose_panels(sets, min(MOST_DOSES, MOST_PANELS // len(sites)))
        self.panels = {
            ", ".join(filter(None, (site, dose))): sets[at_site & at_dose]
            for site, at_site in sites.items()
            for dose, at_dose in doses.items()
            if (at_site & at_dose).any()
        }
        self.shown = pd.concat(self.panels.values())
        middle = self._points(self.shown)[:, 1].mean()
        self.aspect = 1 / np.cos(np.radians(middle)) if self.in_degrees else 1.0
        extents = [np.ptp(self._points(rows), axis=0) for rows in self.panels.values()]
        width, height = np.median(extents, axis=0)
        tallness = float(np.clip(height * self.aspect / (width or 1.0), 0.45, 3))
        panel_width = PANEL_INCHES / np.sqrt(tallness)  # so that every shape gets the same area
        most_across = int(WIDEST_INCHES / panel_width)
        if not self.one_site and len(doses) <= most_across:
            most_across -= most_across % len(doses)  # a site's doses stay on one line
            self.across = min(most_across, len(self.panels))
        else:
            self.across = -(-len(self.panels) // -(-len(self.panels) // most_across))
        self.down = -(-len(self.panels) // self.across)
        self.x_ticks = 3 if tallness < 1.5 else 1
        labels = 0.0 if self.one_site else 0.5  # each site's panels have axes of their own
        self.inches = (
            max((panel_width + labels) * self.across + 1.8, 6.5),
            (panel_width * tallness + 0.3 + labels) * self.down + 0.8,
        )

    def draw(self, figure: FigureBase, column: str, **colours: Any) -> ScalarMappable:
        """Cells without a value are grey, and those with an infinite one brown."""
        shared = self.one_site
        grid = figure.subplots(self.down, self.across, sharex=shared, sharey=shared, squeeze=False)
        for spare in grid.flat[len(self.panels) :]:
            spare.remove()
        for axes, (title, rows) in zip(grid.flat, self.panels.items(), strict=False):
            points, values = self._points(rows), rows[column].to_numpy(float, na_value=np.nan)
            ground = ListedColormap([NO_VALUE, UNBOUNDED])
            _paint(axes, points, np.isinf(values) * 1.0, cmap=ground, vmin=0, vmax=1)
            painted = _paint(axes, points, np.where(np.isinf(values), np.nan, values), **colours)
            axes.set_aspect(self.aspect)
            axes.set_title(title, parse_math=False, fontsize="medium")
            axes.set_xlabel(self.names[0], parse_math=False)
            axes.set_ylabel(self.names[1], parse_math=False)
            axes.ticklabel_format(style="plain", useOffset=False)
            axes.xaxis.set_major_locator(MaxNLocator(self.x_ticks, min_n_ticks=1))
            axes.yaxis.set_major_locator(MaxNLocator(4))
            axes.tick_params(labelsize="small")
            if shared:
                axes.label_outer()
        return painted

    def _by_site(self, sets: pd.DataFrame) -> dict[str, Bools]:
        """A mask of rows for each site's panel, by its title.

        Sites get separate panels because they may share coordinates, as plot numbers do. Over
        `MOST_PANELS` sites share one panel if no coordinates clash, and otherwise only the first
        are drawn.
        """
        everywhere = {"": np.ones(len(sets), bool)}
        if "site" not in sets or "site" in self.names:
            return everywhere
        codes, labels = pd.factorize(sets["site"].mask(sets["site"] == ""), sort=True)
        if len(labels) > MOST_PANELS:
            places = sets[self.names].assign(site=codes).drop_duplicates()
            if not places.duplicated(self.names).any():
                return everywhere
        among = f" (of {len(labels)})" * (len(labels) > MOST_PANELS)
        sites = {f"site {name}{among}": codes == n for n, name in enumerate(labels[:MOST_PANELS])}
        return sites if len(sites) > 1 else everywhere

    def _points(self, rows: pd.DataFrame) -> Floats:
        points = rows[self.names].to_numpy(float, copy=True)
        if self.in_degrees:
            points[:, 0] = unwrap(points[:, 0])
        return points


def _dose_panels(sets: pd.DataFrame, most: int) -> dict[str, Bools]:
    treatment, doses = sets.attrs.get("treatment") or "dose", np.unique(sets["dose"].dropna())
    if len(doses) == 1 or sets["row"].duplicated().any():
        shown = np.unique(np.linspace(0, len(doses) - 1, most).round().astype(int))
        return {f"{treatment} = {d:.10g}": sets["dose"].to_numpy() == d for d in doses[shown]}
    return {f"{treatment} by row" if len(doses) else "": np.ones(len(sets), bool)}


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
