"""The figures of a response curve, and of its effect at each spatial scale."""

import math
import textwrap
from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from geodose.arrays import Floats, unmasked
from geodose.effects.by_scale import p_value_text
from geodose.effects.curve_table import COLUMNS
from geodose.errors import InputError
from geodose.plots.style import BLUE, ORANGE, PALE_BLUE, panel_grid

MAX_COLUMNS = 3
GREY = "#777777"
CHARACTERS_AN_INCH = 12
HISTOGRAM_BINS = 80
HISTOGRAM_HEIGHT = 0.13  # as a share of the panel's


def plot_curve(curve: pd.DataFrame, observed: Iterable[float] | None = None) -> Figure:
    """Draw each dose's effect with its interval and the curve's band, in a panel for each zone.

    Args:
        curve: From `response`, or read back from a file that `geodose response` wrote.
        observed: The doses that cells received, to be drawn under the curve.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> trial = geodose.example_trial()
        >>> model = geodose.ConformalDoseRegressor(treatment="nitrogen").fit(trial, "yield")
        >>> geodose.plot_curve(model.response(trial), trial["nitrogen"]).savefig("curve.png")
    """
    for name in COLUMNS:
        if name not in curve and name != "warning":  # release 0.2.0 wrote none
            raise InputError(f"This is not a response curve: it has no column {name!r}.")
    doses = np.fromiter([] if observed is None else unmasked(observed), float)
    doses = doses[np.isfinite(doses)]

    zones = _zones(curve)
    columns = min(len(zones), MAX_COLUMNS)
    rows = math.ceil(len(zones) / columns)
    inches = (7, 4.6) if len(zones) == 1 else (3.6 * columns + 0.8, 2.9 * rows + 0.9)
    figure = Figure(inches, layout="constrained")
    panels = panel_grid(figure, len(zones), columns)
    entries: dict[str, Artist] = {}
    for axes, (title, zone) in zip(panels, zones.items(), strict=True):
        entries |= _draw_effects(axes, zone.sort_values("dose"), curve.attrs.get("alpha"))
        if len(doses):
            _draw_histogram(axes, doses)
            entries["observed doses"] = Patch(color=GREY)
        axes.set_title(title, parse_math=False, fontsize="medium")
        axes.set_xlabel(curve.attrs.get("treatment") or "dose", parse_math=False)
        axes.tick_params(labelbottom=True)

    label = f"change in mean {curve.attrs.get('outcome') or 'outcome'}"
    if "reference" in curve.attrs:
        label += f" from dose {curve.attrs['reference']:g}"
    figure.supylabel(label, fontsize="medium", parse_math=False)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, frameon=False)
    warnings = curve.get("warning", pd.Series()).dropna()
    if warnings.any():
        text = textwrap.fill(f"Warning: {warnings.iloc[0]}", CHARACTERS_AN_INCH * int(inches[0]))
        figure.suptitle(text, color=ORANGE, fontsize="medium", parse_math=False)
    return figure


def plot_scales(curve: pd.DataFrame) -> Figure:
    """Draw the effect that each spatial scale gives by itself. They agree in a sound trial.

    Args:
        curve: From `response`, on data with coordinates. A file does not keep what this needs.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> trial = geodose.example_trial()
        >>> model = geodose.ConformalDoseRegressor(treatment="nitrogen").fit(trial, "yield")
        >>> geodose.plot_scales(model.response(trial)).savefig("scales.png")
    """
    if "by_scale" not in curve.attrs:
        raise InputError(
            "This table has no effects by scale. Pass the one that `response` returned, for data "
            "with coordinates and at least 60 rows."
        )
    scales = curve.attrs["by_scale"]
    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    places = np.arange(len(scales["distance"]))
    axes.axhline(0, color=GREY, linewidth=0.6)
    overall = axes.axhline(scales["overall"], color=GREY, linestyle="--")
    axes.vlines(places, scales["effect_lower"], scales["effect_upper"], color=BLUE)
    (points,) = axes.plot(places, scales["effect"], "o", color=BLUE)
    axes.set_xticks(places, scales["distance"])
    axes.set_xmargin(0.12)
    axes.set_xlabel("distance between the cells compared")
    label = (
        f"change in mean {curve.attrs['outcome']}\n"
        f"from dose {scales['reference']:.4g} to {scales['dose']:.4g}"
    )
    axes.set_ylabel(label, parse_math=False)
    axes.set_title(
        f"Test that all scales agree: {p_value_text(scales['p_value'])}", fontsize="medium"
    )
    level = f"{100 * (1 - curve.attrs['alpha']):g}%"
    labels = [f"effect at one scale, and {level} interval", "reported effect"]
    figure.legend([points, overall], labels, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _zones(curve: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each zone's rows, by the title of its panel. Zones are in a column before `dose`."""
    first = str(curve.columns[0])
    if first == "dose":
        return {"": curve}
    return {f"{first} {zone}": rows for zone, rows in curve.groupby(first, sort=False)}


def _draw_effects(axes: Axes, rows: pd.DataFrame, alpha: float | None) -> dict[str, Artist]:
    """Draw one zone's curve, from rows sorted by dose. Returns legend entries."""
    level = f"{100 * (1 - alpha):g}% " if alpha else ""
    estimated = rows.dropna(subset="effect")
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.fill_between(
        rows["dose"], rows["band_lower"], rows["band_upper"], color=PALE_BLUE, linewidth=0
    )
    axes.vlines(estimated["dose"], estimated["effect_lower"], estimated["effect_upper"], color=BLUE)
    axes.plot(rows["dose"], rows["effect"], color=BLUE)

    entries: dict[str, Artist] = {f"{level}band for the whole curve": Patch(color=PALE_BLUE)}
    kinds = ((False, f"effect and {level}interval", BLUE), (True, "interpolated", "white"))
    for is_interpolated, label, face in kinds:
        marked = estimated[estimated["interpolated"] == is_interpolated]
        if len(marked):
            (entries[label],) = axes.plot(
                marked["dose"], marked["effect"], "o", color=BLUE, markerfacecolor=face
            )
    refused = rows.loc[rows["effect"].isna(), "dose"]
    if len(refused):
        heights = [0.5] * len(refused)  # as a share of the panel's height
        (entries["refused"],) = axes.plot(
            refused, heights, "x", color=ORANGE, transform=axes.get_xaxis_transform()
        )
    axes.use_sticky_edges = False
    axes.set_ymargin(0.22)  # room for the observed doses
    return entries


def _draw_histogram(axes: Axes, doses: Floats) -> None:
    """Draw the observed doses along the bottom of the panel."""
    counts, edges = np.histogram(doses, HISTOGRAM_BINS)
    axes.bar(
        edges[:-1],
        height=HISTOGRAM_HEIGHT * counts / counts.max(),
        width=np.diff(edges),
        align="edge",
        color=GREY,
        transform=axes.get_xaxis_transform(),
    )
