"""What the figures share: colours, Matplotlib settings, grids of panels, and saving."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from textwrap import fill
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D

from geodose.atomic import explaining_failure, replacing_files
from geodose.methods.names import with_name
from geodose.text import printable

BLUE = "#0072b2"  # estimates and returned sets
PALE_BLUE = "#cfe5f3"  # bands around them
ORANGE = "#d55e00"  # refusals
BROWN = "#8c510a"  # unbounded sets
PALE_GREY = "#d4d4d4"  # cells without a value

# Each method's colour and marker. Markers differ too, for grey print and colour blindness.
METHOD_STYLES = {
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
    "unit-means": ("#882255", "+"),
    "kriging": ("#117733", "*"),
    "gpboost": ("#44AA99", "P"),
    "quantile-forest": ("#7B3294", "d"),
    "cv-plus": ("#B8860B", "x"),
}
OTHER_COLOURS = ("#882255", "#117733", "#B8860B", "#332288", "#44AA99", "#EE6677", "#000000")
OTHER_MARKERS = "os^Dv"

RC_PARAMS: Any = {
    "text.parse_math": False,  # a name may contain dollar signs
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
    "pdf.fonttype": 42,
}
LEGEND_LINE_CHARACTERS = 130  # fit across a report's figure
LEGEND_MARKER_CHARACTERS = 10  # the room that a marker and its padding take


class Palette:
    """A colour and a marker for each method of a run, the same in all of its figures."""

    def __init__(self, methods: Sequence[str]) -> None:
        others = zip(cycle(OTHER_COLOURS), cycle(OTHER_MARKERS))
        self._styles = {method: METHOD_STYLES.get(method) or next(others) for method in methods}

    def colour(self, method: str) -> str:
        return self._styles[method][0]

    def style(self, method: str) -> dict[str, Any]:
        """Keywords for `Axes.plot`."""
        colour, marker = self._styles[method]
        return {"color": colour, "marker": marker}

    def legend(self, figure: Figure, methods: Sequence[str]) -> None:
        """Add a legend of these methods above the figure."""
        handles = [Line2D([], [], linestyle="", **self.style(method)) for method in methods]
        labels = [shortened(with_name(method)) for method in methods]
        entry_characters = max(map(len, labels)) + LEGEND_MARKER_CHARACTERS
        columns = min(len(labels), LEGEND_LINE_CHARACTERS // entry_characters)
        figure.legend(handles, labels, loc="outside upper center", ncols=columns)


@contextmanager
def drawing() -> Iterator[None]:
    """Apply geodose's Matplotlib settings in place of the user's own, such as usetex."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(RC_PARAMS)
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still show such names
        yield


def panel_grid(figure: FigureBase, count: int, columns: int, shared: bool = True) -> list[Axes]:
    """Add `count` panels, row by row. If `shared`, they all have the same axis limits."""
    rows = math.ceil(count / columns)
    grid = figure.subplots(rows, columns, sharex=shared, sharey=shared, squeeze=False)
    for unused in grid.flat[count:]:
        unused.remove()
    return list(grid.flat[:count])


def legend_below(figure: FigureBase, entries: Mapping[str, Artist], columns: int = 1) -> None:
    """Add a legend under the figure. Its labels, the keys of `entries`, may be whole sentences."""
    labels = [fill(label, 80) for label in entries]
    legend = figure.legend(
        entries.values(), labels, loc="outside lower left", ncols=columns, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def shortened(name: str, longest: int = 34) -> str:
    """The name with its middle cut out if it is too long. Names tend to differ at the ends."""
    name = printable(name)
    if len(name) <= longest:
        return name
    half = longest // 2
    return f"{name[: half - 1]}…{name[-half:]}"


def save_figures(figures: dict[str, Figure], folder: Path) -> None:
    """Write each figure to `folder`/NAME.png.

    All are written or none, so that the folder never mixes the plots of two runs.
    """
    paths = [folder / f"{name}.png" for name in figures]
    with explaining_failure(folder), replacing_files(paths) as drafts:
        for figure, draft in zip(figures.values(), drafts, strict=True):
            figure.savefig(draft, dpi=130, format="png")
