"""`geodose substrate`: footprints, rasters, points and polygons to a Zarr substrate."""

import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, echo

from geodose.atomic import put_in_place
from geodose.cli.shared.groups import WhereOptions, with_groups
from geodose.cli.shared.options import given, written
from geodose.cli.shared.vector_options import VectorOptions
from geodose.errors import InputError
from geodose.io import limits
from geodose.io.folders import check_writable

if TYPE_CHECKING:
    from geodose.earth.recipe import Recipe
    from geodose.earth.survey import Extent
    from geodose.engine.clusters.compute import Compute


@with_groups
def substrate(
    where: WhereOptions,
    vectors: VectorOptions,
    out: Annotated[Path, written("The Zarr store to write.")],
    recipe: Annotated[str | None, Argument(help="A TOML file, or a bundled recipe's name.")] = None,
    footprints: Annotated[Path | None, Option(help="Polygons that bound the sites.")] = None,
    site: Annotated[str | None, Option(help="Their column of site names.")] = None,
    raster: Annotated[
        list[Path] | None, Option(help="A raster, or a folder of them. Repeat for more.")
    ] = None,
    cell_size: Annotated[
        float | None, Option(help="In metres.", show_default="90, or a monitor's swath")
    ] = None,
    crs: Annotated[str | None, Option(help="The lattice's projection, as in EPSG:9473.")] = None,
    min_inside: Annotated[
        float | None, Option(help="The least share of a cell in its site.", show_default="0.7")
    ] = None,
    coarsen: Annotated[
        int | None, Option(help="Rebuild with cells this many times as wide.")
    ] = None,
    plots: Annotated[
        Path | None, written("A folder for pictures of the points that were kept and left out.")
    ] = None,
) -> None:
    """Grid rasters, points and polygons to cells. Flags override a recipe or add to it."""
    from geodose.earth.build import build_in, require_packages
    from geodose.earth.recipe_file import read_recipe, validate
    from geodose.spatial.substrate_store import StoredSubstrate, check_destination, write_substrate

    has_vectors = vectors.monitor or vectors.rates or vectors.points or vectors.polygons
    if not (recipe or footprints or raster or has_vectors):
        raise InputError(
            "There is nothing to build from. Give a recipe, --footprints, --raster or --monitor."
        )
    check_destination(out)
    settings: dict[str, Any] = {"label": out.stem}
    folder = Path()
    if recipe:
        settings, folder = read_recipe(recipe)
        validate(settings, recipe)
    settings |= given(cell_size=cell_size, crs=crs, min_inside=min_inside, coarsen=coarsen)
    if footprints:
        settings.setdefault("footprints", {})["path"] = str(footprints.absolute())
    if site:
        if "footprints" not in settings:
            raise InputError("--site names a column of the footprints. Add --footprints.")
        settings["footprints"]["site_column"] = site
    settings.setdefault("layers", []).extend({"path": str(r.absolute())} for r in raster or ())
    vectors.add_to(settings)

    checked, compute = validate(settings, "The command line"), where.compute()
    require_packages()
    from geodose.earth.large_build import find_extent

    if plots:
        if not checked.vector_layers:
            raise InputError("--plots draws points and polygons. Add some, or leave it out.")
        check_writable(plots.expanduser().resolve(), "--plots")
    # Points and polygons are read whole, so their cells are built in memory.
    extent = None if checked.vector_layers else find_extent(checked, folder)
    try:
        if extent and extent.cell_count > limits.LARGE:
            _build_on_workers(checked, folder, extent, out, compute)
        else:
            built, features = build_in(folder, checked)
            write_substrate(built, out)
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error.strerror}. Change --out.") from error
    echo(_summary(StoredSubstrate(out).attrs, out))
    if plots:
        from geodose.report.gridding import save_gridding_plots

        save_gridding_plots(built, features, plots.expanduser())
        echo(f"Drew what was kept and left out in {plots}.")


def _build_on_workers(
    recipe: "Recipe", folder: Path, extent: "Extent", out: Path, compute: "Compute"
) -> None:
    from geodose.earth.large_build import build_large
    from geodose.engine.session import PIECES, open_session

    out = out.resolve()
    work = out.with_name(f"{out.name}.building")
    echo(f"Building about {extent.cell_count:,.0f} cells in {work}. The same command resumes.")
    with open_session(work, compute, echo) as session:
        put_in_place(
            build_large(recipe, folder, extent, session.folder / PIECES, session.each), out
        )
    shutil.rmtree(work, ignore_errors=True)


def _summary(stored: dict[str, Any], out: Path) -> str:
    counts = stored["about"]["counts"]
    sites = [(name, list(site.values())) for name, site in counts["sites"].items()]
    if len(sites) > 1:
        sites.append(("All", [sum(c) for c in zip(*(row for _, row in sites), strict=True)]))
    parts = [
        "\n".join(stored["about"]["notes"]),
        *(table for layer in counts.get("layers", ()) for table in _layer_tables(layer)),
        _table("Site", ["Cells", "Eligible", "Edges"], sites),
    ]
    if counts["failed"]:
        failed = [(screen, [n]) for screen, n in counts["failed"].items()]
        parts.append(_table(f"Screen of {counts['screened']:,} cells", ["Failed"], failed))
    cells, eligible, _ = sites[-1][1]
    if not eligible:
        parts.append("No cell is eligible. Relax the screens that fail, or supply more data.")
    parts.append(
        f"Columns: {', '.join(stored['column_names'])}\n"
        f"Wrote {out}: {cells:,} cells of {stored['cell_size']:g} m in {stored['crs']:.60}."
    )
    return "\n\n".join(filter(None, parts))


def _layer_tables(layer: dict[str, Any]) -> list[str]:
    rows, cells = ([(why, [n]) for why, n in layer[key].items() if n] for key in ("rows", "cells"))
    return [
        _table(layer["name"], [layer["kind"].title()], rows),
        _table(layer["name"], ["Cells"], cells),
    ]


def _table(title: str, headings: list[str], counts: list[tuple[str, list[int]]]) -> str:
    rows = [(title, headings), *((name, [f"{n:,}" for n in row]) for name, row in counts)]
    width = max(len(name) for name, _ in rows)
    return "\n".join(name.ljust(width) + "".join(f"{v:>12}" for v in row) for name, row in rows)
