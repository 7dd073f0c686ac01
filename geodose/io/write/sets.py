"""Writing prediction sets in the format that a path's suffix names."""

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

NEEDS = {
    ".gpkg": "geopandas",
    ".zip": "geopandas",
    ".nc": "netCDF4",
    **dict.fromkeys(GEOTIFF, "rasterio"),
}
SUFFIXES = (".csv", ".parquet", ".gpkg", *GEOTIFF, ".nc", ".zarr", ".zip")
LAYER = "sets"
# Marks a folder of Parquet files as ours. Their readers skip names that start with "_".
PARTS_MARK = "_geodose"


def check_output(path: str | Path, table: Table, coords: Sequence[str] | None = None) -> None:
    """Refuse now, before the work is done, what `write_sets` would refuse after it."""
    path = Path(path).expanduser().absolute()
    check_path(path, table.path)
    if path.suffix.lower() in GEOTIFF:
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
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path.name} names no format for a table. End it in .csv or .parquet.")
    check_harmless(path.expanduser().absolute(), source)


def check_harmless(path: Path, source: Path | None) -> None:
    """Raise if writing here would change the input, or replace what may not be our output."""
    if source:
        check_spares_input(path, source)
    check_replaceable(path, LAYER)


def check_spares_input(path: Path, source: Path) -> None:
    if _would_change(source.resolve(), path.resolve()):
        raise InputError(f"Writing {path} would change the input. Choose another path.")


def write_sets(
    sets: pd.DataFrame, table: Table, path: str | Path, coords: Sequence[str] | None = None
) -> None:
    """Write all or nothing, with the source's own coordinates, geometry and CRS.

    `sets` has a row for each row of the table and dose, and the columns `row`, `dose`,
    `prediction`, `lower`, `upper`, `refusal` and any others.
    """
    check_output(path, table, coords)
    path = Path(path).expanduser().absolute()
    place, suffix = read_coordinates(table, coords), path.suffix.lower()
    with writing_output(path) as draft:
        _write(sets.reset_index(drop=True), table, place, draft, suffix)


def _write(sets: pd.DataFrame, table: Table, place: Coordinates, path: Path, suffix: str) -> None:
    if suffix == ".csv":
        write_csv(with_coordinates(sets, place), path)
    elif suffix == ".gpkg":
        write_geopackage(_with_geometry(sets, table, place), path, LAYER)
    elif suffix == ".zip":
        write_shapefile(sets, table, place, path)
    elif suffix == ".parquet" and table.geometry is not None:
        _with_geometry(sets, table, place).to_parquet(path, index=False)
    elif suffix == ".parquet":
        write_parquet(with_coordinates(sets, place), path)
    else:
        _write_cube(sets, table, place, path, suffix)


def write_parquet(located: pd.DataFrame, path: Path) -> None:
    """pandas stores a table's `attrs` in the file, and only the CRS belongs there."""
    plain, crs = located.copy(deep=False), located.attrs["crs"]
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
    import geopandas

    if table.geometry is None:
        shapes, crs = geopandas.points_from_xy(*place.values.T), place.crs
        shapes[pd.isna(place.values).any(axis=1)] = None
    else:
        shapes, crs = table.geometry, place.crs_of_geometry(table)
    located = with_coordinates(sets, place)
    located.attrs = {}
    return geopandas.GeoDataFrame(located, geometry=shapes[sets["row"].to_numpy()], crs=crs)


def _would_change(source: Path, output: Path) -> bool:
    if source.is_relative_to(output) or (output.exists() and output.samefile(source)):
        return True
    if source.is_dir() and geotiffs_in(source):
        return output.parent == source and output.suffix.lower() in GEOTIFF
    return output.is_relative_to(source)


def check_replaceable(path: Path, layer: str) -> None:
    """`layer` is the one that a GeoPackage may hold."""
    suffix = path.suffix.lower()
    in_parts = suffix == ".parquet" and (path / PARTS_MARK).exists()
    if path.is_dir() and not (in_parts or (suffix == ".zarr" and _is_empty_or_sets(path))):
        raise InputError(f"{path} is a folder that geodose did not write. Choose another path.")
    if path.exists() and not path.is_dir() and (suffix == ".zarr" or not path.is_file()):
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
