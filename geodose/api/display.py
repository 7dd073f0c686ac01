"""How a fitted estimator and a response table appear in a notebook."""

from base64 import b64encode
from html import escape
from io import BytesIO

import pandas as pd

from geodose.api.analysis import Analysis
from geodose.effects.curve_table import confounding_sentence, curve_title
from geodose.methods.names import with_name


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
            caution = confounding_sentence(self)
            plot = self._plot()
        except (KeyError, ValueError):  # the user has removed columns or `attrs`
            return table
        return f"<p><b>{escape(title)}</b></p>{table}{plot}<p>{escape(caution)}</p>"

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
