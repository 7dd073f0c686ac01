"""Figures as PNG files in the folder of --plots.

One look for every figure, and one colour and marker for each method.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from geodose.atomic import explaining_failure, replacing_files
from geodose.methods.names import with_name
from geodose.text import printable

# Markers differ too, so that figures survive grey print and colour blindness.
KNOWN = {
    "M1": ("#555555", "o"),
    "M2": ("#E69F00", "^"),
    "M3": ("#56B4E9", "v"),
    "M4": ("#CC79A7", "P"),
    "M5": ("#009E73", "X"),
    "M6": ("#0057A8", "s"),
    "M7": ("#D53E00", "D"),
    "M8": ("#000000", "o"),
    "GS": ("#8C9A2B", "h"),
    "E1": ("#8C564B", "<"),
    "E2": ("#7B52AB", ">"),
    "E3": ("#17A2A8", "p"),
    "kriging": ("#117733", "*"),
    "quantile-forest": ("#7B3294", "d"),
    "cv-plus": ("#B8860B", "x"),
}
OTHER_COLOURS = ("#882255", "#117733", "#B8860B", "#332288", "#44AA99", "#EE6677", "#000000")
OTHER_MARKERS = "os^Dv"
AIM: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.8, "zorder": 1}
SETTINGS: Any = {
    "text.parse_math": False,  # a name may hold dollar signs
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


class Palette:
    def __init__(self, methods: Sequence[str]) -> None:
        others = zip(cycle(OTHER_COLOURS), cycle(OTHER_MARKERS))
        self._looks = {method: KNOWN.get(method) or next(others) for method in methods}

    def colour(self, method: str) -> str:
        return self._looks[method][0]

    def look(self, method: str) -> dict[str, Any]:
        return {"color": self.colour(method), "marker": self._looks[method][1]}

    def legend(self, figure: Figure, methods: Sequence[str]) -> None:
        handles = [Line2D([], [], linestyle="", **self.look(method)) for method in methods]
        labels = [short(with_name(method)) for method in methods]
        columns = min(len(labels), 130 // (max(map(len, labels)) + 10))
        figure.legend(handles, labels, loc="outside upper center", ncols=columns)


@contextmanager
def drawing() -> Iterator[None]:
    """Apply the report's matplotlib settings in place of the user's own, such as usetex."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(SETTINGS)
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still show such names
        yield


def short(name: str, longest: int = 34) -> str:
    """The name with its middle cut out if it is too long. Names tend to differ at the ends."""
    name, half = printable(name), longest // 2
    return name if len(name) <= longest else f"{name[: half - 1]}…{name[-half:]}"


def save_figures(figures: dict[str, Figure], folder: Path) -> None:
    """All of them or none, so that the folder never mixes the plots of two runs."""
    paths = [folder / f"{name}.png" for name in figures]
    with explaining_failure(folder), replacing_files(paths) as drafts:
        for figure, draft in zip(figures.values(), drafts, strict=True):
            figure.savefig(draft, dpi=130, format="png")
