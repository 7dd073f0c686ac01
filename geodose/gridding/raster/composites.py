"""Time stacks of any sensor, with an optional cloud mask.

Annual median composites over cells, and the screens on their quality.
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
from geodose.gridding.cells import ROUNDING, SiteCells
from geodose.gridding.measurements import Measurements, match
from geodose.gridding.recipe import Compositing, TimeStack, locate
from geodose.io.read.bands import Band, RasterGrid, open_bands, raster_files

Acquisition = Mapping[str, list[Band]]  # one day's scenes, by band name


class NoScenes(InputError):
    """Nothing was acquired over these cells in a year that is wanted."""


@dataclass(frozen=True)
class Observation:
    """One day at some (cell, pixel) samples."""

    values: dict[str, Floats]
    clear: Bools  # the ground was seen
    wet: Bools


@dataclass(frozen=True)
class Composite:
    """One year at some (cell, pixel) samples."""

    values: dict[str, Floats]  # NaN where a pixel was seen too seldom
    accepted: Ints  # acquisitions, for each cell
    valid: Floats  # share of its pixels with a value
    unclear: Floats  # share of its pixel observations that did not see the ground
    wet: Floats  # share of the others that saw water


class Samples:
    """A square of pixel centres in each cell. Each takes the value of the pixel it falls in."""

    def __init__(self, cells: SiteCells, across: int) -> None:
        steps = (np.arange(across) + 0.5) / across
        offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        self.points = cells.lattice.point(cells.index[:, None] + offsets)
        x, y = np.moveaxis(self.points, -1, 0)
        self.supported = shapely.intersects_xy(cells.clipped[:, None], x, y)
        # Whole cells have no clipped shape, and a clipped one may miss every centre.
        self.supported[~self.supported.any(axis=1)] = True
        self.crs = cells.lattice.crs
        self._pixels: dict[RasterGrid, Ints] = {}

    def read(self, band: Band) -> Floats:
        if band.grid not in self._pixels:
            if len(self._pixels) > 8:  # every Landsat scene has a grid of its own
                self._pixels.clear()
            position = band.grid.position(self.points, self.crs)
            self._pixels[band.grid] = np.moveaxis(np.floor(position).astype(int), -1, 0)
        return band.at(*self._pixels[band.grid])


class Product(Protocol):
    """A source of acquisitions, and the meaning of its bands."""

    @property
    def settings(self) -> Compositing: ...

    @property
    def days(self) -> Mapping[date, Acquisition]: ...

    @property
    def bands(self) -> list[str]: ...

    def observe(self, day: Acquisition, samples: Samples) -> Observation: ...

    def capped_shares(self, composite: Composite) -> dict[str, tuple[Floats, float]]:
        """The product's own quality columns, each with the most that passes."""


def group_by_day(scenes: Iterable[tuple[date, str, Band]]) -> dict[date, Acquisition]:
    days: dict[date, dict[str, list[Band]]] = defaultdict(lambda: defaultdict(list))
    for day, name, band in scenes:
        days[day][name].append(band)
    return {day: dict(days[day]) for day in sorted(days)}


def mosaic(scenes: Iterable[Floats]) -> Floats:
    """The first known value of each pixel."""
    merged, *others = scenes
    for other in others:
        merged = np.where(np.isnan(merged), other, merged)
    return merged


def measure_composites(
    product: Product, cells: SiteCells, tile_size: int, into: Measurements
) -> None:
    """Add the columns and screens of each year."""
    settings = product.settings
    seasons = {year: _season(product, year) for year in sorted(settings.years)}
    if settings.pixel_size:
        spanned = cells.lattice.step[0] / settings.pixel_size
    else:
        spanned = cells.pixels_across(seasons[min(seasons)][0][product.bands[0]][0].grid)
    across = max(1, ceil(spanned * 0.97))  # projections differ in scale by a few percent
    for year, days in seasons.items():
        tables = []
        for members in cells.tiles(tile_size, across):
            composite = _composite(product, days, Samples(cells[members], across))
            capped = product.capped_shares(composite)
            columns = {band: median(values, 1) for band, values in composite.values.items()}
            quality = {
                "observations": composite.accepted,
                "valid_pixels": composite.valid,
                "unclear": composite.unclear,
            } | {name: values for name, (values, _) in capped.items()}
            tables.append(pd.DataFrame(columns | quality, members, dtype=float))
        table = pd.concat(tables).sort_index()
        passes = {
            f"observations_{year} >= {settings.min_observations}": (
                table["observations"] >= settings.min_observations
            ),
            f"valid_pixels_{year} >= {settings.min_valid_pixels:g}": (
                table["valid_pixels"] >= settings.min_valid_pixels - ROUNDING
            ),
        }
        passes |= {f"{band}_{year} is finite": table[band].notna() for band in product.bands}
        for name, (_, most) in capped.items():
            passes[f"{name}_{year} <= {most:g}"] = table[name] <= most + ROUNDING
        for name in table:
            column = f"{settings.prefix}{name}_{year}"
            into.add(column, table[name].to_numpy(), year, quality=name not in product.bands)
        into.passes |= {settings.prefix + name: ok.to_numpy() for name, ok in passes.items()}


def _season(product: Product, year: int) -> list[Acquisition]:
    """A window across the new year, such as [12, 1, 2], belongs to the year in which it ends."""
    months = product.settings.months
    early = months[: months.index(12) + 1] if 12 in months[:-1] else []
    days = [
        scenes
        for day, scenes in product.days.items()
        if day.month in months and day.year + (day.month in early) == year
    ]
    if not days:
        raise NoScenes(
            f"No acquisition of {product.bands[0]} falls in the chosen months of {year}. The data "
            f"run from {min(product.days)} to {max(product.days)}. Change `years` or `months`."
        )
    return days


def _composite(product: Product, days: list[Acquisition], samples: Samples) -> Composite:
    settings, supported = product.settings, samples.supported
    pixels = supported.sum(axis=1)
    series = {band: np.empty((*supported.shape, len(days)), np.float32) for band in product.bands}
    uses = np.zeros(supported.shape, int)
    accepted, clear, wet = np.zeros((3, len(supported)), int)
    for step, day in enumerate(days):
        seen = product.observe(day, samples)
        usable = supported & seen.clear & ~seen.wet
        for values in seen.values.values():
            usable &= ~np.isnan(values)
        is_accepted = usable.sum(axis=1) / pixels >= max(settings.min_usable_pixels, ROUNDING)
        usable &= is_accepted[:, None]
        for band, values in seen.values.items():
            series[band][..., step] = np.where(usable, values, np.nan)
        uses += usable
        accepted += is_accepted
        clear += (seen.clear & supported).sum(axis=1)
        wet += (seen.wet & supported).sum(axis=1)
    valid = uses >= settings.min_observations
    return Composite(
        values={band: np.where(valid, median(series[band], 2), np.nan) for band in series},
        accepted=accepted,
        valid=valid.sum(axis=1) / pixels,
        unclear=1 - clear / (pixels * len(days)),
        wet=ratio(wet, clear),
    )


def median(values: Floats, axis: int) -> Floats:
    """numpy.nanmedian by one sort, without its masked copies and its warning for empty slices."""
    ordered = np.sort(values, axis)
    count = (~np.isnan(ordered)).sum(axis, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2], axis)
    return np.take_along_axis(ordered, middle, axis).mean(axis, dtype=float)


def ratio(part: Ints, whole: Ints) -> Floats:
    return part / np.where(whole, whole, np.nan)


class CloudMaskedStack:
    def __init__(self, settings: TimeStack, folder: Path) -> None:
        self.settings, self.bands = settings, settings.bands
        wanted = [*settings.bands, settings.cloud] if settings.cloud else settings.bands
        scenes = []
        for file in raster_files(locate(settings.path, folder)):
            bands = open_bands(file, settings.crs)
            dated = {band.name for band in bands if band.time is not None}
            if not dated:
                raise InputError(f"{file} has no variable with dates. List it under [[layers]].")
            for name in wanted:
                stored = match(name, sorted(dated), f"{file} has no dated variable")
                scenes += [(b.time.date(), name, b) for b in bands if b.name == stored and b.time]
        self.first_band = scenes[0][2]
        self.days = group_by_day(scenes)

    def observe(self, day: Acquisition, samples: Samples) -> Observation:
        scenes = {name: np.array([samples.read(band) for band in day[name]]) for name in day}
        if self.settings.cloud:
            is_clear = np.isin(scenes[self.settings.cloud], self.settings.clear_values)
            scenes = {name: np.where(is_clear, scenes[name], np.nan) for name in self.bands}
        values = {name: mosaic(scenes[name]) for name in self.bands}
        clear = np.isfinite(np.sum(list(values.values()), axis=0))
        return Observation(values, clear, wet=np.zeros_like(clear))

    def capped_shares(self, composite: Composite) -> dict[str, tuple[Floats, float]]:
        return {}
