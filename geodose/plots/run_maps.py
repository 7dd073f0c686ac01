"""Maps of one replication of real data: each unit's role, and each target's p-value."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from geodose.arrays import Floats
from geodose.design.replication import Replication
from geodose.engine.stored_run import Run
from geodose.plots.results import WIDTH
from geodose.plots.style import short
from geodose.report.studies.answers import first_replication

# In the order of their codes, with the ineligible first.
ROLES = {
    "ineligible": "#4D4D4D",
    "buffer or unused": "#E3E3E3",
    "training": "#88CCEE",
    "support": "#44AA99",
    "calibration": "#DDCC77",
    "test": "#AA4499",
}
PVALUE_COLOURS = ["#D7301F", "#C6DBEF", "#6BAED6", "#2171B5", "#08306B"]
PREFERRED = ("M3", "M6", "M8", "M7")
MOST_SITES = 5
MOST_PIXELS = 500  # along a side
MOST_POINTS = 20_000


def maps(run: Run, configuration: str, learner: str) -> tuple[Figure, str] | None:
    """The figure and its caption, if the configuration has a finished block."""
    if not (fields := first_replication(run, configuration, learner, ["unit", "pvalue"])):
        return None
    experiment, substrate = run.experiment, run.substrate(configuration)
    number = int(fields["replication"])
    roles = Replication(experiment, configuration, number).roles(substrate)
    layers: list[tuple[Floats, dict[str, Any]]] = [
        (np.where(substrate.eligible, roles + 1.0, 0.0), _classes(list(ROLES.values())))
    ]
    caption = f"Roles in replication {number}"
    known = dict(zip(experiment.methods, fields["pvalue"], strict=True))
    method = next((m for m in (*PREFERRED, *known) if np.isfinite(known.get(m, [])).any()), None)
    if method:
        pvalues = np.full(len(substrate), np.nan)
        pvalues[fields["unit"][0].astype(int)] = known[method]
        edges = [0, *np.linspace(experiment.alpha, 1, len(PVALUE_COLOURS))]
        layers.append((pvalues, _classes(PVALUE_COLOURS, edges)))
        caption += f", and {method}'s p-values of the targets' outcomes: red fell outside its set"

    sizes = np.bincount(substrate.site)
    sites = np.sort(np.argsort(-sizes, kind="stable")[: min(MOST_SITES, np.count_nonzero(sizes))])
    if len(sites) < np.count_nonzero(sizes):
        caption += f". Only the {MOST_SITES} largest sites are drawn"
    figure = Figure(figsize=(WIDTH, 4.4 if len(sites) == 1 else 0.6 + 2.4 * len(layers)))
    shape = (1, len(layers)) if len(sites) == 1 else (len(layers), len(sites))
    grid = figure.subplots(*shape, squeeze=False).reshape(len(layers), len(sites))
    for (values, colours), row in zip(layers, grid, strict=True):
        for site, axes in zip(sites, row, strict=True):
            here = substrate.site == site
            drawn = _paint(axes, substrate.coords[here], values[here], substrate.cell_size, colours)
            axes.set(aspect="equal", title=short(substrate.site_names[site], 24) * (len(sites) > 1))
            axes.set_axis_off()
    if method:
        figure.colorbar(drawn, ax=list(grid[1]), label="p-value", shrink=0.7, format="{x:.2f}")
    handles = [Patch(color=colour, label=name) for name, colour in ROLES.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles))
    return figure, f"{caption}."


def _classes(colours: list[str], edges: Any = None) -> dict[str, Any]:
    edges = np.arange(len(colours) + 1) - 0.5 if edges is None else edges
    return {"cmap": ListedColormap(colours), "norm": BoundaryNorm(edges, len(colours), clip=True)}


def _paint(
    axes: Axes, coords: Floats, values: Floats, cell_size: float | None, colours: dict[str, Any]
) -> Any:
    """Draw one site's values, pale where there is none. A large site is thinned first."""
    pale = ROLES["buffer or unused"]
    if cell_size is None:
        kept = np.arange(0, len(coords), -(-len(coords) // MOST_POINTS))
        dots: dict[str, Any] = {"s": np.clip(12_000 / len(kept), 1, 30), "linewidths": 0}
        x, y = coords[kept].T
        axes.scatter(x, y, color=pale, rasterized=True, **dots)
        return axes.scatter(x, y, c=values[kept], rasterized=True, **dots, **colours)
    cells = np.rint((coords - coords.min(axis=0)) / cell_size).astype(int)
    column, row = (cells // (cells.max() // MOST_PIXELS + 1)).T
    land, image = np.full((2, row.max() + 1, column.max() + 1), np.nan)
    known = np.isfinite(values)
    land[row, column], image[row[known], column[known]] = 0, values[known]
    axes.imshow(land, origin="lower", interpolation="none", cmap=ListedColormap([pale]))
    return axes.imshow(image, origin="lower", interpolation="none", **colours)
