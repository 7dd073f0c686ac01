"""`geodose response`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from geodose.cli import options as o
from geodose.cli.options import DataOptions, ModelOptions, WhereOptions, with_groups, written


@with_groups
def response(
    source: DataOptions,
    where: WhereOptions,
    out: Annotated[Path | None, written("A .csv or .parquet for the curve.")] = None,
    dose: Annotated[
        list[float] | None,
        Option(help="A dose to ask about. Repeat for more. By default, supported ones."),
    ] = None,
    reference: o.Reference = None,
    by: Annotated[str | None, Option(help="A column of zones, to get a curve for each.")] = None,
    plots: Annotated[Path | None, written("A folder for the curve's plot.")] = None,
    alpha: Annotated[float | None, Option(help="The chance that an interval misses (0.1).")] = None,
    seed: o.Seed = None,
) -> None:
    """Estimate the mean outcome at each dose, and the dose's effect with a confidence interval."""
    source.require_treatment("A response curve")

    from geodose.cli.run_response import response_in_terminal

    experiment = ModelOptions(alpha=alpha, seed=seed).experiment(source, dose or [], None)
    response_in_terminal(experiment, reference, by, out, plots, where.compute())
