"""What the estimator returns: sets as a DataFrame or a Dataset, and displays for a notebook."""

from base64 import b64encode
from collections.abc import Mapping
from dataclasses import replace
from html import escape
from io import BytesIO
from typing import TYPE_CHECKING, Any

import pandas as pd

from geodose.api.analysis import Analysis
from geodose.api.inputs import Input
from geodose.api.tile_sets import TableSets, TileSets, fit_in_memory
from geodose.effects.curve_table import conclusion, curve_title
from geodose.engine.execution.session import Session
from geodose.errors import InputError
from geodose.io.coordinates import with_coordinates
from geodose.methods.names import with_name

if TYPE_CHECKING:
    import xarray as xr


def in_memory(sets: TableSets | TileSets, session: Session) -> TableSets:
    """The sets as one table. Workers answer the tiles, if the session has any."""
    if isinstance(sets, TableSets):
        return sets
    source = sets.tiled.tiles.source
    if not fit_in_memory(source.cells, sets.rows_a_cell):
        raise InputError(
            f"{source.cells * sets.rows_a_cell:,} sets of a table are too many to hold in memory. "
            "Write them to a file with write_sets or write_prescription."
        )
    sets = replace(sets, answers=session.share(sets.answers))
    orders = [(sets, number) for number in sets.tile_numbers]
    return sets.gathered(session.each("answer", TileSets.of, orders))


def as_frame(result: TableSets, targets: Input) -> pd.DataFrame:
    """The sets with their coordinates, and with the index of a DataFrame of targets."""
    located = with_coordinates(result.sets, result.rows.place)
    index = pd.RangeIndex(len(result.table.frame)) if targets.index is None else targets.index
    return located.set_axis(index[result.sets["row"].to_numpy()])


def as_cube(result: TableSets, dose_as_variable: bool) -> "xr.Dataset":
    from geodose.io.write.cubes import to_cube  # loads xarray

    cube = to_cube(result.sets, result.table, result.rows.place, dose_as_variable)
    return cube.assign_attrs(_without_empty(result.sets.attrs))


def as_lazy_cube(sets: TileSets, dose_as_variable: bool) -> "xr.Dataset":
    from geodose.api.tile_cubes import lazy_cube  # loads xarray and Dask

    names = sets.tabulator.encoding.names
    roles = {"outcome": names.outcome, "treatment": names.treatment}
    return lazy_cube(sets, dose_as_variable).assign_attrs(_without_empty(roles))


def _without_empty(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """NetCDF cannot store None."""
    return {key: value for key, value in attrs.items() if value}


class ResponseTable(pd.DataFrame):
    """A DataFrame that a notebook shows with its title and its plot.

    Any table derived from it is a plain DataFrame.
    """

    @classmethod
    def of(cls, curve: pd.DataFrame) -> "ResponseTable":
        table = cls(curve)
        table.attrs = curve.attrs
        return table

    def _repr_html_(self) -> str:
        table = self.to_html(index=False, float_format="{:.4g}".format, na_rep="")
        try:
            title = curve_title(self)
            texts = [*self.attrs["notes"], *self.attrs["explanations"], conclusion(self)]
            plot = self._plot()
        except (KeyError, ValueError):  # the user has removed columns or `attrs`
            return table
        paragraphs = "".join(f"<p>{escape(text)}</p>" for text in texts)
        return f"<p><b>{escape(title)}</b></p>{table}{plot}{paragraphs}"

    def _plot(self) -> str:
        from geodose.plots.curve import plot_curve  # loads matplotlib

        image = BytesIO()
        plot_curve(self).savefig(image, format="png", dpi=90)
        source = f"data:image/png;base64,{b64encode(image.getvalue()).decode()}"
        return f'<img src="{source}" alt="The effect at each dose" style="max-width: 100%">'


def fit_summary(analysis: Analysis | None) -> str:
    """An HTML table of what was fitted on. It is empty until the data have been read."""
    if analysis is None or not analysis.is_prepared:
        return ""
    names = analysis.names
    units = analysis.units
    observed = len(units.substrate.columns[names.responses].dropna())
    cells = f"{observed:,} observed cells"
    if analysis.scan.counts:
        cells = f"a sample of {observed:,} of {analysis.scan.counts.observed:,} observed cells"
    facts = {
        "Fitted on": f"{units.table.name}: {cells}",
        "Outcome": names.outcome,
        "Treatment": _treatment(analysis),
        "Features": ", ".join(names.features) or "only the coordinates",
        "Sites": f"{len(units.substrate.site_names):,}",
        "Method": f"{with_name(analysis.label)}. {analysis.method.claim}",
        "Nominal coverage": f"{1 - analysis.experiment.alpha:g}",
        "Notes": " ".join(units.notes) or "none",
    }
    left = 'style="text-align: left"'
    rows = (f"<tr><th {left}>{key}</th><td {left}>{escape(facts[key])}</td></tr>" for key in facts)
    return f"<table>{''.join(rows)}</table>"


def _treatment(analysis: Analysis) -> str:
    if analysis.support is None:
        return "none"
    space = analysis.support.space
    text = f"{analysis.names.treatment}, from {space.low:g} to {space.high:g}"
    if space.atoms:
        text += f", with the levels {', '.join(f'{level:g}' for level in space.atoms)}"
    return text
