"""`geodose predict`, `response` and `prescribe`, which call the estimator and print its result."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from geodose.cli import options as o
from geodose.cli.options import DataOptions, WhereOptions, with_groups, written
from geodose.errors import InputError

if TYPE_CHECKING:
    from geodose.api.estimator import ConformalDoseRegressor

NewData = Annotated[
    Path | None,
    Option(help="Answer for the cells of this file. DATA is then only fitted on."),
]
Reference = Annotated[
    float | None, Option(help="The dose to compare with (the lowest supported one).")
]


@dataclass(frozen=True)
class OutputOptions:
    """What is written."""

    out: Annotated[
        Path, written("A .csv, .parquet, .gpkg, .tif, .nc, .zarr or .zip (shapefile) to write.")
    ]
    plots: Annotated[Path | None, written("A folder for maps and other plots.")] = None


@dataclass(frozen=True)
class ModelOptions:
    """What makes the sets, and where their run is kept."""

    run_dir: Annotated[
        Path | None, written("Keep the run in this folder, so that it can be resumed.")
    ] = None
    method: Annotated[
        str | None,
        Option(help="rehearsal (M8, the default), another from `geodose list`, or module:name."),
    ] = None
    learner: Annotated[str, Option(help="xgb, rf, hist-forest or module:name.")] = "xgb"
    alpha: o.Alpha = None
    seed: o.Seed = None


@dataclass(frozen=True)
class AssignmentOptions:
    """How the doses were assigned."""

    assignment_unit: Annotated[
        str | None,
        Option(
            help="The column that names each plot, strip or region that got one dose. It does not "
            "change the sets.",
            rich_help_panel=o.DESIGN,
        ),
    ] = None
    randomised: Annotated[
        bool,
        Option(
            "--randomised",
            help="The doses were assigned at random. It does not change the sets.",
            rich_help_panel=o.DESIGN,
        ),
    ] = False


@dataclass(frozen=True)
class DesignOptions(AssignmentOptions):
    """How the doses were assigned, and how far they act."""

    headland: Annotated[
        float,
        Option(
            help="The width of the field's edge to leave out of effects, in the coordinates' unit "
            "(metres for degrees).",
            rich_help_panel=o.DESIGN,
        ),
    ] = 0.0
    spillover: Annotated[
        float,
        Option(
            help="The radius within which a dose may affect other cells, in the coordinates' unit "
            "(metres for degrees).",
            rich_help_panel=o.DESIGN,
        ),
    ] = 0.0


@with_groups
def predict(
    source: DataOptions,
    design: AssignmentOptions,
    where: WhereOptions,
    output: OutputOptions,
    modelling: ModelOptions,
    dose: Annotated[
        list[float] | None, Option(help="A dose to ask about, in its own units. Repeat for more.")
    ] = None,
    new_data: NewData = None,
) -> None:
    """Give each row of your data a prediction set, or a reason for none, at each dose."""
    if dose:
        source.require_treatment("--dose")
    elif source.treatment:
        raise InputError(f"Say which doses of {source.treatment!r} to ask about, as in --dose 10.")
    from geodose.cli import analysis_tables

    with _fitted(source, design, modelling, where, output.out.parent) as model:
        summary = model.write_sets(
            new_data or source.data, output.out, dose or None, plots=output.plots
        )
    analysis_tables.print_written(summary, output.out, output.plots)
    analysis_tables.print_sets(summary, model.alpha, has_treatment=bool(source.treatment))


@with_groups
def response(
    source: DataOptions,
    design: DesignOptions,
    where: WhereOptions,
    out: Annotated[Path | None, written("A .csv or .parquet for the curve.")] = None,
    dose: Annotated[
        list[float] | None,
        Option(help="A dose to ask about. Repeat for more. By default, supported ones."),
    ] = None,
    reference: Reference = None,
    by: Annotated[str | None, Option(help="A column of zones, to get a curve for each.")] = None,
    plots: Annotated[Path | None, written("A folder for the curve's plot.")] = None,
    alpha: Annotated[float | None, Option(help="The chance that an interval misses (0.1).")] = None,
    seed: o.Seed = None,
    new_data: NewData = None,
) -> None:
    """Estimate the mean outcome at each dose, and the dose's effect with a confidence interval."""
    source.require_treatment("A response curve")
    from geodose.cli import analysis_tables

    modelling = ModelOptions(alpha=alpha, seed=seed)
    with _fitted(source, design, modelling, where, out.parent if out else Path()) as model:
        curve = model.response(
            new_data or source.data, dose or None, reference, by, out=out, plots=plots
        )
    analysis_tables.print_curve(curve, out, plots)


@with_groups
def prescribe(
    source: DataOptions,
    design: DesignOptions,
    where: WhereOptions,
    output: OutputOptions,
    modelling: ModelOptions,
    price: Annotated[float, Option(help="What one unit of the outcome is worth.")],
    cost: Annotated[float, Option(help="What one unit of the dose costs, on the same area.")],
    dose: Annotated[
        list[float] | None,
        Option(help="A dose to choose from. Repeat for more. By default, supported ones."),
    ] = None,
    reference: Reference = None,
    new_data: NewData = None,
) -> None:
    """Give each row the dose that pays best, its gain, and its prediction set there."""
    source.require_treatment("A prescription")
    from geodose.cli import analysis_tables

    with _fitted(source, design, modelling, where, output.out.parent) as model:
        summary = model.write_prescription(
            new_data or source.data,
            output.out,
            dose or None,
            price,
            cost,
            reference,
            plots=output.plots,
        )
    analysis_tables.print_written(summary, output.out, output.plots)
    analysis_tables.print_prescription(summary, model.randomised)


@contextmanager
def _fitted(
    source: DataOptions,
    design: AssignmentOptions,
    modelling: ModelOptions,
    where: WhereOptions,
    scratch: Path,
) -> Iterator["ConformalDoseRegressor"]:
    """The estimator that the options describe, fitted in a session that lasts for the block."""
    from geodose.api.estimator import ConformalDoseRegressor
    from geodose.api.sessions import open_session

    run_dir = modelling.run_dir
    with open_session(run_dir=run_dir, scratch=scratch, verbose=True, **asdict(where)) as session:
        model = ConformalDoseRegressor(
            modelling.learner,
            treatment=source.treatment,
            coords=source.coords,
            features=o.listed(source.features) or [],
            site=source.site,
            method=modelling.method or session.earlier_method or "M8",
            domain=source.domain,
            keep_gaps=source.keep_gaps,
            read=source.keys()["read"],
            client=session,
            **asdict(design),
            **o.given(alpha=modelling.alpha, random_state=modelling.seed),
        )
        yield model.fit(source.data, source.outcome)
