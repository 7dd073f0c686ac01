"""`geodose predict`."""

from typing import Annotated

from typer import Option

from geodose.cli.options import (
    DataOptions,
    ModelOptions,
    OutputOptions,
    WhereOptions,
    with_groups,
)
from geodose.errors import InputError


@with_groups
def predict(
    source: DataOptions,
    where: WhereOptions,
    output: OutputOptions,
    model: ModelOptions,
    dose: Annotated[
        list[float] | None, Option(help="A dose to ask about, in its own units. Repeat for more.")
    ] = None,
) -> None:
    """Give each row of your data a prediction set, or a reason for none, at each dose."""
    if dose:
        source.require_treatment("--dose")
    elif source.treatment:
        raise InputError(f"Say which doses of {source.treatment!r} to ask about, as in --dose 10.")

    from geodose.cli.run_prediction import predict_in_terminal

    experiment = model.experiment(source, dose or [], output.run_dir)
    predict_in_terminal(experiment, output, where.compute())
