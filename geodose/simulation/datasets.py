"""The built-in generated data sets: an example trial, and the stand-in mine sites."""

import heapq

import numpy as np
import pandas as pd
from scipy import ndimage

from geodose.arrays import Bools, Floats
from geodose.seeds import Streams
from geodose.simulation.fields import rotation, smooth_field
from geodose.spatial.substrate import Substrate

# The example trial.
TRIAL_COLUMNS = 40
TRIAL_ROWS = 30
TRIAL_CELL_SIZE = 10.0  # metres
PLOT_WIDTH = 2  # cells
PLOT_LENGTH = 5  # cells
RATES = (0.0, 40.0, 80.0, 120.0, 160.0)

# The stand-in.
STAND_IN_CELL_SIZE = 90.0
SITE_SIZES = {"A": 2768, "B": 4662, "C": 839, "D": 4087, "E": 6307}  # largest components
SITE_CORNERS = {"A": (330, 0), "B": (190, 240), "C": (210, 420), "D": (0, 410), "E": (300, 110)}
QUEEN_NEIGHBOURS = np.ones((3, 3), bool)
# For each year: what is added to the logit of green cover, the mean rain, and the mean
# evapotranspiration.
YEARS = {2023: (0.0, 560, 1420), 2024: (0.2, 740, 1330)}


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
    row, column = np.indices((TRIAL_ROWS, TRIAL_COLUMNS)).reshape(2, -1)
    cells = np.column_stack([column, row]).astype(float)
    soil = smooth_field(cells, 4, streams("soil"))
    height = smooth_field(cells, 7, streams("height"))
    unseen = smooth_field(cells, 2, streams("unseen"))
    plot = row // PLOT_LENGTH * (TRIAL_COLUMNS // PLOT_WIDTH) + column // PLOT_WIDTH
    rate_of_plot = streams("rates").permutation(np.resize(RATES, plot.max() + 1))
    nitrogen = rate_of_plot[plot]
    untreated = 5 + 0.7 * soil - 0.2 * height + 0.3 * unseen
    gain = np.clip(2 - 0.9 * soil, 0.2, None) * (1 - np.exp(-nitrogen / 70))
    harvest = untreated + gain + streams("noise").normal(0, 0.2, len(cells))
    return pd.DataFrame(
        {
            "x": TRIAL_CELL_SIZE * (column + 0.5),
            "y": TRIAL_CELL_SIZE * (row + 0.5),
            "nitrogen": nitrogen,
            "yield": harvest.round(2),
            "organic_matter": (3 + 0.6 * soil).round(2),
            "elevation": (120 + 2 * height).round(1),
            "origin": "generated",
        }
    )


def stand_in() -> Substrate:
    """A stand-in for the five NSW mine sites, whose real layers are not public in one piece.

    It has their sizes, ragged outlines with holes and islands, and smooth fields of plausible size.
    It is the same on every call: experiments draw doses and outcomes on top of it.
    """
    streams = Streams("stand-in")
    cells = []
    site = []
    eligible = []
    for name, size in SITE_SIZES.items():
        is_eligible, is_pit_edge = _outline(size, streams("outline", name))
        inside = np.argwhere(is_eligible | is_pit_edge)
        cells.append(inside + SITE_CORNERS[name])
        site += [name] * len(inside)
        eligible.append(is_eligible[tuple(inside.T)])
    lattice = np.concatenate(cells).astype(float)
    return Substrate.build(
        (lattice + 0.5) * STAND_IN_CELL_SIZE,
        _predictors(lattice, streams),
        site=site,
        eligible=np.concatenate(eligible),
        cell_size=STAND_IN_CELL_SIZE,
        attrs={"label": "generated stand-in"},
    )


def _outline(size: int, rng: np.random.Generator) -> tuple[Bools, Bools]:
    """Two masks of a square grid: a site's eligible cells, and the ineligible rims of its pits.

    The site's main part is the `size` lowest connected cells of a rough elliptical bowl, leaving
    out the pits. Some islands lie around it.
    """
    side = int(2.2 * np.sqrt(size))
    grid = np.indices((side, side)).reshape(2, -1).T.astype(float)
    angle = rng.uniform(0, np.pi)
    stretched = (grid - side / 2) @ rotation(angle) / [1.3, 1 / 1.3]
    radius = np.hypot(stretched[:, 0], stretched[:, 1]) / np.sqrt(size / np.pi)
    roughness = 0.18 * smooth_field(grid, side / 20, rng) + 0.05 * smooth_field(grid, 1.5, rng)
    height = (radius + roughness).reshape(side, side)
    pit = (smooth_field(grid, 2.0, rng) > 1.8).reshape(side, side)
    main = _flood_fill(np.where(pit, np.inf, height), size)

    def near_main(steps: int) -> Bools:
        return ndimage.binary_dilation(main, QUEEN_NEIGHBOURS, iterations=steps)

    surroundings = near_main(6) & ~near_main(2)
    islands = surroundings & (smooth_field(grid, 1.8, rng) > 1.4).reshape(side, side)
    pit_edge = pit & near_main(1) & (height < height[main].max())
    return main | islands, pit_edge


def _flood_fill(height: Floats, size: int) -> Bools:
    """Exactly `size` connected cells: from the lowest, always add the lowest adjacent one."""
    filled = np.zeros(height.shape, bool)
    start = tuple(map(int, np.unravel_index(height.argmin(), height.shape)))
    frontier = [(height[start], start)]
    seen = {start}
    for _ in range(size):
        _, (row, column) = heapq.heappop(frontier)
        filled[row, column] = True
        for cell in ((row + 1, column), (row - 1, column), (row, column + 1), (row, column - 1)):
            if cell not in seen and min(cell) >= 0 and max(cell) < len(height):
                seen.add(cell)
                heapq.heappush(frontier, (height[cell], cell))
    return filled


def _predictors(lattice: Floats, streams: Streams) -> pd.DataFrame:
    """Vegetation, climate, soil and terrain columns at the positions `lattice`, (cell, 2)."""

    def field(name: str, width: float, nugget: float = 0.0) -> Floats:
        """A field of variance 1, of which the share `nugget` is white noise."""
        rng = streams("field", name)
        smooth = smooth_field(lattice, width, rng)
        return np.sqrt(1 - nugget) * smooth + np.sqrt(nugget) * rng.standard_normal(len(lattice))

    columns = {}
    green = field("green", 4, 0.15)
    unmixing = field("unmixing", 3, 0.3)
    wet = field("wet", 60)
    dry = field("dry", 60)
    for year, (cover, rain, evapotranspiration) in YEARS.items():
        logit = -0.7 + cover + 0.8 * green + 0.25 * field(f"green {year}", 3, 0.2)
        columns[f"pv_{year}"] = 100 / (1 + np.exp(-logit))
        columns[f"ue_{year}"] = 10 * np.exp(0.25 * unmixing + 0.15 * field(f"ue {year}", 2, 0.4))
        columns[f"water_{year}"] = np.clip(0.15 * (field(f"water {year}", 1.5) - 1.5), 0, 0.5)
        columns[f"unclear_{year}"] = np.clip(0.2 + 0.04 * field(f"cloud {year}", 12, 0.1), 0, 1)
        columns[f"rain_{year}"] = rain + 35 * wet + 15 * field(f"rain {year}", 45)
        columns[f"et_{year}"] = evapotranspiration + 20 * dry + 8 * field(f"et {year}", 45)
    columns["rain_mean"] = (columns["rain_2023"] + columns["rain_2024"]) / 2
    columns["et_mean"] = (columns["et_2023"] + columns["et_2024"]) / 2
    columns["water_balance"] = columns["rain_mean"] - columns["et_mean"]

    clay = field("clay", 7, 0.1)
    steep = field("steep", 2.5, 0.2)
    columns["soc"] = 1.9 * np.exp(0.06 * green + 0.17 * field("soc", 6, 0.1))
    columns["ph"] = 5.6 + 0.3 * field("ph", 8, 0.1)
    columns["clay"] = 24 + 4 * clay
    columns["bulk_density"] = 1.35 + 0.05 * field("density", 7, 0.1)
    columns["awc"] = 13 + 0.5 * clay + 0.9 * field("awc", 6, 0.1)
    columns["elevation"] = 130 + 30 * field("elevation", 10)
    columns["slope"] = 4 * np.exp(0.6 * steep)
    columns["aspect"] = np.degrees(np.arctan2(field("east", 3), field("north", 3))) % 360
    columns["roughness"] = 2 * np.exp(0.45 * steep + 0.25 * field("roughness", 2, 0.3))
    columns["x"], columns["y"] = ((lattice + 0.5) * STAND_IN_CELL_SIZE).T
    return pd.DataFrame(columns)
