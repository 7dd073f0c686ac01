"""Finding scenes in a STAC catalogue, whether static or served by an API."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pystac
import shapely
from pystac_client import Client
from pystac_client.exceptions import APIError
from pystac_client.stac_api_io import StacApiIO
from pystac_client.warnings import PystacClientWarning
from urllib3 import Retry

from geodose.earth.recipe_file import locate
from geodose.errors import InputError
from geodose.io.crs import Bounds
from geodose.io.read.bands import FIRST_WAIT, RETRIES
from geodose.settings import expand

Period = tuple[pd.Timestamp, pd.Timestamp]  # UTC
TIMEOUT_SECONDS = 120
PASSING = (429, 500, 502, 503, 504)  # the answers that are worth another try


def find_assets(
    address: str, folder: Path, collections: list[str], bounds: Bounds, period: Period
) -> Iterator[tuple[pd.Timestamp, str, str]]:
    """The time, key and location of each asset in these longitudes, latitudes and dates."""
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
        KeyError,
        ValueError,
    ) as error:
        raise InputError(
            f"{address} cannot be read as a STAC catalogue ({str(error)[:200]}). "
            "Check `stac`, or download the scenes and give their `path`."
        ) from error
    area = shapely.box(*bounds)
    for item in sorted(items, key=lambda item: item.id):
        time = pd.to_datetime(item.datetime or item.properties["start_datetime"], utc=True)
        time = time.tz_localize(None)
        # DEA's own item files name their product, and some have no collection.
        product = item.collection_id or item.properties.get("odc:product")
        is_near = not item.geometry or area.intersects(shapely.geometry.shape(item.geometry))
        if product in collections and is_near and period[0] <= time <= period[1]:
            for key, asset in item.assets.items():
                yield time, key, asset.get_absolute_href() or asset.href


def _items(
    address: str, collections: list[str], bounds: Bounds, period: Period
) -> list[pystac.Item]:
    with warnings.catch_warnings(action="ignore", category=PystacClientWarning):
        retry = Retry(
            RETRIES, backoff_factor=FIRST_WAIT, status_forcelist=PASSING, raise_on_status=False
        )
        reader = StacApiIO(timeout=TIMEOUT_SECONDS, max_retries=retry)
        client = Client.open(address, stac_io=reader, timeout=TIMEOUT_SECONDS)
        if client.conforms_to("ITEM_SEARCH"):
            search = client.search(
                method="GET", collections=collections, bbox=bounds, datetime=period, limit=100
            )
            return list(search.items())
    return list(pystac.Catalog.from_file(address, reader).get_items(recursive=True))
