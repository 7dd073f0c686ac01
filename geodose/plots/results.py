"""The figures of a run's report.

Unless a function says otherwise, its table has the rows of one learner. `aim` is the nominal
coverage, 1 - alpha.
"""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from geodose.arrays import Floats, Ints
from geodose.plots.maps import ColourScale, paint
from geodose.plots.style import Palette, panel_grid, shortened
from geodose.spatial.substrate import Substrate

FIGURE_INCHES = 10  # the width of every figure
AIM_LINE: dict = {"color": "black", "linestyle": "--", "linewidth": 0.8, "zorder": 1}

STRATUM_TITLES = {
    "site": "site",
    "band": "band",
    "dose": "dose",
    "distance": "spacings from calibration",
}
MAX_STRATA = 24
MIN_GAP = 1e-10  # smaller p-value gaps are drawn here, since the axis is logarithmic

TRUE_CURVE = "true"  # in the column `method` of a table of curves
MAX_CURVE_COLUMNS = 4

# The ineligible units first, and then the roles in the order of their codes.
ROLE_COLOURS = {
    "ineligible": "#4D4D4D",
    "buffer or unused": "#E3E3E3",
    "training": "#88CCEE",
    "support": "#44AA99",
    "calibration": "#DDCC77",
    "test": "#AA4499",
}
PVALUE_COLOURS = ("#D7301F", "#C6DBEF", "#6BAED6", "#2171B5", "#08306B")  # the first is below alpha


def coverage_against_width(summary: pd.DataFrame, palette: Palette, aim: float) -> Figure:
    """A small mark for each configuration and method, and a large one for each method's mean."""
    figure = Figure(figsize=(FIGURE_INCHES, 4.2))
    axes = figure.subplots()
    for method, rows in summary.groupby("method", sort=False):
        style = palette.style(str(method))
        width = rows["mean_width"]
        coverage = rows["coverage"]
        axes.plot(width, coverage, linestyle="", markersize=4, alpha=0.45, **style)
        axes.plot(width.mean(), coverage.mean(), markersize=11, mec="white", zorder=3, **style)
    axes.axhline(aim, **AIM_LINE)
    axes.set(xlabel="mean width", ylabel="coverage of returned sets")
    _scale_width_axis(axes, "x", summary["mean_width"])
    palette.legend(figure, _methods(summary))
    return figure


def by_configuration(summary: pd.DataFrame, palette: Palette, aim: float) -> Figure:
    """Coverage, local coverage, width and refusals, with a row for each configuration."""
    names = list(summary["configuration"].unique())
    methods = _methods(summary)
    summary = summary.assign(refused=1 - summary["return_rate"])
    row_inches = max(0.05 * len(methods), 0.3, min(2.2 / len(names), 0.8))
    figure = Figure(figsize=(FIGURE_INCHES, 1.1 + row_inches * len(names)))
    panels = figure.subplots(1, 4, sharey=True, width_ratios=[3, 2.2, 2.4, 1.6])
    titles = {
        "coverage": "coverage",
        "local_q05": "local q0.05",
        "mean_width": "mean width",
        "refused": "share refused",
    }
    for axes, (column, title) in zip(panels, titles.items(), strict=True):
        for index, method in enumerate(methods):
            rows = summary[summary["method"] == method]
            y = np.array([names.index(name) for name in rows["configuration"]], float)
            y += 0.8 * ((index + 0.5) / len(methods) - 0.5)  # each method has its own height
            axes.plot(rows[column], y, linestyle="", markersize=3.8, **palette.style(method))
            if column == "coverage":
                ends = (rows["coverage_low"], rows["coverage_high"])
                axes.hlines(y, *ends, color=palette.colour(method), linewidth=0.8)
        for stripe in range(0, len(names), 2):
            axes.axhspan(stripe - 0.5, stripe + 0.5, color="#F1F3F5", linewidth=0, zorder=0)
        axes.set_title(title)
        axes.tick_params(axis="y", length=0)
        axes.tick_params(axis="x", labeltop=len(names) > 12)

    coverage_axes, local_axes, width_axes, refused_axes = panels
    coverage_axes.set_yticks(range(len(names)), [shortened(name) for name in names])
    coverage_axes.set_ylim(len(names) - 0.5, -0.5)
    coverage_axes.axvline(aim, **AIM_LINE)
    local_axes.axvline(aim, **AIM_LINE)
    _scale_width_axis(width_axes, "x", summary["mean_width"])
    refused_axes.set(xlim=(-0.07, 1.07), xticks=[0, 0.5, 1])
    palette.legend(figure, methods)
    return figure


def along_rho(summary: pd.DataFrame, palette: Palette, aim: float) -> Figure:
    """Coverage and width against the spatial dependence, which is `summary`'s column `rho`."""
    figure = Figure(figsize=(FIGURE_INCHES, 3.6))
    left, right = figure.subplots(1, 2)
    panels = (
        (left, "coverage", "coverage_low", "coverage_high"),
        (right, "mean_width", "width_low", "width_high"),
    )
    methods = _methods(summary)
    for index, method in enumerate(methods):
        rows = summary[summary["method"] == method].sort_values("rho")
        x = rows["rho"] + 0.006 * (index - (len(methods) - 1) / 2)  # keeps the intervals apart
        for axes, column, low, high in panels:
            axes.plot(x, rows[column], markersize=4, linewidth=1, **palette.style(method))
            axes.vlines(x, rows[low], rows[high], color=palette.colour(method), linewidth=0.8)
            axes.set(xlabel="rho", ylabel=column.replace("_", " "), xticks=summary["rho"].unique())
    left.axhline(aim, **AIM_LINE)
    _scale_width_axis(right, "y", summary["mean_width"])
    palette.legend(figure, methods)
    return figure


def by_stratum(
    strata: pd.DataFrame, order: dict[str, list[str]], palette: Palette, aim: float
) -> Figure:
    """Coverage and width in each stratum, pooled over the configurations in `strata`.

    `order` lists the strata of each kind, such as "site", in the order to draw them.
    """
    pooled = _pooled_by_stratum(strata)
    present = {kind: set(strata.loc[strata["by"] == kind, "stratum"]) for kind in STRATUM_TITLES}
    kinds = [kind for kind in STRATUM_TITLES if len(present[kind]) > 1] or ["site"]
    methods = _methods(strata)
    figure = Figure(figsize=(FIGURE_INCHES, 4.6))
    grid = figure.subplots(2, len(kinds), sharex="col", sharey="row", squeeze=False)
    for kind, (top, bottom) in zip(kinds, grid.T, strict=True):
        labels = [label for label in order[kind] if label in present[kind]][:MAX_STRATA]
        linewidth = 0 if kind == "site" else 0.8  # sites have no order
        for method in methods:
            rows = pooled.reindex([(kind, method, label) for label in labels])
            style = palette.style(method) | {"markersize": 4, "linewidth": linewidth}
            top.plot(rows["coverage"].to_numpy(), **style)
            bottom.plot(rows["mean_width"].to_numpy(), **style)
        top.axhline(aim, **AIM_LINE)
        title = f"by {STRATUM_TITLES[kind]}"
        if len(present[kind]) > MAX_STRATA:
            title += f" (the first {MAX_STRATA})"
        top.set_title(title)
        ticks = [shortened(label, 18) for label in labels]
        bottom.set_xticks(range(len(labels)), ticks, rotation=40, ha="right")
    grid[0, 0].set_ylabel("coverage")
    grid[1, 0].set_ylabel("mean width")
    _scale_width_axis(grid[1, 0], "y", pooled["mean_width"])
    palette.legend(figure, methods)
    return figure


def refusals_by_reason(shares: pd.DataFrame, palette: Palette) -> Figure:
    """Bars of `shares`, which has a row for each reason and a column for each method."""
    methods = list(shares.columns)
    figure = Figure(figsize=(FIGURE_INCHES, 1.2 + len(shares) * (0.15 + 0.11 * len(methods))))
    axes = figure.subplots()
    step = 0.8 / len(methods)
    for index, method in enumerate(methods):
        y = np.arange(len(shares)) - 0.4 + step * (index + 0.5)
        axes.barh(y, shares[method], height=step * 0.9, color=palette.colour(method))
    axes.set_yticks(range(len(shares)), list(shares.index))
    axes.set(xlabel="share of the method's queries", ylim=(len(shares) - 0.5, -0.5))
    palette.legend(figure, methods)
    return figure


def route_gaps(gaps: pd.DataFrame, palette: Palette) -> Figure:
    """The distribution and the mean of the gap between Vecchia and exact p-values.

    `gaps` has a row for each target of any learner, with `method`, `neighbours` and `gap`.
    """
    figure = Figure(figsize=(FIGURE_INCHES, 3.8))
    left, right = figure.subplots(1, 2)
    levels = np.linspace(0, 1, 501)
    for method, rows in gaps.groupby("method", sort=False):
        quantiles = np.maximum(rows["gap"].quantile(levels), MIN_GAP)
        left.step(quantiles, levels, where="post", color=palette.colour(str(method)))
        mean_gap = max(rows["gap"].mean(), MIN_GAP)
        right.plot(rows["neighbours"].iloc[0], mean_gap, **palette.style(str(method)))
    left.set(xscale="log", xlabel="p-value gap", ylabel="share of targets with a smaller gap")
    right.set(xlabel="neighbours, m", ylabel="mean gap", xticks=gaps["neighbours"].unique())
    right.set_yscale("log")
    for axis in (left.xaxis, right.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    palette.legend(figure, _methods(gaps))
    return figure


def planted_curves(curves: pd.DataFrame, palette: Palette) -> Figure:
    """The true mean response and each method's, in a panel for each configuration.

    `curves` has the columns `configuration`, `method`, `dose` and `effect`.
    """
    configurations = curves.groupby("configuration", sort=False)
    columns = min(MAX_CURVE_COLUMNS, configurations.ngroups)
    rows = math.ceil(configurations.ngroups / columns)
    row_inches = 2.1 if rows > 1 else 3.0
    figure = Figure(figsize=(FIGURE_INCHES, 0.9 + row_inches * rows))
    panels = panel_grid(figure, configurations.ngroups, columns)
    for axes, (name, configuration) in zip(panels, configurations, strict=True):
        for method, curve in configuration.groupby("method", sort=False):
            if method == TRUE_CURVE:
                axes.plot(curve["dose"], curve["effect"], color="#C4C4C4", linewidth=6, zorder=1)
            else:
                style = palette.style(str(method))
                axes.plot(curve["dose"], curve["effect"], linewidth=1, markersize=3.5, **style)
        axes.set_title(shortened(str(name)))
    figure.supxlabel("asked dose; the broad grey line is the truth", fontsize="medium")
    figure.supylabel("effect against the lowest asked dose, in SD", fontsize="medium")
    palette.legend(figure, [method for method in _methods(curves) if method != TRUE_CURVE])
    return figure


def roles_and_pvalues(
    substrate: Substrate, sites: Ints, roles: Ints, pvalues: Floats | None, alpha: float
) -> Figure:
    """Map each unit's role in one replication, and each target's p-value if there are any.

    Args:
        substrate: The units.
        sites: The indices of the sites to draw.
        roles: (unit,), the codes of `Role`.
        pvalues: (unit,), and NaN for a unit that is not a target.
        alpha: P-values below this are red.
    """
    map_count = 1 if pvalues is None else 2
    if len(sites) == 1:  # the maps stand side by side
        figure = Figure(figsize=(FIGURE_INCHES, 4.4))
        grid = figure.subplots(1, map_count, squeeze=False).T
    else:  # a row for each map, and a column for each site
        figure = Figure(figsize=(FIGURE_INCHES, 0.6 + 2.4 * map_count))
        grid = figure.subplots(map_count, len(sites), squeeze=False)

    role_scale = ColourScale.of_classes(list(ROLE_COLOURS.values()))
    colour_codes = np.where(substrate.eligible, roles + 1.0, 0.0)
    _paint_sites(list(grid[0]), substrate, sites, colour_codes, role_scale)
    if pvalues is not None:
        edges = [0, *np.linspace(alpha, 1, len(PVALUE_COLOURS))]
        unused = ROLE_COLOURS["buffer or unused"]
        scale = ColourScale.of_classes(PVALUE_COLOURS, edges, missing=unused)
        layer = _paint_sites(list(grid[1]), substrate, sites, pvalues, scale)
        figure.colorbar(layer, ax=list(grid[1]), label="p-value", shrink=0.7, format="{x:.2f}")
    handles = [Patch(color=colour, label=role) for role, colour in ROLE_COLOURS.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles))
    return figure


def _paint_sites(
    panels: list[Axes], substrate: Substrate, sites: Ints, values: Floats, scale: ColourScale
) -> ScalarMappable:
    """Paint each site's values in its panel. Returns the last layer, for a colour bar."""
    for axes, site in zip(panels, sites, strict=True):
        at_site = substrate.site == site
        points = substrate.coords[at_site]
        layer = paint(
            axes, points, values[at_site], scale, cell_size=substrate.cell_size, thin=True
        )
        axes.set_aspect("equal")
        axes.set_axis_off()
        if len(sites) > 1:
            axes.set_title(shortened(substrate.site_names[site], 24))
    return layer


def _methods(table: pd.DataFrame) -> list[str]:
    return list(table["method"].unique())


def _pooled_by_stratum(strata: pd.DataFrame) -> pd.DataFrame:
    """Coverage and mean width by (by, method, stratum), weighted by the number of returned sets."""
    returned = strata["n_queries"] * strata["return_rate"]
    weighted = strata[["coverage", "mean_width"]].mul(returned, axis=0).assign(returned=returned)
    sums = weighted.groupby([strata["by"], strata["method"], strata["stratum"]]).sum()
    return sums.div(sums["returned"], axis=0)


def _scale_width_axis(axes: Axes, which: str, widths: pd.Series) -> None:
    """Make the "x" or "y" axis logarithmic if the widest sets would flatten all the others."""
    if not 0 < 4 * widths.min() < widths.max():
        return
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    ticks_in_a_decade = (1, 2, 5) if widths.max() < 100 * widths.min() else (1,)
    axis.set_major_locator(LogLocator(subs=ticks_in_a_decade))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
