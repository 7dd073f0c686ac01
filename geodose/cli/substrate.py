"""`geodose substrate`: footprints and rasters to a Zarr substrate."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, echo

from geodose.cli.shared.options import given
from geodose.errors import InputError

if TYPE_CHECKING:
    from geodose.spatial.substrate import Substrate


def substrate(
    out: Annotated[Path, Option(help="The Zarr store to write.")],
    recipe: Annotated[str | None, Argument(help="A TOML file, or a bundled recipe's name.")] = None,
    footprints: Annotated[Path | None, Option(help="Polygons that bound the sites.")] = None,
    site: Annotated[str | None, Option(help="Their column of site names.")] = None,
    raster: Annotated[
        list[Path] | None, Option(help="A raster, or a folder of them. Repeat for more.")
    ] = None,
    cell_size: Annotated[float | None, Option(help="In metres.", show_default="90")] = None,
    crs: Annotated[str | None, Option(help="The lattice's projection, as in EPSG:9473.")] = None,
    min_inside: Annotated[
        float | None, Option(help="The least share of a cell in its site.", show_default="0.7")
    ] = None,
    coarsen: Annotated[
        int | None, Option(help="Rebuild with cells this many times as wide.")
    ] = None,
) -> None:
    """Build a substrate from footprints and rasters. Flags override a recipe or add to it."""
    from geodose.earth.build import build_in
    from geodose.earth.recipe_file import read_recipe, validate
    from geodose.spatial.substrate_store import check_destination, write_substrate

    if not (recipe or footprints or raster):
        raise InputError("There is nothing to build from. Give a recipe, --footprints or --raster.")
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

    built = build_in(folder, validate(settings, "The command line"))
    try:
        write_substrate(built, out)
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error.strerror}. Change --out.") from error
    echo(_summary(built, out))


def _summary(built: "Substrate", out: Path) -> str:
    counts = built.attrs["counts"]
    sites = [(name, list(site.values())) for name, site in counts["sites"].items()]
    if len(sites) > 1:
        sites.append(("All", [sum(c) for c in zip(*(row for _, row in sites), strict=True)]))
    parts = ["\n".join(built.attrs["notes"]), _table("Site", ["Cells", "Eligible", "Edges"], sites)]
    if counts["failed"]:
        failed = [(screen, [n]) for screen, n in counts["failed"].items()]
        parts.append(_table(f"Screen of {counts['screened']:,} cells", ["Failed"], failed))
    if not built.eligible.any():
        parts.append("No cell is eligible. Relax the screens that fail, or supply more data.")
    parts.append(
        f"Columns: {', '.join(built.columns)}\n"
        f"Wrote {out}: {len(built):,} cells of {built.cell_size:g} m in {built.crs:.60}."
    )
    return "\n\n".join(filter(None, parts))


def _table(title: str, headings: list[str], counts: list[tuple[str, list[int]]]) -> str:
    rows = [(title, headings), *((name, [f"{n:,}" for n in row]) for name, row in counts)]
    width = max(len(name) for name, _ in rows)
    return "\n".join(name.ljust(width) + "".join(f"{v:>12}" for v in row) for name, row in rows)
