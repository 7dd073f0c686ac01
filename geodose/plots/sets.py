"""Figures of a table of sets or of prescribed doses."""

import json
from collections.abc import Iterable
from itertools import cycle
from pathlib import Path
from textwrap import fill

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Patch

from geodose.arrays import Floats, unmasked
from geodose.design.config import Experiment
from geodose.effects.doses import dose_support
from geodose.errors import InputError, suggest
from geodose.metrics.fields import ANSWER_NUMBERS
from geodose.plots.maps import ColourScale, MapPanels
from geodose.plots.style import (
    BLUE,
    BROWN,
    ORANGE,
    PALE_BLUE,
    PALE_GREY,
    legend_below,
    save_figures,
)

REQUIRED_COLUMNS = ("row", "dose", *ANSWER_NUMBERS, "refusal", "intervals")
IN_OUTCOME_UNITS = ("prediction", "lower", "upper", "width")
# The text columns that can be mapped, and what an empty text means in each.
MEANING_OF_EMPTY = {"refusal": "returned", "extrapolation": "not flagged as extrapolation"}
MAPPED_COLUMNS = (*ANSWER_NUMBERS, *MEANING_OF_EMPTY)
REASON_COLOURS = (ORANGE, "#e69f00", "#cc79a7", "#009e73", "#000000", "#f0e442", "#7f3c8d", "#777")
HISTOGRAM_GREY = "#555555"
HISTOGRAM_INCHES = 2.9


def plot_map(sets: pd.DataFrame | xr.Dataset, column: str = "prediction") -> Figure:
    """Map a column of the sets, with a panel for each site and dose.

    Args:
        sets: From `predict_sets`, or read back from a file that `geodose predict` wrote.
        column: "prediction", "lower", "upper", "width", "components" or "local_positivity", which
            get a colour bar; or "refusal" or "extrapolation", which get a colour for each reason.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> trial = geodose.example_trial()
        >>> model = geodose.ConformalDoseRegressor(treatment="nitrogen").fit(trial, "yield")
        >>> geodose.plot_map(model.predict_sets(trial, doses=[0, 160])).savefig("map.png")
    """
    if column not in MAPPED_COLUMNS:
        raise InputError(f"There is no map of {column!r}. {suggest(column, MAPPED_COLUMNS)}")
    sets = as_frame(sets)
    if column in MEANING_OF_EMPTY:
        return _map_of_reasons(sets, column)

    panels = MapPanels(sets)
    values = panels.shown[column].dropna().to_numpy(float)
    values = values[np.isfinite(values)]
    # The colours span the 1st to the 99th percentile, so that an outlier does not flatten them.
    limits = np.quantile(values, [0.01, 0.99]) if len(values) else (0, 1)
    scale = ColourScale("magma_r" if column == "width" else "viridis", Normalize(*limits))
    label = column
    if column in IN_OUTCOME_UNITS and sets.attrs.get("outcome"):
        label += f" ({sets.attrs['outcome']})"
    figure = Figure(panels.inches, layout="constrained")
    _draw_numbers(figure, panels, column, scale, label)
    return figure


def plot_response(sets: pd.DataFrame | xr.Dataset, row: int) -> Figure:
    """Draw one cell's sets against the dose, with its refused doses marked.

    Args:
        sets: From `predict_sets`, or read back from a file that `geodose predict` wrote.
        row: The cell, as the sets' `row` column counts it.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> trial = geodose.example_trial()
        >>> model = geodose.ConformalDoseRegressor(treatment="nitrogen").fit(trial, "yield")
        >>> sets = model.predict_sets(trial[:1], doses=[0, 40, 80, 120, 160])
        >>> geodose.plot_response(sets, row=0).savefig("cell.png")
    """
    sets = _frame_with_doses(sets)
    cell = sets[sets["row"] == row].sort_values("dose")
    if cell.empty:
        raise InputError(f"The sets have no row {row}. Rows run from 0 to {sets['row'].max()}.")
    figure = Figure((7, 4.4), layout="constrained")
    axes = figure.subplots()
    entries = _draw_sets_by_dose(axes, cell)
    for reason, colour in _colours_of_reasons(cell["refusal"]).items():
        doses = cell.loc[cell["refusal"] == reason, "dose"]
        heights = [0.04] * len(doses)  # as a share of the panel's height
        (entries[reason],) = axes.plot(
            doses, heights, "x", color=colour, transform=axes.get_xaxis_transform()
        )
    axes.margins(y=0.12)
    axes.set_title(f"Row {row}", fontsize="medium")
    axes.set_xlabel(_treatment_name(sets), parse_math=False)
    axes.set_ylabel(sets.attrs.get("outcome") or "outcome", parse_math=False)
    legend_below(figure, entries)
    return figure


def plot_support(sets: pd.DataFrame | xr.Dataset, observed: Iterable[float]) -> Figure:
    """Show which doses the data support, and where in the study area.

    The map shows local positivity, or for a method without it, where sets are returned.

    Args:
        sets: From `predict_sets`, or read back from a file that `geodose predict` wrote.
        observed: The doses that cells received.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> trial = geodose.example_trial()
        >>> model = geodose.ConformalDoseRegressor(treatment="nitrogen").fit(trial, "yield")
        >>> sets = model.predict_sets(trial, doses=[80, 100])
        >>> geodose.plot_support(sets, trial["nitrogen"]).savefig("support.png")
    """
    sets = _frame_with_doses(sets)
    doses = np.fromiter(unmasked(observed), float)
    doses = doses[np.isfinite(doses)]
    if not len(doses):
        raise InputError("The observed doses hold no number. Give the treatment's column.")

    panels = MapPanels(sets.assign(returned=(sets["refusal"] == "").astype(float)))
    width, height = panels.inches
    figure = Figure((width, height + HISTOGRAM_INCHES), layout="constrained")
    parts = figure.subfigures(2, squeeze=False, height_ratios=[HISTOGRAM_INCHES, height])
    above, below = parts.flat
    _draw_dose_support(above.subplots(), sets, doses)
    if sets["local_positivity"].notna().any():
        scale = ColourScale("RdYlBu", Normalize(0, 2))
        label = "local positivity (1: as usual here as anywhere)"
        _draw_numbers(below, panels, "local_positivity", scale, label)
    else:
        panels.draw(below, "returned", ColourScale.of_classes([ORANGE, PALE_BLUE]))
        entries = {"returned": Patch(color=PALE_BLUE), "refused": Patch(color=ORANGE)}
        legend_below(below, entries, columns=2)
    return figure


def plot_prescription(table: pd.DataFrame, column: str) -> Figure:
    """A map of the prescribed "dose" or of its "gain"."""
    # Without doses, the cells are not split into a panel for each.
    panels = MapPanels(table.assign(value=table[column], dose=np.nan))
    values = table[column].dropna()
    limits = (values.min(), values.max()) if len(values) else (0, 1)
    label = _treatment_name(table) if column == "dose" else "expected gain"
    figure = Figure(panels.inches, layout="constrained")
    _draw_numbers(figure, panels, "value", ColourScale("viridis", Normalize(*limits)), label)
    return figure


def save_plots(sets: pd.DataFrame, observed: Floats, folder: Path) -> None:
    """Write the plots of `geodose predict --plots`. `observed` is empty without a treatment."""
    figures = {name: plot_map(sets, name) for name in ("prediction", "width", "refusal")}
    if len(observed):
        figures["support"] = plot_support(sets, observed)
        figures["response"] = plot_response(sets, _typical_row(sets))
    save_figures(figures, folder)


def as_frame(sets: pd.DataFrame | xr.Dataset) -> pd.DataFrame:
    """The sets as a flat table, from the estimator's output or from a file read back."""
    if isinstance(sets, xr.Dataset):
        sets = _flattened(sets)
    for name in REQUIRED_COLUMNS:
        if name not in sets:
            raise InputError(f"These are not geodose's sets: they have no column {name!r}.")
    # A file gives empty text back as NaN.
    texts = {
        name: sets[name].astype("string").fillna("").astype(str)
        for name in (*MEANING_OF_EMPTY, "intervals")
        if name in sets
    }
    return sets.assign(**texts).reset_index(drop=True)


def _flattened(cube: xr.Dataset) -> pd.DataFrame:
    """A row for each cell and dose, with coded variables turned back into text."""
    frame = cube.to_dataframe().reset_index()
    for name, variable in cube.data_vars.items():
        legend = variable.attrs.get("legend")
        if legend:
            text_of_code = {int(code): text for code, text in json.loads(legend).items()}
            frame[name] = frame[name].map(text_of_code | {0: ""})
    frame = frame.dropna(subset="row").astype({"row": int})
    leading = ["row", "x", "y", "dose"]
    others = [name for name in frame.columns if name not in leading]
    frame = frame.reindex(columns=leading + others)
    frame.attrs = dict(cube.attrs)
    return frame


def _frame_with_doses(sets: pd.DataFrame | xr.Dataset) -> pd.DataFrame:
    frame = as_frame(sets)
    if frame["dose"].isna().all():
        raise InputError("These sets have no doses. Predict with a treatment, or use plot_map.")
    return frame


def _treatment_name(table: pd.DataFrame) -> str:
    return table.attrs.get("treatment") or "dose"


def _typical_row(sets: pd.DataFrame) -> int:
    """Of the rows with the most sets, the one with the median prediction."""
    rows = sets.groupby("row")["prediction"].agg(["count", "mean"])
    fullest = rows[rows["count"] == rows["count"].max()].sort_values("mean")
    return int(fullest.index[len(fullest) // 2])


def _colours_of_reasons(reasons: pd.Series) -> dict[str, str]:
    """A colour for each text that occurs, apart from the empty one."""
    distinct = sorted(set(reasons.unique()) - {""})
    return dict(zip(distinct, cycle(REASON_COLOURS)))


def _map_of_reasons(sets: pd.DataFrame, column: str) -> Figure:
    """Map a text column, with a colour for each reason that it gives."""
    if column in sets:
        colours = {"": PALE_BLUE} | _colours_of_reasons(sets[column])
        codes = pd.Index(colours).get_indexer(pd.Index(sets[column]))
    else:  # sets from an earlier release, which must not look as if they had passed the check
        colours = {f"not checked for {column}": PALE_GREY}
        codes = np.zeros(len(sets), int)
    panels = MapPanels(sets.assign(reason=codes))
    width, height = panels.inches
    figure = Figure((width, height + 0.25 * len(colours)), layout="constrained")
    panels.draw(figure, "reason", ColourScale.of_classes(list(colours.values())))
    entries = {
        reason or MEANING_OF_EMPTY[column]: Patch(color=colour)
        for reason, colour in colours.items()
    }
    legend_below(figure, entries)
    return figure


def _draw_numbers(
    figure: Figure | SubFigure, panels: MapPanels, column: str, scale: ColourScale, label: str
) -> None:
    """Map a numeric column, with a colour bar and a legend of the cells that have no number."""
    layer = panels.draw(figure, column, scale)
    values = panels.shown[column].to_numpy(float, na_value=np.nan)
    if np.isfinite(values).any():
        bar = figure.colorbar(layer, ax=figure.axes, shrink=0.8)
        bar.set_label(fill(label, 32), parse_math=False)
    entries = {}
    if np.isnan(values).any():
        entries["refused"] = Patch(color=scale.missing)
    if np.isinf(values).any():
        entries["unbounded"] = Patch(color=scale.flagged)
    if entries:
        legend_below(figure, entries, columns=2)


def _draw_sets_by_dose(axes: Axes, cell: pd.DataFrame) -> dict[str, Artist]:
    """Draw one cell's predictions and sets, from rows sorted by dose. Returns legend entries."""
    # An unbounded set is drawn to a little beyond all that is finite, and ends in an arrow.
    finite = cell[["lower", "prediction", "upper"]].replace([-np.inf, np.inf], np.nan)
    lowest = finite.min(axis=None)
    highest = finite.max(axis=None)
    margin = (highest - lowest) / 2 or abs(highest) / 10 or 1.0
    bottom = lowest - margin
    top = highest + margin

    # The NaN of a refused dose breaks the band and the line.
    lower = np.clip(cell["lower"].to_numpy(), bottom, top)
    upper = np.clip(cell["upper"].to_numpy(), bottom, top)
    axes.fill_between(cell["dose"], lower, upper, color=PALE_BLUE, linewidth=0)
    for returned in cell[cell["refusal"] == ""].to_dict("records"):
        intervals = [(returned["lower"], returned["upper"])]
        if returned["intervals"]:  # the set has several
            intervals = json.loads(returned["intervals"])
        starts, stops = np.clip(intervals, bottom, top).T
        axes.vlines([returned["dose"]] * len(intervals), starts, stops, color=BLUE, alpha=0.4)
    (line,) = axes.plot(cell["dose"], cell["prediction"], "o-", color=BLUE, markersize=4)

    entries: dict[str, Artist] = {"prediction": line, "set": Patch(color=PALE_BLUE)}
    for end, edge, arrow in (("lower", bottom, "v"), ("upper", top, "^")):
        doses = cell.loc[np.isinf(cell[end]), "dose"]
        if len(doses):
            (entries["unbounded"],) = axes.plot(doses, [edge] * len(doses), arrow, color=BROWN)
    return entries


def _draw_dose_support(axes: Axes, sets: pd.DataFrame, observed: Floats) -> None:
    """Draw the supported doses, the observed ones, and the share of sets returned at each."""
    share_returned = (sets["refusal"] == "").groupby(sets["dose"]).mean()
    lowest = min(observed.min(), share_returned.index.min())
    highest = max(observed.max(), share_returned.index.max())

    support = dose_support(observed, Experiment.model_fields["bandwidth"].default)
    grid = np.linspace(lowest, highest, 600)
    is_supported = support.gates(grid) == 0
    full_height = axes.get_xaxis_transform()
    axes.fill_between(
        grid, 0, 1, where=is_supported.tolist(), color=PALE_BLUE, lw=0, transform=full_height
    )
    axes.vlines(
        support.space.atoms, 0, 1, color=PALE_BLUE, linewidth=10, transform=full_height, zorder=0
    )

    axes.hist(observed, np.linspace(lowest, highest, 81).tolist(), color=HISTOGRAM_GREY, log=True)
    axes.set_ylim(bottom=0.7)  # or nearly equal counts would look far apart
    axes.set_xlabel(_treatment_name(sets), parse_math=False)
    axes.set_ylabel("rows")

    share_axes = axes.twinx()
    (share_marks,) = share_axes.plot(share_returned, "o", color=ORANGE, markersize=5)
    share_axes.set(ylim=(-0.06, 1.06), ylabel="share returned")

    axes.legend(
        [Patch(color=PALE_BLUE), Patch(color=HISTOGRAM_GREY), share_marks],
        ["supported doses", "observed doses", "sets returned"],
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        frameon=False,
    )
