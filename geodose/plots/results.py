"""The result figures. Each takes rows of one learner."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from geodose.plots.style import AIM, Palette, short

WIDTH = 10  # inches
STRATA = {"site": "site", "band": "band", "dose": "dose", "distance": "spacings from calibration"}
MOST_STRATA = 24
SMALLEST_GAP = 1e-10  # smaller gaps are drawn here


def coverage_against_width(summary: pd.DataFrame, palette: Palette, aim: float) -> Figure:
    figure = Figure(figsize=(WIDTH, 4.2))
    axes = figure.subplots()
    for method, rows in summary.groupby("method", sort=False):
        look, width, coverage = palette.look(str(method)), rows["mean_width"], rows["coverage"]
        axes.plot(width, coverage, linestyle="", markersize=4, alpha=0.45, **look)
        axes.plot(width.mean(), coverage.mean(), markersize=11, mec="white", zorder=3, **look)
    axes.axhline(aim, **AIM)
    axes.set(xlabel="mean width", ylabel="coverage of returned sets")
    _width_scale(axes, "x", summary["mean_width"])
    palette.legend(figure, list(summary["method"].unique()))
    return figure


def by_configuration(summary: pd.DataFrame, palette: Palette, aim: float) -> Figure:
    names, methods = list(summary["configuration"].unique()), list(summary["method"].unique())
    row_height = max(0.05 * len(methods), 0.3, min(2.2 / len(names), 0.8))
    figure = Figure(figsize=(WIDTH, 1.1 + row_height * len(names)))
    panels = figure.subplots(1, 4, sharey=True, width_ratios=[3, 2.2, 2.4, 1.6])
    summary = summary.assign(refused=1 - summary["return_rate"])
    columns = {"coverage": "coverage", "local_q05": "local q0.05", "mean_width": "mean width"}
    for axes, (column, title) in zip(
        panels, (columns | {"refused": "share refused"}).items(), strict=True
    ):
        for index, method in enumerate(methods):
            rows = summary[summary["method"] == method]
            y = np.array([names.index(name) for name in rows["configuration"]], float)
            y += 0.8 * ((index + 0.5) / len(methods) - 0.5)
            axes.plot(rows[column], y, linestyle="", markersize=3.8, **palette.look(method))
            if column == "coverage":
                ends = rows["coverage_low"], rows["coverage_high"]
                axes.hlines(y, *ends, color=palette.colour(method), linewidth=0.8)
        for stripe in range(0, len(names), 2):
            axes.axhspan(stripe - 0.5, stripe + 0.5, color="#F1F3F5", linewidth=0, zorder=0)
        axes.set_title(title)
        axes.tick_params(axis="y", length=0)
        axes.tick_params(axis="x", labeltop=len(names) > 12)
    panels[0].set_yticks(range(len(names)), [short(name) for name in names])
    panels[0].set_ylim(len(names) - 0.5, -0.5)
    for axes in panels[:2]:
        axes.axvline(aim, **AIM)
    _width_scale(panels[2], "x", summary["mean_width"])
    panels[3].set(xlim=(-0.07, 1.07), xticks=[0, 0.5, 1])
    palette.legend(figure, methods)
    return figure


def along_rho(summary: pd.DataFrame, palette: Palette, aim: float) -> Figure:
    """Coverage and width against the spatial dependence, which is `summary`'s column `rho`."""
    figure = Figure(figsize=(WIDTH, 3.6))
    left, right = figure.subplots(1, 2)
    methods = list(summary["method"].unique())
    for index, method in enumerate(methods):
        rows = summary[summary["method"] == method].sort_values("rho")
        x = rows["rho"] + 0.006 * (index - (len(methods) - 1) / 2)
        for axes, column, stem in ((left, "coverage", "coverage"), (right, "mean_width", "width")):
            axes.plot(x, rows[column], markersize=4, linewidth=1, **palette.look(method))
            ends = rows[f"{stem}_low"], rows[f"{stem}_high"]
            axes.vlines(x, *ends, color=palette.colour(method), linewidth=0.8)
            axes.set(xlabel="rho", ylabel=column.replace("_", " "), xticks=summary["rho"].unique())
    left.axhline(aim, **AIM)
    _width_scale(right, "y", summary["mean_width"])
    palette.legend(figure, methods)
    return figure


def by_stratum(
    strata: pd.DataFrame, order: dict[str, list[str]], palette: Palette, aim: float
) -> Figure:
    """Coverage and width in each stratum, pooled over the configurations that `strata` holds.

    `order` lists the strata of each kind, such as "site", in the order to draw them.
    """
    weight = strata["n_queries"] * strata["return_rate"]
    parts = strata[["coverage", "mean_width"]].mul(weight, axis=0).assign(weight=weight)
    sums = parts.groupby([strata[key] for key in ("by", "method", "stratum")]).sum()
    pooled = sums.div(sums["weight"], axis=0)
    seen = {kind: set(strata.loc[strata["by"] == kind, "stratum"]) for kind in STRATA}
    kinds = [kind for kind in STRATA if len(seen[kind]) > 1] or ["site"]
    methods = list(strata["method"].unique())
    figure = Figure(figsize=(WIDTH, 4.6))
    grid = figure.subplots(2, len(kinds), sharex="col", sharey="row", squeeze=False)
    for kind, (top, bottom) in zip(kinds, grid.T, strict=True):
        labels = [label for label in order[kind] if label in seen[kind]][:MOST_STRATA]
        for method in methods:
            rows = pooled.reindex([(kind, method, label) for label in labels])
            line = {"markersize": 4, "linewidth": 0 if kind == "site" else 0.8}
            for axes, column in ((top, "coverage"), (bottom, "mean_width")):
                axes.plot(rows[column].to_numpy(), **line, **palette.look(method))
        top.axhline(aim, **AIM)
        cut = f" (the first {MOST_STRATA})" if len(seen[kind]) > MOST_STRATA else ""
        top.set_title(f"by {STRATA[kind]}{cut}")
        ticks = [short(label, 18) for label in labels]
        bottom.set_xticks(range(len(labels)), ticks, rotation=40, ha="right")
    grid[0, 0].set_ylabel("coverage")
    grid[1, 0].set_ylabel("mean width")
    _width_scale(grid[1, 0], "y", pooled["mean_width"])
    palette.legend(figure, methods)
    return figure


def refusals_by_reason(shares: pd.DataFrame, palette: Palette) -> Figure:
    """Bars of `shares`, which has a row for each reason and a column for each method."""
    methods = list(shares.columns)
    figure = Figure(figsize=(WIDTH, 1.2 + len(shares) * (0.15 + 0.11 * len(methods))))
    axes, step = figure.subplots(), 0.8 / len(methods)
    for index, method in enumerate(methods):
        y = np.arange(len(shares)) - 0.4 + step * (index + 0.5)
        axes.barh(y, shares[method], step * 0.9, color=palette.colour(method))
    axes.set_yticks(range(len(shares)), list(shares.index))
    axes.set(xlabel="share of the method's queries", ylim=(len(shares) - 0.5, -0.5))
    palette.legend(figure, methods)
    return figure


def route_gaps(gaps: pd.DataFrame, palette: Palette) -> Figure:
    figure = Figure(figsize=(WIDTH, 3.8))
    left, right = figure.subplots(1, 2)
    levels = np.linspace(0, 1, 501)
    for method, rows in gaps.groupby("method", sort=False):
        quantiles = np.maximum(rows["gap"].quantile(levels), SMALLEST_GAP)
        left.step(quantiles, levels, where="post", color=palette.colour(str(method)))
        place = rows["neighbours"].iloc[0], max(rows["gap"].mean(), SMALLEST_GAP)
        right.plot(*place, **palette.look(str(method)))
    left.set(xscale="log", xlabel="p-value gap", ylabel="share of targets with a smaller gap")
    right.set(xlabel="neighbours, m", ylabel="mean gap", xticks=gaps["neighbours"].unique())
    right.set_yscale("log")
    for axis in (left.xaxis, right.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    palette.legend(figure, list(gaps["method"].unique()))
    return figure


def _width_scale(axes: Axes, which: str, widths: pd.Series) -> None:
    """Make the axis logarithmic if the widest sets would flatten all the others."""
    if 0 < 4 * widths.min() < widths.max():
        axes.set(**{f"{which}scale": "log"})
        axis = axes.xaxis if which == "x" else axes.yaxis
        steps = (1, 2, 5) if widths.max() < 100 * widths.min() else (1,)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
