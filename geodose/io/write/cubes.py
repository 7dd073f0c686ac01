"""Prediction sets as labelled arrays: on the input's grid if it has one, or else by row."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geodose.arrays import Ints
from geodose.errors import InputError
from geodose.io.coordinates import Coordinates
from geodose.io.crs import parse_crs
from geodose.io.limits import MAX_VALUES
from geodose.io.table import Table
from geodose.io.write.pixels import NO_ROW, find_pixels

FORMAT_KEY = "geodose_sets_format"
MAX_LEGEND = 1_000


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
    return georeferenced(xr.Dataset(variables, coords, {FORMAT_KEY: 1}), place)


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

    They give the labels as CF flags, which allow no spaces, and exactly as JSON. The first of
    `labels` must be the empty one.
    """
    first = "returned" if name == "refusal" else "none"
    meanings = dict(enumerate(["no data", first, *labels[1:]], NO_ROW))
    return {
        "flag_values": np.array(list(meanings), np.int32),
        "flag_meanings": " ".join(re.sub(r"\W+", "_", label) for label in meanings.values()),
        "legend": json.dumps(meanings),
    }


def georeferenced(cube: xr.Dataset, place: Coordinates) -> xr.Dataset:
    for axis, name, towards in (("x", "longitude", "east"), ("y", "latitude", "north")):
        cube[axis].attrs = {"axis": axis.upper()} | (
            {"standard_name": name, "units": f"degrees_{towards}"}
            if place.in_degrees
            else {"standard_name": f"projection_{axis}_coordinate"}
        )
    if place.crs is None:
        return cube
    parsed = parse_crs(place.crs)
    mapping = parsed.to_cf() | {"spatial_ref": parsed.to_wkt()} if parsed else {}
    for variable in cube.data_vars.values():
        variable.attrs["grid_mapping"] = "spatial_ref"
    cube = cube.assign_coords(spatial_ref=((), 0, {"spatial_ref": place.crs} | mapping))
    return cube.assign_attrs(crs=place.crs)
