"""The steps that `predict` and `prescribe` share, from their data to their output file."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
import typer

from geodose.cli.shared.groups import OutputOptions
from geodose.cli.shared.terminal import say
from geodose.design import plugins
from geodose.design.config import Data, Experiment
from geodose.engine.clusters.compute import Compute
from geodose.engine.plan import Plan, check_settings, make_plan, plan_tiles
from geodose.engine.session import Session, open_session
from geodose.engine.survey import Survey, large_shape, open_large, read_whole, survey_data
from geodose.errors import InputError
from geodose.io import limits
from geodose.io.coordinates import with_coordinates
from geodose.io.encoding import Encoding, fitted_rows
from geodose.io.folders import check_writable
from geodose.io.units import Units
from geodose.io.write.sets import check_output, write_sets
from geodose.methods.labels import METHODS
from geodose.methods.names import with_name
from geodose.predict.counts import Written, count_sets
from geodose.predict.cross_fit import CrossFit
from geodose.predict.request import check_set_count
from geodose.predict.sets import dose_levels, sets_of_run, tabulate

if TYPE_CHECKING:
    from geodose.engine.stored_run import Run
    from geodose.predict.tile_sets import Finish

# Up to these, starting workers takes longer than the work.
MOST_CELLS_HERE, MOST_SETS_HERE = 5_000, 60_000
QUICK_METHODS = ("M1", "M2", "M7", "M8")


@contextmanager
def session_for(output: OutputOptions, compute: Compute) -> Iterator[Session]:
    out = output.out.expanduser().resolve()
    for option, given in (("--plots", output.plots), ("--run-dir", output.run_dir)):
        if given is None:
            continue
        if (folder := given.expanduser().resolve()).is_relative_to(out):
            raise InputError(f"{option} {given} would lie in the output. Choose another path.")
        check_writable(folder, option)
    with open_session(output.run_dir or out.parent, compute, say, bool(output.run_dir)) as session:
        yield session


def read_for_sets(
    experiment: Experiment, output: OutputOptions, session: Session, prescribing: bool = False
) -> Survey:
    """By tiles, if the data are large and the method can answer so. The output is checked too."""
    data, ((label, method),) = cast(Data, experiment.data), check_settings(experiment).items()
    shape = large_shape(data, session)
    if shape and not method.answers_tiles and np.prod(shape) > limits.MAX_UNITS:
        able = ", ".join(name for name, kind in METHODS.items() if kind.answers_tiles)
        raise InputError(
            f"{label} needs all {np.prod(shape):,} cells at once, and the limit for that is "
            f"{limits.MAX_UNITS:,}. Choose a method that answers tile by tile: {able}."
        )
    if shape and method.answers_tiles:
        from geodose.predict.tile_output import check_geotiff_possible, check_large_output

        source, rows_a_cell = (
            open_large(experiment, shape),
            1 if prescribing else len(data.doses) or 1,
        )
        check_large_output(output.out, source, rows_a_cell)
        check_geotiff_possible(output.out, source, rows_a_cell, session)
        survey = survey_data(experiment, session, scatter=prescribing)
    else:
        survey = read_whole(experiment)
    if not survey.land:
        check_output(output.out, survey.units.table, survey.units.place.names)
    return survey


def plan_sets(experiment: Experiment, survey: Survey) -> Plan:
    if survey.land:
        plan = plan_tiles(experiment, say, survey)
    else:
        check_set_count(len(survey.units.table.frame), len(cast(Data, experiment.data).doses))
        plan = make_plan(experiment, say, survey=survey)
    (method,), (learner,) = experiment.methods, experiment.learners
    sets = f"{plan.manifest.query_count:,} sets by {with_name(method)} with {learner}"
    say(f"{survey.units.table.name}: {sets}")
    return plan


def sets_in_memory(plan: Plan, session: Session) -> pd.DataFrame:
    """Of data that were read whole."""
    experiment, units = plan.manifest.experiment, cast(Units, plan.units)
    doses = cast(Data, experiment.data).doses
    if not _is_quicker_here(plan, session):
        return sets_of_run(_run(plan, session), units, doses)
    ((label, method),), (substrate,) = (
        plugins.make_methods(experiment).items(),
        plan.substrates.values(),
    )
    learner = plugins.make_learner(experiment, experiment.learners[0])
    rows, asked = fitted_rows(units), np.tile(doses or [np.nan], (len(units.table.frame), 1))
    answers = CrossFit(experiment, substrate, learner, label, method).answer(
        rows, asked, bool(doses)
    )
    return tabulate(
        answers, asked, rows.dropped, Encoding.of(units).names, rows.site_labels, dose_levels(units)
    )


def write_from_memory(sets: pd.DataFrame, units: Units, output: OutputOptions) -> Written:
    write_sets(sets, units.table, output.out, units.place.names)
    return Written(count_sets(sets), with_coordinates(sets, units.place))


def answer_and_write_tiles(
    plan: Plan, survey: Survey, session: Session, output: OutputOptions, finish: "Finish | None"
) -> Written:
    from geodose.predict.tile_output import write_tiles

    return write_tiles(_run(plan, session), survey, session, output.out, finish, bool(output.plots))


def wrote(written: Written, output: OutputOptions) -> str:
    plots = f", and plots to {output.plots}" if output.plots else ""
    return f"Wrote {written.counts['rows'].sum():,} rows to {output.out}{plots}.\n"


def _is_quicker_here(plan: Plan, session: Session) -> bool:
    """Only where the user has said nothing of where to run, or of keeping the run."""
    experiment, units = plan.manifest.experiment, cast(Units, plan.units)
    small = len(units.substrate) <= MOST_CELLS_HERE and plan.manifest.query_count <= MOST_SETS_HERE
    quick = experiment.methods[0] in QUICK_METHODS and experiment.learners == ["xgb"]
    unsaid = session.compute == Compute() and not session.kept
    return small and quick and unsaid and units.table.substrate is None


def _run(plan: Plan, session: Session) -> "Run":
    from geodose.cli.shared.progress import showing_progress
    from geodose.cli.shared.run_experiment import exit_if_failed
    from geodose.engine.driver import execute  # loads Dask

    if not session.kept:
        say("Without --run-dir DIR, a run that is stopped starts afresh.")
    with showing_progress() as watch:
        run = execute(plan, session, watch=watch)
    if session.kept:
        exit_if_failed(run)
    elif run.failures:
        typer.echo(
            f"error: {len(run.failures):,} of {run.total_blocks:,} blocks failed, so no sets were "
            f"written. The first: {run.failures[0].error}\n"
            "Add --run-dir DIR to keep the details and the finished blocks.",
            err=True,
        )
        raise typer.Exit(1)
    return run
