"""Checks of GeoJSON for what GDAL would drop or misread without a word."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from geodose.errors import InputError
from geodose.io.table import Table

SEQUENCES = (".geojsonl", ".geojsons")  # a feature on each line, or after each record separator
GEOJSON_SUFFIXES = (".geojson", ".json", *SEQUENCES)
DATE_WITHOUT_FULL_YEAR = re.compile(r'"\s*\d\d?[-/]\d\d?[-/]\d')
TEXT_COORDINATE = "text coordinate"  # a key that `_structure` adds


def check_features(text: str, name: str) -> None:
    try:
        document = json.loads(text, object_hook=_structure, strict=False)
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON: {error}. Correct that line.") from error
    if isinstance(document, dict) and (cell := document.get(TEXT_COORDINATE)) is not None:
        raise _text_coordinate(name, cell)
    features = document.get("features") if isinstance(document, dict) else None
    for number, feature in enumerate(features if isinstance(features, list) else (), 1):
        if not isinstance(feature, dict) or feature.get("type") != "Feature":
            raise InputError(f'{name}: feature {number} lacks "type": "Feature". Correct it.')
        if TEXT_COORDINATE in feature:
            raise _text_coordinate(f"{name}: feature {number}", feature[TEXT_COORDINATE])


def check_sequence(path: Path) -> None:
    for number, record in enumerate(_records(path), 1):
        check_features(record, f"{path.name}: feature {number}")


def with_dates_as_written(table: Table, path: Path) -> Table:
    """GDAL takes 15/03/24 for a day in 2015. This gives such columns their text back."""
    names = list(table.frame.select_dtypes(["datetime", "datetimetz"]))
    records = _records(path) if names else []
    if not any(map(DATE_WITHOUT_FULL_YEAR.search, records)):
        return table

    def dates_only(member: dict[str, Any]) -> dict[str, Any]:
        return {key: member[key] for key in ("features", "properties", *names) if key in member}

    properties = []
    for record in records:
        document = json.loads(record, object_hook=dates_only, strict=False)
        for feature in document.get("features", [document]):
            properties.append(feature.get("properties") or {})
    written = {
        name: pd.array([one.get(name) for one in properties], "str")
        for name in names
        if any(name in one for one in properties)
    }
    return replace(table, frame=table.frame.assign(**written))


def _records(path: Path) -> list[str]:
    """The file's JSON documents."""
    text = path.read_text("utf-8-sig", "replace")
    if path.suffix.lower() not in SEQUENCES:
        return [text]
    return list(filter(str.strip, text.split("\x1e" if text.startswith("\x1e") else "\n")))


def _text_coordinate(where: str, cell: str) -> InputError:
    return InputError(
        f"{where} has a coordinate written as text, {json.dumps(cell[:40])}. "
        "Write coordinates as numbers, without quotation marks."
    )


def _structure(member: dict[str, Any]) -> dict[str, Any]:
    """Without coordinates and properties, which would fill the memory."""
    kept: dict[str, Any] = {key: member[key] for key in ("type", "features") if key in member}
    inside = [member.get(key) for key in ("coordinates", "geometry", "geometries")]
    if (cell := _first_text(inside)) is not None:
        kept[TEXT_COORDINATE] = cell
    return kept


def _first_text(items: list[Any]) -> str | None:
    """Among nested lists of coordinates, and geometries that have been through `_structure`."""
    for item in items:
        if isinstance(item, list):
            item = _first_text(item)
        elif isinstance(item, dict):
            item = item.get(TEXT_COORDINATE)
        if isinstance(item, str) and item:
            return item
    return None
