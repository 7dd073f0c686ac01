"""`geodose substrate`: footprints, rasters, points and polygons to a substrate or its table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from geodose.cli.options import WhereOptions, given, listed, with_groups, written
from geodose.errors import InputError

LAYERS_PANEL = "Points and polygons, each as FILE or FILE:COLUMN,COLUMN"
CLEANING_PANEL = "Cleaning"


def _files(help: str) -> Any:
    return Option(help=help, metavar="FILE", rich_help_panel=LAYERS_PANEL)


def _limit(help: str) -> Any:
    return Option(help=f"{help} 0 for none.", show_default="4", rich_help_panel=CLEANING_PANEL)


def _switch(flag: str, help: str) -> Any:
    return Option(flag, help=help, rich_help_panel=CLEANING_PANEL)


@dataclass(frozen=True)
class VectorOptions:
    """Layers of points and polygons, and the rules that clean them."""

    monitor: Annotated[list[str] | None, _files("A harvester's points, outcome first.")] = None
    rates: Annotated[list[str] | None, _files("The applied doses, as points or plots.")] = None
    points: Annotated[list[str] | None, _files("Samples, such as of soil, to interpolate.")] = None
    polygons: Annotated[list[str] | None, _files("Zones, such as those of a soil map.")] = None
    nodata: Annotated[
        list[float] | None,
        Option(help="A value that means missing.", rich_help_panel=CLEANING_PANEL),
    ] = None
    keep_strays: Annotated[
        bool, _switch("--keep-strays", "Keep GPS fixes far from the other points.")
    ] = False
    keep_zeros: Annotated[bool, _switch("--keep-zeros", "Keep a monitor's zeros.")] = False
    global_limit: Annotated[
        float | None, _limit("Standard deviations from the field's median.")
    ] = None
    local_limit: Annotated[
        float | None, _limit("Standard deviations from the neighbours' median.")
    ] = None
    keep_straddling: Annotated[
        bool, _switch("--keep-straddling", "Keep the dose of a cell that lies on two rates.")
    ] = False

    def add_to(self, settings: dict[str, Any]) -> None:
        """Add these layers to a recipe's. The cleaning flags apply to the recipe's own too."""
        nodata = given(nodata=self.nodata or None)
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
            settings[kind] = [layer | rules | nodata for layer in layers]


def _layer_of(text: str) -> dict[str, Any]:
    """The recipe's table for FILE or FILE:COLUMN,COLUMN. A file's own name may contain a colon."""
    path, colon, columns = text.rpartition(":")
    if not colon or Path(text).expanduser().exists():
        path = text
        columns = ""
    return given(path=str(Path(path).expanduser().absolute()), columns=listed(columns) or None)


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
    from geodose.api.substrates import build_substrate
    from geodose.gridding.recipe import read_recipe, validate
    from geodose.io.write.cells import is_table

    has_vectors = vectors.monitor or vectors.rates or vectors.points or vectors.polygons
    if not (recipe or footprints or raster or has_vectors):
        raise InputError(
            "There is nothing to build from. Give a recipe, --footprints, --raster or --monitor."
        )
    settings: dict[str, Any] = {}
    if recipe:
        settings, _ = read_recipe(recipe)
        validate(settings, recipe)
    settings |= given(cell_size=cell_size, crs=crs, min_inside=min_inside, coarsen=coarsen)
    if footprints:
        settings.setdefault("footprints", {})["path"] = str(footprints.absolute())
    if site:
        if "footprints" not in settings:
            raise InputError("--site names a column of the footprints. Add --footprints.")
        settings["footprints"]["site_column"] = site
    for path in raster or ():
        settings.setdefault("layers", []).append({"path": str(path.absolute())})
    vectors.add_to(settings)
    validate(settings, "The command line")  # so that a flag's fault is not blamed on the file

    built = build_substrate(
        recipe or {},
        out=out,
        workers=where.workers,
        cluster=where.cluster,
        scheduler=where.scheduler,
        plots=plots,
        verbose=True,
        **settings,
    )
    if built["notes"]:
        echo()
    echo(_summary(built, out))
    if is_table(out):
        echo("\n".join(_table_notes(built, out)))
    if plots:
        echo(f"Drew what was kept and left out in {plots}.")


def _summary(built: dict[str, Any], out: Path) -> str:
    """The counts by layer, by site and by screen, and what was written."""
    counts = built["counts"]
    parts = []
    for layer in counts.get("layers", ()):
        for key, heading in (("rows", layer["kind"].title()), ("cells", "Cells")):
            outcomes = [(reason, [count]) for reason, count in layer[key].items() if count]
            parts.append(_table(layer["name"], [heading], outcomes))

    keys = ("cells", "eligible", "edges")
    totals = {key: sum(site[key] for site in counts["sites"].values()) for key in keys}
    sites = [(name, [site[key] for key in keys]) for name, site in counts["sites"].items()]
    if len(sites) > 1:
        sites.append(("All", list(totals.values())))
    parts.append(_table("Site", [key.title() for key in keys], sites))

    if counts["failed"]:
        failed = [(screen, [count]) for screen, count in counts["failed"].items()]
        parts.append(_table(f"Screen of {counts['screened']:,} cells", ["Failed"], failed))
    if not totals["eligible"]:
        parts.append("No cell is eligible. Relax the screens that fail, or supply more data.")
    parts.append(
        f"Columns: {', '.join(built['columns'])}\n"
        f"Wrote {out}: {totals['cells']:,} cells of {built['cell_size']:g} m in {built['crs']:.60}."
    )
    return "\n\n".join(parts)


def _table(title: str, headings: list[str], counts: list[tuple[str, list[int]]]) -> str:
    rows = [(title, headings)]
    rows += [(name, [f"{count:,}" for count in row]) for name, row in counts]
    width = max(len(name) for name, _ in rows)
    lines = [name.ljust(width) + "".join(f"{text:>12}" for text in row) for name, row in rows]
    return "\n".join(lines)


def _table_notes(built: dict[str, Any], out: Path) -> list[str]:
    """What a Zarr store would tell the other commands, and a table does not."""
    sites = built["counts"]["sites"]
    notes = ["A table holds no graph, so commands find the neighbours again from the coordinates."]
    if any(site["eligible"] < site["cells"] for site in sites.values()):
        notes.append("Ineligible cells have empty values there, so that no fit uses them.")
    if len(sites) > 1:
        notes.append("Give commands --site site to keep the sites apart.")
    if out.suffix.lower() == ".csv":
        notes.append("A CSV holds no CRS. Give it to commands with --crs.")
    return notes
