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
    "prediction": "predicted outcome",
    "lower": "lower end of the prediction set",
    "upper": "upper end of the prediction set",
    "refusal": "reason that no set was returned",
    "width": "total length of the prediction set",
    "local_positivity": "density of the dose at this cell, relative to its density at all cells",
    "components": "number of intervals in the prediction set",
    "intervals": "intervals of a prediction set that has several",
    "gain": "expected gain from the prescribed dose",
    "extrapolation": "way in which the cell is unlike the fitted ones",
    "warning": "reason that the prescribed dose and its gain may be wrong",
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


def to_cube(
    sets: pd.DataFrame, table: Table, place: Coordinates, dose_as_variable: bool = False
) -> xr.Dataset:
    """A table of sets as a cube: a Dataset with the dimensions (dose, y, x) or (dose, row).

    Without a treatment there is no dose dimension. Nor is there with `dose_as_variable`, or in a
    prescription, which is known by its column `gain`.
    """
    dose_as_variable = dose_as_variable or "gain" in sets
    sizes: dict[str, int] = {}
    coords: dict[str, Any] = {}
    layer = np.zeros(len(sets), int)
    if sets["dose"].notna().any() and not dose_as_variable:
        doses = sets["dose"].to_numpy(float)
        layer, coords["dose"] = pd.factorize(doses, sort=True, use_na_sentinel=False)
        sizes["dose"] = len(coords["dose"])
    position = sets["row"].to_numpy(int)
    pixels = find_pixels(table, place)
    if isinstance(pixels, str):  # the reason that the rows are no grid
        cells = sizes["row"] = len(table.frame)
        coords["row"] = np.arange(cells)
        coords["x"] = ("row", place.values[:, 0])
        coords["y"] = ("row", place.values[:, 1])
    else:
        grid, pixel_of_row = pixels
        position = pixel_of_row[position]
        cells = len(grid.y) * len(grid.x)
        sizes |= {"y": len(grid.y), "x": len(grid.x)}
        coords |= {"y": grid.y, "x": grid.x}
    names = [name for name in sets if name not in coords and (name != "dose" or dose_as_variable)]
    if math.prod(sizes.values()) * len(names) > 2 * MAX_VALUES:
        raise InputError(
            f"Arrays of {sizes} are too large to write. Ask for fewer doses, or write Parquet."
        )
    kept = position != NO_ROW
    slots = (layer * cells + position)[kept]
    if not pd.Index(slots).is_unique:
        raise InputError("A row has several sets for one dose. Write them as CSV or Parquet.")
    columns = {name: sets.loc[kept, name] for name in names}
    legends = {name: labels for name in names if (labels := _labels_of(columns[name]))}
    shape = list(sizes.values())
    arrays = {name: _scattered(columns[name], legends.get(name), slots, shape) for name in names}
    return assemble_cube(arrays, list(sizes), coords, legends, place)


def assemble_cube(
    arrays: Mapping[str, Any],
    dims: list[str],
    coords: Mapping[str, Any],
    legends: Mapping[str, list[str]],
    place: Coordinates,
) -> xr.Dataset:
    """Every cube of sets is made here, from NumPy or Dask arrays.

    `legends` has the labels of each array that holds codes for text.
    """
    variables = {
        name: (dims, array, legend_of(name, legends[name]) if name in legends else {})
        for name, array in arrays.items()
    }
    return described(xr.Dataset(variables, coords, {FORMAT_KEY: 1}), place)


def _labels_of(column: pd.Series) -> list[str] | None:
    """The legend of a column of text. None for numbers, and for text that is too varied."""
    if pd.api.types.is_numeric_dtype(column):
        return None
    labels = sorted({"", *_as_text(column).unique()})
    return labels if len(labels) <= MAX_LEGEND or column.name == "refusal" else None


def _scattered(column: pd.Series, labels: list[str] | None, slots: Ints, shape: list[int]) -> Any:
    """An array of this shape with the column's values at the flat positions `slots`."""
    empty: Any
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
        empty = np.nan
    elif labels is None:
        values = _as_text(column).to_numpy(object)
        empty = ""
    else:
        values = as_codes(_as_text(column), labels)
        empty = NO_ROW
    flat = np.full(math.prod(shape), empty, values.dtype)
    flat[slots] = values
    return flat.reshape(shape)


def _as_text(column: pd.Series) -> pd.Series:
    return column.astype("string").fillna("")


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
