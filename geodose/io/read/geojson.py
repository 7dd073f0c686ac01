"""A check of GeoJSON for the features that GDAL would drop without a word."""

import json
from typing import Any

from geodose.errors import InputError


def check_features(text: str, name: str) -> None:
    try:
        document = json.loads(text, object_hook=_structure, strict=False)
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON: {error}. Correct that line.") from error
    features = document.get("features") if isinstance(document, dict) else None
    for number, feature in enumerate(features if isinstance(features, list) else (), 1):
        if not isinstance(feature, dict) or feature.get("type") != "Feature":
            raise InputError(f'{name}: feature {number} lacks "type": "Feature". Correct it.')


def _structure(member: dict[str, Any]) -> dict[str, Any]:
    """Without coordinates and properties, which would fill the memory."""
    return {key: member[key] for key in ("type", "features") if key in member}
