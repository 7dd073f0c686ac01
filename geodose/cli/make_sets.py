"""The steps that `predict` and `prescribe` share, from their data to their output file."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
import typer

from geodose.api.counts import Written, count_sets
from geodose.api.cross_fit import CrossFit
from geodose.api.request import check_set_count
from geodose.api.sets import dose_levels, sets_of_run, tabulate
from geodose.atomic import check_writable
from geodose.cli.options import OutputOptions
from geodose.clusters.compute import Compute
from geodose.design import plugins
from geodose.design.config import Data, Experiment
from geodose.engine.execution.plan import Plan, check_settings, make_plan, plan_tiles
from geodose.engine.execution.scan import Scan, large_shape, open_large, read_whole, scan_data
from geodose.engine.execution.session import Session, start_session
from geodose.errors import BlocksFailed, InputError
from geodose.io import limits
from geodose.io.coordinates import with_coordinates
from geodose.io.encoding import Encoding, fitted_rows
from geodose.io.units import Units
from geodose.io.write.sets import check_output, write_sets
from geodose.methods.names import with_name
from geodose.methods.registry import METHODS
from geodose.terminal import say

if TYPE_CHECKING:
    from geodose.api.tile_sets import Finish
    from geodose.engine.stored_run import Run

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
    with start_session(
        output.run_dir or out.parent, compute, say, bool(output.run_dir), True
    ) as session:
        yield session


def read_for_sets(
    experiment: Experiment, output: OutputOptions, session: Session, prescribing: bool = False
) -> Scan:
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
        from geodose.api.tile_output import check_geotiff_possible, check_large_output

        source, rows_a_cell = (
            open_large(experiment, shape),
            1 if prescribing else len(data.doses) or 1,
        )
        check_large_output(output.out, source, rows_a_cell)
        check_geotiff_possible(output.out, source, rows_a_cell, session)
        scan = scan_data(experiment, session, scatter=prescribing)
    else:
        scan = read_whole(experiment)
    if not scan.land:
        check_output(output.out, scan.units.table, scan.units.place.names)
    return scan


def plan_sets(experiment: Experiment, scan: Scan) -> Plan:
    if scan.land:
        plan = plan_tiles(experiment, say, scan)
    else:
        check_set_count(len(scan.units.table.frame), len(cast(Data, experiment.data).doses))
        plan = make_plan(experiment, say, scan=scan)
    (method,), (learner,) = experiment.methods, experiment.learners
    sets = f"{plan.manifest.query_count:,} sets by {with_name(method)} with {learner}"
    say(f"{scan.units.table.name}: {sets}")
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
    plan: Plan, scan: Scan, session: Session, output: OutputOptions, finish: "Finish | None"
) -> Written:
    from geodose.api.tile_output import write_tiles

    return write_tiles(_run(plan, session), scan, session, output.out, finish, bool(output.plots))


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
    from geodose.engine.execution.driver import execute  # loads Dask

    if not session.kept:
        say("Without --run-dir DIR, a run that is stopped starts afresh.")
    run = execute(plan, session)
    if session.kept:
        if run.failures:
            raise BlocksFailed(run.failure_message())
    elif run.failures:
        typer.echo(
            f"error: {len(run.failures):,} of {run.total_blocks:,} blocks failed, so no sets were "
            f"written. The first: {run.failures[0].error}\n"
            "Add --run-dir DIR to keep the details and the finished blocks.",
            err=True,
        )
        raise typer.Exit(1)
    return run
