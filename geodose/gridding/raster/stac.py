"""Finding scenes in a STAC catalogue, whether static or served by an API."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pystac
import shapely
from pystac_client import Client
from pystac_client.exceptions import APIError
from pystac_client.stac_api_io import StacApiIO
from pystac_client.warnings import PystacClientWarning
from urllib3 import Retry

from geodose.errors import InputError
from geodose.gridding.recipe import locate
from geodose.io.crs import Bounds
from geodose.io.read.bands import FIRST_WAIT, RETRIES
from geodose.settings import expand

Period = tuple[pd.Timestamp, pd.Timestamp]  # UTC
TIMEOUT_SECONDS = 120
PASSING = (429, 500, 502, 503, 504)  # the answers that are worth another try


class Scene(NamedTuple):
    """An item of a catalogue."""

    id: str
    collection: str
    time: pd.Timestamp
    assets: dict[str, str]  # the location of each, by its key


def find_scenes(
    address: str, folder: Path, collections: list[str], bounds: Bounds, period: Period
) -> Iterator[Scene]:
    """The items in these longitudes, latitudes and dates."""
    address = expand(address)
    if "://" not in address:
        path = locate(address, folder).resolve()
        address = str(path / "catalog.json" if path.is_dir() else path)
    try:
        items = _items(address, collections, bounds, period)
    except (
        APIError,
        pystac.STACError,
        pystac.STACTypeError,
        OSError,
        AttributeError,
        KeyError,
        ValueError,
    ) as error:
        raise InputError(
            f"{address} cannot be read as a STAC catalogue ({str(error)[:200]}). "
            "Check `stac`, or download the scenes and give their `path`."
        ) from error
    west, south, east, north = bounds
    spans = [(west, east)] if west <= east else [(west, 180), (-180, east)]  # across 180 degrees
    area = shapely.union_all([shapely.box(left, south, right, north) for left, right in spans])
    for item in sorted(items, key=lambda item: item.id):
        time = pd.to_datetime(item.datetime or item.properties["start_datetime"], utc=True)
        time = time.tz_localize(None)
        # DEA's own item files name their product, and some have no collection.
        product = item.collection_id or item.properties.get("odc:product")
        is_near = not item.geometry or area.intersects(shapely.geometry.shape(item.geometry))
        if product in collections and is_near and period[0] <= time <= period[1]:
            assets = {
                key: asset.get_absolute_href() or asset.href for key, asset in item.assets.items()
            }
            yield Scene(item.id, product, time, assets)


class _Reader(StacApiIO):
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


def _items(
    address: str, collections: list[str], bounds: Bounds, period: Period
) -> list[pystac.Item]:
    with warnings.catch_warnings(action="ignore", category=PystacClientWarning):
        retry = Retry(
            RETRIES, backoff_factor=FIRST_WAIT, status_forcelist=PASSING, raise_on_status=False
        )
        reader = _Reader(timeout=TIMEOUT_SECONDS, max_retries=retry)
        client = Client.open(address, stac_io=reader, timeout=TIMEOUT_SECONDS)
        if client.conforms_to("ITEM_SEARCH"):
            search = client.search(
                method="GET", collections=collections, bbox=bounds, datetime=period, limit=100
            )
            return list(search.items())
    return list(pystac.Catalog.from_file(address, reader).get_items(recursive=True))
