"""The figure of a response curve."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from geodose.arrays import unmasked
from geodose.effects.curve_table import COLUMNS
from geodose.errors import InputError
from geodose.plots.sets import PALE, REFUSED, RETURNED

MOST_ACROSS = 3
GREY = "#777777"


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
        if name not in curve:
            raise InputError(f"This is not a response curve: it has no column {name!r}.")
    first = str(curve.columns[0])
    panels = {"": curve}
    if first != "dose":
        panels = {f"{first} {zone}": rows for zone, rows in curve.groupby(first, sort=False)}
    across = min(len(panels), MOST_ACROSS)
    down = -(-len(panels) // across)
    inches = (7, 4.6) if len(panels) == 1 else (3.6 * across + 0.8, 2.9 * down + 0.9)
    figure = Figure(inches, layout="constrained")
    grid = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False)
    for spare in grid.flat[len(panels) :]:
        spare.remove()
    doses = np.fromiter([] if observed is None else unmasked(observed), float)
    entries: dict[str, Artist] = {}
    for axes, (title, rows) in zip(grid.flat, panels.items(), strict=False):
        entries |= _draw(axes, rows.sort_values("dose"), curve.attrs.get("alpha"))
        if np.isfinite(doses).any():
            entries["observed doses"] = _draw_doses(axes, doses[np.isfinite(doses)])
        axes.set_title(title, parse_math=False, fontsize="medium")
        axes.set_xlabel(curve.attrs.get("treatment") or "dose", parse_math=False)
        axes.tick_params(labelbottom=True)
    label = f"change in mean {curve.attrs.get('outcome') or 'outcome'}"
    if "reference" in curve.attrs:
        label += f" from dose {curve.attrs['reference']:g}"
    figure.supylabel(label, fontsize="medium", parse_math=False)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw(axes: Axes, rows: pd.DataFrame, alpha: float | None) -> dict[str, Artist]:
    level = f"{100 * (1 - alpha):g}% " if alpha else ""
    given, dose = rows.dropna(subset="effect"), rows["dose"]
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.fill_between(dose, rows["band_lower"], rows["band_upper"], color=PALE, linewidth=0)
    axes.vlines(given["dose"], given["effect_lower"], given["effect_upper"], color=RETURNED)
    axes.plot(dose, rows["effect"], color=RETURNED)
    entries: dict[str, Artist] = {f"{level}band for the whole curve": Patch(color=PALE)}
    for between, name in ((False, f"effect and {level}interval"), (True, "interpolated")):
        if len(some := given[given["interpolated"] == between]):
            face = "white" if between else RETURNED
            (entries[name],) = axes.plot(some["dose"], some["effect"], "o", c=RETURNED, mfc=face)
    if len(refused := dose[rows["effect"].isna()]):
        middle = axes.get_xaxis_transform()
        (entries["refused"],) = axes.plot(
            refused, [0.5] * len(refused), "x", c=REFUSED[0], transform=middle
        )
    axes.use_sticky_edges = False
    axes.set_ymargin(0.22)  # room for the observed doses
    return entries


def _draw_doses(axes: Axes, doses: np.ndarray) -> Artist:
    counts, edges = np.histogram(doses, 80)
    heights, foot = 0.13 * counts / counts.max(), axes.get_xaxis_transform()
    axes.bar(edges[:-1], heights, np.diff(edges), align="edge", color=GREY, transform=foot)
    return Patch(color=GREY)
