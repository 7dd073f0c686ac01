"""Finding and reading a recipe, and the paths that it names.

What a recipe may say. The defaults are the thresholds of the GeoDose-CP paper.
"""

from collections.abc import Callable, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from geodose.errors import InputError, explain, suggest
from geodose.settings import RECIPES, expand, read_toml, share_variables, toml_files

Share = Annotated[float, Field(ge=0, le=1)]
Length = Annotated[float, Field(gt=0)]
Limit = Annotated[float, Field(ge=0)]  # 0 turns its rule off
Year = Annotated[int, Field(ge=1900, le=2200)]
Month = Annotated[int, Field(ge=1, le=12)]
WaterFlag = Literal[
    "noncontiguous", "low_solar_angle", "terrain_shadow", "high_slope", "cloud_shadow", "cloud"
]


class RecipeTable(BaseModel):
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
    global_limit: Limit = 4.0  # in deviations
    local_limit: Limit = 4.0
    neighbours: int = Field(12, ge=3, le=100)
    min_points: int = Field(1, ge=1)


class Rates(VectorLayer):
    """The doses as they were applied: a spreader's points, or plots."""

    columns: list[str] | None = Field(None, min_length=1, max_length=1)
    reach: Limit | None = None  # in metres
    tolerance: Share = 0.05  # of the rates' range
    max_mixed: Share = 0.1
    keep_straddling: bool = False


class PointLayer(VectorLayer):
    """Samples, such as those of soil, which are interpolated to the cells between them."""

    reach: Limit | None = None


class Derived(RecipeTable):
    """A column computed from others."""

    difference: list[str] | None = Field(None, min_length=2, max_length=2)
    mean: list[str] | None = Field(None, min_length=1)
    max: list[str] | None = Field(None, min_length=1)
    scale: float = 1.0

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
    def _a_trial_sets_its_own_cell_size(cls, keys: Any) -> Any:
        """The paper's 90 m would blur every plot."""
        kinds = {kind for kind, tables in keys.items() if tables} if isinstance(keys, dict) else ()
        is_trial = any(kind in kinds for kind in ("monitors", "rates"))
        only_points = "points" in kinds and not any(k in kinds for k in ("layers", "stacks", "dea"))
        return {"cell_size": "auto", **keys} if is_trial or only_points else keys

    @field_validator("cell_size", mode="wrap")
    @classmethod
    def _one_complaint(cls, value: object, validate: Callable[[object], object]) -> object:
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


KEYS = sorted(
    {
        key
        for table in (
            Recipe,
            Footprints,
            Layer,
            TimeStack,
            Dea,
            Monitor,
            Rates,
            PointLayer,
            Derived,
        )
        for key in table.model_fields
    }
)


def read_recipe(source: str | Path) -> tuple[dict[str, Any], Path]:
    """The settings of a file or bundled name, and the folder its relative paths start from."""
    path, bundled = Path(source), toml_files(RECIPES)
    if path.is_file():
        folder = path.parent
    elif str(source) in bundled:
        path, folder = bundled[str(source)], Path()
    else:
        raise InputError(
            f"{source} is neither a file nor a bundled recipe. {suggest(path.stem, bundled)}"
        )
    return {"label": path.stem} | read_toml(path), folder


def validate(settings: Mapping[str, Any], where: str) -> Recipe:
    try:
        recipe = Recipe.model_validate(settings)
    except ValidationError as error:
        raise explain(error, where, KEYS) from error
    # The recipe is stored as written, since a value may be secret. So workers expand its paths.
    share_variables(recipe.model_dump_json())
    return recipe


def locate(text: str, folder: Path) -> Path:
    """The existing file or folder that a recipe means."""
    if (folder / text).exists():
        return folder / text
    path = folder / Path(expand(text)).expanduser()
    if not path.exists():
        beside = [other.name for other in path.parent.glob("*")]
        hint = suggest(path.name, beside) if beside else "Check the path."
        raise InputError(f"{path} does not exist. {hint}")
    return path
