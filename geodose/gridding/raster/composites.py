"""Annual median composites of a satellite product over cells, and the screens on their quality.

1. A pixel is usable on a day if it is clear, dry and valid in every band.
2. A cell accepts a day if `min_usable_pixels` of its pixels are usable.
3. A pixel with `min_observations` usable, accepted days takes their median.
4. The cell takes the median of those pixels.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from math import ceil
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd
import shapely

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import InputError
from geodose.gridding.cells import ROUNDING, Measurements, SiteCells
from geodose.gridding.recipe import Compositing, TimeStack, find_name
from geodose.io.read.bands import RasterBand, RasterGrid, open_bands, raster_files

# Projections differ in scale by a few percent, so a cell that spans 3.05 pixels gets 3 samples.
SCALE_ALLOWANCE = 0.97
CACHED_GRIDS = 8  # every Landsat scene has a grid of its own

Acquisition = Mapping[str, list[RasterBand]]  # one day's scenes, by band name


class NoScenes(InputError):
    """Nothing was acquired over these cells in a year that is wanted."""


@dataclass(frozen=True)
class Observation:
    """One day at some cells. Each array is (cell, pixel)."""

    values: dict[str, Floats]  # by band
    clear: Bools  # the ground was seen
    wet: Bools


@dataclass(frozen=True)
class Composite:
    """One year at some cells. `values` are (cell, pixel), and the other arrays are (cell,)."""

    values: dict[str, Floats]  # the median by band; NaN where a pixel was seen too seldom
    accepted: Ints  # the number of accepted days
    valid: Floats  # the share of the pixels that have a median
    unclear: Floats  # the share of the pixel observations that did not see the ground
    wet: Floats  # the share of the other observations that saw water


class PixelSamples:
    """An `across` x `across` grid of points in each cell. Each takes the value of its pixel."""

    def __init__(self, cells: SiteCells, across: int) -> None:
        steps = (np.arange(across) + 0.5) / across
        offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        self.points = cells.lattice.point(cells.index[:, None] + offsets)  # (cell, pixel, 2)
        x, y = np.moveaxis(self.points, -1, 0)
        self.in_site = shapely.intersects_xy(cells.clipped[:, None], x, y)  # (cell, pixel)
        # A whole cell has no clipped shape, and a clipped one may miss every point. Use them all.
        self.in_site[~self.in_site.any(axis=1)] = True
        self.crs = cells.lattice.crs
        self._pixels: dict[RasterGrid, Ints] = {}

    def read(self, band: RasterBand) -> Floats:
        """The band's (cell, pixel) values."""
        if band.grid not in self._pixels:
            if len(self._pixels) > CACHED_GRIDS:
                self._pixels.clear()
            position = band.grid.position(self.points, self.crs)
            self._pixels[band.grid] = np.moveaxis(np.floor(position).astype(int), -1, 0)
        column, row = self._pixels[band.grid]
        return band.at(column, row)


class Product(Protocol):
    """A source of acquisitions, and the meaning of its bands."""

    @property
    def settings(self) -> Compositing: ...

    @property
    def days(self) -> Mapping[date, Acquisition]: ...

    @property
    def bands(self) -> list[str]:
        """The names of the bands to composite."""

    def observe(self, day: Acquisition, samples: PixelSamples) -> Observation:
        """Read one day's scenes, and merge and mask them."""

    def quality_shares(self, composite: Composite) -> dict[str, tuple[Floats, float]]:
        """The product's own quality columns, each with the largest value that passes its screen."""


def measure_composites(
    product: Product, cells: SiteCells, tile_size: int, into: Measurements
) -> None:
    """Add the columns and screens of each year."""
    settings = product.settings
    seasons = {year: _season(product, year) for year in sorted(settings.years)}
    if settings.pixel_size:
        pixels_spanned = cells.lattice.step[0] / settings.pixel_size
    else:
        first_day = seasons[min(seasons)][0]
        first_scene = first_day[product.bands[0]][0]
        pixels_spanned = cells.pixels_across(first_scene.grid)
    across = max(1, ceil(pixels_spanned * SCALE_ALLOWANCE))

    for year, days in seasons.items():
        tables = []
        limits = {}
        for batch in cells.batches(tile_size, across):
            composite = _composite(product, days, PixelSamples(cells[batch], across))
            columns: dict[str, np.ndarray] = {
                band: _nanmedian(values, axis=1) for band, values in composite.values.items()
            }
            columns["observations"] = composite.accepted
            columns["valid_pixels"] = composite.valid
            columns["unclear"] = composite.unclear
            for name, (share, limit) in product.quality_shares(composite).items():
                columns[name] = share
                limits[name] = limit
            tables.append(pd.DataFrame(columns, index=batch, dtype=float))
        table = pd.concat(tables).sort_index()

        for name in table:
            column = f"{settings.prefix}{name}_{year}"
            into.add(column, table[name].to_numpy(), year, quality=name not in product.bands)
        for screen, passed in _screens(product, table, year, limits).items():
            into.passes[settings.prefix + screen] = passed.to_numpy()


def _screens(
    product: Product, table: pd.DataFrame, year: int, limits: dict[str, float]
) -> dict[str, pd.Series]:
    """Which rows of a year's table pass each screen, by the screen's description."""
    least_days = product.settings.min_observations
    least_pixels = product.settings.min_valid_pixels
    has_days = table["observations"] >= least_days
    has_pixels = table["valid_pixels"] >= least_pixels - ROUNDING
    passes = {
        f"observations_{year} >= {least_days}": has_days,
        f"valid_pixels_{year} >= {least_pixels:g}": has_pixels,
    }
    for band in product.bands:
        passes[f"{band}_{year} is finite"] = table[band].notna()
    for name, limit in limits.items():
        passes[f"{name}_{year} <= {limit:g}"] = table[name] <= limit + ROUNDING
    return passes


def _season(product: Product, year: int) -> list[Acquisition]:
    """The days in a year's `months`. A window such as [12, 1, 2] belongs to the year it ends in."""
    months = product.settings.months
    crosses_new_year = 12 in months[:-1]
    months_of_year_before = months[: months.index(12) + 1] if crosses_new_year else []
    days = []
    for day, scenes in product.days.items():
        season = day.year + 1 if day.month in months_of_year_before else day.year
        if day.month in months and season == year:
            days.append(scenes)
    if not days:
        raise NoScenes(
            f"No acquisition of {product.bands[0]} falls in the chosen months of {year}. The data "
            f"run from {min(product.days)} to {max(product.days)}. Change `years` or `months`."
        )
    return days


def _composite(product: Product, days: list[Acquisition], samples: PixelSamples) -> Composite:
    """Steps 1 to 3 of the module's docstring, for one year."""
    settings = product.settings
    in_site = samples.in_site
    pixel_count = in_site.sum(axis=1)
    # (cell, pixel, day), with NaN where the pixel is not used that day.
    series = {band: np.empty((*in_site.shape, len(days)), np.float32) for band in product.bands}
    days_used = np.zeros(in_site.shape, int)
    days_accepted = np.zeros(len(in_site), int)
    clear_count = np.zeros(len(in_site), int)
    wet_count = np.zeros(len(in_site), int)

    for step, day in enumerate(days):
        seen = product.observe(day, samples)
        usable = in_site & seen.clear & ~seen.wet
        for values in seen.values.values():
            usable &= ~np.isnan(values)
        usable_share = usable.sum(axis=1) / pixel_count
        is_accepted = usable_share >= max(settings.min_usable_pixels, ROUNDING)
        usable &= is_accepted[:, None]
        for band, values in seen.values.items():
            series[band][..., step] = np.where(usable, values, np.nan)
        days_used += usable
        days_accepted += is_accepted
        clear_count += (seen.clear & in_site).sum(axis=1)
        wet_count += (seen.wet & in_site).sum(axis=1)

    valid = days_used >= settings.min_observations
    return Composite(
        values={band: np.where(valid, _nanmedian(series[band], axis=2), np.nan) for band in series},
        accepted=days_accepted,
        valid=valid.sum(axis=1) / pixel_count,
        unclear=1 - clear_count / (pixel_count * len(days)),
        wet=share_of(wet_count, clear_count),
    )


def _nanmedian(values: Floats, axis: int) -> Floats:
    """numpy.nanmedian by one sort, without its masked copies and its warning for empty slices."""
    ordered = np.sort(values, axis)  # NaN sorts last
    count = (~np.isnan(ordered)).sum(axis, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2], axis)
    return np.take_along_axis(ordered, middle, axis).mean(axis, dtype=float)


def share_of(part: Ints, whole: Ints) -> Floats:
    """part / whole, and NaN where the whole is 0."""
    return part / np.where(whole, whole, np.nan)


def group_by_day(scenes: Iterable[tuple[date, str, RasterBand]]) -> dict[date, Acquisition]:
    """(day, band name, scene) triples as acquisitions, in order of date."""
    days: dict[date, dict[str, list[RasterBand]]] = defaultdict(lambda: defaultdict(list))
    for day, name, band in scenes:
        days[day][name].append(band)
    return {day: dict(days[day]) for day in sorted(days)}


def mosaic(scenes: Iterable[Floats]) -> Floats:
    """The first known value of each pixel."""
    merged, *others = scenes
    for other in others:
        merged = np.where(np.isnan(merged), other, merged)
    return merged


class CloudMaskedStack:
    """The Product of a `[[stacks]]` entry: any sensor's dated variables, with an optional mask."""

    def __init__(self, settings: TimeStack) -> None:
        self.settings = settings
        self.bands = settings.bands
        wanted = [*settings.bands, settings.cloud] if settings.cloud else settings.bands
        scenes = []
        for file in raster_files(Path(settings.path)):
            bands = open_bands(file, settings.crs)
            dated = sorted({band.name for band in bands if band.time is not None})
            if not dated:
                raise InputError(f"{file} has no variable with dates. List it under [[layers]].")
            for name in wanted:
                name_in_file = find_name(name, dated, f"{file} has no dated variable")
                for band in bands:
                    if band.name == name_in_file and band.time:
                        scenes.append((band.time.date(), name, band))
        _, _, self.first_band = scenes[0]
        self.days = group_by_day(scenes)

    def observe(self, day: Acquisition, samples: PixelSamples) -> Observation:
        scenes = {name: np.array([samples.read(band) for band in day[name]]) for name in day}
        if self.settings.cloud:
            is_clear = np.isin(scenes[self.settings.cloud], self.settings.clear_values)
            scenes = {name: np.where(is_clear, scenes[name], np.nan) for name in self.bands}
        values = {name: mosaic(scenes[name]) for name in self.bands}
        clear = np.isfinite(np.sum(list(values.values()), axis=0))
        return Observation(values, clear, wet=np.zeros_like(clear))

    def quality_shares(self, composite: Composite) -> dict[str, tuple[Floats, float]]:
        return {}
