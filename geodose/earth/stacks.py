"""Time stacks of any sensor, with an optional cloud mask."""

from pathlib import Path

import numpy as np

from geodose.arrays import Floats
from geodose.earth.composites import (
    Acquisition,
    Composite,
    Observation,
    Samples,
    group_by_day,
    mosaic,
)
from geodose.earth.names import match
from geodose.earth.recipe import Stack
from geodose.earth.recipe_file import locate
from geodose.errors import InputError
from geodose.io.read.bands import open_bands, raster_files


class CloudMaskedStack:
    def __init__(self, settings: Stack, folder: Path) -> None:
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
