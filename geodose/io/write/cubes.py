"""Prediction sets as labelled arrays: on the input's grid if it has one, or else by row."""

import json
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geodose.arrays import Ints
from geodose.errors import InputError
from geodose.io.coordinates import NO_ROW, Coordinates, find_pixels
from geodose.io.crs import parse_crs
from geodose.io.limits import MAX_VALUES
from geodose.io.table import Table

FORMAT_KEY = "geodose_sets_format"
MAX_LEGEND = 1_000
MAPPING = "spatial_ref"  # the name of the grid mapping variable
LONG_NAMES = {
    "row": "data row of the source, counted from 0",
    "dose": "dose of the treatment",
    "asked": "dose of the treatment",  # the estimator's, where each cell has its own
    "prediction": "predicted outcome",
    "lower": "lower end of the prediction set",
    "upper": "upper end of the prediction set",
    "refusal": "reason that no set was returned",
    "width": "total length of the prediction set",
    "local_positivity": "density of the dose at this cell, relative to its density at all cells",
    "components": "number of intervals in the prediction set",
    "intervals": "intervals of a prediction set that has several",
    "gain": "expected gain from the prescribed dose",
    "x": "x coordinate",
    "y": "y coordinate",
    MAPPING: "coordinate reference system",
}
LENGTH_UNITS = {"metre": "m", "foot": "ft", "US survey foot": "US_survey_foot"}  # as in UDUNITS
WEB_MERCATOR = {  # which pyproj gives no CF parameters
    "grid_mapping_name": "mercator",
    "earth_radius": 6_378_137.0,
    "longitude_of_projection_origin": 0.0,
    "standard_parallel": 0.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
}


def to_cube(sets: pd.DataFrame, table: Table, place: Coordinates) -> xr.Dataset:
    """The sets as a cube: a Dataset with dimensions (dose, y, x) or (dose, row).

    Without a treatment there is no dose dimension. Nor is there in a prescription, known by its
    column `gain`, where the dose is a variable.
    """
    rows = sets["row"].to_numpy(int)
    sizes: dict[str, int] = {}
    coords: dict[str, Any] = {}
    layer = np.zeros(len(sets), int)
    is_prescription = "gain" in sets
    if sets["dose"].notna().any() and not is_prescription:
        layer, coords["dose"] = pd.factorize(sets["dose"].to_numpy(float), True, False)
        sizes["dose"] = len(coords["dose"])
    if isinstance(found := find_pixels(table, place), str):
        position, count = rows, len(table.frame)
        sizes["row"], coords["row"] = count, np.arange(count)
        coords |= {axis: ("row", place.values[:, n]) for n, axis in enumerate("xy")}
    else:
        grid, pixels = found
        position, count = pixels[rows], len(grid.y) * len(grid.x)
        sizes |= {"y": len(grid.y), "x": len(grid.x)}
        coords |= {"y": grid.y, "x": grid.x}
    names = [name for name in sets if name not in coords and (name != "dose" or is_prescription)]
    if math.prod(sizes.values()) * len(names) > 2 * MAX_VALUES:
        raise InputError(
            f"Arrays of {sizes} are too large to write. Ask for fewer doses, or write Parquet."
        )
    kept = position != NO_ROW
    slots = (layer * count + position)[kept]
    if not pd.Index(slots).is_unique:
        raise InputError("A row has several sets for one dose. Write them as CSV or Parquet.")
    variables = {name: _variable(sets.loc[kept, name], slots, sizes) for name in names}
    return described(xr.Dataset(variables, coords, {FORMAT_KEY: 1}), place)


def _variable(column: pd.Series, slots: Ints, sizes: Mapping[str, int]) -> xr.Variable:
    attrs: dict[str, Any] = {}
    empty: Any
    if pd.api.types.is_numeric_dtype(column):
        values, empty = column.to_numpy(float, na_value=np.nan), np.nan
    else:
        text = column.astype("string").fillna("")
        labels = sorted({"", *text.unique()})
        if len(labels) > MAX_LEGEND and column.name != "refusal":
            values, empty = text.to_numpy(object), ""
        else:
            values, empty, attrs = (
                as_codes(text, labels),
                NO_ROW,
                legend_of(str(column.name), labels),
            )
    flat = np.full(math.prod(sizes.values()), empty, values.dtype)
    flat[slots] = values
    return xr.Variable(list(sizes), flat.reshape(list(sizes.values())), attrs)


def as_codes(text: pd.Series, labels: list[str]) -> Ints:
    return pd.Index(labels).get_indexer(text).astype(np.int32)


def legend_of(name: str, labels: list[str]) -> dict[str, Any]:
    """The attributes that say which label each integer code of a text column stands for.

    They give the labels as CF flags, which allow only ASCII words, and exactly as JSON. The first
    of `labels` must be the empty one.
    """
    first = "returned" if name == "refusal" else "none"
    meanings = dict(enumerate(["no data", first, *labels[1:]], NO_ROW))
    return {
        "flag_values": np.array(list(meanings), np.int32),
        "flag_meanings": " ".join(_flag_word(code, label) for code, label in meanings.items()),
        "legend": json.dumps(meanings),
    }


def _flag_word(code: int, label: str) -> str:
    return re.sub(r"\W+", "_", label) if label.isascii() else f"code_{code}"


def described(cube: xr.Dataset, place: Coordinates) -> xr.Dataset:
    """The cube with the names, units and grid mapping that the CF conventions ask for."""
    parsed = parse_crs(place.crs) if place.crs else None
    for axis in "xy":
        cube[axis].attrs = _axis_attributes(axis, place.in_degrees, parsed)
    if place.crs is not None:
        mapping = _grid_mapping(parsed) if parsed else {"spatial_ref": place.crs}
        for variable in cube.data_vars.values():
            variable.attrs["grid_mapping"] = MAPPING
        cube = cube.assign_coords({MAPPING: ((), np.int32(0), mapping)})
        cube = cube.assign_attrs(crs=place.crs)
    for name in map(str, cube.variables):
        cube[name].attrs["long_name"] = LONG_NAMES.get(name, name)
    return cube


def _axis_attributes(axis: str, in_degrees: bool, crs: Any) -> dict[str, str]:
    if in_degrees:
        name, towards = ("longitude", "east") if axis == "x" else ("latitude", "north")
        return {"axis": axis.upper(), "standard_name": name, "units": f"degrees_{towards}"}
    attributes = {"axis": axis.upper(), "standard_name": f"projection_{axis}_coordinate"}
    if crs is not None:
        unit = crs.axis_info[0]
        in_metres = f"{unit.unit_conversion_factor:.15g} m"
        attributes["units"] = LENGTH_UNITS.get(unit.unit_name, in_metres)
    return attributes


def _grid_mapping(crs: Any) -> dict[str, Any]:
    """CF's parameters of the CRS, if CF has a name for its projection, and always its WKT."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lost in conversion to CF")  # the WKT has it
        mapping = crs.to_cf()
    if mapping.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in mapping:
        pole = math.copysign(90.0, mapping["standard_parallel"])  # which pyproj leaves out
        mapping.setdefault("latitude_of_projection_origin", pole)
    if crs.to_epsg(min_confidence=100) == 3857:
        mapping |= WEB_MERCATOR
    return mapping | {"spatial_ref": crs.to_wkt()}
