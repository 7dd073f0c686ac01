"""The recipe of a substrate: its keys, reading it, and finding the files and names that it means.

The defaults are the thresholds of the GeoDose-CP paper. docs/earth-observation.md and
docs/raw-layers.md explain every key.
"""

from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from geodose.errors import InputError, explain, suggest
from geodose.io.names import matches
from geodose.settings import RECIPES, expand, read_toml, toml_files

Share = Annotated[float, Field(ge=0, le=1)]
Length = Annotated[float, Field(gt=0)]
Limit = Annotated[float, Field(ge=0)]  # 0 turns its rule off
Year = Annotated[int, Field(ge=1900, le=2200)]
Month = Annotated[int, Field(ge=1, le=12)]
WaterFlag = Literal[
    "noncontiguous", "low_solar_angle", "terrain_shadow", "high_slope", "cloud_shadow", "cloud"
]


class RecipeTable(BaseModel):
    """A table of a recipe. Unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Footprints(RecipeTable):
    """Polygons that bound the sites."""

    path: str
    layer: str | None = None
    site_column: str | None = None
    sites: list[str] | None = Field(None, min_length=1)
    crs: str | None = None

    @model_validator(mode="after")
    def _sites_have_a_column(self) -> Self:
        if self.sites and not self.site_column:
            raise ValueError("`sites` needs a `site_column` to look them up in")
        return self


class Layer(RecipeTable):
    """A raster, or a folder of them, to average over each cell."""

    path: str
    name: str | None = None
    variable: str | None = None
    kind: Literal["continuous", "circular", "categorical"] = "continuous"
    over_time: Literal["sum", "mean"] | None = None
    year: Year | None = None
    scale: float = 1.0
    nodata: float | None = None
    crs: str | None = None


class Compositing(RecipeTable):
    """How acquisitions become one value for each cell and year."""

    years: list[Year] = Field(min_length=1)
    months: list[Month] = Field(list(range(1, 13)), min_length=1, max_length=12)
    prefix: str = ""
    pixel_size: Length | None = None
    min_usable_pixels: Share = 0.7
    min_observations: int = Field(3, ge=1)
    min_valid_pixels: Share = 0.7

    @field_validator("months")
    @classmethod
    def _are_one_window(cls, months: list[int]) -> list[int]:
        if any(after != before % 12 + 1 for before, after in pairwise(months)):
            raise ValueError("List consecutive months, as in [6, 7, 8] or [12, 1, 2]")
        return months


class TimeStack(Compositing):
    """NetCDF or Zarr variables with a time dimension."""

    path: str
    bands: list[str] = Field(min_length=1)
    cloud: str | None = None
    clear_values: list[int] = Field([0], min_length=1)
    crs: str | None = None


class Dea(Compositing):
    """Digital Earth Australia's Fractional Cover, masked by its Water Observations."""

    path: str | None = None
    stac: str | None = None
    collections: list[str] = Field(["ga_ls_fc_3", "ga_ls_wo_3"], min_length=1)
    bands: list[Literal["pv", "npv", "bs"]] = Field(["pv"], min_length=1)
    ignored_flags: list[WaterFlag] = []
    max_cover: float = 100
    clip_cover: bool = False
    max_ue: float = 127
    max_water: Share = 0.5
    high_ue: float = 25
    max_high_ue: Share = 0.5

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.path is None) == (self.stac is None):
            raise ValueError("give either `path` or `stac`")
        return self


class VectorLayer(RecipeTable):
    """Points or polygons, in any file that geodose reads."""

    path: str
    columns: list[str] | None = Field(None, min_length=1)
    prefix: str = ""
    layer: str | None = None
    coords: tuple[str, str] | None = None
    crs: str | None = None
    nodata: list[float] = []
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    drop_strays: bool = True


class Monitor(VectorLayer):
    """A harvester's points. The first column is the outcome, and is cleaned."""

    drop_zeros: bool = True
    global_limit: Limit = 4.0  # in standard deviations, as the next is
    local_limit: Limit = 4.0
    neighbours: int = Field(12, ge=3, le=100)
    min_points: int = Field(1, ge=1)  # a cell with fewer kept points has no outcome


class Rates(VectorLayer):
    """The doses as they were applied: a spreader's points, or plots."""

    columns: list[str] | None = Field(None, min_length=1, max_length=1)
    reach: Limit | None = None  # the search radius for a yield point's rate, in metres
    tolerance: Share = 0.05  # of the rates' range
    max_mixed: Share = 0.1  # the share of a cell that may be at another rate
    keep_straddling: bool = False


class PointLayer(VectorLayer):
    """Samples, such as those of soil, which are interpolated to the cells between them."""

    reach: Limit | None = None  # the search radius of the interpolation, in metres


class Derived(RecipeTable):
    """A column computed from others."""

    difference: list[str] | None = Field(None, min_length=2, max_length=2)
    mean: list[str] | None = Field(None, min_length=1)
    max: list[str] | None = Field(None, min_length=1)
    scale: float = 1.0

    @property
    def inputs(self) -> list[str]:
        """The columns that it is computed from."""
        return self.difference or self.mean or self.max or []

    @model_validator(mode="after")
    def _has_one_operation(self) -> Self:
        if [self.difference, self.mean, self.max].count(None) != 2:
            raise ValueError("give exactly one of `difference`, `mean` and `max`")
        return self


class Recipe(RecipeTable):
    """Everything that decides a substrate."""

    label: str = Field("substrate", min_length=1)
    crs: str | None = None
    cell_size: Length | Literal["pixel", "auto"] = 90.0
    min_inside: float = Field(0.7, gt=0, le=1)
    min_valid_area: Share = 0.99
    coarsen: int = Field(1, ge=1)
    tile_size: int = Field(256, ge=1)
    footprints: Footprints | None = None
    layers: list[Layer] = []
    stacks: list[TimeStack] = []
    dea: Dea | None = None
    monitors: list[Monitor] = []
    rates: list[Rates] = []
    points: list[PointLayer] = []
    polygons: list[VectorLayer] = []
    derived: dict[str, Derived] = {}

    @property
    def vector_layers(self) -> list[VectorLayer]:
        return [*self.monitors, *self.rates, *self.points, *self.polygons]

    @model_validator(mode="before")
    @classmethod
    def _points_set_the_default_cell_size(cls, keys: Any) -> Any:
        """The default is "auto" for a trial or samples, since 90 m would blur every plot."""
        if not isinstance(keys, dict):
            return keys
        is_trial = keys.get("monitors") or keys.get("rates")
        has_rasters = keys.get("layers") or keys.get("stacks") or keys.get("dea")
        if is_trial or (keys.get("points") and not has_rasters):
            return {"cell_size": "auto", **keys}
        return keys

    @field_validator("cell_size", mode="wrap")
    @classmethod
    def _explain_cell_size(cls, value: object, validate: Callable[[object], object]) -> object:
        """One message, where pydantic would give one for each type of the union."""
        try:
            return validate(value)
        except ValueError as error:
            raise ValueError('Give a positive number of metres, "pixel" or "auto"') from error

    @model_validator(mode="after")
    def _has_an_extent(self) -> Self:
        has_rasters = self.layers or self.stacks
        if not (self.footprints or has_rasters or self.vector_layers):
            raise ValueError("nothing bounds the lattice. Add [footprints] or [[layers]].")
        if self.vector_layers and self.coarsen > 1:
            raise ValueError("points and polygons cannot be coarsened. Raise cell_size instead.")
        if self.cell_size == "pixel" and not has_rasters:
            raise ValueError('cell_size = "pixel" needs a layer or a stack to take pixels from.')
        return self


def read_recipe(source: str | Path) -> tuple[dict[str, Any], Path]:
    """The settings of a file or bundled name, and the folder its relative paths start from."""
    path = Path(source)
    bundled = toml_files(RECIPES)
    if path.is_file():
        folder = path.parent
    elif str(source) in bundled:
        path = bundled[str(source)]
        folder = Path()
    else:
        raise InputError(
            f"{source} is neither a file nor a bundled recipe. {suggest(path.stem, bundled)}"
        )
    return {"label": path.stem} | read_toml(path), folder


def validate(settings: Mapping[str, Any], where: str) -> Recipe:
    """The checked recipe. `where` names the origin of the settings in an error."""
    try:
        return Recipe.model_validate(settings)
    except ValidationError as error:
        tables = (Recipe, Footprints, Layer, TimeStack, Dea, Monitor, Rates, PointLayer, Derived)
        known_keys = sorted({key for table in tables for key in table.model_fields})
        raise explain(error, where, known_keys) from error


def resolve(recipe: Recipe, folder: Path) -> Recipe:
    """The recipe with its $VARIABLES expanded, and with absolute paths that are known to exist.

    Relative paths start from `folder`. Everything that reads an input takes a resolved recipe, so
    workers need neither the driver's environment, which PBS does not pass to a job, nor its current
    folder. Never store a resolved recipe: a variable's value may be secret.
    """

    def with_full_path(table: Any) -> Any:
        return table.model_copy(update={"path": str(_locate(table.path, folder))})

    resolved: dict[str, Any] = {}
    if recipe.footprints:
        resolved["footprints"] = with_full_path(recipe.footprints)
    for key in ("layers", "stacks", "monitors", "rates", "points", "polygons"):
        resolved[key] = [with_full_path(table) for table in getattr(recipe, key)]
    if recipe.dea and recipe.dea.stac:
        catalogue = expand(recipe.dea.stac)
        if not is_address(catalogue):
            catalogue = str(_locate(catalogue, folder))
        resolved["dea"] = recipe.dea.model_copy(update={"stac": catalogue})
    elif recipe.dea and recipe.dea.path is not None:
        resolved["dea"] = with_full_path(recipe.dea)
    return recipe.model_copy(update=resolved)


def input_paths(resolved: Recipe) -> list[Path]:
    """The local files and folders that a resolved recipe names."""
    dea = resolved.dea
    tables = [resolved.footprints, *resolved.layers, *resolved.stacks, dea, *resolved.vector_layers]
    paths = [Path(table.path) for table in tables if table and table.path]
    if dea and dea.stac and not is_address(dea.stac):
        paths.append(Path(dea.stac))
    return paths


def is_address(catalogue: str) -> bool:
    """Whether `stac` is a URL, and not a local path."""
    return "://" in catalogue


def find_name(name: str, known: Iterable[str], absent: str) -> str:
    """The known name that a recipe means, ignoring case and spacing if no name is equal.

    `absent` begins the error's message, as in "sites.gpkg has no column".
    """
    options = list(known)
    alike = matches(name, options)
    if len(alike) != 1:
        hint = suggest(name, options) if options else "It has none."
        raise InputError(f"{absent} {name!r}. {hint}")
    return alike[0]


def _locate(text: str, folder: Path) -> Path:
    """The absolute path of the existing file or folder that a recipe means."""
    path = folder / text
    if not path.exists():  # a name may itself contain a $ or a ~
        path = folder / Path(expand(text)).expanduser()
    if not path.exists():
        siblings = [other.name for other in path.parent.glob("*")]
        hint = suggest(path.name, siblings) if siblings else "Check the path."
        raise InputError(f"{path} does not exist. {hint}")
    return path.absolute()
