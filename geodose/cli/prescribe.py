"""`geodose prescribe`."""

from typing import Annotated

from typer import Option

from geodose.cli import options as o
from geodose.cli.options import (
    DataOptions,
    ModelOptions,
    OutputOptions,
    WhereOptions,
    with_groups,
)


@with_groups
def prescribe(
    source: DataOptions,
    where: WhereOptions,
    output: OutputOptions,
    model: ModelOptions,
    price: Annotated[float, Option(help="What one unit of the outcome is worth.")],
    cost: Annotated[float, Option(help="What one unit of the dose costs, on the same area.")],
    dose: Annotated[
        list[float] | None,
        Option(help="A dose to choose from. Repeat for more. By default, supported ones."),
    ] = None,
    reference: o.Reference = None,
) -> None:
    """Give each row the dose that pays best, its gain, and its prediction set there."""
    source.require_treatment("A prescription")

    from geodose.cli.run_prescription import prescribe_in_terminal
    from geodose.effects.prescription import checked_prices

    prices = checked_prices(price, cost)
    experiment = model.experiment(source, dose or [], output.run_dir)
    prescribe_in_terminal(experiment, *prices, reference, output, where.compute())
