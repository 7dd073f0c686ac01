"""Digital Earth Australia's Landsat Fractional Cover and Water Observations, Collection 3.

Names, aliases and bits follow the product definitions of ga_ls_fc_3 and ga_ls_wo_3 in
github.com/GeoscienceAustralia/dea-config.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.errors import InputError
from geodose.gridding.cells import SiteCells
from geodose.gridding.measurements import skipped_item_notes
from geodose.gridding.raster.composites import (
    Acquisition,
    Composite,
    NoScenes,
    Observation,
    Samples,
    group_by_day,
    mosaic,
    ratio,
)
from geodose.gridding.raster.stac import find_scenes
from geodose.gridding.recipe import Dea, locate
from geodose.io.crs import LONGITUDE_LATITUDE, centre_in_degrees, parse_crs, reproject_bounds
from geodose.io.read.bands import Band, MissingRaster, open_bands, raster_files

ALIASES = {"green_veg": "pv", "dead_veg": "npv", "bare": "bs", "err": "ue"}
FLAGS = {
    "nodata": 1,
    "noncontiguous": 2,
    "low_solar_angle": 4,
    "terrain_shadow": 8,
    "high_slope": 16,
    "cloud_shadow": 32,
    "cloud": 64,
    "water_observed": 128,
}
DRY, WET = 0, FLAGS["water_observed"]
HIGHEST_STORED = 127  # the unmixing is not bounded by 100, and DEA stores up to this
# As in ga_ls_fc_3_091086_2020-04-04_final_pv.tif
DATE_IN_NAME = re.compile(r"\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])")
ORBIT_PATH_IN_NAME = re.compile(r"_(\d{3})\d{3}_\d{4}-")


class FractionalCover:
    def __init__(self, settings: Dea, folder: Path, cells: SiteCells, skipped: set[str]) -> None:
        """The ids of a catalogue's items that lack an asset are added to `skipped`."""
        self.settings, self.bands = settings, [*dict.fromkeys(settings.bands), "ue"]
        self._dense, wanted = 0, {*self.bands, "water"}
        if settings.stac:
            found = _from_catalogue(settings, folder, cells, wanted, skipped)
        else:
            found = _from_files(locate(str(settings.path), folder), wanted)
        # Landsat crosses eastern Australia near midnight UTC, which would split a pass in two.
        longitude, _ = centre_in_degrees(cells.bounds, cells.lattice.crs)
        to_solar_time = pd.Timedelta(hours=longitude / 15)
        days = group_by_day(((time + to_solar_time).date(), b.name, b) for time, b in found)
        self.days = {day: scenes for day, scenes in days.items() if wanted <= set(scenes)}
        if not self.days:
            absent = ", ".join(sorted(wanted.difference(*days.values())))
            problem = (
                f"{settings.stac or settings.path} has no day with all of "
                f"{', '.join(sorted(wanted))} for this place and these years"
                f"{f' (none has {absent})' if absent else ''}. "
                "Supply both Fractional Cover and Water Observations."
            )
            raise NoScenes(" ".join([problem, *skipped_item_notes(skipped)]))

    def observe(self, day: Acquisition, samples: Samples) -> Observation:
        flags = _fuse_flags([samples.read(band) for band in day["water"]])
        flags &= ~sum(FLAGS[name] for name in set(self.settings.ignored_flags))
        values, dense = {}, np.zeros(flags.shape, bool)
        for name in self.bands:
            scenes = np.array([samples.read(band) for band in day[name]])
            most = self.settings.max_ue if name == "ue" else self.settings.max_cover
            if name != "ue":
                over = (scenes > most) & (scenes <= HIGHEST_STORED)
                dense |= over.any(axis=0)
                scenes[over & self.settings.clip_cover] = most
            values[name] = mosaic(np.where((scenes >= 0) & (scenes <= most), scenes, np.nan))
        self._dense += int(np.sum(dense & (flags == DRY) & samples.supported))
        return Observation(values, clear=(flags == DRY) | (flags == WET), wet=flags == WET)

    @property
    def counted(self) -> dict[str, int]:
        """Of all that has been observed."""
        most = f"{self.settings.max_cover:g}"
        fate = (
            f"were clipped to {most}."
            if self.settings.clip_cover
            else "were dropped, which biases dense cover low. Set clip_cover = true to keep them."
        )
        sentence = f"{{}} clear pixel observations have a cover above {most}. They {fate}"
        return {sentence: self._dense}

    def capped_shares(self, composite: Composite) -> dict[str, tuple[Floats, float]]:
        ue = composite.values["ue"]
        high = ratio((ue >= self.settings.high_ue).sum(axis=1), np.isfinite(ue).sum(axis=1))
        return {
            "water": (composite.wet, self.settings.max_water),
            "high_ue": (high, self.settings.max_high_ue),
        }


def _fuse_flags(scenes: list[Floats]) -> np.ndarray:
    """Where scenes of one day overlap, a flag that any of them raises stands."""
    flags = np.nan_to_num(scenes, nan=FLAGS["nodata"]).astype(int)
    has_data = flags & FLAGS["nodata"] == 0
    return np.where(has_data.any(axis=0), np.bitwise_or.reduce(flags * has_data), FLAGS["nodata"])


def _band_name(text: str) -> str:
    """DEA's name for a band, from a variable, an asset key or the end of a file name."""
    text = text.lower()
    aliased = (name for alias, name in ALIASES.items() if f"_{text}".endswith(f"_{alias}"))
    return next(aliased, text.rpartition("_")[2])


def _dates_of_passes(files: list[Path]) -> list[pd.Timestamp | None]:
    """A name has only the date in UTC, and a pass across midnight has scenes of two dates.

    No path is flown two days running, so such scenes are one pass, on the later solar day.
    """
    dates = [pd.Timestamp(m[0]) if (m := DATE_IN_NAME.search(f.name)) else None for f in files]
    paths = [m[1] if (m := ORBIT_PATH_IN_NAME.search(f.name)) else None for f in files]
    flown, day = set(zip(paths, dates, strict=True)), pd.Timedelta(days=1)
    return [
        date + day if path and date and (path, date + day) in flown else date
        for path, date in zip(paths, dates, strict=True)
    ]


def _from_files(path: Path, wanted: set[str]) -> Iterator[tuple[pd.Timestamp, Band]]:
    files = raster_files(path, "**/*")
    for file, stamp in zip(files, _dates_of_passes(files), strict=True):
        for band in open_bands(file):
            names = [_band_name(band.name), _band_name(file.stem) if not band.name else ""]
            if name := next((name for name in names if name in wanted), None):
                if not (time := band.time or stamp):
                    raise InputError(
                        f"{file} has no date. Give it a time coordinate, or put YYYY-MM-DD in its "
                        "name. To use one scene as it is, list it under [[layers]]."
                    )
                yield time, replace(band, name=name)


def _from_catalogue(
    settings: Dea, folder: Path, cells: SiteCells, wanted: set[str], skipped: set[str]
) -> Iterator[tuple[pd.Timestamp, Band]]:
    bounds = reproject_bounds(cells.bounds, cells.lattice.crs, parse_crs(LONGITUDE_LATITUDE))
    # The first year's window may open in the year before.
    wraps = settings.months != sorted(settings.months)
    start = pd.Timestamp(min(settings.years) - wraps, settings.months[0], 1)
    period = start - pd.Timedelta(days=1), pd.Timestamp(max(settings.years) + 1, 1, 1)
    scenes = list(find_scenes(str(settings.stac), folder, settings.collections, bounds, period))
    names = [frozenset(map(_band_name, scene.assets)) & wanted for scene in scenes]
    offered = {(scene.collection, own) for scene, own in zip(scenes, names, strict=True)}
    for scene, own in zip(scenes, names, strict=True):
        # The other items of its collection show which bands an item should have.
        lacks_a_band = any(scene.collection == where and own < bands for where, bands in offered)
        if lacks_a_band or not own:
            skipped.add(scene.id)
            continue
        try:
            opened = [
                replace(open_bands(href)[0], name=name)
                for key, href in scene.assets.items()
                if (name := _band_name(key)) in wanted
            ]
        except MissingRaster:
            skipped.add(scene.id)
            continue
        for band in opened:
            yield scene.time, band
