"""`geodose substrate`: footprints, rasters, points and polygons to a substrate or its table.

The options of `geodose substrate` for points and polygons.
"""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, echo

from geodose.atomic import check_writable, explaining_failure, put_in_place
from geodose.cli.options import WhereOptions, given, listed, with_groups, written
from geodose.errors import InputError, refuse_address
from geodose.io import limits

LAYERS, CLEANING = "Points and polygons, each as FILE or FILE:COLUMN,COLUMN", "Cleaning"


def _files(help: str) -> Any:
    return Option(help=help, metavar="FILE", rich_help_panel=LAYERS)


def _limit(help: str) -> Any:
    return Option(help=f"{help} 0 for none.", show_default="4", rich_help_panel=CLEANING)


def _switch(flag: str, help: str) -> Any:
    return Option(flag, help=help, rich_help_panel=CLEANING)


@dataclass(frozen=True)
class VectorOptions:
    """Layers of points and polygons, and the rules that clean them."""

    monitor: Annotated[list[str] | None, _files("A harvester's points, outcome first.")] = None
    rates: Annotated[list[str] | None, _files("The applied doses, as points or plots.")] = None
    points: Annotated[list[str] | None, _files("Samples, such as of soil, to interpolate.")] = None
    polygons: Annotated[list[str] | None, _files("Zones, such as those of a soil map.")] = None
    nodata: Annotated[
        list[float] | None, Option(help="A value that means missing.", rich_help_panel=CLEANING)
    ] = None
    keep_strays: Annotated[bool, _switch("--keep-strays", "Keep fixes far from the land.")] = False
    keep_zeros: Annotated[bool, _switch("--keep-zeros", "Keep a monitor's zeros.")] = False
    global_limit: Annotated[float | None, _limit("Deviations from the field's median.")] = None
    local_limit: Annotated[float | None, _limit("Deviations from the neighbours' median.")] = None
    keep_straddling: Annotated[
        bool, _switch("--keep-straddling", "Keep the dose of a cell that lies on two rates.")
    ] = False

    def add_to(self, settings: dict[str, Any]) -> None:
        """The rules hold for the recipe's own layers too."""
        strays = {"drop_strays": False} if self.keep_strays else {}
        zeros = {"drop_zeros": False} if self.keep_zeros else {}
        outliers = given(global_limit=self.global_limit, local_limit=self.local_limit)
        straddling = {"keep_straddling": True} if self.keep_straddling else {}
        for kind, files, rules in (
            ("monitors", self.monitor, strays | zeros | outliers),
            ("rates", self.rates, strays | straddling),
            ("points", self.points, strays),
            ("polygons", self.polygons, {}),
        ):
            layers = [*settings.get(kind, ()), *map(_layer_of, files or ())]
            settings[kind] = [layer | rules | given(nodata=self.nodata or None) for layer in layers]


def _layer_of(text: str) -> dict[str, Any]:
    """A file's own name may hold a colon too."""
    path, colon, columns = text.rpartition(":")
    if not colon or Path(text).expanduser().exists():
        path, columns = text, ""
    return given(path=str(Path(path).expanduser().absolute()), columns=listed(columns) or None)


if TYPE_CHECKING:
    from geodose.clusters.compute import Compute
    from geodose.gridding.measure import Extent
    from geodose.gridding.recipe import Recipe
    from geodose.spatial.substrate import Substrate


@with_groups
def substrate(
    where: WhereOptions,
    vectors: VectorOptions,
    out: Annotated[Path, written("The Zarr store to write, or a .csv, .parquet or .gpkg table.")],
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
    from geodose.gridding.build import build_in, require_packages
    from geodose.gridding.recipe import read_recipe, validate
    from geodose.io.write import cells
    from geodose.io.write.sets import check_spares_input
    from geodose.spatial.substrate_store import write_substrate

    has_vectors = vectors.monitor or vectors.rates or vectors.points or vectors.polygons
    if not (recipe or footprints or raster or has_vectors):
        raise InputError(
            "There is nothing to build from. Give a recipe, --footprints, --raster or --monitor."
        )
    refuse_address(out, "--out")
    cells.check_cells_output(out)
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
    if cells.is_table(out):
        for source in _input_files(checked, folder):
            check_spares_input(out, source)
    require_packages()
    from geodose.gridding.large_build import find_extent

    if plots:
        if not checked.vector_layers:
            raise InputError("--plots draws points and polygons. Add some, or leave it out.")
        check_writable(plots.expanduser().resolve(), "--plots")
    # Points and polygons are read whole, so their cells are built in memory.
    extent = None if checked.vector_layers else find_extent(checked, folder)
    if extent and extent.cell_count > limits.LARGE:
        cells.check_cell_count(out, extent.cell_count)
        built = _build_on_workers(checked, folder, extent, out, compute)
    else:
        built, features = build_in(folder, checked)
        if cells.is_table(out):
            cells.write_cells([built], out)
        else:
            write_substrate(built, out)
    echo(_summary(built, out))
    if cells.is_table(out):
        echo("\n".join(_table_notes(built, out)))
    if plots:
        from geodose.plots.gridding import save_gridding_plots

        save_gridding_plots(built, features, plots.expanduser())
        echo(f"Drew what was kept and left out in {plots}.")


def _input_files(recipe: "Recipe", folder: Path) -> Iterator[Path]:
    from geodose.gridding.recipe import locate

    tables = [recipe.footprints, *recipe.layers, *recipe.stacks, recipe.dea, *recipe.vector_layers]
    for table in tables:
        if table and table.path:
            yield locate(table.path, folder)


def _build_on_workers(
    recipe: "Recipe", folder: Path, extent: "Extent", out: Path, compute: "Compute"
) -> "Substrate":
    """Returns the first cell, which carries the description of the whole substrate."""
    import numpy as np

    from geodose.engine.execution.session import PIECES, start_session
    from geodose.gridding.large_build import build_large
    from geodose.io.write import cells
    from geodose.spatial.substrate_store import StoredSubstrate

    target = out.resolve()
    work = target.with_name(f"{target.name}.building")
    echo(f"Building about {extent.cell_count:,.0f} cells in {work}. The same command resumes.")
    with start_session(work, compute, echo) as session:
        stored = StoredSubstrate(
            build_large(recipe, folder, extent, session.folder / PIECES, session.each)
        )
        first = stored.load(np.arange(1))
        if cells.is_table(out):
            cells.write_cells(cells.parts_of(stored), out)
        else:
            with explaining_failure(out):
                put_in_place(stored.path, target)
    shutil.rmtree(work, ignore_errors=True)
    return first


def _table_notes(built: "Substrate", out: Path) -> Iterator[str]:
    """What a Zarr store would tell the other commands, and a table does not."""
    yield "A table holds no graph, so commands find the neighbours again from the cells' places."
    if any(site["eligible"] < site["cells"] for site in built.attrs["counts"]["sites"].values()):
        yield "Ineligible cells have empty values there, so that no fit uses them."
    if len(built.site_names) > 1:
        yield "Give commands --site site to keep the sites apart."
    if out.suffix.lower() == ".csv":
        yield "A CSV holds no CRS. Give it to commands with --crs."


def _summary(built: "Substrate", out: Path) -> str:
    counts = built.attrs["counts"]
    sites = [(name, list(site.values())) for name, site in counts["sites"].items()]
    if len(sites) > 1:
        sites.append(("All", [sum(c) for c in zip(*(row for _, row in sites), strict=True)]))
    parts = [
        "\n".join(built.attrs["notes"]),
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
        f"Columns: {', '.join(built.columns)}\n"
        f"Wrote {out}: {cells:,} cells of {built.cell_size:g} m in {built.crs:.60}."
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
