"""Writing prediction sets in the format that a path's suffix names, and checking that path."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from geodose.atomic import check_writable, writing_output
from geodose.errors import InputError, require
from geodose.io.coordinates import (
    Coordinates,
    find_pixels,
    is_even,
    read_coordinates,
    with_coordinates,
)
from geodose.io.read.images import GEOTIFF, geotiffs_in
from geodose.io.table import Table
from geodose.io.write.tables import write_csv
from geodose.io.write.vectors import (
    has_other_layers,
    is_our_archive,
    write_geopackage,
    write_shapefile,
)

SUFFIXES = (".csv", ".parquet", ".gpkg", *GEOTIFF, ".nc", ".zarr", ".zip")
# The optional package that each format needs.
NEEDS = {
    ".gpkg": "geopandas",
    ".zip": "geopandas",
    ".nc": "netCDF4",
    **dict.fromkeys(GEOTIFF, "rasterio"),
}
LAYER = "sets"  # of a GeoPackage
# Marks a folder of Parquet files as ours. Their readers skip names that start with "_".
PARTS_MARK = "_geodose"


def write_sets(
    sets: pd.DataFrame, table: Table, path: str | Path, coords: Sequence[str] | None = None
) -> None:
    """Write the sets atomically, with the source's own coordinates, geometry and CRS.

    `sets` has a row for each row of the table and dose, and the columns `row`, `dose`,
    `prediction`, `lower`, `upper`, `refusal` and any others.
    """
    check_output(path, table, coords)
    path = Path(path).expanduser().absolute()
    place = read_coordinates(table, coords)
    suffix = path.suffix.lower()
    sets = sets.reset_index(drop=True)
    with writing_output(path) as draft:
        if suffix == ".csv":
            write_csv(with_coordinates(sets, place), draft)
        elif suffix == ".gpkg":
            write_geopackage(_with_geometry(sets, table, place), draft, LAYER)
        elif suffix == ".zip":
            write_shapefile(sets, table, place, draft)
        elif suffix == ".parquet" and table.geometry is not None:
            _with_geometry(sets, table, place).to_parquet(draft, index=False)
        elif suffix == ".parquet":
            write_parquet(with_coordinates(sets, place), draft)
        else:
            _write_cube(sets, table, place, draft, suffix)


def write_parquet(located: pd.DataFrame, path: Path) -> None:
    """Write sets that have their coordinates. Of their `attrs`, only the CRS goes in the file."""
    crs = located.attrs["crs"]
    plain = located.copy(deep=False)
    plain.attrs = {"crs": crs} if crs else {}
    plain.to_parquet(path, index=False)


def _write_cube(
    sets: pd.DataFrame, table: Table, place: Coordinates, path: Path, suffix: str
) -> None:
    # Each import is slow, or needs the geo extra.
    from geodose.io.write.cubes import to_cube

    cube = to_cube(sets, table, place)
    if suffix == ".nc":
        from geodose.io.write.netcdf import write_netcdf

        write_netcdf(cube, path)
    elif suffix == ".zarr":
        from geodose.zarr_drafts import zarr_draft

        with zarr_draft(path) as store:
            cube.to_zarr(store, zarr_format=3, consolidated=False)
    else:
        from geodose.io.write.geotiff import write_geotiff_from_memory

        write_geotiff_from_memory(cube, path)


def _with_geometry(sets: pd.DataFrame, table: Table, place: Coordinates) -> Any:
    """The sets as a GeoDataFrame, with the source's shapes or else with points."""
    import geopandas

    if table.geometry is None:
        shapes = geopandas.points_from_xy(*place.values.T)
        shapes[pd.isna(place.values).any(axis=1)] = None
        crs = place.crs
    else:
        shapes = table.geometry
        crs = place.crs_of_geometry(table)
    located = with_coordinates(sets, place)
    located.attrs = {}
    return geopandas.GeoDataFrame(located, geometry=shapes[sets["row"].to_numpy()], crs=crs)


def check_output(path: str | Path, table: Table, coords: Sequence[str] | None = None) -> None:
    """Refuse now, before the work is done, what `write_sets` would refuse after it."""
    path = Path(path).expanduser().absolute()
    check_path(path, table.path)
    if path.suffix.lower() not in GEOTIFF:
        return
    found = find_pixels(table, read_coordinates(table, coords))
    if isinstance(found, str) or not is_even(found[0]):
        reason = found if isinstance(found, str) else "its grid is not evenly spaced"
        raise InputError(
            f"{table.name} cannot be written as a GeoTIFF, because {reason}. "
            "Write .gpkg, .parquet, .nc or .csv."
        )


def check_path(path: Path, source: Path | None) -> None:
    """The part of `check_output` that needs no data."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(
            f"{path.name} names no output format. End it in {', '.join(SUFFIXES)}. "
            "The last is a zipped shapefile."
        )
    if suffix in NEEDS:
        require(NEEDS[suffix], f"Writing {path.name}")
    check_harmless(path, source)


def check_table_output(path: Path, source: Path | None) -> None:
    """As `check_path`, for a table that `write_table` will write."""
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path.name} names no format for a table. End it in .csv or .parquet.")
    check_harmless(path.expanduser().absolute(), source)


def check_harmless(path: Path, source: Path | None) -> None:
    """Raise if writing here would change the input, or replace what may not be our output."""
    if source:
        check_spares_input(path, source)
    check_replaceable(path, LAYER)


def check_spares_input(path: Path, source: Path) -> None:
    """Raise if writing to `path` would replace the input `source`, or add to its data."""
    if _would_change(source.resolve(), path.resolve()):
        raise InputError(f"Writing {path} would change the input. Choose another path.")


def _would_change(source: Path, output: Path) -> bool:
    if source.is_relative_to(output) or (output.exists() and output.samefile(source)):
        return True
    if source.is_dir() and geotiffs_in(source):  # only the GeoTIFFs in such a folder are input
        return output.parent == source and output.suffix.lower() in GEOTIFF
    return output.is_relative_to(source)


def check_replaceable(path: Path, layer: str) -> None:
    """Raise if the path cannot be written, or if what is there may not be an earlier output.

    `layer` is the one layer that a GeoPackage at the path may have.
    """
    suffix = path.suffix.lower()
    if path.is_dir():
        is_our_parquet = suffix == ".parquet" and (path / PARTS_MARK).exists()
        is_our_zarr = suffix == ".zarr" and _is_empty_or_sets(path)
        if not (is_our_parquet or is_our_zarr):
            raise InputError(f"{path} is a folder that geodose did not write. Choose another path.")
    elif path.exists() and (suffix == ".zarr" or not path.is_file()):
        raise InputError(f"{path} exists and is not a {suffix} output. Choose another path.")
    has_content = path.is_file() and path.stat().st_size > 0
    if has_content and suffix == ".gpkg" and has_other_layers(path, layer):
        raise InputError(f"{path} holds other data, which would be lost. Choose another path.")
    if has_content and suffix == ".zip" and not is_our_archive(path):
        raise InputError(f"{path} is an archive that geodose did not write. Choose another path.")
    check_writable(path.resolve().parent, "path")
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"{path} is read-only. Choose another path.")


def _is_empty_or_sets(folder: Path) -> bool:
    import zarr

    from geodose.io.write.cubes import FORMAT_KEY

    try:
        return not any(folder.iterdir()) or FORMAT_KEY in zarr.open_group(folder, mode="r").attrs
    except (OSError, ValueError):
        return False
