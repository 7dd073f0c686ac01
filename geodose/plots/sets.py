"""Figures of a table of sets. Each is a plain Figure, which pyplot knows nothing of.

Sets in any of their forms, as the one table that the plots draw.
"""

import json
from collections.abc import Iterable
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure, FigureBase, SubFigure
from matplotlib.patches import Patch

from geodose.arrays import Floats, unmasked
from geodose.design.config import Experiment
from geodose.effects.doses import dose_support
from geodose.errors import InputError, suggest
from geodose.metrics.fields import ANSWER_NUMBERS, ANSWERS
from geodose.plots.maps import NO_VALUE, UNBOUNDED, Maps
from geodose.plots.style import save_figures


def as_frame(sets: pd.DataFrame | xr.Dataset) -> pd.DataFrame:
    """The sets as a flat table, from the estimator's output or from a file read back."""
    if isinstance(sets, xr.Dataset):
        sets = _flattened(sets)
    for name in ("row", "dose", *ANSWERS, "intervals"):
        if name not in sets:
            raise InputError(f"These are not geodose's sets: they have no column {name!r}.")
    text = {
        name: sets[name].astype("string").fillna("").astype(str)
        for name in ("refusal", "intervals")
    }
    return sets.assign(**text).reset_index(drop=True)


def _flattened(cube: xr.Dataset) -> pd.DataFrame:
    frame = cube.to_dataframe().reset_index()
    for name, variable in cube.data_vars.items():
        if legend := variable.attrs.get("legend"):
            words = {int(code): text for code, text in json.loads(legend).items()}
            frame[name] = frame[name].map(words | {0: ""})
    first = ["row", "x", "y"]
    frame = frame.dropna(subset="row").astype({"row": int})
    frame = frame.reindex(columns=list(dict.fromkeys([*first, "dose", *frame.columns])))
    frame.attrs = dict(cube.attrs)
    return frame


RETURNED, PALE = "#0072b2", "#cfe5f3"
REFUSED = ("#d55e00", "#e69f00", "#cc79a7", "#009e73", "#000000", "#f0e442", "#7f3c8d", "#777777")


def plot_map(sets: pd.DataFrame | xr.Dataset, column: str = "prediction") -> Figure:
    """Map a column of the sets, with a panel for each site and dose.

    Args:
        sets: From `predict_sets`, or read back from a file that `geodose predict` wrote.
        column: "prediction", "lower", "upper", "width", "local_positivity" or "refusal".

    Returns:
        A Matplotlib figure.

    Examples:
        >>> trial = geodose.example_trial()
        >>> model = geodose.ConformalDoseRegressor(treatment="nitrogen").fit(trial, "yield")
        >>> geodose.plot_map(model.predict_sets(trial, doses=[0, 160])).savefig("map.png")
    """
    if column not in ANSWERS:
        raise InputError(f"There is no map of {column!r}. {suggest(column, ANSWERS)}")
    sets = as_frame(sets)
    if column == "refusal":
        return _refusal_map(sets)
    maps = Maps(sets)
    figure = Figure(maps.inches, layout="constrained")
    values = maps.shown[column].dropna().to_numpy(float)
    values = values[np.isfinite(values)]
    # One wild cell must not flatten the colours of all the others.
    norm = Normalize(*np.quantile(values, [0.01, 0.99])) if len(values) else Normalize(0, 1)
    outcome = sets.attrs.get("outcome") if column in ANSWER_NUMBERS[:4] else None
    colours = "magma_r" if column == "width" else "viridis"
    _numeric_map(
        figure, maps, column, f"{column} ({outcome})" if outcome else column, colours, norm
    )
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
    sets = _with_doses(sets)
    cell = sets[sets["row"] == row].sort_values("dose")
    if cell.empty:
        raise InputError(f"The sets have no row {row}. Rows run from 0 to {sets['row'].max()}.")
    figure = Figure((7, 4.4), layout="constrained")
    axes = figure.subplots()
    # An unbounded set is drawn to a little beyond all that is finite, and ends in an arrow.
    finite = cell[["lower", "prediction", "upper"]].replace([-np.inf, np.inf], np.nan)
    low, high = finite.min(axis=None), finite.max(axis=None)
    margin = (high - low) / 2 or abs(high) / 10 or 1.0
    edges = low - margin, high + margin
    # The NaN of a refused dose breaks the band and the line.
    lower, upper = (np.clip(cell[end].to_numpy(), *edges) for end in ("lower", "upper"))
    axes.fill_between(cell["dose"], lower, upper, color=PALE, linewidth=0)
    for one in cell[cell["refusal"] == ""].to_dict("records"):
        pieces = (
            json.loads(one["intervals"]) if one["intervals"] else [(one["lower"], one["upper"])]
        )
        axes.vlines(
            [one["dose"]] * len(pieces), *np.clip(pieces, *edges).T, color=RETURNED, alpha=0.4
        )
    (line,) = axes.plot(cell["dose"], cell["prediction"], "o-", color=RETURNED, markersize=4)
    entries: dict[str, Artist] = {"prediction": line, "set": Patch(color=PALE)}
    for end, edge, arrow in zip(("lower", "upper"), edges, "v^", strict=True):
        if len(doses := cell.loc[np.isinf(cell[end]), "dose"]):
            (entries["unbounded"],) = axes.plot(doses, [edge] * len(doses), arrow, c=UNBOUNDED)
    for reason, colour in _reason_colours(cell["refusal"]).items():
        doses = cell.loc[cell["refusal"] == reason, "dose"]
        foot = axes.get_xaxis_transform()
        (entries[reason],) = axes.plot(doses, [0.04] * len(doses), "x", c=colour, transform=foot)
    axes.margins(y=0.12)
    axes.set_title(f"Row {row}", fontsize="medium")
    axes.set_xlabel(sets.attrs.get("treatment") or "dose", parse_math=False)
    axes.set_ylabel(sets.attrs.get("outcome") or "outcome", parse_math=False)
    _legend(figure, entries)
    return figure


def plot_support(sets: pd.DataFrame | xr.Dataset, observed: Iterable[float]) -> Figure:
    """Show which doses the data support, and where on the land.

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
    sets = _with_doses(sets)
    doses = np.fromiter(unmasked(observed), float)
    if not np.isfinite(doses).any():
        raise InputError("The observed doses hold no number. Give the treatment's column.")
    local = sets["local_positivity"].notna().any()
    maps = Maps(sets.assign(returned=(sets["refusal"] == "") * 1.0))
    width, height = maps.inches
    figure = Figure((width, height + 2.9), layout="constrained")
    above, below = figure.subfigures(2, squeeze=False, height_ratios=[2.9, height]).flat
    _dose_axis(above.subplots(), sets, doses[np.isfinite(doses)])
    if local:
        label = "local positivity (1: as usual here as anywhere)"
        _numeric_map(below, maps, "local_positivity", label, "RdYlBu", Normalize(0, 2))
    else:
        maps.draw(below, "returned", cmap=ListedColormap([REFUSED[0], PALE]), norm=Normalize(0, 1))
        _legend(below, {"returned": Patch(color=PALE), "refused": Patch(color=REFUSED[0])}, 2)
    return figure


def save_plots(sets: pd.DataFrame, observed: Floats, folder: Path) -> None:
    """All that `--plots` writes."""
    figures = {name: plot_map(sets, name) for name in ("prediction", "width", "refusal")}
    if len(observed):
        figures["support"] = plot_support(sets, observed)
        figures["response"] = plot_response(sets, _typical_row(sets))
    save_figures(figures, folder)


def plot_prescription(table: pd.DataFrame, column: str) -> Figure:
    """A map of the prescribed "dose" or of its "gain"."""
    maps = Maps(table.assign(value=table[column], dose=np.nan))
    figure, values = Figure(maps.inches, layout="constrained"), table[column].dropna()
    label = (table.attrs.get("treatment") or "dose") if column == "dose" else "expected gain"
    norm = Normalize(values.min(), values.max()) if len(values) else Normalize(0, 1)
    _numeric_map(figure, maps, "value", label, "viridis", norm)
    return figure


def _typical_row(sets: pd.DataFrame) -> int:
    """Of the rows with the most sets, the one with the middle prediction."""
    rows = sets.groupby("row")["prediction"].agg(["count", "mean"])
    fullest = rows[rows["count"] == rows["count"].max()].sort_values("mean")
    return int(fullest.index[len(fullest) // 2])


def _numeric_map(
    figure: Figure | SubFigure, maps: Maps, column: str, label: str, colours: str, norm: Normalize
) -> None:
    painted = maps.draw(figure, column, cmap=colours, norm=norm)
    values = maps.shown[column].to_numpy(float, na_value=np.nan)
    if np.isfinite(values).any():
        bar = figure.colorbar(painted, ax=figure.axes, shrink=0.8)
        bar.set_label(fill(label, 32), parse_math=False)
    others = ("refused", NO_VALUE, np.isnan(values)), ("unbounded", UNBOUNDED, np.isinf(values))
    if entries := {name: Patch(color=colour) for name, colour, cells in others if cells.any()}:
        _legend(figure, entries, 2)


def _refusal_map(sets: pd.DataFrame) -> Figure:
    colours = {"": PALE} | _reason_colours(sets["refusal"])
    maps = Maps(sets.assign(reason=pd.Index(colours).get_indexer(pd.Index(sets["refusal"]))))
    width, height = maps.inches
    figure = Figure((width, height + 0.25 * len(colours)), layout="constrained")
    norm = Normalize(-0.5, len(colours) - 0.5)
    maps.draw(figure, "reason", cmap=ListedColormap(list(colours.values())), norm=norm)
    _legend(figure, {reason or "returned": Patch(color=c) for reason, c in colours.items()})
    return figure


def _dose_axis(axes: Axes, sets: pd.DataFrame, observed: Floats) -> None:
    share = (sets["refusal"] == "").groupby(sets["dose"]).mean()
    ends = min(observed.min(), share.index.min()), max(observed.max(), share.index.max())
    grid = np.linspace(*ends, 600)
    bandwidth = Experiment.model_fields["bandwidth"].default
    support = dose_support(observed, bandwidth)
    supported = support.gates(grid) == 0
    entries: dict[str, Artist] = {"supported doses": Patch(color=PALE)}
    foot = axes.get_xaxis_transform()
    axes.fill_between(grid, 0, 1, where=supported.tolist(), color=PALE, lw=0, transform=foot)
    atoms = support.space.atoms
    axes.vlines(atoms, 0, 1, color=PALE, linewidth=10, transform=foot, zorder=0)
    axes.hist(observed, np.linspace(*ends, 81).tolist(), color="#555555", log=True)
    axes.set_ylim(bottom=0.7)  # or equal counts would look far apart
    entries["observed doses"] = Patch(color="#555555")
    shares = axes.twinx()
    (entries["sets returned"],) = shares.plot(share, "o", color=REFUSED[0], markersize=5)
    shares.set(ylim=(-0.06, 1.06), ylabel="share returned")
    axes.set_xlabel(sets.attrs.get("treatment") or "dose", parse_math=False)
    axes.set_ylabel("rows")
    axes.legend(
        entries.values(),
        entries,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        frameon=False,
    )


def _reason_colours(refusal: pd.Series) -> dict[str, str]:
    reasons = sorted(set(refusal.unique()) - {""})
    return {reason: REFUSED[n % len(REFUSED)] for n, reason in enumerate(reasons)}


def _legend(figure: FigureBase, entries: dict[str, Any], columns: int = 1) -> None:
    labels = [fill(label, 80) for label in entries]
    legend = figure.legend(
        entries.values(), labels, loc="outside lower left", ncols=columns, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _with_doses(sets: pd.DataFrame | xr.Dataset) -> pd.DataFrame:
    frame = as_frame(sets)
    if frame["dose"].isna().all():
        raise InputError("These sets have no doses. Predict with a treatment, or use plot_map.")
    return frame
