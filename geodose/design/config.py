"""The settings of an experiment. docs/experiments.md explains each key."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PositiveInt, field_validator, model_validator

from geodose.io.table import ReadOptions
from geodose.methods.names import as_label
from geodose.simulation.outcome_kinds import OutcomeKind
from geodose.simulation.planting import ResponseName

Replications = PositiveInt | Annotated[list[PositiveInt], Field(min_length=1)]
Names = Annotated[list[str], Field(min_length=1)]
Limit = Annotated[float, Field(allow_inf_nan=True)]
SplitName = Literal[
    "band", "blocks", "random", "interleaved", "site", "given", "mask", "folds", "scattered-folds"
]
DesignName = Literal[
    "plots",
    "strips",
    "confounded",
    "own",
    "fine-scale",
    "checkerboard",
    "regions",
    "dose-error",
    "headland",
    "interference",
    "smooth",
    "smooth-dose-error",
    "smooth-confounded",
]


class Settings(BaseModel):
    """The base of settings that are immutable, and reject unknown keys and infinite numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Limits(Settings):
    """A screen on one column: units outside these limits, both included, are ineligible."""

    min: float | None = None
    max: float | None = None


class Data(Settings):
    """The user's own observations: any file that geodose reads, or a stored substrate."""

    model_config = ConfigDict(ser_json_inf_nan="strings")

    path: Path
    outcome: str
    treatment: str | None = None
    coords: tuple[str, str] | None = None
    features: list[str] | None = None
    site: str | None = None
    domain: tuple[Limit, Limit] | None = None
    outcome_year: int | None = None
    # the doses that every target is asked about; if none, its received dose
    doses: list[float] = []
    mask: str | None = None  # the `mask` split asks about the rows where this column is empty
    keep_gaps: bool = False  # keep rows that lack a feature
    read: ReadOptions = ReadOptions()

    @model_validator(mode="after")
    def _ordered_domain(self) -> Self:
        if self.domain and not self.domain[0] < self.domain[1]:
            raise ValueError("the domain must be given as its low end, then its high end")
        return self


class Configuration(BaseModel):
    """One row of an experiment. Keys that are not listed here belong to its scenario."""

    model_config = ConfigDict(extra="allow", frozen=True, allow_inf_nan=False)

    family: str | None = None  # configurations of one family share their random numbers
    replications: Replications | None = None
    split: SplitName = "band"
    holdout: PositiveInt | None = None  # the site that the `site` split leaves out, from 1
    calibration_share: float = Field(1.0, gt=0, le=1)
    coarsen: PositiveInt = 1
    screen: dict[str, Limits] = {}
    graph: Literal["full", "rook", "half"] = "full"
    planted_design: DesignName | None = None
    planted_response: ResponseName | None = None
    planted_outcome: OutcomeKind = "additive"
    # For simulations only:
    scenario: str = "minedose"
    substrate: str = "stand-in"
    features: list[str] | None = None
    dose: Annotated[float, Field(ge=0, le=1)] | Literal["observed"] = 0.75

    @property
    def cross_fitted(self) -> bool:
        """Whether every row is a target once, as in `geodose predict`."""
        return self.split in ("folds", "scattered-folds")

    @model_validator(mode="after")
    def _both_planting_keys(self) -> Self:
        if (self.planted_design is None) != (self.planted_response is None):
            raise ValueError("planting takes both planted_design and planted_response")
        if self.planted_outcome != "additive" and self.planted_design is None:
            raise ValueError("planted_outcome needs planted_design and planted_response")
        return self


class Experiment(Settings):
    """Methods and learners, to be compared over the replications of each configuration."""

    name: str
    description: str = ""
    seed: int = 0
    replications: Replications = 20
    targets: PositiveInt | Literal["all"] = 5
    alpha: float = Field(0.1, gt=0, lt=1)
    bandwidth: float = Field(0.1, gt=0, le=1)
    scale: Literal["unit", "fitted"] = "unit"
    learners: Names = ["xgb"]
    methods: Names = ["M1", "M2", "M3", "M4", "M5", "M6", "M7"]
    studies: list[str] = []
    data: Data | None = None
    configurations: dict[str, Configuration] = Field(min_length=1)
    method: dict[str, dict[str, Any]] = {}
    learner: dict[str, dict[str, Any]] = {}
    folder: Path = Path()  # where the researcher's own modules are looked for first

    @model_validator(mode="before")
    @classmethod
    def _methods_by_their_labels(cls, keys: Any) -> Any:
        """Replace each readable name by its label, unless the user has defined it with `use`."""
        # Input of the wrong shape is passed on, so that field validation reports it.
        if not isinstance(keys, dict):
            return keys
        tables = keys.get("method", {})
        if not isinstance(tables, dict):
            return keys
        if not all(isinstance(table, dict) for table in tables.values()):
            return keys

        def label(name: Any) -> Any:
            is_built_in = isinstance(name, str) and "use" not in tables.get(name, {})
            return as_label(name) if is_built_in else name

        options: dict[str, dict[str, Any]] = {}
        for name, table in tables.items():
            options.setdefault(label(name), {}).update(table)
        if isinstance(keys.get("methods"), list | tuple):
            keys = keys | {"methods": [label(name) for name in keys["methods"]]}
        return keys | {"method": options}

    @field_validator("learners", "methods")
    @classmethod
    def _without_repeats(cls, names: list[str]) -> list[str]:
        return list(dict.fromkeys(names))

    def replications_of(self, configuration: str) -> list[int]:
        """The numbers of this configuration's replications, which count from 1."""
        chosen = self.configurations[configuration].replications or self.replications
        if isinstance(chosen, int):
            return list(range(1, chosen + 1))
        return sorted(set(chosen))

    def family_of(self, configuration: str) -> str:
        """The name that seeds this configuration's random numbers."""
        return self.configurations[configuration].family or configuration
