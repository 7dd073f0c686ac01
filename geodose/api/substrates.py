"""Building a substrate of any size from a recipe, and writing it as a store or a table."""

import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from geodose.api.messages import Notes, names_arguments, on_command_line
from geodose.atomic import check_writable, explaining_failure, put_in_place
from geodose.clusters.compute import Compute
from geodose.errors import InputError, refuse_address, require
from geodose.gridding.recipe import Recipe, input_paths, read_recipe, resolve, validate
from geodose.io import limits
from geodose.io.write import cells as cell_files
from geodose.spatial.substrate import Substrate
from geodose.spatial.substrate_store import StoredSubstrate, write_substrate

if TYPE_CHECKING:
    from distributed import Client

    from geodose.gridding.sources import Sources

GEO_PACKAGES = ("geopandas", "rasterio", "netCDF4", "pystac_client")
# The flags for which a Python caller sets a key of the recipe.
KEY_OF_FLAG = {
    "--cell-size": "cell_size",
    "--coords": "coords",
    "--crs": "crs",
    "--decimal": "decimal",
    "--encoding": "encoding",
    "--layer": "layer",
    "--nodata": "nodata",
    "--points": "points",
    "--polygons": "polygons",
    "--raster": "layers",
}


@overload
def build_substrate(
    recipe: str | Path | Mapping[str, Any], *, out: None = None, **options: Any
) -> Substrate: ...


@overload
def build_substrate(
    recipe: str | Path | Mapping[str, Any], *, out: str | Path, **options: Any
) -> dict[str, Any]: ...


@names_arguments
def build_substrate(
    recipe: str | Path | Mapping[str, Any],
    *,
    out: str | Path | None = None,
    workers: int | None = None,
    cluster: str | Path | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    plots: str | Path | None = None,
    verbose: bool = False,
    **settings: Any,
) -> Substrate | dict[str, Any]:
    """Grid footprints, rasters, points and polygons to cells, as `geodose substrate` does.

    Without `out` the cells are built in memory and returned. With `out` they are written, and
    workers build a lattice of over 500,000 cells, unless it has points or polygons. The same call
    resumes such a build. Give at most one of `workers`, `cluster`, `scheduler` and `client`.
    This needs the `geo` extra.

    Args:
        recipe: A TOML file, a bundled recipe's name, or a dictionary with the same keys. Relative
            paths start from the file's folder, or else from the current one.
        out: The Zarr store to write, or a `.csv`, `.parquet` or `.gpkg` table.
        workers: The number of local processes; by default one for each core.
        cluster: A SLURM or PBS profile, to run the workers in batch jobs.
        scheduler: The address of a running Dask scheduler.
        client: An open Dask client.
        plots: A folder for pictures of the points and polygons that were kept and left out.
        verbose: Print notes and progress. By default they go to the "geodose" logger.
        **settings: Keys that replace the recipe's own, such as `cell_size=30`.

    Returns:
        Without `out`, the cells, with `coords`, `columns`, `site`, `graph`, `eligible`,
            `cell_size`, `crs`, and `attrs` that record how they were made. With `out`, the cells
            may not fit in memory, so a dictionary: those `attrs`, and `cell_size`, `crs` and the
            names of the `columns`.

    Examples:
        >>> geodose.example_trial().to_csv("points.csv", index=False)
        >>> layer = {"path": "points.csv", "columns": ["yield"]}
        >>> recipe = {"crs": "EPSG:3035", "cell_size": 20, "points": [layer]}
        >>> cells = geodose.build_substrate(recipe)
        >>> len(cells), list(cells.columns)
        (300, ['inside', 'yield', 'yield_count'])
        >>> written = geodose.build_substrate(recipe, out="cells.parquet", cell_size=40)
        >>> written["label"], written["cell_size"]
        ('cells', 40.0)
    """
    compute = Compute.of(workers, cluster, scheduler, client)
    notes = Notes(verbose)
    out_path = _local_path(out, "--out")
    plots_folder = _local_path(plots, "--plots")
    if out_path is not None:
        cell_files.check_cells_output(out_path)
    elif workers or not compute.is_local:
        raise InputError("Workers write their cells to disk, so they need --out. Give it too.")

    with _naming_recipe_keys():
        written, folder = _load_recipe(recipe, settings, out_path)
        resolved = resolve(written, folder)
        if out_path is not None:
            cell_files.check_spares_inputs(out_path, input_paths(resolved))
        if plots_folder is not None:
            _check_plots(written, plots_folder)
        built = _build(written, resolved, out_path, plots_folder, compute, notes)

    for note in built.attrs["notes"]:
        notes.say(_with_recipe_keys(note))
    if out_path is None:
        return built
    layout = {"cell_size": built.cell_size, "crs": built.crs, "columns": list(built.columns)}
    return built.attrs | layout


def _build(
    written: Recipe,
    resolved: Recipe,
    out: Path | None,
    plots: Path | None,
    compute: Compute,
    notes: Notes,
) -> Substrate:
    """Build, write and draw. Of a build by workers, only the description comes back: no cells."""
    for package in GEO_PACKAGES:
        require(package, "Building a substrate")
    # These import the packages of the extra.
    from geodose.gridding.build import build_in_memory
    from geodose.gridding.sources import Sources
    from geodose.io.read.bands import reading

    with reading():
        sources = Sources(resolved)
        # Points and polygons are read whole, so their cells are built in memory at any size.
        is_large = not written.vector_layers and sources.extent.cell_count > limits.LARGE
        if out is None or not is_large:
            built = build_in_memory(written, sources)
    if out is not None and is_large:
        return _build_on_workers(written, sources, out, compute, notes)

    if out is not None and cell_files.is_table(out):
        cell_files.write_cells([built], out)
    elif out is not None:
        write_substrate(built, out)
    if plots is not None:
        from geodose.plots.gridding import save_gridding_plots  # loads matplotlib

        save_gridding_plots(built, sources.vector_layers, plots)
    return built


def _build_on_workers(
    written: Recipe, sources: "Sources", out: Path, compute: Compute, notes: Notes
) -> Substrate:
    """Build in the folder `OUT.building`, which stays until `out` is complete."""
    from geodose.engine.execution.session import PIECES, start_session
    from geodose.gridding.large_build import build_in_squares, check_stored_count

    cell_count = sources.extent.cell_count
    check_stored_count(cell_count)
    cell_files.check_cell_count(out, cell_count)
    target = out.resolve()
    work = target.with_name(f"{target.name}.building")
    again = "command" if on_command_line.get() else "call"
    notes.say(f"Building about {cell_count:,.0f} cells in {work}. The same {again} resumes.")
    with start_session(work, compute, notes.say, verbose=notes.verbose) as session:
        store, description = build_in_squares(
            written, sources, session.folder / PIECES, session.each
        )
        if cell_files.is_table(out):
            cell_files.write_cells(cell_files.parts_of(StoredSubstrate(store)), out)
        else:
            with explaining_failure(out):
                put_in_place(store, target)
    shutil.rmtree(work, ignore_errors=True)
    return description


def _load_recipe(
    recipe: str | Path | Mapping[str, Any], replaced: Mapping[str, Any], out: Path | None
) -> tuple[Recipe, Path]:
    """The checked recipe, and the folder that its relative paths start from."""
    if isinstance(recipe, Mapping):
        default_label = {} if out is None else {"label": out.stem}
        return validate({**default_label, **recipe, **replaced}, "The recipe"), Path()
    settings, folder = read_recipe(recipe)
    return validate({**settings, **replaced}, str(recipe)), folder


def _local_path(path: str | Path | None, flag: str) -> Path | None:
    if path is None:
        return None
    refuse_address(path, flag)
    return Path(path).expanduser()


def _check_plots(recipe: Recipe, folder: Path) -> None:
    if not recipe.vector_layers:
        raise InputError("--plots draws points and polygons. Add some, or leave it out.")
    check_writable(folder.resolve(), "--plots")


@contextmanager
def _naming_recipe_keys() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (_with_recipe_keys(str(error)),)
        raise


def _with_recipe_keys(message: str) -> str:
    """For a Python caller, the message with the recipe's keys in place of flags."""
    if on_command_line.get():
        return message
    message = re.sub(r"--nodata=(\S*\d)", r"`nodata = [\1]`", message)
    for flag, key in KEY_OF_FLAG.items():
        message = re.sub(rf"(?<![\w-]){flag}\b", f"`{key}`", message)
    return message
