"""`geodose predict`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from geodose.cli.shared import options as o
from geodose.cli.shared.defaults import methods_of
from geodose.cli.shared.groups import DataOptions, WhereOptions, with_groups
from geodose.errors import InputError


@with_groups
def predict(
    source: DataOptions,
    where: WhereOptions,
    out: Annotated[Path, Option(help="A .csv, .parquet, .gpkg, .tif, .nc or .zarr to write.")],
    dose: Annotated[
        list[float] | None, Option(help="A dose to ask about, in its own units. Repeat for more.")
    ] = None,
    method: Annotated[
        str | None,
        Option(help="M8 (the default), another label from `geodose list`, or module:name."),
    ] = None,
    learner: Annotated[str, Option(help="xgb, rf, hist-forest or module:name.")] = "xgb",
    alpha: o.Alpha = None,
    seed: o.Seed = None,
    plots: Annotated[Path | None, Option(help="A folder for maps and other plots.")] = None,
    run_dir: Annotated[
        Path | None, Option(help="Keep the run in this folder, so that it can be resumed.")
    ] = None,
) -> None:
    """Give each row of your data a prediction set, or a reason for none, at each dose."""
    treatment = source.treatment
    if dose and not treatment:
        raise InputError("--dose needs --treatment, the column that holds the observed doses.")
    if treatment and not dose:
        raise InputError(f"Say which doses of {treatment!r} to ask about, as in --dose 10.")

    from geodose.cli.shared.run_prediction import predict_in_terminal
    from geodose.design.plugins import make_method
    from geodose.predict.request import cross_fitting, distinct_doses

    method = method or methods_of(run_dir, ["M8"])[0]
    experiment = cross_fitting(
        source.data.stem,
        source.keys() | {"doses": distinct_doses(dose or [])},
        make_method(method, {}, Path.cwd()),
        learners=[learner],
        methods=[method],
        alpha=alpha,
        seed=seed,
    )
    predict_in_terminal(experiment, out, plots, run_dir, where.compute())
