"""A made-up nitrogen trial, for a first try."""

import numpy as np
import pandas as pd

from geodose.seeds import Streams
from geodose.simulation.fields import smooth_field

COLUMNS = 40
ROWS = 30
CELL_SIZE = 10.0  # metres
PLOT_WIDTH = 2  # cells
PLOT_LENGTH = 5  # cells
RATES = (0.0, 40.0, 80.0, 120.0, 160.0)


def example_trial(seed: int = 0) -> pd.DataFrame:
    """A generated wheat trial, to try geodose on. No real field lies behind it.

    Its 1,200 cells of 10 m lie in 120 plots, which got five nitrogen rates at random. Nitrogen
    helps up to a plateau, and helps most where the soil is poor in organic matter.

    Args:
        seed: Another whole number gives another field.

    Returns:
        A row for each cell, with `x` and `y` in metres, the dose `nitrogen` in kg/ha, the outcome
            `yield` in t/ha, and the features `organic_matter` in per cent and `elevation` in
            metres. `origin` says "generated" in every row.

    Examples:
        >>> trial = geodose.example_trial()
        >>> len(trial), sorted(set(trial["nitrogen"]))
        (1200, [0.0, 40.0, 80.0, 120.0, 160.0])
    """
    streams = Streams("example trial", seed)
    row, column = np.indices((ROWS, COLUMNS)).reshape(2, -1)
    cells = np.column_stack([column, row]).astype(float)
    soil = smooth_field(cells, 4, streams("soil"))
    height = smooth_field(cells, 7, streams("height"))
    unseen = smooth_field(cells, 2, streams("unseen"))
    plot = row // PLOT_LENGTH * (COLUMNS // PLOT_WIDTH) + column // PLOT_WIDTH
    rate_of_plot = streams("rates").permutation(np.resize(RATES, plot.max() + 1))
    nitrogen = rate_of_plot[plot]
    untreated = 5 + 0.7 * soil - 0.2 * height + 0.3 * unseen
    gain = np.clip(2 - 0.9 * soil, 0.2, None) * (1 - np.exp(-nitrogen / 70))
    harvest = untreated + gain + streams("noise").normal(0, 0.2, len(cells))
    return pd.DataFrame(
        {
            "x": CELL_SIZE * (column + 0.5),
            "y": CELL_SIZE * (row + 0.5),
            "nitrogen": nitrogen,
            "yield": harvest.round(2),
            "organic_matter": (3 + 0.6 * soil).round(2),
            "elevation": (120 + 2 * height).round(1),
            "origin": "generated",
        }
    )
