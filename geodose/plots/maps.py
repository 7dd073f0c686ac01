"""Values on a map: as pixels where the cells form a lattice, and as dots where they do not.

`paint` draws one panel of any map. `MapPanels` lays out the panels for a table of sets.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, Normalize
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from geodose.arrays import Bools, Floats
from geodose.io.crs import is_geographic, unwrap
from geodose.io.names import LONGITUDES, axis_name
from geodose.plots.style import BROWN, PALE_GREY, panel_grid
from geodose.spatial.lattice import Lattice, find_lattice

MIN_LATTICE_FILL = 0.02  # of its bounding box; sparser cells would be too small to see
MAX_THINNED_PIXELS = 500  # along a side
MAX_THINNED_DOTS = 20_000
TOTAL_DOT_AREA = 14_000  # in square points, shared among a panel's dots

MAX_DOSES = 6
MAX_PANELS = 24
PANEL_INCHES = 3.0  # the side of a square panel
MAX_ROW_INCHES = 12


@dataclass(frozen=True)
class ColourScale:
    """How `paint` colours cells: by value, or as `missing` or `flagged` if they show none."""

    cmap: str | Colormap
    norm: Normalize
    missing: str = PALE_GREY
    flagged: str = BROWN

    @classmethod
    def of_classes(
        cls, colours: Sequence[str], edges: Sequence[float] | None = None, missing: str = PALE_GREY
    ) -> "ColourScale":
        """A colour for each bin between `edges`, or by default for each of the codes 0, 1, ..."""
        if edges is None:
            edges = [code - 0.5 for code in range(len(colours) + 1)]
        norm = BoundaryNorm(edges, len(colours), clip=True)
        return cls(ListedColormap(list(colours)), norm, missing)


def paint(
    axes: Axes,
    points: Floats,
    values: Floats,
    scale: ColourScale,
    *,
    flagged: Bools | None = None,
    cell_size: float | None = None,
    thin: bool = False,
) -> ScalarMappable:
    """Draw a value at each point, in the points' own coordinates.

    Args:
        axes: The panel to draw in.
        points: (cell, 2).
        values: (cell,). NaN gets the colour `scale.missing`.
        scale: The colours.
        flagged: (cell,). These cells get the colour `scale.flagged`, whatever their value.
        cell_size: The side of the cells, if they are known to lie on a square lattice.
            Otherwise a lattice is looked for.
        thin: Merge the cells of a large lattice, and draw only some of many dots. A merged cell
            shows one of its values, so that a few values among many missing ones stay visible.

    Returns:
        The layer of values, for a colour bar.
    """
    if flagged is None:
        flagged = np.zeros(len(points), bool)
    values = np.where(flagged, np.nan, values)
    # Every cell is drawn as missing or flagged first. The values then cover those that have one.
    background = flagged.astype(float)
    background_scale = ColourScale.of_classes([scale.missing, scale.flagged])

    lattice = find_lattice(points) if cell_size is None else _square_lattice(points, cell_size)
    if lattice is not None and thin:
        lattice = _coarsened(lattice)
    if lattice is not None and _fill(lattice) >= MIN_LATTICE_FILL:
        _draw_pixels(axes, lattice, background, background_scale)
        return _draw_pixels(axes, lattice, values, scale)

    stride = math.ceil(len(points) / MAX_THINNED_DOTS) if thin else 1
    points = points[::stride]
    area = float(np.clip(TOTAL_DOT_AREA / len(points), 0.5, 40))
    draw_dots(axes, points, area, c=background[::stride], **_keywords(background_scale))
    return draw_dots(axes, points, area, c=values[::stride], **_keywords(scale))


def draw_dots(axes: Axes, points: Floats, area: float, **style: Any) -> ScalarMappable:
    """Draw (point, 2) as dots of `area` square points. `style` goes to `Axes.scatter`."""
    x, y = points.T
    return axes.scatter(x, y, s=area, linewidths=0, rasterized=True, **style)


def _draw_pixels(
    axes: Axes, lattice: Lattice, values: Floats, scale: ColourScale
) -> ScalarMappable:
    counts = lattice.cells.max(axis=0) + 1
    has_value = ~np.isnan(values)
    column, row = lattice.cells[has_value].T
    image = np.full(counts[::-1], np.nan)
    image[row, column] = values[has_value]
    west, south = lattice.origin - lattice.step / 2
    east, north = lattice.origin + lattice.step * (counts - 0.5)
    extent = (west, east, south, north)
    return axes.imshow(
        image, origin="lower", extent=extent, interpolation="none", **_keywords(scale)
    )


def _keywords(scale: ColourScale) -> dict[str, Any]:
    return {"cmap": scale.cmap, "norm": scale.norm}


def _square_lattice(points: Floats, cell_size: float) -> Lattice:
    origin = points.min(axis=0)
    cells = np.rint((points - origin) / cell_size).astype(int)
    return Lattice(cells=cells, origin=origin, step=np.full(2, float(cell_size)))


def _coarsened(lattice: Lattice) -> Lattice:
    """The lattice with square groups of cells merged, to at most `MAX_THINNED_PIXELS` a side."""
    factor = lattice.cells.max() // MAX_THINNED_PIXELS + 1
    origin = lattice.origin + lattice.step * (factor - 1) / 2
    return Lattice(cells=lattice.cells // factor, origin=origin, step=lattice.step * factor)


def _fill(lattice: Lattice) -> float:
    """The number of points for each cell of the lattice's bounding box."""
    return len(lattice.cells) / np.prod(lattice.cells.max(axis=0) + 1.0)


class MapPanels:
    """The layout of a map of sets: a panel for each site and dose.

    Of many doses, only an evenly spread few are drawn.

    Attributes:
        shown: The rows of the sets that the panels draw.
        inches: The width and height that the figure needs.
    """

    def __init__(self, sets: pd.DataFrame) -> None:
        # The coordinates keep the user's names. They are the two columns after `row`.
        start = list(sets.columns).index("row") + 1
        self._coordinates = [str(name) for name in sets.columns[start : start + 2]]
        sets = sets.dropna(subset=self._coordinates)
        crs = sets.attrs.get("crs")
        if crs:
            self._in_degrees = is_geographic(crs)
        else:
            self._in_degrees = axis_name(self._coordinates[0]) in LONGITUDES

        sites = _site_masks(sets, self._coordinates)
        doses = _dose_masks(sets, most=min(MAX_DOSES, MAX_PANELS // len(sites)))
        self._one_site = len(sites) == 1
        self._panels: dict[str, pd.DataFrame] = {}
        for site_title, at_site in sites.items():
            for dose_title, at_dose in doses.items():
                if (at_site & at_dose).any():
                    title = ", ".join(part for part in (site_title, dose_title) if part)
                    self._panels[title] = sets[at_site & at_dose]
        self.shown = pd.concat(self._panels.values())

        self._aspect = 1.0
        if self._in_degrees:  # a degree of longitude shrinks with the cosine of the latitude
            latitude = self._points(self.shown)[:, 1].mean()
            self._aspect = 1 / np.cos(np.radians(latitude))
        self._lay_out(dose_count=len(doses))

    def draw(self, figure: FigureBase, column: str, scale: ColourScale) -> ScalarMappable:
        """Paint a column in every panel, with infinite values flagged. Returns the last layer."""
        grid = panel_grid(figure, len(self._panels), self._columns, shared=self._one_site)
        for axes, (title, rows) in zip(grid, self._panels.items(), strict=True):
            values = rows[column].to_numpy(float, na_value=np.nan)
            layer = paint(axes, self._points(rows), values, scale, flagged=np.isinf(values))
            self._label(axes, title)
        return layer

    def _lay_out(self, dose_count: int) -> None:
        """Choose the number of columns and the figure's size from the shape of a typical panel."""
        extents = [np.ptp(self._points(rows), axis=0) for rows in self._panels.values()]
        width, height = np.median(extents, axis=0)
        height_to_width = float(np.clip(height * self._aspect / (width or 1.0), 0.45, 3))
        panel_width = PANEL_INCHES / np.sqrt(height_to_width)  # every shape gets the same area
        panel_height = panel_width * height_to_width
        self._x_ticks = 3 if height_to_width < 1.5 else 1

        count = len(self._panels)
        max_columns = int(MAX_ROW_INCHES / panel_width)
        if not self._one_site and dose_count <= max_columns:
            max_columns -= max_columns % dose_count  # a site's doses stay in one row
            self._columns = min(max_columns, count)
        else:
            fewest_rows = math.ceil(count / max_columns)
            self._columns = math.ceil(count / fewest_rows)
        rows = math.ceil(count / self._columns)

        label_inches = 0.0 if self._one_site else 0.5  # each site's panels have their own axes
        self.inches = (
            max((panel_width + label_inches) * self._columns + 1.8, 6.5),
            (panel_height + 0.3 + label_inches) * rows + 0.8,
        )

    def _label(self, axes: Axes, title: str) -> None:
        axes.set_aspect(self._aspect)
        axes.set_title(title, parse_math=False, fontsize="medium")
        axes.set_xlabel(self._coordinates[0], parse_math=False)
        axes.set_ylabel(self._coordinates[1], parse_math=False)
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.xaxis.set_major_locator(MaxNLocator(self._x_ticks, min_n_ticks=1))
        axes.yaxis.set_major_locator(MaxNLocator(4))
        axes.tick_params(labelsize="small")
        if self._one_site:
            axes.label_outer()

    def _points(self, rows: pd.DataFrame) -> Floats:
        points = rows[self._coordinates].to_numpy(float, copy=True)
        if self._in_degrees:
            points[:, 0] = unwrap(points[:, 0])
        return points


def _site_masks(sets: pd.DataFrame, coordinates: list[str]) -> dict[str, Bools]:
    """A mask of rows for each site's panel, by its title.

    Sites get separate panels because they may share coordinates, as plot numbers do. More than
    `MAX_PANELS` sites share one panel if no coordinates clash, and otherwise only the first are
    drawn.
    """
    one_panel = {"": np.ones(len(sets), bool)}
    if "site" not in sets or "site" in coordinates:
        return one_panel
    codes, names = pd.factorize(sets["site"].mask(sets["site"] == ""), sort=True)
    if len(names) <= 1:
        return one_panel
    suffix = ""
    if len(names) > MAX_PANELS:
        places = sets[coordinates].assign(site=codes).drop_duplicates()
        if not places.duplicated(coordinates).any():
            return one_panel
        suffix = f" (of {len(names)})"
    return {f"site {name}{suffix}": codes == code for code, name in enumerate(names[:MAX_PANELS])}


def _dose_masks(sets: pd.DataFrame, most: int) -> dict[str, Bools]:
    """A mask of rows for each of at most `most` doses' panels, by its title."""
    treatment = sets.attrs.get("treatment") or "dose"
    doses = np.unique(sets["dose"].dropna())
    all_rows = np.ones(len(sets), bool)
    if len(doses) == 0:
        return {"": all_rows}
    if len(doses) > 1 and not sets["row"].duplicated().any():  # each row has a dose of its own
        return {f"{treatment} by row": all_rows}
    shown = np.unique(np.linspace(0, len(doses) - 1, most).round().astype(int))
    return {f"{treatment} = {dose:.10g}": sets["dose"].to_numpy() == dose for dose in doses[shown]}
