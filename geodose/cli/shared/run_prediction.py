"""A prediction as the terminal sees it: its checks, its run, its files and its last table."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import cast

import numpy as np
import pandas as pd
import typer
from rich.table import Table

from geodose.cli.shared.groups import OutputOptions
from geodose.cli.shared.progress import showing_progress
from geodose.cli.shared.run_experiment import exit_if_failed
from geodose.cli.shared.terminal import console, say
from geodose.design.config import Data, Experiment
from geodose.engine.clusters.compute import Compute
from geodose.engine.driver import execute
from geodose.engine.plan import Plan, make_plan
from geodose.engine.stored_run import Run
from geodose.errors import InputError
from geodose.io.folders import check_writable
from geodose.io.units import Units
from geodose.io.write.sets import check_output, write_sets
from geodose.predict.request import check_set_count
from geodose.predict.sets import observed_doses, sets_of_run, with_coordinates

NO_CONFOUNDING = (
    "They assume no unmeasured confounding: all that drove both the dose and the outcome is among "
    "the features. The data cannot show whether that holds."
)


def predict_in_terminal(experiment: Experiment, output: OutputOptions, compute: Compute) -> None:
    check_before_reading(output, compute)
    plan = make_plan(experiment, say)
    units, data = cast(Units, plan.units), cast(Data, experiment.data)
    (method,) = experiment.methods
    sets = compute_sets(plan, output, compute)
    located = write_located(sets, units, output.out)
    if output.plots:
        from geodose.predict.plots import save_plots

        save_plots(located, observed_doses(units), output.plots.expanduser())
    say(wrote(len(sets), output))
    _print_doses(sets)
    if np.isinf(sets["width"]).any():
        say(
            "\nAn unbounded set has -inf or inf for a bound: the data are too few to rule out any "
            "outcome on that side. Raise --alpha, add rows, or try another --method. If the "
            "outcome has limits of its own, give them with --domain."
        )
    never_negative = np.nanmin(units.substrate.column(units.outcome)) >= 0
    if never_negative and not data.domain and (sets["lower"] < 0).any():
        say(
            f"\nNo {units.outcome!r} is negative, but {(sets['lower'] < 0).sum():,} lower bounds "
            "are. If it cannot be, add --domain 0 inf."
        )
    say(
        f"\nSets aim to hold {100 * (1 - experiment.alpha):g}% of outcomes, over the cells as a "
        f"whole. {plan.manifest.claims[method]} Measure it with `geodose evaluate`."
    )
    if data.treatment:
        say(NO_CONFOUNDING)


def compute_sets(plan: Plan, output: OutputOptions, compute: Compute) -> pd.DataFrame:
    experiment, units = plan.manifest.experiment, cast(Units, plan.units)
    doses = cast(Data, experiment.data).doses
    check_output(output.out, units.table, units.place.names)
    check_set_count(len(units.table.frame), len(doses))
    (method,), (learner,) = experiment.methods, experiment.learners
    say(f"{units.table.name}: {plan.manifest.query_count:,} sets by {method} with {learner}")
    with _run_folder(output.run_dir, output.out) as folder:
        with showing_progress() as watch:
            run = execute(plan, folder, compute, say=say, watch=watch)
        if output.run_dir:
            exit_if_failed(run)
        else:
            _exit_if_failed_unkept(run)
        return sets_of_run(run, units, doses)


def write_located(sets: pd.DataFrame, units: Units, out: Path) -> pd.DataFrame:
    """Returns the sets with their coordinates, as the plots need them."""
    place = units.place
    located = with_coordinates(sets, place)
    # Each format stores the coordinates in its own way.
    plain = located.drop(columns=[name for name in place.names if name not in sets])
    write_sets(plain, units.table, out, place.names)
    return located


def wrote(rows: int, output: OutputOptions) -> str:
    plots = f", and plots to {output.plots}" if output.plots else ""
    return f"Wrote {rows:,} rows to {output.out}{plots}.\n"


def check_before_reading(output: OutputOptions, compute: Compute) -> None:
    compute.validate()
    out, plots, run_dir = output.out, output.plots, output.run_dir
    for option, given in (("--plots", plots), ("--run-dir", run_dir)):
        if given is None:
            continue
        folder = given.expanduser().resolve()
        if folder.is_relative_to(out.expanduser().resolve()):
            raise InputError(f"{option} {given} would lie in the output. Choose another path.")
        check_writable(folder, option)


@contextmanager
def _run_folder(run_dir: Path | None, out: Path) -> Iterator[Path]:
    """By default beside the output, since a cluster's workers do not share the temporary folder."""
    if run_dir:
        yield run_dir
        return
    say("Without --run-dir DIR, a run that is stopped starts afresh.")
    beside = out.expanduser().resolve().parent
    beside.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".geodose-run-", dir=beside, ignore_cleanup_errors=True) as made:
        yield Path(made)


def _exit_if_failed_unkept(run: Run) -> None:
    if run.failures:
        typer.echo(
            f"error: {len(run.failures):,} of {run.total_blocks:,} blocks failed, so no sets were "
            f"written. The first: {run.failures[0].error}\n"
            "Add --run-dir DIR to keep the details and the finished blocks.",
            err=True,
        )
        raise typer.Exit(1)


def _print_doses(sets: pd.DataFrame) -> None:
    table = Table(box=None, pad_edge=False)
    for heading in ("dose", "returned", "unbounded", "mean width"):
        table.add_column(heading, justify="right")
    table.add_column("refusals")
    for _, rows in sets.groupby("dose", sort=False, dropna=False):
        dose, returned = rows["dose"].iloc[0], rows["refusal"] == ""
        reasons = rows.loc[~returned, "refusal"].value_counts()
        bounded = rows.loc[np.isfinite(rows["width"]), "width"]
        table.add_row(
            "none" if pd.isna(dose) else f"{dose:.10g}",
            f"{returned.sum():,} of {len(rows):,}",
            f"{np.isinf(rows['width']).sum():,}",
            f"{bounded.mean():.4g}" if len(bounded) else "-",
            "\n".join(f"{count:,}: {reason}" for reason, count in reasons.items()) or "-",
        )
    console.print(table)
