"""Digital Earth Australia's Landsat Fractional Cover and Water Observations, Collection 3.

The scenes come from a tree of files, or from a STAC catalogue that is static or served by an API.
Names, aliases and bits follow the product definitions of ga_ls_fc_3 and ga_ls_wo_3 in
github.com/GeoscienceAustralia/dea-config.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pystac
import shapely
from pystac_client import Client
from pystac_client.exceptions import APIError
from pystac_client.stac_api_io import StacApiIO
from pystac_client.warnings import PystacClientWarning
from urllib3 import Retry

from geodose.arrays import Floats, Ints
from geodose.errors import NAMED_ROWS, InputError
from geodose.gridding.cells import SiteCells
from geodose.gridding.raster.composites import (
    Acquisition,
    Composite,
    NoScenes,
    Observation,
    PixelSamples,
    group_by_day,
    mosaic,
    share_of,
)
from geodose.gridding.recipe import Dea, is_address
from geodose.io.crs import (
    LONGITUDE_LATITUDE,
    Bounds,
    centre_in_degrees,
    parse_crs,
    reproject_bounds,
)
from geodose.io.read.bands import (
    FIRST_WAIT,
    RETRIES,
    MissingRaster,
    RasterBand,
    open_bands,
    raster_files,
)

ALIASES = {"green_veg": "pv", "dead_veg": "npv", "bare": "bs", "err": "ue"}
# The bits of the band `water`.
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
DRY = 0
WET = FLAGS["water_observed"]
HIGHEST_STORED = 127  # the unmixing is not bounded by 100, and DEA stores up to this
# As in ga_ls_fc_3_091086_2020-04-04_final_pv.tif
DATE_IN_NAME = re.compile(r"\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])")
ORBIT_PATH_IN_NAME = re.compile(r"_(\d{3})\d{3}_\d{4}-")
ONE_DAY = pd.Timedelta(days=1)

TIMEOUT_SECONDS = 120
RETRIED_STATUSES = (429, 500, 502, 503, 504)
# What pystac and its client raise for a catalogue that is unreachable or malformed.
CATALOGUE_ERRORS = (
    APIError,
    pystac.STACError,
    pystac.STACTypeError,
    OSError,
    AttributeError,
    KeyError,
    ValueError,
)

Period = tuple[pd.Timestamp, pd.Timestamp]  # UTC
TimedBand = tuple[pd.Timestamp, RasterBand]  # UTC


class FractionalCover:
    """The Product of a recipe's `[dea]` table, over some cells."""

    def __init__(self, settings: Dea, cells: SiteCells, skipped: set[str]) -> None:
        """The ids of a catalogue's items that lack an asset are added to `skipped`."""
        self.settings = settings
        self.bands = [*dict.fromkeys(settings.bands), "ue"]  # ue is the unmixing error
        self._above_max_cover = 0  # clear pixel observations so far
        wanted = {*self.bands, "water"}
        if settings.stac:
            found = _bands_in_catalogue(settings, cells, wanted, skipped)
        else:
            found = _bands_in_files(Path(str(settings.path)), wanted)

        # Landsat crosses eastern Australia near midnight UTC, which would split a pass in two.
        longitude, _ = centre_in_degrees(cells.bounds, cells.lattice.crs)
        solar_offset = pd.Timedelta(hours=longitude / 15)
        days = group_by_day(((time + solar_offset).date(), band.name, band) for time, band in found)
        self.days = {day: scenes for day, scenes in days.items() if wanted <= set(scenes)}
        if not self.days:
            never_found = ", ".join(sorted(wanted.difference(*days.values())))
            detail = f" (none has {never_found})" if never_found else ""
            # A large build stores this message, so it names the key and not its resolved value.
            key = "stac" if settings.stac else "path"
            raise NoScenes(
                f"The `{key}` under [dea] has no day with all of {', '.join(sorted(wanted))} for "
                f"this place and these years{detail}. "
                "Supply both Fractional Cover and Water Observations."
            )

    def observe(self, day: Acquisition, samples: PixelSamples) -> Observation:
        settings = self.settings
        flags = _merge_flags([samples.read(band) for band in day["water"]])
        flags &= ~sum(FLAGS[name] for name in set(settings.ignored_flags))
        values = {}
        above_max_cover = np.zeros(flags.shape, bool)
        for name in self.bands:
            scenes = np.array([samples.read(band) for band in day[name]])
            limit = settings.max_ue if name == "ue" else settings.max_cover
            if name != "ue":
                above = (scenes > limit) & (scenes <= HIGHEST_STORED)
                above_max_cover |= above.any(axis=0)
                if settings.clip_cover:
                    scenes[above] = limit
            is_valid = (scenes >= 0) & (scenes <= limit)
            values[name] = mosaic(np.where(is_valid, scenes, np.nan))
        self._above_max_cover += int(np.sum(above_max_cover & (flags == DRY) & samples.in_site))
        return Observation(values, clear=(flags == DRY) | (flags == WET), wet=flags == WET)

    def quality_shares(self, composite: Composite) -> dict[str, tuple[Floats, float]]:
        error = composite.values["ue"]
        high_count = (error >= self.settings.high_ue).sum(axis=1)
        valid_count = np.isfinite(error).sum(axis=1)
        return {
            "water": (composite.wet, self.settings.max_water),
            "high_ue": (share_of(high_count, valid_count), self.settings.max_high_ue),
        }

    @property
    def counted(self) -> dict[str, int]:
        """The covers above `max_cover` in all that was observed, for `Measurements.counted`."""
        limit = f"{self.settings.max_cover:g}"
        if self.settings.clip_cover:
            outcome = f"were clipped to {limit}."
        else:
            outcome = "were dropped, which biases dense cover low. "
            outcome += "Set clip_cover = true to keep them."
        note = f"{{}} clear pixel observations have a cover above {limit}. They {outcome}"
        return {note: self._above_max_cover}


def skipped_item_notes(items: set[str]) -> list[str]:
    """The note on a catalogue's skipped items, if there are any."""
    if not items:
        return []
    named = ", ".join(sorted(items)[:NAMED_ROWS])
    if len(items) > NAMED_ROWS:
        named += ", ..."
    return [f"Skipped {len(items):,} catalogue item(s) that lack an asset or its file: {named}."]


def _merge_flags(scenes: list[Floats]) -> Ints:
    """One day's water flags. Where its scenes overlap, a flag is set if any of them sets it."""
    flags = np.nan_to_num(scenes, nan=FLAGS["nodata"]).astype(int)
    has_data = (flags & FLAGS["nodata"]) == 0
    merged = np.bitwise_or.reduce(np.where(has_data, flags, 0))
    return np.where(has_data.any(axis=0), merged, FLAGS["nodata"])


def _band_name(text: str) -> str:
    """DEA's name for a band, from a variable, an asset key or the end of a file name."""
    text = text.lower()
    for alias, name in ALIASES.items():
        if text == alias or text.endswith(f"_{alias}"):
            return name
    return text.rpartition("_")[2]


def _bands_in_files(path: Path, wanted: set[str]) -> Iterator[TimedBand]:
    """The wanted bands in a tree of files, under DEA's names."""
    files = raster_files(path, "**/*")
    for file, date_in_name in zip(files, _dates_of_passes(files), strict=True):
        for band in open_bands(file):
            name = _band_name(band.name or file.stem)
            if name not in wanted:
                continue
            time = band.time or date_in_name
            if not time:
                raise InputError(
                    f"{file} has no date. Give it a time coordinate, or put YYYY-MM-DD in its "
                    "name. To use one scene as it is, list it under [[layers]]."
                )
            yield time, replace(band, name=name)


def _dates_of_passes(files: list[Path]) -> list[pd.Timestamp | None]:
    """The date of each file's pass, if its name has one.

    A name has only the date in UTC, and a pass across midnight has scenes of two dates. No orbit
    path is flown two days running, so such scenes are one pass, on the later solar day.
    """
    named = []
    for file in files:
        orbit_match = ORBIT_PATH_IN_NAME.search(file.name)
        date_match = DATE_IN_NAME.search(file.name)
        orbit_path = orbit_match[1] if orbit_match else None
        date = pd.Timestamp(date_match[0]) if date_match else None
        named.append((orbit_path, date))

    flown = set(named)
    dates = []
    for orbit_path, date in named:
        if orbit_path and date and (orbit_path, date + ONE_DAY) in flown:
            date += ONE_DAY
        dates.append(date)
    return dates


class CatalogueItem(NamedTuple):
    """One scene in a STAC catalogue."""

    id: str
    collection: str
    time: pd.Timestamp
    assets: dict[str, str]  # the location of each, by its key


def _bands_in_catalogue(
    settings: Dea, cells: SiteCells, wanted: set[str], skipped: set[str]
) -> Iterator[TimedBand]:
    """The wanted bands over these cells, under DEA's names. Incomplete items go to `skipped`."""
    bounds = reproject_bounds(cells.bounds, cells.lattice.crs, parse_crs(LONGITUDE_LATITUDE))
    items = list(_find_items(str(settings.stac), settings.collections, bounds, _period(settings)))
    band_names = [frozenset(map(_band_name, item.assets)) & wanted for item in items]
    # The other items of its collection show which bands an item should have.
    offered = {(item.collection, names) for item, names in zip(items, band_names, strict=True)}
    for item, names in zip(items, band_names, strict=True):
        lacks_a_band = any(
            collection == item.collection and names < others for collection, others in offered
        )
        if lacks_a_band or not names:
            skipped.add(item.id)
            continue
        try:
            bands = [
                replace(open_bands(location)[0], name=_band_name(key))
                for key, location in item.assets.items()
                if _band_name(key) in wanted
            ]
        except MissingRaster:
            skipped.add(item.id)
            continue
        for band in bands:
            yield item.time, band


def _period(settings: Dea) -> Period:
    """A span of UTC times that contains every solar day of the wanted years and months."""
    first_year = min(settings.years)
    if settings.months != sorted(settings.months):  # the window opens in the year before
        first_year -= 1
    start = pd.Timestamp(first_year, settings.months[0], 1) - ONE_DAY
    end = pd.Timestamp(max(settings.years) + 1, 1, 1)
    return start, end


def _find_items(
    address: str, collections: list[str], bounds: Bounds, period: Period
) -> Iterator[CatalogueItem]:
    """The catalogue's items within these longitudes, latitudes and times, in order of id."""
    if not is_address(address):
        path = Path(address).resolve()
        address = str(path / "catalog.json" if path.is_dir() else path)
    try:
        candidates = _read_catalogue(address, collections, bounds, period)
    except CATALOGUE_ERRORS as error:
        raise InputError(
            f"{address} cannot be read as a STAC catalogue ({str(error)[:200]}). "
            "Check `stac`, or download the scenes and give their `path`."
        ) from error

    west, south, east, north = bounds
    spans = [(west, east)] if west <= east else [(west, 180), (-180, east)]  # across 180 degrees
    area = shapely.union_all([shapely.box(left, south, right, north) for left, right in spans])
    start, end = period
    for item in sorted(candidates, key=lambda item: item.id):
        time = pd.to_datetime(item.datetime or item.properties["start_datetime"], utc=True)
        time = time.tz_localize(None)
        # DEA's own item files name their product, and some have no collection.
        collection = item.collection_id or item.properties.get("odc:product")
        is_near = not item.geometry or area.intersects(shapely.geometry.shape(item.geometry))
        if collection in collections and is_near and start <= time <= end:
            assets = {
                key: asset.get_absolute_href() or asset.href for key, asset in item.assets.items()
            }
            yield CatalogueItem(item.id, collection, time, assets)


def _read_catalogue(
    address: str, collections: list[str], bounds: Bounds, period: Period
) -> list[pystac.Item]:
    """The results of a search if the catalogue is an API, and else all its items."""
    with warnings.catch_warnings(action="ignore", category=PystacClientWarning):
        retry = Retry(
            RETRIES,
            backoff_factor=FIRST_WAIT,
            status_forcelist=RETRIED_STATUSES,
            raise_on_status=False,
        )
        reader = _LenientStacReader(timeout=TIMEOUT_SECONDS, max_retries=retry)
        client = Client.open(address, stac_io=reader, timeout=TIMEOUT_SECONDS)
        if client.conforms_to("ITEM_SEARCH"):
            search = client.search(
                method="GET", collections=collections, bbox=bounds, datetime=period, limit=100
            )
            return list(search.items())
    return list(pystac.Catalog.from_file(address, reader).get_items(recursive=True))


class _LenientStacReader(StacApiIO):
    """Leaves out an asset without a location, for which pystac would refuse the whole catalogue."""

    def json_loads(self, txt: str, *args: Any, **kwargs: Any) -> dict[str, Any]:
        document = super().json_loads(txt, *args, **kwargs)
        for item in (document, *document.get("features", ())):  # an item, or a page of a search
            if item.get("type") == "Feature":
                assets = item.get("assets") or {}
                item["assets"] = {
                    key: asset for key, asset in assets.items() if asset and asset.get("href")
                }
        return document
